"""From a table and its groups to what the plots of an interaction draw."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd

from linfit.interaction.comparisons import Comparisons
from linfit.interaction.splits import Group

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind: TypeAlias = Literal["profiles", "distances", "biplot"]


def draw(
    side: Comparisons, kind: PlotKind, own: Sequence[Group], other: Sequence[Group], critical: float, ax: Axes | None
) -> Axes:
    """`own` are the groups of the factor that `side` compares, and `other` those of the other factor."""
    from linfit.report.plots import interaction

    cells, axis = side.cells, side.axis
    if kind == "biplot":
        return _biplot(side, own, other, ax)
    if kind == "distances":
        distances = pd.DataFrame(side.known_distances, cells.index(axis))
        return interaction.draw_distances(distances, own, None if np.isnan(critical) else critical, cells.caveats, ax)
    residuals = pd.DataFrame(side.profiles, cells.index(axis), cells.index(1 - axis)).where(side.present)
    across = [code for group in other for code in group]
    return interaction.draw_profiles(residuals, own, across, cells.response, cells.caveats, ax)


def _biplot(side: Comparisons, own: Sequence[Group], other: Sequence[Group], ax: Axes | None) -> Axes:
    """With e = U D V′, the rows are at U √D and the columns at V √D, so that their inner products approximate e."""
    from linfit.report.plots.biplot import Levels, draw_biplot

    cells = side.cells
    left, values, right = np.linalg.svd(side.profiles, full_matrices=False)
    signs = np.sign(right[[0, 1], np.abs(right[:2]).argmax(axis=1)])
    scales = signs * np.sqrt(values[:2] * (values[:2] > 1e-10 * values[0]))
    first, second = (cells.factors[which] for which in (side.axis, 1 - side.axis))
    rows = Levels(first.name, first.levels, left[:, :2] * scales, own)
    columns = Levels(second.name, second.levels, right[:2].T * scales, other)
    remarks = [] if cells.spread.complete else ["An empty cell counts as having no interaction."]
    return draw_biplot(
        rows, columns, values[:2] ** 2 / (values @ values or 1), cells.response, cells.caveats, remarks, ax
    )
