"""The objects that every analysis returns."""

from __future__ import annotations

import copy
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Self, TypeGuard

import pandas as pd

from linfit._base.errors import LinfitError, check_flag
from linfit._base.notes import without
from linfit._base.paths import replacing
from linfit.report.choices import chosen_style
from linfit.report.document import Picture, Section, Style, Table, facts_frame
from linfit.report.formats import format_of
from linfit.report.writers import html, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROWS_SHOWN = 120
_COLUMNS_SHOWN = 60


def _glance(block: Table | Picture) -> Table | Picture:
    """As much of a table as the prompt and a notebook show."""
    if isinstance(block, Picture):
        return block
    shown = block.frame.iloc[:_ROWS_SHOWN, : None if block.style.columns else _COLUMNS_SHOWN]
    cuts = [
        f"The first {part} of {whole:,} {kind} are shown; print() or .table gives all."
        for kind, part, whole in zip(("rows", "columns"), shown.shape, block.frame.shape, strict=True)
        if part < whole
    ]
    return replace(block, frame=shown, notes=[*cuts, *block.notes])


class _Shown:
    """What prints, shows itself in a notebook, and goes to a file."""

    _pictures_in_notebook = False

    def _block(self) -> Section | Table:
        raise NotImplementedError

    def export(self, path: str | os.PathLike[str], *, plots: bool = True) -> None:
        """Write this to a file. If that fails, any old file stays whole.

        Parameters
        ----------
        path : str or path
            Its suffix names the format: .html, .docx (Word), .rtf, .xlsx, .csv, .json, .md, .tex or .txt.
        plots : bool
            Whether HTML, Word and RTF files show the plot of each table that has one.

        Examples
        --------
        >>> import linfit, pathlib, tempfile
        >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     m.anova().export(pathlib.Path(folder, "tests.html"))
        """
        export([self], path, plots=plots)

    def __str__(self) -> str:
        return text.on_screen(Section("", [self._block()]))

    def __repr__(self) -> str:
        return text.on_screen(Section("", [self._block()]).changed(_glance))

    def _repr_html_(self) -> str:
        document = Section("", [self._block()]).changed(_glance)
        return html.in_notebook(document if self._pictures_in_notebook else document.without_pictures())


