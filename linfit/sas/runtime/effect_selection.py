"""The choice of effects, as SELECTION= makes it in PROC LOGISTIC and PROC PHREG."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError, check_choice, kept_warnings
from linfit.design.layout import Term
from linfit.formula.syntax import column_names, parse_tree
from linfit.model import Model
from linfit.model.fit import fit as plain_fit
from linfit.report.result import Result
from linfit.sas.runtime.parts import layout_of


def _powers(term: Term) -> Counter[str]:
    """Each variable of a term, as often as it is multiplied."""
    found = Counter(term.factors)
    for label in term.covariates:
        power = label.rstrip(")").rpartition("^")[2]
        found[next(iter(column_names(parse_tree(label))))] += int(power) if power.isdigit() else 1
    return found


def _score_test(model: Model, term: Term) -> pd.Series:
    """That the term adds nothing to the others. It is last in the model, so its type I hypothesis is the one."""
    layout = layout_of(model)
    functions = model.estimable_functions(1).table
    if term.label not in functions.index:  # the others span it
        return pd.Series({"df": 0, "chisq": 0.0, "p": 1.0})
    rows = functions.loc[[term.label]].to_numpy()
    given = [{own.label: row[layout.owners == at].tolist() for at, own in enumerate(layout.terms)} for row in rows]
    return model.contrast(given, test="score").table.iloc[0]


class EffectSelection(Result):
    """The effects that enter by score tests and leave by Wald tests. The table has the steps.

    An effect is in a model only with all the effects that it contains. Every model is fitted to the rows that are
    complete for the largest.

    Parameters
    ----------
    formula : str
        With all the candidates.
    rows : pandas.DataFrame
    selection : {"forward", "backward", "stepwise"}
    enter, stay : float
        The significance levels for entry and for staying.
    include : int
        So many leading effects are in every model.
    fit : callable, optional
        What fits a formula to the rows. The default is `linfit.fit`.
    **options
        Those of the fit.

    Attributes
    ----------
    formula : str
        That of the chosen model.

    Examples
    --------
    >>> import linfit.sas, pandas as pd
    >>> rows = pd.DataFrame({"y": [1, 2, 4, 9, 15, 33], "x": range(6), "z": [1, 0, 0, 1, 1, 0]})
    >>> linfit.sas.EffectSelection("y ~ x + z", rows, "backward", family="poisson").formula
    'y ~ x'
    """

    def __init__(
        self,
        formula: str,
        rows: pd.DataFrame,
        selection: Literal["forward", "backward", "stepwise"],
        *,
        enter: float = 0.05,
        stay: float = 0.05,
        include: int = 0,
        fit: Callable[..., Model] | None = None,
        **options: Any,
    ) -> None:
        check_choice("selection", selection, ("forward", "backward", "stepwise"))
        self._fit = partial(fit or plain_fit, **options)
        token = kept_warnings.set([])  # those of the chosen model come with its own fit
        try:
            full = self._fit(formula, rows)
            layout = layout_of(full)
            self._rows = rows.loc[full.design_matrix().index]
            self._left = formula.partition(" ~ ")[0]
            self._tail = " - 1" if formula.endswith(" - 1") else ""
            terms = [term for term in layout.terms if term.variables]
            chosen, steps = self._search(terms, selection, enter, stay, include)
        finally:
            kept_warnings.reset(token)
        self.formula = self._formula([term for term in terms if term in chosen])
        columns = ["entered", "removed", "number", "df", "chisq", "p"]
        table = pd.DataFrame(steps, pd.RangeIndex(1, len(steps) + 1, name="step"), columns)
        notes = ["The tests and limits of the chosen model take no account of its having been chosen."]
        super().__init__(f"Selection by {selection.upper()}", table, notes)
        del self._fit, self._rows

    def _formula(self, terms: Sequence[Term]) -> str:
        return f"{self._left} ~ {' + '.join(term.label for term in terms) or '1'}{self._tail}"

    def _model(self, terms: Sequence[Term]) -> Model:
        model = self._fit(self._formula(terms), self._rows)
        if not isinstance(model, Model):
            raise LinfitError("SELECTION= takes one response.")
        return model

    def _search(
        self, terms: list[Term], method: str, enter: float, stay: float, include: int
    ) -> tuple[list[Term], list[tuple[object, ...]]]:
        chosen = list(terms if method == "backward" else terms[:include])
        steps = list[tuple[object, ...]]()
        seen = set[frozenset[str]]()
        while (state := frozenset(term.label for term in chosen)) not in seen:
            seen.add(state)
            free = [own for own in chosen[include:] if not any(_powers(own) < _powers(other) for other in chosen)]
            if method != "forward" and free:
                tests = self._model(chosen).anova(3).table.loc[[term.label for term in free]]
                if (worst := tests["p"].fillna(1)).max() > stay:
                    chosen.remove(term := free[int(worst.argmax())])
                    steps.append(("", term.label, len(chosen), *tests.loc[term.label, ["df", "chisq", "p"]]))
                    continue
            others = [term for term in terms if term not in chosen and method != "backward"]
            ready = [own for own in others if not any(_powers(other) < _powers(own) for other in others)]
            scores = pd.DataFrame([_score_test(self._model([*chosen, term]), term) for term in ready])
            if ready and scores["p"].min() < enter:
                best = int(np.lexsort([-scores["chisq"], scores["p"].fillna(1)])[0])
                chosen.append(ready[best])
                steps.append((ready[best].label, "", len(chosen), *scores.iloc[best][["df", "chisq", "p"]]))
        return chosen, steps
