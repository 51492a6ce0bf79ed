"""The value of an expression such as `log(y + 1)` or `bs(x, df=4)`. Only listed functions are ever called."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from linfit._base import limits
from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.design import splines
from linfit.design.sample import HeldSample, Sample, mean_of
from linfit.design.splines import Numbers, State
from linfit.formula.factors import constant, named_arguments
from linfit.formula.syntax import FACTOR_CALLS, Node, is_constant_word

Functions = Mapping[str, Callable[..., Any]]

_BAD_ARGUMENTS = (TypeError, ValueError, IndexError, KeyError, AttributeError)
_OPERATORS: dict[str, Callable[..., Any]] = {
    "neg": np.negative, "not": np.logical_not, "*": np.multiply, "/": np.divide, "^": np.power,
    "%": np.mod, "//": np.floor_divide,
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal, "!=": np.not_equal,
    "&": np.logical_and, "|": np.logical_or, "+": lambda *parts: sum(parts),
}  # fmt: skip
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "c": lambda *values: np.array(values, float),
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "exp10": lambda x: 10.0**x,
    "logit": lambda p: np.log(p / (1 - p)),
    "round": lambda x, digits=0: np.round(x, int(digits)),
    "clip": lambda x, lower, upper: np.clip(x, lower, upper),
    "asin": np.arcsin,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ceiling": np.ceil,
    **dict.fromkeys(("where", "ifelse"), lambda test, yes, no: np.where(test, yes, no)),
    **dict.fromkeys(("I", "as.numeric", *FACTOR_CALLS), lambda x: x),
}
_OPTION_SYNONYMS = {"include_intercept": "intercept", "rescale": "scale"}


def _learn_scale(sample: Sample, center: bool = True, scale: bool = True, ddof: float = 1) -> State:
    x, counts = sample.points(2)
    centre = mean_of(x, counts) if center is True else float(center)
    squares = (counts * (x - centre) ** 2).sum()
    spread = np.sqrt(squares / (counts.sum() - ddof)) if scale is True else float(scale or 1)
    if not spread > 0:
        raise ValueError("the column is constant")
    return {"centre": np.array([centre]), "spread": np.array([spread])}


def _scale(state: State, x: Array, **_: object) -> Array:
    return np.asarray((x - state["centre"]) / state["spread"])


def _learn_cut(
    sample: Sample,
    breaks: Numbers,
    labels: object = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: float = 3,
) -> State:
    """As in R, a number of equal intervals reaches a thousandth of the range beyond each end."""
    if np.size(breaks) == 1:
        low, high = sample.quantiles(np.array([0.0, 1.0]))
        ends = np.linspace(low, high, splines.basis_size("the number of intervals", np.ravel(breaks)[0], 2) + 1)
        ends[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    else:
        ends = np.sort(breaks)
    if len(ends) > limits.BASIS_COLUMNS + 1 or not (np.diff(ends) > 0).all():
        raise ValueError(f"the breaks must differ, and make at most {limits.BASIS_COLUMNS} intervals")
    return {"breaks": ends}


def _cut(state: State, x: Array, include_lowest: bool = False, right: bool = True, **_: object) -> Array:
    """The number of each value's interval, from 1."""
    ends = state["breaks"]
    found = np.searchsorted(ends, x, "left" if right else "right")
    if include_lowest:
        found = np.where(x == ends[0 if right else -1], 1 if right else len(ends) - 1, found)
    return np.where((found > 0) & (found < len(ends)), found, np.nan)


def interval_labels(call: Node, state: State) -> list[str]:
    """The levels of a call of `cut`."""
    names = ["breaks", "labels", "include.lowest", "right", "dig.lab", "include_lowest"]
    given = named_arguments(call, call.args[1:], names)
    options = {name.replace(".", "_"): constant(node) for name, node in given.items() if name != "breaks"}
    count = len(state["breaks"]) - 1
    if options.get("labels") is False:
        return [str(number + 1) for number in range(count)]
    if labels := options.get("labels"):
        if not isinstance(labels, tuple) or len(set(labels)) != len(labels) or len(labels) != count:
            raise given["labels"].error(f"cut() needs {count} different labels, one for each interval.")
        return list(map(str, labels))
    for digits in range(int(str(options.get("dig_lab", 3))), 18):
        ends = [f"{end:.{digits}g}".replace("inf", "Inf") for end in state["breaks"]]
        if len(set(ends)) == len(ends):
            break
    right = options.get("right", True)
    found = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in itertools.pairwise(ends)]
    if options.get("include_lowest"):
        found[0 if right else -1] = f"[{found[0 if right else -1][1:-1]}]"
    return found


