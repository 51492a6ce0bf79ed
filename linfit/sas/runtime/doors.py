"""The two functions through which a translated program reaches the tables and data sets of a procedure."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from linfit._base.errors import check_choice
from linfit.model import Model
from linfit.report.result import Result
from linfit.sas.descriptive import (
    combinations,
    correlation,
    frequencies,
    reshaping,
    summary,
    tabulation,
    two_samples,
    univariate,
)
from linfit.sas.runtime import (
    categorical,
    components,
    multivariate,
    regression,
    restrictions,
    roc,
    scores,
    selection,
    surfaces,
)

_TABLES: dict[str, Callable[..., Iterable[tuple[str, Result]]]] = {
    "MEANS": summary.means_tables,
    "UNIVARIATE": univariate.univariate_tables,
    "CORR": correlation.correlation_tables,
    "TTEST": two_samples.ttest_tables,
    "NPAR1WAY": two_samples.rank_tables,
    "FREQ": frequencies.frequency_tables,
    "NLEVELS": frequencies.level_tables,
    "TABULATE": tabulation.tabulation_tables,
    "PRINCOMP": combinations.component_tables,
    "RESTRICT": restrictions.restricted_tables,
    "RSREG": surfaces.surface_tables,
    "MANOVA": multivariate.manova_tables,
    "REPEATED": multivariate.repeated_tables,
    "LOGISTIC": categorical.logistic_tables,
    "ROC": roc.roc_tables,
    "Diagnostics": regression.diagnostic_tables,
    "Observations": regression.observation_tables,
}
_DATA_SETS: dict[str, Callable[..., pd.DataFrame]] = {
    "MEANS": summary.means_output,
    "UNIVARIATE": univariate.univariate_output,
    "CORR": correlation.correlation_output,
    "FREQ": frequencies.frequency_output,
    "TRANSPOSE": reshaping.transpose,
    "RANK": reshaping.rank,
    "STANDARD": reshaping.standard,
    "STDIZE": reshaping.stdize,
    "PRINCOMP": combinations.component_scores,
    "SCORE": combinations.linear_scores,
    "NODUPRECS": reshaping.without_repeats,
    "PREDPROBS": scores.level_probabilities,
    "LDATA": components.relationship_matrix,
    "LOGISTIC": categorical.estimates_output,
    "OUTROC": roc.roc_output,
    "OUTEST": regression.estimates_output,
    "SUBSETS": selection.subsets_output,
    "OUTSTAT": regression.statistics_output,
}


def tabulate(source: pd.DataFrame | Model, name: str, /, **options: object) -> list[tuple[str, Result]]:
    """The tables of a SAS procedure, with SAS's definitions.

    Parameters
    ----------
    source : pandas.DataFrame or Model
        The data of a descriptive procedure, or the model whose further tables are wanted.
    name : str
        "MEANS", "UNIVARIATE", "CORR", "TTEST", "NPAR1WAY" or "FREQ"; for a model, a group of tables.
    **options
        The procedure's statements and options, as `translate_sas` writes them.

    Returns
    -------
    list of (str, Result)
        Each table with its ODS name.

    Examples
    --------
    >>> import linfit.sas
    >>> [(name, result)] = linfit.sas.tabulate(linfit.datasets.load("nested"), "MEANS", var=["y"], statistics=["n"])
    >>> name, result.table["n"].tolist()
    ('Summary', [24.0])
    """
    with np.errstate(all="ignore"):
        return list(_TABLES[check_choice("table", name, _TABLES)](source, **options))


def derive(source: pd.DataFrame | Model, name: str, /, **options: object) -> pd.DataFrame:
    """The data set that a SAS procedure writes.

    Parameters
    ----------
    source : pandas.DataFrame or Model
    name : str
        "MEANS", "UNIVARIATE", "CORR", "FREQ", "TRANSPOSE", "RANK", or "STANDARD", or another that
        `translate_sas` writes.
    **options
        The procedure's statements and options, as `translate_sas` writes them.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> import linfit.sas, pandas as pd
    >>> linfit.sas.derive(pd.DataFrame({"x": [5, 3, 5]}), "RANK")["x"].tolist()
    [2.5, 1.0, 2.5]
    """
    with np.errstate(all="ignore"):
        return _DATA_SETS[check_choice("data set", name, _DATA_SETS)](source, **options)
