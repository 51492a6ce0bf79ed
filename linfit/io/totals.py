"""Rows that sum up other rows, and would be analysed as further observations."""

from __future__ import annotations

import re

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit._base.errors import listed
from linfit.io.grid import Cells, Grid
from linfit.io.numerals import plain_numeral
from linfit.io.options import Reading, shown

_TOTAL = r"(?:grand )?(?:totals?|sum|summe|gesamt|mean|average|合計|総計|計|平均)"
_SUBTOTAL = r"(?:sub-?totals?|zwischensumme|sous-total|小計|集計)"
_LAST_ROW = re.compile(rf"(?:{_TOTAL}|gesamtergebnis|total général):?", re.IGNORECASE)
_ALONE = re.compile(rf"(?:(?P<subtotal>{_SUBTOTAL})|{_TOTAL}):?", re.IGNORECASE)
# As the Subtotal command of spreadsheets writes them: "North Total", "Total North", "North 集計".
_WORD = rf"(?:{_TOTAL}|{_SUBTOTAL}|count|max|min|result|ergebnis|mittelwert|moyenne)"
_AFTER_LEVEL = re.compile(rf"(.+?) ?{_WORD}:?", re.IGNORECASE)
_BEFORE_LEVEL = re.compile(rf"{_WORD}(?: of| for|:)? (.+)", re.IGNORECASE)
_ANY_WORD = re.compile(_WORD, re.IGNORECASE)
_ROWS_TRIED = 20


def check_totals(grid: Grid, reading: Reading) -> None:
    """Refuse a last row of totals, and warn of subtotals."""
    for number, (name, column) in enumerate(zip(grid.names, grid.columns, strict=True)):
        if not isinstance(column, Cells) or name in reading.text or len(grid.lines) < 3:
            continue
        texts = [cell if isinstance(cell, str) else "" for cell in column.distinct]
        if not _ANY_WORD.search("\n".join(text for text in texts if not text[-1:].isdigit() or " " in text)):
            continue
        counts = np.bincount(column.codes)
        last = [
            row
            for row in (len(grid.lines) - 2, len(grid.lines) - 1)
            if _LAST_ROW.fullmatch(texts[column.codes[row]]) and counts[column.codes[row]] == 1
        ]
        rows = sorted({*last, *_subtotal_rows(grid, column, texts, counts)})
        if not rows:
            continue
        lines = sorted({*reading.skip, *(grid.lines[row] for row in rows)})
        first = (last or rows)[0]
        others = f", and {len(rows) - 1} more look like totals" if len(rows) > 1 else ""
        message = (
            f"{reading.unit.capitalize()} {grid.lines[first]} is labelled {shown(texts[column.codes[first]])}{others}. "
            f"Give skip=[{listed(lines, 200)}] if such a row sums up other rows, or text=[{name!r}] if it is data."
        )
        if last and number < 2:
            raise reading.error(message)
        reading.guess(f"{message} Every row was kept.")


def _subtotal_rows(grid: Grid, column: Cells, texts: list[str], counts: Codes) -> list[int]:
    """A label alone proves little: "Cholesterol" and "Cholesterol Total" may be two assays."""
    levels = {_label(cell): code for code, cell in enumerate(column.distinct)}
    marked = []
    for code, text in enumerate(texts):
        if alone := _ALONE.fullmatch(text):
            if alone["subtotal"] or _sum_the_rows_above(grid, np.flatnonzero(column.codes == code)):
                marked.append(code)
        elif match := _AFTER_LEVEL.fullmatch(text) or _BEFORE_LEVEL.fullmatch(text):
            level = levels.get(match[1])
            if level is not None and (counts[code] < counts[level] or counts[code] == 1):
                marked.append(code)
    return np.flatnonzero(np.isin(column.codes, marked)).tolist()


def _label(cell: object) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _sum_the_rows_above(grid: Grid, rows: Codes) -> bool:
    """Whether in some column each of `rows` is the sum or the mean of the rows since the one before it."""
    rows = rows[:_ROWS_TRIED]
    starts = np.append(0, rows[:-1] + 1)
    if (rows - starts < 2).all():
        return False
    for column in grid.columns:
        values = _numbers(column, int(rows[-1]) + 1)
        running = np.append(0, np.nancumsum(values))
        counted = np.append(0, np.cumsum(~np.isnan(values)))
        sums = running[rows] - running[starts]
        means = sums / np.maximum(counted[rows] - counted[starts], 1)
        varies = len(np.unique(values[~np.isnan(values)])) > len(rows)
        if varies and any(np.allclose(values[rows], expected, rtol=0.01) for expected in (sums, means)):
            return True
    return False


def _numbers(column: Cells | Array, count: int) -> Array:
    if not isinstance(column, Cells):
        return column[:count].astype(float)
    texts = [str(column.distinct[code]) for code in column.codes[:count]]
    return np.array([plain_numeral(text, ".") or plain_numeral(text, ",") or "nan" for text in texts], float)
