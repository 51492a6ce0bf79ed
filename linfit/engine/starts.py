"""Where the search starts: at estimates by moments, and wherever the likelihood may have another peak."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.cached import cached_property
from linfit.covariance.jet import Jet
from linfit.engine.factorization import Arrangement
from linfit.engine.parameter_space import lower_triangle
from linfit.engine.terms import Matrix, Part, sparse_or_dense, sum_by
from linfit.linalg import SymmetricFactor, transposed

_SCATTERED = 16
_GRIDS = {1: 21, 2: 11, 3: 6}  # ratios tried for each of so many variances, beside 0


@dataclass(frozen=True, eq=False)
class _Slope:
    """One slope of a random term as a one-way layout: its columns, their squared lengths, and their overlap with X."""

    columns: Matrix
    lengths: Array
    overlaps: Array

    @classmethod
    def of(cls, cells: Codes, values: Array, fixed: Array) -> _Slope:
        lengths = np.bincount(cells, values * values) + 1e-300
        columns = sparse_or_dense(cells[None], values[None], len(lengths))
        return cls(columns, lengths, columns.T @ fixed)

    @cached_property
    def left(self) -> tuple[float, float]:
        """What the fixed effects leave of the columns' df, and of their squared length."""
        squares = np.einsum("ij,ij->i", self.overlaps, self.overlaps)
        return float(((self.lengths > 1e-300) - squares / self.lengths).sum()), float((self.lengths - squares).sum())


