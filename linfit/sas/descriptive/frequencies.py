"""PROC FREQ."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.report.result import Result
from linfit.sas import limits
from linfit.sas.descriptive.sample import Tables, cells, class_levels, numbers_of
from linfit.sas.rows import FORMATTED

_EXACT_WORK = 1_000_000


@dataclass
class Counts:
    """The table of `names`: the last two are its rows and columns, and any before them make strata."""

    table: pd.DataFrame
    names: Sequence[str]
    weight: str | None = None
    order: str = "internal"
    missing: bool = False

    def __post_init__(self) -> None:
        weights = np.nan_to_num(numbers_of(self.table, self.weight)) if self.weight else np.ones(len(self.table))
        if (weights < 0).any():
            raise LinfitError(f"{self.weight} has a negative weight, for which there are no percentages or tests.")
        found = [class_levels(self.table, name, self.order, weights) for name in self.names]
        self.levels = [[*levels, np.nan] for _, levels in found]  # level −1 is the missing one
        groups = cells([codes for codes, _ in found], np.flatnonzero(weights > 0))
        self.every = {key: weights[rows].sum() for key, rows in groups}
        self.cells = {key: count for key, count in self.every.items() if self.missing or min(key) >= 0}
        self.total = sum(self.cells.values())

    def labels(self, key: Sequence[int]) -> tuple[object, ...]:
        return tuple(levels[at] for levels, at in zip(self.levels, key, strict=False))

    def index(self, keys: Sequence[Sequence[int]]) -> pd.Index:
        index = pd.MultiIndex.from_tuples(list(map(self.labels, keys)), names=self.names)
        return index if self.names[1:] else index.get_level_values(0)

    def scores(self, position: int, codes: Sequence[int]) -> Array:
        """A number's own value, and for text its place."""
        values = self.table.attrs.get(FORMATTED, {}).get(self.names[position], {})
        levels = [values.get(level, level) for level in (self.levels[position][at] for at in codes)]
        is_text = any(isinstance(level, str) or level != level for level in levels)
        return np.arange(1.0, len(levels) + 1) if is_text else np.array(levels, float)

    def strata(self) -> Iterator[tuple[tuple[int, ...], list[int], list[int], Array]]:
        """Each stratum's key, the level numbers of all rows and columns, and its counts."""
        rows, columns = (sorted({key[at] for key in self.cells}) for at in (-2, -1))
        keys = list(dict.fromkeys(key[:-2] for key in self.cells))
        if len(keys) * len(rows) * len(columns) > limits.VALUES // 20:
            raise LinfitError(f"The table of {'*'.join(self.names)} has too many cells. Add / LIST.")
        for key in keys:
            yield (
                key,
                rows,
                columns,
                np.array([[self.cells.get((*key, r, c), 0) for c in columns] for r in rows], float),
            )


def _tests(rows: dict[str, tuple[float, float]]) -> pd.DataFrame:
    table = pd.DataFrame(list(rows.values()), list(rows), ["df", "value"])
    return table.assign(p=special.chdtrc(table["df"], table["value"]))


def _correlation(counts: Array, row_scores: Array, column_scores: Array) -> float:
    n = counts.sum()
    u, v = row_scores - counts.sum(axis=1) @ row_scores / n, column_scores - counts.sum(axis=0) @ column_scores / n
    return float(u @ counts @ v / np.sqrt((counts.sum(axis=1) @ u**2) * (counts.sum(axis=0) @ v**2)))


def _chi_squares(counts: Array, r: float) -> Result:
    n = counts.sum()
    expected = stats.contingency.expected_freq(counts)
    df = (counts.shape[0] - 1) * (counts.shape[1] - 1)
    pearson = ((counts - expected) ** 2 / expected).sum()
    rows = {
        "Chi-Square": (df, pearson),
        "Likelihood Ratio Chi-Square": (df, 2 * special.xlogy(counts, counts / expected).sum()),
    }
    if df == 1:
        rows["Continuity Adj. Chi-Square"] = (1, (np.maximum(np.abs(counts - expected) - 0.5, 0) ** 2 / expected).sum())
    phi = np.sqrt(pearson / n) * (np.sign(np.linalg.det(counts)) if df == 1 else 1)
    rows["Mantel-Haenszel Chi-Square"] = (1, (n - 1) * r**2)
    rows["Phi Coefficient"] = (np.nan, phi)
    rows["Contingency Coefficient"] = (np.nan, np.sqrt(pearson / (pearson + n)))
    rows["Cramer's V"] = (np.nan, phi / np.sqrt(min(counts.shape) - 1))
    small = (expected < 5).mean()
    note = (
        f"{small:.0%} of the cells expect fewer than 5, so chi-square may not be a valid test." if small > 0.2 else ""
    )
    return Result("Chi-square statistics", _tests(rows), [note])


