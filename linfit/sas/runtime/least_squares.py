"""Tables that PROC GLM and PROC ANOVA cut from those of a least-squares model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.errors import listed, warn
from linfit._base.notes import Caveat, without
from linfit.model import Model
from linfit.report.result import Result
from linfit.sas.runtime.error_terms import Type
from linfit.sas.runtime.parts import design_of, layout_of


def absorbed_coefficients(model: Model, count: int, alpha: float = 0.05) -> Result:
    """Without the intercept and the first `count` terms."""
    found = model.coefficients("sas", alpha=alpha)
    layout = layout_of(model)
    return Result(found.title, found.table[layout.owners >= count + layout.intercept], found.notes)


def with_intercept(model: Model, type: Type) -> Result:
    """Types I and II test the mean of the response, and types III and IV that of the LS-means at covariates of 0."""
    found = model.anova(type)
    row = {"Intercept": [1.0]}
    if type == 1 or type == 2:
        layout = layout_of(model)
        means = np.average(model.design_matrix("sas"), axis=0, weights=design_of(model, "INTERCEPT").total_weights)
        used = [(at, term) for at, term in enumerate(layout.terms) if type == 1 or not term.covariates]
        row = {term.label: means[layout.owners == at].tolist() for at, term in used}
    test = model.contrast(row, "Intercept").table
    return Result(found.title, pd.concat([test, found.table])[found.table.columns], found.notes)


def balanced_anova(model: Model) -> Result:
    """PROC ANOVA takes each effect's sum of squares from its cell means, less those of the effects within it."""
    found = model.anova(1)
    design = design_of(model, "PROC ANOVA")
    centred = design.response - np.average(design.response, weights=design.freq)
    sums: dict[frozenset[str], float] = {}
    differ = []
    for term in sorted((term for term in design.layout.terms if term.factors), key=lambda term: len(term.factors)):
        cells = term.locate(design.rows.codes, len(centred))
        between = (np.bincount(cells, design.freq * centred) ** 2 / np.bincount(cells, design.freq)).sum()
        own = sums[frozenset(term.factors)] = between - sum(ss for key, ss in sums.items() if key < set(term.factors))
        if abs(own - found.table.loc[term.label, "ss"]) > 1e-8 * (design.freq @ centred**2):
            differ.append(term.label)
    if not differ:
        return Result("Analysis of variance", found.table, found.notes)
    caveat = Caveat(
        f"The design is not balanced, so PROC ANOVA's own sums of squares for {listed(differ)} are not valid, and SAS "
        "prints other numbers. These are of type I. For type III use PROC GLM."
    )
    warn(caveat)
    return Result(found.title, found.table, [caveat, *found.notes])


def variance_test(model: Model, test: str) -> Result:
    found = model.equal_variances()
    notes = without(found.notes, *{"bartlett", "obrien"} - {test})
    return Result(found.title, found.table.loc[[test]].dropna(axis=1, how="all"), notes)


def box_cox(model: Model, powers: Sequence[float] | None = None, alpha: float = 0.05) -> Result:
    """As PROC TRANSREG lists it: with y scaled by its geometric mean, the log likelihood is −(n/2) log MSE."""
    found = model.boxcox(alpha=alpha)
    design = design_of(model, "BOXCOX")
    grid = np.arange(-12, 13) / 4 if powers is None else np.array(powers, float)
    logs = np.log(design.response)
    basis = design.matrix()
    n = len(logs)
    values = special.boxcox(np.exp(logs - logs.mean())[:, None], grid) * np.exp(logs.mean())
    sse = ((values - basis @ (basis.T @ values)) ** 2).sum(axis=0)
    likelihood = -n / 2 * np.log(sse / model.stats["df_resid"])
    inside = likelihood >= likelihood.max() - special.chdtri(1, alpha) / 2
    marks = np.where(likelihood == likelihood.max(), "best", np.where(inside, "within limits", ""))
    table = pd.DataFrame({"r2": 1 - sse / (n * values.var(axis=0)), "loglike": likelihood, "mark": marks}, grid)
    estimate, lower, upper = found.table[["estimate", "lower", "upper"]].iloc[0]
    note = f"The best power is {estimate:.4g}, with {100 * (1 - alpha):g}% limits {lower:.4g} and {upper:.4g}."
    return Result("Box-Cox transformation", table.rename_axis("lambda"), [note])
