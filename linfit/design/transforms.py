"""The value of an expression such as `log(y + 1)` or `bs(x, df=4)`. Only listed functions are ever called."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import basis_spline, poly

from linfit._base import limits
from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.design.sample import HeldSample, Sample, mean_of, recurrence
from linfit.formula.syntax import Node, is_constant_word

Functions = Mapping[str, Callable[..., Any]]
State = dict[str, Array]

_BAD_ARGUMENTS = (TypeError, ValueError, IndexError, KeyError, AttributeError)
_OPERATORS: dict[str, Callable[..., Any]] = {
    "neg": np.negative, "*": np.multiply, "/": np.divide, "^": np.power, "<": np.less, "<=": np.less_equal,
    ">": np.greater, ">=": np.greater_equal, "==": np.equal, "!=": np.not_equal, "&": np.logical_and,
    "|": np.logical_or, "+": lambda *parts: sum(parts),
}  # fmt: skip
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "C": lambda x: x,
    "factor": lambda x: x,
    "c": lambda *values: np.array(values, float),
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "logit": lambda p: np.log(p / (1 - p)),
    "round": lambda x, digits=0: np.round(x, int(digits)),
    "clip": lambda x, lower, upper: np.clip(x, lower, upper),
    "where": lambda test, yes, no: np.where(test, yes, no),
    "asin": np.arcsin,
    "Surv": lambda time, event: np.column_stack([time, event]),
}
_ELEMENTWISE |= {"ifelse": _ELEMENTWISE["where"], "as.factor": _ELEMENTWISE["C"]}


def _basis_size(name: str, value: float) -> int:
    if not (1 <= value <= limits.BASIS_COLUMNS and value == int(value)):
        raise ValueError(f"{name} must be a whole number from 1 to {limits.BASIS_COLUMNS}")
    return int(value)


def _learn_scale(sample: Sample, center: bool = True, scale: bool = True) -> State:
    x, counts = sample.points(2)
    centre = mean_of(x, counts) if center is True else float(center)
    squares = (counts * (x - centre) ** 2).sum()
    spread = np.sqrt(squares / (counts.sum() - 1)) if scale is True else float(scale or 1)
    if not spread > 0:
        raise ValueError("the column is constant")
    return {"centre": np.array([centre]), "spread": np.array([spread])}


def _scale(state: State, x: Array, *_: Any, **__: Any) -> Array:
    return (x - state["centre"]) / state["spread"]


def _learn_poly(sample: Sample, degree: float = 1, raw: bool = False) -> State:
    size = _basis_size("degree", degree)
    if raw:
        return {}
    x, counts = sample.points(size + 1)
    if len(np.unique(x)) <= size:
        raise ValueError("the degree must be less than the number of distinct values")
    alpha, beta = recurrence(x, counts, size + 1)
    return {"alpha": alpha[:size], "norms2": np.cumprod(beta)}


def _poly(state: State, x: Array, degree: float = 1, raw: bool = False) -> Array:
    size = _basis_size("degree", degree)
    if raw:
        return x[:, None] ** np.arange(1, size + 1)
    return np.asarray(poly(x, size, _state={key: dict(enumerate(values)) for key, values in state.items()}))


def _learn_bs(sample: Sample, df: float | None = None, knots: Any = None, degree: float = 3) -> State:
    order = _basis_size("degree", degree)
    if df is not None and knots is not None:
        raise ValueError("give df or knots, not both")
    count = 0 if df is None else _basis_size("df", df) - order
    if count < 0:
        raise ValueError(f"df must be at least the degree, {order}")
    low, *inner, high = sample.quantiles(np.linspace(0, 1, count + 2))
    if low == high:
        raise ValueError("the column is constant")
    if knots is not None:
        inner = sorted(np.atleast_1d(knots))
        if not (len(inner) <= limits.BASIS_COLUMNS and low < inner[0] and inner[-1] < high):
            raise ValueError("knots must lie within the range of the column")
    return {"knots": np.pad([low, *inner, high], order, mode="edge")}


def _bs(state: State, x: Array, df: float | None = None, knots: Any = None, degree: float = 3) -> Array:
    ends = {"lower_bound": state["knots"][0], "upper_bound": state["knots"][-1], "knots": state["knots"].tolist()}
    order = _basis_size("degree", degree)
    return np.column_stack(list(basis_spline(x, degree=order, extrapolation="extend", _state=ends).values()))


class _Stateful(NamedTuple):
    learn: Callable[..., State]
    apply: Callable[..., Array]


STATEFUL = {
    "scale": _Stateful(_learn_scale, _scale),
    "center": _Stateful(lambda sample: _learn_scale(sample, scale=False), _scale),
    "poly": _Stateful(_learn_poly, _poly),
    "bs": _Stateful(_learn_bs, _bs),
}


def _listed_name(node: Node) -> str:
    return node.value.removeprefix("numpy.").removeprefix("np.")


def _ufunc(name: str) -> np.ufunc | None:
    found = vars(np).get(name)
    return found if isinstance(found, np.ufunc) and found.nout == 1 and not found.signature else None


def is_listed(call: Node) -> bool:
    """Whether a formula may make this call without being given the function."""
    name = _listed_name(call)
    return name in _ELEMENTWISE or name in STATEFUL or _ufunc(name) is not None


def unknown_function(call: Node) -> LinfitError:
    return call.error(
        f"Unknown function {call.value!r}. A formula may call I, C, poly, bs, scale, center and NumPy's "
        f"elementwise functions. Give any other to fit, and again to load, "
        f"as functions={{{call.value!r}: ...}}. Nesting is written with square brackets: B[A]."
    )


def stateful_calls(node: Node, functions: Functions) -> list[Node]:
    """The calls in an expression that learn a state, inner ones first."""
    inner = [call for arg in node.args for call in stateful_calls(arg, functions)]
    learns = node.op == "call" and node.value not in functions and _listed_name(node) in STATEFUL
    return [*inner, node] if learns else inner


@dataclass
class Evaluator:
    """Evaluates expressions on columns. A transform learns its state on first use, and keeps it for new rows."""

    values: Mapping[str, Array]
    states: dict[str, State] = field(default_factory=dict)
    functions: Functions = field(default_factory=dict)
    freq: Array | None = None

    def column(self, node: Node, n: int) -> Array:
        """The expression's value, with a row per row of data and one or more columns."""
        with np.errstate(all="ignore"):
            value = self._value(node)
        if not isinstance(value, np.ndarray) or value.ndim not in (1, 2) or len(value) != n:
            raise node.error("This must give a number for each row of the data.")
        return value[:, None] if value.ndim == 1 else value

    def _value(self, node: Node) -> Any:
        if node.op == "number":
            return np.float64(node.value)
        if node.op == "name":
            return self.values[node.value] if node.value in self.values else node.value.lower() == "true"
        if node.op != "call" and node.op not in _OPERATORS:
            raise node.error("This is not arithmetic on columns and numbers. Make such a column in the data first.")
        args, options = self._arguments(node.args)
        function = self._function(node, len(args), options) if node.op == "call" else _OPERATORS[node.op]
        try:
            return np.asarray(function(*args, **options), float)[()]
        except _BAD_ARGUMENTS as error:
            raise _not_computed(node, error) from None

    def learn(self, call: Node, sample: Sample) -> None:
        """Learn the state of a call whose first argument is `sample`."""
        args, options = self._arguments(call.args[1:])
        try:
            with np.errstate(all="ignore"):
                self.states[call.text] = STATEFUL[_listed_name(call)].learn(sample, *args, **options)
        except _BAD_ARGUMENTS as error:
            raise _not_computed(call, error) from None

    def _arguments(self, nodes: Sequence[Node]) -> tuple[list[Any], dict[str, Any]]:
        args = [self._value(arg) for arg in nodes if arg.op != "="]
        return args, {arg.args[0].value: self._option(arg.args[1]) for arg in nodes if arg.op == "="}

    def _option(self, node: Node) -> Any:
        if node.op == "text":
            return node.value
        return node.value.lower() == "true" if is_constant_word(node) else self._value(node)

    def _function(self, node: Node, count: int, options: Mapping[str, Any]) -> Callable[..., Any]:
        if node.value in self.functions:
            # Copies, so that a function which writes to its argument cannot change what other terms read.
            return lambda *args, **named: self.functions[node.value](*map(np.copy, args), **named)
        name = _listed_name(node)
        if name in STATEFUL:
            return partial(self._stateful, node)
        if name in _ELEMENTWISE:
            return _ELEMENTWISE[name]
        if (ufunc := _ufunc(name)) is None:
            raise unknown_function(node)
        if options or count != ufunc.nin:
            raise node.error(f"{name} takes {ufunc.nin} argument{'s' * (ufunc.nin > 1)} and no option.")
        return ufunc

    def _stateful(self, node: Node, x: Array | None = None, /, *args: Any, **options: Any) -> Array:
        if x is None or np.ndim(x) != 1 or node.args[0].op == "=":
            raise ValueError("its first argument must be one column")
        if node.text not in self.states:
            if not np.isfinite(x).all():
                return x  # the caller reports the row
            self.learn(node, HeldSample(x, self.freq))
        return STATEFUL[_listed_name(node)].apply(self.states[node.text], x, *args, **options)


def _not_computed(node: Node, error: Exception) -> LinfitError:
    reason = str(error).rpartition("() ")[2].rstrip(".")
    return node.error(f"Cannot compute this: {reason}. Check its arguments.")


def monomial_degree(node: Node) -> float:
    """The degree of a product of powers of columns, such as `I(x^2*z)`; NaN for any other expression."""
    if node.op == "name":
        return 1
    if node.op == "call" and node.value == "I" and len(node.args) == 1:
        return monomial_degree(node.args[0])
    if node.op == "*":
        return sum(map(monomial_degree, node.args))
    if node.op == "^" and node.args[1].op == "number" and node.args[1].value.isdigit():
        return monomial_degree(node.args[0]) * float(node.args[1].value)
    return np.nan