def _fillings(total: int, room: Sequence[int]) -> Iterator[tuple[int, ...]]:
    if not room[1:]:
        yield (total,)
        return
    for first in range(max(0, total - sum(room[1:])), min(total, room[0]) + 1):
        yield from ((first, *rest) for rest in _fillings(total - first, room[1:]))


def _last_two(room: Sequence[int], total: int, logs: Array) -> Array:
    """Σ log nᵢⱼ! of every way to fill two columns, the first of which holds `total`."""
    taken = np.zeros(1, int)
    logged = np.zeros(1)
    for size in room[:-1]:
        own = np.arange(size + 1)
        taken = np.add.outer(taken, own).ravel()
        logged = np.add.outer(logged, logs[own] + logs[size - own]).ravel()[taken <= total]
        taken = taken[taken <= total]
    possible = total - taken <= room[-1]
    return np.sort(logged[possible] + logs[total - taken[possible]] + logs[room[-1] - total + taken[possible]])


def _exact_p(counts: Array) -> tuple[float, float]:
    """The probability of the table, and of all that are no likelier, by filling in one column after another."""
    counts = counts.T if counts.shape[0] > counts.shape[1] else counts
    rows, columns = (sorted(counts.sum(axis=axis).astype(int).tolist()) for axis in (1, 0))
    too_large = LinfitError("This table is too large for Fisher's exact test. Use CHISQ.")
    if sum(rows) > _EXACT_WORK:
        raise too_large
    logs = special.gammaln(np.arange(sum(rows) + 1) + 1)
    constant = logs[[*rows, *columns]].sum() - logs[-1]
    observed = logs[counts.astype(int)].sum()
    # By what each row still lacks: each Σ log nᵢⱼ! so far, with the number of ways to it.
    states = {tuple(rows): Counter({0.0: 1})}
    work = 0.0
    for total in columns[:-2]:
        following = defaultdict[tuple[int, ...], Counter[float]](Counter)
        for room, sums in states.items():
            for filling in _fillings(total, room):
                if (work := work + len(sums) + 5) > _EXACT_WORK:
                    raise too_large
                added = float(logs[list(filling)].sum())
                left = following[tuple(sorted(a - b for a, b in zip(room, filling, strict=True)))]
                left.update({round(logged + added, 9): ways for logged, ways in sums.items()})
        states = following
    if sum(math.prod(size + 1 for size in room[:-1]) for room in states) > 50 * _EXACT_WORK:
        raise too_large
    p = 0.0
    for room, sums in states.items():
        rest = _last_two(room, columns[-2], logs)
        before = np.array(list(sums))
        tails = np.append(np.logaddexp.accumulate(-rest[::-1])[::-1], -np.inf)
        chances = np.exp(constant - before + tails[np.searchsorted(rest, observed - before - 1e-7)])
        p += chances @ np.array(list(sums.values()), float)
    return float(np.exp(constant - observed)), min(1.0, float(p))


def _fisher(counts: Array) -> Result:
    if counts.shape != (2, 2):
        values = dict(zip(("p_table", "p"), _exact_p(counts), strict=True))
    else:
        law = stats.hypergeom(int(counts.sum()), int(counts[0].sum()), int(counts[:, 0].sum()))
        first = counts[0, 0]
        values = {"count": first, "p_left": law.cdf(first), "p_right": law.sf(first - 1), "p_table": law.pmf(first)}
        values["p"] = stats.fisher_exact(counts.astype(int))[1]
    return Result("Fisher's exact test", pd.DataFrame(values, index=["Fisher"]))


def _risks(counts: Array, alpha: float) -> Result:
    totals = counts.sum(axis=1)
    z = special.ndtri(1 - alpha / 2)
    rows = {"Odds Ratio": (counts[0, 0] * counts[1, 1] / (counts[0, 1] * counts[1, 0]), (1 / counts).sum())}
    for at, column in enumerate(counts.T):
        risks = column / totals
        rows[f"Relative Risk (Column {at + 1})"] = (risks[0] / risks[1], ((1 - risks) / column).sum())
    ratios, variances = np.array(list(rows.values())).T
    ratios = np.where(np.isfinite(variances), ratios, np.nan)
    columns = {
        "estimate": ratios,
        "lower": ratios / np.exp(z * variances**0.5),
        "upper": ratios * np.exp(z * variances**0.5),
    }
    return Result("Odds ratio and relative risks", pd.DataFrame(columns, index=list(rows)))


