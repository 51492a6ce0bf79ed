"""The results of a program, and the data sets and models that it reads and makes."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError, listed, unknown
from linfit.design.cells import number_cells
from linfit.design.columns import Columns, as_frame
from linfit.io.read import read
from linfit.model import Model, load
from linfit.report import render
from linfit.report.result import Report, Result
from linfit.sas.language.conditions import rows_where
from linfit.sas.language.cursor import member_key
from linfit.sas.runtime.rows import respell, sort_codes

# The further ODS names of a table: SAS splits some of linfit's tables in several, and has renamed others.
_ALIASES = {
    ("GLM", "LSMeans"): ("LSMeanCL",),
    ("GLM", "Diffs"): ("Diff", "LSMeanDiffCL", "PDiff", "TDiff"),
    ("GLM", "SlicedANOVA"): ("Slices",),
    ("GLM", "AltErrContrasts"): ("Contrasts",),
    ("ORTHOREG", "ClassLevels"): ("Levels",),
    ("GENMOD", "Type3"): ("ModelANOVA",),
    ("LOGISTIC", "Type3"): ("ModelANOVA",),
    ("LOGISTIC", "OddsRatios"): ("CLOddsWald",),
    ("PHREG", "Type3"): ("ModelANOVA",),
    ("SURVEYLOGISTIC", "Type3"): ("ModelANOVA",),
    ("SURVEYPHREG", "Type3"): ("ModelANOVA",),
}
_TITLES = dict.fromkeys(("Coef", "LSMeanCoef", "LSMCoef"), "Coefficients of the LS-means") | {"Print": "Data"}
Group = tuple[tuple[str, Any], ...]


def answers_to(procedure: str, name: str) -> set[str]:
    """All ODS names of a procedure's table, in lower case."""
    return {alias.casefold() for alias in (name, *_ALIASES.get((procedure, name), ()))}


def _by_key(option: str, given: Any) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise LinfitError(f"{option}= takes a dict by the names that the program uses, such as {{'trial': ...}}.")
    found = {member_key(name): value for name, value in given.items()}
    if len(found) < len(given):
        raise LinfitError(f"SAS cannot tell some of the names in {option}= apart: {listed(given)}. Rename one.")
    return found


