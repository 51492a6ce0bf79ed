"""The further tables and data sets of a least-squares fit, as PROC REG and PROC GLM define them."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy import integrate, special

from linfit._base.arrays import Array
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError
from linfit.model import Model
from linfit.report.result import Result
from linfit.sas.descriptive.sample import Tables
from linfit.sas.runtime.error_terms import Type
from linfit.sas.runtime.parts import design_of, unquoted
from linfit.sas.runtime.scores import score
from linfit.sas.runtime.selection import criteria

_EXACT_ROWS = 3_000
_OBSERVATIONS = {
    "p": ("predicted", "residual"),
    "r": ("stdp", "stdr", "student", "cookd"),
    "clm": ("stdp", "lclm", "uclm"),
    "cli": ("stdp", "lcl", "ucl"),
    "influence": ("rstudent", "h", "covratio", "dffits"),
}
_ORDER = (
    "predicted",
    "stdp",
    "lclm",
    "uclm",
    "lcl",
    "ucl",
    "residual",
    "stdr",
    "student",
    "cookd",
    *_OBSERVATIONS["influence"],
)


class Regression:
    """X and y of a fit, each row times the root of its weight and frequency. `kept` marks the columns not aliased."""

    def __init__(self, model: Model) -> None:
        design = design_of(model, "This table")
        matrix = model.design_matrix("sas")
        self.model = model
        self.intercept = design.layout.intercept
        self.response = unquoted(design.layout.response)
        self.labels = list(matrix.columns)
        self.index = matrix.index
        self.roots = np.sqrt(design.total_weights)
        self.x = matrix.to_numpy(float) * self.roots[:, None]
        self.y = design.response * self.roots
        self.residuals = model.residuals().loc[matrix.index].to_numpy() * self.roots
        self.kept = np.isin(np.arange(len(self.labels)), design.span.kept)
        self.sse = self.residuals @ self.residuals
        self.mse = model.stats["sigma"] ** 2
        self.estimates = np.nan_to_num(model.coefficients("sas").table["estimate"].to_numpy())

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """Q, and R⁻¹ with rows of 0 for the aliased columns, of X = QR."""
        q, r = np.linalg.qr(self.x[:, self.kept])
        inverse = np.zeros((len(self.labels), len(r)))
        inverse[self.kept] = np.linalg.inv(r)
        return q, inverse

    @cached_property
    def inverse(self) -> Array:
        """(X′X)⁻."""
        return self.factors[1] @ self.factors[1].T

    def centred(self, columns: Array) -> Array:
        if not self.intercept:
            return columns
        return np.asarray(columns - np.multiply.outer(self.roots, self.roots @ columns / (self.roots @ self.roots)))

    def square(self, title: str, matrix: Array, labels: Sequence[str] | None = None) -> Result:
        return Result(title, pd.DataFrame(matrix, labels or self.labels, labels or self.labels), statistics=False)


def reg_coefficients(
    model: Model, columns: Collection[str] = (), alpha: float = 0.05, hcc: int | None = None
) -> Result:
    """The coefficients, with the columns that the options of REG's MODEL statement add."""
    found = model.coefficients("sas", alpha=alpha)
    fit = Regression(model)
    sequential = np.zeros(len(fit.labels))
    sequential[fit.kept] = (fit.factors[0].T @ fit.y) ** 2
    lengths = (fit.centred(fit.x) ** 2).sum(axis=0)
    total = (fit.centred(fit.y) ** 2).sum()
    slopes = np.where(fit.kept & (np.arange(len(fit.labels)) >= fit.intercept), 1, np.nan)
    with np.errstate(all="ignore"):
        partial = fit.estimates**2 / np.diag(fit.inverse)
        vif = np.diag(fit.inverse) * lengths * slopes
        before = fit.sse + np.cumsum(sequential[::-1])[::-1]
        optional = {
            "ss1": sequential,
            "ss2": partial,
            "stb": np.nan_to_num(slopes * fit.estimates * np.sqrt(lengths / total)),
            "scorr1": slopes * sequential / total,
            "pcorr1": slopes * sequential / before,
            "scorr2": slopes * partial / total,
            "pcorr2": slopes * partial / (partial + fit.sse),
            "tol": 1 / vif,
            "vif": vif,
        }
        added = {name: values for name, values in optional.items() if name in columns}
        if hcc is not None:
            se = np.sqrt(np.diag(_white(fit, hcc)))
            p = 2 * special.stdtr(model.stats["df_resid"], -np.abs(fit.estimates / se))
            margin = special.stdtrit(model.stats["df_resid"], 1 - alpha / 2) * se
            added |= {"hc_se": se, "hc_t": fit.estimates / se, "p_hc": p}
            added |= {"hc_lower": fit.estimates - margin, "hc_upper": fit.estimates + margin}
    return Result(found.title, found.table.assign(**added), found.notes)


