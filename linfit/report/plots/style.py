"""What all plots share: axes, colours, and labels that stay text."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import Any

from matplotlib import colormaps, font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from linfit._base.errors import LinfitError
from linfit.report.cells import plain_text

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
GREY = "#777777"
MARKERS = "osD^vPX<>"
_JAPANESE_FONTS = ("Noto Sans CJK JP", "Hiragino Sans", "Yu Gothic", "Meiryo", "IPAexGothic", "MS Gothic")


def colours(count: int) -> list[Any]:
    """Distinct colours for a few groups, and an ordered scale for many."""
    if count <= 7:
        return [BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "#000000"][:count]
    return [colormaps["viridis"](0.92 * number / (count - 1)) for number in range(count)]


def new_figure(size: tuple[float, float]) -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def axes_for(ax: Any, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    """The caller's axes, or those of a new figure of `size` inches."""
    if ax is None:
        return new_figure(size).add_subplot()
    if not isinstance(ax, Axes):
        raise LinfitError(f"ax= takes matplotlib axes, not {type(ax).__name__}. Make them with pyplot.subplots().")
    return ax


def label(value: Any) -> str:
    """A user's text for matplotlib, which would read dollar signs as mathematics and hide a leading underscore."""
    text = plain_text(value).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def labels(values: Iterable[Any]) -> list[str]:
    return [label(value) for value in values]


@cache
def _fallback_fonts() -> list[str]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return [name for name in _JAPANESE_FONTS if name in installed]


def set_font(text: Text) -> None:
    """Find a font for Japanese text."""
    if not text.get_text().isascii():
        text.set_fontfamily([*rcParams["font.family"], *_fallback_fonts()])


def finish(ax: Axes, caveats: Iterable[str] = ()) -> Axes:
    """Call last: drops the frame, finds a font for Japanese labels, and marks a fit that has `caveats`."""
    ax.spines[["top", "right"]].set_visible(False)
    if first := next(iter(caveats), None):
        warning = label(first.partition(". ")[0][:90])
        ax.annotate(
            warning, (0.5, 0.99), xycoords="axes fraction", ha="center", va="top", color=VERMILION, size="x-small"
        )
    for text in ax.findobj(Text):
        set_font(text)
    return ax