class Starts:
    """`fixed` is orthonormal, and responses are its residuals, in the rows as given."""

    def __init__(self, parts: Sequence[Part], fixed: Array, known: Array | None, observations: int) -> None:
        self.parts = parts
        self.fixed = fixed
        self.known = known
        self.observations = observations
        self.count = parts[-1].parameters.stop
        self.residual = [part for part in parts if not part.random]
        self.random = [part for part in parts if part.random]
        self.slopes = {
            part: [_Slope.of(part.cells, values, fixed) for values in part.values]
            for part in parts
            if part.random or (part.points is None and not part.plain)
        }

    def by_moments(self, responses: Array) -> tuple[Array, Array]:
        """One sweep of analysis-of-variance estimates, from the coarsest term to the finest; and θ's typical sizes."""
        residuals = responses.copy()
        theta, sizes = np.zeros((2, len(responses), self.count))
        spare = np.full(len(responses), float(self.observations - self.fixed.shape[1]))
        within = np.einsum("mi,mi->m", residuals, residuals) / spare
        for part, slopes in sorted(self.slopes.items(), key=lambda item: item[0].size):
            variances, effects = [], []
            for slope in slopes:
                df, length = slope.left
                sums = (slope.columns.T @ residuals.T).T
                between = (sums * sums) @ (1 / slope.lengths)
                rest = (np.einsum("mi,mi->m", residuals, residuals) - between) / np.maximum(spare - df, 0.1)
                within = np.where(spare > 1.2 * df + 0.5, np.maximum(rest, 1e-14 * within), within / 2)
                excess = np.maximum(between - df * within, 0.1 * max(df, 1) * within)
                variances.append(excess / max(length, 1e-3 * slope.lengths.sum()))
                if df > 0.8 * spare.min():  # with about one row in a cell, the moments cannot tell
                    variances[-1] = within * self.observations / slope.lengths.sum()
                shrinkage = variances[-1][:, None] / (within[:, None] + variances[-1][:, None] * slope.lengths)
                effects.append(shrinkage * sums)
                residuals -= (slope.columns @ effects[-1].T).T
                spare -= shrinkage @ slope.lengths * df / len(slope.lengths)
            spread = np.stack(variances, axis=1) / (part.relationship.diagonal.mean() if part.relationship else 1)
            theta[:, part.parameters], sizes[:, part.parameters] = _start_of(part, spread, effects)
        if self.known is not None:
            within = np.maximum(within - self.known.mean(), within / 10)
        rest_of_r = [part for part in self.residual if part not in self.slopes]
        for part, share in zip(rest_of_r, (1.0,) if len(rest_of_r) == 1 else (0.6, 0.4), strict=True):
            spread = share * within[:, None] * _by_point(part, residuals)
            theta[:, part.parameters], sizes[:, part.parameters] = _start_of(part, spread)
        return theta, sizes

    @cached_property
    def varies_within(self) -> list[_Slope]:
        """The first slope of each term within whose subjects X varies, with rows to spare."""
        rank = self.fixed.shape[1]
        firsts = (slopes[0] for slopes in self.slopes.values())
        return [
            s for s in firsts if self.observations - s.left[0] >= rank + 3 and rank + s.left[0] > len(s.lengths) + 1e-6
        ]

    def within_subjects(self, conditional: Array, marginal: Array) -> Iterator[tuple[Codes, Array]]:
        """Starts for responses whose slopes within a term's subjects contradict the fit: Hausman's test.

        The likelihood then has one peak near least squares, and one where the term takes up all between its subjects.
        """
        rank = self.fixed.shape[1]
        for slope in self.varies_within:
            spare = self.observations - rank - slope.left[0]
            sums = (slope.columns.T @ conditional.T).T
            means = slope.overlaps / slope.lengths[:, None]
            values, vectors = np.linalg.eigh(np.eye(rank) - slope.overlaps.T @ means)
            root = vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
            scores = (conditional @ self.fixed - sums @ means) @ root
            total = np.einsum("mi,mi->m", conditional, conditional) - (sums * sums) @ (1 / slope.lengths)
            explained = (scores * scores).sum(axis=1)
            members = np.flatnonzero(explained > total * min(0.5, max(0.02, (2 * rank + 12) / spare)))
            if len(members):
                yield members, self.by_moments(marginal[members] - scores[members] @ root.T @ self.fixed.T)[0]

    def corners(self, start: Array) -> Iterator[Array]:
        """Starts with each random term large or small."""
        count = len(self.random)
        choices = itertools.product((1e-3, 30.0), repeat=count) if count <= 3 else np.eye(count + 1, count) * 30 + 1e-3
        variances = {part: mean_variance(part, start) for part in self.parts}
        residual = sum(variances[part] for part in self.residual)
        total = residual + sum(variances[part] * _row_length(part) for part in self.random)
        for shares in choices if count else ():
            unit = total / (1 + sum(shares))
            theta = start.copy()
            for part in self.residual:
                theta[part.parameters] *= (unit / (residual or unit)) ** (part.structure.powers / 2)
            for part, share in zip(self.random, shares, strict=True):
                theta[part.parameters] = part.structure.start(share * unit / _row_length(part))[0]
            yield theta

    def other_shapes(self, theta: Array) -> Iterator[Array]:
        """Starts with the variances of θ, and other correlations or ranges in one structure."""
        for part in self.parts:
            for own in () if part.structure.linear else part.structure.other_starts(theta[part.parameters]):
                other = theta.copy()
                other[part.parameters] = own
                yield other

    def scattered(self, theta: Array) -> Iterator[Array]:
        """For each structure with several correlations: starts with equal variances, and those all over their range."""
        for part in self.parts:
            free = np.flatnonzero((part.structure.low == -1) & (part.structure.high == 1))
            for attempt in range(1, _SCATTERED + 1) if len(free) > 1 else ():
                own = part.structure.start(mean_variance(part, theta))[0]
                own[free] = 0.95 * np.cos(attempt * np.sqrt(np.arange(2.0, 2 + 3 * len(free), 3))) ** (
                    1 + 2 * (attempt % 2)
                )
                other = theta.copy()
                other[part.parameters] = own
                yield other

    def without_noise(self, theta: Array) -> Iterator[Array]:
        """For each random structure: its other shapes, with nearly all of the residual's variance too."""
        for part in self.random:
            if part.structure.linear or not self.parts[-1].plain:
                continue
            shifted = theta.copy()
            shifted[part.parameters] = part.structure.start(mean_variance(part, theta) + theta[-1])[0]
            shifted[-1] *= 0.02
            for own in part.structure.other_starts(shifted[part.parameters]):
                other = shifted.copy()
                other[part.parameters] = own
                yield other

    def faces(self) -> Iterator[Mask]:
        """For each term that the model can do without, the parameters that are 0 if it does."""
        for part in self.parts:
            if part.random or (part.plain and len(self.residual) > 1):
                face = np.zeros(self.count, bool)
                face[part.parameters] = part.structure.powers > 0
                yield face

    @property
    def has_grid(self) -> bool:
        """Whether θ is a few variances and σ², so that their ratios can be tried on a grid."""
        scalars = all(part.width == 1 and part.structure.linear for part in self.parts)
        return scalars and self.known is None and self.parts[-1].plain and len(self.parts) - 1 in _GRIDS


