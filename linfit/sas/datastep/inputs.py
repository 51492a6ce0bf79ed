"""The grammar of INPUT, PUT and INFILE."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import cycle

from linfit.sas import limits
from linfit.sas.language.cursor import Cursor, Options, Reader, anything, equals, flag, quoted_text, read_options
from linfit.sas.language.expressions import BRACKETS, Node, read_expression, read_target
from linfit.sas.language.names import read_format, sees_format
from linfit.sas.language.tokens import Token
from linfit.sas.values.formats import Format, field_width


@dataclass(frozen=True)
class Field:
    """One variable of INPUT or PUT. With a `width` it takes so many columns, from `start` if that is given."""

    target: Node
    format: Format | None = None
    is_text: bool = False
    width: int = 0
    start: int | None = None
    has_spaces: bool = False
    named: bool = False


@dataclass(frozen=True)
class Move:
    """A pointer control: "@" to a column, "+" by columns, "#" to a line of the record, "/" to the next line."""

    kind: str
    amount: Node


@dataclass(frozen=True)
class Layout:
    """An INPUT or a PUT. Text stands only in PUT. `hold` is "", "@" or "@@"."""

    place: Token
    items: tuple[Field | Move | str, ...]
    hold: str


def _move(cursor: Cursor) -> Move:
    kind = cursor.take()
    if kind.word == "/":
        return Move("/", Node("constant", kind, value=1.0))
    if cursor.sees("("):
        return Move(kind.word, read_expression(cursor.group()))
    if cursor.peek().kind == "name":
        return Move(kind.word, Node("variable", cursor.take()))
    return Move(kind.word, Node("constant", kind, value=float(cursor.count(limits.TEXT_LENGTH))))


def _form(cursor: Cursor, target: Node) -> Field:
    modifiers = set()
    while cursor.sees("$", ":", "&", "?", "=") and not sees_format(cursor):
        modifiers.add(cursor.take().word)
    field = Field(target, is_text="$" in modifiers, has_spaces="&" in modifiers, named="=" in modifiers)
    if sees_format(cursor):
        form = read_format(cursor)
        form = replace(form, name=f"${form.name}") if field.is_text and not form.is_text else form
        listed = modifiers & {":", "&", "="} or form == Format("$")
        return replace(field, format=form, is_text=form.is_text, width=0 if listed else field_width(form))
    if cursor.peek().kind != "number":
        return field
    place = cursor.peek()
    first = cursor.count(limits.TEXT_LENGTH)
    last = cursor.count(limits.TEXT_LENGTH) if cursor.accept("-") else first
    if last < first:
        raise cursor.since(place).error("Columns run from left to right, as in 1-8.")
    decimals = cursor.take().value[1:] if cursor.peek().value[:1] == "." and cursor.peek().value[1:].isdigit() else ""
    form = Format("", 0, int(decimals[:2])) if decimals else Format("")
    return replace(field, format=form if decimals else None, width=last - first + 1, start=first - 1)


def _targets(cursor: Cursor) -> list[Node]:
    """A parenthesis after a blank opens a list, and no subscript."""
    if cursor.peek(1).word in BRACKETS and (cursor.peek(1).glued or cursor.peek(1).word != "("):
        return [read_target(cursor)]
    return [Node("variable", name) for name in cursor.name_range()]


def _grouped(cursor: Cursor) -> list[Field | Move]:
    """`(x1-x3) (2. +1)`: the second list is used again until the first is done."""
    names = cursor.group()
    targets = list[Node]()
    while not (targets and names.done):
        targets += _targets(names)
    inner = cursor.group()
    forms = list[Field | Move]()
    while not inner.done:
        at = inner.at
        times = 1
        if inner.peek(1).word == "*":
            times = inner.count(limits.VARIABLES)
            inner.take()
        forms += [_move(inner) if inner.sees("@", "+", "/", "#") else _form(inner, targets[0])] * times
        if not inner.accept(",") and inner.at == at:
            raise inner.peek().error("An informat should come here.")
    if not any(isinstance(form, Field) for form in forms):
        raise inner.peek().error("An informat should come here.")
    items = list[Field | Move]()
    remaining = targets[::-1]
    for form in cycle(forms):
        if not remaining:
            break
        items.append(replace(form, target=remaining.pop()) if isinstance(form, Field) else form)
    return items


def read_layout(place: Token, cursor: Cursor) -> Layout:
    items: list[Field | Move | str] = []
    while not cursor.done:
        if cursor.sees("@", "@@") and cursor.peek(1).kind == "end":
            return Layout(place, tuple(items), cursor.take().word)
        if cursor.sees("@", "+", "/", "#"):
            items.append(_move(cursor))
        elif place.word != "input" and cursor.peek().kind == "text":
            items.append(cursor.take().value)
        elif place.word != "input" and cursor.peek(1).word == "*" and cursor.peek(2).kind == "text":
            times = cursor.count(256)
            cursor.take()
            items.append(cursor.take().value * times)
        elif cursor.sees("("):
            items += _grouped(cursor)
        else:
            *others, last = _targets(cursor)
            form = _form(cursor, last)
            if form.named and place.word == "input":
                raise last.place.error("Named input is not supported. Is a semicolon missing before this?")
            if others and (form.width or form.format):
                raise last.place.error("Give a range its informat in parentheses, as in (x1-x4) (2.).")
            items += [*(replace(form, target=target) for target in others), form]
    return Layout(place, tuple(items), "")


_INFILE: dict[str, Reader] = {
    "dlm delimiter": quoted_text,
    "encoding": quoted_text,
    "firstobs": equals(Cursor.count),
    "obs": equals(Cursor.count),
    "end": equals(Cursor.name),
    **dict.fromkeys(("dsd", "missover", "truncover", "flowover", "pad", "expandtabs"), flag),
    **dict.fromkeys(("lrecl", "termstr", "ignoredoseof", "n"), anything),
}


def read_infile(cursor: Cursor) -> tuple[Token, Options]:
    """The file: a quoted path, or a name that is DATALINES or a fileref."""
    if cursor.peek().kind not in ("text", "name"):
        raise cursor.peek().error("DATALINES, a quoted path or a fileref should come here.")
    return cursor.take(), read_options(cursor, _INFILE)
