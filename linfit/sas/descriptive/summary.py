"""PROC MEANS and SUMMARY: the table that they show, and the data set of OUTPUT."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from linfit._base.arrays import Codes
from linfit._base.errors import LinfitError
from linfit.report.result import Result
from linfit.sas.descriptive.sample import (
    STATISTICS,
    Sample,
    Tables,
    analysed,
    cells,
    class_levels,
    numbers_of,
    row_weights,
)
from linfit.sas.rows import sort_codes

Request = tuple[str, Sequence[str] | None, Sequence[str]]
"""A statistic, its variables (None for those of VAR), and the new names."""

_AUTOMATIC = {"std": "StdDev", "skewness": "Skew", "kurtosis": "Kurt", "stderr": "StdErr", "nmiss": "NMiss"}


@dataclass
class Summary:
    """`types` lists the combinations of class variables that TYPES, WAYS or NWAY ask for."""

    table: pd.DataFrame
    var: Sequence[str] | None = None
    classes: Sequence[str] = ()
    by: Sequence[str] = ()
    id: Sequence[str] = ()
    weight: str | None = None
    freq: str | None = None
    order: str = "internal"
    missing: bool = False
    types: Sequence[Sequence[str]] | None = None
    vardef: str = "df"
    definition: int = 5
    alpha: float = 0.05

    def __post_init__(self) -> None:
        table = self.table
        self.names = analysed(table, self.var, [*self.classes, *self.by, *self.id, self.weight, self.freq])
        self.values = {name: numbers_of(table, name) for name in self.names}
        self.weights, self.counts = row_weights(table, self.weight, self.freq)
        self.levels = {name: class_levels(table, name, self.order, self.counts) for name in self.classes}
        complete = [codes >= 0 for codes, _ in self.levels.values() if not self.missing]
        self.rows = np.flatnonzero(np.all([self.counts > 0, *complete], axis=0))

    def groups(self, classes: Sequence[str]) -> Iterator[tuple[dict[str, object], Codes]]:
        for key, rows in cells([self.levels[name][0] for name in classes], self.rows):
            yield {n: self.levels[n][1][at] if at >= 0 else np.nan for n, at in zip(classes, key, strict=True)}, rows

    def sample(self, name: str, rows: Codes) -> Sample:
        if name not in self.values:
            self.values[name] = numbers_of(self.table, name)
        own = self.values[name][rows], self.weights[rows], self.counts[rows]
        return Sample(*own, self.vardef, self.definition, self.alpha)

    def type_number(self, classes: Collection[str]) -> int:
        """The last class variable is the lowest bit."""
        return sum(2**at for at, name in enumerate(self.classes[::-1]) if name in classes)

    def chosen_types(self) -> list[list[str]]:
        if self.types is None and len(self.classes) > 12:
            raise LinfitError("So many class variables make too many types. Add NWAY.")
        every = (
            [n for n, has in zip(self.classes, bits, strict=True) if has]
            for bits in product((0, 1), repeat=len(self.classes))
        )
        own = every if self.types is None else ([n for n in self.classes if n in names] for names in self.types)
        return [names for _, names in sorted({self.type_number(names): names for names in own}.items())]


def _statistic(sample: Sample, name: str, asked: Collection[str]) -> float:
    """LCLM or UCLM on its own is a one-sided limit."""
    if name in ("lclm", "uclm") and not {"lclm", "uclm"} <= set(asked):
        return sample.mean + (1 if name == "uclm" else -1) * sample.margin(sample.alpha)
    return STATISTICS[name](sample)


def means_tables(table: pd.DataFrame, statistics: Sequence[str], **options: object) -> Tables:
    summary = Summary(table, **options)  # type: ignore[arg-type]
    for classes in [summary.classes] if summary.types is None else summary.chosen_types():
        labels, records = [], []
        for levels, rows in summary.groups(classes):
            for name in summary.names or [""]:
                own = {"n_obs": summary.counts[rows].sum()} if classes or not name else {}
                sample = summary.sample(name, rows) if name else None
                records.append(
                    own | ({key: _statistic(sample, key, statistics) for key in statistics} if sample else {})
                )
                labels.append((*levels.values(), name))
        index = pd.MultiIndex.from_tuples(labels, names=[*classes, "Variable"]) if classes else [n for (n,) in labels]
        frame = pd.DataFrame(records, index=index).rename(columns={"probt": "p"})
        notes = [f"The limits are at {100 * (1 - summary.alpha):g}%."] if {"lclm", "uclm"} & set(statistics) else []
        yield "Summary", Result("Summary statistics", frame, notes)


def output_columns(summary: Summary, requests: Sequence[Request], autoname: bool) -> dict[str, tuple[str, str]]:
    """The statistic and the variable of each new column."""
    columns: dict[str, tuple[str, str]] = {}
    for statistic, variables, names in requests:
        variables = summary.names if variables is None else variables
        if len(names) > len(variables):
            raise LinfitError(f"{statistic.upper()}= has more names than there are variables. Remove some.")
        suffix = f"_{_AUTOMATIC.get(statistic, statistic.capitalize())}" if autoname else ""
        names = [*names, *(f"{name}{suffix}" for name in variables[len(names) :] if autoname or not names)]
        for new, variable in zip(names, variables, strict=False):
            if new.casefold() in (name.casefold() for name in [*columns, *summary.classes, *summary.by]):
                raise LinfitError(f"Two columns of the output would be called {new}. Name them, or add / AUTONAME.")
            columns[new] = statistic, variable
    return columns


def means_output(
    table: pd.DataFrame, requests: Sequence[Request], autoname: bool = False, **options: object
) -> pd.DataFrame:
    summary = Summary(table, **options)  # type: ignore[arg-type]
    columns = output_columns(summary, requests, autoname)
    asked = [statistic for statistic, _ in columns.values()]
    largest = np.argsort(np.lexsort(sort_codes(table, summary.id, ())[::-1])) if summary.id else None
    records = []
    for classes in summary.chosen_types():
        for levels, rows in summary.groups(classes):
            if not len(rows):
                continue
            record = dict.fromkeys(summary.classes, np.nan) | levels
            if largest is not None:
                record |= {name: table[name].iloc[rows[largest[rows].argmax()]] for name in summary.id}
            record |= {"_TYPE_": summary.type_number(classes), "_FREQ_": int(summary.counts[rows].sum())}
            samples = {name: summary.sample(name, rows) for name in [*summary.names, *(n for _, n in columns.values())]}
            if columns or not samples:
                records.append(record | {new: _statistic(samples[n], key, asked) for new, (key, n) in columns.items()})
                continue
            for key in ("n", "min", "max", "mean", "std", *(["sumwgt"] if summary.weight else [])):
                records.append(record | {"_STAT_": key.upper()} | {n: STATISTICS[key](s) for n, s in samples.items()})
    return pd.DataFrame(records, columns=None if records else [*summary.classes, "_TYPE_", "_FREQ_", *columns])
