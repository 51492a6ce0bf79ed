"""Tables of estimates with their t tests and limits."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from linfit._base import memory
from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_alpha, check_number, listed, warn
from linfit._base.notes import Caveat, without
from linfit.contract.links import Link
from linfit.inference import equivalence
from linfit.inference.anova import joint_test
from linfit.inference.empty_cells import empty_cell_notes
from linfit.inference.functions import Functions
from linfit.inference.multiplicity.adjust import Family, Testing
from linfit.inference.multiplicity.simulation import simulation_report
from linfit.inference.notes import common_notes, level_note
from linfit.inference.scales import is_logarithm
from linfit.inference.standardized import cohens_d
from linfit.inference.t_tests import estimate_columns
from linfit.report.cells import plain_text
from linfit.report.frames import frame_of
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ON_TESTS = ("level", "alternative", "null", "adjustment")
"""The codes of the notes that describe a table's own tests, and so do not hold for other tests of its rows."""


class Estimates(Result):
    """A table of estimates: `estimate se df t p lower upper`, and with an adjustment `p_adj lower_adj upper_adj`.

    `lower` and `upper` are the confidence interval. `Model.estimate`, `Model.coefficients` and others make one.

    Examples
    --------
    >>> import linfit
    >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
    >>> m.estimate("treatment 1 -1").table[["estimate", "se", "p"]].round(3)
           estimate     se      p
    Row 1    -1.375  2.831  0.634
    """

    def __init__(
        self,
        title: str,
        functions: Functions,
        index: pd.Index,
        testing: Testing,
        notes: Iterable[str] = (),
        link: Link | None = None,
        *,
        caterpillar: bool = False,
        compares: bool = False,
        table: pd.DataFrame | None = None,
    ) -> None:
        self._functions = functions
        self._testing = testing
        self._link = link
        self._caterpillar = caterpillar
        self._compares = compares  # the rows compare levels, so that equivalence bounds should hold their null value
        if table is None:
            columns, tested = estimate_columns(functions, testing, link)
            table = frame_of(columns, index)
            notes = [*common_notes(functions.fit), *notes, *tested, *_notes_on_gaps(functions, index, columns["p"])]
        super().__init__(title, table, notes, level=1 - testing.alpha)
        if compares and link is not None and link.ratio:
            self._measure = link.ratio

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, R's `vcov`. Its diagonal holds the squares of `se`.

        It is on the scale of the table, by the delta method if that is back-transformed. A row without a standard
        error is NaN.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> m.lsmeans("A").diff(control=1).covariance.shape
        (3, 3)
        """
        functions = self._functions
        memory.require(
            32 * len(functions) ** 2, f"The covariance of {len(functions):,} rows is too large. Ask for fewer."
        )
        with np.errstate(all="ignore"):
            slopes = np.ones(len(functions)) if self._link is None else self._link.slope(functions.estimates)
            slopes = np.where(np.isnan(functions.variances), np.nan, slopes)
            matrix = functions.covariance() * np.outer(slopes, slopes)
        return pd.DataFrame((matrix + matrix.T) / 2, self.table.index, self.table.index)

    @property
    def L(self) -> pd.DataFrame:
        """The coefficients, as SAS's E option prints them: a row per estimate, a column per "sas"-coded parameter.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(treatment) + C(block)", linfit.datasets.load("twoway"))
        >>> m.lsmeans("treatment").L.loc[1].tolist()
        [1.0, 1.0, 0.0, 0.5, 0.5]
        """
        matrix = self._functions.written_out().matrix
        if matrix is None:
            raise LinfitError("These rows have no L: it is given for LS-means and estimates of one linear predictor.")
        return pd.DataFrame(matrix.copy(), self.table.index, self._functions.fit.layout.parameter_labels)

    def joint_test(self) -> Result:
        """One F test that all rows are at their null values.

        Returns
        -------
        Result
            One row, with the columns of `Model.anova`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> m.lsmeans("A").diff().joint_test().table.round(4)
               df  den_df       F       p
        joint   3     8.0  6.1763  0.0177
        """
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

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> m.lsmeans("treatment").diff().equivalence(8).table["equivalent"].tolist()
        [True]
        """
        if check_number("alpha", alpha) >= 0.5:
            raise LinfitError(f"An equivalence test needs alpha below 0.5, not {alpha:g}. For 90% limits give 0.05.")
        alpha = check_alpha(alpha)
        shown, tested = equivalence.read_bounds(bounds, self._link)
        notes = without(self.notes, *ON_TESTS)
        if self._compares and not tested[0] <= 0 <= tested[1]:
            notes.insert(0, equivalence.wrong_scale(shown, self._link))
            warn(notes[0])
        table = pd.DataFrame(
            equivalence.equivalence_columns(self._functions, tested, alpha, self._link), self.table.index
        )
        table["equivalent"] = (table["p"] < alpha).astype("boolean").mask(table["p"].isna())
        ends = f"{shown[0]:.6g} and {shown[1]:.6g}"
        notes.append(f"Two one-sided tests of the bounds {ends}, each row on its own at level {alpha:g}.")
        plotter = partial(self._forest, references=shown, alpha=2 * alpha)
        notes.append(level_note(2 * alpha))
        return Result(f"Equivalence tests: {self.title}", table, notes, plotter=plotter, level=1 - 2 * alpha)

    def cohens_d(self, sigma: float | None = None, df: float | None = None) -> Result:
        """Standardized effect sizes: each row divided by a standard deviation, as emmeans's `eff_size` gives them.

        Parameters
        ----------
        sigma : float, optional
            The standard deviation. The default is that of one reading: the residual's, with any random intercepts.
        df : float, optional
            The degrees of freedom of `sigma`. The default is Satterthwaite's, or infinite if `sigma` is given.

        Returns
        -------
        Result
            `estimate se df t p lower upper`. The standard errors allow for the uncertainty of `sigma`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> m.lsmeans("treatment").diff().cohens_d().table["estimate"].round(3).tolist()
        [-0.232]
        """
        if self._link is not None or (self._functions.constants is not None and sigma is None):
            raise LinfitError("Cohen's d is taken on the scale of the model. Leave out scale='response'.")
        columns, note = cohens_d(self._functions, sigma, df, self._testing.alpha)
        notes = [*without(self.notes, *ON_TESTS), note, level_note(self._testing.alpha)]
        if sigma is None and (weights := self._functions.fit.layout.weights):
            notes.insert(0, Caveat(f"The unit of d is that of a reading with {weights} = 1. For another give sigma=."))
            warn(notes[0])
        plotter = partial(self._forest, references=np.zeros(1), alpha=self._testing.alpha)
        table = pd.DataFrame(columns, self.table.index)
        return Result(f"Cohen's d: {self.title}", table, notes, plotter=plotter, level=self.level)

    def simulation(self) -> Result:
        """The critical value of `adjust="simulate"` beside those of other methods, as SAS's REPORT option lists them.

        Returns
        -------
        Result
            A row per method. `critical` is its point for t. `alpha` is the family's error rate at that point, as the
            simulation estimates it, and `lower` and `upper` are 99% limits for that rate.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> report = m.lsmeans("A").diff("simulate", seed=1).simulation()
        >>> report.table.loc[["simulate", "tukey"], "critical"].round(1).tolist()
        [3.2, 3.2]
        """
        if self._testing.adjust != "simulate":
            raise LinfitError("This table was not simulated. Make it with adjust='simulate'.")
        if self._testing.grouped:
            raise LinfitError("Each slice is simulated on its own. For one slice's report, give its level in at=.")
        family = Family.of(self._functions, self.table["t"].to_numpy())
        return simulation_report(family, self._testing)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each estimate with its limits: the adjusted ones, if any. Random effects are sorted by size.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import linfit
        >>> ax = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested")).random_effects().plot()
        """
        nulls = np.unique(self._testing.null)
        if len(nulls) > 1 or (self._link is not None and not self._link.ratio):
            nulls = nulls[:0]
        references = nulls if self._link is None else self._link.inverse(nulls)
        return self._forest(self, ax, references, self._testing.alpha)

    def _forest(self, result: Result, ax: Axes | None, references: Array, alpha: float) -> Axes:
        from linfit.report.plots.forest import draw_forest

        return draw_forest(
            result.table,
            ax,
            title=result.title,
            alpha=alpha,
            references=references,
            caveats=self._functions.fit.solution.caveats,
            log=is_logarithm(self._link),
            ranked=self._caterpillar,
        )


def _notes_on_gaps(functions: Functions, index: pd.Index, p: Array) -> list[str]:
    notes = []
    if not functions.estimable.all():
        names = listed(map(plain_text, index[~functions.estimable]))
        notes += [f"Not estimable: {names}.", *empty_cell_notes(functions.fit.layout)]
    if (functions.estimable & np.isnan(p)).any():
        notes.append("Rows without a positive standard error, or without df, have no test.")
    return notes
