"""LS-means as users hold them, with their differences and combinations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linfit._base import limits
from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, check_choice, check_flag, unknown
from linfit._base.hints import missing_attribute
from linfit.contract.links import Link
from linfit.design.columns import level_codes
from linfit.inference.estimates import Estimates, Testing, are_contrasts, is_logarithm
from linfit.inference.functions import Functions
from linfit.inference.lsmeans.contrasts import named_contrasts
from linfit.inference.lsmeans.functions import MeanSet, quantity
from linfit.inference.lsmeans.letters import letters_table
from linfit.inference.multiplicity.adjust import METHODS
from linfit.inference.scales import ratio_link
from linfit.inference.statements import add_to_zero, as_rows, check_coefficients, row_labels, row_numbers
from linfit.report.cells import plain_text
from linfit.report.result import Result

_DELTA = "The back-transformed means are compared. Standard errors, tests and limits are by the delta method."


class Means(Estimates):
    """Least-squares means, or slopes by level."""

    def __init__(self, title: str, means: MeanSet, testing: Testing, link: Link | None = None) -> None:
        self._means = means
        super().__init__(title, means.functions, means.index, testing, means.notes, link)

    if not TYPE_CHECKING:  # type checkers would take any attribute as valid
        __getattr__ = missing_attribute

    @property
    def L(self) -> pd.DataFrame:
        """The coefficients, as SAS's E option prints them: a row per mean, a column per "sas"-coded parameter."""
        labels = self._functions.fit.layout.parameter_labels
        return pd.DataFrame(self._means.matrix.copy(), index=self._means.index, columns=labels)

    def diff(
        self,
        adjust: str | None = None,
        *,
        control: Any = None,
        alternative: str = "two-sided",
        adjust_df: str = "row",
        seed: int | None = None,
        samples: int | None = None,
        alpha: float | None = None,
    ) -> Differences:
        """Differences of the means: each minus every later one, or each other minus the `control`.

        Means with `scale="response"` give ratios on a log or logit scale, and otherwise differences of the
        back-transformed means by the delta method.

        Parameters
        ----------
        adjust : str, optional
            "none", "bonferroni", "sidak", "holm", "fdr", "scheffe", "tukey", "dunnett", "mvt" or "simulate". The
            default is "none", or "tukey" under `like="r"`.
        control : level, or tuple of levels
            With "dunnett", the default is the first level.
        alternative : {"two-sided", "less", "greater"}
        adjust_df : {"row", "source"}
            Whether the adjustment uses each row's own df, or those of the term's type III test.
        seed, samples : int, optional
            For "simulate". The defaults are 0 and 100,000 (20,000 for more than 1,000 rows).
        alpha : float, optional
            The default is that of the means.

        Examples
        --------
        >>> import linfit
        >>> model = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> model.lsmeans("treatment").diff().table[["estimate", "p"]].round(3)
               estimate      p
        1 - 2    -1.375  0.634
        """
        adjust = self._functions.fit.layout.conventions.adjust if adjust is None else adjust
        if isinstance(adjust, str | int | float | tuple) and adjust not in METHODS:
            self._refuse_level(adjust)
        testing = Testing(self._alpha(alpha), alternative, adjust, 0.0, adjust_df, seed, samples)
        if control is None and adjust == "dunnett":
            first = self._means.index[0]
            result = self._differences(testing, first)
            result.notes.append(f"The control is the first level, {plain_text(first)}. control= chooses another.")
            return result
        return self._differences(testing, control)

    def letters(
        self,
        adjust: str | None = None,
        *,
        adjust_df: str = "row",
        seed: int | None = None,
        samples: int | None = None,
        alpha: float | None = None,
    ) -> Result:
        """Connecting letters: two levels share a letter exactly when `diff` finds no difference between them.

        The arguments are those of `diff`. The table has the columns `estimate` and `letters`, largest mean first.
        """
        if isinstance(adjust, str) and adjust == "dunnett":
            raise LinfitError("Letters need all pairs, and Dunnett's method compares with a control. Use 'tukey'.")
        pairs = self.diff(adjust, adjust_df=adjust_df, seed=seed, samples=samples, alpha=alpha)
        p = pairs.table["p_adj" if "p_adj" in pairs.table else "p"].to_numpy()
        table, notes = letters_table(self.table["estimate"], p, pairs._testing.alpha)
        notes += ["The comparisons are not adjusted for their number."] * ("p_adj" not in pairs.table)
        notes += [note for note in pairs.notes if not note.startswith(("Limits are", "Estimates and limits are"))]
        notes += ["The means are back-transformed."] * (self._link is not None)
        return Result(
            f"Connecting letters for {self.title}", table, notes, plotter=lambda result, ax: self._plot(ax, result)
        )

    def contrast(
        self,
        rows: Any,
        adjust: str | None = None,
        *,
        degree: int | None = None,
        labels: str | Sequence[str] | None = None,
        alternative: str = "two-sided",
        adjust_df: str = "row",
        seed: int | None = None,
        samples: int | None = None,
        alpha: float | None = None,
    ) -> Estimates:
        """A family of contrasts among the means.

        Parameters
        ----------
        rows : {"poly", "consecutive", "effect"}, or coefficients as for `Model.lsmestimate`
            "poly" gives orthogonal polynomials in the levels' numeric values: the usual whole numbers where the
            spacing is equal, and otherwise coefficients of length 1. "consecutive" is each level minus the one
            before, and "effect" each level minus the average of all.
        degree : int, optional
            The highest degree of "poly". The default is 6, or the number of levels less one.
        labels : list of str, optional
        adjust, alternative, adjust_df, seed, samples, alpha
            As for `diff`, but there is no adjustment by default.
        """
        testing = Testing(self._alpha(alpha), alternative, adjust or "none", 0.0, adjust_df, seed, samples)
        if degree is not None and not (isinstance(rows, str) and rows == "poly"):
            raise LinfitError("degree= belongs to contrast('poly'). Leave it out for other contrasts.")
        if not isinstance(rows, str):
            return self._combine(rows, labels, 1, testing)
        check_choice("contrast", rows, ("poly", "consecutive", "effect"))
        self._require_two()
        weights, names, notes = named_contrasts(rows, self._means.index, degree, self._sign)
        index = row_labels(names if labels is None else labels, len(weights))
        return self._combinations(f"Contrasts of {self.title}", weights, index, testing, notes)

    def plot(self, ax: Any = None, *, letters: bool | str = False) -> Any:
        """Draw the means with their limits, on `ax` or on a new figure, and return the axes.

        With two or more factors this is an interaction plot: the first runs along the axis, and the others make the
        lines. `letters` adds connecting letters; it is True, or the name of an adjustment.
        """
        if isinstance(letters, str):
            return self._plot(ax, self.letters(letters))
        return self._plot(ax, self.letters() if check_flag("letters", letters) else None)

    def _plot(self, ax: Any, letters: Result | None) -> Any:
        from linfit.report.plots.means import means_plot

        fit = self._functions.fit
        nested = any(fit.layout.factors[name].parents for name in self._means.factors)
        marks = None if letters is None else letters.table["letters"].reindex(self.table.index).tolist()
        return means_plot(
            self,
            ax,
            self._means.cells,
            alpha=self._testing.alpha,
            quantity=self._quantity,
            letters=marks,
            nested=nested,
            caveats=fit.solution.caveats,
        )

    @property
    def _quantity(self) -> str:
        """What the table's estimates measure."""
        return quantity(self._functions.fit, self._link is not None, self._means.slope_of)

    @property
    def _sign(self) -> str:
        return "/" if self._link is not None and self._link.ratio else "-"

    def _alpha(self, alpha: float | None) -> float:
        return self._testing.alpha if alpha is None else alpha

    def _compared(self) -> tuple[Functions, Link | None, list[str]]:
        """The functions whose contrasts are tested, the link that shows those contrasts, and a note."""
        if self._link is None:
            return self._functions, None, []
        if self._link.ratio is None:
            return self._functions.linearized(self._link), None, [_DELTA]
        return self._functions, ratio_link(self._link), []

    def _differences(self, testing: Testing, control: Any) -> Differences:
        first, second = self._pairs(control)
        means, link, notes = self._compared()
        functions = means.differences(first, second)
        compared = len(np.union1d(first[functions.estimable], second[functions.estimable]))
        # Where the means fall into unconnected sets, the pairs within the sets are not all pairs.
        all_pairs = functions.estimable.sum() == compared * (compared - 1) // 2
        testing = replace(testing, means=compared if all_pairs else None, control=control is not None)
        names = [plain_text(label) for label in self._means.index]
        sign = self._sign
        labels = [f"{names[i]} {sign} {names[j]}" for i, j in zip(first.tolist(), second.tolist(), strict=True)]
        kind = "Differences" if link is None or self._link is None else f"{str(self._link.ratio).capitalize()}s"
        result = Differences(
            f"{kind} of {self.title}", functions, pd.Index(labels), testing, [*self._means.notes, *notes], link
        )
        result._means = self
        result._positions = (first, second)
        return result

    def _refuse_level(self, adjust: Any) -> None:
        try:
            self._position(adjust)
        except LinfitError:
            return
        raise LinfitError(f"The level {adjust!r} stands where the adjustment goes. Write diff(control={adjust!r}).")

    def _require_two(self) -> None:
        if len(self._means.index) < 2:
            owner = self._means.effect if self._means.factors else "This table"
            raise LinfitError(f"{owner} has one mean, so there is nothing to compare. Name a factor with more.")

    def _pairs(self, control: Any) -> tuple[Codes, Codes]:
        count = len(self._means.index)
        self._require_two()
        if control is not None:
            position = self._position(control)
            return np.delete(np.arange(count), position), np.full(count - 1, position)
        if count * (count - 1) // 2 > limits.COMPARISONS:
            raise LinfitError(f"{count:,} means make more than {limits.COMPARISONS:,} pairs. Compare with a control=.")
        return np.triu_indices(count, 1)

    def _position(self, level: Any) -> int:
        """The row of a level, given as itself, as a tuple, or as the levels joined by spaces."""
        index = self._means.index
        names = [plain_text(label) for label in index]
        if isinstance(level, str) and level in names:
            return names.index(level)
        parts = tuple(level) if isinstance(level, tuple | list) else (level,)
        if len(parts) == index.nlevels:
            matches = np.ones(len(index), bool)
            for depth, part in enumerate(parts):
                codes, levels = pd.factorize(index.get_level_values(depth))
                matches &= codes == level_codes(levels.tolist(), [part])[0]
            if matches.any():
                return int(np.argmax(matches))
        raise unknown(f"level of {self._means.effect}:", level, names)

    def _weights(self, row: Any) -> Array:
        if not isinstance(row, Mapping):
            return check_coefficients(row, len(self._means.index), self._means.effect)
        weights = np.zeros(len(self._means.index))
        for level, value in row.items():
            weights[self._position(level)] += check_coefficients(value, 1, str(level))[0]
        return weights

    def _combine(
        self,
        rows: Any,
        labels: str | Sequence[str] | None,
        divisor: float | Sequence[float],
        testing: Testing,
    ) -> Estimates:
        weights = np.array([self._weights(row) for row in as_rows(rows)])
        weights /= row_numbers("divisor", divisor, len(weights))[:, None]
        return self._combinations(f"Combinations of {self.title}", weights, row_labels(labels, len(weights)), testing)

    def _combinations(
        self, title: str, weights: Array, index: pd.Index, testing: Testing, notes: Sequence[str] = ()
    ) -> Estimates:
        means = self._functions
        link = self._link
        scale = list[str]()
        if link is not None and are_contrasts(weights, link):
            kind = link.ratio
            means, link, scale = self._compared()
            scale = scale or [f"The rows are contrasts, shown as {kind}s."]
        functions = means.combined(weights)
        result = Estimates(title, functions, index, testing, [*self._means.notes, *notes, *scale], link)
        result._compares = add_to_zero(weights)
        return result


