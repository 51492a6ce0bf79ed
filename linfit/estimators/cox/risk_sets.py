"""Cox's partial likelihood. After one sort, each evaluation takes time in proportion to the rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from linfit._base.arrays import Array, Codes, Mask
from linfit.estimators.newton import Expansion
from linfit.estimators.sandwich import rows_by_size, summing_matrix
from linfit.linalg import whitener


def time_ranks(times: Array) -> Codes:
    """The rank of each time among the distinct ones. Times that differ by rounding, as `exit - entry` may, are one."""
    distinct, which = np.unique(times, return_inverse=True)
    tolerance = 1e-8 * (np.median(distinct) - distinct[0]) + 1e-15 * np.abs(distinct).max()
    return np.append(0, np.cumsum(np.diff(distinct) > tolerance))[which].reshape(times.shape)


class _UntilTheEnd:
    """Rows that are at risk from their own moment to the stratum's last: sums over risk sets are running sums."""

    def __init__(self, first: Codes, owners: Codes) -> None:
        self._first = first
        self._sums = summing_matrix(first, len(owners) + 1, np.ones(len(first)))[:-1]
        self._runs = [run for run in rows_by_size(owners) if run.shape[1] > 1]

    def _running(self, values: Array, direction: int) -> Array:
        """In place. Each stratum has its own sum, so that none loses digits to another."""
        for run in self._runs:
            if len(run) == 1:
                part = values[run[0, 0] : run[0, -1] + 1][::direction]
                np.cumsum(part, axis=0, out=part)
            else:
                values[run[:, ::direction]] = np.cumsum(values[run[:, ::direction]], axis=1)
        return values

    def over_rows(self, values: Array) -> Array:
        """For each moment, the sum over the rows at risk."""
        return self._running(self._sums @ values, 1)

    def over_moments(self, values: Array) -> Array:
        """For each row, the sum over the moments at which it is at risk."""
        return self._running(np.concatenate([values, np.zeros_like(values[:1])]), -1)[self._first]


class _Intervals:
    """Rows that are at risk at the moments from `first` to before `last`.

    Each interval is a union of a few nodes of a binary tree over the moments. So no row is ever subtracted from a
    running sum, which would cost all digits when the risks change by orders of magnitude over time.
    """

    def __init__(self, first: Codes, last: Codes, count: int) -> None:
        depth = max(1, count - 1).bit_length()
        rows = np.flatnonzero(first < last)
        low = first[rows] + 2**depth
        high = last[rows] + 2**depth
        entries = []
        while len(rows):
            entries += [np.array([low, rows])[:, low % 2 == 1], np.array([high - 1, rows])[:, high % 2 == 1]]
            low = (low + 1) // 2
            high = high // 2
            rows, low, high = (values[low < high] for values in (rows, low, high))
        nodes, members = np.hstack(entries)
        self._nodes = csr_array((np.ones(len(nodes)), (nodes, members)), shape=(2 ** (depth + 1), len(first)))
        above = ((np.arange(count) + 2**depth)[:, None] >> np.arange(depth + 1)).ravel()
        starts = (depth + 1) * np.arange(count + 1)
        self._ancestors = csr_array((np.ones(len(above)), above, starts), shape=(count, 2 ** (depth + 1)))

    def over_rows(self, values: Array) -> Array:
        return np.asarray(self._ancestors @ (self._nodes @ values))

    def over_moments(self, values: Array) -> Array:
        return np.asarray(self._nodes.T @ (self._ancestors.T @ values))


