"""Adjustments of p values and limits for a family of estimates."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from scipy import special
from scipy.sparse import csr_array, diags

from linfit._base.arrays import Array, Mask
from linfit._base.errors import LinfitError, check_alpha, check_choice
from linfit.contract.denominators import TestedEffect
from linfit.design.hypotheses import hypothesis
from linfit.inference.anova import f_tail
from linfit.inference.functions import Functions
from linfit.inference.multiplicity import correlated, studentized_range
from linfit.inference.multiplicity.studentized import Studentized
from linfit.inference.outcomes import joint_rows
from linfit.linalg import pivoted_root

Alternative = Literal["two-sided", "less", "greater"]
Adjustment = Literal[
    "none", "bonferroni", "sidak", "holm", "fdr", "scheffe", "smm", "tukey", "dunnett", "mvt", "simulate"
]
AdjustmentDf = Literal["row", "source"]

METHODS = {
    "none": "unadjusted t",
    "bonferroni": "Bonferroni",
    "sidak": "Šidák",
    "holm": "Holm",
    "fdr": "false discovery rate (Benjamini-Hochberg)",
    "scheffe": "Scheffé",
    "smm": "studentized maximum modulus",
    "tukey": "Tukey-Kramer",
    "dunnett": "Dunnett",
    "mvt": "multivariate t",
    "simulate": "simulation",
}

_MOST_INTEGRATED, _MOST_SIMULATED = 2_500, 200_000  # rows
_MOST_SAMPLES = 100_000_000


@dataclass(frozen=True)
class Testing:
    """How the rows of an estimates table are tested."""

    __test__ = False  # despite its name, nothing for pytest to collect

    alpha: float = 0.05
    alternative: Alternative = "two-sided"
    adjust: Adjustment = "none"
    null: Array | float = 0.0
    adjust_df: AdjustmentDf = "row"
    seed: int | None = None
    samples: int | None = None
    means: int | None = None  # how many means the rows compare, if they are all their pairs
    control: bool = False  # whether the rows compare means with one control
    grouped: bool = False  # whether the rows are several families, each adjusted on its own

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_choice("alternative", self.alternative, get_args(Alternative))
        check_choice("adjustment", self.adjust, METHODS)
        check_choice("adjust_df", self.adjust_df, get_args(AdjustmentDf))
        if self.seed is not None and not (is_whole(self.seed) and self.seed >= 0):
            raise LinfitError(f"seed must be a whole number, 0 or more, not {self.seed!r}.")
        if self.samples is not None and not (is_whole(self.samples) and 100 <= self.samples <= _MOST_SAMPLES):
            raise LinfitError(f"samples must be a whole number from 100 to {_MOST_SAMPLES:,}, not {self.samples!r}.")

    @property
    def sides(self) -> int:
        return 2 if self.alternative == "two-sided" else 1

    def idle_options(self) -> list[str]:
        """Notes on the options that were given, and that the method has no use for."""
        given = [name for name in ("seed", "samples") if getattr(self, name) is not None and self.adjust != "simulate"]
        notes = [f"{name}= has no effect: only adjust='simulate' draws random numbers." for name in given]
        if self.adjust_df == "source" and self.adjust == "none":
            notes.append("adjust_df= has no effect without an adjustment.")
        return notes


def is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


@dataclass(frozen=True)
class Family:
    """The rows that are adjusted together: those of `functions` that are `tested`, with their t and df."""

    functions: Functions
    tested: Mask
    t: Array
    df: Array

    @classmethod
    def of(cls, functions: Functions, t: Array) -> Family:
        tested = ~np.isnan(t + functions.df)
        return cls(functions, tested, t[tested], functions.df[tested])

    def __str__(self) -> str:
        return "1 test" if len(self.t) == 1 else f"{len(self.t):,} tests"

    def factors(self) -> tuple[csr_array, Array]:
        """S and A such that the rows' correlations are S A (S A)′. Pairs are formed by S from their means."""
        covariance = replace(self.functions, pairs=None).covariance()
        if self.functions.pairs is None:
            root = pivoted_root(covariance[np.ix_(self.tested, self.tested)])
            return csr_array(diags(1 / np.linalg.norm(root, axis=1))), root
        root = pivoted_root(covariance)
        unit = csr_array(diags(np.ones(len(covariance))))
        inner = root @ root.T
        (i, j) = (positions[self.tested] for positions in self.functions.pairs)
        return csr_array(diags((inner[i, i] + inner[j, j] - 2 * inner[i, j]) ** -0.5) @ (unit[i] - unit[j])), root

    def require_at_most(self, rows: int, method: str) -> None:
        if len(self.t) > rows:
            raise LinfitError(
                f"adjust={method!r} takes at most {rows:,} rows, and there are {len(self.t):,}. "
                "Use 'sidak', or 'tukey' for all pairs."
            )


