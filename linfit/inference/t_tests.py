"""The columns of a table of estimates: t tests, limits and their adjustments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from linfit._base.arrays import Array
from linfit._base.errors import listed
from linfit._base.notes import Note
from linfit.contract.links import Link
from linfit.inference.functions import Functions
from linfit.inference.multiplicity.adjust import Alternative, Family, Testing, adjust, t_critical, t_tail
from linfit.inference.notes import level_note
from linfit.inference.scales import transform_columns, unit_notes

_OPPOSITE: dict[Alternative, Alternative] = {"two-sided": "two-sided", "less": "greater", "greater": "less"}


def _limits(estimates: Array, margins: Array, alternative: Alternative) -> tuple[Array, Array]:
    unlimited = np.where(np.isnan(margins), np.nan, np.inf)
    lower = estimates - (unlimited if alternative == "less" else margins)
    upper = estimates + (unlimited if alternative == "greater" else margins)
    return lower, upper


def t_columns(estimates: Array, se: Array, df: Array, testing: Testing) -> dict[str, Array]:
    t = (estimates - testing.null) / np.where(se > 0, se, np.nan)
    margins = np.where(se == 0, 0, t_critical(testing.alpha, df, testing.alternative) * se)
    lower, upper = _limits(estimates, margins, testing.alternative)
    p = t_tail(t, df, testing.alternative)
    return {"estimate": estimates.copy(), "se": se, "df": df.copy(), "t": t, "p": p, "lower": lower, "upper": upper}


def estimate_columns(functions: Functions, testing: Testing, link: Link | None) -> tuple[dict[str, Array], list[str]]:
    """The columns of an estimates table, back-transformed by `link`, and the notes on how they were tested."""
    notes: list[str] = [level_note(testing.alpha)]
    if testing.sides == 1:
        notes.append(
            Note(f"Tests and limits are one-sided: the alternative is {testing.alternative!r}.", "alternative")
        )
    if np.any(testing.null):
        notes.append(_null_note(np.atleast_1d(testing.null), link))
    if link is not None and link.decreasing:  # the side that is asked for is that of the table's own scale
        testing = replace(testing, alternative=_OPPOSITE[testing.alternative])
    columns = t_columns(functions.estimates, np.sqrt(functions.variances), functions.df, testing)
    if testing.adjust != "none":
        p = np.full(len(functions), np.nan)
        critical = np.where(columns["se"] == 0, 0, p)
        family = Family.of(functions, columns["t"])
        if family.tested.any():
            adjusted = adjust(family, testing)
            p[family.tested] = adjusted.p
            critical[family.tested] = adjusted.critical
            notes.append(Note(adjusted.note, "adjustment"))
        lower, upper = _limits(columns["estimate"], critical * columns["se"], testing.alternative)
        columns |= {"p_adj": p, "lower_adj": lower, "upper_adj": upper}
    notes += testing.idle_options()
    if link is not None:
        transform_columns(columns, link)
        text = "Estimates and limits are back-transformed, with delta-method standard errors; tests are not."
        notes += [Note(text, "scale"), *unit_notes(functions.fit)]
    return columns, notes


def _null_note(nulls: Array, link: Link | None) -> Note:
    text = f"The tests are against {listed(f'{value:g}' for value in nulls)}"
    if link is not None:
        text += f", which is {listed(f'{value:g}' for value in link.inverse(nulls))} on the scale of the table"
    return Note(f"{text}.", "null")
