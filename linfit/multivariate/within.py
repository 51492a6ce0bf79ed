"""Within-subject factors, and the matrices M that turn a subject's responses into contrasts of them."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_choice, listed
from linfit.design.layout import Factor
from linfit.inference.lsmeans.contrasts import named_contrasts
from linfit.report.cells import plain_text

ContrastKind: TypeAlias = Literal["poly", "consecutive", "pairwise", "helmert", "control", "mean"]

_HIGHEST_DEGREE = 20


def read_within(given: Mapping[str, Iterable[object] | int], responses: Sequence[str]) -> list[Factor]:
    """The factors whose cells the responses are, the last varying fastest."""
    example = f"{{'time': {list(range(1, len(responses) + 1))}}}"
    if not isinstance(given, Mapping) or not given:
        raise LinfitError(f"repeated() takes a dict of within-subject factors and their levels, such as {example}.")
    factors = []
    for name, value in given.items():
        if isinstance(value, numbers.Integral):
            value = range(1, min(int(value), len(responses) + 1) + 1)
        levels = pd.Index(list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [])
        if len(levels) < 2 or not levels.is_unique or levels.isna().any():
            raise LinfitError(f"Give {name} a list of two or more different levels, or their number, as in {example}.")
        factors.append(Factor(str(name), str(name), tuple(levels.tolist())))
    sizes = [len(factor.levels) for factor in factors]
    if math.prod(sizes) != len(responses):
        raise LinfitError(
            f"The within-subject factors have {' × '.join(map(str, sizes))} levels, and there are {len(responses)} "
            f"responses ({listed(responses)}). Give one cell for each response, the last factor varying fastest."
        )
    return factors


def within_effects(factors: Sequence[Factor]) -> list[tuple[int, ...]]:
    """Every main effect and interaction, as the positions of its factors."""
    return [own for size in range(len(factors)) for own in itertools.combinations(range(len(factors)), size + 1)]


def effect_matrix(factors: Sequence[Factor], contrasts: Mapping[int, Array]) -> Array:
    """M: the Kronecker product of some factors' `contrasts` (a row each), and of 1/√levels for each other factor."""
    sizes = [len(factor.levels) for factor in factors]
    parts = [contrasts.get(position, np.full((1, size), size**-0.5)) for position, size in enumerate(sizes)]
    return reduce(np.kron, parts).T


def helmert(size: int) -> Array:
    """Each level less the mean of the later ones."""
    return np.eye(size)[:-1] - np.triu(np.ones((size, size)), 1)[:-1] / np.arange(size - 1, 0, -1)[:, None]


def unit_rows(rows: Array) -> Array:
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def factor_contrasts(factor: Factor, kind: ContrastKind, control: object) -> tuple[Array, list[str], list[str]]:
    """A family's rows, their labels, and notes. `control` is the level that has no row of its own, or None."""
    check_choice("within-subject contrast", kind, get_args(ContrastKind))
    size = len(factor.levels)
    names = [plain_text(level) for level in factor.levels]
    if control is not None and kind not in ("control", "mean"):
        raise LinfitError(f"The {kind!r} contrasts of {factor.name} have no control level. Leave out control=.")
    if kind == "helmert":
        return helmert(size), [f"{name} - later" for name in names[:-1]], []
    if kind in ("consecutive", "pairwise"):
        return named_contrasts(kind, pd.Index(factor.levels), None, "-")
    if kind == "poly":
        rows, labels, notes = named_contrasts(kind, pd.Index(factor.levels), min(size - 1, _HIGHEST_DEGREE), "-")
        # The notes after the first give the coefficients before they are scaled.
        return unit_rows(rows), labels, [f"{factor.name}: {notes[0]}"]
    base = size - 1 if control is None else factor.code(control)
    own = np.delete(np.eye(size), base, axis=0)
    others = names[:base] + names[base + 1 :]
    if kind == "control":
        return own - np.eye(size)[base], [f"{name} - {names[base]}" for name in others], []
    return own - (1 - own) / (size - 1), [f"{name} - others" for name in others], []
