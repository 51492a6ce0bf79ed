"""The ROC and ROCCONTRAST statements of PROC LOGISTIC."""

from __future__ import annotations

from collections.abc import Callable

from linfit.sas.language.cursor import Cursor, equals, flag, read_options
from linfit.sas.plan import Expression
from linfit.sas.procedures.base import left_out
from linfit.sas.procedures.modelling import ROWS, Modelling


class Curves:
    """`fit` gives the model of some terms. `markers` are the fitted probabilities, by the label of their curve."""

    def __init__(self, proc: Modelling, fit: Callable[[list[str]], Expression]) -> None:
        self.proc = proc
        self.fit = fit
        self.markers: dict[str, Expression] = {} if "nofit" in proc.settings else {"Model": proc.model.call("fitted")}
        self.reference: str | None = None

    def _curve(self, cursor: Cursor) -> None:
        proc = self.proc
        count = len(self.markers) + ("nofit" in proc.settings)
        label = cursor.take().value if cursor.peek().kind == "text" else f"ROC{count}"
        if label in self.markers:
            raise proc.place.error("Two curves have this label. Give each its own.")
        if cursor.sees("pred") and cursor.peek(1).word == "=":
            self.markers[label] = ROWS.item(read_options(cursor, {"pred": equals(proc.number)})["pred"])
        else:
            terms = [proc.term(effect, required=True) for effect in proc.variables.effects(cursor)]
            cursor.finish()
            if proc.coding != "glm" and any(term.factors and term.size > 1 for term in terms):
                raise proc.place.error("Interactions of class variables in ROC need / PARAM=GLM on CLASS.")
            self.markers[label] = self.fit([term.label for term in terms]).call("fitted")

    def _contrast(self, cursor: Cursor) -> None:
        if len(self.markers) < 2 or self.reference:
            raise self.proc.place.error("A step has one ROCCONTRAST, and it needs two curves.")
        if cursor.peek().kind == "text":
            cursor.take()
        self.reference = next(iter(self.markers))
        if cursor.accept("reference", "ref") and cursor.sees("("):
            name = cursor.group().take()
            self.reference = "Model" if name.word == "model" else name.value
            if self.reference not in self.markers:
                raise name.error("No curve has this label.")
        self.proc.read_options(cursor, {"estimate": flag, "e": left_out})

    def report(self, alpha: float | None) -> None:
        proc = self.proc
        for keyword, read in (("roc", self._curve), ("roccontrast", self._contrast)):
            for statement in proc.block.statements:
                if statement.keyword == keyword:
                    proc.place = statement.whole
                    read(Cursor.after_keyword(statement))
        proc.tabulate(proc.model, "ROC", markers=self.markers, reference=self.reference, alpha=alpha)
