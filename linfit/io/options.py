"""The options of `read`, checked, and the record of what it found."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from linfit._base.errors import LinfitError, check_choice, check_flag
from linfit.io.numerals import plain_numeral


@dataclass
class Reading:
    """One call of `read`. `notes` list all that was done; `guesses` are those that could be wrong."""

    file: str
    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    names: Any = None
    skip: Any = ()
    missing: Any = ()
    text: Any = ()
    numeric: Any = ()
    merge_case: bool | None = None
    unit: str = "line"
    notes: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not (self.sheet is None or isinstance(self.sheet, str) or _is_count(self.sheet)):
            raise LinfitError(f"sheet= takes the name of a sheet, or its position from 0, not {self.sheet!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise LinfitError(f"Unknown encoding {self.encoding!r}. Try 'utf-8', 'cp932' or 'cp1252'.") from None
        if self.delimiter is not None:
            self.delimiter = "\t" if self.delimiter in ("tab", "\\t") else self.delimiter
            if not isinstance(self.delimiter, str) or len(self.delimiter) != 1 or self.delimiter in '"\r\n\0':
                raise LinfitError(f"delimiter= takes one character, such as ';' or '\\t', not {self.delimiter!r}.")
        check_choice("decimal", self.decimal, (".", ",") if self.decimal is not None else (None,))
        if self.header is not None and not _is_count(self.header):
            raise LinfitError("header= takes the line of the column names, counted from 1, or 0 if there is none.")
        lines = _several(self.skip)
        if not all(_is_count(line) and line for line in lines):
            raise LinfitError("skip= takes a list of the lines to leave out, counted from 1.")
        self.skip = frozenset(lines)
        self.names = None if self.names is None else [str(name) for name in _several(self.names)]
        self.missing = frozenset(str(text).strip().removesuffix(" 00:00:00") for text in _several(self.missing))
        self.text, self.numeric = ([str(name) for name in _several(names)] for names in (self.text, self.numeric))
        if both := set(self.text) & set(self.numeric):
            raise LinfitError(f"Column {min(both)!r} is in both text= and numeric=. Choose one.")
        if self.merge_case is not None:
            self.merge_case = check_flag("merge_case", self.merge_case)

    def missing_numbers(self, mark: str = ".") -> set[float]:
        """The values that `missing=` names, so that -99 also stands for -99.0."""
        numerals = (plain_numeral(text, ".") if "," not in text else plain_numeral(text, mark) for text in self.missing)
        return {float(numeral) for numeral in numerals if numeral}

    def guess(self, sentence: str) -> None:
        self.notes.append(sentence)
        self.guesses.append(sentence)

    def error(self, sentence: str) -> LinfitError:
        return LinfitError(f"{self.file}: {sentence}")

    def refuse(self, kind: str, *options: str) -> None:
        """Raise if one of `options`, which mean nothing for this `kind` of file, was given."""
        for option in options:
            if getattr(self, option) not in (None, frozenset()):
                raise self.error(f"{option}= does not apply to {kind}. Leave it out.")


def _is_count(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0


def _several(value: object) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def shown(cell: object) -> str:
    """A cell as a message quotes it."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")
