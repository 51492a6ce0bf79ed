"""Users' text in plots: measured, wrapped and placed, and never shortened. Lengths are in inches, sizes in points."""

from __future__ import annotations

import itertools
import math
import numbers
import re
from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.transforms import Bbox

from linfit._base.arrays import Array, Codes
from linfit.report.cells import plain_text
from linfit.report.ordering import natural_order as natural_order
from linfit.report.plots import fonts

NORMAL = 1.0
SMALL = 0.85
TINY = 0.7
"""Sizes, as shares of matplotlib's `font.size`."""

_HINTING = 1.05  # on a coarse screen, letters are rounded to whole pixels
_LINE = 1.4  # from one baseline to the next, in ems; Japanese fonts need the most
_GAP = 0.1
_WIDTHS_BESIDE = (2.2, 3.2, 4.6)
_MOST_LINES_BELOW = 4

# A line may end after a space, after a separator, and after a Japanese or Chinese character.
_WIDE = "\u2e80-\u9fff\uac00-\ud7af\uff00-\uffef"
_END = rf"(?:(?<=\w\w)[_/-]|:)(?=[^\W\d])|\s+|(?=[\[{_WIDE}])|$"
_WORD = re.compile(rf"[{_WIDE}][、。）」ー]*\s*|[^\s{_WIDE}]+?(?:{_END})|\s+")
_CHARACTER = re.compile(r"\\\$|.")


def points(size: float) -> float:
    return float(size * rcParams["font.size"])


def label(value: object) -> str:
    """A user's text for matplotlib, which would read dollar signs as mathematics and hide a leading underscore."""
    text = ", ".join(map(plain_text, value)) if isinstance(value, tuple) else plain_text(value)
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def labels(values: Iterable[object]) -> list[str]:
    return [label(value) for value in values]


def width(text: str, size: float = NORMAL) -> float:
    """The width of the longest line."""
    return max(map(fonts.ems, text.replace(r"\$", "$").split("\n"))) * points(size) * _HINTING / 72


def height(text: str, size: float = NORMAL) -> float:
    return (text.count("\n") + 1) * points(size) * _LINE / 72


def wrap(text: str, inches: float, size: float = NORMAL, split_words: bool = True) -> str:
    """Break text into lines of about equal length. Without `split_words`, a long word makes its line too long."""
    if width(text, size) <= inches:
        return text
    if "\n" in text:
        return "\n".join(wrap(line, inches, size, split_words) for line in text.split("\n"))
    # A difference reads best with a level on each line.
    if len(halves := re.split(r" (?=[-/] )", text)) == 2 and max(width(half, size) for half in halves) <= inches:
        return "\n".join(halves)
    words = []
    for word in _WORD.findall(text):
        words += _CHARACTER.findall(word) if split_words and width(word.rstrip(), size) > inches else [word]
    fewest = _filled(words, inches, size)
    narrower = (_filled(words, inches * share, size) for share in (0.6, 0.7, 0.8, 0.9))
    return "\n".join(next((lines for lines in narrower if len(lines) == len(fewest)), fewest))


def _filled(words: Sequence[str], inches: float, size: float) -> list[str]:
    lines = [""]
    used = 0.0
    for word in words:
        if lines[-1] and used + width(word.rstrip(), size) > inches:
            lines.append("")
            used = 0.0
        lines[-1] += word
        used += width(word, size)
    return [line.rstrip() for line in lines]


def area(ax: Axes) -> Array:
    """The width and the height of the axes."""
    return np.array(np.divide(ax.get_window_extent().size, ax.figure.dpi), float)


def size_for(count: int) -> float:
    """The size of the labels of so many rows."""
    return NORMAL if count <= 20 else SMALL if count <= 50 else TINY


def row_height(levels: Sequence[object]) -> float:
    """The height that each level needs for its label beside the axes."""
    size = size_for(len(levels))
    inches = _WIDTHS_BESIDE[1 if len(levels) <= 50 else 2]
    tallest = max((height(wrap(name, inches, size), size) for name in labels(levels)), default=0.0)
    return tallest + (0.1 if len(levels) <= 20 else 0.01)


