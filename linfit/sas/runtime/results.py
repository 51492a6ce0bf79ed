"""The tables of a program: by their ODS names, and as they are shown."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from linfit._base.errors import LinfitError, unknown
from linfit.report.result import Report, Result, export
from linfit.sas import limits
from linfit.sas.runtime import display, ods
from linfit.sas.runtime.advice import in_sas_terms
from linfit.sas.runtime.display import Page
from linfit.sas.runtime.ods import Group, Tag

_UNROUNDED = ("n_obs", "n", "nmiss", "probt")
_TITLES = dict.fromkeys(("Coef", "LSMeanCoef", "LSMCoef"), "Coefficients of the LS-means") | {"Print": "Data"}


class Results(list[Any]):
    """The part of `Output` that holds tables. Each step has a page, and a table belongs to the current BY group."""

    def __init__(self) -> None:
        super().__init__()
        self.notes: list[str] = []
        self._pages = [Page("")]
        self._group: Group = ()

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if found := self._named(key):
            return found
        raise unknown("ODS table name", key, self.names)

    def __contains__(self, key: object) -> bool:
        return bool(self._named(key)) if isinstance(key, str) else super().__contains__(key)

    def _named(self, name: str) -> list[Result | Report]:
        return [result for page in self._pages for result, tag in page.results if name.casefold() in tag.names]

    @property
    def names(self) -> list[str]:
        """The ODS table names that have results."""
        return list(dict.fromkeys(result.ods_name for result in self))

    def _shown(self) -> list[Report]:
        notes = [Report("Notes", [], [], self.notes)] if self.notes else []
        return [*display.reports(self._pages), *notes]

    def export(self, path: str | os.PathLike[str], *, plots: bool = True) -> None:
        """Write what the program shows to one file. In a workbook, each sheet is named by its step and table.

        Parameters
        ----------
        path : str or path
            Its suffix sets the format, as in `Result.export`.
        plots : bool
            Whether a page shows the plots of the results.

        Examples
        --------
        >>> import linfit, tempfile
        >>> output = linfit.run_sas("data d; y = 1; proc print;")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     output.export(f"{folder}/all.html")
        """
        export(self._shown(), path, plots=plots)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self._shown()))

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self._shown())) or "No results."

    def _repr_html_(self) -> str:
        return "".join(report._repr_html_() for report in self._shown())

    def _group_label(self) -> str:
        return ", ".join(f"{name} = {'.' if value is None else value}" for name, value in self._group)

    def add(
        self,
        name: str,
        result: Result | Report | pd.DataFrame,
        about: str = "",
        *,
        hidden: bool = False,
        keys: Mapping[str, object] | None = None,
    ) -> None:
        """Append a result.

        Parameters
        ----------
        name : str
            Its ODS table name.
        result : Result, Report or pandas.DataFrame
        about : str
            What its title gains, with the current BY group.
        hidden : bool
            Whether NOPRINT keeps it from being shown.
        keys : dict, optional
            Further columns of its ODS data set, such as Dependent, each with its one value.

        Examples
        --------
        >>> import linfit.sas, pandas as pd
        >>> output = linfit.sas.Output({"d": pd.DataFrame({"g": list("aab"), "y": [1, 2, 4]})})
        >>> output.add("Print", output.dataset("d"))
        >>> output.names
        ['Print']
        """
        if len(self) >= limits.RESULTS:
            raise LinfitError(
                f"The program makes more than the limit of {limits.RESULTS:,} tables. Use fewer BY groups."
            )
        if isinstance(result, pd.DataFrame):
            result = Result(_TITLES.get(name, name), result, statistics=False)
        own: Any = copy.copy(result)
        own.ods_name = name
        own.notes = list(map(in_sas_terms, own.notes))
        page = self._pages[-1]
        tag = Tag(ods.answers_to(page.name, name), self._group, own.title, about, hidden, keys or {})
        page.results.append((own, tag))
        if details := "; ".join(filter(None, [about, self._group_label()])):
            own.title = f"{own.title} ({details})"
        self.append(own)

    def add_all(
        self,
        results: Iterable[tuple[str, Result]],
        about: str = "",
        *,
        hidden: bool = False,
        digits: int | None = None,
        without: Sequence[str] = (),
    ) -> None:
        """Append several results.

        Parameters
        ----------
        results : list of (str, Result)
            Each with its ODS table name, as `tabulate` gives them.
        about, hidden
            As for `add`.
        digits : int, optional
            The decimal places to show.
        without : list of str
            Columns that are not shown. `.table` keeps them.

        Examples
        --------
        >>> import linfit.sas, pandas as pd
        >>> output = linfit.sas.Output({"d": pd.DataFrame({"g": list("aab"), "y": [1, 2, 4]})})
        >>> output.add_all(linfit.sas.tabulate(output.dataset("d"), "FREQ", names=["g"]))
        >>> output.names
        ['OneWayFreqs']
        """
        for name, result in results:
            shown = [column for column in result.table if column not in without]
            if without and shown and name in ("OneWayFreqs", "List", "CrossTabFreqs"):
                result = result.format(shown)
            if digits is not None:
                result = result.format(digits={column: digits for column in shown if column not in _UNROUNDED})
            self.add(name, result, about, hidden=hidden)

    def stacked(self, name: str, *, last: int = 0, also: Sequence[str] = ()) -> pd.DataFrame:
        """The current step's tables of one ODS name, as one frame.

        Parameters
        ----------
        name : str
        last : int
            Take only so many of the latest tables.
        also : list of str
            SAS's names of columns, such as "StdErr" and "Probt", to add as copies of linfit's.

        Returns
        -------
        pandas.DataFrame
            The BY variables, `table` (the title), the labels and the statistics.

        Examples
        --------
        >>> import linfit
        >>> linfit.run_sas("data d; y = 3; proc means max;").stacked("Summary")["max"].tolist()
        [3.0]
        """
        page = self._pages[-1]
        return ods.joined(ods.stack(page.results, page.name, name, also)[-last:])
