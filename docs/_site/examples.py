"""Running the `python` blocks of a page in turn, for the tests and for the site."""

import contextlib
import doctest
import io
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
DATA = Path(__file__).parent.parent / "data"


class WrongOutputError(Exception):
    """A block does not print what the page shows after `>>>`."""


def run_blocks(text: str, name: str) -> Iterator[tuple[int, str]]:
    """Yield where each block ends, and what it printed. They run in a new folder that holds the example data."""
    scope = {"__name__": "__main__"}
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, contextlib.chdir(folder):
        for path in (*DATA.glob("*.csv"), *DATA.glob("*.xlsx")):
            Path(path.name).write_bytes(path.read_bytes())
        for block in BLOCK.finditer(text):
            line = text.count("\n", 0, block.start(1))
            printed = io.StringIO()
            if block[1].startswith(">>>"):
                test = doctest.DocTestParser().get_doctest(block[1], {}, name, name, line)
                test.globs = scope
                if runner.run(test, out=printed.write, clear_globs=False).failed:
                    raise WrongOutputError(printed.getvalue())
            else:
                with contextlib.redirect_stdout(printed):
                    exec(compile("\n" * line + block[1], name, "exec"), scope)
            yield block.end(), printed.getvalue()
