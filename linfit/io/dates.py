"""Dates written as text, which would otherwise sort by their spelling."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {spelt: n for n, name in enumerate(_MONTHS.split(), 1) for spelt in (name, name[:3])}
_DAY = "(?P<day>[0-9]{1,2})"
_MONTH = "(?P<month>[0-9]{1,2})"
_YEAR = "(?P<year>[12][0-9]{3})"
_NAME = "(?P<month>[A-Za-z]{3,9})"
_FORMS = (
    f"{_YEAR}[-/.年]{_MONTH}[-/.月]{_DAY}日?",
    f"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}",
    f"{_MONTH}[-/]{_DAY}[-/]{_YEAR}",
    f"{_DAY}[- ]?{_NAME}[- ]?{_YEAR}",
    f"{_NAME} {_DAY},? {_YEAR}",
)


def date_readings(texts: Collection[str]) -> list[tuple[str, ...]]:
    """Each different way to read all of `texts` as dates, in the form 2024-01-31."""
    readings = []
    for form in _FORMS:
        try:
            readings.append(tuple(_iso(re.fullmatch(form, text)) for text in texts))
        except ValueError:
            continue
    return list(dict.fromkeys(readings))


def _iso(match: re.Match[str] | None) -> str:
    if match is None:
        raise ValueError
    month = _MONTH_NUMBERS.get(match["month"].lower()) or int(match["month"])
    return datetime.date(int(match["year"]), month, int(match["day"])).isoformat()