def _white(fit: Regression, method: int) -> Array:
    q, inverse = fit.factors
    free = 1 - (q**2).sum(axis=1)
    scores = (
        q * (fit.residuals * (1, np.sqrt(len(q) / free.sum()), free**-0.5, 1 / free)[method])[:, None]
    ) @ inverse.T
    return np.asarray(scores.T @ scores)


def _collinearity(fit: Regression, adjusted: bool) -> Result:
    used = fit.kept & (np.arange(len(fit.labels)) >= (fit.intercept and adjusted))
    x = (fit.centred(fit.x) if adjusted else fit.x)[:, used]
    _, singular, vectors = np.linalg.svd(x / np.linalg.norm(x, axis=0), full_matrices=False)
    parts = (vectors / singular[:, None]) ** 2
    table = pd.DataFrame(parts / parts.sum(axis=0), range(1, len(parts) + 1), np.array(fit.labels)[used])
    head = pd.DataFrame({"eigenvalue": singular**2, "condition_index": singular[:1] / singular}, table.index)
    title = f"Collinearity diagnostics{' (intercept adjusted)' if adjusted else ''}"
    notes = ["The other columns are proportions of each coefficient's variance."]
    return Result(title, pd.concat([head, table], axis=1), notes, statistics=False)


def _serial(fit: Regression) -> dict[str, float]:
    e = fit.residuals
    return {"dw": (np.diff(e) ** 2).sum() / fit.sse, "autocorrelation": e[1:] @ e[:-1] / fit.sse}


def _below(fit: Regression, statistic: float) -> float:
    """P(DW < statistic) = P(Σ (λᵢ − statistic) χ²ᵢ < 0), by Imhof's integral, where λ are the roots of MAM."""
    if len(fit.y) > _EXACT_ROWS:
        raise LinfitError(f"DWPROB is computed for at most {_EXACT_ROWS:,} rows. Use DW.")
    q = fit.factors[0]
    differences = np.diff(np.eye(len(q)) - q @ q.T, axis=0)
    weights = np.linalg.eigvalsh(differences.T @ differences)[q.shape[1] :] - statistic

    def integrand(u: float) -> float:
        return float(np.sin(np.arctan(weights * u).sum() / 2) / u * np.exp(-np.log1p((weights * u) ** 2).sum() / 4))

    return float(np.clip(0.5 - integrate.quad(integrand, 0, np.inf, limit=500, full_output=1)[0] / np.pi, 0, 1))


def _specification(fit: Regression) -> Result:
    """White's test: the products ψ of the regressors are uncorrelated with the squared residuals."""
    q = fit.factors[0]
    first, second = np.triu_indices(q.shape[1])
    products = q[:, first] * q[:, second]
    scores = (products - products.mean(axis=0)) * (fit.residuals**2 - fit.sse / len(q))[:, None]
    basis, singular, _ = np.linalg.svd(scores, full_matrices=False)
    basis = basis[:, singular > 1e-9 * singular[0]]
    df = basis.shape[1]
    chisq = (basis.sum(axis=0) ** 2).sum()
    table = pd.DataFrame({"df": df, "chisq": chisq, "p": special.chdtrc(df, chisq)}, index=["White"])
    return Result("Test of first and second moment specification", table)


