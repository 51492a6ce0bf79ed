"""PROC LOGISTIC's choice of model, its adjustment for overdispersion, and its tables of fit."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array, Codes, Level
from linfit._base.errors import LinfitError
from linfit.design.cells import number_cells
from linfit.model import Model
from linfit.model.base import parts_of
from linfit.model.fit import fit
from linfit.report.result import Result
from linfit.sas.descriptive.sample import Tables
from linfit.sas.runtime.parts import design_of, unquoted

Scale = Literal["pearson", "deviance", "williams"] | float
_WILLIAMS = "_williams_"


@dataclass(frozen=True)
class Outcomes:
    """For each row that was fitted and each level: its count, and its fitted probability. The event comes first."""

    counts: Array
    chances: Array
    weights: Array
    index: pd.Index
    labels: Sequence[object]

    @classmethod
    def of(cls, model: Model) -> Outcomes:
        design = design_of(model, "This table")
        options = parts_of(model).options
        fitted = model.fitted()
        index = model.design_matrix().index
        if isinstance(fitted, pd.DataFrame):
            counts = np.eye(fitted.shape[1])[np.unique(design.response, return_inverse=True)[1]]
            return cls(counts * design.freq[:, None], fitted.loc[index].to_numpy(), design.weights, index, list(fitted))
        chance = fitted.loc[index].to_numpy()
        share = (chance + model.residuals().loc[index].to_numpy()).round(12)
        trials = design.rows.extra_numbers[options["trials"]] if options.get("trials") else 1
        counts = np.column_stack([share, 1 - share]) * (trials * design.freq)[:, None]
        labels = ["Event" if options.get("event") is None else options["event"], "Nonevent"]
        return cls(counts, np.column_stack([chance, 1 - chance]), design.weights, index, labels)

    @property
    def weighted(self) -> Array:
        return self.counts * self.weights[:, None]


def _parameters(model: Model) -> int:
    return int(model.coefficients().table["se"].notna().sum())


def goodness_of_fit(model: Model, rows: pd.DataFrame, aggregate: Sequence[str] | None = None) -> Result:
    """Over the subpopulations that the `aggregate` variables make, or without them over the rows."""
    found = Outcomes.of(model)
    groups: Codes = np.arange(len(found.index))
    if aggregate is not None:
        codes = [pd.factorize(rows.loc[found.index, name], use_na_sentinel=False)[0] for name in aggregate]
        groups = number_cells(codes, len(groups))[0]
    expected = found.chances * found.weighted.sum(axis=1, keepdims=True)
    observed, expected = (pd.DataFrame(own).groupby(groups).sum().to_numpy() for own in (found.weighted, expected))
    with np.errstate(all="ignore"):
        values = [2 * special.rel_entr(observed, expected).sum(), np.nansum((observed - expected) ** 2 / expected)]
        df = observed.size - len(observed) - _parameters(model)
        columns = {
            "value": values,
            "df": df,
            "ratio": np.divide(values, df or np.nan),
            "p": special.chdtrc(df or np.nan, values),
        }
    note = f"Subpopulations: {len(observed):,}."
    return Result("Deviance and Pearson goodness of fit", pd.DataFrame(columns, index=["Deviance", "Pearson"]), [note])


def logistic(
    formula: str,
    rows: pd.DataFrame,
    *,
    link: str | None = None,
    event: Level | None = None,
    ref: Level | None = None,
    scale: Scale | None = None,
    aggregate: Sequence[str] | None = None,
    **options: object,
) -> Model:
    """The model that PROC LOGISTIC fits: binary, or for a response of more levels cumulative or generalized logits.

    Parameters
    ----------
    formula : str
    rows : pandas.DataFrame
        As `prepare` gives them, so the response's levels are in SAS's order.
    link : {"logit", "probit", "cloglog", "glogit"}, optional
    event, ref : level, optional
        The modelled level of a binary response, by default the first; and the reference level, by default the last.
        Text names a level, 0 is the first and -1 the last.
    scale : {"pearson", "deviance", "williams"} or float, optional
        How SCALE= allows for overdispersion. A number is the root of the covariance's factor.
    aggregate : list of str, optional
        The variables whose combinations are the subpopulations of that adjustment.
    **options
        As for `linfit.fit`.

    Returns
    -------
    Model

    Examples
    --------
    >>> import linfit.sas, pandas as pd
    >>> rows = linfit.sas.prepare(pd.DataFrame({"y": list("abacbcca"), "x": range(8)}), ["y"], ["x"])
    >>> linfit.sas.logistic("y ~ x", rows).coefficients().table.index.tolist()
    ['Intercept[a]', 'Intercept[b]', 'x']
    """
    options |= {"family": "binomial", "like": "sas"} | ({} if link in (None, "glogit") else {"link": link})
    if not options.get("trials"):
        options |= _response(formula, rows, link, event, ref, [options.get("freq"), options.get("weights")])
    model = _fitted(formula, rows, options)
    if scale is None:
        return model
    if scale == "williams":
        return _williams(formula, rows, model, options)
    if isinstance(scale, str):
        factor = goodness_of_fit(model, rows, aggregate).table.loc[scale.capitalize(), "ratio"]
        if not factor > 0:
            raise LinfitError("The model leaves no degrees of freedom to estimate the scale. Use SCALE=NONE.")
    return _fitted(formula, rows, options | {"dispersion": float(factor) if isinstance(scale, str) else scale**2})


def _fitted(formula: str, rows: pd.DataFrame, options: dict[str, object]) -> Model:
    model = fit(formula, rows, **options)  # type: ignore[arg-type]
    assert isinstance(model, Model)
    return model


def _response(
    formula: str, rows: pd.DataFrame, link: str | None, event: Level | None, ref: Level | None, sizes: Sequence[object]
) -> dict[str, object]:
    used = rows.dropna()
    for name in filter(None, sizes):
        used = used[used[name] > 0]
    levels = used[unquoted(formula.partition(" ~ ")[0])].cat.remove_unused_categories().cat.categories.tolist()

    def level(given: Level) -> object:
        return levels[given] if isinstance(given, int) and levels else given

    if len(levels) > 2:
        if link == "glogit":
            return {"family": "multinomial", "event": level(-1 if ref is None else ref)}
        return {"family": "ordinal"}
    if event is None and ref is not None:
        others = [own for own in levels if str(own) != str(level(ref))]
        if len(others) == len(levels):
            raise LinfitError(f"REF= names no level of the response, which has {levels}.")
        return {"event": others[0] if others else level(0)}
    return {"event": level(event or 0)}


def _williams(formula: str, rows: pd.DataFrame, model: Model, options: dict[str, object]) -> Model:
    """Weights 1 / (1 + (n − 1) φ), with φ such that Pearson's statistic equals its expectation."""
    if not options.get("trials") or options.get("weights") or options.get("freq"):
        raise LinfitError("SCALE=WILLIAMS is supported for events/trials, without WEIGHT or FREQ.")
    trials = rows[options["trials"]]
    phi = 0.0
    for _ in range(100):
        found = Outcomes.of(model)
        free = found.weights * (1 - model.influence().loc[found.index, "leverage"].to_numpy())
        pearson = goodness_of_fit(model, rows).table.loc["Pearson", "value"]
        before = phi
        phi = max(0.0, (pearson - free.sum()) / (free @ (trials.loc[found.index].to_numpy() - 1)))
        if abs(phi - before) < 1e-10:
            return model
        weighted = rows.assign(**{_WILLIAMS: 1 / (1 + (trials - 1) * phi)})
        model = _fitted(formula, weighted, options | {"weights": _WILLIAMS})
    raise LinfitError("Williams's scale does not converge. Use SCALE=PEARSON.")


