"""`linfit validate`: the reference analyses, run on this machine."""

from __future__ import annotations

import math
import platform
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from decimal import Decimal
from importlib import metadata
from typing import Any

import pandas as pd

from linfit.report.cells import plain_text
from linfit.report.result import Report, Result
from linfit.validation.analyses import ANALYSES, Check
from linfit.version import __version__

_RULE = (
    "A number passes if it is within half a unit of the reference's last digit, plus the relative tolerance shown. "
    "The digits that agree cannot exceed those that the reference has."
)


class Validation(Report):
    """The report of `validate`. `passed` says whether every number agrees."""

    passed: bool


def _rows(check: Check) -> Iterator[tuple[str, dict[str, Any]]]:
    table = check.ours
    named = [(check.name, check.ours)]
    if isinstance(table, pd.DataFrame):
        named = [(f"{check.name} {plain_text(row)}: {name}", x) for name in table for row, x in table[name].items()]
    for (name, ours), text in zip(named, check.printed.split(), strict=True):
        reference = float(text)
        (_, digits, exponent) = Decimal(text).as_tuple()
        error = abs(ours - reference)
        rounding = 0.5 * 10.0 ** int(exponent)
        agreeing = len(digits) if error <= rounding else -math.log10(error / abs(reference))
        yield (
            name,
            {
                "reference": text,
                "linfit": f"{ours:.{min(len(digits) + 2, 16)}g}",
                "digits": int(min(agreeing, len(digits))) if agreeing > 0 else 0,
                "tolerance": f"{check.tolerance:g}",
                "result": "pass" if error <= rounding + check.tolerance * abs(reference) else "FAIL",
            },
        )


def _section(title: str, source: str, analysis: Callable[[], Iterator[Check]]) -> Result:
    rows = list[tuple[str, dict[str, Any]]]()
    notes = [f"Reference: {source}."]
    try:
        for check in analysis():
            rows.extend(_rows(check))
    except Exception as error:  # a broken installation is a finding, and the other analyses must still run
        rows.append(("The analysis stopped", {"result": "FAIL"}))
        notes.append(f"{type(error).__name__}: {error}")
    return Result(title, pd.DataFrame([row for _, row in rows], index=[name for name, _ in rows]), notes)


def validate() -> Validation:
    """Run the bundled reference analyses, and report each reference number beside linfit's.

    Returns
    -------
    Report
        With the versions in its heading, and `passed`. `export("page.html")` keeps it.

    Examples
    --------
    >>> import linfit
    >>> linfit.validate().passed
    True
    """
    sections = [_section(title, *entry) for title, entry in ANALYSES.items()]
    results = pd.concat(section.table["result"] for section in sections)
    failed = int((results != "pass").sum())
    facts = [
        ("Result", f"{'FAILED' if failed else 'PASSED'}: {len(results) - failed} of {len(results)} numbers agree"),
        ("Run", datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC")),
        ("linfit", __version__),
        ("Python", f"{platform.python_version()} on {platform.platform()}"),
        *((name, metadata.version(name)) for name in ("NumPy", "SciPy", "pandas", "formulaic")),
    ]
    report = Validation("Validation of linfit", facts, sections, [_RULE])
    report.passed = not failed
    return report
