"""Formats turn a value into text, and informats turn text into a value."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import ROUND_HALF_UP, Context, Decimal

from linfit._base.errors import LinfitError

Value = float | str
"""NaN is a missing number, and blank text is missing text."""

EPOCH = datetime.date(1960, 1, 1)
_MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905
_DAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday".split()  # noqa: SIM905
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_MISSING = re.compile(r"(\.[A-Za-z_]?)?")
_SPELLING = re.compile(r"(\$?(?:[^\W\d](?:\w*[^\W\d])?)?)([0-9]{0,5})\.([0-9]{0,2})")
_FIRST_YEAR = 1926  # SAS's YEARCUTOFF
_EXACT = Context(prec=500, rounding=ROUND_HALF_UP)


@dataclass(frozen=True)
class Format:
    """A name in lower case, with its $ if it is for text; a width, or 0 for the default; and decimals."""

    name: str
    width: int = 0
    decimals: int = 0

    @classmethod
    def parse(cls, text: str) -> Format | None:
        match = _SPELLING.fullmatch(text.strip().casefold())
        if match is None or not (match[1] or match[2]):
            return None
        return cls(match[1], int(match[2] or 0), int(match[3] or 0))

    @property
    def is_text(self) -> bool:
        return self.name.startswith("$")

    def __str__(self) -> str:
        return f"{self.name.upper()}{self.width or ''}.{self.decimals or ''}"


@dataclass(frozen=True)
class Range:
    """One range of a VALUE statement. None stands for LOW or HIGH."""

    low: Value | None
    high: Value | None
    label: Value
    open_low: bool = False
    open_high: bool = False

    def holds(self, value: Value) -> bool:
        if value != value or self.low != self.low:
            return value != value and self.low != self.low
        if self.low is not None and self.low == self.high:
            return value == self.low or (isinstance(value, float) and abs(value - float(self.low)) <= 1e-12)
        above = self.low is None or _precedes(self.low, value, self.open_low)
        return above and (self.high is None or _precedes(value, self.high, self.open_high))


def _precedes(first: Value, second: Value, strictly: bool) -> bool:
    if first == second:
        return not strictly
    return first < str(second) if isinstance(first, str) else first < float(second)


@dataclass(frozen=True)
class UserFormat:
    """What PROC FORMAT defines. The first range that holds a value gives its label."""

    ranges: tuple[Range, ...]
    other: Value | None = None

    def label(self, value: Value) -> Value | None:
        return next((part.label for part in self.ranges if part.holds(value)), self.other)

    @property
    def width(self) -> int:
        return max([1, len(str(self.other or "")), *(len(str(part.label)) for part in self.ranges)])


UserFormats = Mapping[str, UserFormat]
"""By name. That of an informat starts with @."""


def to_date(days: float) -> datetime.date:
    return EPOCH + datetime.timedelta(math.floor(days))


def from_date(year: float, month: float, day: float) -> float:
    if 0 <= year < 100:
        year = _FIRST_YEAR + (year - _FIRST_YEAR) % 100
    return float((datetime.date(int(year), int(month), int(day)) - EPOCH).days)


def _fixed(value: float, decimals: int, grouped: bool = False) -> str:
    """Halves are rounded away from zero."""
    rounded = _EXACT.quantize(Decimal(f"{value:.15g}"), Decimal(1).scaleb(-decimals))
    return format(rounded, ",f" if grouped else "f")


def best(value: float, width: int = 12) -> str:
    """As many digits as the width holds, without padding."""
    if value != value:
        return "."
    whole = len(_fixed(value, 0))
    if whole <= width and (value == 0 or abs(value) >= 10.0 ** min(5 - width, -3)):
        text = _fixed(value, max(0, min(width - whole - 1, 30)))
        return text.rstrip("0").rstrip(".") if "." in text else text.replace("-0", "0")
    for digits in range(min(width, 15), -1, -1):
        mantissa, exponent = f"{value:.{digits}e}".split("e")
        text = f"{mantissa.rstrip('0').rstrip('.') if digits else mantissa}E{int(exponent)}"
        if len(text) <= width:
            return text
    return "0" if abs(value) < 1 else "*" * width


def _decimal(value: float, width: int, decimals: int) -> str:
    for places in range(decimals, -1, -1):
        text = _fixed(value, places)
        for candidate in (text, re.sub(r"^(-?)0\.", r"\1.", text)):
            if len(candidate) <= width:
                return candidate
    return best(value, width)


def _percent(value: float, width: int, decimals: int) -> str:
    text = f"{_fixed(abs(100 * value), decimals)}%"
    return f"({text})" if value < 0 else f"{text} "


def _p_value(value: float, width: int, decimals: int) -> str:
    decimals = decimals or min(4, max(1, width - 2))
    return f"<{_fixed(10.0**-decimals, decimals)[1:]}" if value < 10.0**-decimals else _fixed(value, decimals)


def _day_month_year(value: float, width: int, decimals: int) -> str:
    day = to_date(value)
    year = "" if width < 7 else f"{day.year % 100:02}" if width < 9 else str(day.year)
    return ("-" if width > 10 else "").join([f"{day.day:02}", _MONTHS[day.month - 1][:3].upper(), year])


def _month_year(value: float, width: int, decimals: int) -> str:
    return _day_month_year(value, width + 2 if width < 9 else 9, 0)[2:]


def _in_digits(order: str, separator: str) -> Callable[[float, int, int], str]:
    def write(value: float, width: int, decimals: int) -> str:
        day = to_date(value)
        parts = {"d": f"{day.day:02}", "m": f"{day.month:02}", "y": str(day.year)[0 if width >= 10 else 2 :]}
        return ("" if width in (4, 6) else separator).join(parts[key] for key in order[: 3 if width > 5 else 2])

    return write


def _clock(value: float, width: int, decimals: int) -> str:
    minutes, seconds = divmod(round(value), 60)
    text = f"{minutes // 60}:{minutes % 60:02}"
    return text if width < 7 else f"{text}:{seconds:02}"


_NUMERIC: dict[str, tuple[int, Callable[[float, int, int], str]]] = {
    "": (12, _decimal),
    "f": (12, _decimal),
    "best": (12, lambda value, width, _: best(value, width)),
    "z": (1, lambda value, width, decimals: _decimal(value, width, decimals).zfill(width)),
    "comma": (6, lambda value, _, decimals: _fixed(value, decimals, True)),
    "dollar": (6, lambda value, _, decimals: f"${_fixed(value, decimals, True)}"),
    "percent": (6, _percent),
    "pvalue": (6, _p_value),
    "e": (12, lambda value, width, _: f"{value:.{max(0, width - 7)}E}"),
    "date": (7, _day_month_year),
    "monyy": (5, _month_year),
    "mmddyy": (8, _in_digits("mdy", "/")),
    "ddmmyy": (8, _in_digits("dmy", "/")),
    "yymmdd": (8, _in_digits("ymd", "-")),
    "year": (4, lambda value, width, _: str(to_date(value).year)[0 if width > 3 else 2 :]),
    "month": (2, lambda value, *_: str(to_date(value).month)),
    "qtr": (1, lambda value, *_: str((to_date(value).month + 2) // 3)),
    "monname": (9, lambda value, width, _: _MONTHS[to_date(value).month - 1][:width]),
    "downame": (9, lambda value, width, _: _DAYS[to_date(value).weekday()][:width]),
    "time": (8, _clock),
}
_TEXT: dict[str, Callable[[str], str]] = {"$": str, "$f": str, "$char": str, "$upcase": str.upper}


def width_of(form: Format, own: UserFormats) -> int:
    """0 where the width is that of the value."""
    return form.width or (own[form.name].width if form.name in own else _NUMERIC.get(form.name, (0,))[0])


def writer(form: Format, own: UserFormats) -> Callable[[Value], str]:
    """The function that formats a value, padded to the format's width."""
    width = width_of(form, own)
    if form.name in own:
        return lambda value: _labelled(own[form.name], value, width)
    if form.name in _TEXT:
        return lambda value: _TEXT[form.name](str(value))[: width or None].ljust(width)
    if form.name not in _NUMERIC:
        raise LinfitError(f"The format {form} is not supported, and no PROC FORMAT before this defines it.")

    def write(value: Value) -> str:
        try:
            text = "." if value != value else _NUMERIC[form.name][1](float(value), width, form.decimals)
        except (OverflowError, ValueError):
            text = "*" * width
        return (text if len(text) <= width else _decimal(float(value), width, form.decimals)).rjust(width)

    return write