class Differences(Estimates):
    """Differences or ratios of LS-means, in pairs or against a control."""

    _compares = True
    _means: Means
    _positions: tuple[Codes, Codes]

    def plot(self, ax: Any = None) -> Any:
        """Draw the differences, on `ax` or on a new figure, and return the axes.

        All pairs make a diffogram: each is a line through its two means, which crosses the diagonal if their limits
        hold 0. Differences from a control, and pairs that a diffogram cannot show, are drawn one to a line.
        """
        from linfit.report.plots.diffogram import diffogram

        means, testing = self._means, self._testing
        centres = means._compared()[0].estimates
        shown = self._functions.estimable
        drawable = shown.any() and np.isfinite(centres[np.concatenate([part[shown] for part in self._positions])]).all()
        if testing.control or testing.sides == 1 or not drawable:
            return super().plot(ax)
        if self._link is None:
            name = means._quantity
        elif is_logarithm(means._link):
            name = means._quantity
            centres = self._link.inverse(centres)
        else:
            name = f"odds of {means._quantity}"
            centres = self._link.inverse(centres)
        levels = pd.Series(centres, means.table.index, name=name)
        caveats = self._functions.fit.solution.caveats
        return diffogram(self, ax, levels, self._positions, testing.alpha, self._link is not None, caveats)
