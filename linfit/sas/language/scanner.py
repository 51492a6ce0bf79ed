"""A program's text as statements of tokens, after the macro processor. DATALINES stay as they are."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

from linfit._base.errors import LinfitError
from linfit.sas.language.macro_functions import unmask
from linfit.sas.language.macro_syntax import MacroParser
from linfit.sas.language.macros import Macros, Piece
from linfit.sas.language.tokens import QUOTED, ProgramError, Runaway, Statement, Token, tokenize

_SPLIT = re.compile(rf"{QUOTED}|[^;'\"]+|.", re.DOTALL)
_BLANK = re.compile(r"(?:\s+|/\*.*?\*/|%?\*[^;]*(?:;|\Z))*", re.DOTALL)
_DATALINES = ("datalines", "datalines4", "cards", "cards4", "lines", "lines4", "dataline", "card")
_AFTER_DATA = re.compile(r"\s*(;|\*|/\*|%|(run|proc|data|quit|ods|options|title\d*)\b)", re.IGNORECASE)
# SAS leaves a reference that it cannot resolve as it is. In these statements & may be AND, or part of a text.
_LENIENT = re.compile(r"\s*(if|else|where|when|label|(title|footnote|axis|legend|symbol)\d*)\b", re.IGNORECASE)


class Scanner:
    """Without `macros`, & and % are plain characters. A statement that cannot be read carries its error."""

    def __init__(self, program: str, macros: Macros | None = None) -> None:
        if not isinstance(program, str):
            raise LinfitError(f"A SAS program is text, not {type(program).__name__}. For a file, give its read_text().")
        self.macros = macros
        self.parser = MacroParser(normalized(program), macros.callable if macros else ())
        self.pieces: list[Piece] = []
        self.started = False

    def _plain(self) -> Iterator[Piece]:
        parser = self.parser
        while parser.at < parser.end:
            yield Piece("", parser.place(parser.at, parser.at))
            if match := _SPLIT.match(parser.source, parser.at):
                parser.at = match.end()
                yield Piece(match[0], parser.place(*match.span()))

    def __iter__(self) -> Iterator[Statement]:
        while self.parser.at < self.parser.end:
            try:
                yield from self._statements(self.macros.read(self.parser) if self.macros else self._plain())
            except Runaway:
                raise
            except ProgramError as error:
                self.parser.depth = 0
                self.pieces = []
                self.started = False
                yield Statement((error.place.named("%"),), error.place, "", error=error)
        if self.started:
            last = self.pieces[-1].place
            yield from self._finish(replace(last, start=last.end))

    def _statements(self, pieces: Iterator[Piece]) -> Iterator[Statement]:
        for piece in pieces:
            if not piece.place.value:
                # Before a statement starts, a star opens a comment, in which quotes need not match.
                parser = self.macros.parser if self.macros else self.parser
                if not self.started and (blank := _BLANK.match(parser.source, parser.at)):
                    parser.at = blank.end()
            elif piece.text.startswith("%") and piece.doubt and not self.started:
                names = tuple(tokenize(piece.text[1:], [piece.place] * len(piece.text)))
                yield Statement((piece.place.named("%"), *names), piece.place, "", error=piece.place.error(piece.doubt))
            else:
                yield from self._take(piece)

    def _take(self, piece: Piece) -> Iterator[Statement]:
        texts = [piece.text] if piece.text == piece.place.value else _SPLIT.findall(unmask(piece.text))
        for text in texts:
            if text == ";":
                yield from self._finish(piece.place)
            else:
                self.pieces.append(replace(piece, text=text))
                self.started = self.started or not text.isspace()

    def _finish(self, closer: Token) -> Iterator[Statement]:
        pieces = self.pieces
        self.pieces = []
        self.started = False
        text = "".join(piece.text for piece in pieces)
        if not text.strip() or text.lstrip().startswith("*"):
            return
        places = [place for piece in pieces for place in _places(piece)]
        tokens = tuple(tokenize(text, places))
        statement = Statement(tokens, closer, text.strip())
        is_lenient = _LENIENT.match(text)
        if doubtful := next((own for own in pieces if own.is_certain or (own.doubt and not is_lenient)), None):
            statement = replace(statement, error=doubtful.place.error(doubtful.doubt))
        elif len(tokens) == 1 and tokens[0].word in _DATALINES:
            statement = self._with_lines(statement)
        yield statement

    def _with_lines(self, statement: Statement) -> Statement:
        parser = self.macros.parser if self.macros else self.parser
        if parser.at != statement.closer.end or parser.source is not statement.closer.source:
            return replace(statement, error=statement.whole.error("As in SAS, a macro cannot hold DATALINES."))

        def next_line() -> Token:
            end = parser.source.find("\n", parser.at)
            return parser.place(parser.at, parser.end if end < 0 else end, "text")

        terminator = ";;;;" if statement.keyword.endswith("4") else ";"
        line = next_line()
        lines = list[Token]()
        error = None
        if not _BLANK.fullmatch(line.value.replace(";", " ") if "*" not in line.value else line.value):
            error = line.error("The data start on the line after DATALINES. Move this there.")
        parser.at = min(line.end + 1, parser.end)
        while parser.at < parser.end and terminator not in (line := next_line()).value:
            lines.append(line)
            parser.at = min(line.end + 1, parser.end)
        if parser.at < parser.end and not _AFTER_DATA.match(line.value):
            error = line.error(
                "A line with a semicolon ends the data, and SAS does not read it. Put the semicolon on its own line."
            )
            parser.at = line.end
        return replace(statement, lines=tuple(lines), error=error)


def _places(piece: Piece) -> list[Token | tuple[Token, int]]:
    """For each character: the piece that made it, and its offset there if the piece is the program's own text."""
    if piece.text == piece.place.value:
        return [(piece.place, offset) for offset in range(len(piece.text))]
    return [piece.place] * len(piece.text)


def normalized(program: str) -> str:
    """With line feeds, and without the marks that editors put at the ends of a file."""
    return re.sub(r"\r+\n?", "\n", program.removeprefix("\ufeff").rstrip("\x1a\0"))


class Code(str):
    """SAS text in a translation. While a program runs it also has its statements, whose places are the program's."""

    statements: tuple[Statement, ...]

    @classmethod
    def of(cls, statements: list[Statement]) -> Code:
        lines = list[str]()
        for statement in statements:
            lines.append(f"{'  ' if lines else ''}{statement.expanded};")
            if statement.lines is not None:
                lines += [*(line.value for line in statement.lines), ";;;;" if statement.keyword.endswith("4") else ";"]
        code = cls("\n".join(lines))
        code.statements = tuple(statements)
        return code


def read_statements(text: str) -> list[Statement]:
    """The statements of text that the macro processor has finished with."""
    statements = list(text.statements if isinstance(text, Code) else Scanner(text))
    for statement in statements:
        if statement.error:
            raise statement.error
    return statements
