"""The coefficients of the named families of contrasts."""

from __future__ import annotations

import math
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.inference.multiplicity.adjust import is_whole
from linfit.report.cells import plain_text

_DEGREES = {1: "linear", 2: "quadratic", 3: "cubic", 4: "quartic"}
_USUAL_DEGREE, _HIGHEST_DEGREE = 6, 20


def named_contrasts(kind: str, index: pd.Index, degree: int | None, sign: str) -> tuple[Array, list[str], list[str]]:
    """The coefficients, labels and notes of a family. `sign` stands between the two levels of a label."""
    names = [plain_text(label) for label in index]
    unit = np.eye(len(index))
    if kind == "consecutive":
        return np.diff(unit, axis=0), [f"{later} {sign} {earlier}" for earlier, later in pairwise(names)], []
    if kind == "effect":
        labels = [f"{name} effect" for name in names]
        return unit - 1 / len(index), labels, ["Each level is compared with the unweighted average of all."]
    if index.nlevels > 1:
        raise LinfitError("Polynomial contrasts need the means of one factor. For several, use lsmestimate().")
    highest = min(len(index) - 1, _HIGHEST_DEGREE)
    degree = min(highest, _USUAL_DEGREE) if degree is None else degree
    if not (is_whole(degree) and 1 <= degree <= highest):
        raise LinfitError(f"With {len(index)} levels, degree is a whole number from 1 to {highest}, not {degree!r}.")
    values = _numeric_values(names)
    weights = orthogonal_polynomials(np.arange(len(names), dtype=float) if values is None else values, degree)
    labels = [_DEGREES.get(power, f"degree {power}") for power in range(1, degree + 1)]
    notes = [
        "The levels are not distinct numbers, so they are taken as equally spaced, in their order."
        if values is None
        else "The polynomials use the numeric spacing of the levels."
    ]
    if len(names) <= 12:
        rows = (" ".join(f"{round(weight, 12) + 0:.6g}" for weight in row) for row in weights)
        notes.append(f"Coefficients: {'; '.join(map(' '.join, zip(labels, rows, strict=True)))}.")
    return weights, labels, notes


def _numeric_values(names: list[str]) -> Array | None:
    values = pd.to_numeric(pd.Series(names, dtype=object), errors="coerce").to_numpy(float)
    return values if np.isfinite(values).all() and len(set(values)) == len(values) else None


def orthogonal_polynomials(values: Array, degree: int) -> Array:
    """A row for each degree from 1: the smallest whole numbers if the spacing is equal, and otherwise of length 1."""
    steps = np.diff(np.sort(values))
    if np.ptp(steps) <= 1e-9 * steps.max():
        return _whole_polynomials(len(values), degree)[:, np.argsort(np.argsort(values))]
    x = (values - values.mean()) / np.ptp(values)
    rows = np.full((1, len(values)), len(values) ** -0.5)
    for _ in range(degree):
        row = x * rows[-1]
        for _ in range(2):  # the second pass removes what rounding left
            row = row - rows @ row @ rows
        rows = np.vstack([rows, row / np.linalg.norm(row)])
    return rows[1:]


def _whole_polynomials(count: int, degree: int) -> Array:
    """By the three-term recurrence of the discrete Chebyshev polynomials, in exact arithmetic."""
    x = [Fraction(2 * i - count + 1, 2) for i in range(count)]
    before = [Fraction(1)] * count
    row = x
    rows = []
    for n in range(1, degree + 1):
        scale = math.lcm(*(value.denominator for value in row))
        whole = [int(value * scale) for value in row]
        divisor = math.gcd(*whole)
        rows.append([value / divisor for value in whole])
        factor = Fraction(n * n * (count * count - n * n), 4 * (4 * n * n - 1))
        before, row = row, [xi * now - factor * earlier for xi, now, earlier in zip(x, row, before, strict=True)]
    return np.array(rows)
