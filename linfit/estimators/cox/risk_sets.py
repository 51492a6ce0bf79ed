"""Cox's partial likelihood. After one sort, each evaluation takes time in proportion to the rows."""

from __future__ import annotations

import numpy as np

from linfit._base.arrays import Array, Codes, Mask
from linfit.estimators.newton import Local
from linfit.estimators.sandwich import summing_matrix


class RiskSets:
    """The *moments* are the distinct event times of each stratum, the latest first.

    A row joins the risk set at its own moment, the latest that is not after its time, and stays for the earlier ones.
    Each moment has one *term* in the likelihood, or under Efron's rule one for each of its events.
    """

    def __init__(self, time: Array, event: Mask, strata: Codes, weights: Array, freq: Array, efron: bool) -> None:
        distinct, ranks = np.unique(-time, return_inverse=True)
        keys = strata * len(distinct) + ranks
        moments = np.unique(keys[event])
        own = np.searchsorted(moments, keys)
        owners = moments // len(distinct)
        self.count = len(moments)
        # Rows censored before their stratum's first event go to a spare moment, which has no hazard.
        self.moment = np.where(np.append(owners, -1)[own] == strata, own, self.count)
        self.event = event
        self.strata = strata
        self.weights = weights * freq
        self.event_weights, self.unit = self.weights * event, float(self.weights.mean())
        self._sums = summing_matrix(self.moment, self.count + 1, np.ones(len(time)))[:-1]
        events = np.bincount(self.moment[event], freq[event]).astype(np.intp)
        terms = events if efron else np.ones(self.count, np.intp)
        self.term_moment = np.repeat(np.arange(self.count), terms)
        self.fractions = (np.arange(terms.sum()) - np.repeat(np.cumsum(terms) - terms, terms)) / terms[self.term_moment]
        self.moment_weights = self._sums @ self.event_weights
        self.term_weights = (self.moment_weights / terms)[self.term_moment]
        self.tied = np.flatnonzero(terms > 1)
        self._tied_sums = summing_matrix(self.moment, self.count + 1, event.astype(float))[self.tied]
        self._tied_sums.eliminate_zeros()
        sizes = np.bincount(owners)
        starts = np.cumsum(sizes) - sizes
        self._runs = [starts[sizes == size, None] + np.arange(size) for size in np.unique(sizes[sizes > 1])]

    def running(self, values: Array, direction: int = 1) -> Array:
        """Running sums over the moments, in place. Each stratum has its own, so that none loses digits to another."""
        for run in self._runs:
            if len(run) == 1:
                part = values[run[0, 0] : run[0, -1] + 1][::direction]
                np.cumsum(part, axis=0, out=part)
            else:
                values[run[:, ::direction]] = np.cumsum(values[run[:, ::direction]], axis=1)
        return values

    def sums(self, values: Array) -> tuple[Array, Array]:
        """Sums over each moment's risk set, and over the events of each moment that has several terms."""
        return self.running(self._sums @ values), self._tied_sums @ values

    def over_terms(self, values: Array) -> Array:
        return np.bincount(self.term_moment, values, self.count)

    def accumulated(self, steps: Array, tied_steps: Array) -> Array:
        """For each row, the sum of `steps` up to its time. An event is spared the `tied_steps` of its own moment."""
        totals = np.zeros((2, self.count + 1, *steps.shape[1:]))
        totals[:, :-1] = self.running(steps.copy(), -1)
        totals[1, self.tied] -= tied_steps
        return totals[self.event.astype(np.intp), self.moment]

    def __call__(self, predictor: Array, columns: Array) -> Local | None:
        hazards = Hazards(self, predictor)
        return hazards.local(columns) if hazards.valid else None


class Hazards:
    """The risk sets at one linear predictor."""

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
        """The risk-weighted sums of the columns, over the risk set's total."""
        whole, tied = self.sets.sums(columns * (self.sets.weights * self.risks)[:, None])
        whole /= self.totals[:, None]
        return whole, tied / self.totals[self.sets.tied, None]

    def local(self, columns: Array) -> Local:
        sets = self.sets
        (whole, tied) = self._means(columns)
        value = sets.moment_weights @ np.log(self.totals) + sets.term_weights @ np.log(self.left)
        value -= sets.weights[sets.event] @ self.log_risks[sets.event]
        expected = sets.weights * self.expected
        mixed = whole[sets.tied].T @ (tied * self._moment_sums(1, 2)[sets.tied, None])
        information = columns.T @ (columns * expected[:, None]) + mixed + mixed.T
        information -= whole.T @ (whole * self._moment_sums(0, 2)[:, None])
        information -= tied.T @ (tied * self._moment_sums(2, 2)[sets.tied, None])
        return Local(float(value), (sets.event_weights - expected) @ columns, information, sets.unit)

    def score_residuals(self, columns: Array) -> Array:
        """What a reading of weight 1 adds to the score, its part in the risk sets included."""
        sets = self.sets
        (whole, tied) = self._means(columns)

        def mean_sums(power: int, inverse_power: int) -> Array:
            sums = whole * self._moment_sums(power, inverse_power)[:, None]
            sums[sets.tied] -= tied * self._moment_sums(power + 1, inverse_power)[sets.tied, None]
            return sums

        steps, spared = (mean_sums(power, 2) / self.totals[:, None] for power in (0, 1))
        residuals = columns * (sets.event - self.expected)[:, None]
        residuals += self.risks[:, None] * sets.accumulated(steps, spared[sets.tied])
        residuals[sets.event] -= (mean_sums(0, 1) / sets.moment_weights[:, None])[sets.moment[sets.event]]
        return residuals
