"""Heat maps: of covariances, of distances, of p values, and of means that are too many for lines."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize
from numpy.typing import NDArray

from linfit._base.arrays import Array
from linfit.report.plots import style, text

_LARGEST_SIDE = 18.0  # inches


def draw_heat_map(
    values: Array,
    rows: Sequence[object],
    columns: Sequence[object],
    ax: Axes | None,
    *,
    names: tuple[str, str],
    scale: str | None,
    colours: str | Colormap = "viridis",
    norm: Normalize | None = None,
    written: NDArray[np.str_] | None = None,
    mark: float | None = None,
) -> Axes:
    """A cell for each value, with a colour bar named `scale` that has a line at `mark`.

    The texts in `written` are shown if they fit.
    """
    least = 0.62 if written is not None and len(columns) <= 12 else 0.0
    across, up = (
        float(np.clip(len(levels) * max(text.row_height(levels), least), 2.6, _LARGEST_SIDE))
        for levels in (columns, rows)
    )
    ax = style.axes_for(ax, (across, up))
    image = ax.imshow(values, colormaps.get_cmap(colours), norm, aspect="auto", interpolation="nearest")
    text.level_ticks(ax.yaxis, rows, names[0])
    text.level_ticks(ax.xaxis, columns, names[1])
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    across, up = text.area(ax)
    if scale is not None:
        share = min(1, 3 / up)
        bar = ax.inset_axes((1 + 0.15 / across, 1 - share, 0.16 / across, share))
        ax.figure.colorbar(image, cax=bar, label=text.wrap(text.label(scale), share * up))
        if mark is not None:
            bar.axhline(mark, color="black", linewidth=2)
    if written is None or text.height("", text.SMALL) > up / len(rows):
        return ax
    if max(text.width(words, text.SMALL) for words in written.flat) < across / len(columns):
        shades = image.to_rgba(np.ma.masked_invalid(values))
        dark = (shades[..., :3] @ [0.3, 0.59, 0.11] < 0.5) & (shades[..., 3] > 0)
        for (row, column), words in np.ndenumerate(written):
            colour = "white" if dark[row, column] else "black"
            ax.text(column, row, words, ha="center", va="center", color=colour, size=text.points(text.SMALL))
    return ax


def draw_matrix(table: pd.DataFrame, ax: Axes | None, *, title: str, caveats: Iterable[str], axis: str = "") -> Axes:
    """A covariance or correlation matrix, white at 0."""
    order = text.natural_order(table.index.tolist())
    values = table.to_numpy(float)[np.ix_(order, order)]
    levels = table.index[order].tolist()
    reach = float(np.nanmax(np.abs(values), initial=0)) or 1.0
    ax = draw_heat_map(
        values,
        levels,
        levels,
        ax,
        names=(axis, axis),
        scale="",
        colours=colormaps["RdBu_r"].with_extremes(bad=style.PALE),
        norm=Normalize(-reach, reach),
        written=np.char.replace(np.char.mod("%.3g", values), "nan", "."),
    )
    ax.set_title(text.label(title))
    return style.finish(ax, caveats)
