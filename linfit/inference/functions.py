"""Linear functions of a model's parameters: their estimates, variances, df and joint test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes, Mask
from linfit.contract.denominators import FTest, Subject, satterthwaite_df, wald
from linfit.contract.links import Link
from linfit.contract.solution import Fit
from linfit.design.span import triangularize

TYPED_TOLERANCE = 1e-4  # SAS's SINGULAR=: it lets 0.33333 stand for a third


@dataclass(frozen=True, eq=False)
class Functions:
    """Rows in working coordinates. A row is estimable if its `leaks` are within its `slack`.

    With `pairs`, the functions are the differences of those rows, which are then never written out.
    """

    fit: Fit
    rows: Array
    leaks: Array
    slack: Array
    subject: Subject
    pairs: tuple[Codes, Codes] | None = None
    random: csr_array | None = None  # coefficients of the random effects
    constants: Array | None = None  # added to the rows' estimates
    subjects: tuple[Subject, ...] = ()  # of each row, where they differ; `subject` then serves the joint test

    @classmethod
    def of(
        cls, fit: Fit, matrix: Array, subject: Subject, tolerance: float = 0.0, gaps: Array | None = None
    ) -> Functions:
        """From L in indicator coding. `gaps` are coefficients of cells that have no parameter."""
        leaks, sizes = fit.span.leaks(matrix)
        if gaps is not None:
            leaks = np.hstack([leaks, gaps])
        return cls(fit, matrix @ fit.span.basis, leaks, max(tolerance, fit.span.tolerance) * sizes, subject)

    @classmethod
    def working(cls, fit: Fit, rows: Array, subject: Subject) -> Functions:
        """From rows in working coordinates, which are always estimable."""
        return cls(fit, rows, np.zeros((len(rows), 0)), np.zeros(len(rows)), subject)

    def __len__(self) -> int:
        return len(self.rows if self.pairs is None else self.pairs[0])

    def differences(self, first: Codes, second: Codes) -> Functions:
        if self.random is not None or len(first) <= len(self):
            unit = np.eye(len(self))
            return self.combined(unit[first] - unit[second])
        own = self.written_out()
        # What all rows share cancels here, before it can cost digits in the variances.
        return replace(own, rows=own.rows - own.rows[first[0]], pairs=(first, second))

    def combined(self, weights: Array, tolerance: float = 0.0) -> Functions:
        own = self.written_out()
        slack = np.maximum(np.abs(weights) @ own.slack, tolerance * np.abs(weights).max(axis=1, initial=0))
        random = None if own.random is None else csr_array(weights @ own.random)
        constants = None if own.constants is None else weights @ own.constants
        return Functions(
            self.fit, weights @ own.rows, weights @ own.leaks, slack, self.subject, None, random, constants
        )

    def linearized(self, link: Link) -> Functions:
        """The tangents of the back-transformed functions, whose variances are those of the delta method."""
        own = self.written_out()
        estimable = self.estimable
        with np.errstate(all="ignore"):
            slopes = np.where(estimable, link.slope(self.estimates), 0)
            constants = np.where(estimable, link.inverse(self.estimates) - slopes * self.estimates, 0)
        # What is not estimable no longer cancels in a difference, so each such row leaks on its own.
        leaks = np.eye(len(self))[:, ~estimable]
        slack = np.zeros(len(self))
        return Functions(self.fit, slopes[:, None] * own.rows, leaks, slack, self.subject, constants=constants)

    def written_out(self) -> Functions:
        if self.pairs is None:
            return self
        i, j = self.pairs
        rows = self._paired(self.rows)
        leaks = self._paired(self.leaks)
        slack = self.slack[i] + self.slack[j]
        constants = None if self.constants is None else self._paired(self.constants)
        return Functions(self.fit, rows, leaks, slack, self.subject, constants=constants)

    @cached_property
    def estimable(self) -> Mask:
        solution = self.fit.solution
        estimable = self._in_span()
        if solution.undetermined is None:
            return estimable
        if self.pairs is None:
            return estimable & solution.determines(self.rows)
        parts = np.array_split(np.array(self.pairs), 1 + len(self) * self.rows.shape[1] // 4_000_000, axis=1)
        return estimable & np.concatenate([solution.determines(self.rows[i] - self.rows[j]) for i, j in parts])

    def _in_span(self) -> Mask:
        own = np.abs(self.leaks).max(axis=1, initial=0) <= self.slack
        if self.pairs is None:
            return own
        i, j = self.pairs
        estimable = own[i] & own[j]
        doubtful = np.flatnonzero(~own[i] & ~own[j])
        for part in np.array_split(doubtful, 1 + len(doubtful) * self.leaks.shape[1] // 4_000_000):
            leaks = np.abs(self.leaks[i[part]] - self.leaks[j[part]]).max(axis=1, initial=0)
            estimable[part] = leaks <= self.slack[i[part]] + self.slack[j[part]]
        return estimable

    def _masked(self, values: Array | float) -> Array:
        return np.where(self.estimable, values, np.nan)

    def _exact(self, values: Array) -> Array:
        """The reference of a relative model is 0, not rounding error."""
        solution = self.fit.solution
        if solution.origin is None or self.pairs is not None:
            return values
        return np.where(solution.at_origin(self.rows), 0.0, values)

    def _paired(self, values: Array) -> Array:
        return values if self.pairs is None else values[self.pairs[0]] - values[self.pairs[1]]

    def _quadratic(self, matrix: Array) -> Array:
        if self.pairs is None:
            return ((self.rows @ matrix) * self.rows).sum(axis=1)
        (i, j) = self.pairs
        inner = self.rows @ matrix @ self.rows.T
        return inner[i, i] + inner[j, j] - 2 * inner[i, j]

    @cached_property
    def estimates(self) -> Array:
        solution = self.fit.solution
        values = self._paired(self.rows @ solution.coefficients + (0 if self.constants is None else self.constants))
        if self.random is not None and solution.effects:
            values = values + self.random @ solution.effects.values
        return self._masked(self._exact(values))

    def _by_subject(self, rule: Callable[[Subject], Array | float]) -> Array | float:
        """What `rule` gives for each row under that row's subject."""
        if not self.subjects:
            return rule(self.subject)
        found = {subject: np.broadcast_to(rule(subject), len(self)) for subject in dict.fromkeys(self.subjects)}
        return np.array([found[subject][row] for row, subject in enumerate(self.subjects)])

    @cached_property
    def _is_random(self) -> Mask:
        """The rows with a random effect. They take the prediction error, whatever the fixed effects' covariance."""
        return np.zeros(len(self), bool) if self.random is None else abs(self.random).sum(axis=1) > 0

    @cached_property
    def variances(self) -> Array:
        solution = self.fit.solution
        values = self._quadratic(solution.covariance) * self._by_subject(solution.denominator.multiplier)
        if self.random is not None and solution.effects:
            values = np.where(self._is_random, solution.effects.errors.value.variances(self.rows, self.random), values)
        values = self._exact(values)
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
        df = self._by_subject(partial(solution.denominator.degrees, self._quadratic, solution.covariance))
        if self.random is not None and self.variance_slopes is not None:
            # A small variance component drives the df of its BLUPs towards 0, and their limits out of all reason.
            df = np.where(self._is_random, np.maximum(satterthwaite_df(self.variances, self.variance_slopes), 1), df)
        return self._masked(df)

    def covariance(self) -> Array:
        """The covariance matrix of all the functions, estimable or not."""
        solution = self.fit.solution
        if self.random is not None and solution.effects:
            return solution.effects.errors.value.covariance(self.rows, self.random)
        inner = self._paired(self._paired(self.rows @ solution.covariance @ self.rows.T).T)
        roots = np.sqrt(np.atleast_1d(self._by_subject(solution.denominator.multiplier)))
        return inner * roots * roots[:, None]

    def independent(self) -> Codes:
        """The first estimable functions that span all the estimable ones."""
        candidates = np.flatnonzero(self.estimable)
        if self.pairs is None:
            rows = self.rows if self.random is None else np.hstack([self.rows, self.random.toarray()])
            rows = rows[candidates]
        else:
            candidates = _spanning_tree(self.pairs, candidates, len(self.rows))
            rows = self.rows[self.pairs[0][candidates]] - self.rows[self.pairs[1][candidates]]
        return candidates[triangularize(rows.T, 1e-9 * np.linalg.norm(rows, axis=1))[1]]

    def test(self, null: Array | float = 0.0, chosen: Codes | None = None) -> FTest:
        """The joint test of all the functions, or of the `chosen` independent ones."""
        solution = self.fit.solution
        chosen = self.independent() if chosen is None else chosen
        estimates = (self.estimates - null)[chosen]
        if self.random is not None and len(chosen):
            statistic = wald(np.eye(len(chosen)), estimates, self.covariance()[np.ix_(chosen, chosen)])
            return FTest(len(chosen), float(self.df[chosen].min()), statistic / len(chosen))
        rows = (
            self.rows[chosen]
            if self.pairs is None
            else self.rows[self.pairs[0][chosen]] - self.rows[self.pairs[1][chosen]]
        )
        return solution.denominator.test(rows, estimates, solution.covariance, self.subject)


def _spanning_tree(pairs: tuple[Codes, Codes], candidates: Codes, size: int) -> Codes:
    """The first pairs that connect all that the candidates connect."""
    component = np.arange(size)
    chosen = []
    for candidate, i, j in zip(
        candidates.tolist(), pairs[0][candidates].tolist(), pairs[1][candidates].tolist(), strict=True
    ):
        if component[i] != component[j]:
            component[component == component[j]] = component[i]
            chosen.append(candidate)
            if len(chosen) == size - 1:
                break
    return np.array(chosen, np.intp)
