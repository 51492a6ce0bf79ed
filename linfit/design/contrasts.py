"""The order of levels and the contrasts that a formula asks for, once a factor's levels are known."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from linfit._base import limits
from linfit._base.arrays import Array, Codes, Level, Mask
from linfit._base.errors import listed, unknown
from linfit.design import splines
from linfit.design.layout import Contrasts
from linfit.design.levels import level_codes
from linfit.design.sample import HeldSample
from linfit.formula.factors import CodingSpec, Constant

_DEGREES = (".L", ".Q", ".C")


def _code(coding: CodingSpec, levels: Sequence[Level], level: Constant) -> int:
    code = level_codes(levels, [level])[0]
    if code < 0:
        raise coding.call.error(str(unknown("level", level, levels)))
    return code


def chosen_order(coding: CodingSpec | None, levels: Sequence[Level], used: Mask) -> Codes | None:
    """The levels' numbers in the order that `levels=` or `relevel` gives them, if either does."""
    if coding is None or (coding.levels is None and coding.first is None):
        return None
    chosen = [code for code in level_codes(levels, coding.levels or ()) if code >= 0]
    left_out = [level for code, level in enumerate(levels) if used[code] and code not in set(chosen)]
    if coding.levels is not None and left_out:
        raise coding.call.error(f"levels= leaves out {listed(left_out)}. List every level, or drop those rows first.")
    first = [] if coding.first is None else [_code(coding, levels, coding.first)]
    return np.array(list(dict.fromkeys([*first, *chosen, *range(len(levels))])), np.intp)


def contrasts_of(coding: CodingSpec | None, levels: Sequence[Level]) -> Contrasts | None:
    """The contrasts of formulaic's `contr`, with its labels."""
    if coding is None or coding.kind is None:
        return None
    options = dict(coding.options)
    if coding.kind in ("treatment", "sas"):
        default = levels[0 if coding.kind == "treatment" else -1] if coding.first is None else coding.first
        base = _code(coding, levels, options.get("base", default))
        return Contrasts("base", f"each level is compared with {levels[base]}", base)
    if coding.kind == "sum":
        return Contrasts("sum", "the effects add to zero")
    size = len(levels)
    if size > limits.BASIS_COLUMNS:
        raise coding.call.error(f"These contrasts take up to {limits.BASIS_COLUMNS} levels, and there are {size:,}.")
    try:
        matrix, labels, description = _MATRICES[coding.kind](levels, **options)
        if matrix.shape != (size, size - 1) or np.linalg.matrix_rank(np.column_stack([np.ones(size), matrix])) < size:
            raise ValueError(f"they need {size} rows, and {size - 1} columns that are independent of the constant")
    except (ValueError, TypeError) as error:
        raise coding.call.error(f"Cannot make these contrasts: {error}.") from None
    return Contrasts("matrix", description, matrix=matrix, labels=tuple(labels))


Coded = tuple[Array, list[str], str]


def _helmert(levels: Sequence[Level], reverse: Constant = True, scale: Constant = False) -> Coded:
    size = len(levels)
    steps = np.arange(1, size)
    matrix = np.eye(size, size - 1, -1) * steps - np.triu(np.ones((size, size - 1)))
    matrix = matrix / (steps + 1) if scale else matrix
    if reverse:
        return matrix, [f"H.{level}" for level in levels[1:]], "Helmert, each level against those before it"
    return matrix[::-1, ::-1], [f"H.{level}" for level in levels[:-1]], "Helmert, each level against those after it"


def _differences(levels: Sequence[Level], backward: Constant = True) -> Coded:
    size = len(levels)
    matrix = np.arange(1, size) / size - np.triu(np.ones((size, size - 1)))
    if backward:
        return matrix, [f"D.{level}" for level in levels[1:]], "each level less the one before it"
    return -matrix, [f"D.{level}" for level in levels[:-1]], "each level less the one after it"


def _polynomials(levels: Sequence[Level], scores: Constant | None = None) -> Coded:
    x = np.arange(len(levels), dtype=float) if scores is None else np.array(scores, float)
    if x.shape != (len(levels),):
        raise ValueError(f"scores needs a number for each of the {len(levels)} levels")
    matrix = splines.poly(splines.learn_poly(HeldSample(x, None), len(x) - 1), x)
    labels = [_DEGREES[k] if k < len(_DEGREES) else f"^{k + 1}" for k in range(len(x) - 1)]
    return matrix, labels, f"orthogonal polynomials in {'equal steps' if scores is None else 'the scores'}"


def _custom(levels: Sequence[Level], contrasts: Constant = ()) -> Coded:
    return np.array(contrasts, float), [str(k) for k in range(1, len(levels))], "the columns given"


_MATRICES: dict[str, Callable[..., Coded]] = {
    "helmert": _helmert,
    "diff": _differences,
    "poly": _polynomials,
    "custom": _custom,
}