def fitted_below(levels: Sequence[object], room: float) -> tuple[list[str], float] | None:
    """The wrapped labels and their size, if each can stand unturned in `room` with its words whole."""
    for size in (NORMAL, SMALL):
        if all(width(name, size) <= room - _GAP * size for name in labels(levels)):
            return labels(levels), size
    for size in (NORMAL, SMALL):
        names = [wrap(name, room - _GAP, size, split_words=False) for name in labels(levels)]
        if all(width(name, size) <= room - _GAP * size and name.count("\n") < _MOST_LINES_BELOW for name in names):
            return names, size
    return None


def fitted_beside(levels: Sequence[object], room: float) -> tuple[list[str], float, int]:
    """The wrapped labels of rows of height `room`, their size, and the step from one row that is named to the next."""
    for size, inches in itertools.product((NORMAL, SMALL, TINY), _WIDTHS_BESIDE):
        if height("", size) <= room * 1.001 or (size, inches) == (TINY, _WIDTHS_BESIDE[-1]):
            names = [wrap(name, inches, size) for name in labels(levels)]
            step = math.ceil(max((height(name, size) for name in names), default=room) / room - 0.001)
            if step <= 1:
                break
    return names, size, max(step, 1)


def level_ticks(axis: Axis, levels: Sequence[object], name: str | None = None) -> None:
    """Name the levels at 0, 1, 2, ...: wrapped, turned if that is not enough, and thinned out as a last resort."""
    levels = list(levels)
    across = isinstance(axis, XAxis)
    room = area(axis.axes)[0 if across else 1] / max(len(levels), 1)
    rotation = 0
    step = 1
    remark = ""
    if across and (below := fitted_below(levels, room)):
        names, size = below
    elif across and all(isinstance(level, numbers.Real) for level in levels):
        names = labels(levels)
        size = SMALL
        step = math.ceil((max(width(name, size) for name in names) + _GAP) / room)
    else:
        names, size, step = fitted_beside(levels, room)
        rotation = 90 if across else 0
        remark = f" (1 level in {step} is named)" if step > 1 else ""
    side = "center" if across and not rotation else "right"
    axis.set_ticks(range(0, len(names), step), names[::step], fontsize=points(size), rotation=rotation, ma=side)
    if name or remark:
        axis.set_label_text(f"{label(name or '')}{remark}".strip())


def name_points(ax: Axes, x: Array | Codes, y: Array, names: Iterable[object], colour: str = "black") -> None:
    """Write each name beside its point, the first ones first. A name is left out if it would cover another."""
    ax.autoscale_view()
    places = ax.transLimits.transform(ax.transScale.transform(np.column_stack([x, y]))) * area(ax)
    frame = Bbox.from_bounds(0, 0, *area(ax))
    taken = list[Bbox]()
    for point, place, name in zip(zip(x, y, strict=True), places, labels(names), strict=True):
        name = wrap(name, min(1.8, frame.width / 2), SMALL)
        size = np.array([width(name, SMALL), height(name, SMALL)])
        others = places[(places != place).any(axis=1)]
        free = []
        for side in np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)]):
            corner = place + 0.06 * side + size * (side - 1) / 2
            box = Bbox([corner, corner + size])
            if frame.count_contains(box.corners()) == 4 and not box.padded(0.03).count_overlaps(taken):
                free.append((box.count_contains(others), side, box))
        if free:
            _, side, box = min(free, key=lambda choice: choice[0])
            taken.append(box)
            ax.annotate(
                name,
                point,
                tuple(0.06 * 72 * side),
                textcoords="offset points",
                ha=("center", "left", "right")[side[0]],
                va=("center", "bottom", "top")[side[1]],
                size=points(SMALL),
                color=colour,
            )
