"""Linear functions of a model's parameters: their estimates, variances, df and joint test."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.cached import cached_property
from linfit.contract.denominators import FTest, TestedEffect, satterthwaite_df, wald
from linfit.contract.links import Link
from linfit.contract.solution import Fit
from linfit.linalg import triangularize

TYPED_TOLERANCE = 1e-4  # SAS's SINGULAR=: it lets 0.33333 stand for a third
_CANCELLED = 1e-13  # what rounding leaves of a sum that is 0, as a share of its parts
_CHUNK_ELEMENTS = 4_000_000
_CACHED_ELEMENTS = 250_000


@dataclass(frozen=True, eq=False)
class Functions:
    """K b + M u + c, with the `rows` K in working coordinates. A row is estimable if its `leaks` are within `slack`.

    With `pairs`, the functions are the differences of those rows, which are then never written out. If the solution
    has a leading axis of responses, so have the estimates, variances and df.
    """

    fit: Fit
    rows: Array
    leaks: Array
    slack: Array
    effect: TestedEffect
    pairs: tuple[Codes, Codes] | None = None
    random: csr_array | None = None  # M
    constants: Array | None = None  # c
    row_effects: tuple[TestedEffect, ...] = ()  # of each row, where they differ; `effect` then serves the joint test
    matrix: Array | None = None  # L, where the rows come from the indicator coding

    @classmethod
    def of(
        cls, fit: Fit, matrix: Array, effect: TestedEffect, tolerance: float = 0.0, gaps: Array | None = None
    ) -> Functions:
        """From L in indicator coding. `gaps` are coefficients of cells that have no parameter."""
        rows = np.empty((len(matrix), fit.span.rank))
        leaks = np.empty((len(matrix), fit.span.null.shape[1]))
        sizes = np.empty(len(matrix))
        step = max(64, _CACHED_ELEMENTS // max(1, matrix.shape[1]))
        for start in range(0, len(matrix), step):
            part = slice(start, start + step)
            rows[part] = fit.span.working(matrix[part])
            leaks[part], sizes[part] = fit.span.leaks(matrix[part])
        if gaps is not None:
            leaks = np.hstack([leaks, gaps])
        slack = max(tolerance, fit.span.tolerance) * sizes
        return cls(fit, rows, leaks, slack, effect, matrix=matrix)

    @classmethod
    def working(cls, fit: Fit, rows: Array, effect: TestedEffect) -> Functions:
        """From rows in working coordinates, which are always estimable."""
        return cls(fit, rows, np.zeros((len(rows), 0)), np.zeros(len(rows)), effect)

    @classmethod
    def joined(cls, parts: Sequence[Functions]) -> Functions:
        """Combinations of the fixed effects of one fit, one after another."""
        known = np.concatenate([part.estimable for part in parts])
        constants = [np.zeros(len(part)) if part.constants is None else part.constants for part in parts]
        matrices = [part.matrix for part in parts if part.matrix is not None]
        return replace(
            cls.working(parts[0].fit, np.vstack([part.rows for part in parts]), parts[0].effect),
            leaks=_own_leaks(known),
            constants=None if parts[0].constants is None else np.concatenate(constants),
            matrix=np.vstack(matrices) if matrices else None,
        )

    def __len__(self) -> int:
        return len(self.rows if self.pairs is None else self.pairs[0])

    def of_no_term(self) -> Functions:
        """With the error and the df of a prediction, which belongs to no one term."""
        return replace(self, effect=TestedEffect(), row_effects=())

    def take(self, chosen: Codes) -> Functions:
        """Some of the functions."""
        if self.pairs is not None:
            return replace(self, pairs=(self.pairs[0][chosen], self.pairs[1][chosen]))
        return replace(
            self,
            rows=self.rows[chosen],
            leaks=self.leaks[chosen],
            slack=self.slack[chosen],
            random=None if self.random is None else self.random[chosen],
            constants=None if self.constants is None else self.constants[chosen],
            row_effects=tuple(self.row_effects[row] for row in chosen) if self.row_effects else (),
            matrix=None if self.matrix is None else self.matrix[chosen],
        )

    def differences(self, first: Codes, second: Codes) -> Functions:
        if self.random is not None or len(first) <= len(self):
            return self.combined(_differencing(first, second, len(self)))
        own = self.written_out()
        return replace(own, pairs=(first, second))

    def combined(self, weights: Array | csr_array) -> Functions:
        """Weighted sums of the functions. A sum that the model makes zero is exactly zero."""
        own = self.written_out()
        sizes = abs(weights)
        rows = weights @ own.rows
        matrix = None if own.matrix is None else weights @ own.matrix
        cancelled = np.abs(rows if matrix is None else matrix) <= _CANCELLED * (sizes @ np.abs(own._coefficients))
        rows[cancelled.all(axis=1)] = 0
        return Functions(
            self.fit,
            rows,
            weights @ own.leaks,
            sizes @ own.slack,
            self.effect,
            random=None if own.random is None else csr_array(weights @ own.random),
            constants=None if own.constants is None else weights @ own.constants,
            matrix=None if matrix is None else np.where(cancelled, 0, matrix),
        )

    def linearized(self, link: Link) -> Functions:
        """The tangents of the back-transformed functions, whose variances are those of the delta method."""
        with np.errstate(all="ignore"):
            slopes = link.slope(self.estimates)
            values = link.inverse(self.estimates)
        return self.tangents(values, np.arange(len(self))[:, None], slopes[:, None])

    def tangents(self, values: Array, sources: Codes, slopes: Array) -> Functions:
        """Smooth functions of these, with their `values`, and their `slopes` along the functions in `sources`."""
        known = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
        slopes = np.where(known[:, None], slopes, 0)
        starts = np.arange(len(values) + 1) * sources.shape[1]
        weights = csr_array((slopes.ravel(), sources.ravel(), starts), shape=(len(values), len(self)))
        linear = replace(self.combined(weights), constants=None, slack=np.zeros(len(values)))
        linear = replace(linear, leaks=_own_leaks(known))
        return replace(linear, constants=np.where(known, values - linear.estimates, 0))

    def written_out(self) -> Functions:
        if self.pairs is None:
            return self
        return replace(self, pairs=None).combined(_differencing(*self.pairs, len(self.rows)))

    @property
    def _coefficients(self) -> Array:
        """The rows with the least rounding error."""
        return self.rows if self.matrix is None else self.matrix

    def _chunks(self, chosen: Codes, values: Array) -> Iterator[tuple[Codes, Array, Array]]:
        """Some of the pairs, a few at a time, with the rows of `values` on their two sides."""
        assert self.pairs is not None
        for part in np.array_split(chosen, 1 + len(chosen) * values.shape[1] // _CHUNK_ELEMENTS):
            yield part, values[self.pairs[0][part]], values[self.pairs[1][part]]

    @cached_property
    def in_span(self) -> Mask:
        """Whether the design can estimate each function, though the data may give it no finite value."""
        own = np.asarray(np.abs(self.leaks).max(axis=1, initial=0) <= self.slack)
        if self.pairs is None:
            return own
        i, j = self.pairs
        inside = own[i] & own[j]
        for part, first, second in self._chunks(np.flatnonzero(~own[i] & ~own[j]), self.leaks):
            inside[part] = np.abs(first - second).max(axis=1, initial=0) <= self.slack[i[part]] + self.slack[j[part]]
        return np.asarray(inside)

    @cached_property
    def estimable(self) -> Mask:
        solution = self.fit.solution
        if solution.undetermined is None:
            return self.in_span
        if self.pairs is None:
            return self.in_span & solution.determines(self.rows)
        estimable = self.in_span.copy()
        for part, first, second in self._chunks(np.flatnonzero(estimable), self.rows):
            estimable[part] = solution.determines(first - second)
        return estimable

    @cached_property
    def _vanishes(self) -> Mask:
        """The rows that are 0 but for rounding: the reference of a relative model, and pairs of one function."""
        if self.pairs is None:
            return self.fit.solution.at_origin(self.rows)
        values = self._coefficients
        probe = np.cos(np.arange(values.shape[1]))
        near = np.abs(self._paired(values @ probe)) <= 4 * _CANCELLED * np.abs(values).sum(axis=1).max()
        for part, first, second in self._chunks(np.flatnonzero(near), values):
            near[part] = (np.abs(first - second) <= _CANCELLED * (np.abs(first) + np.abs(second))).all(axis=1)
        return np.asarray(near)

    def _masked(self, values: Array | float) -> Array:
        return np.where(self.estimable, values, np.nan)

    def _paired(self, values: Array) -> Array:
        return values if self.pairs is None else values[..., self.pairs[0]] - values[..., self.pairs[1]]

    @cached_property
    def _centred(self) -> Array:
        """What all rows share cancels in a pair, so it is taken out before it can cost digits in the variances."""
        return self.rows if self.pairs is None else self.rows - self.rows[self.pairs[0][:1]].sum(axis=0)

    def _quadratic(self, matrix: Array) -> Array:
        """The diagonal of K `matrix` K′."""
        if self.pairs is None:
            return np.asarray(np.einsum("...ij,ij->...i", self.rows @ matrix, self.rows))
        i, j = self.pairs
        inner = self._centred @ matrix @ self._centred.T
        return inner[..., i, i] + inner[..., j, j] - 2 * inner[..., i, j]

    @cached_property
    def estimates(self) -> Array:
        solution = self.fit.solution
        values = np.where(self._vanishes, 0, self._paired(solution.coefficients @ self._centred.T))
        if self.constants is not None:
            values = values + self._paired(self.constants)
        if self.random is not None and solution.effects:
            values = values + self.random @ solution.effects.values
        return self._masked(values)

    def _by_effect(self, rule: Callable[[Functions], Array | float]) -> Array:
        """What `rule` gives for each row under that row's effect."""
        values = np.empty((*self.fit.solution.coefficients.shape[:-1], len(self)))
        if not self.row_effects:
            values[:] = rule(self)
        for effect in set(self.row_effects):
            own = np.flatnonzero([other == effect for other in self.row_effects])
            values[..., own] = rule(replace(self.take(own), effect=effect))
        return values

    @cached_property
    def _multipliers(self) -> Array:
        rule = self.fit.solution.denominator
        return self._by_effect(lambda part: np.expand_dims(rule.multiplier(part.effect), -1))

    @cached_property
    def _is_random(self) -> Mask:
        """The rows with a random effect. They take the prediction error, whatever the fixed effects' covariance."""
        return np.zeros(len(self), bool) if self.random is None else abs(self.random).sum(axis=1) != 0

    @cached_property
    def variances(self) -> Array:
        solution = self.fit.solution
        values = np.where(self._vanishes, 0, self._quadratic(solution.covariance)) * self._multipliers
        if self.random is not None and solution.effects:
            errors = solution.effects.errors.value.variances(self.rows, self.random)
            errors[np.abs(errors) <= 1e-10 * values] = 0  # a row that the effects fit exactly
            values = np.where(self._is_random, errors, values)
        return self._masked(np.where(values < 0, np.nan, values))

    @cached_property
    def variance_slopes(self) -> Array | None:
        """How the variances change along each axis of the covariance parameters, if the df are made from that."""
        solution = self.fit.solution
        slopes = solution.denominator.variance_slopes(self._quadratic)
        if slopes is None or self.random is None or not solution.effects or not solution.effects.changes:
            return slopes
        changes = [change.slopes(self.rows, self.random) for change in solution.effects.changes.value]
        return np.where(self._is_random, changes, slopes)

    @cached_property
    def df(self) -> Array:
        solution = self.fit.solution
        degrees = solution.denominator.degrees
        df = self._by_effect(lambda part: degrees(part._quadratic, solution.covariance, part.effect))
        if self.random is not None and self.variance_slopes is not None:
            df = np.where(self._is_random, floored_df(self.variances, self.variance_slopes), df)
        return self._masked(df)

    def covariance(self) -> Array:
        """The covariance matrix of all the functions, estimable or not."""
        solution = self.fit.solution
        roots = np.sqrt(self._multipliers) * ~self._vanishes
        covariance = self._paired(self._paired(self._centred @ solution.covariance @ self._centred.T).T) * np.outer(
            roots, roots
        )
        if self.random is None or not solution.effects:
            return np.asarray(covariance)
        errors = solution.effects.errors.value.covariance(self.rows, self.random)
        return np.where(self._is_random | self._is_random[:, None], errors, covariance)

    def independent(self) -> Codes:
        """The first estimable functions that span all the estimable ones."""
        candidates: Codes = np.flatnonzero(self.estimable & ~self._vanishes)
        if self.pairs is not None:
            candidates = _spanning_tree(self.pairs, candidates, len(self.rows))
        own = self.take(candidates).written_out()
        return candidates[
            independent_rows(own.rows if own.random is None else np.hstack([own.rows, own.random.toarray()]))
        ]

    def test(self, null: Array | float = 0.0, chosen: Codes | None = None) -> FTest:
        """The joint test of all the functions, or of the `chosen` independent ones."""
        solution = self.fit.solution
        chosen = self.independent() if chosen is None else chosen
        estimates = (self.estimates - null)[chosen]
        own = self.take(chosen).written_out()
        if self.random is not None and len(chosen):
            statistic = wald(np.eye(len(chosen)), estimates, own.covariance())
            return FTest(len(chosen), float(self.df[chosen].min()), statistic / len(chosen))
        return solution.denominator.test(own.rows, estimates, solution.covariance, self.effect)


