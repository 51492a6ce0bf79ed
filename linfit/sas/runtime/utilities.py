"""What the statements and procedures that compute nothing do. Each takes the library and the step's data set."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError
from linfit.io.read import read
from linfit.report.result import Result
from linfit.sas.datastep.data_set import DataSet
from linfit.sas.runtime.display import Listing
from linfit.sas.runtime.grouping import distinct_values, format_writer
from linfit.sas.runtime.library import Library
from linfit.sas.values.formats import Range, UserFormat, Value

Tables = Iterable[tuple[str, Result]] | None


def _format(
    library: Library, _: object, key: str, ranges: Sequence[tuple[Any, ...]], other: Value | None = None
) -> None:
    library.formats[key] = UserFormat(tuple(Range(*part) for part in ranges), other)


def _filename(library: Library, _: object, fileref: str, path: str) -> None:
    library.references[fileref.casefold()] = path
    library.lost.pop(fileref.casefold(), None)


def _libname(library: Library, _: object, libref: str, path: str) -> None:
    library.references[f"{libref.casefold()}."] = path


def _delete(library: Library, _: object, names: Sequence[str] | None = None) -> None:
    """Without names, all of the WORK library."""
    for name in [key for key in library.frames if "." not in key] if names is None else names:
        library.delete(name)


def _put(library: Library, _: object, text: str) -> None:
    library.log(text)


def _valid_names(headers: Iterable[object]) -> list[str]:
    """As under VALIDVARNAME=V7: other characters become underscores, and a repeated name gets VARn."""
    names: dict[str, str] = {}
    for at, header in enumerate(headers, 1):
        name = re.sub(r"^(?=\d)", "_", re.sub(r"\W", "_", str(header).strip()))[:32]
        name = name if name and name.casefold() not in names else f"VAR{at}"
        names[name.casefold()] = name
    return list(names.values())


def _import(
    library: Library, _: object, file: str, out: str, names: bool = True, first: int | None = None, **options: Any
) -> None:
    """`first` is the line of the first row of data."""
    skip = range(2 if names else 1, first or 0)
    path = library.files.require(library.path(file))
    is_table = path.suffix.casefold() in (".sas7bdat", ".xpt", ".sav", ".dta", ".jmp", ".parquet")
    layout: dict[str, Any] = {} if is_table else {"header": int(names), "skip": list(skip)}
    frame = library.admit(read(path, **layout, **options))
    headers = frame.columns if names else [f"VAR{at + 1}" for at in range(frame.shape[1])]
    if not names and path.suffix.casefold() in (".xlsx", ".xlsm", ".xls") and frame.shape[1] <= 26:
        headers = [chr(ord("A") + at) for at in range(frame.shape[1])]
    library.save(out, DataSet(frame.set_axis(_valid_names(headers), axis=1)))


def _export(library: Library, source: DataSet, file: str, sheet: str | None = None) -> None:
    name = library.files.supersede(library.path(file))
    name = name if "." in name.removeprefix("work.") else f"{name}.file"  # unlike that of any data set in WORK
    latest = library.latest
    library.save(f"{name} {sheet}" if sheet else name, source)
    library.latest = latest


def _print(
    library: Library,
    source: DataSet,
    table: pd.DataFrame,
    var: Sequence[str] | None = None,
    id: Sequence[str] = (),
    sum: Sequence[str] = (),
    labels: dict[str, str] | None = None,
    title: str = "Data",
) -> Tables:
    """With `labels`, the variables' labels head the columns."""
    names = list(dict.fromkeys([*id, *(table.columns if var is None else var), *sum]))
    data = replace(source, frame=source.frame.loc[table.index, names])
    notes = []
    shown = data.frame.copy()
    for name in names:
        try:
            write = format_writer(data, name, library.formats)
        except LinfitError as error:
            notes.append(f"{name} is shown without its format. {error}")
            continue
        if write:
            codes, values = distinct_values(data, name)
            shown[name] = np.array([write(value).strip() for value in values], object)[codes]
    if id:
        shown = shown.set_index(list(id))
    elif table.index.dtype.kind == "i":
        shown.index = (table.index + 1).rename("Obs")
    if labels is not None:
        own = {name.casefold(): label for name, label in labels.items()}
        shown.columns = [own.get(name.casefold()) or data.of(name).label or name for name in shown.columns]
    for name in sum:
        if data.kinds[name]:
            raise LinfitError(f"SUM takes numbers, and {name} is text.")
        notes.append(f"The sum of {name} is {data.frame[name].sum():.10g}.")
    return [("Print", Listing(title, data.frame, shown, notes))]


def _contents(library: Library, source: DataSet) -> Tables:
    described = {name: source.described(name) for name in source.kinds}
    table = pd.DataFrame(
        {
            "type": ["Char" if own.length else "Num" for own in described.values()],
            "length": [own.length or 8 for own in described.values()],
            "format": [str(own.format or "") for own in described.values()],
            "label": [own.label for own in described.values()],
        },
        index=list(described),
    )
    return [("Variables", Result("Variables", table, [f"Observations: {len(source.frame):,}."], statistics=False))]


UTILITIES: dict[str, Callable[..., Tables]] = {
    "FORMAT": _format,
    "FILENAME": _filename,
    "LIBNAME": _libname,
    "IMPORT": _import,
    "EXPORT": _export,
    "PRINT": _print,
    "CONTENTS": _contents,
    "DELETE": _delete,
    "%PUT": _put,
}
