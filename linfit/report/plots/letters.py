"""Connecting letters beside the means: as text, or for many ranked levels as bars."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from linfit._base.arrays import Array, Codes
from linfit.report.plots import style, text

_LETTER = re.compile(r"[A-Za-z]\d*")


def write_letters(ax: Axes, places: Array, ends: Array, letters: Sequence[str], sideways: bool) -> float:
    """Write each mean's letters beyond the end of its limit. Returns the inches that they need there."""
    along = int(sideways)
    levels = abs(np.diff(ax.get_ylim() if sideways else ax.get_xlim())[0])
    room = text.area(ax)[along] / levels * np.diff(np.sort(places)).min(initial=1)
    upright = not sideways and max(text.width(own, text.SMALL) for own in letters) > room - 0.03
    if sideways or upright:
        size = min(text.NORMAL, room / text.height(""))
    else:
        size = text.NORMAL if max(map(text.width, letters)) < room - 0.03 else text.SMALL
    for place, end, own in zip(places, ends, letters, strict=True):
        if own:
            ax.annotate(
                own,
                (end, place) if sideways else (place, end),
                (4, 0) if sideways else (0, 3),
                textcoords="offset points",
                ha="left" if sideways else "center",
                va="center" if sideways else "bottom",
                rotation=90 if upright else 0,
                size=text.points(size),
            )
    return 0.08 + max(text.width(own, size) if sideways or upright else text.height(own, size) for own in letters)


def draw_bars(ax: Axes, rows: Codes, letters: Sequence[str]) -> None:
    """A bar for each letter, to the right of the rows that have it. Bars that do not meet share a lane."""
    members: dict[str, list[int]] = {}
    for row, own in sorted(zip(rows.tolist(), letters, strict=True)):
        for letter in _LETTER.findall(own):
            members.setdefault(letter, []).append(row)
    lane_width = max((text.width(letter, text.TINY) for letter in members), default=0) + 0.03
    clearance = 1 + text.height("", text.TINY) * len(rows) / text.area(ax)[1]  # in rows, for a bar's letter
    right_edge = ScaledTranslation(1, 0, ax.transAxes)  # type: ignore[arg-type]
    beside = blended_transform_factory(ax.figure.dpi_scale_trans + right_edge, ax.transData)
    lanes: list[int] = []  # the last row that each lane holds
    for letter, held in members.items():
        lane = next((number for number, last in enumerate(lanes) if last + clearance < held[0]), len(lanes))
        lanes[lane : lane + 1] = [held[-1]]
        x = 0.12 + lane * lane_width
        runs = np.split(np.array(held), np.flatnonzero(np.diff(held) > 1) + 1)
        ends = np.array([[run[0] - 0.4, run[-1] + 0.4, np.nan] for run in runs]).ravel()
        look: dict[str, Any] = {"transform": beside, "clip_on": False, "solid_capstyle": "butt"}
        ax.plot([x, x], [held[0], held[-1]], color=style.GREY, linewidth=0.5, linestyle=":", **look)
        ax.plot([x] * len(ends), ends, color=style.BLUE, linewidth=2.5, gid=f"letter {letter}", **look)
        ax.text(x, held[0] - 0.45, letter, transform=beside, ha="center", va="bottom", size=text.points(text.TINY))