def diagnostic_tables(model: Model, asked: Collection[str], hcc: int = 0) -> Tables:
    fit = Regression(model)
    both = np.column_stack([fit.x, fit.y])
    labels = [*fit.labels, fit.response]
    if "xpx" in asked:
        yield "XPX", fit.square("The X′X matrix, with X′y and y′y", both.T @ both, labels)
    if "inverse" in asked:
        swept = np.block([[fit.inverse, fit.estimates[:, None]], [fit.estimates, fit.sse]])
        yield "InvXPX", fit.square("The inverse of X′X, with the estimates and SSE", swept, labels)
    if "e" in asked:
        rows = (fit.inverse @ fit.x.T @ fit.x).round(10)[fit.kept]
        table = pd.DataFrame(rows.T + 0.0, fit.labels, [f"L{at + 1}" for at in np.flatnonzero(fit.kept)])
        yield "GEstFunc", Result("General form of the estimable functions", table, statistics=False)
    if "covb" in asked:
        yield "CovB", fit.square("Covariances of the estimates", fit.mse * fit.inverse)
    if "corrb" in asked:
        sd = np.sqrt(np.diag(fit.inverse))
        yield "CorrB", fit.square("Correlations of the estimates", fit.inverse / np.outer(sd, sd))
    if "acov" in asked:
        yield "ACovEst", fit.square("Heteroscedasticity-consistent covariances of the estimates", _white(fit, hcc))
    if "collin" in asked:
        yield "CollinDiag", _collinearity(fit, adjusted=False)
    if "collinoint" in asked and fit.kept.sum() > fit.intercept:
        yield "CollinDiagNoInt", _collinearity(fit, adjusted=True)
    if "spec" in asked:
        yield "SpecTest", _specification(fit)
    if "dw" in asked or "dwprob" in asked:
        values = _serial(fit) | {"n": len(fit.y)}
        if "dwprob" in asked and np.isfinite(values["dw"]):
            below = _below(fit, values["dw"])
            values |= {"p_positive": below, "p_negative": 1 - below}
        yield "DWStatistic", Result("Durbin-Watson statistic", pd.DataFrame(values, index=[fit.response]))


def observation_tables(
    model: Model,
    table: pd.DataFrame,
    asked: Collection[str],
    id: Sequence[str] = (),
    alpha: float = 0.05,
    glm: bool = False,
) -> Tables:
    """P, R, CLM, CLI and INFLUENCE. A row without a response still gets its prediction."""
    fit = Regression(model)
    wanted = {name for option in ("p", *asked) for name in _OBSERVATIONS[option]}
    scored = score(model, table, {f" {name}": name for name in _ORDER if name in wanted}, alpha=alpha)
    columns = scored.iloc[:, -len(wanted) :].rename(columns=str.strip)
    columns.insert(0, "observed", table[fit.response])
    influence = model.influence().loc[fit.index]
    if "influence" in asked:
        q, inverse = fit.factors
        scale = (influence["rstudent"] / np.sqrt(1 - influence["leverage"])).to_numpy()
        dfbetas = (q @ inverse.T) * scale[:, None] / np.sqrt(np.diag(fit.inverse))
        columns = columns.join(pd.DataFrame(dfbetas, fit.index, fit.labels).add_prefix("dfbetas "))
    columns = pd.concat([table[list(id)], columns], axis=1)
    columns.index = (table.index + 1).rename("Obs") if table.index.dtype.kind == "i" else table.index
    notes = [f"The limits are at {100 * (1 - alpha):g}%."] if {"clm", "cli"} & set(asked) else []
    yield "PredictedValues" if glm else "OutputStatistics", Result("Predicted values", columns, notes)
    press = ((fit.roots * influence["press"]) ** 2).sum()
    sums = {"sum": fit.residuals @ fit.roots, "ss": fit.sse, "press": press} | (_serial(fit) if glm else {})
    sums["sum"] = 0.0 if abs(sums["sum"]) < 1e-9 * np.abs(fit.residuals * fit.roots).sum() else sums["sum"]
    yield (
        "PredictedInfo" if glm else "ResidualStatistics",
        Result("Residuals", pd.DataFrame(sums, index=[fit.response])),
    )


