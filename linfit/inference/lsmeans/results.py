"""LS-means as users hold them, with their differences and combinations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, cast

import numpy as np
import pandas as pd

from linfit._base.arrays import Level
from linfit._base.errors import LinfitError, check_choice, check_flag, check_number
from linfit._base.hints import missing_attribute
from linfit._base.notes import without
from linfit.contract.links import Link
from linfit.inference.estimates import Estimates
from linfit.inference.lsmeans import contrasts
from linfit.inference.lsmeans.combining import MeansTable
from linfit.inference.lsmeans.contrasts import Coefficients, ContrastName
from linfit.inference.lsmeans.differences import Differences, least_differences
from linfit.inference.lsmeans.letters import Letters, letters_of
from linfit.inference.multiplicity.adjust import METHODS, Adjustment, AdjustmentDf, Alternative, Testing
from linfit.inference.multiplicity.ranges import RANGE_TESTS
from linfit.inference.notes import level_note
from linfit.inference.statements import row_labels
from linfit.report.cells import plain_text
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LettersTest = Adjustment | Literal["snk", "duncan", "regwq"]


class Means(MeansTable):
    """Least-squares means (estimated marginal means), or slopes by level. `Model.lsmeans` and `slopes` make one.

    Examples
    --------
    >>> import linfit
    >>> means = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway")).lsmeans("treatment")
    >>> list(means.table.columns)
    ['estimate', 'se', 'df', 't', 'p', 'lower', 'upper']
    """

    if not TYPE_CHECKING:  # type checkers would take any attribute as valid
        __getattr__ = missing_attribute

    def diff(
        self,
        adjust: Adjustment | None = None,
        *,
        control: Level | tuple[Level, ...] | None = None,
        alternative: Alternative = "two-sided",
        null: float | None = None,
        adjust_df: AdjustmentDf = "row",
        seed: int | None = None,
        samples: int | None = None,
        alpha: float | None = None,
    ) -> Differences:
        """Pairwise comparisons: each mean minus every later one, or each other minus the `control`.

        Means with `scale="response"` give ratios on a log or logit scale, and otherwise differences of the
        back-transformed means by the delta method.

        Parameters
        ----------
        adjust : str, optional
            "none", "bonferroni", "sidak", "holm", "fdr", "scheffe", "smm", "tukey", "dunnett", "mvt" or "simulate".
            The default is "none", or "tukey" under `like="r"`.
        control : level, or tuple of levels
            With "dunnett", the default is the first level.
        alternative : {"two-sided", "less", "greater"}
            The side of the tests and limits.
        null : float, optional
            The value that is tested, such as a non-inferiority margin. It is on the scale of the table, so 0.8 for a
            ratio of 80%. The default is no difference.
        adjust_df : {"row", "source"}
            Whether the adjustment uses each row's own df, or those of the term's type III test.
        seed, samples : int, optional
            For "simulate". The defaults are 0 and 100,000 (20,000 for more than 1,000 rows).
        alpha : float, optional
            1 less the confidence level. The default is that of the means.

        Returns
        -------
        Differences

        Examples
        --------
        >>> import linfit
        >>> model = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> model.lsmeans("treatment").diff().table[["estimate", "p"]].round(3)
               estimate      p
        1 - 2    -1.375  0.634
        """
        if adjust is None:
            adjust = cast(Adjustment, self._functions.fit.layout.conventions.adjust)
        elif isinstance(adjust, str | int | float | tuple) and adjust not in METHODS:
            self._refuse_adjustment(adjust)
        means, link, notes = self._compared()
        notes = [*self._means.notes, *notes]
        testing = Testing(self._alpha(alpha), alternative, adjust, _tested_null(null, link), adjust_df, seed, samples)
        if control is None and adjust == "dunnett":
            control = self._means.index[0]
            notes.append(f"The control is the first level, {plain_text(control)}. control= chooses another.")
        first, second = self._pairs(control)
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
            f"{kind} of {self.title}", functions, pd.Index(labels), testing, notes, link, compares=True
        )
        result._positions = first, second
        result._centres = self._centres(means, link)
        return result

    def letters(
        self,
        adjust: LettersTest | None = None,
        *,
        limits: bool = False,
        adjust_df: AdjustmentDf = "row",
        seed: int | None = None,
        samples: int | None = None,
        alpha: float | None = None,
    ) -> Letters:
        """Connecting letters (a compact letter display): two levels share a letter exactly when they do not differ.

        Parameters
        ----------
        adjust : str, optional
            An adjustment of `diff`, or a multiple range test: "duncan", "snk" or "regwq".
        limits : bool
            Add each mean's `se df lower upper`, and `n raw_mean` if the means have them.
        adjust_df, seed, samples, alpha
            As for `diff`.

        Returns
        -------
        Letters
            The columns `estimate` and `letters`, largest mean first.

        Examples
        --------
        >>> import linfit
        >>> model = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> model.lsmeans("A").letters("tukey").table["letters"].tolist()
        ['A', 'A', 'AB', 'B']
        """
        if isinstance(adjust, str) and adjust == "dunnett":
            raise LinfitError("Letters need all pairs, and Dunnett's method compares with a control. Use 'tukey'.")
        ranges = adjust if isinstance(adjust, str) and adjust in RANGE_TESTS else None
        if ranges and adjust_df != "row":
            raise LinfitError("A range test takes each pair's own df. Leave out adjust_df=.")
        pairs = self.diff("none" if ranges else adjust, adjust_df=adjust_df, seed=seed, samples=samples, alpha=alpha)  # type: ignore[arg-type]
        table, notes, test = letters_of(self.table["estimate"], pairs.table, pairs._testing, ranges)
        notes += without(pairs.notes, "level", "scale")
        if self._link is not None:
            notes.append("The means are back-transformed.")
        if check_flag("limits", limits):
            shown = [name for name in self.table if name not in ("t", "p", "p_adj", "lower_adj", "upper_adj")]
            table = self.table[shown].reindex(table.index).assign(letters=table["letters"].to_numpy())
            notes.append(level_note(self._testing.alpha))
        result = Letters(f"Connecting letters for {self.title}", table, notes, test, pairs._testing.alpha, self)
        result.level = self.level if limits else None
        return result

    def lsd(self, adjust: Adjustment = "none", *, alpha: float | None = None) -> Result:
        """The standard error of a difference (SED) and the least significant difference (LSD), over all pairs.

        Parameters
        ----------
        adjust : str
            As for `diff`. With "tukey", `lsd` is the honestly significant difference (HSD).
        alpha : float, optional
            The level of the tests. The default is that of the means.

        Returns
        -------
        Result
            The rows `mean minimum maximum`, and the columns `sed df lsd`. In a balanced design the rows are the same.

        Examples
        --------
        >>> import linfit
        >>> model = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> float(model.lsmeans("A").lsd().table.loc["mean", "df"].round(6))
        8.0
        """
        if self._link is not None:
            raise LinfitError("One SED and LSD hold only on the scale of the model. Leave out scale='response'.")
        if adjust in ("holm", "fdr", "dunnett"):
            raise LinfitError(f"adjust={adjust!r} has no least significant difference of all pairs. Use 'tukey'.")
        pairs = self.diff(adjust, alpha=alpha)
        notes = [
            *without(pairs.notes, "level"),
            f"Two means differ at level {pairs._testing.alpha:g} if they are further apart than their pair's lsd.",
        ]
        return Result(f"Least significant difference of {self.title}", least_differences(pairs.table), notes)

    def contrast(
        self,
        rows: ContrastName | Coefficients,
        adjust: Adjustment | None = None,
        *,
        degree: int | None = None,
        labels: str | Sequence[str] | None = None,
        alternative: Alternative = "two-sided",
        adjust_df: AdjustmentDf = "row",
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
        adjust : str, optional
            As for `diff`, but there is no adjustment by default.
        degree : int, optional
            The highest degree of "poly". The default is 6, or the number of levels less one.
        labels : list of str, optional
            A name for each row.
        alternative, adjust_df, seed, samples, alpha
            As for `diff`.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> import linfit
        >>> model = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> model.lsmeans("A").contrast("poly").table.index.tolist()
        ['linear', 'quadratic', 'cubic']
        """
        testing = Testing(self._alpha(alpha), alternative, adjust or "none", 0.0, adjust_df, seed, samples)
        if degree is not None and not (isinstance(rows, str) and rows == "poly"):
            raise LinfitError("degree= belongs to contrast('poly'). Leave it out for other contrasts.")
        if not isinstance(rows, str):
            return self._combine(rows, labels, 1, testing)
        check_choice("contrast", rows, ("poly", "consecutive", "effect"))
        self._require_two()
        weights, names, notes = contrasts.named_contrasts(rows, self._means.index, degree, self._sign)
        index = row_labels(names if labels is None else labels, len(weights))
        return self._combinations(f"Contrasts of {self.title}", weights, index, testing, notes)

    def interaction(
        self,
        families: str | Mapping[str, str | Coefficients] = "pairwise",
        adjust: Adjustment | None = None,
        *,
        alternative: Alternative = "two-sided",
        adjust_df: AdjustmentDf = "row",
        seed: int | None = None,
        samples: int | None = None,
        alpha: float | None = None,
    ) -> Estimates:
        """Interaction contrasts, such as differences of differences: the products of a family for each factor.

        Parameters
        ----------
        families : str or dict
            One name for all factors, or a dict of factors and their families. A family is "pairwise", "control" (each
            level minus the first), "poly", "consecutive" or "effect", or coefficients as for `Model.lsmestimate`. The
            contrasts are made at each level of a factor that the dict leaves out.
        adjust : str, optional
            As for `contrast`. All rows are one family.
        alternative, adjust_df, seed, samples, alpha
            As for `diff`.

        Returns
        -------
        Estimates
            The index has a level for each factor.

        Examples
        --------
        >>> import linfit
        >>> model = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> model.lsmeans("treatment:block").interaction().table.index.tolist()
        [('1 - 2', '1 - 2')]
        """
        testing = Testing(self._alpha(alpha), alternative, adjust or "none", 0.0, adjust_df, seed, samples)
        weights, index, lacking, notes = contrasts.interaction_contrasts(self._means, families, self._sign)
        return self._combinations(f"Interaction contrasts of {self.title}", weights, index, testing, notes, lacking)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        letters: bool | LettersTest = False,
        sort: bool | None = None,
        log: bool | None = None,
    ) -> Axes:
        """Draw the means with their limits.

        With two or more factors this is an interaction plot: the first runs along the axis, and the others make the
        lines.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        letters : bool or str
            Add connecting letters: True, or the name of their test.
        sort : bool, optional
            Put the largest mean first. The default does so when there are many levels.
        log : bool, optional
            Use a logarithmic axis. The default does so for back-transformed means that span decades.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import linfit
        >>> model = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> ax = model.lsmeans("A").plot(letters="tukey")
        """
        if isinstance(letters, str):
            return self._plot(ax, self.letters(letters), sort, log)
        return self._plot(ax, self.letters() if check_flag("letters", letters) else None, sort, log)

    def _plot(self, ax: Axes | None, letters: Letters | None, sort: bool | None, log: bool | None) -> Axes:
        from linfit.report.plots.means import draw_means

        fit = self._functions.fit
        return draw_means(
            self.table,
            ax,
            title=self.title,
            quantity=self._quantity,
            alpha=self._testing.alpha,
            cells=self._means.cells,
            nested=any(fit.layout.factors[name].parents for name in self._means.factors),
            caveats=fit.solution.caveats,
            letters=None if letters is None else letters._marks(self.table.index),
            test="" if letters is None else letters._legend,
            within=() if letters is None else letters._within,
            back_transformed=self._link is not None,
            sort=sort,
            log=log,
        )


def _tested_null(null: float | None, link: Link | None) -> float:
    """From the scale of the table to that of the tests."""
    if null is None:
        return 0.0
    if check_number("null", null) <= 0 and link is not None:
        raise LinfitError(f"These rows are ratios, so null= is one too, such as 0.8. It cannot be {null:g}.")
    return float(null if link is None else link.forward(np.array(null, float)))