def _risk_difference(events: Array, totals: Array, alpha: float) -> pd.DataFrame:
    """Wald's limits, and for the risks themselves also Clopper and Pearson's."""
    events = np.append(events, events.sum())
    totals = np.append(totals, totals.sum())
    risks = events / totals
    se = np.sqrt(risks * (1 - risks) / totals)
    table = pd.DataFrame({"estimate": risks, "se": se}, ["Row 1", "Row 2", "Total"])
    table.loc["Difference"] = [risks[0] - risks[1], np.hypot(se[0], se[1])]
    margin = special.ndtri(1 - alpha / 2) * table["se"]
    table["lower"] = (table["estimate"] - margin).clip(lower=[0, 0, 0, -1])
    table["upper"] = (table["estimate"] + margin).clip(upper=1)
    lower = np.where(events > 0, special.betaincinv(events, totals - events + 1, alpha / 2), 0)
    upper = np.where(events < totals, special.betaincinv(events + 1, totals - events, 1 - alpha / 2), 1)
    return table.assign(lower_exact=[*lower, np.nan], upper_exact=[*upper, np.nan])


def _mantel_haenszel(strata: Sequence[Array], row_scores: Array, column_scores: Array) -> Result:
    """Q = G′ V⁻¹ G, with G = Σ B(n − m) and V = Σ B Var(n) B′ under the hypergeometric law of each stratum."""
    row_contrasts, column_contrasts = (np.diff(np.eye(len(scores)), axis=0) for scores in (row_scores, column_scores))
    hypotheses = {
        "Nonzero Correlation": (row_scores[None], column_scores[None]),
        "Row Mean Scores Differ": (row_contrasts, column_scores[None]),
        "General Association": (row_contrasts, column_contrasts),
    }
    rows = dict[str, tuple[float, float]]()
    for name, (left, right) in hypotheses.items():
        size = len(left) * len(right)
        gap = np.zeros(size)
        variance = np.zeros((size, size))
        for counts in (counts for counts in strata if counts.sum() > 1):
            n = counts.sum()
            p = counts.sum(axis=1) / counts.sum()
            q = counts.sum(axis=0) / counts.sum()
            gap += (left @ (counts - n * np.outer(p, q)) @ right.T).ravel()
            parts = (own @ (np.diag(share) - np.outer(share, share)) @ own.T for own, share in ((left, p), (right, q)))
            variance += n**2 / (n - 1) * np.kron(*parts)
        is_regular = np.linalg.matrix_rank(variance) == size
        rows[name] = (size, float(gap @ np.linalg.solve(variance, gap)) if is_regular else np.nan)
    return Result("Cochran-Mantel-Haenszel statistics", _tests(rows))


def _statistics(counts: Array, scores: tuple[Array, Array], asked: Collection[str], alpha: float) -> Tables:
    rows, columns = counts.any(axis=1), counts.any(axis=0)
    counts = counts[rows][:, columns]
    if min(counts.shape) < 2:
        return
    r = _correlation(counts, scores[0][rows], scores[1][columns])
    is_whole = (counts == np.rint(counts)).all()
    if "chisq" in asked:
        yield "ChiSq", _chi_squares(counts, r)
    if is_whole and ("fisher" in asked or ("chisq" in asked and counts.shape == (2, 2))):
        yield "FishersExact", _fisher(counts)
    if "relrisk" in asked and counts.shape == (2, 2):
        yield "RelativeRisks", _risks(counts, alpha)
    if "riskdiff" in asked and counts.shape == (2, 2):
        for at, events in enumerate(counts.T, 1):
            yield (
                f"RiskDiffCol{at}",
                Result(f"Risks of column {at}", _risk_difference(events, counts.sum(axis=1), alpha)),
            )
    if "trend" in asked and min(counts.shape) == 2:
        own = (
            (np.array([1.0, 0.0]), scores[1][columns])
            if counts.shape[1] > 2
            else (scores[0][rows], np.array([1.0, 0.0]))
        )
        z = np.sqrt(counts.sum()) * _correlation(counts, *own)
        frame = pd.DataFrame(
            {"z": z, "p_one_sided": special.ndtr(-abs(z)), "p": 2 * special.ndtr(-abs(z))}, index=["trend"]
        )
        yield "TrendTest", Result("Cochran-Armitage trend test", frame)