class _Stateful(NamedTuple):
    learn: Callable[..., State]  # its parameters after the sample are the transform's options
    apply: Callable[..., Array]


STATEFUL = {
    "scale": _Stateful(_learn_scale, _scale),
    "center": _Stateful(lambda sample: _learn_scale(sample, scale=False), _scale),
    "standardize": _Stateful(partial(_learn_scale, ddof=0), _scale),
    "poly": _Stateful(splines.learn_poly, splines.poly),
    "bs": _Stateful(splines.learn_bs, splines.bs),
    "ns": _Stateful(splines.learn_ns, splines.ns),
    "cr": _Stateful(partial(splines.learn_cardinal, False), partial(splines.cardinal, False)),
    "cc": _Stateful(partial(splines.learn_cardinal, True), partial(splines.cardinal, True)),
    "cut": _Stateful(_learn_cut, _cut),
}


@cache
def _option_names(transform: str) -> list[str]:
    return list(inspect.signature(STATEFUL[transform].learn).parameters)[1:]


def _listed_name(node: Node) -> str:
    return node.value.removeprefix("numpy.").removeprefix("np.")


def _ufunc(name: str) -> np.ufunc | None:
    found = np.__dict__.get(name)
    return found if isinstance(found, np.ufunc) and found.nout == 1 and not found.signature else None


def is_listed(call: Node) -> bool:
    """Whether a formula may make this call without being given the function."""
    name = _listed_name(call)
    return name in _ELEMENTWISE or name in STATEFUL or name == "Surv" or _ufunc(name) is not None


def unknown_function(call: Node) -> LinfitError:
    return call.error(
        f"Unknown function {call.value!r}. A formula may call I, C, {', '.join(STATEFUL)} and NumPy's "
        f"elementwise functions. Give any other to fit, and again to load, "
        f"as functions={{{call.value!r}: ...}}. Nesting is written with square brackets: B[A]."
    )


def stateful_calls(node: Node, functions: Functions) -> list[Node]:
    """The calls in an expression that learn a state, inner ones first."""
    inner = [call for arg in node.operands for call in stateful_calls(arg, functions)]
    learns = node.op == "call" and node.value not in functions and _listed_name(node) in STATEFUL
    return [*inner, node] if learns else inner


def survival_parts(call: Node) -> list[Node]:
    """The arguments of `Surv`, in the order time and event, or start, stop and event."""
    if len(call.args) not in (2, 3):
        raise call.error("Write Surv(time, event), or Surv(start, stop, event).")
    names = ["time", "event"] if len(call.args) == 2 else ["time", "time2", "event"]
    given = named_arguments(call, call.args, names)
    return [given[name] for name in names]


