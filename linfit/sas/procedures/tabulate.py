"""PROC TABULATE."""

from __future__ import annotations

from typing import ClassVar

from linfit._base.limits import TERMS
from linfit.sas import limits
from linfit.sas.descriptive.sample import STATISTICS
from linfit.sas.descriptive.tabulation import PERCENTAGES
from linfit.sas.language.cursor import Cursor, Reader, flag, not_supported, probability
from linfit.sas.language.names import read_format
from linfit.sas.procedures.base import ORDER, TABLE, Handler, left_out, left_out_note
from linfit.sas.procedures.describing import VARDEF, Describing, statements
from linfit.sas.procedures.means import SPELLINGS

Crossings = list[list[str]]


def _format(cursor: Cursor) -> bool:
    cursor.expect("=")
    read_format(cursor)
    return True


class Tabulate(Describing):
    name = "TABULATE"
    header_options: ClassVar[dict[str, Reader]] = {
        "format f": _format,
        "order": ORDER,
        "missing": flag,
        "vardef": VARDEF,
        "alpha": probability,
        **dict.fromkeys(("noseps", "formchar", "style"), left_out),
    }
    drawings = ("keylabel", "keyword", "classlev")

    def _concatenation(self, cursor: Cursor, depth: int = 0) -> Crossings:
        found = Crossings()
        while not (found and (cursor.done or cursor.sees(",", "/"))):
            crossings = self._element(cursor, depth)
            while cursor.accept("*"):
                others = self._element(cursor, depth)
                if len(found) + len(crossings) * len(others) > TERMS:
                    raise self.place.error(f"A dimension has at most {TERMS:,} crossings.")
                crossings = [[*first, *second] for first in crossings for second in others]
            found += crossings
        return found

    def _element(self, cursor: Cursor, depth: int) -> Crossings:
        first = cursor.peek()
        if depth > limits.NESTING:
            raise first.error("This table nests too deeply. Simplify it.")
        if cursor.sees("("):
            inner = cursor.group()
            found = self._concatenation(inner, depth + 1)
            inner.finish()
            return found
        if cursor.sees("f", "format") and cursor.peek(1).word == "=" and cursor.peek(2).kind != "text":
            cursor.take()
            _format(cursor)
            self.notes.append(left_out_note(cursor.since(first)))
            return [[]]
        word = SPELLINGS.get(first.word, first.word)
        if first.word in self.variables.used:
            names = self.variables.entry(cursor)
        elif word in ("all", *STATISTICS, *PERCENTAGES):
            cursor.take()
            names = [f":{word.upper()}"]
        else:
            raise cursor.name().error("TABLE takes the variables of CLASS and VAR, ALL, and statistics.")
        if cursor.sees("<") or (cursor.sees("(") and cursor.peek().glued):
            raise not_supported(cursor.peek(), "A denominator, or a crossing without *,", ())
        if cursor.accept("="):
            cursor.of_kind("text", "A label in quotes")
            self.note("the headings of TABLE are the names of the variables and statistics, not their labels.")
        return [[name] for name in names]

    def table_statement(self, cursor: Cursor) -> None:
        dimensions = [self._concatenation(cursor)]
        while dimensions[2:] == [] and cursor.accept(","):
            dimensions.append(self._concatenation(cursor))
        self.read_options(
            cursor, dict.fromkeys(("rts rtspace", "box", "misstext", "condense", "row", "indent"), left_out)
        )
        known = [*self.variables.classes, *self.roles.setdefault("var", [])]  # type: ignore[misc]
        for name in (name for own in dimensions for crossing in own for name in crossing):
            if not name.startswith(":") and known.count(name) != 1:
                raise self.place.error(f"{name} must be in either CLASS or VAR.")
        self.tabulate(TABLE, "TABULATE", dimensions=dimensions, **self.arguments("order", "missing", "vardef", "alpha"))

    def analyse(self) -> None:
        if not any(self.each_request()):
            raise self.place.error("This step has no TABLE statement. Add one.")
        if "format" in self.options:
            self.notes.append(left_out_note(self.options.places["format"]))
        for statement, handler in self.each_request():
            self.visit(statement, handler)

    declarations = statements((), ["weight", "freq"], classes=True)
    requests: ClassVar[dict[str, Handler]] = dict.fromkeys(("table", "tables"), table_statement)
