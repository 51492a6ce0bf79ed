"""The objects that every analysis returns."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

import pandas as pd

from linfit._base.errors import LinfitError
from linfit.report import render
from linfit.report.cells import Column, format_table, plain_text

_ROWS_SHOWN = 120
_COLUMNS_SHOWN = 60


class Result:
    """A table with its title and notes.

    Attributes
    ----------
    table : pandas.DataFrame
        At full precision. Labels are the index, and statistics the columns.
    notes : list of str
        What a reader must know.
    title : str
    """

    def __init__(
        self,
        title: str,
        table: pd.DataFrame,
        notes: Iterable[str] = (),
        *,
        statistics: bool = True,
        plotter: Callable[..., Any] | None = None,
    ) -> None:
        self.title = title
        self.table = table
        self.notes = [note for note in dict.fromkeys(notes) if note]
        self._statistics = statistics
        self._plotter = plotter

    def plot(self, ax: Any = None) -> Any:
        """Draw the result on `ax`, or on a new figure, and return the axes."""
        if self._plotter is None:
            raise LinfitError(f"The table {self.title!r} has no plot. Its numbers are in .table.")
        return self._plotter(self, ax)

    def export(self, path: str | os.PathLike[str], *, plots: bool = True) -> None:
        """Write the table to a file.

        Parameters
        ----------
        path : str or path
            Its suffix names the format: .html, .xlsx, .csv, .json, .md, .tex or .txt.
        plots : bool
            Whether an HTML page shows the plot, if the result has one.
        """
        from linfit.report.export import export

        export([self], path, plots=plots)

    def _columns(self, most: int | None) -> tuple[list[Column], list[str]]:
        """The first `most` rows, or the whole table, and the notes."""
        shown = self.table if most is None else self.table.iloc[:most, :_COLUMNS_SHOWN]
        cuts = [
            f"The first {part} of {whole:,} {kind} are shown; print() or .table gives all."
            for kind, part, whole in zip(("rows", "columns"), shown.shape, self.table.shape, strict=True)
            if part < whole
        ]
        return format_table(shown, self._statistics), [*cuts, *self.notes]

    def _text(self, most: int | None, without: Iterable[str] = ()) -> str:
        columns, notes = self._columns(most)
        shown = render.notes_text(note for note in notes if note not in without)
        return "\n".join([plain_text(self.title), render.table_text(columns), *shown])

    def _html(self, most: int | None, without: Iterable[str] = ()) -> str:
        columns, notes = self._columns(most)
        return render.table_html(self.title, columns) + render.notes_html(n for n in notes if n not in without)

    def __str__(self) -> str:
        return self._text(None)

    def __repr__(self) -> str:
        return self._text(_ROWS_SHOWN)

    def _repr_html_(self) -> str:
        return render.block_html(self._html(_ROWS_SHOWN))


class Report:
    """Several results under one heading.

    Attributes
    ----------
    sections : list of Result
        `report["Type III tests"]` picks one by its title.
    facts : list of (str, str)
        The lines of the heading.
    notes : list of str
        Notes on the whole; each section has its own too.
    """

    def __init__(
        self, title: str, facts: Sequence[tuple[str, str]], sections: Iterable[Result], notes: Iterable[str] = ()
    ) -> None:
        self.title = title
        self.facts = list(facts)
        self.sections = list(sections)
        self.notes = [note for note in dict.fromkeys(notes) if note]

    def __getitem__(self, title: str) -> Result:
        for section in self.sections:
            if section.title == title:
                return section
        raise LinfitError(f"The report has no section {title!r}. It has: {[s.title for s in self.sections]}.")

    @property
    def table(self) -> pd.DataFrame:
        """The heading's facts."""
        return pd.DataFrame({"value": [value for _, value in self.facts]}, index=[name for name, _ in self.facts])

    def export(self, path: str | os.PathLike[str], *, plots: bool = True) -> None:
        """Write the report to a file.

        Parameters
        ----------
        path : str or path
            Its suffix names the format: .html, .xlsx, .csv, .json, .md, .tex or .txt.
        plots : bool
            Whether an HTML page shows the plots of its sections.
        """
        from linfit.report.export import export

        export([self], path, plots=plots)

    def _parts(self) -> list[tuple[Result, set[str]]]:
        """Each section, with the notes that the reader has already seen."""
        seen = set(self.notes)
        parts = []
        for section in self.sections:
            parts.append((section, set(seen)))
            seen.update(section.notes)
        return parts

    def _text(self, most: int | None) -> str:
        title = plain_text(self.title)
        heading = "\n".join(filter(None, [title, render.facts_text(self.facts), *render.notes_text(self.notes)]))
        return "\n\n".join([heading, *(section._text(most, seen) for section, seen in self._parts())])

    def _html(self, most: int | None) -> str:
        heading = f"<h3>{escape(self.title)}</h3>{render.facts_html(self.facts)}{render.notes_html(self.notes)}"
        return heading + "".join(section._html(most, seen) for section, seen in self._parts())

    def __str__(self) -> str:
        return self._text(None)

    def __repr__(self) -> str:
        return self._text(_ROWS_SHOWN)

    def _repr_html_(self) -> str:
        return render.block_html(self._html(_ROWS_SHOWN))
