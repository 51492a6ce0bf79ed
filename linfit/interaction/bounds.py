"""The critical values. Each bounds all comparisons among a factor's levels at once."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy import special

from linfit._base.errors import LinfitError
from linfit.inference.anova import f_tail
from linfit.interaction.cells import Cells
from linfit.interaction.distribution import LargestRoot
from linfit.interaction.roots import Simulated

NO_ERROR = "The table leaves no error to test against: it fits exactly."
_ENDLESS_DF = 1e10


class Bound(Protocol):
    whole: float  # the table's own value of the statistic that no comparison can exceed
    single_contrasts: bool  # whether several groups are judged by the best single contrast among them

    def critical(self, alpha: float) -> float: ...

    def p(self, ss: float) -> float: ...

    def note(self, alpha: float) -> str: ...


class ScheffeBound:
    """With an error term: a comparison is judged as if it were the sum of squares of which it is a part.

    `squares` is that sum for the cell means, on `df` degrees of freedom, and `moments` are tr V and tr V² of its terms.
    """

    single_contrasts = False

    def __init__(self, cells: Cells, squares: float, df: int, moments: tuple[float, float]) -> None:
        first, second = moments
        self.whole = cells.spread.replication * squares
        self.expected = cells.spread.replication * first * cells.beyond_rounding(cells.sigma2)
        self.exact = abs(first**2 / second - df) <= 1e-9 * df
        self.df = df if self.exact else first**2 / second
        self.den_df = cells.df

    def critical(self, alpha: float) -> float:
        if self.den_df > _ENDLESS_DF:
            return self.expected * float(special.chdtri(self.df, alpha)) / self.df
        return self.expected / float(special.fdtri(self.den_df, self.df, alpha))

    def p(self, ss: float) -> float:
        return float(f_tail(np.array(ss / self.expected), np.array(self.df), np.array(self.den_df)))

    def note(self, alpha: float) -> str:
        how = "" if self.exact else ", an approximation that matches two moments"
        return f"The critical value comes from F with {self.df:.6g} and {self.den_df:.6g} df{how}."

    def test(self) -> tuple[dict[str, float], list[str]]:
        """The test of the sum of squares itself, and notes."""
        notes = [] if self.exact else ["F is ss over its expectation under the hypothesis; df matches two moments."]
        if np.isnan(self.expected):
            notes.append(NO_ERROR)
        row = {"ss": self.whole, "df": self.df, "den_df": self.den_df, "F": self.whole / self.expected}
        return row | {"p": self.p(self.whole)}, notes


def _too_few_draws(alpha: float, draws: int) -> LinfitError:
    return LinfitError(
        f"alpha={alpha:g} is too small for a critical value simulated with {draws:,} draws. "
        f"Give at least {25 / draws:.1e}."
    )


class StudentizedRootBound:
    """With an error term: a contrast is judged as if it were the largest root l₁, against the error mean square.

    l₁ / σ² is simulated. The chi-square of the error is not, so P(l₁ / σ̂² > x) is a smooth mean over the draws.
    """

    single_contrasts = True

    def __init__(self, cells: Cells, largest: float, roots: Simulated) -> None:
        self.whole = largest
        self._sigma2 = cells.beyond_rounding(cells.sigma2)
        self._df = min(cells.df, _ENDLESS_DF)
        self._roots = roots

    def critical(self, alpha: float) -> float:
        if alpha < 25 / self._roots.draws:
            raise _too_few_draws(alpha, self._roots.draws)
        return self._sigma2 * self._roots.studentized_point(alpha, self._df)[0]

    def p(self, ss: float) -> float:
        if not ss > 0 or np.isnan(self._sigma2):
            return np.nan if np.isnan(self._sigma2) else 1.0
        return max(float(self._roots.studentized_tails(ss / self._sigma2, self._df).mean()), 1 / self._roots.draws)

    def note(self, alpha: float) -> str:
        point, se = self._roots.studentized_point(alpha, self._df)
        return (
            f"The critical value is {point:.4g} times the error mean square: the upper point of the largest root over "
            f"that mean square (simulated; the error rate has standard error {se:.1g})."
        )


class RootBound:
    """Without an error term: a contrast is judged as if it were the largest root, against the `rest` of the table."""

    single_contrasts = True

    def __init__(self, largest: float, rest: float, distribution: LargestRoot | Simulated) -> None:
        self.whole = largest
        self.rest = rest
        self.distribution = distribution

    def critical(self, alpha: float) -> float:
        u = self.distribution.ppf(1 - alpha)
        if self.distribution.se(u) > alpha / 5:
            raise _too_few_draws(alpha, self.distribution.draws)
        return u / (1 - u) * self.rest if u < 1 else np.inf

    def p(self, ss: float) -> float:
        return ratio_p(self.distribution, ss / (ss + self.rest))

    def note(self, alpha: float) -> str:
        u = self.distribution.ppf(1 - alpha)
        se = self.distribution.ppf_se(1 - alpha)
        how = f"simulated, standard error {se:.1g}" if se else "exact"
        return (
            f"The critical value comes from the largest root over the trace: u = {u:.4f} "
            f"({how}). With no error term, all interaction beyond the leading pattern counts as error, and every cell "
            "is assumed to have the same error variance."
        )


def ratio_p(distribution: LargestRoot | Simulated, ratio: float) -> float:
    """A p value, which a simulation cannot put below one draw's share."""
    p = distribution.sf(ratio)
    return max(p, 1 / distribution.draws) if distribution.se(ratio) > 0 else p
