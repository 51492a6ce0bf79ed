"""The tables of PROC RSREG: a full quadratic model, its stationary point and its ridges."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy import optimize, special

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError
from linfit.formula.syntax import quoted
from linfit.model import Model
from linfit.report.result import Result
from linfit.sas.descriptive.combinations import eigenvectors
from linfit.sas.descriptive.sample import Tables
from linfit.sas.runtime.regression import Regression


def products(count: int) -> list[tuple[int, ...]]:
    """The factors of each term in SAS's order: x1, x2, x1*x1, x2*x1, x2*x2."""
    return [*((at,) for at in range(count)), *((at, other) for at in range(count) for other in range(at + 1))]


class _Surface:
    """ŷ = b₀ + b′z + z′A z in the coded factors z, with any covariates at their means."""

    def __init__(self, model: Model, factors: Sequence[str], covariates: Sequence[str], coded: bool) -> None:
        fit = self.fit = Regression(model)
        if not fit.kept.all() or model.stats["df_resid"] < 1:
            raise LinfitError("These data cannot fit the full quadratic model with an error. Use PROC GLM.")
        raw, others = (
            fit.x[:, [fit.labels.index(quoted(name)) for name in names]] / fit.roots[:, None]
            for names in (factors, covariates)
        )
        self.factors = factors
        self.centre = (raw.max(axis=0) + raw.min(axis=0)) / 2 * coded
        self.unit = np.ptp(raw, axis=0) / 2 if coded else np.ones(len(factors))
        self.means = fit.roots**2 @ others / (fit.roots @ fit.roots)
        self.terms = products(len(factors))
        self.x = self.rows((raw - self.centre) / self.unit, others) * fit.roots[:, None]
        q, r = np.linalg.qr(self.x)
        self.root = np.linalg.inv(r)
        self.estimates = self.root @ q.T @ fit.y
        self.linear = self.estimates[1 : len(factors) + 1]
        half = np.zeros((len(factors), len(factors)))
        half[np.tril_indices(len(factors))] = self.estimates[len(factors) + 1 : len(self.terms) + 1] / 2
        self.roots, self.vectors = eigenvectors(half + half.T)

    def rows(self, points: Array, covariates: Array) -> Array:
        terms = [points[:, list(term)].prod(axis=1) for term in self.terms]
        return np.column_stack([np.ones(len(points)), *terms, covariates])

    def at(self, points: Array) -> pd.DataFrame:
        rows = self.rows(points, np.tile(self.means, (len(points), 1)))
        se = np.sqrt(self.fit.mse) * np.linalg.norm(rows @ self.root, axis=1)
        return pd.DataFrame({"estimate": rows @ self.estimates, "se": se})

    def sse(self, columns: Sequence[int]) -> float:
        x = self.x[:, columns]
        return float(((self.fit.y - x @ np.linalg.lstsq(x, self.fit.y, rcond=None)[0]) ** 2).sum())

    def best(self, radius: float, sign: int) -> Array:
        """The highest point of sign × ŷ at that distance: z = (μI − A)⁻¹ b / 2, with μ above every eigenvalue."""
        if not radius:
            return np.zeros(len(self.factors))
        slopes = sign * self.vectors.T @ self.linear / 2
        gaps = (sign * self.roots).max() - sign * self.roots
        high = 2 * np.linalg.norm(slopes) / radius
        low = high * 1e-12

        def excess(shift: float) -> float:
            return float(np.linalg.norm(slopes / (gaps + shift)) - radius)

        if not excess(low) > 0:
            raise LinfitError(f"At radius {radius:g} the ridge is not one point, as the surface is symmetric.")
        return np.asarray(self.vectors @ (slopes / (gaps + optimize.brentq(excess, low, high, xtol=low))))


def _tests(surface: _Surface, sums: dict[str, tuple[int, float]]) -> pd.DataFrame:
    table = pd.DataFrame(list(sums.values()), list(sums), ["df", "ss"])
    table["ms"] = table["ss"] / table["df"]
    table["F"] = table["ms"] / surface.fit.mse
    return table.assign(p=special.fdtrc(table["df"], surface.fit.model.stats["df_resid"], table["F"]))