def logistic_fit(model: Model) -> Result:
    """LOGISTIC takes each trial as an observation, so grouping the trials changes none of its criteria."""
    stats = model.stats
    found = Outcomes.of(model)
    parts = parts_of(model)
    layout = parts.fit.layout
    n = found.counts.sum()
    count = _parameters(model)
    scale = parts.options.get("dispersion") or 1
    neg2ll = stats.get("penalized_neg2ll", -2 * special.xlogy(found.weighted, found.chances).sum())
    intercepts = layout.intercept * (len(found.labels) - 1)
    rows = {"null": (neg2ll + _ratio(model), intercepts), "fit": (neg2ll, count)}
    if parts.options.get("trials") and not parts.options.get("firth"):
        sizes = found.counts / design_of(model, "This table").freq[:, None]
        ways = special.gammaln(sizes.sum(axis=1) + 1) - special.gammaln(sizes + 1).sum(axis=1)
        rows["full"] = (neg2ll - 2 * design_of(model, "This table").total_weights @ ways, count)
    values, counts = np.array(list(rows.values())).T / [[scale], [1]]
    columns = {"neg2ll": values, "aic": values + 2 * counts, "bic": values + counts * np.log(n)}
    notes = [
        "null is the model without covariates.",
        "full adds the binomial coefficients to fit." if "full" in rows else "",
    ]
    notes += [f"The likelihood is divided by the heterogeneity factor, {scale:.6g}."] if scale != 1 else []
    return Result(
        "Fit statistics", pd.DataFrame(columns, index=list(rows)).dropna(), [*parts.fit.solution.caveats, *notes]
    )


