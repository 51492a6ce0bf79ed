"""A program's text to statements of tokens. Comments go, `%let` is applied, and DATALINES stay as they are."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from linfit._base.errors import LinfitError
from linfit._base.text_width import display_width
from linfit.report.cells import plain_text

_QUOTED = r"""'[^']*(?:''[^']*)*'|"[^"]*(?:""[^"]*)*\""""
_PIECE = re.compile(
    rf"""(?P<comment>/\*.*?\*/)|(?P<quoted>{_QUOTED})|(?P<reference>&[^\W\d]\w*\.?)|(?P<end>;)
    |(?P<unclosed>/\*|['"])|(?P<plain>[^/'"&;]+|.)""",
    re.VERBOSE | re.DOTALL,
)
_TOKEN = re.compile(
    rf"""(?P<quoted>{_QUOTED})(?P<suffix>[A-Za-z]{{1,2}}\b)?
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<name>[^\W0-9]\w*)|(?P<macro>%[^\W\d]\w*)|(?P<symbol>\*\*|@@|<>|[<>^~¬]=|\S)""",
    re.VERBOSE,
)
_BLANK = re.compile(r"\s+|/\*.*?\*/|%?\*[^;]*;", re.DOTALL)
_REFERENCE = re.compile(r"&([^\W\d]\w*)\.?")
_LET = re.compile(r"%let\s+([^\W\d]\w*)\s*=(.*)", re.IGNORECASE | re.DOTALL)
_DATALINES = ("datalines", "cards", "lines", "datalines4", "cards4", "lines4")
_MOST_EXPANDED = 1_000_000


@dataclass(frozen=True)
class Token:
    """A "name", "number", "text" (quoted), "symbol" or "end", and where the program has it."""

    kind: str
    value: str
    source: str = field(repr=False)
    start: int
    end: int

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

    def error(self, message: str) -> LinfitError:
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
        return LinfitError(
            f"Line {self.line}, column {column + 1}, at {repr(text) if text else 'the end'}: {message}\n"
            f"    {before}{marked}{after}\n    {' ' * display_width(before)}{'^' * max(1, display_width(marked))}"
        )


@dataclass(frozen=True)
class Statement:
    """The tokens before a semicolon, which is `closer`. A DATALINES statement also has its `lines`."""

    tokens: tuple[Token, ...]
    closer: Token
    expanded: str
    lines: tuple[Token, ...] | None = None

    @property
    def keyword(self) -> str:
        return self.tokens[0].word

    @property
    def whole(self) -> Token:
        return self.tokens[0].through(self.tokens[-1])


class _Scanner:
    def __init__(self, source: str) -> None:
        self.source = source
        self.at = 0
        self.macros: dict[str, str] = {}
        self.expanded = 0

    def _place(self, start: int, end: int, kind: str = "symbol") -> Token:
        return Token(kind, self.source[start:end], self.source, start, end)

    def statements(self) -> Iterator[Statement]:
        while True:
            while blank := _BLANK.match(self.source, self.at):
                self.at = blank.end()
            if self.at >= len(self.source):
                return
            text, spans = self._statement_text()
            closer = self._place(self.at - 1, self.at, "end")
            if let := _LET.match(text):
                self.macros[let[1].casefold()] = let[2].strip()
            elif not re.match(r"%put\b", text, re.IGNORECASE) and (tokens := tuple(self._tokens(text, spans))):
                has_lines = len(tokens) == 1 and tokens[0].word in _DATALINES
                lines = self._data_lines(";;;;" if tokens[0].word.endswith("4") else ";") if has_lines else None
                yield Statement(tokens, closer, text, lines)

    def _statement_text(self) -> tuple[str, list[tuple[int, int]]]:
        """The text up to the next semicolon, with the place in the source of each of its characters."""
        parts = list[str]()
        spans = list[tuple[int, int]]()
        first = self.at
        while piece := _PIECE.match(self.source, self.at):
            (start, self.at), text = piece.span(), piece.group()
            if piece.lastgroup == "end":
                return "".join(parts), spans
            if piece.lastgroup == "unclosed":
                raise self._place(start, self.at).error(
                    f"This {'comment' if text == '/*' else 'quote'} is never closed."
                )
            if piece.lastgroup == "comment":
                text = " "
            elif piece.lastgroup == "reference" or text[0] == '"':
                text = self._expand(self._place(start, self.at), required=piece.lastgroup == "reference")
            parts.append(text)
            same = text == piece.group()
            spans += [(at, at + 1) for at in range(start, self.at)] if same else [(start, self.at)] * len(text)
        raise self._place(first, len(self.source.rstrip())).error(
            "This statement has no semicolon at its end. Add one."
        )

    def _expand(self, place: Token, required: bool) -> str:
        def value(reference: re.Match[str]) -> str:
            name = reference[1].casefold()
            if name not in self.macros and required:
                raise place.error(f"This macro variable has no value. Give it one with %let {reference[1]} = ...;")
            found = self.macros.get(name, reference.group())
            self.expanded += len(found)
            if self.expanded > _MOST_EXPANDED:
                raise place.error(f"Macro variables expand to more than {_MOST_EXPANDED:,} characters. Use fewer.")
            return found

        return _REFERENCE.sub(value, place.value)

    def _tokens(self, text: str, spans: list[tuple[int, int]]) -> Iterator[Token]:
        for match in _TOKEN.finditer(text):
            token = Token(
                str(match.lastgroup), match.group(), self.source, spans[match.start()][0], spans[match.end() - 1][1]
            )
            if token.kind == "macro":
                raise token.error(
                    "Of the macro language only %let name = text; and %put run. Write the statements out."
                )
            if quoted := match["quoted"]:
                kind = {"": "text", "n": "name"}.get((match["suffix"] or "").lower())
                if kind is None:
                    raise token.error("Date, time and hexadecimal constants are not read. Put a space after a quote.")
                token = replace(token, kind=kind, value=quoted[1:-1].replace(quoted[0] * 2, quoted[0]))
            yield token

    def _line_end(self) -> int:
        end = self.source.find("\n", self.at)
        return len(self.source) if end < 0 else end

    def _data_lines(self, terminator: str) -> tuple[Token, ...]:
        rest = self._place(self.at, self._line_end())
        if _BLANK.sub("", rest.value):
            raise rest.error("The data start on the line after DATALINES. Move this there.")
        lines = []
        self.at = rest.end + 1
        while self.at < len(self.source):
            line = self._place(self.at, self._line_end(), "text")
            if terminator in line.value:
                break
            lines.append(line)
            self.at = line.end + 1
        else:
            return tuple(lines)
        if not re.match(r"\s*(;|\*|/\*|%|(run|proc|data|quit|ods|options|title\d*)\b)", line.value, re.IGNORECASE):
            raise line.error(
                "A line with a semicolon ends the data, and is not read. Put the semicolon on its own line."
            )
        return tuple(lines)


def read_statements(program: str) -> list[Statement]:
    """Split a program into statements."""
    if not isinstance(program, str):
        raise LinfitError(f"A SAS program is text, not {type(program).__name__}. For a file, give its read_text().")
    return list(_Scanner(re.sub(r"\r\n?", "\n", program.removeprefix("\ufeff"))).statements())
