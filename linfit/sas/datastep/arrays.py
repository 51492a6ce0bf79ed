"""Expressions on whole columns at once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Mask
from linfit.sas.datastep.data_set import Column, Texts
from linfit.sas.datastep.sources import Source
from linfit.sas.datastep.variables import Term, Variable
from linfit.sas.language.tokens import Token
from linfit.sas.values.formats import Value
from linfit.sas.values.function import Function
from linfit.sas.values.operators import is_true
from linfit.sas.values.text import is_missing


def joined(parts: Sequence[Column]) -> Column:
    texts = [part for part in parts if isinstance(part, Texts)]
    if not texts:
        return np.concatenate([np.asarray(part) for part in parts])
    offsets = np.cumsum([0, *(len(part.levels) for part in texts)])
    codes = np.concatenate([part.codes + offset for part, offset in zip(texts, offsets, strict=False)])
    return Texts(codes, [level for part in texts for level in part.levels])


def constant(value: float | str, count: int = 1) -> Column:
    return Texts(np.zeros(count, np.intp), [value]) if isinstance(value, str) else np.full(count, value)


class Evaluator:
    """The values of terms on the stacked rows of `sources`. A column of one value stands for all rows.

    `invalid` counts, among the `active` rows, the results that are missing though no argument is.
    """

    def __init__(self, sources: Sequence[Source]) -> None:
        self.sources = sources
        self.count = sum(len(source.data.frame) for source in sources)
        self.columns: dict[Variable, Column] = {}
        self.active: Mask = np.ones(1, bool)
        self.invalid: Counter[Token] = Counter()

    def column(self, variable: Variable) -> Column:
        if variable not in self.columns:
            self.columns[variable] = self._load(variable)
        return self.columns[variable]

    def _load(self, variable: Variable) -> Column:
        if variable.name == "_N_":
            return np.arange(1.0, self.count + 1)
        is_flag = any(source.flag is variable for source in self.sources)
        names = [next((n for n, own in s.variables.items() if own is variable), None) for s in self.sources]
        if not is_flag and not any(names):
            return constant(variable.missing if variable.initial is None else variable.initial)
        parts = [
            source.column(name)
            if name
            else constant(float(source.flag is variable) if is_flag else variable.missing, len(source.data.frame))
            for source, name in zip(self.sources, names, strict=True)
        ]
        return joined(parts) if parts[1:] else parts[0]

    def truth(self, term: Term) -> Mask:
        return np.broadcast_to(self._truth(term), self.count)

    def _truth(self, term: Term) -> Mask:
        values = np.asarray(self.value(term, as_truth=True))
        return values if values.dtype == bool else is_true(values)

    def value(self, term: Term, as_truth: bool = False) -> Column:
        """With `as_truth`, the result of a comparison stays a mask."""
        if term.op == "constant":
            return constant(term.value)
        if term.op == "variable":
            return self.column(term.variables[0])
        values: np.ndarray
        if term.function is None:
            values = reduce(np.logical_and if term.op == "and" else np.logical_or, map(self._truth, term.args))
        elif term.function.on_arrays:
            values = self._on_arrays(term, term.function)
        else:
            return self._on_distinct(term, term.function)
        return values if as_truth else np.asarray(values, float)

    def _on_arrays(self, term: Term, function: Function) -> Array:
        args = [np.asarray(self.value(arg)) for arg in term.args]
        values = np.asarray(function.compute(*args))
        if values.dtype.kind != "f" or (finite := np.isfinite(values)).all():
            return values
        invalid = reduce(np.logical_and, (arg == arg for arg in args), ~finite & self.active)
        self.invalid[term.place] += int(np.broadcast_to(invalid, self.count).sum())
        return np.where(finite, values, np.nan)

    def _on_distinct(self, term: Term, function: Function) -> Column:
        """The function is called once for each combination of its arguments that occurs."""
        cells: Codes = np.zeros(1, np.intp)
        combinations: list[tuple[Value, ...]] = [()]
        for arg in map(self.value, term.args):
            codes, levels = (arg.codes, arg.levels) if isinstance(arg, Texts) else _factorized(arg)
            if len(combinations) == 1 or len(levels) == 1:
                cells = codes if len(combinations) == 1 else cells
                combinations = [(*before, level) for before in combinations for level in levels]
            else:
                cells, found = pd.factorize(cells * len(levels) + codes)
                combinations = [(*combinations[at // len(levels)], levels[at % len(levels)]) for at in found.tolist()]
        results = [function(*combination) for combination in combinations]
        if term.length:
            return Texts(cells, list(map(str, results)))
        pairs = zip(results, combinations, strict=True)
        invalid = np.array([result != result and not any(map(is_missing, args)) for result, args in pairs], bool)
        if invalid.any():
            self.invalid[term.place] += int(np.broadcast_to(invalid[cells] & self.active, self.count).sum())
        return np.array(results, float)[cells]


def _factorized(values: Array) -> tuple[np.ndarray, list[float]]:
    codes, levels = pd.factorize(values, use_na_sentinel=False)
    return codes, levels.tolist()