@dataclass
class Evaluator:
    """Evaluates expressions on columns. A transform learns its state on first use, and keeps it for new rows."""

    values: Mapping[str, Array]
    states: dict[str, State] = field(default_factory=dict)
    functions: Functions = field(default_factory=dict)
    freq: Array | None = None

    def column(self, node: Node, n: int) -> Array:
        """The expression's value, with a row per row of data and one or more columns."""
        if node.is_call("Surv") and node.value not in self.functions:
            return np.hstack([self.column(part, n) for part in survival_parts(node)])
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
        try:
            if node.op == "call" and node.value not in self.functions and _listed_name(node) in STATEFUL:
                return self._stateful(node)
            args, options = self._arguments(node.operands)
            function = self._function(node, len(args), options) if node.op == "call" else _OPERATORS[node.op]
            return np.asarray(function(*args, **options), float)[()]
        except _BAD_ARGUMENTS as error:
            raise _not_computed(node, error) from None

    def learn(self, call: Node, sample: Sample) -> None:
        """Learn the state of a call whose first argument is `sample`."""
        try:
            with np.errstate(all="ignore"):
                self.states[call.code] = STATEFUL[_listed_name(call)].learn(sample, **self._options(call))
        except _BAD_ARGUMENTS as error:
            raise _not_computed(call, error) from None

    def _options(self, call: Node) -> dict[str, Any]:
        """The arguments of a stateful call after the first, by name. R's dotted names and formulaic's are the same."""
        args, options = self._arguments(call.args[1:])
        names = _option_names(_listed_name(call))
        spelt = {name.casefold().replace(".", "_"): value for name, value in options.items()}
        found = dict(zip(names, args, strict=False)) | {_OPTION_SYNONYMS.get(key, key): spelt[key] for key in spelt}
        if len(found) < len(call.args) - 1:
            raise ValueError(f"it takes one column, and then {', '.join(names) or 'nothing'}")
        return found

    def _arguments(self, nodes: Sequence[Node]) -> tuple[list[Any], dict[str, Any]]:
        args = [self._option(arg) if arg.is_call("c") else self._value(arg) for arg in nodes if arg.op != "="]
        return args, {arg.args[0].value: self._option(arg.args[1]) for arg in nodes if arg.op == "="}

    def _option(self, node: Node) -> Any:
        if node.op == "none":
            return None
        if (
            node.op == "text"
            or is_constant_word(node)
            or (node.is_call("c") and node.args[:1] and node.args[0].op == "text")
        ):
            return constant(node)
        return self._value(node)

    def _function(self, node: Node, count: int, options: Mapping[str, Any]) -> Callable[..., Any]:
        if node.value in self.functions:
            # Copies, so that a function which writes to its argument cannot change what other terms read.
            return lambda *args, **named: self.functions[node.value](*map(np.copy, args), **named)
        name = _listed_name(node)
        if name in _ELEMENTWISE:
            return _ELEMENTWISE[name]
        if (ufunc := _ufunc(name)) is None:
            raise unknown_function(node)
        if options or count != ufunc.nin:
            raise node.error(f"{name} takes {ufunc.nin} argument{'s' if ufunc.nin > 1 else ''} and no option.")
        return ufunc

    def _stateful(self, call: Node) -> Array:
        x = self._value(call.args[0]) if call.args and call.args[0].op != "=" else None
        if x is None or np.ndim(x) != 1:
            raise ValueError("its first argument must be one column")
        if call.code not in self.states:
            if not np.isfinite(x).all():
                return np.asarray(x)  # the caller reports the row
            self.learn(call, HeldSample(x, self.freq))
        return STATEFUL[_listed_name(call)].apply(self.states[call.code], x, **self._options(call))


def _not_computed(node: Node, error: Exception) -> LinfitError:
    reason = str(error).rpartition("() ")[2].rstrip(".")
    return node.error(f"Cannot compute this: {reason}. Check its arguments.")


def checking_rows(functions: Functions, complain: Callable[[str], None]) -> Functions:
    """The user's functions, made to `complain` by name if their value for one row depends on the other rows."""
    return {name: partial(_checked_call, partial(complain, name), function) for name, function in functions.items()}


def _checked_call(complain: Callable[[], None], function: Callable[..., Any], /, *args: Any, **options: Any) -> Array:
    n = max((len(arg) for arg in args if np.ndim(arg)), default=0)
    rows = np.unique([n - 1, n // 2, n // 3])

    def part(arg: Any) -> Any:
        return arg[rows] if n > 1 and np.ndim(arg) and len(arg) == n else arg

    few = [part(arg) for arg in args]
    whole = np.asarray(function(*args, **options), float)
    try:
        again = function(*few, **{option: part(value) for option, value in options.items()}) if n > 1 else whole
        same = np.allclose(again, part(whole), rtol=1e-9, atol=0, equal_nan=True)
    except Exception:  # whatever a function raises on three rows, it needs the others
        same = False
    if not same:
        complain()
    return whole


def monomial_degree(node: Node) -> float:
    """The degree of a product of powers of columns, such as `I(x^2*z)`; NaN for any other expression."""
    if node.op == "name":
        return 1
    if node.is_call("I") and len(node.args) == 1:
        return monomial_degree(node.args[0])
    if node.op == "*":
        return sum(map(monomial_degree, node.args))
    if node.op == "^" and node.args[1].op == "number" and node.args[1].value.isdigit():
        return monomial_degree(node.args[0]) * float(node.args[1].value)
    return np.nan
