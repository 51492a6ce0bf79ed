"""A program's output: its tables, and the data sets and models that it reads and makes."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from linfit._base.arrays import Data
from linfit._base.errors import LinfitError, unknown, warn
from linfit.design.cells import number_cells
from linfit.design.columns import Columns
from linfit.model import Model, load
from linfit.sas.datastep.data_set import Attributes, DataSet
from linfit.sas.datastep.selection import selected
from linfit.sas.datastep.step import run_data_step
from linfit.sas.language.cursor import Cursor, Options, member_key
from linfit.sas.language.references import read_condition, read_data_set_options
from linfit.sas.language.scanner import read_statements
from linfit.sas.rows import respell, sort_codes
from linfit.sas.runtime import ods
from linfit.sas.runtime.display import Failure, Page
from linfit.sas.runtime.files import Files, PathLike
from linfit.sas.runtime.grouping import Grouped, unformatted, with_formats
from linfit.sas.runtime.library import Library, by_key
from linfit.sas.runtime.ods import Group
from linfit.sas.runtime.results import Results
from linfit.sas.runtime.utilities import UTILITIES
from linfit.sas.values.formats import Format

T = TypeVar("T")


def _cursor(text: str) -> Cursor:
    statements = read_statements(f"_ {text};")
    if len(statements) != 1:
        raise LinfitError(f"{text!r} has a semicolon, which a condition or an option cannot have.")
    return Cursor.after_keyword(statements[0])


def _options(text: str | None) -> Options:
    return read_data_set_options(_cursor(text)) if text else Options()


class Output(Results):
    """The results of a SAS program, in the order of its statements.

    `output["LSMeans"]` is the list of the results that have that ODS table name, in any letter case. The list holds
    every table; printing or exporting it shows those that ODS SELECT, ODS EXCLUDE and NOPRINT leave, under the
    program's titles. The other methods are the ones that a translated program calls.

    Parameters
    ----------
    data : dict, optional
        Frames or paths, by the names that the program uses.
    models : dict, optional
        Models or the paths of saved ones, by the names after RESTORE=.
    files : dict, optional
        Paths, by the names of the files that the program reads.
    folder : str or path, optional
        A folder whose files the program may read.

    Attributes
    ----------
    datasets : dict of pandas.DataFrame
        The data sets that the program made, by lower-case name.
    models : dict
        What STORE saved, by lower-case name. After BY it is a dict of models, by tuples of (variable, value).
    notes : list of str
        What the program asked for and linfit left out, without effect on any number.
    errors : list
        Under `errors="continue"`, the steps that did not run. Each has a `line`, a `step` and a `message`.
    log : list of str
        The lines that PUT and %PUT wrote.

    Examples
    --------
    >>> import linfit
    >>> output = linfit.run_sas("data d; do x = 1 to 4; y = x**2; output; end; proc reg; model y = x;")
    >>> output.names
    ['NObs', 'ANOVA', 'FitStatistics', 'ParameterEstimates']
    >>> output.datasets["d"]["y"].tolist()
    [1, 4, 9, 16]
    """

    def __init__(
        self,
        data: Mapping[str, Data] | None = None,
        models: Mapping[str, Model | PathLike] | None = None,
        *,
        files: Mapping[str, PathLike] | None = None,
        folder: PathLike | None = None,
    ) -> None:
        super().__init__()
        self._library = Library(data, Files(files, folder))
        self._given_models = by_key("models", models)
        self.datasets = self._library.frames
        self.models: dict[str, Any] = {}
        self.errors: list[Failure] = []
        self.log = self._library.log_lines
        self._formats: Mapping[str, str | None] = {}
        self._source: DataSet | None = None
        self._grouped: dict[str, Grouped] = {}
        self._parts: dict[tuple[str, str | None], list[pd.DataFrame]] = {}

    def begin(
        self,
        procedure: str,
        *,
        titles: Sequence[str] = (),
        footnotes: Sequence[str] = (),
        select: Sequence[str] | None = None,
        exclude: Sequence[str] = (),
        formats: Mapping[str, str | None] | None = None,
    ) -> None:
        """Start the results of a step.

        Parameters
        ----------
        procedure : str
            Its name, such as "GLM".
        titles, footnotes : list of str
            The lines that are shown with its tables.
        select, exclude : list of str, optional
            The ODS names of the only tables to show, and of tables not to show.
        formats : dict, optional
            The formats of its FORMAT statement, such as `{"dose": "4.1"}`. None takes a variable's away.

        Examples
        --------
        >>> import linfit.sas
        >>> linfit.sas.Output().begin("GLM", titles=["Yield"], select=["ModelANOVA"])
        """
        self._pages.append(Page(procedure, tuple(titles), tuple(footnotes), select, exclude))
        self._formats = formats or {}
        self._source = None
        self._grouped = {}

    def capture(
        self, table: str, name: str, *, options: str | None = None, also: Sequence[str] = (), long: str | None = None
    ) -> None:
        """Make a data set of the current step's tables, as ODS OUTPUT does.

        Parameters
        ----------
        table, name : str
            The ODS table name, and that of the data set.
        options : str, optional
            Data set options, such as "keep=estimate".
        also : list of str
            As for `stacked`.
        long : {"reml", "ml"}, optional
            For the fit statistics of a mixed model: give SAS's columns Descr and Value, with a row for each.

        Examples
        --------
        >>> import linfit
        >>> output = linfit.run_sas("data d; y = 3; proc means max;")
        >>> output.capture("Summary", "top", options="keep=max")
        >>> output.datasets["top"].to_dict("list")
        {'max': [3.0]}
        """
        frame = self.stacked(table, also=also)
        if frame.columns.empty:
            reason = f"PROC {self._pages[-1].name} makes no table {table} here, so {name} is not made."
            self._library.lose(member_key(name), reason)
            warn(reason)
        else:
            frame = ods.long_criteria(frame, long) if long else frame
            data = DataSet(frame.rename(columns=str), from_ods=True)
            self._library.save(name, selected(data, _options(options), self._library.formats))

    def data_step(self, code: str) -> None:
        """Run a DATA step.

        Parameters
        ----------
        code : str
            Its statements, from DATA on, with macros already expanded.

        Examples
        --------
        >>> import linfit.sas, pandas as pd
        >>> output = linfit.sas.Output({"d": pd.DataFrame({"g": list("aab"), "y": [1, 2, 4]})})
        >>> output.data_step("data e; set d; z = 2 * y;")
        >>> output.datasets["e"]["z"].tolist()
        [2, 4, 8]
        """
        statements = read_statements(code)
        if not statements or statements[0].keyword != "data":
            raise LinfitError("A DATA step starts with a DATA statement.")
        start = len(self.log)
        run_data_step(statements, self._library)
        if self.log[start:]:
            self._pages.append(Page("DATA", log=self.log[start:]))

    def utility(self, name: str, **options: Any) -> None:
        """Carry out a statement or procedure that defines, reads or removes something and computes nothing.

        Parameters
        ----------
        name : {"FORMAT", "FILENAME", "LIBNAME", "IMPORT", "PRINT", "CONTENTS", "DELETE", "%PUT"}
        **options
            As `translate_sas` writes them.

        Examples
        --------
        >>> import linfit.sas
        >>> output = linfit.sas.Output()
        >>> output.utility("%PUT", text="done")
        >>> output.log
        ['done']
        """
        if name not in UTILITIES:
            raise unknown("utility", name, UTILITIES)
        start = len(self.log)
        self.add_all(UTILITIES[name](self._library, self._source, **options) or ())
        if self.log[start:] and self._pages[-1].name == "%":
            self._pages[-1].log = [*self._pages[-1].log, *self.log[start:]]
        elif self.log[start:]:
            self._pages.append(Page("%", log=self.log[start:]))

    def dataset(
        self,
        name: str | None = None,
        *,
        where: str | None = None,
        require: Sequence[str] = (),
        spell: Iterable[str] = (),
        options: str | None = None,
        formatted: Sequence[str] = (),
        internal: Sequence[str] = (),
    ) -> pd.DataFrame:
        """A data set that the program made or was given.

        Parameters
        ----------
        name : str, optional
            The default is the latest that was made, or the only one that was given.
        where : str, optional
            A SAS condition that the rows must meet.
        require, spell : list of str
            Names for the columns that match them in any letter case. Those of `require` must be there.
        options : str, optional
            Data set options, such as "keep=x y obs=10".
        formatted, internal : list of str
            Variables whose formats, if they have any, make their levels; and those among them whose levels keep the
            order of their values.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import linfit.sas, pandas as pd
        >>> output = linfit.sas.Output({"d": pd.DataFrame({"g": list("aab"), "y": [1, 2, 4]})})
        >>> output.dataset("d", where="y > 1")["g"].tolist()
        ['a', 'b']
        """
        library = self._library
        conditions = [read_condition(_cursor(where))] if where else []
        data = selected(library.open(name), _options(options), library.formats, conditions)
        own = {key.casefold(): Format.parse(text or "") for key, text in self._formats.items()}
        attributes = data.attributes | {key: replace(data.of(key), format=form) for key, form in own.items()}
        data = replace(data, frame=respell(data.frame, [*spell, *require]), attributes=attributes)
        for column in require:
            Columns(data.frame).series(column)
        frame, grouped = with_formats(data, formatted, internal, library.formats)
        if self._source is None:
            self._source = data
            self._grouped = grouped
        return frame

    def keep(self, name: str, frame: pd.DataFrame, *, options: str | None = None, summary: bool = False) -> None:
        """Make a data set. Within `by_groups`, the groups' parts are stacked.

        Parameters
        ----------
        name : str
        frame : pandas.DataFrame
        options : str, optional
            Data set options, such as "drop=_type_".
        summary : bool
            Whether the rows stand for groups of the step's rows. The BY variables are then put in front.

        Examples
        --------
        >>> import linfit.sas, pandas as pd
        >>> output = linfit.sas.Output({"d": pd.DataFrame({"g": list("aab"), "y": [1, 2, 4]})})
        >>> output.keep("first", output.dataset("d").head(1))
        >>> list(output.datasets)
        ['first']
        """
        if summary:
            by = {name: np.nan if value is None else value for name, value in self._group if name not in frame}
            frame = pd.concat([pd.DataFrame(by, index=frame.index), frame], axis=1)
        frame = unformatted(frame, self._grouped, by_row=not summary) if self._grouped else frame
        if self._group:
            self._parts.setdefault((name, options), []).append(frame)
        else:
            self._save(name, frame, options)

    def _save(self, name: str, frame: pd.DataFrame, options: str | None) -> None:
        source = self._source or DataSet(frame)
        inherited: dict[str, Attributes] = source.attributes
        data = DataSet(frame, inherited, source.from_ods)
        self._library.save(name, selected(data, _options(options), self._library.formats, strict=False))

    def store(self, name: str, model: Model) -> None:
        """Hold a model for RESTORE=. No file is written.

        Parameters
        ----------
        name : str
        model : Model

        Examples
        --------
        >>> import linfit.sas, pandas as pd
        >>> output = linfit.sas.Output({"d": pd.DataFrame({"g": list("aab"), "y": [1, 2, 4]})})
        >>> output.store("m", linfit.fit("y ~ g", output.dataset("d")))
        >>> list(output.models)
        ['m']
        """
        key = member_key(name)
        self._library.lost.pop(f"store {key}", None)
        if not self._group:
            self.models[key] = model
        elif self._first_group:
            self.models[key] = {self._group: model}
        else:
            self.models[key][self._group] = model

    def restore(self, name: str) -> Any:
        """A model that the program stored or was given.

        Parameters
        ----------
        name : str

        Returns
        -------
        Model, or after BY a dict of them

        Examples
        --------
        >>> import linfit.sas, pandas as pd
        >>> output = linfit.sas.Output({"d": pd.DataFrame({"g": list("aab"), "y": [1, 2, 4]})})
        >>> output.store("m", linfit.fit("y ~ g", output.dataset("d")))
        >>> output.restore("m").formula
        'y ~ g'
        """
        key = member_key(name)
        if reason := self._library.lost.get(f"store {key}"):
            raise LinfitError(f"This needs the item store {key}. {reason}")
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

    def each(self, groups: Mapping[Group, T]) -> Iterator[T]:
        """The value of each BY group in turn. Meanwhile results are labelled with the group.

        Parameters
        ----------
        groups : dict
            By tuples of (variable, value).

        Returns
        -------
        iterator

        Examples
        --------
        >>> import linfit.sas
        >>> list(linfit.sas.Output().each({(("g", "a"),): 1, (("g", "b"),): 2}))
        [1, 2]
        """
        return self._each(groups.items())

    def _each(self, groups: Iterable[tuple[Group, T]]) -> Iterator[T]:
        for number, (self._group, value) in enumerate(groups):
            self._first_group = number == 0
            yield value
        self._group = ()
        parts = self._parts
        self._parts = {}
        for (name, options), frames in parts.items():
            self._save(name, pd.concat(frames, ignore_index=True), options)

    def by_groups(
        self, frame: pd.DataFrame, by: Sequence[str], *, descending: Sequence[str] = (), runs: bool = False
    ) -> Iterator[pd.DataFrame]:
        """The rows of each BY group in turn, as for `each`. They need not be sorted; a missing value is a group.

        Parameters
        ----------
        frame : pandas.DataFrame
        by, descending : list of str
            The variables, and those among them that run downwards.
        runs : bool
            Whether each run of equal values is a group, as under NOTSORTED.

        Returns
        -------
        iterator of pandas.DataFrame

        Examples
        --------
        >>> import linfit.sas, pandas as pd
        >>> output = linfit.sas.Output({"d": pd.DataFrame({"g": list("aab"), "y": [1, 2, 4]})})
        >>> [len(rows) for rows in output.by_groups(output.dataset("d"), ["g"])]
        [2, 1]
        """
        if frame.empty:
            raise LinfitError("The data has no rows. Check the WHERE condition.")
        codes = sort_codes(frame, by, descending)
        ids = number_cells(codes, len(frame))[0]
        order = np.arange(len(frame)) if runs else np.lexsort(codes[::-1])
        parts = (frame.iloc[rows] for rows in np.split(order, np.flatnonzero(np.diff(ids[order])) + 1))
        return self._each((tuple((name, _first(part[name])) for name in by), part) for part in parts)

    def _fail(self, failure: Failure, pages: int) -> None:
        """Take back all that a step added after there were so many pages, and report it in their place."""
        del self[len(self) - sum(len(page.results) for page in self._pages[pages:]) :]
        self._pages[pages:] = [Page("", failure=failure)]
        self._group = ()
        self._parts = {}
        self.errors.append(failure)


def _first(column: pd.Series) -> object:
    value = column.iloc[:1].tolist()[0]
    return None if pd.isna(value) else int(value) if isinstance(value, float) and value.is_integer() else value
