"""Writing to a console that may lack characters, or to a pipe that may close."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
from typing import TextIO

from linfit._base.errors import LinfitError
from linfit._base.text_width import display_width
from linfit.report.cells import plain_text
from linfit.report.writers.text import printable


class PipeClosed(Exception):
    """The reader of the standard output has gone, as `head` does."""


def _write(text: str, stream: TextIO | None) -> None:
    if stream is None:
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(printable(text, encoding))
    stream.flush()


def show(text: str) -> None:
    try:
        _write(text.rstrip("\n") + "\n", sys.stdout)
    except OSError as error:
        # Windows reports a closed pipe as an invalid argument.
        if error.errno in (errno.EPIPE, errno.EINVAL):
            raise PipeClosed from None
        discard(sys.stdout)
        raise LinfitError(f"Cannot write the output: {error.strerror}.") from None


def discard(stream: TextIO) -> None:
    """Point a failed stream at nothing, or Python would complain again when it flushes at exit."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nothing:
        os.dup2(nothing.fileno(), stream.fileno())


def one_line(message: str) -> str:
    """A message without the two lines that point into a formula or program. What they mark is quoted instead."""
    lines = message.split("\n")
    if len(lines) > 2 and set(lines[-1].strip()) == {"^"}:
        *lines, source, marks = lines
        columns = [display_width(source[:position]) for position in range(len(source))]
        marked = "".join(c for c, at in zip(source, columns, strict=True) if marks[at : at + 1] == "^").strip()
        if marked and not lines[0].startswith("Line "):
            lines.append(f"At {marked!r}.")
    return plain_text(" ".join(line.strip() for line in lines))


def complain(kind: str, message: str) -> None:
    try:
        _write(f"linfit: {kind}: {one_line(message)}\n", sys.stderr)
    except OSError:
        discard(sys.stderr)


class WarningLines:
    """Stands in for `warnings.showwarning`: each message once, without a file name or a line of code."""

    def __init__(self) -> None:
        self.seen: set[str] = set()

    def __call__(self, message: object, *details: object, **named: object) -> None:
        if str(message) not in self.seen:
            self.seen.add(str(message))
            complain("warning", str(message))
