"""The macro language's grammar: a program's text as parts, of which most are plain text."""

from __future__ import annotations

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass

from linfit._base.errors import LinfitError
from linfit.sas import limits
from linfit.sas.language.tokens import QUOTED, Token

_TRIGGERS = r"(?P<reference>&+[^\W\d][\w&.]*)|(?P<keyword>%[^\W\d]\w*)"
_PIECE = re.compile(
    rf"""(?P<comment>/\*.*?(?:\*/|\Z)|%\*[^;]*;)|(?P<quoted>{QUOTED})|{_TRIGGERS}|(?P<unclosed>['"])
    |(?P<text>[^/'"&%;(),=]+|.)""",
    re.VERBOSE | re.DOTALL,
)
_IN_QUOTES = re.compile(rf"{_TRIGGERS}|(?P<text>[^&%(),=]+|.)", re.DOTALL)
_BLANK = re.compile(r"(?:\s+|/\*.*?\*/)*", re.DOTALL)
_NAME = re.compile(r"[^\W\d]\w*")
_TO_SEMICOLON = ("put", "local", "global", "symdel", "include", "inc", "return", "abort", "goto", "sysexec")
_CLOSERS = ("%then", "%else", "%end", "%mend", "%to", "%by")
QUOTING = ("str", "nrstr", "quote", "nrquote", "bquote", "nrbquote")


@dataclass(frozen=True)
class Part:
    """Plain "text", a "reference" such as &x, a macro's "call", or a statement such as "let", "if" or "do".

    `pieces` are its operands, each a list of parts: the arguments of a call, or the condition and branches of an if.
    """

    kind: str
    place: Token
    pieces: tuple[list[Part], ...] = ()


class MacroParser:
    """Reads `source` from `at`, a part at a time. `macros` are the names that are calls inside double quotes."""

    def __init__(self, source: str, macros: Container[str]) -> None:
        self.source = source
        self.macros = macros
        self.at = 0
        self.end = len(source)
        self.pattern = _PIECE
        self.depth = 0

    def place(self, start: int, end: int, kind: str = "symbol") -> Token:
        return Token(kind, self.source[start:end], self.source, start, end)

    def _skip(self, pattern: re.Pattern[str]) -> Token:
        match = pattern.match(self.source, self.at, self.end)
        start = self.at
        self.at = match.end() if match else self.at
        return self.place(start, self.at)

    def _accept(self, word: str) -> bool:
        """Take a symbol or keyword, with the blanks before it, if it comes next."""
        start = self.at
        self._skip(_BLANK)
        if self._skip(self.pattern).word == word:
            return True
        self.at = start
        return False

    def next(self) -> Iterator[Part]:
        """The parts of the next piece of text."""
        match = self.pattern.match(self.source, self.at, self.end)
        assert match is not None
        self.at = match.end()
        place = self.place(*match.span())
        if match.lastgroup == "unclosed":
            self.at = self.end
            raise place.error("This quote is never closed.")
        if match.lastgroup == "keyword":
            yield self._keyword(place.named(place.value[1:]))
        elif match.lastgroup == "quoted" and match[0][0] == '"' and re.search("[&%]", match[0]):
            yield Part("quoted", place, (self._inside(place),))
        else:
            yield Part(match.lastgroup if match.lastgroup in ("reference", "comment") else "text", place)

    def _inside(self, quoted: Token) -> list[Part]:
        inner = MacroParser(self.source, self.macros)
        inner.at = quoted.start
        inner.end = quoted.end
        inner.pattern = _IN_QUOTES
        parts = list[Part]()
        while inner.at < inner.end:
            parts += inner.next()
        return parts

    def _until(self, opener: Token, *stops: str, nested: bool = False) -> tuple[list[Part], str]:
        """The parts before the first of `stops`, and which it was. If `nested`, stops in parentheses do not count."""
        self.depth += 1
        if self.depth > limits.NESTING:
            raise opener.error("The macro statements nest too deeply here. Simplify them.")
        parts = list[Part]()
        level = 0
        while self.at < self.end:
            start = self.at
            if opener.word in QUOTING and self.source[start : start + 2] in ("%'", '%"', "%(", "%)", "%%"):
                self.at += 2
                parts.append(Part("text", self.place(start + 1, self.at)))
                continue
            word = self._skip(self.pattern).word
            if word in stops and not level:
                self.depth -= 1
                return parts, word
            if nested and word in ("(", ")"):
                level += 1 if word == "(" else -1
            self.at = start
            parts += self.next()
        raise opener.error(f"This has no {stops[-1].upper()!r} after it. Add one.")

    def _keyword(self, place: Token) -> Part:
        word = place.word
        if self.pattern is _IN_QUOTES and word not in self.macros:
            return Part("text", self.place(place.start, place.end))
        if f"%{word}" in _CLOSERS:
            raise place.error("Nothing that this belongs to comes before it.")
        if word == "let":
            return Part("let", place, (self._until(place, "=")[0], self._until(place, ";")[0]))
        if word in _TO_SEMICOLON:
            return Part(word, place, (self._until(place, ";")[0],))
        if word == "macro":
            return self._definition(place)
        if word == "if":
            condition = self._until(place, "%then")[0]
            then = self._branch(place)
            return Part("if", place, (condition, then, self._branch(place) if self._accept("%else") else []))
        if word == "do":
            return self._loop(place)
        return Part("call", place, self._arguments(place))

    def _arguments(self, place: Token) -> tuple[list[Part], ...]:
        if not self._accept("("):
            return ()
        stops = (")",) if place.word in QUOTING else (",", ")")
        pieces = []
        stop = ","
        while stop == ",":
            parts, stop = self._until(place, *stops, nested=True)
            pieces.append(parts)
        return tuple(pieces)

    def _definition(self, place: Token) -> Part:
        """The pieces are the body, then each parameter with its default."""
        self._skip(_BLANK)
        name = self._skip(_NAME)
        if not name.value:
            raise place.error("The macro's name should follow this.")
        parameters = self._arguments(name)
        options = "".join(part.place.value for part in self._until(place, ";")[0])
        try:
            body = self._until(place, "%mend")[0]
        except LinfitError:
            self._skip(re.compile(r"(?is).*?%mend\b[^;]*;"))  # so that the rest of the body is not taken for open code
            raise
        self._skip(re.compile(r"\s*\w*\s*;"))
        kind = "buffered macro" if re.search(r"(?i)\b(parmbuff|pbuff)\b", options) else "macro"
        return Part(kind, name, (body, *parameters))

    def _branch(self, place: Token) -> list[Part]:
        """One macro statement, or text up to a semicolon that is not part of it."""
        self._skip(_BLANK)
        start = self.at
        word = self._skip(self.pattern).word
        self.at = start
        if word[:1] == "%" and word[1:] in ("do", "if", "let", *_TO_SEMICOLON):
            self.depth += 1
            parts = list(self.next())
            self.depth -= 1
            return parts
        return self._until(place, ";")[0]

    def _loop(self, place: Token) -> Part:
        """The first piece is the body."""
        if self._accept(";"):
            kind = "do"
            pieces = []
        elif (is_while := self._accept("%while")) or self._accept("%until"):
            kind = "while" if is_while else "until"
            pieces = [self._until(place, ";")[0]]
        else:
            kind = "count"
            pieces = [self._until(place, "=")[0], self._until(place, "%to")[0]]
            last, stop = self._until(place, "%by", ";")
            pieces += [last, self._until(place, ";")[0]] if stop == "%by" else [last]
        body = self._until(place, "%end")[0]
        self._accept(";")
        return Part(kind, place, (body, *pieces))
