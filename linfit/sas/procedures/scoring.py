"""The OUTPUT and SCORE statements."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from linfit.sas.language.cursor import Cursor, Options, Reader, member, probability, read_options
from linfit.sas.plan import SAS, Expression, Name
from linfit.sas.procedures.base import TABLE
from linfit.sas.procedures.modelling import Modelling

SCORED = Name("scored")
_LEAST_SQUARES = (
    "predicted p", "residual r", "stdp", "stdi", "stdr", "lclm l95m", "uclm u95m", "lcl l95", "ucl u95", "h", "student",
    "rstudent", "press", "cookd", "dffits", "covratio",
)  # fmt: skip
_GENERALIZED = {
    "predicted p pred prob": ("predicted", "response"),
    "lower l": ("lclm", "response"),
    "upper u": ("uclm", "response"),
    "xbeta": ("predicted", "link"),
    "stdxbeta": ("stdp", "link"),
}


def _new_names(cursor: Cursor) -> list[str]:
    cursor.expect("=")
    names = cursor.name_range()
    while cursor.peek().kind == "name" and cursor.peek(1).word != "=":
        names += cursor.name_range()
    return [name.value for name in names]


def keywords(proc: Modelling, cursor: Cursor, readers: Mapping[str, Reader], after: Mapping[str, Reader]) -> Options:
    """The options before a slash, joined with those `after` it."""
    slash = next((i for i, token in enumerate(cursor.tokens) if token.word == "/"), len(cursor.tokens))
    options = read_options(Cursor(cursor.tokens[:slash], cursor.closer), readers)
    cursor.at = slash
    options.update(proc.read_options(cursor, after))
    return options


def keep_scores(proc: Modelling, name: str, frame: Expression, source: Sequence[str] | None, added: list[str]) -> None:
    folded = {name.casefold() for name in added}
    if len(folded) < len(added):
        raise proc.place.error("Two statistics have one name. Give each its own.")
    proc.keep(name, frame, None if source is None else [c for c in source if c.casefold() not in folded] + added)


def _read_output(proc: Modelling, cursor: Cursor, statistics: Any) -> tuple[str, Any, Options]:
    readers = {"out": member, "alpha": probability, **dict.fromkeys(statistics, _new_names)}
    options = keywords(proc, cursor, readers, {"alpha": probability})
    if "out" not in options:
        raise proc.place.error("OUTPUT needs OUT= and the name of a data set.")
    name = options.pop("out").value
    alpha = options.pop("alpha", proc.alpha)
    for statistic, names in options.items():
        if len(names) > len(proc.responses):
            raise options.places[statistic].error("There are more names than responses. Give at most one for each.")
    return name, alpha, options


def least_squares_output(proc: Modelling, cursor: Cursor) -> None:
    name, alpha, options = _read_output(proc, cursor, _LEAST_SQUARES)
    position = proc.responses.index(proc.response)
    columns = {names[position]: statistic for statistic, names in options.items() if names[position:]}
    scored = proc.assign("scored", SAS.call("score", proc.model, SCORED if position else TABLE, columns, alpha=alpha))
    if proc.response == proc.responses[-1]:
        keep_scores(proc, name, scored, proc.variables.columns, [new for names in options.values() for new in names])


def generalized_output(proc: Modelling, cursor: Cursor) -> None:
    name, alpha, options = _read_output(proc, cursor, _GENERALIZED)
    meanings = {words.split()[0]: meaning for words, meaning in _GENERALIZED.items()}
    frame = TABLE
    for scale in ("link", "response"):
        if columns := {names[0]: meanings[key][0] for key, names in options.items() if meanings[key][1] == scale}:
            frame = proc.assign("scored", SAS.call("score", proc.model, frame, columns, scale=scale, alpha=alpha))
    keep_scores(proc, name, frame, proc.variables.columns, [names[0] for names in options.values()])
