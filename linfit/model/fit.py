"""`fit` and `repeated`: a formula and data to a model, or to a within-subject analysis."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import Literal, cast

from linfit._base.arrays import Data
from linfit._base.errors import LinfitError, check_choice
from linfit.contract.estimator import Estimator
from linfit.design.build import build_design, build_designs
from linfit.design.columns import Columns, is_dask_frame
from linfit.design.design import Design
from linfit.design.hypotheses import ROMAN
from linfit.design.partitioned.passes import reading
from linfit.design.transforms import Functions
from linfit.design.variables import Request
from linfit.fitting.request import prepare, refuse_methods_on_rows, solve, table_of
from linfit.model import Model, MultivariateModel
from linfit.multivariate.long_data import by_subject
from linfit.multivariate.repeated import Repeated
from linfit.multivariate.responses import residual_root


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

    Returns
    -------
    Model
        Or a `MultivariateModel`, for several responses as in "cbind(y1, y2) ~ A".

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
    if request.formula.responses:
        if is_dask_frame(table):
            raise LinfitError("cbind() needs the rows in memory. Give data.compute(), or fit each response on its own.")
        # A union in the signature would make every caller with one response narrow the type.
        return cast(Model, _fit_several(request, estimator, columns))
    if not is_dask_frame(table):
        return fit_design(build_design(request, columns), estimator, request.functions)
    from linfit.design.partitioned.build import build_partitioned

    refuse_methods_on_rows(request, estimator)
    with nullcontext() if table is data else reading(data):
        design = build_partitioned(request, table)
    return fit_design(design, estimator, request.functions)


def fit_design(design: Design, estimator: Estimator, functions: Functions) -> Model:
    return Model(solve(design, estimator), estimator, design, functions)


def _fit_several(request: Request, estimator: Estimator, columns: Columns) -> MultivariateModel:
    refusal = LinfitError(
        "cbind() of several responses suits least squares with fixed terms and the usual covariance. Test against a "
        "term with manova(error=); for a separate model of each response use fit_by(responses=[...]); and for events "
        "and failures give family='binomial'."
    )
    if request.formula.random or request.formula.residual:
        raise refusal
    designs = build_designs(request, columns)
    models = []
    for design in designs:
        models.append(fit_design(design, estimator, request.functions))
        if not models[-1]._fit.solution.least_squares:
            raise refusal
    if len({design.layout.response for design in designs}) < len(designs):
        raise LinfitError("cbind() names a response twice. Name each once.")
    return MultivariateModel(request.formula.text, models, residual_root(designs))


def repeated(
    formula: str,
    data: Data,
    subject: str | Sequence[str],
    *,
    within: str | Sequence[str] | None = None,
    type: Literal[1, 2, 3, 4] | None = None,
    like: Literal["sas", "jmp", "r"] | None = None,
    observed: str | Iterable[str] = (),
    categorical: Iterable[str] = (),
    functions: Functions | None = None,
) -> Repeated:
    """The repeated-measures (within-subject or mixed) analysis of variance, from data with a row for each reading.

    Each effect is tested against its own interaction with subjects, with Greenhouse-Geisser and Huynh-Feldt
    corrections. A subject who lacks a reading is left out, and several readings in a cell are averaged; both warn.

    Parameters
    ----------
    formula : str
        The response and all factors, such as "y ~ group*time". A variable that varies within subjects is a
        within-subject factor, even if it is a number.
    data : frame, dict of columns, or path
        It is never changed.
    subject : str or list of str
        The column that names the subjects. If their labels repeat across groups, list the group's column before it.
    within : str or list of str, optional
        The within-subject factors. Naming them makes it an error if anything else varies within a subject.
    type : {1, 2, 3, 4}, optional
        Which sums of squares, for the between-subject terms. The default is 3, or 1 with `like="r"`.
    like : {"sas", "jmp", "r"}, optional
        As for `fit`.
    observed : list of str
        Variables that were observed and not assigned, such as sex. They change generalized eta squared alone.
    categorical : list of str
        Numeric between-subject columns to treat as factors.
    functions : dict, optional
        As for `fit`.

    Returns
    -------
    Repeated
        With the tables `between`, `within`, `sphericity` and `multivariate`, and the method `contrasts`.

    Examples
    --------
    >>> import linfit
    >>> data = {"id": list("abcd") * 3, "time": [1] * 4 + [2] * 4 + [3] * 4, "y": [3, 5, 4, 6, 5, 6, 7, 7, 6, 9, 7, 11]}
    >>> print(linfit.repeated("y ~ time", data, subject="id").within.table[["df", "den_df", "F", "p_gg"]].round(3))
          df  den_df       F   p_gg
    time   2       6  16.355  0.024
    """
    columns = Columns(table_of(data))
    subject = _column_list("subject", subject, columns)
    within = None if within is None else _column_list("within", within, columns)
    names = [name for name in columns.names if name != subject[-1]]
    request = prepare(formula, names, None, like, categorical, None, None, functions, {})[0]
    responses, factors, notes = by_subject(request, columns, subject, within)
    kind = responses.layout.conventions.least_squares_type if type is None else int(check_choice("type", type, ROMAN))
    return Repeated(request.formula.text, responses, factors, kind, observed, notes)


def _column_list(option: str, given: str | Sequence[str], columns: Columns) -> list[str]:
    items = list(given) if isinstance(given, list | tuple) else [given]
    names = [name for name in items if isinstance(name, str)]
    if not names or len(names) < len(items):
        raise LinfitError(f"{option}= takes the name of a column, or a list of names.")
    for name in names:
        columns.check(name)
    return names