class RiskSets:
    """The *moments* are the distinct event times of each stratum, the latest first.

    A row joins the risk set at its own moment, the latest that is not after its time, and stays for the earlier ones
    that are after its start. Each moment has one *term* in the likelihood, or under Efron's rule one for each event.
    `ranks` has a column for the stop, and before it one for the start if there is any.
    """

    def __init__(self, ranks: Codes, event: Mask, strata: Codes, weights: Array, freq: Array, efron: bool) -> None:
        span = int(ranks.max()) + 1
        keys = strata[:, None] * span + (span - 1 - ranks)
        moments = np.unique(keys[event, -1])
        owners = moments // span
        self.count = len(moments)
        own = np.searchsorted(moments, keys[:, -1])
        last = np.searchsorted(moments, keys[:, 0] if ranks.shape[1] > 1 else (strata + 1) * span)
        # Rows that are at risk at no event go to a spare moment, which has no hazard.
        self.moment = np.where(own < last, own, self.count)
        self.at_risk = _Intervals(own, last, self.count) if ranks.shape[1] > 1 else _UntilTheEnd(self.moment, owners)
        self.event = event
        self.strata = strata
        self.weights = weights * freq
        self.event_weights = self.weights * event
        self.unit = float(self.weights.mean())
        events = np.bincount(self.moment[event], freq[event]).astype(np.intp)
        terms = events if efron else np.ones(self.count, np.intp)
        self.term_moment = np.repeat(np.arange(self.count), terms)
        self.fractions = (np.arange(terms.sum()) - np.repeat(np.cumsum(terms) - terms, terms)) / terms[self.term_moment]
        self.moment_weights = np.bincount(self.moment[event], self.weights[event])
        self.term_weights = (self.moment_weights / terms)[self.term_moment]
        self.tied = np.flatnonzero(terms > 1)
        self._tied_events = summing_matrix(self.moment, self.count + 1, event.astype(float))[self.tied]
        self._tied_events.eliminate_zeros()

    def sums(self, values: Array) -> tuple[Array, Array]:
        """Sums over each moment's risk set, and over the events of each moment that has several terms."""
        return self.at_risk.over_rows(values), self._tied_events @ values

    def over_terms(self, values: Array) -> Array:
        return np.asarray(np.bincount(self.term_moment, values, self.count), float)

    def accumulated(self, steps: Array, tied_steps: Array) -> Array:
        """For each row, the sum of `steps` while it is at risk. An event is spared the `tied_steps` of its moment."""
        return np.asarray(self.at_risk.over_moments(steps) - self._tied_events.T @ tied_steps)

    def __call__(self, predictor: Array, columns: Array) -> Expansion | None:
        hazards = Hazards(self, predictor)
        return hazards.expansion(columns) if hazards.valid else None


class Firth:
    """The partial likelihood with the penalty ½ log |I|, for the information I of some columns."""

    def __init__(self, sets: RiskSets, penalized: Array) -> None:
        self.sets = sets
        self.penalized = penalized

    def __call__(self, predictor: Array, columns: Array) -> Expansion | None:
        hazards = Hazards(self.sets, predictor)
        if not hazards.valid:
            return None
        information = hazards.expansion(self.penalized).information
        values = np.linalg.eigvalsh(information)
        if not values.min(initial=1) > 1e-13 * values.max(initial=0):
            return None
        plain = hazards.expansion(columns)
        score = plain.score + hazards.trace_derivatives(self.penalized @ whitener(information)) @ columns / 2
        return replace(plain, value=plain.value - float(np.log(values).sum()) / 2, score=score)


