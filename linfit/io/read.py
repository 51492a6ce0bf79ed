"""`read`: a data file, as people save it, to a frame."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path

import pandas as pd

from linfit._base.errors import LinfitError, warn
from linfit._base.memory import installed_bytes
from linfit._base.paths import local_file
from linfit.io.delimited import read_delimited
from linfit.io.encoding import decode_text
from linfit.io.options import Reading
from linfit.io.totals import check_totals
from linfit.io.typed import read_typed
from linfit.io.values import to_frame

# Contents come before the name: many an ".xls" is text, and many a ".csv" a workbook.
_SIGNATURES = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "workbook",
    rb"PAR1[\x00-\x08\x15]": "Parquet",
    rb"ARROW1\x00": "Arrow",
    rb"\$FL[23]": "SPSS",
    rb"<stata_dta>": "Stata",
    rb"HEADER RECORD\*{7}": "SAS transport",
    rb"\x00{12}\xc2\xea\x81\x60": "SAS",
}
_SUFFIXES = {
    ".xlsx": "workbook", ".xlsm": "workbook", ".xlsb": "workbook", ".ods": "workbook", ".parquet": "Parquet",
    ".sas7bdat": "SAS", ".xpt": "SAS transport", ".sav": "SPSS", ".zsav": "SPSS", ".por": "SPSS portable",
    ".dta": "Stata", ".jmp": "JMP",
}  # fmt: skip
_COMPRESSED = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY": "bz2", rb"\xfd7zXZ": "lzma"}
_NOT_READ = {
    ".rds": "In R, save the table with write.csv(x, 'data.csv', row.names = FALSE).",
    ".rdata": "In R, save the table with write.csv(x, 'data.csv', row.names = FALSE).",
    ".linfit": "Open a saved model with linfit.load.",
}


def read(
    path: str | os.PathLike[str],
    sheet: str | int | None = None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    names: Iterable[str] | None = None,
    skip: Iterable[int] = (),
    missing: Iterable[str] = (),
    text: Iterable[str] = (),
    numeric: Iterable[str] = (),
    merge_case: bool | None = None,
) -> pd.DataFrame:
    """Read a data file: delimited text, Excel, OpenDocument, SAS, SPSS, Stata, JMP, Parquet or Arrow.

    The encoding, the delimiter, the header and the decimal mark are found from the file. A guess that could be wrong
    is a `LinfitWarning`, and what cannot be decided is a `LinfitError`; both name the option that settles it.

    Parameters
    ----------
    path : str or path
        A local file. Text may be compressed with gzip, bzip2 or xz.
    sheet : str or int, optional
        A sheet's name, or its position from 0. The default is the first visible one that holds a table.
    encoding : str, optional
        Of a text, SAS, SPSS or Stata file, such as "cp932".
    delimiter : str, optional
        One character. " " means any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark. The other one may then separate thousands.
    header : int, optional
        The line or sheet row of the column names, from 1, as an editor counts. 0 means that there is none.
    names : list of str, optional
        A name for every column, in place of the header's.
    skip : list of int
        Lines or sheet rows to leave out, from 1.
    missing : list of str
        Further cells that mean missing, in every column. Blanks always do; so do ".", "NA" and the like among numbers.
    text, numeric : list of str
        Columns to keep as text, and columns that must be numbers.
    merge_case : bool, optional
        Whether levels such as "drug" and "Drug" are one. By default they stay two, with a warning.

    Returns
    -------
    pandas.DataFrame
        `attrs["notes"]` lists what was guessed or left out, if anything was. `attrs["source"]` names the file.

    Examples
    --------
    >>> import pathlib, tempfile, linfit
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.csv")
    ...     _ = path.write_text("plot;yield\\n001;4,5\\n002;.\\n")
    ...     linfit.read(path, decimal=",")
      plot  yield
    0  001    4.5
    1  002    NaN
    """
    file = local_file(path)
    reading = Reading(
        str(file), sheet, encoding, delimiter, decimal, header, names, skip, missing, text, numeric, merge_case
    )
    if remedy := _NOT_READ.get(file.suffix.lower()):
        raise reading.error(f"linfit does not read {file.suffix} files as data. {remedy}")
    try:
        frame = _read(file, reading)
    except MemoryError:
        raise reading.error("The table does not fit in memory. Give fit a Dask frame of it.") from None
    for guess in reading.guesses:
        warn(f"{file.name}: {guess}")
    frame.attrs["source"] = f"{file.name}, sheet {reading.sheet}" if reading.sheet else file.name
    if reading.notes:
        frame.attrs["notes"] = reading.notes
    return frame


def _read(file: Path, reading: Reading) -> pd.DataFrame:
    try:
        content = file.read_bytes()
    except OSError as error:
        raise reading.error(f"Cannot open it ({error.strerror}). Close any program that holds it.") from None
    kind = next((kind for signature, kind in _SIGNATURES.items() if re.match(signature, content)), None)
    kind = kind or _SUFFIXES.get(file.suffix.lower())
    packing = next((module for signature, module in _COMPRESSED.items() if re.match(signature, content)), None)
    try:
        if kind == "workbook":
            from linfit.io.workbook import read_workbook

            grid = read_workbook(content, reading)
        elif kind:
            return read_typed(str(file), content, kind, reading)
        elif packing:
            content = _unpacked(file, packing)
    except (LinfitError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # each reader has its own errors, and a Rust panic is no Exception
        remedy = "Give its encoding=." if re.search("codec|encoding|byte sequence", str(error)) else None
        raise reading.error(
            f"This is not a readable {kind or packing} file ({str(error)[:200]}). "
            f"{remedy or 'If it is whole and has no password, export it as CSV from the program that made it.'}"
        ) from None
    if not kind:
        reading.refuse("a text file", "sheet")
        grid = read_delimited(decode_text(content, reading), reading)
    check_totals(grid, reading)
    return to_frame(grid, reading)


def _unpacked(file: Path, module: str) -> bytes:
    parts = []
    size = 0
    with import_module(module).open(file) as stream:
        while part := stream.read(1 << 24):
            parts.append(part)
            size += len(part)
            if size > installed_bytes() / 8:
                raise MemoryError
    return b"".join(parts)
