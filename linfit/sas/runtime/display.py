"""What a program shows: its titles, a heading for each step, and the tables that ODS selects."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import pandas as pd

from linfit._base.errors import listed
from linfit.report.result import Report, Result
from linfit.sas.runtime.ods import Tag

_JOINED = ("Estimates", "Contrasts", "AltErrContrasts", "LSMEstimates", "ContrastTest", "ContrastEstimate")


@dataclass(frozen=True)
class Failure:
    """A step that could not run: the `line` on which it starts, its name such as "PROC GLM", and the error."""

    line: int
    step: str
    message: str

    def __str__(self) -> str:
        return f"{self.step} at line {self.line} did not run. {self.message}"


class Listing(Result):
    """Rows of data. `shown` has them as SAS prints them: formatted, labelled and numbered from 1."""

    def __init__(self, title: str, table: pd.DataFrame, shown: pd.DataFrame, notes: Sequence[str] = ()) -> None:
        super().__init__(title, table, notes, statistics=False)
        self.shown = shown


@dataclass
class Page:
    """What one step shows. `select` is None where ODS SELECT leaves all tables in."""

    name: str
    titles: tuple[str, ...] = ()
    footnotes: tuple[str, ...] = ()
    select: Collection[str] | None = None
    exclude: Collection[str] = ()
    results: list[tuple[Result | Report, Tag]] = field(default_factory=list)
    log: Sequence[str] = ()
    failure: Failure | None = None

    def _is_shown(self, tag: Tag) -> bool:
        chosen = self.select is None or any(name.casefold() in tag.names for name in self.select)
        return chosen and not tag.hidden and not any(name.casefold() in tag.names for name in self.exclude)

    def tables(self, number: int) -> Iterator[Result | Report]:
        shown = [pair for pair in self.results if self._is_shown(pair[1])]
        for name, run in groupby(shown, lambda pair: (_ods_name(pair[0]), pair[1].group)):
            for result in _joined(list(run)) if name[0] in _JOINED else (pair[0] for pair in run):
                own = copy.copy(result)
                if isinstance(own, Listing):
                    own.table = own.shown
                own.sheet = f"{number} {self.name} {name[0]}"
                yield own
        if self.log:
            lines = pd.DataFrame({"text": list(self.log)}, index=pd.RangeIndex(1, len(self.log) + 1))
            yield Result("Log", lines, statistics=False)


def _ods_name(result: Result | Report) -> str:
    return str(getattr(result, "ods_name", ""))


def _joined(run: Sequence[tuple[Result | Report, Tag]]) -> Iterator[Result | Report]:
    """Consecutive statements make one table for each response, unless their rows are adjusted as a family."""
    parts: dict[object, list[Result | Report]] = {}
    for at, (result, tag) in enumerate(run):
        is_family = any(str(name).endswith("_adj") for name in result.table)
        kind = (tag.about, tuple(result.table), result.table.index.nlevels, tuple(result.notes))
        parts.setdefault(at if is_family else kind, []).append(result)
    for first, *others in parts.values():
        table = pd.concat([result.table for result in (first, *others)])
        yield Result(first.title, table, first.notes) if others else first


def reports(pages: Sequence[Page]) -> Iterator[Report]:
    """A title is shown when it changes."""
    titles: tuple[str, ...] = ()
    number = 0
    for page in pages:
        tables = list(page.tables(number + 1))
        if page.failure:
            failure = page.failure
            yield Report(
                f"ERROR: {failure.step} at line {failure.line} did not run",
                [],
                [],
                [failure.message.partition("\n")[0]],
            )
        elif page.select and page.results and not tables:
            yield Report(f"The {page.name} Procedure", [], [], [f"No table here is called {listed(page.select)}."])
        elif tables:
            number += 1
            if page.titles != titles:
                titles = page.titles
                yield from [Report(" | ".join(titles), [], [])] if titles else []
            heading = {"DATA": "The DATA Step", "%": "Macro Log", "": ""}.get(page.name, f"The {page.name} Procedure")
            yield Report(heading, [], tables, page.footnotes)
