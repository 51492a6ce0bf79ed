"""The macro processor. It yields text only as it is asked for, so a step can set a variable that the next one reads."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from linfit._base.errors import LinfitError
from linfit.sas import limits
from linfit.sas.language.macro_functions import FUNCTIONS, evaluate, mask, unmask
from linfit.sas.language.macro_syntax import QUOTING, MacroParser, Part
from linfit.sas.language.tokens import ProgramError, Runaway, Token

_REFERENCE = re.compile(r"&&|&([^\W\d]\w*)\.?")
_NAME = re.compile(r"[^\W\d]\w*")
_KEYWORD_ARGUMENT = re.compile(r"([^\W\d]\w*)\s*=(.*)", re.DOTALL)
_AUTOMATIC = {"syserr": "0", "sysrc": "0", "syscc": "0", "sysver": "9.4"}


@dataclass(frozen=True)
class Piece:
    """Text for the SAS compiler, and where it comes from. A `doubt` is an error unless the text can stand as it is."""

    text: str
    place: Token
    doubt: str = ""
    is_certain: bool = False  # the doubt is an error wherever the text stands


class _Return(Exception):
    """%RETURN."""


class _Lost(LinfitError):
    """A reference to a variable that a failed step would have set."""


class Macros:
    """The macros and macro variables of a program. `include` gives the text of a file, and `log` takes a %PUT."""

    def __init__(self, include: Callable[[str], str], log: Callable[[str], None]) -> None:
        self.include = include
        self.log = log
        self.definitions: dict[str, Part] = {}
        self.scopes: list[dict[str, str]] = [dict(_AUTOMATIC)]
        self.lost: dict[str, str] = {}  # variables that a failed step would have set, with the reason
        self.callable = {*FUNCTIONS, *QUOTING, "superq"}
        self.parser = MacroParser("", ())
        self.was_cut_short = False  # an error kept some of a macro's text from being generated
        self.actions = 0
        self.characters = 0
        self.depth = 0

    def assign(self, name: str, value: str) -> None:
        """Set the innermost variable of this name, or else make one in the innermost scope."""
        key = name.casefold()
        scope = next((scope for scope in reversed(self.scopes) if key in scope), self.scopes[-1])
        scope[key] = value
        self.lost[key] = ""  # whatever else was lost

    def forget(self, names: Iterable[str], reason: str) -> None:
        """Variables that a failed step would have set. A star stands for any."""
        for name in names:
            if name == "*":
                self.lost.clear()
            self.lost[name] = reason

    def symput(self, name: str, value: str) -> None:
        """A new variable of CALL SYMPUT goes to the innermost scope that holds any."""
        if self.lookup(name) is None:
            next(scope for scope in reversed(self.scopes) if scope or scope is self.scopes[0])[name.casefold()] = value
        self.assign(name, value)

    def lookup(self, name: str) -> str | None:
        key = name.casefold()
        return next((scope[key] for scope in reversed(self.scopes) if key in scope), None)

    def expand(self, parts: Iterable[Part]) -> Iterator[Piece]:
        for part in parts:
            if part.kind in ("text", "comment"):
                self._count(part.place, len(part.place.value) if self.depth else 0, actions=0)
                yield Piece(part.place.value if part.kind == "text" else " ", part.place)
                continue
            self._count(part.place)
            self.depth += 1
            try:
                if self.depth > 3 * limits.MACRO_DEPTH or len(self.scopes) > limits.MACRO_DEPTH:
                    raise part.place.error(f"Macros nest more than {limits.MACRO_DEPTH} deep. Is one endless?", Runaway)
                yield from self._perform(part)
            except LinfitError as error:
                if part.kind in ("if", "do", "while", "until", "count") or part.place.word in self.definitions:
                    self.was_cut_short = True
                raise (error if isinstance(error, ProgramError) else part.place.error(str(error))) from None
            finally:
                self.depth -= 1

    def _count(self, place: Token, characters: int = 0, actions: int = 1) -> None:
        self.actions += actions
        self.characters += characters
        if self.actions > limits.MACRO_ACTIONS:
            raise place.error(f"The macros take more than {limits.MACRO_ACTIONS:,} actions. Is a %DO endless?", Runaway)
        if self.characters > limits.MACRO_CHARACTERS:
            raise place.error(f"The macros expand to more than {limits.MACRO_CHARACTERS:,} characters.", Runaway)

    def _text(self, parts: Iterable[Part], strict: bool = False) -> str:
        pieces = list(self.expand(parts))
        for piece in pieces:
            if piece.doubt and (strict or piece.is_certain or piece.text.startswith("%")):
                raise piece.place.error(piece.doubt)
        return "".join(piece.text for piece in pieces).strip()

    def _number(self, parts: Iterable[Part]) -> int:
        return evaluate(self._text(parts, strict=True))

    def _name(self, parts: Iterable[Part]) -> str:
        if not _NAME.fullmatch(name := unmask(self._text(parts, strict=True))):
            raise LinfitError(f"{name!r} is not the name of a macro variable.")
        return name

    def _resolve(self, place: Token) -> Piece:
        """Each pass turns && into &, and &name into its value."""
        text = place.value
        doubt = ""

        def value(reference: re.Match[str]) -> str:
            nonlocal doubt
            if reference[1] is None:
                return "&"
            if reason := self.lost.get(reference[1].casefold(), self.lost.get("*")):
                raise _Lost(f"&{reference[1]} may have no value, or an old one. {reason}")
            if (found := self.lookup(reference[1])) is None:
                doubt = f"This macro variable has no value. Give it one with %let {reference[1]} = ...;"
                return reference[0]
            self._count(place, len(found))
            return found

        for _ in range(limits.NESTING):
            before = text
            doubt = ""
            text = _REFERENCE.sub(value, text)
            if text == before or not _REFERENCE.search(text):
                return Piece(text, place, doubt)
        raise LinfitError("This macro variable refers to itself.")

    def _perform(self, part: Part) -> Iterator[Piece]:
        kind, pieces = part.kind, part.pieces
        if kind == "reference":
            try:
                piece = self._resolve(part.place)
            except _Lost as error:
                piece = Piece(part.place.value, part.place, str(error), is_certain=True)
            yield piece
        elif kind == "quoted":
            inside = list(self.expand(pieces[0]))
            doubt = next((piece.doubt for piece in inside if piece.is_certain), "")
            yield Piece("".join(piece.text for piece in inside), part.place, doubt, bool(doubt))
        elif kind == "call":
            yield from self._call(part)
        elif kind == "if":
            yield from self.expand(pieces[1] if self._number(pieces[0]) else pieces[2])
        elif kind in ("do", "while", "until", "count"):
            for _ in self._passes(part):
                self._count(part.place)
                yield from self.expand(pieces[0])
        elif kind in ("include", "inc"):
            name = unmask(self._text(pieces[0], strict=True)).partition(" /")[0].strip()
            yield from self.read(MacroParser(self.include(name), self.callable))
        else:
            self._declare(part)

    def read(self, parser: MacroParser) -> Iterator[Piece]:
        """Open code. Between two pieces the caller may move `parser` on, past comments or lines of data."""
        while parser.at < parser.end:
            self.parser = parser
            yield Piece("", parser.place(parser.at, parser.at))
            if parser.at < parser.end:
                yield from self.expand(parser.next())

    def _declare(self, part: Part) -> None:
        kind, pieces = part.kind, part.pieces
        if kind == "let":
            name = self._name(pieces[0])
            try:
                self.assign(name, self._text(pieces[1]))
            except LinfitError:
                self.lost[name.casefold()] = f"The %LET at line {part.place.line} did not run."
                raise
        elif kind == "put":
            self.log(unmask("".join(piece.text for piece in self.expand(pieces[0]))).strip())
        elif kind in ("local", "global", "symdel"):
            for name in _NAME.findall(self._text(pieces[0], strict=True).casefold()):
                scope = self.scopes[-1 if kind == "local" else 0]
                scope.pop(name, None) if kind == "symdel" else scope.setdefault(name, "")
        elif kind.endswith("macro"):
            self.definitions[part.place.word] = part
            self.callable.add(part.place.word)
        elif kind == "return" and self.scopes[1:]:
            raise _Return
        elif kind == "sysexec":
            raise LinfitError("A program never runs a command. Remove this statement.")
        else:
            raise LinfitError("This macro statement is not supported here.")

    def _passes(self, part: Part) -> Iterator[None]:
        header = part.pieces[1:]
        if part.kind == "count":
            name, last = self._name(header[0]), self._number(header[2])
            step = self._number(header[3]) if header[3:] else 1
            self.assign(name, str(self._number(header[1])))
            while (evaluate(self.lookup(name) or "") - last) * step <= 0:
                yield
                self.assign(name, str(evaluate(self.lookup(name) or "") + step))
            return
        if part.kind != "while":
            yield
        while header and bool(self._number(header[0])) == (part.kind == "while"):
            yield

    def _call(self, part: Part) -> Iterator[Piece]:
        name = part.place.word
        place = part.place
        if name in self.definitions:
            self.scopes.append(self._bind(self.definitions[name], [self._text(piece) for piece in part.pieces]))
            try:
                yield from self.expand(self.definitions[name].pieces[0])
            except _Return:
                pass
            finally:
                self.scopes.pop()
        elif name in self.callable and part.pieces:
            text = self._function(name, part.pieces)
            self._count(place, len(text))
            yield Piece(text, place)
        else:
            arguments = ",".join(map(self._text, part.pieces))
            doubt = "No %MACRO before this defines it. Put its definition in the program."
            yield Piece(f"%{place.value}({arguments})" if part.pieces else f"%{place.value}", place, doubt)

    def _function(self, name: str, pieces: tuple[list[Part], ...]) -> str:
        if name == "nrstr":
            return mask(_written(pieces[0]))
        if name in QUOTING:
            inside = list(self.expand(pieces[0]))
            if lost := next((piece for piece in inside if piece.is_certain), None):
                raise lost.place.error(lost.doubt)
            return mask("".join(piece.text for piece in inside))
        if name == "superq":
            return mask(self.lookup(self._name(pieces[0])) or "")
        counts, function = FUNCTIONS[name]
        if len(pieces) not in counts:
            raise LinfitError(f"%{name.upper()} does not take {len(pieces)} arguments.")
        return function(*(self._text(piece, strict=True) for piece in pieces))

    def _bind(self, macro: Part, arguments: list[str]) -> dict[str, str]:
        scope = dict[str, str]()
        positional = []
        for parameter in filter(None, map(self._text, macro.pieces[1:])):
            name, has_default, default = parameter.partition("=")
            scope[name.strip().casefold()] = default.strip()
            if not has_default:
                positional.append(name.strip().casefold())
        for position, argument in enumerate(arguments):
            named = _KEYWORD_ARGUMENT.fullmatch(argument)
            if named and named[1].casefold() in scope:
                scope[named[1].casefold()] = named[2].strip()
            elif position < len(positional) and not named:
                scope[positional[position]] = argument
            elif argument and macro.kind != "buffered macro":
                raise LinfitError(f"The macro {macro.place.value} has no parameter for {unmask(argument)!r}.")
        if macro.kind == "buffered macro":
            scope["syspbuff"] = f"({','.join(arguments)})" if arguments else ""
        return scope


def _written(parts: list[Part]) -> str:
    """The parts as the program has them."""
    texts = []
    for part in parts:
        texts.append(part.place.source[part.place.start : part.place.end])
        if part.kind == "call" and part.pieces:
            texts.append(f"({','.join(map(_written, part.pieces))})")
        elif part.pieces and part.kind != "quoted":
            raise part.place.error("A macro statement inside %NRSTR is not supported.")
    return "".join(texts)
