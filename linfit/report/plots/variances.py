"""Former calls of `matrices.draw_matrix` and `forest.draw_components`."""

from linfit.report.plots.forest import draw_components
from linfit.report.plots.matrices import draw_matrix

__all__ = ["draw_components", "draw_matrix"]


def plot_matrix(result, ax, caveats, axis=""):  # type: ignore[no-untyped-def]
    return draw_matrix(result.table, ax, title=result.title, caveats=caveats, axis=axis)


def plot_components(result, ax, caveats):  # type: ignore[no-untyped-def]
    return draw_components(result.table, ax, title=result.title, caveats=caveats)
