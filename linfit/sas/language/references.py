"""The name of a data set with its options, and the variables of a BY statement."""

from __future__ import annotations

from dataclasses import dataclass, field

from linfit.sas.language.cursor import (
    Cursor,
    Options,
    Reader,
    Repeatable,
    anything,
    equals,
    not_supported,
    read_options,
)
from linfit.sas.language.expressions import Node, read_expression
from linfit.sas.language.names import Names, read_entry, read_names
from linfit.sas.language.tokens import Token, written


@dataclass(frozen=True)
class Reference:
    """`text` is what stands between the parentheses, and `options` what it says."""

    place: Token
    text: str = ""
    options: Options = field(default_factory=Options, compare=False)

    @property
    def name(self) -> str:
        return self.place.value


def read_renames(cursor: Cursor) -> list[tuple[Token, Token]]:
    """Pairs such as `old=new` and `x1-x3=y1-y3`."""
    pairs = list[tuple[Token, Token]]()
    while not cursor.done:
        old = cursor.name_range()
        cursor.expect("=")
        new = cursor.name_range()
        if len(old) != len(new):
            raise new[0].error("The old and the new names differ in number.")
        pairs += zip(old, new, strict=True)
    return pairs


def read_condition(cursor: Cursor) -> Node:
    """A WHERE condition that runs to the cursor's end."""
    node = read_expression(cursor, where=True)
    cursor.finish()
    return node


def _renames(cursor: Cursor) -> list[tuple[Token, Token]]:
    if cursor.sees("("):
        return read_renames(cursor.group())
    old = cursor.name()
    cursor.expect("=")
    return [(old, cursor.name())]


_OPTIONS: dict[str, Reader] = {
    "keep": Repeatable(equals(read_names)),
    "drop": Repeatable(equals(read_names)),
    "rename": Repeatable(equals(_renames)),
    "where": equals(lambda cursor: read_condition(cursor.group())),
    "obs": equals(lambda cursor: None if cursor.accept("max") else 0 if cursor.accept("0") else cursor.count()),
    "firstobs": equals(Cursor.count),
    "in": equals(Cursor.name),
    **dict.fromkeys(("label", "compress", "replace", "bufsize", "sortedby"), anything),
}


def read_data_set_options(cursor: Cursor) -> Options:
    return read_options(cursor, _OPTIONS)


def read_reference(cursor: Cursor) -> Reference:
    name = cursor.member()
    if not cursor.sees("("):
        return Reference(name)
    inner = cursor.group()
    return Reference(name, written(inner.tokens), read_data_set_options(inner))


def read_references(cursor: Cursor) -> list[Reference]:
    """Data sets, and ranges such as `part1-part3`, up to an option or a slash."""
    found = list[Reference]()
    while cursor.peek().kind in ("name", "text") and cursor.peek(1).word != "=":
        if cursor.peek(1).word == "-":
            found += [Reference(token.named(token.word)) for token in cursor.name_range()]
        else:
            found.append(read_reference(cursor))
    return found


data_set = equals(read_reference)


@dataclass(frozen=True)
class By:
    """Each entry has its names, and whether they descend."""

    entries: list[tuple[Names, bool]]
    sorted: bool = True


def read_by(cursor: Cursor) -> By:
    entries = list[tuple[Names, bool]]()
    is_sorted = True
    while not (cursor.done and entries):
        if cursor.sees("groupformat"):
            raise not_supported(cursor.peek(), "This option", ())
        if cursor.accept("notsorted"):
            is_sorted = False
        else:
            descending = cursor.accept("descending")
            entries += [(names, descending) for names in read_entry(cursor)]
    return By(entries, is_sorted)
