"""What all plots share: colours, points, legends, and a figure that grows round its data to hold its labels.

A plot asks `axes_for` or `panels` for the room that its data need, draws, and calls `finish` last.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError
from linfit.report.plots import fonts, text

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#777777"
PALE = "#E4E4E4"
MARKERS = "osD^vPX<>"
MOST_IN_LEGEND = 24

_DISTINCT = (
    BLUE,
    VERMILION,
    GREEN,
    ORANGE,
    PURPLE,
    SKY,
    "#000000",
    "#882255",
    "#999933",
    "#332288",
    "#8C564B",
    "#999999",
)
_UNFINISHED = "linfit: sized by its data"
_PAD = 0.08  # inches on each side of a panel
_TITLE = 1.1
_LEGEND_WIDTH = 2.0


def colours(count: int) -> list[str]:
    """Distinct colours for a few groups, and an ordered scale for many."""
    if count <= len(_DISTINCT):
        return list(_DISTINCT[:count])
    return [to_hex(colormaps["viridis"](0.92 * number / (count - 1))) for number in range(count)]


def marker(series: int) -> str:
    return MARKERS[series % len(MARKERS)]


def _layout(fixed_shape: bool = False) -> ConstrainedLayoutEngine:
    """Axes of a fixed shape need a further pass, which takes time."""
    return ConstrainedLayoutEngine(w_pad=_PAD, h_pad=_PAD, wspace=0, hspace=0, compress=fixed_shape)


def panels(
    count: int, size: tuple[float, float], columns: int = 3, *, sharex: bool = False, sharey: bool = False
) -> list[Axes]:
    """The axes of a new figure, row by row, each with `size` inches for its data."""
    from matplotlib import pyplot

    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = pyplot.figure(figsize=(columns * size[0], rows * size[1]), layout=_layout())
    figure.set_gid(_UNFINISHED)
    whole = {"left": 0, "right": 1, "bottom": 0, "top": 1, "wspace": 0, "hspace": 0}
    axes = list(figure.subplots(rows, columns, sharex=sharex, sharey=sharey, squeeze=False, gridspec_kw=whole).flat)
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def axes_for(ax: Axes | None, size: tuple[float, float] = (5.4, 3.5)) -> Axes:
    """The caller's axes, or those of a new figure with `size` inches for its data."""
    if ax is None:
        return panels(1, size)[0]
    if not isinstance(ax, Axes):
        raise LinfitError(f"ax= takes matplotlib axes, not {type(ax).__name__}. Make them with pyplot.subplots().")
    return ax


def figure_of(ax: Axes) -> Figure:
    """The whole figure, also of axes in a subfigure."""
    return ax.figure.canvas.figure


def points(ax: Axes, x: Array | Codes, y: Array, colour: str = BLUE, series: int = 0, crowd: int = 0) -> Line2D:
    """Points that get smaller and fainter as they, or a `crowd` that they are part of, get more."""
    crowd = max(crowd, len(x), 1)
    return ax.plot(
        x,
        y,
        linestyle="none",
        marker=marker(series),
        markersize=float(np.clip(20 / crowd**0.3, 1.5, 5)),
        markeredgewidth=0,
        color=colour,
        alpha=float(np.clip(12 / crowd**0.5, 0.25, 0.8)),
        rasterized=crowd > 5000,
    )[0]


def key(colour: str, series: int, line: Literal["-", "none"] = "-") -> Line2D:
    """The entry of a series in a legend."""
    return Line2D([], [], color=colour, linestyle=line, marker=marker(series), markersize=4.5)


def legend(ax: Axes, entries: Iterable[tuple[Artist, object]], title: str | None = None) -> None:
    """A legend beside the axes, where it hides no data, in as many columns as the height of the axes asks."""
    entries = list(entries)
    if not entries:
        return
    if len(entries) > MOST_IN_LEGEND:
        title = f"{title or ''} (first {MOST_IN_LEGEND} of {len(entries):,})".strip()
        entries = entries[:MOST_IN_LEGEND]
    names = [text.wrap(text.label(name), _LEGEND_WIDTH, text.SMALL) for _, name in entries]
    heading = text.wrap(_unquoted(text.label(title or "")), _LEGEND_WIDTH + 0.4, text.SMALL)
    row = max(text.height(name, text.SMALL) for name in names) + 0.04
    rows = max(1, int((text.area(ax)[1] + 0.3 - text.height(heading, text.SMALL)) / row))
    size = text.points(text.SMALL)
    ax.legend(
        [handle for handle, _ in entries],
        names,
        title=heading,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        ncols=math.ceil(len(names) / rows),
        frameon=False,
        fontsize=size,
        title_fontsize=size,
        alignment="left",
        borderpad=0,
        borderaxespad=0.8,
    )


