"""`fit`: a formula and data to a model."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Literal

from linfit._base.arrays import Data
from linfit._base.errors import warn
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Fit
from linfit.contract.threads import threads_for
from linfit.design.build import build_design
from linfit.design.columns import Columns, is_dask_frame
from linfit.design.design import Design
from linfit.design.partitioned.passes import reading
from linfit.design.transforms import Functions
from linfit.fitting.request import prepare, refuse_methods_on_rows, table_of
from linfit.model import Model


def fit(
    formula: str,
    data: Data,
    method: str | Estimator | None = None,
    like: Literal["sas", "jmp", "r"] | None = None,
    categorical: Iterable[str] = (),
    weights: str | None = None,
    freq: str | None = None,
    *,
    functions: Functions | None = None,
    **estimator_options: object,
) -> Model:
    """Fit a model.

    Parameters
    ----------
    formula : str
        Such as "y ~ A + B[A]&Random" or "y ~ arm*time + (time | subject)".
    data : frame, dict of columns, or path
        It is never changed. Rows with a missing value in a column that the model reads are dropped, and counted.
        A Dask frame, or a directory or pattern of Parquet files, is reduced a partition at a time.
    method : str or Estimator, optional
        The default is "ols", or "reml" if the formula has random or residual terms.
    like : {"sas", "jmp", "r"}, optional
        Take that tool's defaults. An explicit argument wins over them.
    categorical : list of str
        Numeric columns to treat as factors.
    weights, freq : str, optional
        Columns of precision weights, and of the number of rows that each row stands for.
    functions : dict, optional
        Further functions that the formula may call, by name.
    **estimator_options
        The options of the method, such as `ddf="kenward-roger"`.

    Examples
    --------
    >>> import linfit
    >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
    >>> m.anova()
    Type III tests
       df  den_df       F       p
    -----------------------------
    A   3       8  6.1763  0.0177
    Note: Degrees of freedom: Satterthwaite.
    """
    table = table_of(data)
    columns = Columns(table._meta if is_dask_frame(table) else table)
    request, estimator = prepare(
        formula, columns.names, method, like, categorical, weights, freq, functions, estimator_options
    )
    if not is_dask_frame(table):
        return fit_design(build_design(request, columns), estimator, request.functions)
    from linfit.design.partitioned.build import build_partitioned

    refuse_methods_on_rows(request, estimator)
    with nullcontext() if table is data else reading(data):
        design = build_partitioned(request, table)
    return fit_design(design, estimator, request.functions)


def fit_design(design: Design, estimator: Estimator, functions: Functions) -> Model:
    with threads_for(design.layout):
        solution = estimator.fit(design)
    for caveat in solution.caveats:
        warn(caveat)
    return Model(Fit(design.layout, design.span, solution), estimator, design, functions)