@dataclass(frozen=True)
class Adjusted:
    p: Array
    critical: Array  # NaN where the method has no simultaneous limits
    note: str


def t_tail(t: Array, df: Array, alternative: Alternative = "two-sided") -> Array:
    return np.asarray(
        special.stdtr(np.minimum(df, 1e15), -_directed(t, alternative)) * (2 if alternative == "two-sided" else 1)
    )


def t_critical(alpha: float, df: Array, alternative: Alternative = "two-sided") -> Array:
    distinct, which = np.unique(np.minimum(df, 1e15), return_inverse=True)
    points: Array = -special.stdtrit(distinct, alpha / (2 if alternative == "two-sided" else 1))
    return points[which].reshape(np.shape(df))


def _directed(t: Array, alternative: Alternative) -> Array:
    """The statistic that is large when the alternative holds."""
    return np.abs(t) if alternative == "two-sided" else -t if alternative == "less" else t


def adjust(family: Family, testing: Testing) -> Adjusted:
    """Adjusted p values and critical values by the method of `testing`, or by the nearest one that fits the family."""
    method = testing.adjust
    remarks = []
    if method == "tukey" and not (testing.means and testing.sides == 2):
        method = "dunnett" if testing.control else "sidak"
        remarks.append("Tukey's method needs all pairs, two-sided, so this is used in its place.")
    if method == "dunnett" and not testing.control:
        remarks.append("The rows are not differences from a control, so this is used in place of Dunnett's method.")
        method = "mvt"
    family, on_df = with_df(family, testing)
    adjusted = _ADJUSTERS[method](family, replace(testing, adjust=method))
    return replace(adjusted, note=" ".join([f"Adjustment: {METHODS[method]}, {adjusted.note}", *remarks, *on_df]))


def with_df(family: Family, testing: Testing) -> tuple[Family, list[str]]:
    """The family with the df that its adjustment uses, and any remark on them."""
    if testing.adjust_df == "source":
        df, source = _source_df(family.functions)
        return replace(family, df=np.full(len(family.t), df)), [f"It uses the {df:.4g} df of {source}."]
    differ = (family.df < family.df.max() * (1 - 1e-6)).any()
    return family, ["Each row is adjusted with its own df."] if differ else []


def _source_df(functions: Functions) -> tuple[float, str]:
    """The denominator df of the last term that the rows name, as SAS's ADJDFE=SOURCE takes them."""
    fit = functions.fit
    tested = {term.label: number for number, term in enumerate(fit.layout.terms) if term.variables}
    if label := next((label for label in reversed(functions.effect.terms) if label in tested), None):
        rows = joint_rows(fit, hypothesis(fit.layout, fit.span, tested[label], 3).rows)
        df = Functions.working(fit, rows, TestedEffect((label,))).test().den_df
        source = f"the type III test of {label}"
    else:
        df = functions.test().den_df
        source = "the joint test of the rows"
    if not df > 0:
        raise LinfitError(f"adjust_df='source' needs the df of {source}, which has none. Use adjust_df='row'.")
    return df, source


def _bonferroni(family: Family, testing: Testing) -> Adjusted:
    count = len(family.t)
    p = t_tail(family.t, family.df, testing.alternative)
    critical = t_critical(testing.alpha / count, family.df, testing.alternative)
    return Adjusted(np.minimum(count * p, 1), critical, f"for {family}.")


def _sidak(family: Family, testing: Testing) -> Adjusted:
    count = len(family.t)
    p = t_tail(family.t, family.df, testing.alternative)
    critical = t_critical(-np.expm1(np.log1p(-testing.alpha) / count), family.df, testing.alternative)
    with np.errstate(divide="ignore"):
        return Adjusted(-np.expm1(count * np.log1p(-p)), critical, f"for {family}.")


