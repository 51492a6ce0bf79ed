"""Tables of estimates with their t tests and limits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_alpha, check_number, listed, warn
from linfit._base.notes import Caveat
from linfit.contract.links import Link
from linfit.inference.anova import common_notes, joint_test
from linfit.inference.empty_cells import empty_cell_notes
from linfit.inference.functions import TYPED_TOLERANCE, Functions
from linfit.inference.multiplicity.adjust import Family, Testing, adjust, t_critical, t_tail
from linfit.inference.scales import ratio_link, transform_columns
from linfit.report.cells import plain_text
from linfit.report.result import Result

# How the notes begin that describe a table's own tests, and so do not hold for other tests of its rows.
_ON_TESTS = ("Limits are at", "Tests and limits are one-sided", "The tests are against", "Adjustment:", "Each slice is")


def _limits(estimates: Array, margins: Array, alternative: str) -> tuple[Array, Array]:
    unlimited = np.where(np.isnan(margins), np.nan, np.inf)
    lower = estimates - (unlimited if alternative == "less" else margins)
    return lower, estimates + (unlimited if alternative == "greater" else margins)


def t_columns(estimates: Array, se: Array, df: Array, testing: Testing) -> dict[str, Array]:
    t = (estimates - testing.null) / np.where(se > 0, se, np.nan)
    lower, upper = _limits(estimates, t_critical(testing.alpha, df, testing.alternative) * se, testing.alternative)
    p = t_tail(t, df, testing.alternative)
    return {"estimate": estimates, "se": se, "df": df, "t": t, "p": p, "lower": lower, "upper": upper}


def estimate_columns(functions: Functions, testing: Testing) -> tuple[dict[str, Array], list[str]]:
    """The columns of an estimates table, and the notes on how they were tested."""
    columns = t_columns(functions.estimates, np.sqrt(functions.variances), functions.df, testing)
    notes = [f"Limits are at {100 * (1 - testing.alpha):.6g}%."] * (testing.alpha != 0.05)
    if testing.alternative != "two-sided":
        notes.append(f"Tests and limits are one-sided: the alternative is {testing.alternative!r}.")
    if np.any(testing.null):
        notes.append(f"The tests are against {listed(f'{value:g}' for value in np.atleast_1d(testing.null))}.")
    if testing.adjust != "none":
        tested = ~np.isnan(columns["p"])
        p, critical = np.full(len(functions), np.nan), np.full(len(functions), np.nan)
        if tested.any():
            family = Family(functions, tested, columns["t"][tested], columns["df"][tested])
            adjusted = adjust(family, testing)
            p[tested], critical[tested] = adjusted.p, adjusted.critical
            notes.append(adjusted.note)
        columns["p_adj"] = p
        columns["lower_adj"], columns["upper_adj"] = _limits(
            columns["estimate"], critical * columns["se"], testing.alternative
        )
    return columns, notes + testing.idle_options()


def is_logarithm(link: Link | None) -> bool:
    """Whether one back-transformation serves both means and their ratios. It does not for a logit."""
    return link is not None and link.ratio is not None and link.inverse(np.zeros(1))[0] == 1


def are_contrasts(weights: Array, link: Link) -> bool:
    """Whether combinations of means are contrasts, and not averages. Nothing else can be back-transformed."""
    totals = weights.sum(axis=1)
    slack = TYPED_TOLERANCE * np.maximum(np.abs(weights).sum(axis=1), 1e-4)
    contrasts = np.abs(totals) <= slack
    averages = np.abs(totals - 1) <= slack
    if not (contrasts | averages).all():
        row = int(np.argmin(contrasts | averages))
        raise LinfitError(
            f"Row {row + 1} has weights that add to {totals[row]:.6g}. Only an average (1) or a contrast (0) can be "
            "back-transformed. Give a divisor=, or use scale='link'."
        )
    if contrasts.any() and not contrasts.all() and not is_logarithm(link):
        raise LinfitError("Averages and contrasts are back-transformed in different ways. Ask for them in two calls.")
    return bool(contrasts.all())


def statement_link(weights: Array | None, link: Link | None) -> tuple[Link | None, list[str]]:
    """How rows of `estimate` are back-transformed, given the `weights` that they put on means, and a note."""
    if link is None or weights is None or not are_contrasts(weights, link):
        return link, []
    if link.ratio is None:
        raise LinfitError(
            "A contrast turns into a ratio only on a log or logit scale. For a difference of back-transformed means, "
            "use lsmestimate() or diff() with scale='response'."
        )
    return ratio_link(link), [f"The rows are contrasts, shown as {link.ratio}s."]


def _link_bounds(bounds: Any, link: Link | None) -> tuple[Array, Array]:
    """Equivalence bounds as the table shows them, and on the scale of its tests."""
    if isinstance(bounds, str) or not np.iterable(bounds):
        bound = check_number("bounds", bounds)
        if link is not None and not is_logarithm(link):
            raise LinfitError("Back-transformed means need both bounds. Give bounds=(lower, upper).")
        if link is not None and 0 < bound < 1:
            raise LinfitError(
                f"On ratios one bound d stands for (1/d, d), so it must be above 1, not {bound:g}. "
                "Give 1.25, say, or both bounds, as in (0.8, 1.25)."
            )
        bounds = [1 / bound, bound] if link is not None and bound > 0 else [-bound, bound]
    shown = np.array([check_number("A bound", bound) for bound in bounds])
    if len(shown) != 2 or not shown[0] < shown[1]:
        raise LinfitError("bounds takes a margin such as 0.5, or (lower, upper) with lower below upper.")
    if link is None:
        return shown, shown
    with np.errstate(all="ignore"):
        # For log(y + c), `inverse` takes c off, and `forward` does not add it.
        tested = link.forward(shown + (0.5 - link.inverse(link.forward(np.array(0.5)))))
    if not np.isfinite(tested).all():
        raise LinfitError("The bounds are on the scale of the table, and lie outside it. Ratios take (0.8, 1.25), say.")
    return shown, np.sort(tested)


class Estimates(Result):
    """A table of estimates: `estimate se df t p lower upper`, and with an adjustment `p_adj lower_adj upper_adj`."""

    _caterpillar = False
    _compares = False  # whether the rows compare levels, so that equivalence bounds should hold their null value

    def __init__(
        self,
        title: str,
        functions: Functions,
        index: Any,
        testing: Testing,
        notes: Iterable[str] = (),
        link: Link | None = None,
        *,
        caterpillar: bool = False,
    ) -> None:
        self._functions = functions
        self._testing = testing
        self._link = link
        self._caterpillar = caterpillar
        columns, tested = estimate_columns(functions, testing)
        notes = [*common_notes(functions.fit), *notes, *tested]
        if link is not None:
            transform_columns(columns, link)
            notes.append("Estimates and limits are back-transformed, with delta-method standard errors; tests are not.")
        table = pd.DataFrame(columns, index=index)
        if not functions.estimable.all():
            names = listed(map(plain_text, table.index[~functions.estimable]))
            notes += [f"Not estimable: {names}.", *empty_cell_notes(functions.fit.layout)]
        if (functions.estimable & np.isnan(columns["p"])).any():
            notes.append("Rows without a positive standard error, or without df, have no test.")
        super().__init__(title, table, notes)

    def joint_test(self) -> Result:
        """One F test that all rows are at their null values."""
        return joint_test(self._functions, "joint", self._testing.null)

    def equivalence(self, bounds: float | Sequence[float], *, alpha: float = 0.05) -> Result:
        """Two one-sided tests (TOST) that each row lies within `bounds`.

        Parameters
        ----------
        bounds : (lower, upper) or number
            On the scale that the table shows, so `(0.8, 1.25)` for ratios. One number d stands for (−d, d), and in a
            table of ratios for (1/d, d).
        alpha : float
            The level of each one-sided test, whatever the alpha of the table. The default gives 90% limits.

        Returns
        -------
        Result
            `p_lower` tests that the row is above the lower bound, `p_upper` that it is below the upper one, and `p`
            is the larger. `lower` and `upper` are the 1 − 2α limits. `equivalent` says whether they are within bounds.
        """
        if check_number("alpha", alpha) >= 0.5:
            raise LinfitError(f"An equivalence test needs alpha below 0.5, not {alpha:g}. For 90% limits give 0.05.")
        alpha = check_alpha(alpha)
        shown, (low, high) = _link_bounds(bounds, self._link)
        doubts = self._doubts_on_bounds(shown, low, high)
        for doubt in doubts:
            warn(doubt)
        estimates, se, df = (self.table[name].to_numpy(float) for name in ("estimate", "se", "df"))
        if self._link is not None:
            estimates, se = self._untransformed()
        above = t_columns(estimates, se, df, Testing(alpha, "greater", null=low))
        below = t_columns(estimates, se, df, Testing(alpha, "less", null=high))
        ends = [(above["t"], above["p"]), (below["t"], below["p"])]
        if self._link is not None and self._link.slope(np.array(1.0)) < 0:
            ends = [(-t, p) for t, p in reversed(ends)]
        columns = {"estimate": estimates, "se": se, "df": df}
        for name, (t, p) in zip(("lower", "upper"), ends, strict=True):
            columns |= {f"t_{name}": t, f"p_{name}": p}
        columns |= {"p": np.maximum(above["p"], below["p"]), "lower": above["lower"], "upper": below["upper"]}
        if self._link is not None:
            transform_columns(columns, self._link)
        table = pd.DataFrame(columns, index=self.table.index)
        table["equivalent"] = (table["p"] < alpha).astype("boolean").mask(table["p"].isna())
        notes = [*doubts, *(note for note in self.notes if not note.startswith(_ON_TESTS))]
        notes.append(
            f"Two one-sided tests of the bounds {shown[0]:.6g} and {shown[1]:.6g}, each row on its own at level "
            f"{alpha:g}. Limits are at {100 * (1 - 2 * alpha):.6g}%."
        )
        return Result(
            f"Equivalence tests: {self.title}",
            table,
            notes,
            plotter=lambda result, ax: self._forest(result, ax, shown, 2 * alpha),
        )

    def _untransformed(self) -> tuple[Array, Array]:
        """The estimates and standard errors on the scale of the tests."""
        return self._functions.estimates, np.sqrt(self._functions.variances)

    def _doubts_on_bounds(self, shown: Array, low: float, high: float) -> list[str]:
        """Bounds that leave out "no difference" are nearly always on the wrong scale."""
        null = self._testing.null
        if not self._compares or np.all((low <= null) & (null <= high)):
            return []
        remedy = (
            "These rows are differences. For bounds on a ratio, such as (0.8, 1.25), take them with scale='response'."
            if self._link is None
            else "These rows are ratios, so 80% to 125% is (0.8, 1.25)."
        )
        return [Caveat(f"The bounds {shown[0]:.6g} and {shown[1]:.6g} exclude the value of no difference. {remedy}")]

    def plot(self, ax: Any = None) -> Any:
        """Draw each estimate with its limits, on `ax` or on a new figure, and return the axes.

        The limits are the adjusted ones where the table has them. Random effects are sorted by size.
        """
        nulls = np.unique(self._testing.null)
        references = nulls if self._link is None else self._link.inverse(nulls) if self._link.ratio else nulls[:0]
        return self._forest(self, ax, references if len(references) == 1 else nulls[:0], self._testing.alpha)

    def _forest(self, result: Result, ax: Any, references: Array, alpha: float) -> Any:
        from linfit.report.plots.forest import forest_plot

        caveats = self._functions.fit.solution.caveats
        return forest_plot(
            result, ax, alpha, references, caveats, log=is_logarithm(self._link), ranked=self._caterpillar
        )
