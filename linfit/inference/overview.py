"""The summary that a model prints, and the list of what a stored one holds."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from linfit._base.errors import listed
from linfit.contract.solution import Fit
from linfit.design.hypotheses import ROMAN
from linfit.inference import anova, variances
from linfit.inference.coefficients import Coefficients
from linfit.report.cells import format_number, format_p
from linfit.report.result import Report, Result

_FIT = {
    "mean": "Mean", "sigma": "Root MSE", "r2": "R²", "adj_r2": "Adjusted R²", "pearson": "Pearson χ²", "theta": "θ",
    "precision": "Precision", "dispersion": "Dispersion",
}  # fmt: skip
_EXPLAINED = {"r2_marginal": "Marginal R²", "r2_conditional": "Conditional R²"}
_CRITERIA = {
    "deviance": "Deviance", "neg2ll": "−2 log L", "penalized_neg2ll": "Penalized −2 log L", "aic": "AIC",
    "aicc": "AICC", "bic": "BIC", "qic": "QIC", "qicu": "QICu",
}  # fmt: skip
_MOST_COEFFICIENTS = 60


def statistics(fit: Fit) -> dict[str, Any]:
    layout, solution = fit.layout, fit.solution
    stats: dict[str, Any] = {"n": layout.n, "n_dropped": layout.n_dropped, "df_resid": layout.n - fit.span.rank}
    stats |= solution.stats
    if solution.sums is not None:
        row = anova.tests_table([anova.overall_test(fit)], ["Model"]).iloc[0]
        stats |= {"F": float(row["F"]), "p": float(row["p"])}
    return stats


def description(fit: Fit) -> list[tuple[str, str]]:
    """The method, and the rows and columns that it used."""
    layout, solution = fit.layout, fit.solution
    facts = [("Method", solution.method + (f", with the defaults of {layout.like.upper()}" if layout.like else ""))]
    facts.append(("Rows", f"{layout.n:,} used, {layout.n_dropped:,} dropped"))
    facts += _figures(fit, {"events": "Events", "clusters": "Clusters"})
    facts += [(role, name) for role, name in (("Weights", layout.weights), ("Frequencies", layout.freq)) if name]
    if layout.variables:
        facts.append(("Covariates", listed(layout.variables, 20)))
    return facts


def _figures(fit: Fit, names: Mapping[str, str]) -> list[tuple[str, str]]:
    stats = {name: value for name, value in fit.solution.stats.items() if (name, value) != ("dispersion", 1)}
    return [(words, format_number(stats[name])) for name, words in names.items() if name in stats]


def figures_of_fit(fit: Fit) -> list[tuple[str, str]]:
    """Under least squares the deviance and the likelihood only restate the residual sum of squares."""
    restated = ("deviance", "neg2ll") if fit.solution.sums else ()
    return _figures(
        fit, {name: words for name, words in (_FIT | _EXPLAINED | _CRITERIA).items() if name not in restated}
    )


def _facts(fit: Fit) -> list[tuple[str, str]]:
    groups = {"Fit": _figures(fit, _FIT), "Criteria": [] if fit.solution.sums else _figures(fit, _CRITERIA)}
    return description(fit) + [(name, ", ".join(map(" ".join, figures))) for name, figures in groups.items() if figures]


def notes_of(fit: Fit) -> list[str]:
    layout, solution = fit.layout, fit.solution
    return [*solution.caveats, *solution.remarks, *layout.remarks, *layout.notes, *solution.notes]


def class_levels(fit: Fit) -> Result:
    factors = fit.layout.factors.values()
    columns = {"levels": [len(f.levels) for f in factors], "values": [listed(f.levels, 10) for f in factors]}
    return Result("Class levels", pd.DataFrame(columns, index=[factor.name for factor in factors]))


def expected_mean_squares(fit: Fit, kind: int) -> Result:
    return variances.stored_table(fit, f"Type {ROMAN[kind]} expected mean squares", fit.solution.tables[f"ems {kind}"])


def variance_tables(fit: Fit, alpha: float) -> Iterator[Result]:
    solution = fit.solution
    if f"ems {solution.default_type}" in solution.tables:
        yield expected_mean_squares(fit, solution.default_type)
    if solution.variances is not None and (fit.layout.random or fit.layout.residual):
        simple = set(solution.variances.roles) <= {"random", "residual"}
        yield (variances.variance_components if simple else variances.covariance_parameters)(fit, alpha)


def summary(fit: Fit, alpha: float) -> Report:
    layout, solution = fit.layout, fit.solution
    sections = [class_levels(fit)] if layout.factors else []
    notes = notes_of(fit)
    if solution.sums is not None:
        sections.append(anova.whole_model(fit))
    sections += variance_tables(fit, alpha)
    if anova.tested_terms(fit):
        sections.append(anova.anova(fit, None))
    if fit.span.rank > _MOST_COEFFICIENTS:
        notes.append(f"There are {fit.span.rank:,} coefficients; coefficients() lists them.")
    elif fit.span.rank > (solution.origin is not None) and not any(term.random for term in layout.terms):
        sections.append(Coefficients(fit, None, alpha))
    return Report(layout.formula, _facts(fit), sections, notes)


def contents(fit: Fit, options: Mapping[str, object], has_rows: bool) -> Report:
    layout, solution = fit.layout, fit.solution
    facts = _facts(fit)
    facts.append(("Options", ", ".join(f"{k}={v!r}" for k, v in options.items() if v is not None) or "the defaults"))
    facts.append(("Parameters", f"{layout.size:,}, of rank {fit.span.rank:,}, with their covariance matrix"))
    facts.append(("Link", solution.link))
    facts.append(("Margins", f"counts and covariate means of {len(layout.margins.cells):,} cells"))
    if solution.effects is not None:
        facts.append(("Random effects", f"{len(solution.effects.values):,} predictions, with their errors"))
    if layout.states:
        facts.append(("Transform state", listed(layout.states)))
    if solution.sums is not None:
        facts.append(("Whole-model p", format_p(statistics(fit)["p"])))
    facts.append(("Rows of data", "held; saved only with data=True" if has_rows else "not held"))
    sections = [class_levels(fit)] if layout.factors else []
    if layout.variables:
        table = pd.DataFrame.from_dict(layout.variables, orient="index", columns=["mean", "minimum", "maximum"])
        sections.append(Result("Covariates", table))
    terms = {
        t.label: ("random" if t.random else "fixed", s.stop - s.start)
        for t, s in zip(layout.terms, layout.slices, strict=True)
    }
    terms = terms | {term.label: ("random", len(term.cells) * len(term.slopes)) for term in layout.random}
    sections.append(Result("Terms", pd.DataFrame.from_dict(terms, orient="index", columns=["role", "columns"])))
    if layout.size:
        sections.append(Coefficients(fit, "sas", 0.05))
    if solution.variances is not None:
        sections.append(variances.covariance_parameters(fit, 0.05))
    sections += [variances.stored_table(fit, f"Stored table: {name}", table) for name, table in solution.tables.items()]
    return Report(f"Stored model: {layout.formula}", facts, sections, notes_of(fit))
