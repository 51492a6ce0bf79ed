"""The operators, under SAS's rules: arithmetic on a missing number is missing, and it compares below all others."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit.sas import limits
from linfit.sas.values.function import Function


def is_true(x: Array) -> Mask:
    return np.asarray((x != 0) & (x == x))


def _equal(x: Array, y: Array) -> object:
    return (x == y) | ((x != x) & (y != y))


def _less(x: Array, y: Array) -> object:
    return (x < y) | ((x != x) & (y == y))


def _at_most(x: Array, y: Array) -> object:
    return (x <= y) | (x != x)


def _power(x: Array, y: Array) -> Array:
    return np.power(x, y) + 0 * (x + y)  # NumPy has 1 for NaN ** 0


def _on_numbers(compute: Callable[..., Any], takes: str = "nn") -> Function:
    return Function(takes, compute, on_arrays=True, cost=2, on_scalars=compute)


ARITHMETIC: dict[str, Function] = {
    "+": _on_numbers(operator.add),
    "-": _on_numbers(operator.sub),
    "*": _on_numbers(operator.mul),
    "/": _on_numbers(operator.truediv),
    "**": Function("nn", _power, on_arrays=True, cost=2, on_scalars=lambda x, y: math.pow(x, y) + 0 * (x + y)),
    "negative": _on_numbers(operator.neg, "n"),
    "<>": Function("nn", np.fmax, on_arrays=True),
    "><": Function("nn", np.minimum, on_arrays=True),
}
LOGIC: dict[str, Function] = {
    "not": _on_numbers(lambda x: (x == 0) | (x != x), "n"),
    "missing": _on_numbers(lambda x: x != x, "n"),
    "=": _on_numbers(_equal),
    "^=": _on_numbers(lambda x, y: (x != y) & ((x == x) | (y == y))),
    "<": _on_numbers(_less),
    "<=": _on_numbers(_at_most),
    ">": _on_numbers(lambda x, y: _less(y, x)),
    ">=": _on_numbers(lambda x, y: _at_most(y, x)),
}


def _comparison(test: Callable[[str, str], bool]) -> Function:
    def compare(first: str, second: str) -> bool:
        return test(first.rstrip(" "), second.rstrip(" "))

    return Function("tt", compare, cost=3, on_scalars=compare)


def _compare_starts(test: Callable[[str, str], bool], first: str, second: str) -> bool:
    return test(first[: len(second)], second[: len(first)])


def _is_like(text: str, pattern: str) -> bool:
    wildcards = {"%": "*", "_": "?", "*": "[*]", "?": "[?]", "[": "[[]"}
    return fnmatchcase(text.rstrip(), re.sub(r"[%_*?\[]", lambda found: wildcards[found[0]], pattern.rstrip()))


_TESTS = {
    "=": operator.eq, "^=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
ON_TEXT: dict[str, Function] = {
    **{name: _comparison(test) for name, test in _TESTS.items()},
    **{f"{name}:": Function("tt", partial(_compare_starts, test)) for name, test in _TESTS.items()},
    "contains": Function("tt", lambda text, part: part.rstrip() in text),
    "like": Function("tt", _is_like, cost=30),
    "||": Function("tt", lambda first, second: (first + second)[: limits.TEXT_LENGTH], sum),
}
