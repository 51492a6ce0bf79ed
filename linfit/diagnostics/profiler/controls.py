"""What can be set in a profiler, and the rows of the design that settings make."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from linfit._base.arrays import Array, Codes, Level
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError, check_number, unknown
from linfit.design.columns import Columns
from linfit.design.layout import Covariate, Factor, Layout
from linfit.design.levels import quantity_of
from linfit.design.rows import covariate_values, numeric_columns
from linfit.design.transforms import Evaluator, Functions
from linfit.design.variables import recode
from linfit.formula.syntax import column_names, parse_tree, text_test
from linfit.inference.prediction import Points
from linfit.report.ordering import natural_order

_STEPS = {1: 100, 2: 25, 3: 10}
"""The least number of steps of a variable, by the most variables that one of its transforms reads."""


@dataclass(frozen=True, eq=False)
class Control:
    """The values or levels that a variable can take, in the order of drawing, and the position at which it starts."""

    name: str
    values: list[Level]
    start: int
    is_factor: bool


def round_values(low: float, high: float, least: int) -> list[float]:
    """The multiples of 1, 2 or 5 times a power of ten that divide the range into `least` steps or more."""
    if not low < high:
        return [low]
    exponent = math.floor(math.log10((high - low) / least))
    step = max(unit for unit in (1, 2, 5) if unit * 10.0**exponent <= (high - low) / least * (1 + 1e-9))
    multiples = range(math.floor(low / step / 10.0**exponent), math.ceil(high / step / 10.0**exponent) + 1)
    return [value for count in multiples if low <= (value := float(f"{count * step}e{exponent}")) <= high]


def _variables(source: Covariate | Factor) -> list[str]:
    return list(dict.fromkeys(column_names(parse_tree(source.source))))


class Controls:
    """A control for each variable of the fixed terms. Settings are arrays of positions, a row for each control.

    The `outcome` is a response with several levels. It gets the last control, which picks the level that is predicted.
    """

    def __init__(
        self, layout: Layout, at: Mapping[str, object] | None, functions: Functions, outcome: Factor | None
    ) -> None:
        if not isinstance(at, Mapping | None):
            raise LinfitError("at= takes a dict of variables and their values, such as at={'x': 10, 'A': 'a1'}.")
        self.layout = layout
        self._functions = functions
        at = dict(at or {})
        keys = dict.fromkeys(key for term in layout.terms for key in layout.products[term.product])
        self.covariates = {key: layout.covariates[key] for key in keys}
        factors = [layout.factors[name] for name in layout.margins.factors]
        # A comparison such as A == "a" follows the control of the factor A, if there is one.
        tests = {name: text_test(name) for name in layout.variables}
        self._tested = {name: test[0] for name, test in tests.items() if test and test[0] in layout.margins.factors}
        numeric = {name for own in self.covariates.values() for name in _variables(own)} - set(self._tested)
        # A factor made of a column that is a covariate too, as in x + cut(x), follows that column's control.
        self._tied = {f.name: f for f in factors if len(_variables(f)) == 1 and _variables(f)[0] in numeric}
        names = dict.fromkeys(name for term in layout.terms for label in term.variables for name in self._read(label))
        if not names:
            raise LinfitError("The model has no fixed term to profile. For its mean use lsmeans().")
        self.names = [*names, outcome.name] if outcome else list(names)
        for name in at:
            if name not in self.names:
                raise unknown("variable in at:", name, self.names)
        free = [factor for factor in factors if factor.name not in self._tied]
        cell = self._first_cell({factor.name: factor.code(at[factor.name]) for factor in free if factor.name in at})
        self.all = [self._number(name, at) if name in numeric else self._factor(name, cell[name]) for name in names]
        if outcome:
            start = outcome.code(at[outcome.name]) if outcome.name in at else 0
            self.all.append(Control(outcome.name, list(outcome.levels), start, is_factor=True))
        self.start = np.array([control.start for control in self.all])

    def setting(self, covariate: Covariate) -> list[str]:
        """The controls that set a covariate."""
        return list(dict.fromkeys(self._tested.get(name, name) for name in _variables(covariate)))

    def _read(self, label: str) -> list[str]:
        """The controls that set a term's factor or covariate."""
        if label in self.layout.factors:
            return _variables(self._tied[label]) if label in self._tied else [label]
        return next(self.setting(covariate) for covariate in self.covariates.values() if covariate.label == label)

    def _first_cell(self, given: Mapping[str, int]) -> dict[str, int]:
        """The first levels that the data have together with those given: a nested level needs its own parent."""
        margins = self.layout.margins
        matches = sum((margins.codes[name] == code for name, code in given.items()), np.zeros(len(margins.cells)))
        ranks = [np.argsort(natural_order(self.layout.factors[n].levels))[margins.codes[n]] for n in margins.factors]
        first = np.lexsort([*ranks[::-1], -matches])[0]
        return {name: given.get(name, int(margins.codes[name][first])) for name in margins.factors}

    def _factor(self, name: str, code: int) -> Control:
        levels = self.layout.factors[name].levels
        order = natural_order(levels).tolist()
        return Control(name, [levels[position] for position in order], order.index(code), is_factor=True)

    def _number(self, name: str, at: Mapping[str, object]) -> Control:
        mean, low, high = map(float, self.layout.variables[name])
        if text_test(name):  # it holds or it does not
            return Control(name, [0.0, 1.0], int(bool(at.get(name))), is_factor=False)
        given = at.get(name, mean)
        start = check_number(f"at[{name!r}]", quantity_of(given) if isinstance(given, date | timedelta) else given)
        company = max(len(read) for read in map(self.setting, self.covariates.values()) if name in read)
        values = {low, high, start, *round_values(min(low, start), max(high, start), _STEPS.get(company, 4))}
        for factor in self._tied.values():
            if _variables(factor) == [name] and all(isinstance(level, numbers.Real) for level in factor.levels):
                levels = [float(level) for level in factor.levels]
                if (min(levels), max(levels)) == (low, high):  # C(x) has no level between its values
                    start = start if name in at else min(levels, key=lambda level: abs(level - mean))
                    values = {start, *levels}
        return Control(name, sorted(values), sorted(values).index(start), is_factor=False)

    @cached_property
    def factor_codes(self) -> dict[str, tuple[int, Codes]]:
        """For each factor its control, and its level's code at each position of that control."""
        found = {}
        for name in self.layout.margins.factors:
            factor = self.layout.factors[name]
            number = self.names.index(self._read(name)[0])
            if name in self._tied:
                columns = Columns({self.names[number]: self.all[number].values})
                found[name] = number, recode(factor, columns, Evaluator({}, self.layout.states, self._functions))
            else:
                found[name] = number, natural_order(factor.levels)
        return found

    def evaluate(self, keys: Mapping[str, Covariate], positions: Mapping[str, Codes], n: int) -> dict[str, Array]:
        """Some covariates at n positions of the controls that they read. Where one is not defined it is NaN."""
        values = {}
        for name in {name for covariate in keys.values() for name in _variables(covariate)}:
            control = self.all[self.names.index(self._tested.get(name, name))]
            along = Columns({control.name: control.values}).numbers(name) if control.is_factor else control.values
            values[name] = np.array(along, float)[positions[control.name]]
        found = covariate_values(keys, Evaluator(values, self.layout.states, self._functions), n)
        return {key: np.where(np.isfinite(columns), columns, np.nan) for key, columns in found.items()}

    def points(self, settings: Codes) -> Points:
        n = settings.shape[1]
        positions = dict(zip(self.names, settings, strict=True))
        # Covariates that only random slopes read play no part in the population's mean.
        unused = {key: np.zeros((n, covariate.width)) for key, covariate in self.layout.covariates.items()}
        evaluated = unused | self.evaluate(self.covariates, positions, n)
        codes = {name: own[settings[number]] for name, (number, own) in self.factor_codes.items()}
        return Points(codes, numeric_columns(self.layout.products, evaluated, n))