def _labelled(own: UserFormat, value: Value, width: int) -> str:
    label = own.label(value.rstrip() if isinstance(value, str) else value)
    if label is None and not isinstance(value, str):
        return best(value, width).rjust(width)
    return str(value if label is None else label)[:width].ljust(width)


def read_number(text: str, decimals: int = 0) -> float:
    """A ValueError if the text is no number. Implied decimals apply only where no point is written."""
    text = text.strip()
    if _NUMBER.fullmatch(text) and math.isfinite(value := float(text)):
        return value / 10**decimals if decimals and text.lstrip("+-").isdigit() else value
    if _MISSING.fullmatch(text):
        return math.nan
    raise ValueError(text)


def _read_amount(text: str, decimals: int) -> float:
    return read_number(re.sub(r"[,$%\s)]", "", text).replace("(", "-"), decimals)


def read_date(text: str, order: str = "dmy") -> float:
    fields = re.findall(r"[0-9]+|[A-Za-z]+", text)
    if len(fields) == 1 and len(digits := fields[0].zfill(len(fields[0]) + len(fields[0]) % 2)) in (6, 8):
        cut = len(digits) - 4 if order[0] == "y" else 2
        fields = [digits[:cut], digits[cut : cut + 2], digits[cut + 2 :]]
    parts = {"d": "1"} | dict(zip(order, fields, strict=True))
    names = [name[:3].casefold() for name in _MONTHS]
    month = int(parts["m"]) if parts["m"].isdigit() else names.index(parts["m"].casefold()) + 1
    try:
        return from_date(int(parts["y"]), month, int(parts["d"]))
    except OverflowError:
        raise ValueError(text) from None


