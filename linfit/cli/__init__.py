"""The `linfit` command."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence

from linfit._base.errors import LinfitError, LinfitWarning
from linfit.cli import commands, console
from linfit.cli.arguments import UsageError, make_parser

# A shell reports 128 plus the number of the signal for Ctrl-C and for a closed pipe.
REFUSED = 1
MISUSED = 2
INTERRUPTED = 130
PIPE_CLOSED = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    try:
        options = make_parser().parse_args(arguments)
        with warnings.catch_warnings():
            warnings.simplefilter("always", LinfitWarning)
            warnings.showwarning = console.WarningLines()
            return int(getattr(commands, options.command)(options))
    except SystemExit as stop:  # after --help or --version
        return int(stop.code or 0)
    except (UsageError, LinfitError) as error:
        console.complain("error", str(error))
        return MISUSED if isinstance(error, UsageError) else REFUSED
    except MemoryError:
        console.complain("error", "There is not enough memory. Use fewer rows or a smaller model.")
        return REFUSED
    except KeyboardInterrupt:
        console.complain("stopped", "Interrupted.")
        return INTERRUPTED
    except console.PipeClosed:
        console.discard(sys.stdout)
        return PIPE_CLOSED