def _ratio(model: Model) -> float:
    """The likelihood-ratio statistic of all slopes, before any scaling."""
    stats = model.stats
    parts = parts_of(model)
    if parts.options.get("firth"):
        return float(stats.get("null_penalized_neg2ll", np.nan) - stats["penalized_neg2ll"])
    if parts.fit.solution.family == "survival":
        return float(stats.get("null_neg2ll", np.nan) - stats.get("neg2ll", np.nan))
    if "null_deviance" in stats and not parts.options.get("survey"):
        return float(stats["null_deviance"] - stats["deviance"])
    if parts.fit.solution.offset or not parts.fit.layout.intercept:
        return float(stats.get("null_neg2ll", np.nan) - stats.get("neg2ll", np.nan))
    found = Outcomes.of(model)
    shares = found.weighted.sum(axis=0) / found.weighted.sum()
    return float(2 * special.xlogy(found.weighted, found.chances / shares).sum())


def global_tests(model: Model) -> Result:
    wald = model.overall_test()
    options = parts_of(model).options
    table = wald.table.set_axis(["Wald"])
    notes = list(wald.notes)
    df = table["df"].iloc[0]
    squares = {
        "Likelihood ratio": _ratio(model) / (options.get("dispersion") or 1),
        "Score": model.stats.get("score", np.nan),
    }
    if options.get("survey"):
        del squares["Score"]
        notes.append("The likelihood ratio is that of the weighted likelihood. It takes no account of the design.")
    rows = {name: (df, np.inf, x / df, x, special.chdtrc(df, x)) for name, x in squares.items() if df and x >= 0}
    others = pd.DataFrame(list(rows.values()), list(rows), ["df", "den_df", "F", "chisq", "p"])
    return Result("Tests that all coefficients are 0", pd.concat([others, table]) if rows else table, notes)


