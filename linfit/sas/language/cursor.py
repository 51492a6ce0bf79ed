"""Reading a statement from left to right: names, numbers, lists and options."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from linfit._base import limits
from linfit._base.errors import listed
from linfit.sas.language.tokens import ProgramError, Statement, Token


class Cursor:
    """A position among tokens. Past the last one stands `closer`."""

    def __init__(self, tokens: Sequence[Token], closer: Token) -> None:
        self.tokens = tokens
        self.closer = replace(closer, kind="end", value=";")
        self.at = 0

    @classmethod
    def after_keyword(cls, statement: Statement) -> Cursor:
        return cls(statement.tokens[1:], statement.closer)

    @property
    def done(self) -> bool:
        return self.at >= len(self.tokens)

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[self.at + ahead] if self.at + ahead < len(self.tokens) else self.closer

    def sees(self, *words: str) -> bool:
        return self.peek().word in words

    def take(self) -> Token:
        token = self.peek()
        self.at += not self.done
        return token

    def accept(self, *words: str) -> bool:
        found = self.sees(*words)
        self.at += found
        return found

    def expect(self, word: str) -> None:
        if not self.accept(word):
            raise self.peek().error(f"{word.upper()!r} should come here.")

    def finish(self) -> None:
        if not self.done:
            raise self.peek().error("The statement should end before this. Is a semicolon missing?")

    def since(self, first: Token) -> Token:
        """The place from `first` to the last token taken."""
        return first.through(self.tokens[self.at - 1]) if self.at else first

    def of_kind(self, kind: str, what: str) -> Token:
        if self.peek().kind != kind:
            raise self.peek().error(f"{what} should come here.")
        return self.take()

    def name(self) -> Token:
        return self.of_kind("name", "A name")

    @property
    def at_number(self) -> bool:
        return self.peek(self.sees("-", "+")).kind == "number"

    def number(self) -> float:
        """A signed number; an int if it is whole."""
        sign = -1 if self.sees("-") else 1
        self.accept("-", "+")
        token = self.of_kind("number", "A number")
        value = sign * float(token.value)
        if not math.isfinite(value):
            raise token.error("This number is too large.")
        return int(value) if value.is_integer() and abs(value) < 1e15 else value

    def count(self, most: int = 2**31) -> int:
        token = self.peek()
        value = self.number()
        if not isinstance(value, int) or not 0 < value <= most:
            raise token.error(f"A whole number from 1 to {most:,} should come here.")
        return value

    def numbers(self) -> list[float]:
        found = []
        while self.at_number:
            found.append(self.number())
        return found

    def level(self) -> str:
        """A level of a class variable, quoted or a bare number."""
        return str(self.number()) if self.at_number else self.of_kind("text", "A level in quotes").value.rstrip()

    def name_range(self) -> list[Token]:
        """One name, or those of a range such as x1-x4."""
        first = self.name()
        if not (self.sees("-") and self.peek(1).kind == "name"):
            return [first]
        self.take()
        last = self.name()
        place = first.through(last)
        ends = [re.fullmatch(r"(.*?)([0-9]{1,9})", end.value) for end in (first, last)]
        if not ends[0] or not ends[1] or ends[0][1].casefold() != ends[1][1].casefold():
            raise place.error("A range has one prefix and two numbers, as in x1-x4.")
        start, stop = int(ends[0][2]), int(ends[1][2])
        numbers = range(start, stop + 1) if start <= stop else range(start, stop - 1, -1)
        if not 0 < len(numbers) <= limits.TERMS:
            raise place.error(f"A range runs over at most {limits.TERMS:,} names.")
        return [replace(place, value=f"{ends[0][1]}{number:0{len(ends[0][2])}}") for number in numbers]

    def names(self) -> list[Token]:
        """One or more names and ranges."""
        found = self.name_range()
        while self.peek().kind == "name":
            found += self.name_range()
        return found

    def member(self) -> Token:
        """The name of a data set or item store, in lower case and without `work.`; or a path in its quotes."""
        if self.peek().kind == "text":
            return self.peek().named(f"'{self.take().value}'")
        first = self.name()
        name = f"{first.value}.{self.name().value}" if self.accept(".") else first.value
        return replace(self.since(first), value=member_key(name))

    def group(self) -> Cursor:
        """The tokens between a pair of parentheses."""
        opener = self.peek()
        self.expect("(")
        first = self.at
        depth = 1
        while depth:
            if self.done:
                raise opener.error("This parenthesis is never closed.")
            word = self.take().word
            depth += (word == "(") - (word == ")")
        return Cursor(self.tokens[first : self.at - 1], self.tokens[self.at - 1])


def member_key(name: str) -> str:
    return name.casefold().removeprefix("work.")


Reader = Callable[[Cursor], Any]
"""Reads what follows an option's name."""