def _listed(counts: Counts, asked: Collection[str], shares: Sequence[float]) -> Tables:
    values = np.array(list(counts.cells.values()), float)
    lost = sum(counts.every.values()) - counts.total
    columns = {"count": values, "percent": 100 * values / counts.total}
    columns |= {f"cum_{name}": np.cumsum(column) for name, column in columns.items()}
    notes = [f"Frequency missing: {lost:g}."] if lost else []
    frame = pd.DataFrame(columns, counts.index(list(counts.cells)))
    yield (
        "List" if counts.names[1:] else "OneWayFreqs",
        Result(f"Frequencies of {'*'.join(counts.names)}", frame, notes),
    )
    if "chisq" in asked and not counts.names[1:] and len(values) > 1:
        expected = np.array(shares or np.ones(len(values)), float)
        if len(expected) != len(values) or (shares and min(abs(expected.sum() / s - 1) for s in (1, 100)) > 1e-4):
            raise LinfitError(f"TESTP= takes {len(values)} shares that add to 1 or to 100.")
        expected *= counts.total / expected.sum()
        test = _tests({"Chi-Square": (len(values) - 1, ((values - expected) ** 2 / expected).sum())})
        yield "OneWayChiSq", Result(f"Chi-square test for {'specified' if shares else 'equal'} proportions", test)


def frequency_tables(
    table: pd.DataFrame,
    asked: Collection[str] = (),
    shares: Sequence[float] = (),
    alpha: float = 0.05,
    **options: object,
) -> Tables:
    counts = Counts(table, **options)  # type: ignore[arg-type]
    if not counts.names[1:] or "list" in asked or not counts.cells:
        yield from _listed(counts, asked, shares)
    strata = list(counts.strata()) if counts.names[1:] and set(asked) != {"list"} else []
    for key, rows, columns, own in strata:
        about = ", ".join(f"{name} = {level}" for name, level in zip(counts.names, counts.labels(key), strict=False))
        scores = counts.scores(-2, rows), counts.scores(-1, columns)
        if "list" not in asked:
            yield "CrossTabFreqs", _crosstab(counts, own, [(*key, r, c) for r in rows for c in columns], asked)
        for name, result in _statistics(own, scores, asked, alpha):
            yield name, Result(f"{result.title}: {about}" if about else result.title, result.table, result.notes)
    if "cmh" in asked and strata and min(own.shape) > 1:
        yield "CMH", _mantel_haenszel([stratum[-1] for stratum in strata], *scores)


def _crosstab(counts: Counts, own: Array, keys: Sequence[Sequence[int]], asked: Collection[str]) -> Result:
    expected = stats.contingency.expected_freq(own)
    optional = {"expected": expected, "deviation": own - expected, "cellchi2": (own - expected) ** 2 / expected}
    columns = {"count": own, **{name: values for name, values in optional.items() if name in asked}}
    columns["percent"] = 100 * own / own.sum()
    columns["row_percent"] = 100 * own / own.sum(axis=1, keepdims=True)
    columns["col_percent"] = 100 * own / own.sum(axis=0)
    lost = sum(counts.every.values()) - counts.total
    notes = [f"The total is {own.sum():g}.", f"Frequency missing: {lost:g}." if lost else ""]
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, counts.index(keys))
    return Result(f"Table of {' by '.join(counts.names[-2:])}", frame, notes)


def level_tables(table: pd.DataFrame, names: Sequence[str], weight: str | None = None) -> Tables:
    found = [Counts(table, [name], weight) for name in names]
    rows = [(len(own.every), len(own.every) - len(own.cells), len(own.cells)) for own in found]
    yield (
        "NLevels",
        Result("Numbers of levels", pd.DataFrame(rows, names, ["nlevels", "nmisslevels", "nnonmisslevels"])),
    )


def frequency_output(table: pd.DataFrame, **options: object) -> pd.DataFrame:
    """A missing level has a count, and no percentage."""
    counts = Counts(table, **options)  # type: ignore[arg-type]
    rows = [
        (*counts.labels(key), count, 100 * count / counts.total if key in counts.cells else np.nan)
        for key, count in counts.every.items()
    ]
    return pd.DataFrame(rows, columns=[*counts.names, "COUNT", "PERCENT"])