def stepwise(p: Array, method: Adjustment) -> Array:
    """Holm's step-down p values, or Benjamini and Hochberg's step-up ones."""
    count = len(p)
    order = np.argsort(p)
    adjusted = np.empty(count)
    if method == "holm":
        adjusted[order] = np.maximum.accumulate(p[order] * np.arange(count, 0, -1))
    else:
        adjusted[order] = np.minimum.accumulate((p[order] * count / np.arange(1, count + 1))[::-1])[::-1]
    return np.minimum(adjusted, 1)


def _stepwise(family: Family, testing: Testing) -> Adjusted:
    p = stepwise(t_tail(family.t, family.df, testing.alternative), testing.adjust)
    return Adjusted(p, np.full(len(p), np.nan), f"for {family}. It has no limits.")


def _scheffe(family: Family, testing: Testing) -> Adjusted:
    rank = len(family.functions.independent())
    t = _directed(family.t, testing.alternative)
    df = family.df
    squares = rank * special.fdtri(rank, np.minimum(df, 1e10), 1 - testing.alpha)
    critical = np.sqrt(np.where(df > 1e10, special.chdtri(rank, testing.alpha), squares))
    adjusted = np.where(t < 0, 1, f_tail(t**2 / rank, np.full(len(t), rank), df))
    one_sided = " It covers each contrast and its negative, so one side gains nothing." if testing.sides == 1 else ""
    return Adjusted(adjusted, critical, f"with {rank} df.{one_sided}")


def _by_maximum(maximum: Studentized, family: Family, testing: Testing, note: str) -> Adjusted:
    p = maximum.tail(_directed(family.t, testing.alternative), family.df)
    return Adjusted(p, maximum.critical(testing.alpha, family.df), note)


def _tukey(family: Family, testing: Testing) -> Adjusted:
    assert testing.means
    note = f"for {testing.means:,} means."
    return _by_maximum(studentized_range.largest_pair(testing.means), family, testing, note)


def _maximum_modulus(family: Family, testing: Testing) -> Adjusted:
    count = len(family.t)
    maximum = Studentized(correlated.independent_tail(count, testing.sides), count, testing.sides)
    return _by_maximum(maximum, family, testing, f"for {family}.")


def _multivariate_t(family: Family, testing: Testing) -> Adjusted:
    family.require_at_most(_MOST_INTEGRATED, testing.adjust)
    rows, root = family.factors()
    root = rows @ root
    sides = testing.sides
    correlation = correlated.without_repeats(root @ root.T, sides)
    note = f"for {family}, on their correlations."
    if (loadings := correlated.product_form(correlation)) is not None:
        tail = correlated.product_tail(loadings, sides)
    else:
        tail, error = correlated.general_tail(pivoted_root(correlation), sides)
        note += f" The integration's standard error is about {max(error, 1e-6):.0e} or less."
    return _by_maximum(Studentized(tail, len(correlation), sides), family, testing, note)


def simulated(family: Family, testing: Testing) -> tuple[Studentized, int, int]:
    """The simulated distribution of the largest t, with its number of samples and its seed."""
    family.require_at_most(_MOST_SIMULATED, testing.adjust)
    alpha = testing.alpha
    seed = int(testing.seed or 0)
    samples = int(testing.samples or (100_000 if len(family.t) <= 1000 else 20_000))
    if samples * alpha < 5:
        raise LinfitError(f"{samples:,} samples are too few for alpha={alpha:g}. Give samples={5 / alpha:.0f} or more.")
    tail = correlated.simulated_tail(*family.factors(), testing.sides, samples, seed)
    return Studentized(tail, len(family.t), testing.sides), samples, seed


def _simulate(family: Family, testing: Testing) -> Adjusted:
    maximum, samples, seed = simulated(family, testing)
    alpha = testing.alpha
    note = (
        f"for {family}, with {samples:,} samples and seed {seed}. The Monte Carlo standard error of p_adj is at most "
        f"{np.sqrt(alpha * (1 - alpha) / samples):.2g} near {alpha:g}, and {0.5 / np.sqrt(samples):.2g} anywhere."
    )
    return _by_maximum(maximum, family, testing, note)


_ADJUSTERS = {
    "bonferroni": _bonferroni,
    "sidak": _sidak,
    "holm": _stepwise,
    "fdr": _stepwise,
    "scheffe": _scheffe,
    "smm": _maximum_modulus,
    "tukey": _tukey,
    "dunnett": _multivariate_t,
    "mvt": _multivariate_t,
    "simulate": _simulate,
}
