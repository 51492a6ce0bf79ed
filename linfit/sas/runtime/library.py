"""The data sets, formats and files of a running program."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TypeVar

import pandas as pd

from linfit._base.arrays import Data
from linfit._base.errors import LinfitError, listed, unknown
from linfit.design.columns import as_frame
from linfit.io.read import read
from linfit.sas import limits
from linfit.sas.datastep.by_row import too_many_values
from linfit.sas.datastep.data_set import DataSet
from linfit.sas.language.cursor import member_key
from linfit.sas.runtime.files import Files
from linfit.sas.values.formats import UserFormat

T = TypeVar("T")


def by_key(option: str, given: Mapping[str, T] | None) -> dict[str, T]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise LinfitError(f"{option}= takes a dict by the names that the program uses, such as {{'trial': ...}}.")
    found = {member_key(name): value for name, value in given.items()}
    if len(found) < len(given):
        raise LinfitError(f"SAS cannot tell some of the names in {option}= apart: {listed(given)}. Rename one.")
    return found


def automatic_name(taken: Mapping[str, object]) -> str:
    """DATA1, DATA2 and so on, for a data set that the program does not name."""
    return next(name for number in count(1) if (name := f"data{number}") not in taken)


class Library:
    """`lost` gives, for each data set that must not be read, the reason. A path in quotes is a name too."""

    def __init__(self, data: Mapping[str, Data] | None, files: Files) -> None:
        self.given = by_key("data", data)
        self.files = files
        self.frames: dict[str, pd.DataFrame] = {}
        self.described: dict[str, DataSet] = {}
        self.lost: dict[str, str] = {}
        self.deleted: set[str] = set()
        self.latest = next(iter(self.given)) if len(self.given) == 1 else None
        self.formats: dict[str, UserFormat] = {}
        self.references: dict[str, str] = {}  # the paths of FILENAME, and with a point after them those of LIBNAME
        self.symbols: dict[str, str] = {}
        self.log_lines: list[str] = []
        self.allowance = limits.VALUES
        self._opened: dict[str, DataSet] = {}

    @property
    def room(self) -> int:
        return self.allowance - sum(frame.size for frame in self.frames.values())

    def resolve(self, name: str | None) -> str:
        key = "_last_" if name is None else member_key(name)
        if key != "_last_":
            return key
        if self.latest is None:
            raise LinfitError("It is not clear which data set is meant. Name it with DATA=.")
        return self.latest

    def open(self, name: str | None) -> DataSet:
        key = self.resolve(name)
        if key in self.lost:
            raise LinfitError(f"This needs {f'the data set {key}' if key else 'the latest data set'}. {self.lost[key]}")
        if key in self.frames:
            known = self.described.get(key)
            return replace(known, frame=self.frames[key]) if known else DataSet(self.frames[key])
        if key not in self._opened:
            frame = self.admit(self._outside(key)).rename(columns=str)
            self._opened[key] = DataSet(frame if frame.index.is_unique else frame.reset_index(drop=True))
        return self._opened[key]

    def admit(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The caller's own data raise the limit on values."""
        self.allowance += limits.VALUES_PER_GIVEN * frame.size
        return frame

    def _outside(self, key: str) -> pd.DataFrame:
        if key in self.given:
            source = self.given[key]
            return read(source) if isinstance(source, str | os.PathLike) else as_frame(source)
        if key.startswith("'"):
            path = key.strip("'")
            return read(self.files.require(path if re.search(r"\.\w+$", path) else f"{path}.sas7bdat"))
        library, _, member = key.rpartition(".")
        if (folder := self.references.get(f"{library}.")) is not None:
            if re.search(r"(?i)\.xls[xm]?$", folder):
                return self._sheet(self.files.require(folder), member.removesuffix("$"))
            # A transport file is read for the member that bears its name.
            is_transport = re.split(r"[\\/]", folder)[-1].casefold() == f"{member}.xpt"
            paths = [folder] if is_transport else [f"{folder}/{member}.{suffix}" for suffix in ("sas7bdat", "xpt")]
            if file := next(filter(None, map(self.files.find, paths)), None):
                return read(file)
        files = f" Or give the folder that holds {member}.sas7bdat as folder=." if library else ""
        known = unknown("data set", key, [*self.frames, *self.given])
        raise LinfitError(f"{known} Give it as data={{{key!r}: frame}}, or with --data {key}=FILE.{files}")

    @staticmethod
    def _sheet(file: Path, name: str) -> pd.DataFrame:
        """A member's name has lost its letter case."""
        for spelling in (name, name.capitalize(), name.title()):
            try:
                return read(file, spelling)
            except LinfitError:
                continue
        return read(file, name.upper())

    def save(self, name: str, data: DataSet) -> None:
        key = automatic_name(self.frames) if name == "_data_" else member_key(name)
        if key == "_null_":
            return
        if data.frame.size > self.room + (self.frames[key].size if key in self.frames else 0):
            raise LinfitError(too_many_values())
        self.frames[key] = data.frame.reset_index(drop=True)
        self.described[key] = replace(data, frame=self.frames[key])
        self.lost.pop(key, None)
        self.latest = key

    def lose(self, name: str, reason: str) -> None:
        self.frames.pop(name, None)
        self.described.pop(name, None)
        self.deleted.discard(name)
        self.lost[name] = reason

    def delete(self, name: str) -> None:
        self.lose(name, "A step before this deleted it.")
        self.deleted.add(name)

    def was_deleted(self, name: str) -> bool:
        return name in self.deleted and name in self.lost

    def path(self, file: str) -> str:
        """Of a quoted path, a fileref, or `folder(member)`."""
        if file[:1] in ("'", '"'):
            return file[1:-1]
        name, _, member = file.partition("(")
        if name.casefold() in self.lost:
            raise LinfitError(f"This needs the fileref {name}. {self.lost[name.casefold()]}")
        return member.strip("()'\" ") or self.references.get(name.casefold(), name)

    def lines(self, file: str, encoding: str | None) -> list[str]:
        text = self.files.text(self.path(file), encoding)
        self.allowance += limits.VALUES_PER_GIVEN * len(text)
        return text.removesuffix("\n").split("\n") if text else []

    def log(self, line: str) -> None:
        if len(self.log_lines) >= limits.LOG_LINES:
            raise LinfitError(f"PUT has written more than the limit of {limits.LOG_LINES:,} lines. Is a loop endless?")
        self.log_lines.append(line[:1000])
