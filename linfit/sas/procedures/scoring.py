"""The OUTPUT and SCORE statements."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from linfit._base.errors import listed, warn
from linfit.sas.language.cursor import Cursor, Options, Reader, Repeatable, equals, one_of, probability, read_options
from linfit.sas.language.references import Reference, data_set
from linfit.sas.plan import SAS, Expression, Name
from linfit.sas.procedures.base import TABLE
from linfit.sas.procedures.modelling import Modelling

SCORED = Name("scored")
_LEAST_SQUARES = (
    "predicted p pred", "residual r resid residuals", "stdp", "stdi", "stdr", "lclm l95m", "uclm u95m", "lcl l95",
    "ucl u95", "h", "student", "rstudent", "press", "cookd cooksd", "dffits", "covratio",
)  # fmt: skip
_Meanings = Mapping[str, tuple[str, str]]
"""By its spellings, a keyword's statistic in `score` and the scale."""

_GENERALIZED = {
    "predicted p pred prob": ("predicted", "response"),
    "lower l": ("lclm", "response"),
    "upper u": ("uclm", "response"),
    "xbeta": ("predicted", "link"),
    "stdxbeta": ("stdp", "link"),
    "reschi": ("pearson", "link"),
    "resdev": ("deviance", "link"),
    "stdreschi": ("stdreschi", "link"),
    "stdresdev": ("stdresdev", "link"),
}
_LOGISTIC = {name: (name, "link") for name in ("h", "c", "cbar", "difdev", "difchisq")}
_GENMOD = {"resraw": ("raw", "link"), "leverage h": ("h", "link"), "cooksd cookd": ("cookd", "link")}
_SURVIVAL = {"resmart": ("martingale", "link"), "resdev": ("deviance", "link")}


@Repeatable
def _new_names(cursor: Cursor) -> list[list[str]]:
    """A name for each response, each time that the keyword is given."""
    cursor.expect("=")
    names = cursor.name_range()
    while cursor.peek().kind == "name" and cursor.peek(1).word != "=":
        names += cursor.name_range()
    return [[name.value for name in names]]


def keywords(proc: Modelling, cursor: Cursor, readers: Mapping[str, Reader], after: Mapping[str, Reader]) -> Options:
    """The options before a slash, joined with those `after` it."""
    slash = next((i for i, token in enumerate(cursor.tokens) if token.word == "/"), len(cursor.tokens))
    options = read_options(Cursor(cursor.tokens[:slash], cursor.closer), readers)
    cursor.at = slash
    options.update(proc.read_options(cursor, after))
    return options


def keep_scores(proc: Modelling, target: Reference | None, frame: Expression, added: list[str]) -> None:
    if len({name.casefold() for name in added}) < len(added):
        raise proc.place.error("Two statistics have one name. Give each its own.")
    proc.keep(target, frame)


def _read_output(
    proc: Modelling, cursor: Cursor, statistics: Iterable[str], others: Mapping[str, Reader] | None = None
) -> tuple[Reference | None, float | None, Options]:
    readers = {"out": data_set, "alpha": probability, **(others or {})}
    readers |= dict.fromkeys(statistics, _new_names)
    options = keywords(proc, cursor, readers, {"alpha": probability})
    name = options.pop("out", None)
    alpha = options.pop("alpha", proc.alpha)
    for names in (names for key, lists in options.items() if key not in (others or {}) for names in lists):
        if spare := names[len(proc.responses) :]:
            warn(f"Line {proc.place.line}: OUTPUT has no response left for {listed(spare)}. Is a semicolon missing?")
            del names[len(proc.responses) :]
    return name, alpha, options


def _added(options: Options) -> list[str]:
    return [new for lists in options.values() for names in lists for new in names]


def least_squares_output(proc: Modelling, cursor: Cursor) -> None:
    name, alpha, options = _read_output(proc, cursor, _LEAST_SQUARES)
    position = proc.responses.index(proc.response)
    columns = {
        names[position]: statistic for statistic, lists in options.items() for names in lists if names[position:]
    }
    scored = proc.assign("scored", SAS.call("score", proc.model, SCORED if position else TABLE, columns, alpha=alpha))
    if proc.response == proc.responses[-1]:
        keep_scores(proc, name, scored, _added(options))


def _scored(
    proc: Modelling, frame: Expression, options: Options, meanings: _Meanings, alpha: float | None
) -> Expression:
    known = {words.split()[0]: meaning for words, meaning in meanings.items()}
    for scale in ("link", "response"):
        keys = [key for key in options if known[key][1] == scale]
        if columns := {names[0]: known[key][0] for key in keys for names in options[key]}:
            frame = proc.assign("scored", SAS.call("score", proc.model, frame, columns, scale=scale, alpha=alpha))
    return frame


@equals
def _probabilities(cursor: Cursor) -> list[str]:
    kind = one_of({"i individual": "i", "c cumulative": "c"})
    inner = cursor.group() if cursor.sees("(") else None
    return [kind(inner) for _ in inner.tokens] if inner else [kind(cursor)]


def generalized_output(proc: Modelling, cursor: Cursor) -> None:
    meanings = _GENERALIZED | (_LOGISTIC if proc.name == "LOGISTIC" else _GENMOD)
    extra = {"predprobs": _probabilities} if proc.name == "LOGISTIC" else {}
    target, alpha, options = _read_output(proc, cursor, meanings, extra)
    frame: Expression = TABLE
    if kinds := options.pop("predprobs", None):
        frame = proc.assign("scored", SAS.call("derive", proc.model, "PREDPROBS", data=TABLE, kinds=kinds))
    keep_scores(proc, target, _scored(proc, frame, options, meanings, alpha), _added(options))


def survival_output(proc: Modelling, cursor: Cursor) -> None:
    target, alpha, options = _read_output(proc, cursor, _SURVIVAL)
    keep_scores(proc, target, _scored(proc, TABLE, options, _SURVIVAL, alpha), _added(options))
