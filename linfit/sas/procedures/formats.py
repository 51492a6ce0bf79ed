"""PROC FORMAT."""

from __future__ import annotations

import math
from typing import ClassVar

from linfit.sas.language.cursor import Cursor, Reader, anything, read_options
from linfit.sas.language.expressions import sees_constant
from linfit.sas.plan import OUTPUT
from linfit.sas.procedures.base import Handler, WithoutData
from linfit.sas.values.formats import Value

Bounds = tuple[Value | None, Value | None, bool, bool]


def _end(cursor: Cursor, is_text: bool) -> Value | None:
    if cursor.accept("low", "high"):
        return None
    if is_text:
        if cursor.peek().kind not in ("text", "name", "number"):
            raise cursor.peek().error("Quoted text should come here.")
        return cursor.take().value.rstrip()
    return math.nan if cursor.accept(".") else float(cursor.number())


def _bounds(cursor: Cursor, is_text: bool) -> Bounds:
    low = _end(cursor, is_text)
    open_low = cursor.accept("<")
    if not cursor.accept("-"):
        return low, low, False, False
    open_high = cursor.accept("<")
    return low, _end(cursor, is_text), open_low, open_high


def _label(cursor: Cursor, is_number: bool) -> Value:
    if is_number:
        return math.nan if cursor.accept(".") else float(cursor.number())
    if cursor.sees("[", "("):
        raise cursor.peek().error("A format as a label is not supported. Give quoted text.")
    if cursor.peek().kind == "text":
        return cursor.take().value
    # A label without quotes runs up to the next range.
    words = [cursor.take().value]
    while not (cursor.done or sees_constant(cursor) or cursor.peek(1).word in ("=", "-", ",", "<")):
        words.append(cursor.take().value)
    return " ".join(words)


class FormatProcedure(WithoutData):
    name = "FORMAT"
    header_options: ClassVar[dict[str, Reader]] = {"library lib": anything}

    def value(self, cursor: Cursor) -> None:
        reads = self.place.word == "invalue"
        name = ("$" if cursor.accept("$") else "") + cursor.name().word
        if cursor.sees("("):
            read_options(cursor.group(), {"notsorted": anything})
        ranges = []
        other = None
        while not cursor.done:
            bounds = []
            is_other = False
            while not cursor.accept("="):
                if cursor.accept("other"):
                    is_other = True
                else:
                    bounds.append(_bounds(cursor, reads or name[0] == "$"))
                cursor.accept(",")
            label = _label(cursor, reads and name[0] != "$")
            ranges += [(low, high, label, *(ends if any(ends) else ())) for low, high, *ends in bounds]
            other = label if is_other else other
            cursor.accept(",")
        self.do(OUTPUT.call("utility", "FORMAT", key=f"@{name}" if reads else name, ranges=ranges, other=other))

    requests: ClassVar[dict[str, Handler]] = {"value": value, "invalue": value}