class Hazards:
    """The risk sets at one linear predictor. `expected` is each row's cumulative hazard."""

    def __init__(self, sets: RiskSets, predictor: Array) -> None:
        self.sets = sets
        at_risk = np.where(sets.moment < sets.count, predictor, -np.inf)
        peaks = np.full(int(sets.strata.max()) + 1, -1e300)
        np.maximum.at(peaks, sets.strata, at_risk)
        self.log_risks = at_risk - peaks[sets.strata]
        self.risks = np.exp(self.log_risks)
        self.totals, tied_totals = sets.sums(sets.weights * self.risks)
        self.valid = bool(self.totals.min() > 1e-280)
        if not self.valid:
            return
        shares = np.zeros(sets.count)
        shares[sets.tied] = tied_totals / self.totals[sets.tied]
        self.left = 1 - sets.fractions * shares[sets.term_moment]  # of the risk set's total, at each term
        steps, spared = (self._moment_sums(power, 1) / self.totals for power in (0, 1))
        self.expected = self.risks * sets.accumulated(steps, spared[sets.tied])

    def _moment_sums(self, power: int, inverse_power: int) -> Array:
        sets = self.sets
        return sets.over_terms(sets.term_weights * sets.fractions**power / self.left**inverse_power)

    def _means(self, columns: Array) -> tuple[Array, Array]:
        """The risk-weighted sums of the columns over each risk set and over its tied events, as shares of its total."""
        whole, tied = self.sets.sums(columns * (self.sets.weights * self.risks)[:, None])
        whole /= self.totals[:, None]
        return whole, tied / self.totals[self.sets.tied, None]

    def expansion(self, columns: Array) -> Expansion:
        sets = self.sets
        whole, tied = self._means(columns)
        value = sets.moment_weights @ np.log(self.totals) + sets.term_weights @ np.log(self.left)
        value -= sets.weights[sets.event] @ self.log_risks[sets.event]
        expected = sets.weights * self.expected
        mixed = whole[sets.tied].T @ (tied * self._moment_sums(1, 2)[sets.tied, None])
        information = columns.T @ (columns * expected[:, None]) + mixed + mixed.T
        information -= whole.T @ (whole * self._moment_sums(0, 2)[:, None])
        information -= tied.T @ (tied * self._moment_sums(2, 2)[sets.tied, None])
        return Expansion(float(value), (sets.event_weights - expected) @ columns, information, sets.unit)

    def score_residuals(self, columns: Array) -> Array:
        """What a reading of weight 1 adds to the score, its part in the risk sets included."""
        sets = self.sets
        whole, tied = self._means(columns)

        def mean_sums(power: int, inverse_power: int) -> Array:
            sums = whole * self._moment_sums(power, inverse_power)[:, None]
            sums[sets.tied] -= tied * self._moment_sums(power + 1, inverse_power)[sets.tied, None]
            return sums

        steps, spared = (mean_sums(power, 2) / self.totals[:, None] for power in (0, 1))
        residuals = columns * (sets.event - self.expected)[:, None]
        residuals += self.risks[:, None] * sets.accumulated(steps, spared[sets.tied])
        residuals[sets.event] -= (mean_sums(0, 1) / sets.moment_weights[:, None])[sets.moment[sets.event]]
        return np.asarray(residuals)

    def trace_derivatives(self, columns: Array) -> Array:
        """The derivative, by each row's η, of the trace of the information of some columns z.

        The trace is Σₜ wₜ (Eₜ|z|² − |mₜ|²) over the terms, with mₜ = Eₜ z. Row i has the share πₜᵢ of a risk set, so
        the derivative is Σₜ wₜ πₜᵢ (|zᵢ|² − 2 mₜ′zᵢ + 2 |mₜ|² − Eₜ|z|²).
        """
        sets = self.sets
        squares = (columns**2).sum(axis=1)
        whole, tied = self._means(np.column_stack([squares, columns]))
        leaving = np.zeros_like(whole)
        leaving[sets.tied] = tied
        means = (whole[sets.term_moment] - sets.fractions[:, None] * leaving[sets.term_moment]) / self.left[:, None]
        means[:, 0] = 2 * (means[:, 1:] ** 2).sum(axis=1) - means[:, 0]
        hazards = sets.term_weights / (self.left * self.totals[sets.term_moment])
        steps, spared = (
            summing_matrix(sets.term_moment, sets.count, hazards * sets.fractions**power) @ means for power in (0, 1)
        )
        sums = self.risks[:, None] * sets.accumulated(steps, spared[sets.tied])
        return np.asarray(sets.weights * (squares * self.expected + sums[:, 0] - 2 * (sums[:, 1:] * columns).sum(1)))
