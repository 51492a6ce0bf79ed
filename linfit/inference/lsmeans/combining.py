"""How a table of means turns into comparisons and combinations, on the scale that it shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from linfit._base import limits
from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError
from linfit._base.notes import Note
from linfit.contract.links import Link
from linfit.inference.estimates import Estimates
from linfit.inference.functions import Functions
from linfit.inference.lsmeans import contrasts
from linfit.inference.lsmeans.contrasts import Coefficients
from linfit.inference.lsmeans.functions import MeanSet
from linfit.inference.multiplicity.adjust import Testing
from linfit.inference.multiplicity.ranges import RANGE_TESTS
from linfit.inference.scales import quantity, ratio_link
from linfit.inference.statements import add_to_zero, are_contrasts, row_labels

if TYPE_CHECKING:
    pass

_DELTA = "The back-transformed means are compared. Standard errors, tests and limits are by the delta method."


class MeansTable(Estimates):
    """What the methods of `Means` share."""

    def __init__(self, title: str, means: MeanSet, testing: Testing, link: Link | None = None) -> None:
        self._means = means
        super().__init__(title, means.functions, means.index, testing, means.notes, link)

    @property
    def _quantity(self) -> str:
        """What the table's estimates measure."""
        return quantity(self._functions.fit, self._link is not None, self._means.slope_of)

    @property
    def _sign(self) -> str:
        return "/" if self._link is not None and self._link.ratio else "-"

    def _alpha(self, alpha: float | None) -> float:
        return self._testing.alpha if alpha is None else alpha

    def _compared(self) -> tuple[Functions, Link | None, list[str]]:
        """The functions whose contrasts are tested, the link that shows those contrasts, and a note."""
        if self._link is None:
            return self._functions, None, []
        if self._link.ratio is None:
            return self._functions.linearized(self._link), None, [Note(_DELTA, "delta method")]
        return self._functions, ratio_link(self._link), []

    def _centres(self, compared: Functions, link: Link | None) -> tuple[Array, pd.Index, str]:
        """The means on the scale of their differences or ratios, with their labels and that scale's name."""
        odds = self._link is not None and self._link.ratio == "odds ratio"
        centres = compared.estimates if link is None else link.inverse(compared.estimates)
        if link is not None and not odds:
            centres = self.table["estimate"].to_numpy()
        return centres, self._means.index, f"odds of {self._quantity}" if odds else self._quantity

    def _refuse_adjustment(self, adjust: object) -> None:
        if adjust in RANGE_TESTS:
            raise LinfitError(f"A multiple range test gives no p values or limits. Use letters({adjust!r}).")
        if contrasts.has_level(self._means.index, adjust):
            raise LinfitError(f"The level {adjust!r} stands where the adjustment goes. Write diff(control={adjust!r}).")

    def _require_two(self) -> None:
        if len(self._means.index) < 2:
            owner = self._means.effect if self._means.factors else "This table"
            raise LinfitError(f"{owner} has one mean, so there is nothing to compare. Name a factor with more.")

    def _pairs(self, control: object) -> tuple[Codes, Codes]:
        count = len(self._means.index)
        self._require_two()
        if control is not None:
            position = contrasts.position_of(self._means.index, control, self._means.effect)
            return np.delete(np.arange(count), position), np.full(count - 1, position)
        if count * (count - 1) // 2 > limits.COMPARISONS:
            raise LinfitError(f"{count:,} means make more than {limits.COMPARISONS:,} pairs. Compare with a control=.")
        first, second = np.triu_indices(count, 1)
        return first, second

    def _combine(
        self, rows: Coefficients, labels: str | Sequence[str] | None, divisor: float | Sequence[float], testing: Testing
    ) -> Estimates:
        weights = contrasts.typed_weights(rows, divisor, self._means.index, self._means.effect)
        return self._combinations(f"Combinations of {self.title}", weights, row_labels(labels, len(weights)), testing)

    def _combinations(
        self,
        title: str,
        weights: Array,
        index: pd.Index,
        testing: Testing,
        notes: Sequence[str] = (),
        lacking: Array | None = None,
    ) -> Estimates:
        """`lacking` are the weights of cells that have no mean."""
        means = self._functions
        link = self._link
        notes = [*self._means.notes, *notes]
        whole = weights if lacking is None else np.hstack([weights, lacking])
        if link is not None and are_contrasts(whole, link):
            kind = link.ratio
            means, link, on_scale = self._compared()
            notes += on_scale or [f"The rows are contrasts, shown as {kind}s."]
        functions = means.combined(weights)
        if lacking is not None:
            functions = replace(functions, leaks=np.hstack([functions.leaks, np.where(lacking, 1e100, 0)]))
        return Estimates(title, functions, index, testing, notes, link, compares=add_to_zero(whole))
