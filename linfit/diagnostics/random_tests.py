"""Likelihood-ratio tests of random terms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.errors import LinfitError
from linfit._base.notes import Caveat
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Fit
from linfit.contract.variances import RefitsVariances
from linfit.design.design import Design
from linfit.design.layout import RandomTerm
from linfit.inference.likelihood_ratio import boundary_p
from linfit.inference.variances import variances_of
from linfit.report.result import Result


def _reductions(terms: tuple[RandomTerm, ...]) -> Iterator[tuple[str, bool, tuple[RandomTerm, ...]]]:
    """Each effect that no correlated one contains: its label, whether it has one variance, and the terms without it."""
    for number, term in enumerate(terms):
        if term.structure is not None:
            yield term.label, False, terms[:number] + terms[number + 1 :]
            continue
        for block, variables in dict.fromkeys((slope.block, slope.variables) for slope in term.slopes):
            if any(slope.block == block and set(variables) < set(slope.variables) for slope in term.slopes):
                continue
            kept = tuple(slope for slope in term.slopes if (slope.block, slope.variables) != (block, variables))
            label = f"{':'.join(variables)} | {term.label}" if variables else term.label
            smaller = (replace(term, slopes=kept),) if kept else ()
            yield label, len(term.slopes) - len(kept) == 1, terms[:number] + smaller + terms[number + 1 :]


def random_tests(fit: Fit, design: Design, estimator: Estimator) -> Result:
    full = fit.solution.likelihood
    if full is None or not fit.layout.random:
        raise LinfitError(
            "random_tests() needs random terms fitted by likelihood. For an EMS model, anova() tests them."
        )
    rows = {}
    notes = list(fit.solution.caveats)
    for label, single, terms in _reductions(fit.layout.random):
        layout = replace(fit.layout, random=terms)
        own = (
            estimator.for_fewer_terms(layout, variances_of(fit))
            if isinstance(estimator, RefitsVariances)
            else estimator
        )
        solution = own.fit(design.with_layout(layout))
        assert solution.likelihood is not None
        notes += [Caveat(f"Without {label}: {caveat}") for caveat in solution.caveats]
        rows[label] = solution.likelihood.neg2ll, full.parameters - solution.likelihood.parameters, single
    neg2ll, df, single = np.array(list(rows.values())).T
    chisq = np.maximum(neg2ll - full.neg2ll, 0)
    tested = np.where(df > 0, df, np.nan)
    mixed = full.bounded & (single == 1)
    p = np.where(mixed, boundary_p(chisq, tested), special.chdtrc(tested, chisq))
    notes.append(f"Each row is the model without that effect; with all of them, neg2ll is {full.neg2ll:.4f}.")
    if mixed.any():
        notes.append("A variance of 0 is on the boundary, so p mixes χ² on df and df − 1 equally.")
    if full.bounded and not mixed.all():
        notes.append("Where several parameters go at once, p is from χ² on df, and conservative.")
    table = pd.DataFrame({"neg2ll": neg2ll, "df": df.astype(int), "chisq": chisq, "p": p}, index=list(rows))
    return Result("Likelihood-ratio tests of random effects", table, notes)
