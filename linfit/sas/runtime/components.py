"""The tables of PROC VARCOMP and PROC NESTED that no fit gives as it stands."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from linfit._base.errors import LinfitError
from linfit._base.notes import code_of
from linfit.design.build import build_design
from linfit.design.columns import Columns
from linfit.estimators.lmm.estimator import REML
from linfit.estimators.mivque0 import mivque0_variances
from linfit.fitting.request import make_request
from linfit.formula.expand import parse_formula
from linfit.model import Model
from linfit.model.fit import fit
from linfit.report.result import Result
from linfit.sas.descriptive.sample import numbers_of
from linfit.sas.runtime.parts import layout_of


def mivque0(formula: str, data: pd.DataFrame) -> Result:
    """Variance components by MIVQUE0, the default of PROC VARCOMP. The random terms are written `(1 | g)`.

    Parameters
    ----------
    formula : str
    data : pandas.DataFrame

    Returns
    -------
    Result
        The column `variance`, for each random term and the residual. An estimate may be negative.

    Examples
    --------
    >>> import linfit.sas
    >>> linfit.sas.mivque0("y ~ A + (1 | B[A])", linfit.datasets.load("nested")).table.index.tolist()
    ['B[A]', 'Residual']
    """
    parsed = parse_formula(formula)
    if parsed.residual or any(slope.variables for term in parsed.random for slope in term.slopes):
        raise LinfitError("MIVQUE0 takes random intercepts only. Use method='reml'.")
    design = build_design(make_request(parsed, REML(), "sas", (), None, None, None), Columns(data))
    labels = [term.label for term in design.layout.random]
    table = pd.DataFrame({"variance": mivque0_variances(design)}, index=[*labels, "Residual"])
    return Result("MIVQUE0 estimates", table, design.layout.notes)


def _is_balanced(model: Model) -> bool:
    margins = layout_of(model).margins
    sizes = [
        np.bincount(term.locate(margins.codes, len(margins.cells)), margins.counts) for term in layout_of(model).terms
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
    notes = [*tests.notes, *(note for note in components.notes if code_of(note) == "total")]
    if not _is_balanced(model):
        notes.append("The design is unbalanced: the F tests are approximate, and SAS prints none.")
    return Result("Nested analysis of variance", table, notes)


def nested_mean(model: Model) -> Result:
    """The overall mean. In a balanced design its variance is the first mean square over the number of rows."""
    balanced = _is_balanced(model)
    se = np.sqrt(model.anova(1).table["ms"].iloc[0] / model.stats["n"]) if balanced else np.nan
    table = pd.DataFrame({"estimate": [model.stats["mean"]], "se": [se]}, index=["overall"])
    return Result(
        "Overall mean", table, [] if balanced else ["The design is unbalanced, so no standard error is given."]
    )


def relationship_matrix(table: pd.DataFrame, levels: Sequence[object]) -> pd.DataFrame:
    """LDATA= or GDATA=, with ROW and COL1 to COLn or with ROW, COL and VALUE. Rows count the levels in order."""
    table = table.rename(columns=str.casefold)
    size = len(levels)
    names = [f"col{at + 1}" for at in range(size)]
    if {"row", *names} <= set(table) and f"col{size + 1}" not in table:
        table = table.rename(columns={name: at for at, name in enumerate(names, 1)})
        table = table.melt("row", list(range(1, size + 1)), "col", "_value_").rename(columns={"_value_": "value"})
    if not {"row", "col", "value"} <= set(table) or not table[["row", "col"]].isin(range(1, size + 1)).all(axis=None):
        raise LinfitError(f"The matrix needs ROW and COL1 to COL{size}, or ROW, COL and VALUE, for the {size} levels.")
    table = table.dropna(subset="value")
    rows, columns = (table[name].to_numpy(int) - 1 for name in ("row", "col"))
    matrix = np.zeros((size, size))
    matrix[rows, columns] = numbers_of(table, "value")
    if not np.triu(matrix, 1).any() or not np.tril(matrix, -1).any():  # one triangle stands for both
        matrix += matrix.T - np.diag(np.diag(matrix))
    return pd.DataFrame(matrix, list(levels), list(levels))


def at_moments(moments: Model, rows: pd.DataFrame, *, ddf: str | None = None, **options: Any) -> Model:
    """Generalized least squares at the variances that mean squares give, as PROC MIXED's METHOD=TYPE1 to TYPE3.

    Parameters
    ----------
    moments : Model
        The fit with `method="ems"`.
    rows : pandas.DataFrame
        Its data.
    ddf : str, optional
        As for `linfit.REML`. Satterthwaite's and Kenward and Roger's methods need a balanced design.
    **options
        As for `linfit.fit`.

    Returns
    -------
    Model

    Examples
    --------
    >>> import linfit.sas
    >>> rows = linfit.datasets.load("nested")
    >>> moments = linfit.fit("y ~ A + (1 | B[A])", rows, method="ems")
    >>> linfit.sas.at_moments(moments, rows).anova().table["F"].round(4).tolist()
    [6.1763]
    """
    variances = moments.covariance_parameters().table["variance"].tolist()
    refit = partial(fit, moments.formula, rows, "reml", "sas", bounded=False, ddf=ddf, **options)
    if ddf in (None, "containment", "between-within", "residual"):
        model = refit(hold=variances)
    else:
        # In a balanced design the two estimates, and their covariances, are the same.
        model = refit()
        if not np.allclose(model.covariance_parameters().table["variance"], variances, 1e-5, 1e-7 * max(variances)):
            raise LinfitError("With METHOD=TYPE1 to TYPE3 this DDFM= is supported for balanced designs. Use REML.")
    assert isinstance(model, Model)
    return model
