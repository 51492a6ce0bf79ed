"""The table of pairwise comparisons."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError, check_choice
from linfit.inference.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Differences(Estimates):
    """Differences or ratios of LS-means, in pairs or against a control. `Means.diff` makes one.

    Examples
    --------
    >>> import linfit
    >>> model = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
    >>> model.lsmeans("A").diff("dunnett", control=1).table.index.tolist()
    ['2 - 1', '3 - 1', '4 - 1']
    """

    _positions: tuple[Codes, Codes]
    _centres: tuple[Array, pd.Index, str] | None = None  # the means, their labels and their scale, if one family

    def plot(self, ax: Axes | None = None, *, kind: Literal["diffogram", "matrix", "forest"] | None = None) -> Axes:
        """Draw the differences.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        kind : {"diffogram", "matrix", "forest"}, optional
            In a diffogram each pair is a line through its two means, which crosses the diagonal if its limits hold 0.
            "matrix" shows the p values, and is the default for many levels. "forest" draws one row to a line; it alone
            can show differences from a control, one-sided ones and slices.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import linfit
        >>> model = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> ax = model.lsmeans("A").diff("tukey").plot()
        """
        from linfit.report.plots.pairs import draw_pairs

        check_choice("kind", kind, (None, "diffogram", "matrix", "forest"))
        means = self._paired_means()
        if means is None and kind not in (None, "forest"):
            raise LinfitError(f"kind={kind!r} needs all pairs of one set of means, tested two-sided. Use 'forest'.")
        if means is None or kind == "forest":
            return super().plot(ax)
        return draw_pairs(
            self.table,
            ax,
            title=self.title,
            means=means,
            positions=self._positions,
            alpha=self._testing.alpha,
            log=self._link is not None,
            caveats=self._functions.fit.solution.caveats,
            kind=kind,
        )

    def _paired_means(self) -> pd.Series | None:
        """The means, if the rows are all their pairs and can be drawn between them."""
        testing = self._testing
        shown = self._functions.estimable
        if self._centres is None or testing.control or testing.sides == 1 or testing.null or not shown.any():
            return None
        centres, index, name = self._centres
        drawable = all(np.isfinite(centres[side[shown]]).all() for side in self._positions)
        return pd.Series(centres, index, name=name) if drawable else None


def least_differences(pairs: pd.DataFrame) -> pd.DataFrame:
    """The mean and the extremes of the pairs' standard errors, df and half-widths."""
    margins = pairs["upper_adj" if "upper_adj" in pairs else "upper"] - pairs["estimate"]
    table = pd.DataFrame({"sed": pairs["se"], "df": pairs["df"], "lsd": margins})
    return pd.DataFrame({"mean": table.mean(), "minimum": table.min(), "maximum": table.max()}).T