def floored_df(variances: Array, slopes: Array) -> Array:
    """Satterthwaite's df of predictions. A variance near 0 drives them to 0, and the limits out of all reason."""
    return np.maximum(satterthwaite_df(variances, slopes), 1)


def independent_rows(rows: Array) -> Codes:
    """The first rows that span all the rows."""
    return triangularize(rows.T, 1e-9 * np.linalg.norm(rows, axis=1))[1]


def _own_leaks(known: Mask) -> Array:
    """Each row that is not known leaks by an amount of its own, so that no difference cancels it."""
    return np.where(known, 0, 1.0 + np.arange(len(known)))[:, None]


def _differencing(first: Codes, second: Codes, size: int) -> csr_array:
    signs = np.tile([1.0, -1.0], len(first))
    columns = np.column_stack([first, second]).ravel()
    return csr_array((signs, columns, 2 * np.arange(len(first) + 1)), shape=(len(first), size))


def _spanning_tree(pairs: tuple[Codes, Codes], candidates: Codes, size: int) -> Codes:
    """The first pairs that connect all that the candidates connect."""
    component = np.arange(size)
    chosen = []
    for candidate, i, j in zip(candidates, pairs[0][candidates], pairs[1][candidates], strict=True):
        if component[i] != component[j]:
            component[component == component[j]] = component[i]
            chosen.append(candidate)
            if len(chosen) == size - 1:
                break
    return np.array(chosen, np.intp)