class Grid:
    """The criterion on a grid of variance ratios, with σ² profiled out. All responses share its factorizations."""

    def __init__(self, starts: Starts, arrangement: Arrangement, restricted: bool) -> None:
        count = len(starts.parts) - 1
        self.steps = np.append(0, np.logspace(-1, 4 if count < 3 else 3, _GRIDS[count]))
        self.lengths = [starts.slopes[part][0].lengths.mean() for part in starts.parts[:-1]]
        self.places = np.indices((len(self.steps),) * count).reshape(count, -1).T
        self.ratios = np.column_stack([self.steps[self.places] / self.lengths, np.ones(len(self.places))])
        self.factor = arrangement.factor(self.ratios @ arrangement.entries.constant_first)
        solved = self.factor.solve(arrangement.fixed[None])
        information = SymmetricFactor(arrangement.fixed.T @ solved)
        self.weighted = solved @ information.root
        self.df = starts.observations - restricted * starts.fixed.shape[1]
        self.determinants = self.factor.log_determinant + (information.log_determinant if restricted else 0)

    def _project(self, columns: Array) -> Array:
        return np.asarray(self.factor.solve(columns[None]) - self.weighted @ (transposed(self.weighted) @ columns))

    @cached_property
    def _projections(self) -> Array:
        """The lower triangle of P at each point, with the elements off its diagonal doubled."""
        height = self.weighted.shape[1]
        return np.asarray((self._project(np.eye(height)) * (2 - np.eye(height)))[:, *lower_triangle(height)])

    def _quadratics(self, columns: Array) -> Array:
        """y′ P y."""
        if columns.shape[1] > len(columns) < 100:
            rows, others = lower_triangle(len(columns))
            return np.asarray(self._projections @ (columns[rows] * columns[others]))
        return np.asarray(np.einsum("gim,im->gm", self._project(columns), columns))

    def other_peaks(self, responses: Array, found: Array) -> tuple[Codes, Array]:
        """Each peak of the grid that is not beside the θ `found`: whose it is, and its θ."""
        quadratics = self._quadratics(np.ascontiguousarray(responses.T))
        values = self.determinants[:, None] + self.df * np.log(quadratics)
        values[~np.isfinite(values)] = np.inf
        lowest = values.reshape(*(len(self.steps),) * len(self.lengths), -1).copy()
        for axis in range(len(self.lengths)):
            line = np.moveaxis(lowest, axis, 0)
            line[1:] = np.minimum(line[1:], line[:-1])
            line[:-1] = np.minimum(line[:-1], line[1:])
        points, members = np.nonzero(values <= lowest.reshape(values.shape))
        ratios = found[:, :-1] * self.lengths / np.maximum(found[:, -1:], 1e-300)
        own = np.interp(ratios, self.steps, np.arange(len(self.steps)))
        apart = np.abs(self.places[points] - own[members]).max(axis=1) > 1
        points, members = points[apart], members[apart]
        return members, self.ratios[points] * (quadratics[points, members] / self.df)[:, None]


def _row_length(part: Part) -> float:
    return float(np.einsum("ij,ij->", part.values, part.values) / part.values.shape[1]) + 1e-300


def mean_variance(part: Part, theta: Array) -> float:
    return float(np.abs(part.structure.variances(Jet.of(theta[part.parameters])).value).mean())


def _by_point(part: Part, residuals: Array) -> Array:
    """The mean square at each point, beside that of all. A point whose rows are fitted exactly gets 1."""
    if part.points is None:
        return np.ones((len(residuals), 1))
    squares = residuals**2 / np.mean(residuals**2, axis=1, keepdims=True)
    sums = sum_by(part.points, squares, part.width)
    counts = np.bincount(part.points, minlength=part.width)
    return np.where(sums > 1e-12 * counts, sums / np.maximum(counts, 1), 1)


def _start_of(part: Part, variances: Array, effects: list[Array] | None = None) -> tuple[Array, Array]:
    if part.width == 1 and part.structure.linear and part.parameter_count == 1:
        return variances, variances
    if effects is not None and part.structure.semidefinite and part.points is None:
        # The correlations of the predicted effects, drawn towards 0 as far as few subjects make them uncertain.
        stacked = np.stack(effects, axis=1)
        stacked /= np.linalg.norm(stacked, axis=2, keepdims=True) + 1e-150
        rows, columns = lower_triangle(part.width)
        correlations = (stacked @ transposed(stacked))[:, rows, columns] * part.count / (part.count + 50)
        sizes = np.sqrt(variances[:, rows] * variances[:, columns])
        return sizes * np.where(rows == columns, 1, correlations), sizes
    theta, typical = zip(*(part.structure.start(own if len(own) > 1 else own[0]) for own in variances), strict=True)
    return np.array(theta), np.array(typical)
