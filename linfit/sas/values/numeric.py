"""The functions of numbers: arithmetic, statistics across variables, dates and distributions."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special, stats

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.inference.multiplicity.correlated import independent_tail, product_tail
from linfit.inference.multiplicity.studentized import Studentized
from linfit.sas.values.formats import from_date, to_date
from linfit.sas.values.function import Function

_FUZZ = 1e-12


def _fuzzed(x: Array) -> Array:
    """A number within 1e-12 of a whole one is taken for it."""
    return np.where(np.abs(x - np.rint(x)) < _FUZZ, np.rint(x), x)


def _round(x: Array, unit: Array | float = 1.0) -> Array:
    """Halves go away from zero, also those that binary fractions miss by a rounding error."""
    multiples = np.sign(x) * np.floor(np.abs(x / unit) * (1 + 4e-16) + 0.5 + _FUZZ)
    inverse = _fuzzed(np.divide(1, unit))
    rounded = np.where(inverse == np.rint(inverse), multiples / inverse, multiples * unit)
    return np.where(np.greater(unit, 0), rounded + 0.0, np.nan)


def _mod(x: Array, y: Array) -> Array:
    rest = np.fmod(x, y)
    return np.where(np.minimum(np.abs(rest), np.abs(y) - np.abs(rest)) < _FUZZ * np.abs(y), 0.0, rest)


def _across(statistic: Callable[[Array, Array], Array]) -> Function:
    """A statistic of the arguments that are not missing, from their stack and their count."""

    def compute(*args: Array) -> Array:
        stack = np.array(np.broadcast_arrays(*args))
        return statistic(stack, (~np.isnan(stack)).sum(axis=0))

    return Function("n*", compute, on_arrays=True, cost=60)


def _sum(stack: Array, count: Array) -> Array:
    return np.where(count > 0, np.nansum(stack, axis=0), np.nan)


def _mean(stack: Array, count: Array) -> Array:
    return _sum(stack, count) / count


def _css(stack: Array, count: Array) -> Array:
    return _sum((stack - _mean(stack, count)) ** 2, count)


def _variance(stack: Array, count: Array) -> Array:
    return _css(stack, count) / (count - 1)


def _median(*args: float) -> float:
    present = sorted(x for x in args if x == x)
    return (present[len(present) // 2] + present[(len(present) - 1) // 2]) / 2


def _ranked(sign: int, k: float, *args: float) -> float:
    return sign * sorted(sign * x for x in args if x == x)[int(k) - 1] if k >= 1 else math.nan


_ELEMENTWISE: dict[str, tuple[str, Callable[..., Array]]] = {
    "abs": ("n", np.abs), "exp": ("n", np.exp), "log": ("n", np.log), "log10": ("n", np.log10), "log2": ("n", np.log2),
    "log1px": ("n", np.log1p), "sqrt": ("n", np.sqrt), "sign": ("n", np.sign), "sin": ("n", np.sin),
    "cos": ("n", np.cos), "tan": ("n", np.tan), "arsin": ("n", np.arcsin), "arcos": ("n", np.arccos),
    "atan": ("n", np.arctan), "atan2": ("nn", np.arctan2), "sinh": ("n", np.sinh), "cosh": ("n", np.cosh),
    "tanh": ("n", np.tanh), "arsinh": ("n", np.arcsinh), "arcosh": ("n", np.arccosh), "artanh": ("n", np.arctanh),
    "gamma": ("n", special.gamma), "lgamma": ("n", special.gammaln), "digamma": ("n", special.digamma),
    "beta": ("nn", special.beta), "erf": ("n", special.erf), "erfc": ("n", special.erfc),
    "logistic": ("n", special.expit), "divide": ("nn", np.divide), "round": ("nN", _round), "mod": ("nn", _mod),
    "int": ("n", lambda x: np.trunc(_fuzzed(x))),
    "floor": ("n", lambda x: np.floor(_fuzzed(x))),
    "ceil": ("n", lambda x: np.ceil(_fuzzed(x))),
    "fact": ("n", lambda n: np.where(n == np.floor(n), np.rint(special.gamma(n + 1)), np.nan)),
    "comb": ("nn", lambda n, r: np.where((r >= 0) & (r <= n), np.rint(special.binom(n, r)), np.nan)),
    "probnorm": ("n", special.ndtr),
    "probit": ("n", special.ndtri),
    "probchi": ("nnN", lambda x, df, nc=None: special.chdtr(df, x) if nc is None else special.chndtr(x, df, nc)),
    "cinv": ("nnN", lambda p, df, nc=None: special.chdtri(df, 1 - p) if nc is None else special.chndtrix(p, df, nc)),
    "probt": ("nnN", lambda x, df, nc=None: special.stdtr(df, x) if nc is None else special.nctdtr(df, nc, x)),
    "tinv": ("nnN", lambda p, df, nc=None: special.stdtrit(df, p) if nc is None else special.nctdtrit(df, nc, p)),
    "probf": ("nnnN", lambda x, a, b, nc=None: special.fdtr(a, b, x) if nc is None else special.ncfdtr(a, b, nc, x)),
    "finv": ("nnnN", lambda p, a, b, nc=None: special.fdtri(a, b, p) if nc is None else special.ncfdtri(a, b, nc, p)),
    "probbeta": ("nnn", lambda x, a, b: special.betainc(a, b, x)),
    "betainv": ("nnn", lambda p, a, b: special.betaincinv(a, b, p)),
    "probgam": ("nn", lambda x, a: special.gammainc(a, x)),
    "gaminv": ("nn", lambda p, a: special.gammaincinv(a, p)),
    "poisson": ("nn", lambda mean, n: special.pdtr(n, mean)),
    "probbnml": ("nnn", lambda p, n, m: np.where(m == n, 1.0, special.betainc(n - m, m + 1, 1 - p))),
}  # fmt: skip

# By the first four letters of SAS's name: SciPy's distribution, and its arguments from SAS's parameters.
_DISTRIBUTIONS: dict[str, Callable[..., tuple[stats.rv_continuous, tuple[float, ...]]]] = {
    "norm": lambda mean=0, sd=1: (stats.norm, (mean, sd)),
    "gaus": lambda mean=0, sd=1: (stats.norm, (mean, sd)),
    "t": lambda df, nc=0: (stats.nct, (df, nc)) if nc else (stats.t, (df,)),
    "f": lambda a, b, nc=0: (stats.ncf, (a, b, nc)) if nc else (stats.f, (a, b)),
    "chis": lambda df, nc=0: (stats.ncx2, (df, nc)) if nc else (stats.chi2, (df,)),
    "beta": lambda a, b, low=0, high=1: (stats.beta, (a, b, low, high - low)),
    "gamm": lambda shape, scale=1: (stats.gamma, (shape, 0, scale)),
    "expo": lambda scale=1: (stats.expon, (0, scale)),
    "unif": lambda low=0, high=1: (stats.uniform, (low, high - low)),
    "logi": lambda mean=0, scale=1: (stats.logistic, (mean, scale)),
    "logn": lambda mean=0, sd=1: (stats.lognorm, (sd, 0, math.exp(mean))),
    "weib": lambda shape, scale=1: (stats.weibull_min, (shape, 0, scale)),
    "cauc": lambda centre=0, scale=1: (stats.cauchy, (centre, scale)),
    "bern": lambda p: (stats.bernoulli, (p,)),
    "bino": lambda p, n: (stats.binom, (n, p)),
    "pois": lambda mean: (stats.poisson, (mean,)),
    "negb": lambda p, n: (stats.nbinom, (n, p)),
    "geom": lambda p: (stats.geom, (p, -1)),
}


def _distribution(method: str, name: str, x: float, *parameters: float) -> float:
    try:
        family, arguments = _DISTRIBUTIONS[name.strip().casefold()[:4]](*parameters)
    except (KeyError, TypeError):
        raise LinfitError(f"The distribution {name.strip()!r} is not supported with these parameters.") from None
    return float(getattr(family, method if hasattr(family, method) else method.replace("pdf", "pmf"))(x, *arguments))


def _probmc(name: str, q: float, probability: float, df: float, count: float) -> float:
    """For groups of one size. Of the quantile and the probability, the one that is missing is returned."""
    kind = name.strip().casefold()
    if kind not in ("range", "dunnett1", "dunnett2", "maxmod"):
        raise LinfitError(f"PROBMC is supported for RANGE, DUNNETT1, DUNNETT2 and MAXMOD, not for {name.strip()!r}.")
    df = math.inf if df != df else df
    if not (1 <= count <= 10_000 and df >= 1 and (q == q or 0 < probability < 1)):
        return math.nan
    if kind == "range":
        return float(
            stats.studentized_range.cdf(q, count, df) if q == q else stats.studentized_range.ppf(probability, count, df)
        )
    sides = 1 if kind == "dunnett1" else 2
    loadings = np.full(int(count), math.sqrt(0.5))
    tail = independent_tail(int(count), sides) if kind == "maxmod" else product_tail(loadings, sides)
    maximum = Studentized(tail, int(count), sides)
    if q != q:
        return float(maximum.critical(1 - probability, np.array([df]))[0])
    return 0.0 if q <= 0 and sides == 2 else float(1 - maximum.tail(np.array([q]), np.array([df]))[0])


_MONTHS = {"month": 1, "qtr": 3, "quarter": 3, "semiyear": 6, "year": 12}
_DAYS = {"day": 1, "week": 7}


def _interval(name: str) -> str:
    key = name.strip().casefold()
    if (key := key if key in _MONTHS | _DAYS else key.removesuffix("s")) not in _MONTHS | _DAYS:
        raise LinfitError(f"The interval {name.strip()!r} is not supported. Use DAY, WEEK, MONTH, QTR or YEAR.")
    return key


def _period(interval: str, days: float) -> int:
    """The number of the interval that holds the day. Day 2, the third of January 1960, is a Sunday."""
    if interval in _DAYS:
        return math.floor(days - 2) // _DAYS[interval]
    date = to_date(days)
    return (12 * date.year + date.month - 1) // _MONTHS[interval]


def _first_day(interval: str, period: int) -> float:
    if interval in _DAYS:
        return period * _DAYS[interval] + 2.0
    year, month = divmod(period * _MONTHS[interval], 12)
    return from_date(year, month + 1, 1)


def _same_day(interval: str, days: float, steps: int) -> float:
    """A day that the month lacks becomes its last."""
    if interval in _DAYS:
        return math.floor(days) + steps * _DAYS[interval]
    month = _period("month", days) + steps * _MONTHS[interval]
    return min(_first_day("month", month) + to_date(days).day, _first_day("month", month + 1)) - 1


def _intnx(name: str, start: float, steps: float, alignment: str = "b") -> float:
    interval = _interval(name)
    period = _period(interval, start) + int(steps)
    first = _first_day(interval, period)
    last = _first_day(interval, period + 1) - 1
    known = {"b": first, "e": last, "m": (first + last) // 2, "s": _same_day(interval, start, int(steps))}
    if (key := alignment.strip().casefold()[:1]) not in known:
        raise LinfitError(f"The alignment {alignment.strip()!r} of INTNX is none of B, M, E and S.")
    return known[key]


def _intck(name: str, start: float, end: float, method: str = "d") -> float:
    """The boundaries that lie between; or with the method C, the anniversaries of the start."""
    interval = _interval(name)
    count = _period(interval, end) - _period(interval, start)
    if method.strip().casefold()[:1] == "c":
        count -= np.sign(count) * (np.sign(count) * (_same_day(interval, start, count) - math.floor(end)) > 0)
    return float(count)


def _constant(name: str) -> float:
    known = {"pi": math.pi, "e": math.e, "euler": np.euler_gamma, "maceps": 2.0**-52}
    known |= {"big": float(np.finfo(float).max), "small": float(np.finfo(float).tiny)}
    if name.strip().casefold() not in known:
        raise LinfitError(f"The constant {name.strip()!r} is not supported.")
    return known[name.strip().casefold()]


# Not math.log or math.exp, whose last bit may differ from that of NumPy on a whole column.
_QUICK: dict[str, Callable[[float], float]] = {"sqrt": math.sqrt, "abs": abs}
_METHODS = {
    "cdf": "cdf", "sdf": "sf", "pdf": "pdf", "pmf": "pdf", "quantile": "ppf", "squantile": "isf", "logpdf": "logpdf",
    "logcdf": "logcdf", "logsdf": "logsf",
}  # fmt: skip

NUMERIC: dict[str, Function] = {
    **{name: Function(takes, compute, on_arrays=True, cost=10) for name, (takes, compute) in _ELEMENTWISE.items()},
    **{name: Function("tnN*", partial(_distribution, method), cost=500) for name, method in _METHODS.items()},
    **{name: Function("n", _ELEMENTWISE[name][1], on_arrays=True, on_scalars=quick) for name, quick in _QUICK.items()},
    "probmc": Function("tnnnn", _probmc, cost=200_000),
    "constant": Function("t", _constant),
    "n": _across(lambda stack, count: count),
    "nmiss": _across(lambda stack, count: len(stack) - count),
    "sum": _across(_sum),
    "mean": _across(_mean),
    "css": _across(_css),
    "uss": _across(lambda stack, count: _sum(stack**2, count)),
    "var": _across(_variance),
    "std": _across(lambda stack, count: np.sqrt(_variance(stack, count))),
    "stderr": _across(lambda stack, count: np.sqrt(_variance(stack, count) / count)),
    "cv": _across(lambda stack, count: 100 * np.sqrt(_variance(stack, count)) / _mean(stack, count)),
    "geomean": _across(lambda stack, count: np.exp(_mean(np.log(stack), count))),
    "min": _across(lambda stack, _: np.fmin.reduce(stack)),
    "max": _across(lambda stack, _: np.fmax.reduce(stack)),
    "range": _across(lambda stack, _: np.fmax.reduce(stack) - np.fmin.reduce(stack)),
    "median": Function("n*", _median),
    "smallest": Function("nn*", partial(_ranked, 1)),
    "largest": Function("nn*", partial(_ranked, -1)),
    "coalesce": Function("n*", lambda *args: next((x for x in args if x == x), math.nan)),
    "choosen": Function("nn*", lambda at, *args: args[int(at) - 1 if at > 0 else int(at) or len(args)]),
    "whichn": Function("nn*", lambda x, *args: args.index(x) + 1 if x in args else 0 * x),
    "ifn": Function(
        "nnnN",
        lambda test, yes, no, lost=None: np.where(test != test, no if lost is None else lost, np.where(test, yes, no)),
        on_arrays=True,
        cost=20,
    ),
    "mdy": Function("nnn", lambda month, day, year: from_date(year, month, day)),
    "year": Function("n", lambda days: to_date(days).year),
    "month": Function("n", lambda days: to_date(days).month),
    "day": Function("n", lambda days: to_date(days).day),
    "qtr": Function("n", lambda days: (to_date(days).month + 2) // 3),
    "weekday": Function("n", lambda days: to_date(days).isoweekday() % 7 + 1),
    "intck": Function("tnnT", _intck, cost=10),
    "intnx": Function("tnnT", _intnx, cost=20),
    "datepart": Function("n", lambda seconds: seconds // 86_400),
    "hms": Function("nnn", lambda hours, minutes, seconds: 3600 * hours + 60 * minutes + seconds),
}


class Lehmer:
    """The stream that all of a step's RANUNI, RANNOR and RANEXP share: s ← 397204094 s mod (2³¹ − 1).

    The first call's seed starts it. A seed that is not positive stands for SAS's clock.
    """

    _MODULUS = 2**31 - 1

    def __init__(self) -> None:
        self.state = 0
        self.from_clock = False

    def uniform(self, seed: float) -> float:
        if not self.state:
            self.from_clock = not 1 <= seed < self._MODULUS
            self.state = int(np.random.default_rng().integers(1, self._MODULUS)) if self.from_clock else int(seed)
        self.state = self.state * 397_204_094 % self._MODULUS
        return self.state / self._MODULUS

    def normal(self, seed: float) -> float:
        """Box and Muller's transformation."""
        return math.sqrt(-2 * math.log(self.uniform(seed))) * math.cos(2 * math.pi * self.uniform(seed))

    def functions(self) -> dict[str, Function]:
        return {
            **dict.fromkeys(("ranuni", "uniform"), Function("n", self.uniform, cost=2, remembers=True)),
            **dict.fromkeys(("rannor", "normal"), Function("n", self.normal, cost=2, remembers=True)),
            "ranexp": Function("n", lambda seed: -math.log(self.uniform(seed)), cost=2, remembers=True),
        }
