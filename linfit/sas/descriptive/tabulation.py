"""PROC TABULATE."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from linfit._base.arrays import Codes
from linfit._base.errors import LinfitError
from linfit.report.result import Result
from linfit.sas import limits
from linfit.sas.descriptive.sample import STATISTICS, Tables
from linfit.sas.descriptive.summary import Summary

Crossing = Sequence[str]
"""Variables, and in capitals after a colon ALL and the statistics, as in ["dose", "y", ":MEAN"]."""

PERCENTAGES = {f"{base}pct{total}": (base, total) for base in ("", "rep", "row", "col") for total in ("n", "sum")}
_Heading = tuple[str, Crossing, Codes]


def _headings(summary: Summary, dimension: Sequence[Crossing]) -> list[_Heading]:
    """The label, the crossing and the observations of each line of a dimension."""
    found = []
    for crossing in dimension:
        for levels, rows in summary.groups([name for name in crossing if name in summary.classes]):
            words = [f"{name} = {levels[name]}" if name in levels else name.lstrip(":") for name in crossing]
            found.append((", ".join(words), crossing, rows))
    return found


def _cell(summary: Summary, row: _Heading, column: _Heading) -> float:
    parts = [*row[1], *column[1]]
    names = [name for name in parts if name in summary.names]
    asked = [name[1:].lower() for name in parts if name.startswith(":") and name != ":ALL"]
    classes = [name for name in parts if name in summary.classes]
    if names[1:] or asked[1:] or len(set(classes)) < len(classes):
        raise LinfitError("A cell of TABLE takes at most one VAR variable and one statistic, and no variable twice.")
    key = asked[0] if asked else "sum" if names else "n"
    base, statistic = PERCENTAGES.get(key, (None, key))
    if not names and statistic != "n":
        raise LinfitError(f"{key.upper()} needs a variable of the VAR statement. Cross it with one.")

    def value(rows: Codes) -> float:
        return float(STATISTICS[statistic](summary.sample(names[0], rows)) if names else summary.counts[rows].sum())

    rows = np.intersect1d(row[2], column[2], assume_unique=True)
    if not len(rows):
        return np.nan
    if base is None:
        return value(rows)
    return 100 * value(rows) / (value({"row": row[2], "col": column[2]}.get(base, summary.rows)) or np.nan)


def tabulation_tables(table: pd.DataFrame, dimensions: Sequence[Sequence[Crossing]], **options: object) -> Tables:
    """`dimensions` are the pages, the rows and the columns, or the last one or two of these."""
    summary = Summary(table, **options)  # type: ignore[arg-type]
    whole: list[list[Crossing]] = [[()], [()]]
    pages, rows, columns = (_headings(summary, own) for own in [*whole, *dimensions][-3:])
    if len(pages) * len(rows) * len(columns) > limits.RESULTS:
        raise LinfitError(f"This table has more than {limits.RESULTS:,} cells. Cross fewer variables.")
    for title, crossing, observations in pages:
        lines, heads = (
            [
                (label, [*added, *own], shared)
                for label, own, members in dimension
                if len(shared := np.intersect1d(members, observations, assume_unique=True))
            ]
            for dimension, added in ((rows, crossing), (columns, ()))
        )
        values = np.reshape([_cell(summary, *pair) for pair in product(lines, heads)], (len(lines), len(heads)))
        labels = [label for label, _, _ in heads]
        labels = [f"{own} ({at + 1})" if labels.count(own) > 1 else own for at, own in enumerate(labels)]
        frame = pd.DataFrame(values, [label for label, _, _ in lines], labels)
        yield "Table", Result(f"Table: {title}" if title else "Table", frame, statistics=False)
