"""The tables of PROC GLM's MANOVA and REPEATED statements."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.model.multivariate import MultivariateModel
from linfit.multivariate.manova import Manova
from linfit.report.result import Result
from linfit.sas.descriptive.sample import Tables
from linfit.sas.runtime.error_terms import Type
from linfit.sas.runtime.parts import layout_of

Contrasts = Mapping[str, object]


def _of_term(tests: Result, term: str, title: str) -> Result:
    return Result(f"{tests.title}: {title}", tests.table.loc[[term]], tests.notes)


def _error_tables(errors: Result, df: float) -> Tables:
    yield "ErrorSSCP", errors
    sd = np.sqrt(np.diag(errors.table))
    r = errors.table / np.outer(sd, sd)
    p = 2 * special.stdtr(df - 1, -(r.abs() * np.sqrt((df - 1) / (1 - r**2)))).mask(np.eye(len(r), dtype=bool))
    yield (
        "PartialCorr",
        Result("Partial correlations from the error matrix", pd.concat([r, p.add_prefix("p_")], axis=1)),
    )


def _error_df(model: MultivariateModel, error: str | None, type: Type) -> float:
    first = model[model.responses[0]]
    return float(first.stats["df_resid"] if error is None else first.anova(type).table.loc[error, "df"])


def _one_by_one(tests: Manova, terms: Sequence[str], df: float) -> Result:
    """The univariate test of each transformed response."""
    errors = np.diag(tests.sscp().table)
    rows = {}
    for term in terms:
        hypothesis = tests.sscp(term).table
        own = tests.table.loc[(term, "wilks"), "df"] / len(errors)
        for name, ss, error in zip(hypothesis.index, np.diag(hypothesis), errors, strict=True):
            ratio = ss / own / (error / df)
            rows[name, term] = (own, df, ss, ss / own, error / df, ratio, special.fdtrc(own, df, ratio))
    table = pd.DataFrame(
        list(rows.values()), pd.MultiIndex.from_tuples(rows), ["df", "den_df", "ss", "ms", "den_ms", "F", "p"]
    )
    return Result("Analysis of variance of each response", table.rename_axis(["response", "term"]))


def manova_tables(
    model: MultivariateModel,
    effects: Sequence[str],
    type: Type,
    error: str | None = None,
    transform: Mapping[str, Sequence[float]] | None = None,
    contrasts: Contrasts | None = None,
    asked: Collection[str] = (),
) -> Tables:
    matrix = pd.DataFrame(list(transform.values()), list(transform), model.responses) if transform else None
    if matrix is not None:
        yield "MANOVATransform", Result("The M matrix", matrix, statistics=False)
    tests = model.manova(error, matrix, type=type)
    df = _error_df(model, error, type)
    if "printe" in asked:
        yield from _error_tables(tests.sscp(), df)
    families = [(tests, [name for name in effects if name not in ("Intercept", error)])]
    if "Intercept" in effects:
        if type != 3 and layout_of(model[model.responses[0]]).terms[1:]:
            raise LinfitError("The intercept is tested for HTYPE=3 only.")
        contrasts = {"Intercept": {"Intercept": 1}, **(contrasts or {})}
    if contrasts:
        families.append((model.manova(error, matrix, type=type, contrasts=contrasts), list(contrasts)))
    for family, terms in families:
        for term in terms:
            if "printh" in asked:
                yield "HypothesisSSCP", family.sscp(term)
            yield "CharStruct", family.roots(term)
            yield "MultStat", _of_term(family, term, term)
        if "summary" in asked and terms:
            yield "ModelANOVA", _one_by_one(family, terms, df)


def _transformation(levels: Sequence[float], kind: str, control: float | None) -> Array:
    """A row for each contrast of one factor, as SAS scales it."""
    size = len(levels)
    identity = np.eye(size)
    at = size - 1 if control is None else list(levels).index(control)
    if kind == "poly":
        q, r = np.linalg.qr(np.vander((np.array(levels) - np.mean(levels)) / np.ptp(levels), increasing=True))
        return np.asarray(q * np.sign(np.diag(r))).T[1:]
    if kind == "profile":
        return -np.diff(identity, axis=0)
    if kind == "helmert":
        return identity[:-1] - np.triu(np.ones((size, size)), 1)[:-1] / np.arange(size - 1, 0, -1)[:, None]
    own = np.delete(identity, at, axis=0)
    return own - (identity[at] if kind == "control" else (1 - own) / (size - 1))


def repeated_tables(
    model: MultivariateModel,
    within: Mapping[str, Sequence[float]],
    kinds: Mapping[str, str],
    type: Type,
    controls: Mapping[str, float] | None = None,
    contrasts: Contrasts | None = None,
    asked: Collection[str] = (),
) -> Tables:
    analysis = model.repeated(within, type=type)
    controls = controls or {}
    yield "RepeatedLevelInfo", Result("Repeated measures levels", _levels(model, within), statistics=False)
    if "nom" not in asked:
        yield "MultStat", analysis.multivariate
    yield from _transformed(model, within, kinds, controls, type, contrasts, asked)
    yield (
        "ModelANOVA",
        Result(analysis.between.title, analysis.between.table, [*analysis.notes, *analysis.between.notes]),
    )
    if "nou" not in asked:
        yield "ModelANOVA", analysis.within
        yield "Sphericity", analysis.sphericity
    if "summary" in asked:
        names = {name: "consecutive" if kind == "profile" else kind for name, kind in kinds.items()}
        yield "ModelANOVA", analysis.contrasts(names, control=controls or None)  # type: ignore[arg-type]


def _levels(model: MultivariateModel, within: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    cells = pd.MultiIndex.from_product(list(within.values()), names=list(within)).to_frame(index=False)
    return cells.set_axis(model.responses)


def _transformed(
    model: MultivariateModel,
    within: Mapping[str, Sequence[float]],
    kinds: Mapping[str, str],
    controls: Mapping[str, float],
    type: Type,
    contrasts: Contrasts | None,
    asked: Collection[str],
) -> Tables:
    """PRINTM, PRINTE and PRINTH for each within-subject effect, and the tests of earlier CONTRAST statements."""
    if not (contrasts or {"printm", "printe", "printh"} & set(asked)):
        return
    own = {name: _transformation(levels, kinds[name], controls.get(name)) for name, levels in within.items()}
    for effect in (names for size in range(len(own) + 1) for names in combinations(own, size)):
        rows = reduce(np.kron, [own[name] if name in effect else np.ones((1, len(within[name]))) for name in own])
        label = ":".join(effect) or "the subjects' sums"
        matrix = pd.DataFrame(rows, [f"{'_'.join(effect)}_{at + 1}" for at in range(len(rows))], model.responses)
        tables = list[tuple[str, Result]]()
        if effect and "printm" in asked:
            tables.append(("RepeatedTransform", Result("The M matrix", matrix, statistics=False)))
        if effect and "printe" in asked:
            df = _error_df(model, None, type)
            errors = matrix @ model.residual_covariance().table @ matrix.T * df
            tables += _error_tables(
                Result("Sums of squares and cross products of the error", errors, statistics=False), df
            )
        if effect and "printh" in asked:
            tests = model.manova(transform=matrix, type=type)
            tables += [("HypothesisSSCP", tests.sscp(term)) for term in tests.table.index.unique(0)]
        if contrasts:
            tables.append(("MultStat", model.manova(transform=matrix, contrasts=contrasts)))
        yield from (
            (name, Result(f"{result.title}, for {label}", result.table, result.notes)) for name, result in tables
        )
