"""The choice of regressors, as PROC REG's SELECTION= makes it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, check_choice
from linfit.model import Model
from linfit.report.result import Result
from linfit.sas.runtime.parts import design_of, unquoted

Method = Literal["forward", "backward", "stepwise", "maxr", "rsquare", "adjrsq", "cp"]
_METHODS = ("forward", "backward", "stepwise", "maxr", "rsquare", "adjrsq", "cp")
_MOST_SUBSETS = 300_000
_TOLERANCE = 1e-7


def criteria(sse: Array, p: Array, n: float, total: float, variance: float, intercept: bool) -> dict[str, Array]:
    """Of models with `p` parameters. `variance` is the residual mean square of the full model."""
    with np.errstate(all="ignore"):
        fit = n * np.log(sse / n)
        q = n * variance / sse
        return {
            "rsquare": 1 - sse / total,
            "adjrsq": 1 - (n - intercept) * sse / total / (n - p),
            "cp": sse / variance - n + 2 * p,
            "aic": fit + 2 * p,
            "bic": fit + 2 * (p + 2) * q - 2 * q**2,
            "mse": sse / (n - p),
            "rmse": np.sqrt(sse / (n - p)),
            "sbc": fit + p * np.log(n),
            "sse": sse,
        }


class _Subsets:
    """Residual sums of squares from the triangle of [X y], whose regressors are centred and of length 1."""

    def __init__(self, model: Model) -> None:
        design = design_of(model, "SELECTION=")
        layout, weights = design.layout, design.total_weights
        if layout.factors:
            raise LinfitError("SELECTION= takes numeric regressors only.")
        matrix = model.design_matrix("sas")
        columns = np.column_stack([matrix.to_numpy(float)[:, layout.intercept :], design.response])
        self.means = weights @ columns / weights.sum() * layout.intercept
        columns -= self.means
        self.triangle = np.linalg.qr(columns * np.sqrt(weights)[:, None]).R
        self.triangle = np.pad(self.triangle, ((0, columns.shape[1] - len(self.triangle)), (0, 0)))
        self.lengths = np.maximum(np.linalg.norm(self.triangle[:, :-1], axis=0), 1e-300)
        self.triangle[:, :-1] /= self.lengths
        self.names = list(matrix.columns[layout.intercept :])
        self.intercept = layout.intercept
        self.n = model.stats["n"]
        self.total = float((self.triangle[:, -1] ** 2).sum())
        if not self.total:
            raise LinfitError("The response does not vary, so SELECTION= has nothing to explain.")
        self.variance = model.stats["sigma"] ** 2

    def sse(self, subsets: Sequence[Sequence[int]]) -> Array:
        """For subsets of one size. It is NaN where a regressor depends on the others."""
        chosen = np.array([[*subset, -1] for subset in subsets], int)
        found = []
        for part in np.array_split(chosen, len(chosen) // 5_000 + 1):
            pivots = np.diagonal(np.linalg.qr(self.triangle.T[part].swapaxes(1, 2)).R, axis1=1, axis2=2) ** 2
            found.append(np.where((pivots[:, :-1] > _TOLERANCE).all(axis=1), pivots[:, -1], np.nan))
        return np.concatenate(found)

    def coefficients(self, subset: Sequence[int]) -> dict[str, float]:
        chosen = list(subset)
        slopes = np.full(len(self.names), np.nan)
        slopes[chosen] = (
            np.linalg.lstsq(self.triangle[:, chosen], self.triangle[:, -1], rcond=None)[0] / self.lengths[chosen]
        )
        intercept = {"Intercept": self.means[-1] - self.means[chosen] @ slopes[chosen]} if self.intercept else {}
        return intercept | dict(zip(map(unquoted, self.names), slopes, strict=True))

    def criteria(self, sse: Array, sizes: Iterable[int]) -> dict[str, Array]:
        return criteria(sse, np.array(list(sizes)) + self.intercept, self.n, self.total, self.variance, self.intercept)

    def test(self, smaller: float, larger: float, size: int) -> tuple[float, float]:
        """F and p for one regressor, from the sums without and with it. The larger model has `size` regressors."""
        df = self.n - size - self.intercept
        f = (smaller - larger) / larger * df if larger > 0 and df > 0 else np.inf if df > 0 else np.nan
        return f, float(special.fdtrc(1, df, max(f, 0)))


class Selection(Result):
    """The regressors that PROC REG's SELECTION= chooses. The table has its steps, or the best subsets.

    Parameters
    ----------
    model : Model
        The least-squares fit of all the candidates, which are numeric. It must hold its rows.
    method : {"forward", "backward", "stepwise", "maxr", "rsquare", "adjrsq", "cp"}
    enter, stay : float, optional
        The significance levels for entry and for staying. SAS's defaults are 0.5 for "forward", 0.1 for "backward"
        and 0.15 for "stepwise".
    include : int
        So many leading regressors are in every model.
    start, stop : int, optional
        The smallest and the largest number of regressors in a subset.
    best : int, optional
        How many subsets to list: of each size for "rsquare", and otherwise in all.
    show : list of str
        Further criteria for the subsets, of "adjrsq", "cp", "aic", "bic", "mse", "rmse", "sbc" and "sse"; and "b"
        for their coefficients.

    Attributes
    ----------
    formula : str
        That of the chosen model; for "rsquare", of the full one.

    Examples
    --------
    >>> import linfit.sas
    >>> data = {"y": [1, 3, 2, 5, 4, 7], "x": [1, 2, 3, 4, 5, 6], "z": [1, 0, 0, 1, 1, 0]}
    >>> linfit.sas.Selection(linfit.fit("y ~ x + z", data), "stepwise").formula
    'y ~ x'
    """

    def __init__(
        self,
        model: Model,
        method: Method,
        *,
        enter: float | None = None,
        stay: float | None = None,
        include: int = 0,
        start: int = 1,
        stop: int | None = None,
        best: int | None = None,
        show: Sequence[str] = (),
    ) -> None:
        subsets = _Subsets(model)
        count = len(subsets.names)
        notes = []
        if not 0 <= include <= count or np.isnan(subsets.sse([range(include)])[0]):
            raise LinfitError(f"INCLUDE= counts leading regressors that are independent. There are {count} in all.")
        sizes = range(max(start, include), min(count, stop or count) + 1)
        if check_choice("method", method, _METHODS) in ("rsquare", "adjrsq", "cp"):
            table, chosen = _all_subsets(subsets, method, include, sizes, best, show)
        elif method == "maxr":
            table, chosen = _improve(subsets, include, sizes.stop - 1)
        else:
            enter = enter or (0.5 if method == "forward" else 0.15)
            stay = stay or (0.1 if method == "backward" else 0.15)
            table, chosen = _steps(subsets, method, include, enter, stay, stop)
            notes += [f"A regressor enters at p < {enter:g}."] if method != "backward" else []
            notes += [f"A regressor stays at p < {stay:g}."] if method != "forward" else []
        right = " + ".join(subsets.names[at] for at in sorted(chosen)) or "1"
        self.formula = f"{model.formula.partition(' ~ ')[0]} ~ {right}{'' if subsets.intercept else ' - 1'}"
        notes.append("The tests and limits of the chosen model take no account of its having been chosen.")
        super().__init__(f"Selection by {method.upper()}", table, notes)


def _all_subsets(
    subsets: _Subsets, method: str, include: int, sizes: range, best: int | None, show: Sequence[str]
) -> tuple[pd.DataFrame, Sequence[int]]:
    count = len(subsets.names)
    if not 0 < sum(math.comb(count - include, size - include) for size in sizes) <= _MOST_SUBSETS:
        raise LinfitError(f"SELECTION= compares from 1 to {_MOST_SUBSETS:,} subsets. Change START=, STOP= or INCLUDE=.")
    by_size = [
        [(*range(include), *own) for own in combinations(range(include, count), size - include)] for size in sizes
    ]
    every = [subset for own in by_size for subset in own]
    values = subsets.criteria(np.concatenate(list(map(subsets.sse, by_size))), map(len, every))
    names = dict.fromkeys([method, "rsquare", *(name for name in values if name in show)])
    table = pd.DataFrame({"number": map(len, every), **{name: values[name] for name in names}}).dropna(subset="rsquare")
    most = best or (count if count > 10 else len(every))
    if method == "rsquare":
        table = table.sort_values(["number", "rsquare"], ascending=[True, False]).groupby("number").head(most)
    else:
        table = table.sort_values(method, ascending=method == "cp", kind="stable").head(most)
    chosen = range(count) if method == "rsquare" or table.empty else every[table.index[0]]
    if "b" in show:
        estimates = pd.DataFrame([subsets.coefficients(every[row]) for row in table.index], table.index)
        table = pd.concat([table, estimates.add_prefix("b ")], axis=1)
    table.index = pd.Index([" ".join(subsets.names[at] for at in every[row]) for row in table.index], name="variables")
    return table, chosen


def _best_addition(subsets: _Subsets, chosen: list[int]) -> tuple[int, float] | None:
    others = [at for at in range(len(subsets.names)) if at not in chosen]
    sse = subsets.sse([[*chosen, at] for at in others]) if others else np.empty(0)
    return None if np.isnan(sse).all() else (others[int(np.nanargmin(sse))], float(np.nanmin(sse)))


def _steps(
    subsets: _Subsets, method: str, include: int, enter: float, stay: float, stop: int | None
) -> tuple[pd.DataFrame, list[int]]:
    chosen = list(range(include))
    rows = []
    seen = set()
    for at in range(include, len(subsets.names)) if method == "backward" else ():
        chosen += [] if np.isnan(subsets.sse([[*chosen, at]])[0]) else [at]
    while frozenset(chosen) not in seen and not (stop and method != "stepwise" and len(chosen) == stop):
        seen.add(frozenset(chosen))
        sse = float(subsets.sse([chosen])[0])
        step = None
        if method != "forward" and (free := chosen[include:]):
            without = subsets.sse([[other for other in chosen if other != at] for at in free])
            f, p = subsets.test(without.min(), sse, len(chosen))
            if p > stay:
                chosen.remove(at := free[int(without.argmin())])
                step = ("", subsets.names[at], without.min(), f, p)
        if step is None and method != "backward" and (addition := _best_addition(subsets, chosen)):
            f, p = subsets.test(sse, addition[1], len(chosen) + 1)
            if p < enter:
                chosen.append(addition[0])
                step = (subsets.names[addition[0]], "", addition[1], f, p)
        if step:
            values = subsets.criteria(np.array([step[2]]), [len(chosen)])
            change = abs(sse - step[2]) / subsets.total
            rows.append((*step[:2], len(chosen), change, values["rsquare"][0], values["cp"][0], *step[3:]))
    columns = ["entered", "removed", "number", "partial_rsquare", "rsquare", "cp", "F", "p"]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="step"), columns), chosen


def _improve(subsets: _Subsets, include: int, largest: int) -> tuple[pd.DataFrame, list[int]]:
    """MAXR: add the best regressor, then make the best swap for as long as one raises R²."""
    chosen = list(range(include))
    rows = {}
    while len(chosen) < largest and (addition := _best_addition(subsets, chosen)):
        chosen = [*chosen, addition[0]]
        sse = addition[1]
        while True:
            rests = [[other for other in chosen if other != at] for at in chosen[include:]]
            swaps = [(own[1], [*rest, own[0]]) for rest in rests if (own := _best_addition(subsets, rest))]
            if min(swaps)[0] >= sse * (1 - 1e-12):
                break
            sse, chosen = min(swaps)
        values = subsets.criteria(np.array([sse]), [len(chosen)])
        rows[" ".join(subsets.names[at] for at in sorted(chosen))] = (
            len(chosen),
            values["rsquare"][0],
            values["cp"][0],
        )
    return pd.DataFrame(list(rows.values()), list(rows), ["number", "rsquare", "cp"]), chosen


def subsets_output(selection: Selection, label: str) -> pd.DataFrame:
    """The rows of OUTEST=, from subsets that show "b", "rmse" and "sse"."""
    table = selection.table.reset_index(drop=True)
    response = unquoted(selection.formula.partition(" ~ ")[0])
    estimates = table.filter(regex="^b ").rename(columns=lambda name: name[2:])
    head = pd.DataFrame({"_MODEL_": label, "_TYPE_": "PARMS", "_DEPVAR_": response, "_RMSE_": table["rmse"]})
    sizes = {response: -1, "_IN_": table["number"], "_P_": estimates.notna().sum(axis=1)}
    sizes |= {"_EDF_": (table["sse"] / table["rmse"] ** 2).round(), "_RSQ_": table["rsquare"]}
    others = table.filter(["adjrsq", "cp", "aic", "bic", "mse", "sbc", "sse"]).rename(
        columns=lambda name: f"_{name.upper()}_"
    )
    return pd.concat([head, estimates.assign(**sizes), others], axis=1)