def _by_degree(surface: _Surface) -> Result:
    terms = dict(enumerate(surface.terms, 1))
    groups = {
        "Covariates": list(range(len(terms) + 1, surface.x.shape[1])),
        "Linear": [at for at, term in terms.items() if len(term) == 1],
        "Quadratic": [at for at, term in terms.items() if len(term) > len(set(term))],
        "Crossproduct": [at for at, term in terms.items() if len(set(term)) == 2],
    }
    columns = [0]
    total = surface.sse(columns)
    sums = {}
    for name, own in groups.items():
        if own:
            sums[name] = (len(own), surface.sse(columns) - surface.sse([*columns, *own]))
            columns += own
    table = _tests(surface, sums | {"Total Model": (len(columns) - 1, total - surface.fit.sse)})
    return Result("Type I sums of squares by degree", table.assign(r2=table["ss"] / total))


def _by_factor(surface: _Surface) -> Result:
    sums = {}
    for factor, name in enumerate(surface.factors):
        own = {at for at, term in enumerate(surface.terms, 1) if factor in term}
        sums[name] = (len(own), surface.sse(sorted(set(range(surface.x.shape[1])) - own)) - surface.fit.sse)
    return Result("Tests of all the terms with each factor", _tests(surface, sums))


def _canonical(surface: _Surface) -> Tables:
    roots = surface.roots
    is_flat = np.abs(roots).min() <= 1e-8 * np.abs(surface.estimates[1:]).max()
    kind = "a minimum" if roots.min() > 0 else "a maximum" if roots.max() < 0 else "a saddle point"
    if not is_flat:
        point = -surface.vectors @ (surface.vectors.T @ surface.linear / roots) / 2
        table = pd.DataFrame({"coded": point, "uncoded": surface.centre + surface.unit * point}, surface.factors)
        note = f"The predicted value there is {surface.at(point[None])['estimate'].iloc[0]:.8g}."
        yield "StationaryPoint", Result("Stationary point", table, [note], statistics=False)
    table = pd.DataFrame(
        np.column_stack([roots, surface.vectors.T]), range(1, len(roots) + 1), ["eigenvalue", *surface.factors]
    )
    note = "The surface is flat in some direction." if is_flat else f"The stationary point is {kind}."
    yield "Spectrum", Result("Eigenvalues and eigenvectors", table, [note], statistics=False)


def surface_tables(
    model: Model,
    factors: Sequence[str],
    covariates: Sequence[str] = (),
    asked: Collection[str] = (),
    ridges: Sequence[tuple[str, Sequence[float]]] = (),
) -> Tables:
    """`model` has the terms of `products`, then the covariates. A ridge is "min" or "max", with its radii."""
    surface = _Surface(model, factors, covariates, coded="nocode" not in asked)
    coding = pd.DataFrame({"subtracted": surface.centre, "divided_by": surface.unit}, factors)
    yield "Coding", Result("Coding of the factors", coding, statistics=False)
    if "noanova" not in asked:
        yield "ModelANOVA", _by_degree(surface)
        whole = model.whole_model().table.loc[["Residual"], ["df", "ss", "ms"]]
        yield "ErrorANOVA", model.lack_of_fit() if "lackfit" in asked else Result("Error", whole)
        found = model.coefficients("sas")
        yield "ParameterEstimates", Result(found.title, found.table.assign(coded=surface.estimates), found.notes)
        yield "FactorANOVA", _by_factor(surface)
    if "nooptimal" not in asked:
        yield from _canonical(surface)
    for goal, radii in ridges:
        points = np.array([surface.best(radius, 1 if goal == "max" else -1) for radius in radii])
        settings = pd.DataFrame(surface.centre + surface.unit * points, columns=factors).add_prefix("at ")
        table = pd.concat([surface.at(points), settings], axis=1).set_axis(pd.Index(radii, name="radius"))
        yield "Ridge", Result(f"Ridge of {goal}imum response", table)