def _unquoted(words: str) -> str:
    """Backticks belong to a formula, not to the name that they hold."""
    return re.sub("`([^`]+)`", r"\1", words)


def _fit(words: Text, inches: float) -> None:
    words.set_text(text.wrap(_unquoted(words.get_text()), inches, float(words.get_fontsize()) / text.points(1)))


def _thin_contour_labels(ax: Axes) -> None:
    """Matplotlib lets the numbers of neighbouring contours run into each other."""
    taken: list[Bbox] = []
    for number in (number for lines in ax.findobj(ContourSet) for number in lines.labelTexts):
        box = number.get_window_extent().padded(1)
        number.set_visible(not box.count_overlaps(taken))
        if number.get_visible():
            taken.append(box)


def _first_sentence(caveat: str) -> str:
    return caveat.partition(". ")[0].removesuffix(".") + "."


def finish(
    axes: Axes | Sequence[Axes], caveats: Iterable[str] = (), *, title: str = "", remarks: Iterable[str] = ()
) -> Axes:
    """Wrap titles and axis labels, write `remarks` and `caveats` below, find fonts, and size a figure made here.

    `title` stands over all the panels of a new figure. The first axes are returned.
    """
    axes = [axes] if isinstance(axes, Axes) else list(axes)
    figure = figure_of(axes[0])
    own = figure.get_gid() == _UNFINISHED
    for ax in axes:
        across, up = text.area(ax)
        ax.spines[["top", "right"]].set_visible(False)
        if own:
            ax.title.set_fontsize(text.points(_TITLE if len(axes) == 1 else text.NORMAL))
        _thin_contour_labels(ax)
        _fit(ax.title, across)
        _fit(ax.xaxis.label, across)
        _fit(ax.yaxis.label, max(up, 1.0))
    doubts = list(dict.fromkeys(map(_first_sentence, caveats)))
    footnote = text.labels([*doubts, *filter(None, remarks)])
    look: dict[str, Any] = {"size": text.points(text.SMALL), "color": VERMILION if doubts else "#555555", "ha": "left"}
    # Both are written once the figure has its width, but their fonts are found with all the others.
    written = [item for part in ([figure] if own else axes) for item in part.findobj(Text)]
    families = fonts.families_for([title, *footnote, *(item.get_text() for item in written)])
    for item in written:
        if not item.get_text().isascii():
            item.set_fontfamily(families)
    if own:
        _grow(figure, axes)
        figure.set_layout_engine(_layout(any(ax.get_aspect() != "auto" for ax in axes)))
        figure.set_gid("")
    inches = figure.get_figwidth() - 0.2 if own else text.area(axes[0])[0]
    below = text.wrap("\n".join(footnote), inches, text.SMALL)
    above = text.wrap(text.label(title), inches, _TITLE)
    if own and title:
        figure.suptitle(above, size=text.points(_TITLE), family=families)
        figure.set_figheight(figure.get_figheight() + text.height(above, _TITLE) + _PAD)
    if own and footnote:
        figure.supxlabel(below, x=0.1 / figure.get_figwidth(), family=families, **look)
        figure.set_figheight(figure.get_figheight() + text.height(below, text.SMALL) + _PAD)
    elif footnote:
        under = ("axes fraction", axes[0].xaxis.label)
        axes[0].annotate(below, (0, 0), (0, -4), under, "offset points", va="top", family=families, **look)
    return axes[0]


def _grow(figure: Figure, axes: Sequence[Axes]) -> None:
    """The panels fill the figure so far. Add what their labels take round them and between them."""
    grid = axes[0].get_gridspec()
    assert grid is not None
    reach = np.zeros((grid.nrows, grid.ncols, 2, 2))  # of each panel's labels: before and after it, across and up
    for number, ax in enumerate(axes):
        tight = ax.get_tightbbox() or ax.bbox
        reach[divmod(number, grid.ncols)] = np.abs(tight.get_points() - ax.bbox.get_points()) / figure.dpi
    across = reach[..., 0].max(axis=0).sum() + 2 * _PAD * grid.ncols
    up = reach[..., 1].max(axis=1).sum() + 2 * _PAD * grid.nrows
    for bar in set(figure.axes) - set(axes):  # a colour bar
        across += ((bar.get_tightbbox() or bar.bbox).width - bar.bbox.width) / figure.dpi
    figure.set_size_inches(figure.get_size_inches() + np.array([across, up]))
