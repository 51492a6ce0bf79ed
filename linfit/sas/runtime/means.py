"""PROC GLM's MEANS statement: arithmetic means, compared with the error of the whole model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_alpha, check_choice
from linfit.design.cells import distinct_cells
from linfit.formula.syntax import parse_tree, quoted
from linfit.formula.terms import label_of
from linfit.inference.anova import ROMAN
from linfit.inference.lsmeans.letters import letters_table
from linfit.inference.multiplicity import studentized_range
from linfit.inference.multiplicity.adjust import t_critical
from linfit.model import Model
from linfit.model.fit import fit
from linfit.report.result import Result
from linfit.sas.runtime.error_terms import against, error_term
from linfit.sas.runtime.rows import categorical

_RANGE_TESTS = {
    "none": "t tests (LSD)", "tukey": "Tukey's test", "bonferroni": "Bonferroni t tests", "sidak": "Šidák t tests",
    "scheffe": "Scheffé's test", "snk": "the Student-Newman-Keuls test", "duncan": "Duncan's multiple range test",
    "regwq": "the Ryan-Einot-Gabriel-Welsch range test",
}  # fmt: skip


class ArithmeticMeans(Result):
    """The means of the response in the cells of an effect, not adjusted for the rest of the model.

    The table has the columns `n estimate sd`, then the mean of each covariate. Comparisons take the residual mean
    square of the whole model, or that of `error`.

    Parameters
    ----------
    model : Model
        A least-squares fit that holds its rows.
    effect : str
    error : str, optional
        The term whose mean square of `type` is the error.
    """

    def __init__(self, model: Model, effect: str, *, error: str | None = None, type: int = 3) -> None:
        layout = model._fit.layout
        rows = model._rows("MEANS").rows
        self._factors = layout.variables_in(effect)
        self._error = error_term(model, error, type)
        self._response = label_of(parse_tree(layout.response))
        self._error_note = f"The error term is the type {ROMAN[type]} mean square of {error}." if error else ""
        if not set(self._factors) <= set(layout.factors):
            raise LinfitError(f"MEANS takes factors, and {effect} has a covariate. Leave that out.")
        ids, cells = distinct_cells([rows.codes[name] for name in self._factors], len(rows))
        weights = np.ones(len(rows)) if rows.total_weights is None else rows.total_weights
        self._sizes = np.bincount(ids, weights)
        counts = np.bincount(ids, rows.freq)
        means = np.bincount(ids, weights * rows.response) / self._sizes
        squares = np.bincount(ids, weights * (rows.response - means[ids]) ** 2)
        sd = np.sqrt(squares / np.where(counts > 1, counts - 1, np.nan))
        columns = {"n": counts.astype(int), "estimate": means, "sd": sd}
        columns |= {f"mean {name}": np.bincount(ids, weights * x) / self._sizes for name, x in rows.variables.items()}
        notes = ["These means are not adjusted for the other terms; LS-means are."] * (len(layout.terms) > 2)
        notes += [f"The means are weighted by {layout.weights}."] * bool(layout.weights)
        super().__init__(
            f"Means of {effect}", pd.DataFrame(columns, index=layout.cell_index(self._factors, cells)), notes
        )

    @cached_property
    def _compared(self) -> Any:
        """The means as LS-means. Two rows stand for each level, so that this small fit is never an exact one."""
        count = len(self._sizes)
        first = self.table["estimate"].to_numpy()
        spread = np.abs(first).max() or 1.0
        name = self._factors[0]
        if len(self._factors) > 1:
            raise LinfitError("MEANS compares the levels of a main effect only. Use LSMEANS for an interaction.")
        y = self._response
        w = f"weight of {self._response} by {name}"
        data = {
            name: categorical(np.tile(np.arange(count), 2), self.table.index),
            y: np.concatenate([first - spread, first + spread]),
            w: np.tile(self._sizes / 2, 2),
        }
        model = against(
            fit(f"{quoted(y)} ~ {quoted(name)}", data, like="sas", weights=w), self._error, self._error_note
        )
        means = model.lsmeans(quoted(name))
        means.title = f"means of {name}"
        return means

    def diff(self, adjust: str = "none", **options: Any) -> Result:
        """Differences of the means, with the options of LS-means' `diff`."""
        return self._compared.diff(adjust, **options)

    def lines(self, test: str = "none", *, alpha: float = 0.05) -> Result:
        """The means from the largest down, with a letter for each run that `test` does not split.

        `test` is "none" (LSD), "tukey", "bonferroni", "sidak", "scheffe", "snk", "duncan" or "regwq". As in SAS,
        unequal sizes are replaced by their harmonic mean.
        """
        count = len(self._sizes)
        means = self.table["estimate"].to_numpy()
        if count < 2 or not self._error.df:
            raise LinfitError("A comparison needs two levels, and degrees of freedom for its error.")
        quantiles = _range_quantiles(
            check_choice("test", test, _RANGE_TESTS), check_alpha(alpha), count, self._error.df
        )
        ranges = quantiles * np.sqrt(self._error.ms * np.mean(1 / self._sizes))
        order = np.argsort(-means, kind="stable")
        alike = np.eye(count, dtype=bool)
        for first in range(count - 1):
            within = np.flatnonzero(means[order[first]] - means[order[first + 1 :]] <= ranges[: count - first - 1])
            run = order[first : first + 2 + within.max(initial=-1)]
            alike[np.ix_(run, run)] = True
        table, notes = letters_table(self.table["estimate"], alike[np.triu_indices(count, 1)] * 1.0, alpha)
        table.insert(1, "n", self.table["n"])
        shown = ", ".join(f"{value:.6g}" for value in (ranges if test in ("snk", "duncan", "regwq") else ranges[:1]))
        notes += [
            f"Critical range, from two means up: {shown}. Error: {self._error.ms:.7g} with {self._error.df:g} df."
        ]
        notes += ["The sizes are unequal, so their harmonic mean is used."] * bool(np.ptp(self._sizes))
        return Result(f"{self.title}, by {_RANGE_TESTS[test]}", table, [*notes, self._error_note])


def _range_quantiles(test: str, alpha: float, count: int, df: float) -> Array:
    """The critical studentized range for runs of 2, 3, ... means."""
    sizes = np.arange(2, count + 1)
    pairs = count * (count - 1) / 2
    degrees = np.array([df], float)
    stepwise = {
        "snk": np.full(count - 1, alpha),
        "duncan": 1 - (1 - alpha) ** (sizes - 1),
        "regwq": np.where(sizes < count - 1, 1 - (1 - alpha) ** (sizes / count), alpha),
    }
    if test in stepwise:
        points = [studentized_range.critical(a, int(k), degrees)[0] for a, k in zip(stepwise[test], sizes, strict=True)]
        return np.maximum.accumulate(points)
    if test == "tukey":
        point = studentized_range.critical(alpha, count, degrees)[0]
    elif test == "scheffe":
        point = np.sqrt(2 * (count - 1) * special.fdtri(count - 1, df, 1 - alpha))
    else:
        each = {"none": alpha, "bonferroni": alpha / pairs, "sidak": 1 - (1 - alpha) ** (1 / pairs)}[test]
        point = np.sqrt(2) * t_critical(each, degrees)[0]
    return np.full(count - 1, point)