def _ridge(fit: Regression, constant: float) -> tuple[Array, Array, float]:
    """With Z the standardized regressors: b = (Z′Z + kI)⁻¹Z′y; their inflation factors; and the root mean square."""
    x = fit.centred(fit.x)[:, 1:]
    lengths = np.linalg.norm(x, axis=0)
    correlations = x.T @ x / np.outer(lengths, lengths)
    inverse = np.linalg.pinv(correlations + constant * np.eye(len(lengths)), hermitian=True)
    slopes = inverse @ (x.T @ fit.y / lengths) / lengths
    estimates = np.array([fit.roots @ (fit.y - fit.x[:, 1:] @ slopes) / (fit.roots @ fit.roots), *slopes])
    rmse = np.sqrt(((fit.y - fit.x @ estimates) ** 2).sum() / fit.model.stats["df_resid"])
    return estimates, np.array([np.nan, *np.diag(inverse @ correlations @ inverse)]), float(rmse)


def estimates_output(
    model: Model, label: str, asked: Collection[str] = (), alpha: float = 0.05, ridge: Sequence[float] = ()
) -> pd.DataFrame:
    """The rows of OUTEST= for one model."""
    fit = Regression(model)
    table = model.coefficients("sas", alpha=alpha).table
    stats = model.stats
    rank = int(fit.kept.sum())

    def row(kind: str, values: Array, name: str | None = None, constant: float = np.nan) -> dict[str, object]:
        head: dict[str, object] = {"_MODEL_": label, "_TYPE_": kind}
        head |= {"_NAME_": name} if "covout" in asked else {}
        head |= {"_DEPVAR_": fit.response} | ({"_RIDGE_": constant, "_PCOMIT_": np.nan} if ridge else {})
        head["_RMSE_"] = stats["sigma"]
        if "press" in asked:
            head["_PRESS_"] = ((fit.roots * model.influence().loc[fit.index, "press"]) ** 2).sum()
        return head | dict(zip(map(unquoted, fit.labels), values, strict=True))

    rows = [row("PARMS", fit.estimates) | {fit.response: -1}]
    total = (fit.centred(fit.y) ** 2).sum()
    measures = criteria(np.array([fit.sse]), np.array([rank]), stats["n"], total, fit.mse, fit.intercept)
    if set(asked) & {"edf", *measures}:
        rows[0] |= {"_IN_": rank - fit.intercept, "_P_": rank, "_EDF_": stats["df_resid"], "_RSQ_": stats["r2"]}
    rows[0] |= {
        f"_{name.upper()}_": values[0] for name, values in measures.items() if name in asked and name != "rsquare"
    }
    if "covout" in asked:
        rows += [row("COV", values, name) for name, values in zip(fit.labels, fit.mse * fit.inverse, strict=True)]
    level = round(100 * (1 - alpha))
    kinds = {"STDERR": "se", "T": "t", "PVALUE": "p", f"L{level}B": "lower", f"U{level}B": "upper"}
    if "tableout" in asked or "outseb" in asked:
        kinds = kinds if "tableout" in asked else {"SEB": "se"}
        rows += [row(kind, table[column].to_numpy()) for kind, column in kinds.items()]
    if ridge and not (fit.intercept and rank > 1):
        raise LinfitError("RIDGE= needs an intercept and a regressor.")
    for constant in ridge:
        estimates, inflation, rmse = _ridge(fit, constant)
        if "outvif" in asked:
            rows.append(row("RIDGEVIF", inflation, constant=constant) | {"_RMSE_": np.nan, fit.response: -1})
        rows.append(row("RIDGE", estimates, constant=constant) | {"_RMSE_": rmse, fit.response: -1})
    return pd.DataFrame(rows)


def statistics_output(model: Model, types: Sequence[Type], kind: str | None = None) -> pd.DataFrame:
    """The rows of OUTSTAT=. `kind` takes the place of SS1 and its like."""
    name = unquoted(design_of(model, "OUTSTAT=").layout.response)
    rows = list[tuple[object, ...]]()
    for number in types:
        table = model.anova(number).table
        rows = rows or [(name, "ERROR", "ERROR", *table.iloc[-1][["df", "ss"]], np.nan, np.nan)]
        for label, values in table.iloc[:-1].iterrows():
            source = str(label).translate(str.maketrans(":[],", "*()*"))
            rows.append((name, source, kind or f"SS{number}", *values[["df", "ss", "F", "p"]]))
    return pd.DataFrame(rows, columns=["_NAME_", "_SOURCE_", "_TYPE_", "DF", "SS", "F", "PROB"])
