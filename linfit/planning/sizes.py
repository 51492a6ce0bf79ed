"""Power as a design or its effects grow, and the size that reaches a wanted power."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Data
from linfit._base.errors import LinfitError, check_alpha, check_number, listed
from linfit._base.notes import Caveat, Note, without
from linfit.design.columns import Columns
from linfit.formula.syntax import column_names
from linfit.planning.analytic import Powers, power_of, warned_result
from linfit.report.result import Result
from linfit.simulation.arguments import check_count, one_or_more
from linfit.simulation.covariances import Variances
from linfit.simulation.study import Study, columns_of, plan_study
from linfit.simulation.true_means import Mean, listed_effects, mean_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALL = 8  # below this size, a design that cannot be made or analysed is merely too small
_MOST_ROWS = 5_000_000
_BLOCK_NAME = re.compile(
    r"(blo?c?k|rep(licate|lication)?|subj(ect)?|patient|pair|litter)s?([_ ]?(id|no))?", re.IGNORECASE
)


class _Growing:
    """A design of any size n: what a function of n returns, or n copies of a frame."""

    def __init__(
        self,
        formula: str,
        design: Data,
        mean: Mean,
        relabel: str | Iterable[str] | None,
        term: str | None,
        fit_options: Mapping[str, Any],
    ) -> None:
        self.plan = partial(plan_study, formula, mean=mean, fit_options=fit_options)
        self.design = design
        self.mean = mean
        self.notes: list[str] = []
        self.doubts: list[Caveat] = []
        if callable(design):
            if relabel is not None:
                raise LinfitError(
                    "relabel= is for a frame that is copied. With a function as the design, leave it out."
                )
            return
        self.columns = columns_of(design)
        self.study = self.plan(self.columns)
        self.means = mean_values(mean, self.columns, self.study)
        names = _units(self.study, self.columns, term) if relabel is None else relabel
        self.relabel = list(map(str, names)) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        for name in self.relabel:
            self.columns.series(name)
        renewed = f"each with new levels of {listed(self.relabel)}" if self.relabel else "all with the same levels"
        self.notes = [
            Note(f"n counts copies of the design's {self.columns.n:,} rows, {renewed}.", "copies"),
            *listed_effects(mean, self.columns, self.study),
        ]
        self.doubts = [
            Caveat(
                f"Every copy has the same levels of {name}. If {name} is a blocking factor, the power is too high: "
                f"give relabel={[*self.relabel, name]}. relabel={self.relabel} confirms that its levels recur.",
                "levels recur",
            )
            for name in (_possible_blocks(self.study, self.columns, term, mean) if relabel is None else ())
            if name not in self.relabel
        ]

    def at(self, n: int) -> tuple[Study, pd.DataFrame, Array]:
        if callable(self.design):
            columns = columns_of(self.design(n))
            study = self.plan(columns)
            means = mean_values(self.mean, columns, study)
            self.notes = listed_effects(self.mean, columns, study)
            return study, columns.frame, means
        if n * self.columns.n > _MOST_ROWS:
            raise LinfitError(f"{n:,} copies of the design have over {_MOST_ROWS:,} rows. Plan for a larger effect.")
        return self.study, _copies(self.columns, n, self.relabel), np.tile(self.means, n)


def _units(study: Study, columns: Columns, term: str | None) -> list[str]:
    """The columns whose levels are new in each copy: random units, and the blocks of the design."""
    formula = study.request.formula
    groups = [node for spec in formula.random for node in spec.group.variables]
    groups += formula.residual.subject if formula.residual else ()
    fixed = [name for effect in formula.fixed for node in effect.variables for name in column_names(node)]
    random = [name for node in groups for name in column_names(node) if name not in fixed]
    # A factor with a single level can be in the formula only because each copy brings another.
    blocks = [
        name
        for name in fixed
        if name != term and (name in columns.frame.attrs.get("blocks", ()) or len(columns.levels(name)[1]) == 1)
    ]
    return list(dict.fromkeys([*random, *blocks]))


def _possible_blocks(study: Study, columns: Columns, term: str | None, mean: Mean) -> list[str]:
    """Fixed factors in no interaction that are named like a block, or that `mean` gives no effect."""
    effects = [[name for node in each.variables for name in column_names(node)] for each in study.request.formula.fixed]
    crossed = {name for names in effects if len(names) > 1 for name in names}
    alone = [names[0] for names in effects if len(names) == 1 and names[0] not in (*crossed, term)]
    factors = [name for name in alone if not columns.is_numeric(name) or name in study.request.categorical]
    idle = factors if isinstance(mean, Mapping) else []
    stated = {name.strip() for key in (mean if isinstance(mean, Mapping) else ()) for name in str(key).split(":")}
    return [name for name in alone if _BLOCK_NAME.fullmatch(name) or (name in idle and name not in stated)]


def _copies(columns: Columns, n: int, relabel: list[str]) -> pd.DataFrame:
    frame = columns.frame.iloc[np.tile(np.arange(columns.n), n)].set_axis(columns.names, axis=1)
    for name in relabel if n > 1 else ():
        codes, levels = columns.levels(name)
        renewed = np.where(codes < 0, -1, codes + len(levels) * np.arange(n)[:, None]).ravel()
        frame = frame.assign(**{name: pd.Categorical.from_codes(renewed, pd.RangeIndex(n * len(levels)))})
    return frame


def sample_size(
    formula: str,
    design: Data,
    mean: Mean,
    variances: Variances,
    *,
    term: str,
    power: float = 0.8,
    relabel: str | Iterable[str] | None = None,
    most: int = 2000,
    alpha: float = 0.05,
    type: int | None = None,
    **fit_options: Any,
) -> Result:
    """The smallest size n of a design at which the test of a term has the wanted power.

    Parameters
    ----------
    formula, mean, variances, alpha, type, **fit_options
        As for `power`.
    design : frame or function
        One replicate, of which n copies are made; or a function that returns the design of size n.
    term : str
        The term to detect.
    power : float
        The wanted power.
    relabel : str or list of str, optional
        The columns whose levels are new in each copy. By default, those that group random effects or residuals and
        are in no fixed term, the blocks of a layout from this module, and any factor with one level in the frame.
    most : int
        The largest n to try.

    Returns
    -------
    Result
        One row: `n rows df den_df noncentrality power`. The search takes power to rise with n.

    Examples
    --------
    >>> from linfit import planning
    >>> pair = {"arm": ["drug", "placebo"]}
    >>> size = planning.sample_size("y ~ arm", pair, {"arm": [1, 0]}, {"Residual": 1}, term="arm", power=0.9)
    >>> size.table[["n", "rows"]]
          n  rows
    arm  23    46
    """
    if not check_alpha(alpha) < check_number("power", power) < 1:
        raise LinfitError(f"power must lie between alpha and 1, not {power!r}. For 80% give power=0.8.")
    if term is None:
        raise LinfitError("Name the term to detect with term=.")
    growing = _Growing(formula, design, mean, relabel, term, fit_options)
    most = check_count("most", most)

    def attempt(n: int) -> Powers | None:
        try:
            return _powers(growing.at(n), 1.0, variances, alpha, type, term)
        except LinfitError:
            if n >= min(_SMALL, most):
                raise
            return None

    def enough(found: Powers | None) -> bool:
        return found is not None and bool(found.table["power"].iloc[0] >= power)

    low, high = 0, 1
    while not enough(found := attempt(high)):
        if found is not None:
            _check_hope(found, high, most)
        low = high
        high = min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        if enough(trial := attempt(middle)):
            high, found = middle, trial
        else:
            low = middle
    assert found is not None
    found.table.insert(0, "n", high)
    notes = [f"The smallest n with power {power:g} or more.", *growing.notes, *growing.doubts, *found.notes]
    return warned_result("Sample size", found.table, notes, found.caveats)


def _check_hope(found: Powers, n: int, most: int) -> None:
    label, row = found.table.index[0], found.table.iloc[0]
    if n >= _SMALL and row["noncentrality"] == 0:
        raise LinfitError(f"The means have no effect of {label}, so no size gives more power than alpha. Check mean=.")
    if n >= most:
        reached = "cannot be tested" if np.isnan(row["power"]) else f"has a power of only {row['power']:.3f}"
        raise LinfitError(
            f"At n = {n:,}, {label} {reached}. Raise most=, or check that the design grows in the units that {label} "
            "is tested against."
        )


def _powers(
    made: tuple[Study, pd.DataFrame, Array],
    effect: float,
    variances: Variances,
    alpha: float,
    kind: int | None,
    term: str | None,
) -> Powers:
    study, frame, means = made
    design = study.design(frame, effect * means)
    found = power_of(study, design, variances, alpha, kind, term)
    found.table.insert(0, "rows", design.layout.n)
    return found


def power_curve(
    formula: str,
    design: Data,
    mean: Mean,
    variances: Variances,
    *,
    n: int | Iterable[int] | None = None,
    effect: float | Iterable[float] | None = None,
    term: str | None = None,
    relabel: str | Iterable[str] | None = None,
    alpha: float = 0.05,
    type: int | None = None,
    **fit_options: Any,
) -> Result:
    """Power against the size of the design, the size of the effects, or both. `.plot()` draws the curves.

    Parameters
    ----------
    formula, design, mean, variances, relabel, alpha, type, **fit_options
        As for `sample_size`.
    n : list of int, optional
        The sizes of the design. By default the frame as it is.
    effect : list of float, optional
        Numbers to multiply the means by. The default is 1, or 0 to 2 if `n` is not given either.
    term : str, optional
        One term in place of all.

    Returns
    -------
    Result
        A row for each term, `n` and `effect`: `rows df den_df noncentrality power`.

    Examples
    --------
    >>> from linfit import planning
    >>> pair = {"arm": ["drug", "placebo"]}
    >>> curve = planning.power_curve("y ~ arm", pair, {"arm": {"drug": 1}}, {"Residual": 1}, n=[10, 23])
    >>> curve.table["power"].round(2).tolist()
    [0.56, 0.91]
    """
    if n is None and (callable(design) or relabel is not None):
        raise LinfitError("A function as the design, or relabel=, needs the sizes to try. Give n=, as range(2, 11).")
    growing = _Growing(formula, design, mean, relabel, term, fit_options)
    default = np.arange(21) / 10 if n is None else 1.0
    effects = one_or_more("effect", default if effect is None else effect, check_number)
    found: dict[tuple[int, float], Powers] = {}
    for size in one_or_more("n", 1 if n is None else n, check_count):
        made = growing.at(size)
        found |= {(size, times): _powers(made, times, variances, alpha, type, term) for times in effects}
    table: pd.DataFrame = pd.concat({key: each.table for key, each in found.items()}, names=["n", "effect", "term"])
    table = table.iloc[np.argsort(pd.factorize(table.index.get_level_values("term"))[0], kind="stable")]
    notes = [] if effects == [1.0] else ["effect multiplies the means."]
    notes += without(growing.notes, "copies") if n is None else [*growing.notes, *growing.doubts]
    return warned_result(
        "Power curve",
        table.reorder_levels(["term", "n", "effect"]),
        [*notes, *(note for each in found.values() for note in each.notes)],
        caveats := [caveat for each in found.values() for caveat in each.caveats],
        partial(_plot, caveats),
    )


def _plot(caveats: list[str], result: Result, ax: Axes | None) -> Axes:
    from linfit.report.plots.planning import plot_power_curve

    return plot_power_curve(result.table, caveats, ax)