def _association(found: Outcomes) -> Result:
    """Over pairs of different levels: whether the earlier level has the lower predicted mean score."""
    scores = np.round(found.chances @ np.arange(len(found.labels)), 13)
    counts = pd.DataFrame(found.counts).groupby(scores).sum().to_numpy()
    later = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1] - counts
    above = np.cumsum(later[::-1], axis=0)[::-1] - later
    pairs = counts.sum(axis=0) @ later.sum(axis=0)
    n = counts.sum()
    concordant, tied = (counts * above).sum(), (counts * later).sum()
    lead = 2 * concordant + tied - pairs
    shares = {"concordant": concordant, "discordant": pairs - concordant - tied, "tied": tied}
    values = {f"percent_{name}": 100 * count / pairs for name, count in shares.items()} | {"pairs": pairs}
    values |= {"somers_d": lead / pairs, "gamma": lead / (pairs - tied), "tau_a": 2 * lead / (n * (n - 1))}
    table = pd.DataFrame(values | {"c": (concordant + tied / 2) / pairs}, index=["fit"])
    return Result("Association of predicted probabilities and observed responses", table)


def _hosmer_lemeshow(found: Outcomes) -> Tables:
    """About ten groups by predicted probability. Rows with the same probability stay together."""
    if len(found.labels) > 2:
        raise LinfitError("LACKFIT is supported for a binary response.")
    totals = found.counts.sum(axis=1)
    columns = {"total": totals, "observed": found.counts[:, 0], "expected": totals * found.chances[:, 0]}
    blocks = pd.DataFrame(columns).groupby(found.chances[:, 0].round(13)).sum()
    target = np.floor(0.1 * totals.sum() + 0.5)
    groups = list[int]()
    size = np.inf
    for count in blocks["total"]:
        joins = size < target and size + np.floor(count / 2) <= target
        size = size + count if joins else count
        groups.append(groups[-1] + (not joins) if groups else 1)
    last = groups[-1] - (size <= np.floor(0.05 * totals.sum()))
    table = blocks.groupby(np.minimum(groups, last)).sum().rename_axis("group")
    chisq = (
        (table["observed"] - table["expected"]) ** 2 / (table["expected"] * (1 - table["expected"] / table["total"]))
    ).sum()
    yield "LackFitPartition", Result("Partition for the Hosmer and Lemeshow test", table)
    test = {
        "chisq": chisq,
        "df": len(table) - 2,
        "p": special.chdtrc(len(table) - 2, chisq) if len(table) > 2 else np.nan,
    }
    yield "LackFitChiSq", Result("Hosmer and Lemeshow goodness-of-fit test", pd.DataFrame(test, index=["fit"]))


def logistic_tables(model: Model, asked: Collection[str]) -> Tables:
    found = Outcomes.of(model)
    stats = model.stats
    if "profile" in asked:
        table = pd.DataFrame({"count": found.counts.sum(axis=0)}, index=list(found.labels))
        yield "ResponseProfile", Result("Response profile", table)
    if "profile" in asked and "parallel_chisq" in stats:
        values = {name: stats[f"parallel_{name}"] for name in ("chisq", "df", "p")}
        yield "CumulativeModelTest", Result("Score test of equal slopes", pd.DataFrame(values, index=["Score"]))
    if "rsquare" in asked:
        null, own = logistic_fit(model).table["neg2ll"].iloc[:2]
        r2, largest = -np.expm1(np.array([own - null, -null]) / found.counts.sum())
        yield "RSquare", Result("R-square", pd.DataFrame({"r2": r2, "max_rescaled": r2 / largest}, index=["fit"]))
    if "association" in asked and parts_of(model).fit.solution.family != "multinomial":
        yield "Association", _association(found)
    if "lackfit" in asked:
        yield from _hosmer_lemeshow(found)


def estimates_output(model: Model, estimates: Result) -> pd.DataFrame:
    """The rows of OUTEST=. A class level's column has the variable's name and then the level."""
    parts = parts_of(model)
    names = [re.sub(r"\W", "", label.replace("Intercept[", "Intercept_")) for label in estimates.table.index]
    head = {"_LINK_": parts.fit.solution.link.upper(), "_TYPE_": "PARMS", "_NAME_": unquoted(parts.fit.layout.response)}
    values = dict(zip(names, estimates.table["estimate"], strict=True))
    return pd.DataFrame([head | values | {"_LNLIKE_": -logistic_fit(model).table.loc["fit", "neg2ll"] / 2}])
