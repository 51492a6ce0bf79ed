"""The words of a program, each with its place, and the errors that point there."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from linfit._base.errors import LinfitError
from linfit._base.text_width import display_width
from linfit.report.cells import plain_text
from linfit.sas.values.formats import read_date, read_time

QUOTED = r"""'[^']*(?:''[^']*)*'|"[^"]*(?:""[^"]*)*\""""
_TOKEN = re.compile(
    rf"""(?P<text>{QUOTED})(?P<suffix>[ndtxNDTX]\b)?
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<name>[^\W0-9]\w*)|(?P<symbol>\*\*|@@|<>|><|=[<>]|[<>^~¬]=|\|\||!!|\S)""",
    re.VERBOSE,
)


class ProgramError(LinfitError):
    """An error at a `place` of a program. `reason` is its message without the place."""

    place: Token
    reason: str

    def __reduce__(self) -> tuple[type[LinfitError], tuple[object, ...]]:
        return LinfitError, self.args


class Runaway(ProgramError):
    """The program as a whole has passed a limit, so no further step runs."""


@dataclass(frozen=True)
class Token:
    """A "name", "number", "text" (quoted), "symbol" or "end", and where the program has it."""

    kind: str
    value: str
    source: str = field(repr=False)
    start: int
    end: int
    glued: bool = False  # no blank comes before it

    @property
    def word(self) -> str:
        """A keyword or symbol to compare with. Quoted text is never one."""
        return "" if self.kind == "text" else self.value.casefold()

    @property
    def line(self) -> int:
        return self.source.count("\n", 0, self.start) + 1

    @property
    def text(self) -> str:
        """As it was written, on one line."""
        return plain_text(" ".join(self.source[self.start : self.end].split()))

    def through(self, last: Token) -> Token:
        return replace(self, end=max(self.end, last.end))

    def named(self, value: str) -> Token:
        return replace(self, value=value)

    def as_name(self, value: str) -> Token:
        """A variable that this token brings in without spelling it."""
        return replace(self, kind="name", value=value)

    def error(self, message: str, kind: type[ProgramError] = ProgramError) -> ProgramError:
        """An error whose first line has the line, the column, the text and the message."""
        begin = self.source.rfind("\n", 0, self.start) + 1
        line = self.source[begin:].partition("\n")[0].rstrip()
        column = self.start - begin
        left = max(0, column - 60)
        right = min(self.end - begin, column + 60)
        before, marked, after = (
            plain_text(line[a:b]) for a, b in ((left, column), (column, right), (right, right + 40))
        )
        text = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        error = kind(
            f"Line {self.line}, column {column + 1}, at {repr(text) if text else 'the end'}: {message}\n"
            f"    {before}{marked}{after}\n    {' ' * display_width(before)}{'^' * max(1, display_width(marked))}"
        )
        error.place = self
        error.reason = message
        return error


@dataclass(frozen=True)
class Statement:
    """The tokens before a semicolon, which is `closer`. A DATALINES statement also has its `lines`."""

    tokens: tuple[Token, ...]
    closer: Token
    expanded: str
    lines: tuple[Token, ...] | None = None
    error: ProgramError | None = None
    label: str = ""

    def without_label(self) -> Statement:
        """A statement of a procedure may start with a name or text, and a colon."""
        if len(self.tokens) > 2 and self.tokens[1].word == ":":
            return replace(self, tokens=self.tokens[2:], label=self.tokens[0].value)
        return self

    @property
    def keyword(self) -> str:
        return self.tokens[0].word

    @property
    def whole(self) -> Token:
        return self.tokens[0].through(self.tokens[-1])


def _suffixed(token: Token, suffix: str) -> Token | None:
    """A name, date, time or hexadecimal constant; None if the letter just happens to follow a quote."""
    with contextlib.suppress(ValueError):
        if suffix == "n":
            return replace(token, kind="name")
        if suffix == "x":
            return token.named(bytes.fromhex(token.value).decode("latin-1"))
        number = read_date(token.value) if suffix == "d" else read_time(token.value)
        return replace(token, kind="number", value=repr(number))
    return None


def tokenize(text: str, places: Sequence[Token | tuple[Token, int]]) -> Iterator[Token]:
    """Each character has its place: an offset into a piece of the program, or the macro reference that made it."""

    def token_at(kind: str, value: str, start: int, end: int) -> Token:
        first = places[start]
        last = places[end - 1]
        source, begin = (first.source, first.start) if isinstance(first, Token) else (first[0].source, first[0].start)
        begin += 0 if isinstance(first, Token) else first[1]
        stop = last.end if isinstance(last, Token) else last[0].start + last[1] + 1
        return Token(kind, value, source, begin, max(stop, begin + 1), start > 0 and not text[start - 1].isspace())

    for match in _TOKEN.finditer(text):
        if not (quoted := match["text"]):
            yield token_at(str(match.lastgroup), match[0], *match.span())
            continue
        token = token_at("text", quoted[1:-1].replace(quoted[0] * 2, quoted[0]), *match.span())
        if not match["suffix"]:
            yield token
        elif constant := _suffixed(token, match["suffix"].lower()):
            yield constant
        else:
            yield from (token, token_at("name", match["suffix"], *match.span("suffix")))


def written(tokens: Sequence[Token]) -> str:
    """Text that reads as these tokens."""
    texts = []
    for token in tokens:
        text = token.value
        if token.kind == "text" or (token.kind == "name" and not re.fullmatch(r"[^\W0-9]\w*", text)):
            text = "'{}'{}".format(text.replace("'", "''"), "n" if token.kind == "name" else "")
        texts.append(text if token.glued else f" {text}")
    return "".join(texts).strip()
