"""The tables of PROC VARCOMP and PROC NESTED that no fit gives as it stands."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from linfit._base.errors import LinfitError
from linfit.design.build import build_design
from linfit.design.columns import Columns
from linfit.estimators.lmm.estimator import REML
from linfit.fitting.request import make_request
from linfit.formula.expand import parse_formula
from linfit.model import Model
from linfit.report.result import Result


def mivque0(formula: str, data: pd.DataFrame) -> Result:
    """Variance components by MIVQUE0, the default of PROC VARCOMP. The random terms are written `(1 | g)`.

    Notes
    -----
    With M the projection away from the fixed effects, and Z = I for the residual, the estimates solve
    Σⱼ ‖Zᵢ′MZⱼ‖² σⱼ² = ‖Zᵢ′My‖² (Hartley, Rao and LaMotte 1978).
    """
    parsed = parse_formula(formula)
    if parsed.residual or any(slope.variables for term in parsed.random for slope in term.slopes):
        raise LinfitError("MIVQUE0 takes random intercepts only. Use method='reml'.")
    design = build_design(make_request(parsed, REML(), "sas", (), None, None, None), Columns(data))
    basis = design.matrix()
    terms = design.layout.random
    n = len(design.rows)
    residuals = design.response - basis @ design.least_squares.coordinates
    cells = [term.locate(design.rows.codes, n) for term in terms] + [np.arange(n)]
    indicators = [csr_array((np.ones(n), (ids, np.arange(n)))) for ids in cells]
    fixed = [indicator @ basis for indicator in indicators]
    system = np.empty((len(cells), len(cells)))
    for i, j in zip(*np.triu_indices(len(cells)), strict=True):
        counts = indicators[i] @ indicators[j].T
        shared = ((fixed[i].T @ fixed[i]) * (fixed[j].T @ fixed[j])).sum()
        system[i, j] = system[j, i] = (counts.data**2).sum() - 2 * ((counts @ fixed[j]) * fixed[i]).sum() + shared
    sizes = np.sqrt([(np.bincount(ids).astype(float) ** 2).sum() for ids in cells])
    if np.linalg.eigvalsh(system / np.outer(sizes, sizes))[0] < 1e-11:
        raise LinfitError("A random term cannot be told from the other terms or from the residual. Remove it.")
    values = np.linalg.solve(system, [((indicator @ residuals) ** 2).sum() for indicator in indicators])
    table = pd.DataFrame({"variance": values}, index=[term.label for term in terms] + ["Residual"])
    return Result("MIVQUE0 estimates", table, design.layout.notes)


def _is_balanced(model: Model) -> bool:
    margins = model._fit.layout.margins
    sizes = [
        np.bincount(term.locate(margins.codes, len(margins.cells)), margins.counts) for term in model._fit.layout.terms
    ]
    return not any(np.ptp(size) for size in sizes)


def nested_anova(model: Model) -> Result:
    """The type I table with its variance components, and their totals."""
    tests = model.anova(1)
    components = model.variance_components()
    whole = model.whole_model().table
    table = tests.table.join(components.table[["variance", "percent"]], how="right")
    df, ss = whole[["df", "ss"]].to_numpy()[-1]
    table.loc["Total", ["df", "ss", "ms"]] = [df, ss, ss / df]
    notes = [*tests.notes, *(note for note in components.notes if note.startswith("Total"))]
    notes += ["The design is unbalanced: the F tests are approximate, and SAS prints none."] * (not _is_balanced(model))
    return Result("Nested analysis of variance", table, notes)


def nested_mean(model: Model) -> Result:
    """The overall mean. In a balanced design its variance is the first mean square over the number of rows."""
    balanced = _is_balanced(model)
    se = np.sqrt(model.anova(1).table["ms"].iloc[0] / model.stats["n"]) if balanced else np.nan
    table = pd.DataFrame({"estimate": [model.stats["mean"]], "se": [se]}, index=["overall"])
    return Result("Overall mean", table, ["The design is unbalanced, so no standard error is given."] * (not balanced))
