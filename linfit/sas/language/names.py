"""Lists of variables (`x1-x4`, `a--c`, `x:`, `_NUMERIC_`), and the formats that statements give them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from linfit._base.errors import unknown
from linfit.sas.language.cursor import Cursor
from linfit.sas.language.tokens import Token
from linfit.sas.values.formats import Format

_KINDS = {"_all_": (False, True), "_numeric_": (False,), "_character_": (True,), "_char_": (True,)}


@dataclass(frozen=True)
class Names:
    """One name; or, if it is `open`, those from `first` to `last`, with the prefix `first`, or of a kind."""

    first: Token
    last: Token | None = None
    open: bool = False

    def among(self, variables: Mapping[str, bool]) -> list[str]:
        """The names meant, of `variables`, which says in their order whether each is text."""
        spelt = {name.casefold(): name for name in variables}
        if not self.open:
            return [spelt.get(self.first.word, self.first.value)]
        if self.last is None and self.first.word in _KINDS:
            return [name for name, is_text in variables.items() if is_text in _KINDS[self.first.word]]
        if self.last is None:
            return [name for key, name in spelt.items() if key.startswith(self.first.word)]
        for end in (self.first, self.last):
            if end.word not in spelt:
                raise end.error(str(unknown("variable", end.value, variables)))
        start, stop = (list(spelt).index(end.word) for end in (self.first, self.last))
        if start > stop:
            raise self.first.through(self.last).error("The first of these variables comes after the last. Swap them.")
        return list(variables)[start : stop + 1]


def read_entry(cursor: Cursor) -> list[Names]:
    if cursor.peek(1).word == cursor.peek(2).word == "-":
        first = cursor.name()
        cursor.at += 2
        return [Names(first, cursor.name(), open=True)]
    if cursor.peek().word in _KINDS:
        return [Names(cursor.take(), open=True)]
    if cursor.peek(1).word == ":" and cursor.peek(1).glued:
        first = cursor.name()
        cursor.take()
        return [Names(first, open=True)]
    return list(map(Names, cursor.name_range()))


def read_names(cursor: Cursor) -> list[Names]:
    """Names and lists, up to anything else: a format, or an option with its `=`."""
    found = []
    while cursor.peek().kind == "name" and cursor.peek(1).word != "=" and not sees_format(cursor):
        found += read_entry(cursor)
    return found


def expand(entries: Iterable[Names], variables: Mapping[str, bool]) -> list[str]:
    return [name for entry in entries for name in entry.among(variables)]


def _format_ahead(cursor: Cursor) -> tuple[Format | None, int]:
    """The format at the cursor, and its number of tokens."""
    count = int(cursor.sees("$"))
    if cursor.peek(count).kind == "name" and cursor.peek(count + 1).glued:
        count += 1
    if cursor.peek(count).kind != "number" and cursor.peek(count).word != ".":
        return None, 0
    return Format.parse("".join(cursor.peek(at).value for at in range(count + 1))), count + 1


def sees_format(cursor: Cursor) -> bool:
    return _format_ahead(cursor)[0] is not None


def read_format(cursor: Cursor) -> Format:
    form, count = _format_ahead(cursor)
    if form is None:
        raise cursor.peek().error("A format should come here. It has a point, as in 8.2 or $10.")
    cursor.at += count
    return form


def read_formats(cursor: Cursor) -> list[tuple[list[Names], Format | None]]:
    """The body of a FORMAT or INFORMAT statement. Names without a format lose theirs."""
    found = list[tuple[list[Names], Format | None]]()
    while not cursor.done:
        names = read_names(cursor)
        found.append((names, None if cursor.done else read_format(cursor)))
    return found


def read_labels(cursor: Cursor) -> list[tuple[Token, str]]:
    """The body of a LABEL statement. A label without quotes runs to the next `name =`."""
    found = []
    while not cursor.done:
        name = cursor.name()
        words = []
        cursor.expect("=")
        while not cursor.done and not (cursor.peek().kind == "name" and cursor.peek(1).word == "="):
            words.append(cursor.take().value)
        found.append((name, " ".join(words)))
    return found