class Options(dict[str, Any]):
    """The options of a statement by their first spelling, with the `places` at which they stand."""

    def __init__(self) -> None:
        super().__init__()
        self.places: dict[str, Token] = {}


def not_supported(token: Token, what: str, known: Iterable[str]) -> ProgramError:
    names = sorted(name.upper() for name in known)
    near = difflib.get_close_matches(token.value.upper()[:40], names, n=1, cutoff=0.75)
    hint = f" Did you mean {near[0]}?" if near else f" Supported: {listed(names, 40)}." if names else ""
    return token.error(f"{what} is not supported, and leaving it out could change a number.{hint}")


def read_options(cursor: Cursor, readers: Mapping[str, Reader]) -> Options:
    """Read options to the end. A key of `readers` lists an option's spellings, with spaces between."""
    known = {word: (names.split()[0], reader) for names, reader in readers.items() for word in names.split()}
    options = Options()
    while not cursor.done:
        token = cursor.take()
        if token.word not in known:
            raise not_supported(token, "This option", {name for name, _ in known.values()})
        name, reader = known[token.word]
        value = reader(cursor)
        if isinstance(reader, Repeatable):
            value = options.get(name, []) + value
        elif reader is not anything and options.get(name, value) != value:
            raise cursor.since(token).error("This option is given twice. Keep one.")
        options[name] = value
        options.places[name] = cursor.since(token)
    return options


def slash_options(cursor: Cursor, readers: Mapping[str, Reader]) -> Options:
    """The options after a slash, if there is one."""
    if not cursor.accept("/"):
        cursor.finish()
    return read_options(cursor, readers)


class Repeatable:
    """An option that may be given again; the lists that `reader` returns are joined."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader

    def __call__(self, cursor: Cursor) -> Any:
        return self.reader(cursor)


def flag(cursor: Cursor) -> bool:
    if cursor.sees("=", "("):
        raise cursor.peek().error("This option is supported only on its own, without a value.")
    return True


def anything(cursor: Cursor) -> bool:
    """An option of display, with whatever value it has."""
    if cursor.sees("("):
        cursor.group()
    if cursor.accept("="):
        if not cursor.sees("("):
            cursor.accept("-")
            cursor.take()
        while cursor.accept(",") or cursor.peek().kind == "number":
            cursor.take()
        if cursor.sees("("):
            cursor.group()
    return True


def equals(reader: Reader) -> Reader:
    def read(cursor: Cursor) -> Any:
        cursor.expect("=")
        return reader(cursor)

    return read


def optional(reader: Reader, default: Any = True) -> Reader:
    """An option that stands alone, or has a value."""
    return lambda cursor: reader(cursor) if cursor.accept("=") else default


def one_of(meanings: Mapping[str, Any]) -> Reader:
    """A keyword. A key of `meanings` lists its spellings."""
    known = {word: meaning for words, meaning in meanings.items() for word in words.split()}

    def read(cursor: Cursor) -> Any:
        token = cursor.take()
        if token.word not in known:
            raise not_supported(token, "This value", [words.split()[0] for words in meanings])
        return known[token.word]

    return read


def choice(meanings: Mapping[str, Any]) -> Reader:
    return equals(one_of(meanings))


number = equals(Cursor.number)
member = equals(Cursor.member)
ss_type = choice({str(kind): kind for kind in (1, 2, 3, 4)})


def probability(cursor: Cursor) -> float:
    place = cursor.peek(1)
    value: float = number(cursor)
    if not 0 < value < 1:
        raise cursor.since(place).error("ALPHA lies between 0 and 1. For 95% limits give 0.05.")
    return value


def significance(cursor: Cursor) -> float:
    """A level for entering or staying, which may be 1."""
    place = cursor.peek(1)
    value: float = number(cursor)
    if not 0 < value <= 1:
        raise cursor.since(place).error("A significance level lies above 0, and is at most 1.")
    return value


def ss_types(cursor: Cursor) -> list[int]:
    """A list such as HTYPE=1,3."""
    kinds = [ss_type(cursor)]
    while cursor.accept(",") or cursor.at_number:
        kinds.append(one_of({str(kind): kind for kind in (1, 2, 3, 4)})(cursor))
    return kinds


def number_list(cursor: Cursor) -> list[float]:
    """Numbers with blanks or commas between, and runs such as `1 to 9 by 2`."""
    values = list[float]()
    while not values or cursor.accept(",") or cursor.at_number:
        first = cursor.peek()
        values.append(start := cursor.number())
        if cursor.accept("to"):
            stop = cursor.number()
            step = cursor.number() if cursor.accept("by") else 1
            if not step or not 0 <= (stop - start) / step <= limits.TERMS:
                raise cursor.since(first).error(f"A run has from 1 to {limits.TERMS:,} values.")
            values += [round(start + step * at, 12) for at in range(1, int((stop - start) / step + 1e-9) + 1)]
    return values


quoted_text = equals(lambda cursor: cursor.of_kind("text", "Quoted text").value)