class Output(list):
    """The results of a SAS program, in the order of its statements.

    `output["LSMeans"]` is the list of the results that have that ODS table name, in any letter case. The other
    methods are the ones that a translated program calls.

    Parameters
    ----------
    data : dict, optional
        Frames or paths, by the names that the program uses.
    models : dict, optional
        Models or the paths of saved ones, by the names after RESTORE=.

    Attributes
    ----------
    datasets : dict of pandas.DataFrame
        What DATA steps, OUTPUT, SCORE and ODS OUTPUT made, by lower-case name.
    models : dict
        What STORE saved, by lower-case name. After BY it is a dict of models, by tuples of (variable, value).
    notes : list of str
        What the program asked for and linfit left out, without effect on any number.
    """

    def __init__(self, data: Mapping[str, Any] | None = None, models: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        self._given = _by_key("data", data)
        self._given_models = _by_key("models", models)
        self.datasets: dict[str, pd.DataFrame] = {}
        self.models: dict[str, Any] = {}
        self.notes: list[str] = []
        self._group: Group = ()
        self._procedure = ""
        self._start = 0
        self._parts: dict[str, list[pd.DataFrame]] = {}

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if found := self._named(key):
            return found
        raise unknown("ODS table name", key, self.names)

    def __contains__(self, key: object) -> bool:
        return bool(self._named(key)) if isinstance(key, str) else super().__contains__(key)

    def _named(self, name: str, start: int = 0) -> list[Any]:
        return [result for result in self[start:] if name.casefold() in getattr(result, "_ods_names", ())]

    @property
    def names(self) -> list[str]:
        """The ODS table names that have results."""
        return list(dict.fromkeys(result.ods_name for result in self))

    def export(self, path: str | os.PathLike[str], *, plots: bool = True) -> None:
        """Write all results to one file, whose suffix sets the format, as in `Result.export`."""
        from linfit.report.export import export

        export([Report("SAS program", [], [], self.notes)] * bool(self.notes) + list(self), path, plots=plots)

    def __str__(self) -> str:
        return "\n\n".join([*map(str, self), *render.notes_text(self.notes)])

    def __repr__(self) -> str:
        return "\n\n".join([*map(repr, self), *render.notes_text(self.notes)]) or "No results."

    def _repr_html_(self) -> str:
        return "".join(result._repr_html_() for result in self) + render.block_html(render.notes_html(self.notes))

    @property
    def _group_label(self) -> str:
        return ", ".join(f"{name} = {'.' if pd.isna(value) else value}" for name, value in self._group)

    def begin(self, procedure: str) -> None:
        """Start the results of a procedure."""
        self._procedure, self._start = procedure, len(self)

    def add(self, name: str, result: Result | Report | pd.DataFrame, about: str = "") -> None:
        """Append a result under an ODS table name. Its title gains `about` and the current BY group."""
        own: Any = (
            Result(_TITLES.get(name, name), result, statistics=False)
            if isinstance(result, pd.DataFrame)
            else copy.copy(result)
        )
        own.ods_name = name
        own._ods_names = answers_to(self._procedure, name)
        own._ods_keys = {**dict(self._group), "table": f"{own.title}: {about}" if about else own.title}
        if details := "; ".join(filter(None, [about, self._group_label])):
            own.title = f"{own.title} ({details})"
        self.append(own)

    def stacked(self, name: str, *, last: int = 0) -> pd.DataFrame:
        """The current procedure's tables of one ODS name, as ODS OUTPUT's data set; or only the `last` so many.

        Its columns are the BY variables, `table` (the title), the labels and the statistics.
        """
        parts = []
        for result in self._named(name, self._start)[-last:]:
            table = result.table
            if result.ods_name == "ModelANOVA":  # SAS has the residual in OverallANOVA alone
                table = table.drop("Residual", errors="ignore")
            labels = {n or "label": table.index.get_level_values(i) for i, n in enumerate(table.index.names)}
            keys = result._ods_keys | labels
            # A factor may be called p or df, as a statistic is.
            keys = {f"{key}_level" if key in table else key: values for key, values in keys.items()}
            parts.append((pd.DataFrame(keys), table.reset_index(drop=True)))
        if not parts:
            return pd.DataFrame()
        return pd.concat([pd.concat(side, ignore_index=True) for side in zip(*parts, strict=True)], axis=1)

    def dataset(
        self,
        name: str | None = None,
        *,
        where: str | None = None,
        require: Sequence[str] = (),
        spell: Iterable[str] = (),
    ) -> pd.DataFrame:
        """A data set that the program made or was given; without a name, the only one that was given.

        Parameters
        ----------
        where : str, optional
            A SAS condition that the rows must meet.
        require, spell : list of str
            Names for the columns that match them in any letter case. Those of `require` must be there.
        """
        if name is None and len(self._given) != 1:
            raise LinfitError("It is not clear which data set is meant. Name it with DATA=.")
        key = next(iter(self._given)) if name is None else member_key(name)
        if key not in self.datasets and key not in self._given:
            known = unknown("data set", key, [*self.datasets, *self._given])
            raise LinfitError(f"{known} Give it as data={{{key!r}: frame}}, or with --data {key}=FILE.")
        if key not in self.datasets and not isinstance(source := self._given[key], pd.DataFrame):
            self._given[key] = read(source) if isinstance(source, str | os.PathLike) else as_frame(source)
        frame = self.datasets[key] if key in self.datasets else self._given[key].rename(columns=str)
        frame = respell(frame if frame.index.is_unique else frame.reset_index(drop=True), [*spell, *require])
        for column in require:
            Columns(frame).series(column)
        return frame if where is None else rows_where(frame, where)

    def keep(self, name: str, frame: pd.DataFrame) -> None:
        """Make a data set. Within `by_groups`, the groups' parts are stacked."""
        if self._group:
            self._parts.setdefault(member_key(name), []).append(frame)
        else:
            self.datasets[member_key(name)] = frame.reset_index(drop=True)

    def store(self, name: str, model: Model) -> None:
        """Hold a model for RESTORE=. No file is written."""
        key = member_key(name)
        if not self._group:
            self.models[key] = model
        elif self._first_group:
            self.models[key] = {self._group: model}
        else:
            self.models[key][self._group] = model

    def restore(self, name: str) -> Any:
        """A model that the program stored or was given."""
        key = member_key(name)
        if key in self.models:
            return self.models[key]
        if key not in self._given_models:
            known = unknown("item store", key, [*self.models, *self._given_models])
            raise LinfitError(f"{known} Give it as models={{{key!r}: model}}, or with --model {key}=FILE.")
        if not isinstance(source := self._given_models[key], Model):
            if not isinstance(source, str | os.PathLike):
                raise LinfitError(f"models[{key!r}] is a {type(source).__name__}. Give a model, or a saved one's path.")
            self._given_models[key] = load(source)
        return self._given_models[key]

    def each(self, groups: Mapping[Group, Any]) -> Iterator[Any]:
        """The value of each BY group in turn. Meanwhile results are labelled with the group."""
        for number, (self._group, value) in enumerate(groups.items()):
            self._first_group = number == 0
            yield value
        self._group = ()
        self.datasets |= {name: pd.concat(parts, ignore_index=True) for name, parts in self._parts.items()}
        self._parts = {}

    def by_groups(self, frame: pd.DataFrame, by: Sequence[str], *, descending: Sequence[str] = ()) -> Iterator[Any]:
        """The rows of each BY group in turn, as for `each`. They need not be sorted; a missing value is a group."""
        if frame.empty:
            raise LinfitError("The data has no rows. Check the WHERE condition.")
        codes = sort_codes(frame, by, descending)
        ids = number_cells(codes, len(frame))[0]
        order = np.lexsort(codes[::-1])
        parts = [frame.iloc[rows] for rows in np.split(order, np.flatnonzero(np.diff(ids[order])) + 1)]
        return self.each({tuple((name, _first(part[name])) for name in by): part for part in parts})


def _first(column: pd.Series) -> Any:
    value = column.iloc[:1].tolist()[0]
    return None if pd.isna(value) else int(value) if isinstance(value, float) and value.is_integer() else value