def read_time(text: str) -> float:
    hours, minutes, *seconds = map(read_number, text.split(":"))
    return 3600 * hours + 60 * minutes + sum(seconds)


_READERS: dict[str, tuple[int, Callable[[str, int], float]]] = {
    **dict.fromkeys(("", "f", "best", "e", "d"), (12, read_number)),
    **dict.fromkeys(("comma", "dollar"), (1, _read_amount)),
    "percent": (6, lambda text, decimals: _read_amount(text, decimals) / (100 if "%" in text else 1)),
    "date": (7, lambda text, _: read_date(text)),
    "ddmmyy": (6, lambda text, _: read_date(text)),
    "mmddyy": (6, lambda text, _: read_date(text, "mdy")),
    "yymmdd": (6, lambda text, _: read_date(text, "ymd")),
    "monyy": (5, lambda text, _: read_date(text, "my")),
    "time": (8, lambda text, _: read_time(text)),
}


def field_width(form: Format) -> int:
    """The columns that an informat reads."""
    return form.width or _READERS.get(form.name, (8,))[0]


def reader(form: Format, own: UserFormats) -> Callable[[str], Value]:
    """The function that reads a value. It raises a ValueError for text that the informat cannot read."""
    if defined := own.get(f"@{form.name}"):
        plain = reader(Format("$" if form.is_text else ""), {})
        return lambda text: plain(text) if (label := defined.label(text.strip())) is None else label
    if form.name == "$char":
        return str
    if form.name in _TEXT:
        return lambda text: "" if text.strip() == "." else _TEXT[form.name](text.strip())
    if form.name not in _READERS:
        raise LinfitError(f"The informat {form} is not supported. Read the variable as text, with $.")
    read = _READERS[form.name][1]
    return lambda text: math.nan if text.strip() in ("", ".") else read(text, form.decimals)