class Result(_Shown):
    """A table with its title and notes.

    Parameters
    ----------
    title : str
    table : pandas.DataFrame
        At full precision. Labels are the index, and statistics the columns.
    notes : list of str
        What a reader must know.
    statistics : bool
        Whether the columns' names, such as "p" and "df", say how to format them. Otherwise they are labels.
    plotter : callable, optional
        Draws the result: `plotter(result, ax)`. It must pickle for the result to pickle.
    level : float, optional
        The confidence level of the columns `lower` and `upper`, such as 0.95.
    shown_as : dict, optional
        Truer names for columns, under which they are shown. The key "limits" replaces "CI".

    Attributes
    ----------
    title, table, notes, level
        As given.

    Examples
    --------
    >>> import linfit, pandas as pd
    >>> linfit.Result("Trial", pd.DataFrame({"estimate": [1.25], "p": [0.00002]}, ["drug"]), ["A note."])
    Trial
          estimate       p
    ----------------------
    drug  1.250000  <.0001
    Note: A note.
    """

    level: float | None = None
    _measure = ""  # the heading of the estimates in documents, such as "odds ratio"
    sheet = ""  # the name of its sheet in a workbook, if not the title

    def __init__(
        self,
        title: str,
        table: pd.DataFrame,
        notes: Iterable[str] = (),
        *,
        statistics: bool = True,
        plotter: Callable[..., Axes] | None = None,
        level: float | None = None,
        shown_as: Mapping[str, str] | None = None,
    ) -> None:
        self.title = title
        self.table = table
        self.notes = [note for note in dict.fromkeys(notes) if note]
        self._style = Style(statistics, shown_as=dict(shown_as or {}))
        self._plotter = plotter
        if level is not None:
            self.level = level

    def _alike(self, title: str, table: pd.DataFrame, notes: Iterable[str]) -> Result:
        """Another table with the same kind of columns, shown in the same way."""
        result = Result(title, table, notes, level=self.level)
        result._style = self._style
        result._measure = self._measure
        return result

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the result.

        Parameters
        ----------
        ax : matplotlib axes, optional
            The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> ax = m.variance_components().plot()
        """
        if self._plotter is None:
            raise LinfitError(f"The table {self.title!r} has no plot. Its numbers are in .table.")
        return self._plotter(self, ax)

    def format(
        self,
        columns: str | Sequence[str] | None = None,
        digits: int | Mapping[str, int] | None = None,
        *,
        headings: Mapping[str, str] | None = None,
        title: str | None = None,
        notes: Sequence[str] | None = None,
    ) -> Self:
        """The same result, laid out for a report: chosen columns, rounded numbers, and estimates with their limits.

        Printing, notebooks and exported documents follow it. `.table` keeps all its columns and digits, and so do
        .csv, .json and .xlsx files.

        Parameters
        ----------
        columns : list of str, optional
            Names of columns of `.table`, in order. An entry with several names merges them, as
            "estimate (lower, upper)" and "estimate ± se" do.
        digits : int or dict, optional
            Decimal places. One number serves all but p values, df and counts. In a dict by column, "estimate" also
            serves its standard error and limits, and "p" all p values. A number too small for them keeps two digits.
        headings : dict, optional
            Headings of your own, by entry of `columns` or by the name of a factor.
        title : str, optional
            A title of your own.
        notes : list of str, optional
            Notes to show in place of the result's own.

        Returns
        -------
        Result
            A copy, of the same class.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> m.lsmeans("treatment").diff().format(["estimate (lower, upper)", "p"], 2, notes=[])
        Differences of LS-means of treatment
                     Estimate (95% CI)  p value
        -----------------------------------
        1 - 2  -1.38 (-7.41, 4.66)   0.6343
        """
        style = chosen_style(self._style, self.table, columns, digits, headings)
        shown = copy.copy(self)
        shown._style = style
        shown.title = self.title if title is None else str(title)
        if notes is not None:
            shown.notes = [notes] if isinstance(notes, str) else list(notes)
        else:  # the headings of chosen columns tell the confidence level
            shown.notes = without(self.notes, "level") if style.columns and self.level else list(self.notes)
        return shown

    def _block(self) -> Table:
        drawn = self._plotter is not None or type(self).plot is not Result.plot
        picture = Picture(self.title, self.plot) if drawn else None
        return Table(
            self.title,
            self.table,
            self.notes,
            replace(self._style, level=self.level, measure=self._measure),
            picture,
            self.sheet,
        )


class Report(_Shown):
    """Several results under one heading.

    Parameters
    ----------
    title : str
    facts : list of (str, str)
        The lines of the heading.
    sections : list
        Results, other reports, and matplotlib figures or axes.
    notes : list of str
        Notes on the whole; each section has its own too.
    folded : bool
        Whether a page shows only the title until it is clicked.

    Attributes
    ----------
    title, facts, sections, notes
        As given. `report["Type III tests"]` picks a section by its title, at any depth.

    Examples
    --------
    >>> import linfit
    >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
    >>> report = linfit.Report("Variety trial", [("Year", "2024")], [m.anova(), m.lsmeans("variety")])
    >>> report["LS-means of variety"].table.shape
    (4, 7)
    """

    sheet = ""

    def __init__(
        self,
        title: str,
        facts: Sequence[tuple[str, str]],
        sections: Iterable[_Shown | Picture | Axes | Figure],
        notes: Iterable[str] = (),
        *,
        folded: bool = False,
    ) -> None:
        self.title = title
        self.facts = list(facts)
        self.sections = list(map(_section, sections))
        self.notes = [note for note in dict.fromkeys(notes) if note]
        self._folded = folded
        self._pictures_in_notebook = any(isinstance(section, Picture) for section in self.sections)

    def _within(self) -> Iterable[Result | Report]:
        for section in self.sections:
            if not isinstance(section, Picture):
                yield section
            if isinstance(section, Report):
                yield from section._within()

    def __getitem__(self, title: str) -> Result | Report:
        for section in self._within():
            if section.title == title:
                return section
        raise LinfitError(f"The report has no section {title!r}. It has: {[s.title for s in self._within()]}.")

    @property
    def table(self) -> pd.DataFrame:
        """The heading's facts, as a table.

        Examples
        --------
        >>> import linfit
        >>> linfit.Report("Trial", [("Site", "North")], []).table
              value
        Site  North
        """
        return facts_frame(self.facts)

    def format(self, *, digits: int) -> Self:
        """The same report with all its tables rounded.

        Parameters
        ----------
        digits : int
            Decimal places of all but p values, df and counts. For more choices see `Result.format`.

        Returns
        -------
        Report
            A copy.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
        >>> "60.7" in str(m.summary().format(digits=1))
        True
        """
        shown = copy.copy(self)
        shown.sections = [part if isinstance(part, Picture) else part.format(digits=digits) for part in self.sections]
        return shown

    def _block(self) -> Section:
        blocks = [section if isinstance(section, Picture) else section._block() for section in self.sections]
        return Section(self.title, blocks, self.facts, self.notes, self._folded, self.sheet)


def _is_figure(item: object) -> TypeGuard[Axes | Figure]:
    if "matplotlib.figure" not in sys.modules:
        return False
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    return isinstance(item, Figure | Axes)


def _section(item: _Shown | Picture | Axes | Figure) -> Result | Report | Picture:
    if isinstance(item, Result | Report | Picture):
        return item
    if not _is_figure(item):
        raise LinfitError(f"Cannot export a {type(item).__name__}. Give results, such as m.lsmeans('A'), or plots.")
    return Picture("", partial(_itself, item))


def _itself(figure: Axes | Figure) -> Axes | Figure:
    return figure


def export(
    items: Iterable[_Shown | Picture | Axes | Figure],
    path: str | os.PathLike[str],
    *,
    title: str = "",
    plots: bool = True,
) -> None:
    """Write results, reports and plots to one file. If that fails, any old file stays whole."""
    kind = format_of(path)
    items = list(items)
    document = Report(title, [], items)._block()
    if not (check_flag("plots", plots) and kind.has_pictures):
        if any(map(_is_figure, items)):
            raise LinfitError(
                "A figure goes only into an .html, .docx or .rtf file with plots. Leave it out, or use its savefig."
            )
        document = document.without_pictures()
    content = kind.write(document)
    with replacing(path) as file:
        file.write(content)
