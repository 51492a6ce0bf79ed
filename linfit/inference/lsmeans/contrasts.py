"""The coefficients of contrasts among means: as users type them, by a family's name, or as products of families."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from itertools import combinations, pairwise
from typing import Literal

import numpy as np
import pandas as pd

from linfit._base import memory
from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_choice, listed, unknown, warn
from linfit._base.notes import Caveat
from linfit.design.levels import level_codes, values_of
from linfit.design.times import elapsed, numbers_in
from linfit.inference.lsmeans.functions import MeanSet
from linfit.inference.multiplicity.adjust import is_whole
from linfit.inference.statements import Coefficients, as_rows, check_coefficients, row_labels, row_numbers
from linfit.report.cells import plain_text

ContrastName = Literal["poly", "consecutive", "effect"]

_FAMILIES = ("pairwise", "control", "poly", "consecutive", "effect")
_DEGREES = {1: "linear", 2: "quadratic", 3: "cubic", 4: "quartic"}
_USUAL_DEGREE, _HIGHEST_DEGREE = 6, 20


def position_of(index: pd.Index, level: object, effect: str) -> int:
    """The row of a level, given as itself, as a tuple, or as the levels joined by spaces."""
    names = [plain_text(label) for label in index]
    if isinstance(level, str) and level in names:
        return names.index(level)
    parts = tuple(level) if isinstance(level, tuple | list) else (level,)
    if len(parts) == index.nlevels:
        matches = np.ones(len(index), bool)
        for depth, part in enumerate(parts):
            codes, levels = pd.factorize(index.get_level_values(depth))
            matches &= codes == level_codes(levels.tolist(), [part])[0]
        if matches.any():
            return int(np.argmax(matches))
    raise unknown(f"level of {effect}:", level, names)


def has_level(index: pd.Index, level: object) -> bool:
    try:
        position_of(index, level, "")
    except LinfitError:
        return False
    return True


def typed_weights(rows: Coefficients, divisor: float | Sequence[float], index: pd.Index, effect: str) -> Array:
    """A row of weights for each list of coefficients, or dict of levels and coefficients."""
    rows = as_rows(rows)
    weights = np.zeros((len(rows), len(index)))
    for target, row in zip(weights, rows, strict=True):
        if not isinstance(row, Mapping):
            target[:] = check_coefficients(row, len(index), effect)
            continue
        for level, value in row.items():
            target[position_of(index, level, effect)] += check_coefficients(value, 1, str(level))[0]
    return weights / row_numbers("divisor", divisor, len(weights))[:, None]


def interaction_contrasts(
    means: MeanSet, families: str | Mapping[str, str | Coefficients], sign: str
) -> tuple[Array, pd.Index, Array, list[str]]:
    """The products of a family for each factor: their weights on the means, labels, weights on empty cells, notes."""
    names = list(means.index.names)
    if len(names) < 2:
        raise LinfitError("Interaction contrasts need the means of two or more factors, as in lsmeans('A:B').")
    if isinstance(families, str):
        families = dict.fromkeys(names, families)
    if not isinstance(families, Mapping) or not families:
        raise LinfitError(
            "Name one family, such as 'pairwise', or give a dict, such as {'dose': 'poly', 'sex': 'control'}."
        )
    for name in families.keys() - set(names):
        raise unknown(f"factor of {means.effect}:", name, names)
    factors: list[Array] = []
    labels: list[Sequence[object] | pd.Index] = []
    notes = []
    cells = np.zeros(len(means.index), np.intp)
    for depth, name in enumerate(names):
        _, examples, codes = np.unique(means.codes(depth), return_index=True, return_inverse=True)
        levels = means.index.get_level_values(depth)[examples]
        cells = cells * len(levels) + codes
        if name not in families:
            factors.append(np.eye(len(levels)))
            labels.append(levels)
        elif len(levels) < 2:
            raise LinfitError(f"{name} has one level here, so it has no contrasts. Leave it out of the dict.")
        elif isinstance(family := families[name], str):
            weights, own, remarks = named_contrasts(check_choice("family", family, _FAMILIES), levels, None, sign)
            factors.append(weights)
            labels.append(own)
            notes += [f"{name}: {remark}" for remark in remarks]
        else:
            factors.append(typed_weights(family, 1, levels, str(name)))
            labels.append(row_labels(None, len(factors[-1])))
    memory.require(32 * math.prod(factor.size for factor in factors), "There are too many contrasts. Use 'control'.")
    weights = reduce(np.kron, factors)
    return weights[:, cells], pd.MultiIndex.from_product(labels, names=names), np.delete(weights, cells, axis=1), notes


def named_contrasts(kind: str, index: pd.Index, degree: int | None, sign: str) -> tuple[Array, list[str], list[str]]:
    """The coefficients, labels and notes of a family. `sign` stands between the two levels of a label."""
    names = [plain_text(label) for label in index]
    unit = np.eye(len(index))
    if kind in ("pairwise", "control"):
        pairs = (
            list(combinations(range(len(names)), 2)) if kind == "pairwise" else [(i, 0) for i in range(1, len(names))]
        )
        return np.array([unit[i] - unit[j] for i, j in pairs]), [f"{names[i]} {sign} {names[j]}" for i, j in pairs], []
    if kind == "consecutive":
        return (
            np.diff(unit, axis=0),
            [f"{later} {sign} {earlier}" for earlier, later in pairwise(names)],
            _doubts_on_order(names),
        )
    if kind == "effect":
        labels = [f"{name} effect" for name in names]
        return unit - 1 / len(index), labels, ["Each level is compared with the unweighted average of all."]
    if index.nlevels > 1:
        raise LinfitError("Polynomial contrasts need the means of one factor. For several, use interaction().")
    highest = min(len(index) - 1, _HIGHEST_DEGREE)
    degree = min(highest, _USUAL_DEGREE) if degree is None else degree
    if not (is_whole(degree) and 1 <= degree <= highest):
        raise LinfitError(f"With {len(index)} levels, degree is a whole number from 1 to {highest}, not {degree!r}.")
    values = _numeric_values(names)
    weights = orthogonal_polynomials(np.arange(len(names), dtype=float) if values is None else values, degree)
    labels = [_DEGREES.get(power, f"degree {power}") for power in range(1, degree + 1)]
    notes = [
        f"The levels are not distinct numbers, so they are taken as equally spaced, in this order: {listed(names, 12)}."
        if values is None
        else "The polynomials use the numeric spacing of the levels."
    ]
    if len(names) <= 12:
        rows = (" ".join(f"{round(weight, 12) + 0:.6g}" for weight in row) for row in weights)
        notes.append(f"Coefficients: {'; '.join(map(' '.join, zip(labels, rows, strict=True)))}.")
    return weights, labels, notes if values is not None else [*notes, *_doubts_on_order(names)]


def _doubts_on_order(names: list[str]) -> list[str]:
    """The alphabet puts Day 12 before Day 4."""
    numbers = numbers_in(names)
    if numbers is None or names != sorted(names) or (np.diff(numbers) >= 0).all():
        return []
    doubt = (
        f"The contrasts take the levels in the order of the alphabet, not of their numbers: {listed(names, 12)}. "
        "Make the column a Categorical in the right order, or a column of numbers, and fit again."
    )
    warn(doubt)
    return [Caveat(doubt, "alphabetical levels")]


def _numeric_values(names: list[str]) -> Array | None:
    values = pd.to_numeric(pd.Series(names, dtype=object), errors="coerce").to_numpy(float)
    if np.isnan(values).any() and (times := values_of(names)):
        values = elapsed(names, times)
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
