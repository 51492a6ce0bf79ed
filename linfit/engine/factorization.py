"""What the likelihood asks of V, however V is factored.

V is made of the *entries* of its terms' matrices, which are laid end to end in one vector. A factorization knows those
entries and nothing of θ. A *direction* is a change of the entries, and D the change of V that it causes; the directions
∂entries/∂θ_i give the derivatives V_i.

Every array has a leading axis that runs over a stack of responses or of starting values. An array that the whole
stack shares has length 1 there. Matrices of rows are (stack, rows, columns).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Protocol

import numpy as np

from linfit._base.arrays import Array, Mask
from linfit._base.cached import cached_property
from linfit.contract.random_effects import PredictionErrors
from linfit.covariance.base import Entries
from linfit.covariance.jet import Jet
from linfit.engine.terms import Part
from linfit.linalg import transposed

CHUNK_ELEMENTS = 4_000_000
STACK_BYTES = 3e7

Directions = Any
"""Directions in the form in which an arrangement works with them."""


class Infeasible(Exception):
    """The parameters give no valid covariance matrix."""


class EntryMap:
    """The entries as a function of θ. `slices` say where each part's lie."""

    def __init__(self, parts: Sequence[tuple[Part, Entries]], parameters: int, linear: bool = True) -> None:
        self._parts = parts
        self.parameters = parameters
        self.linear = linear and all(part.structure.linear for part, _ in parts)
        ends = list(accumulate(entries.count for _, entries in parts))
        self.slices = {part: slice(end - own.count, end) for (part, own), end in zip(parts, ends, strict=True)}
        self.count = ends[-1]

    @cached_property
    def variances(self) -> Mask:
        """The parameters that multiply a semidefinite matrix, and nothing else."""
        found = np.zeros(self.parameters, bool)
        for part in self.slices:
            scales = part.structure.powers == 2
            found[part.parameters] = scales & (part.structure.diagonal or scales.sum() == 1)
        return found

    def jets(self, theta: Array) -> list[Jet]:
        return [entries.at(theta[part.parameters]) for part, entries in self._parts]

    def first(self, jets: list[Jet]) -> Array:
        """∂entries/∂θ_i, a row for each parameter."""
        first = np.zeros((self.parameters, self.count))
        for (part, own), jet in zip(self.slices.items(), jets, strict=True):
            first[part.parameters, own] = jet.first
        return first

    @cached_property
    def constant_first(self) -> Array:
        return self.first(self.jets(np.zeros(self.parameters)))

    def weighted_second(self, jets: list[Jet], weights: Array) -> Array:
        """Σ_e w_e ∂²entry_e/∂θ_i∂θ_j."""
        second = np.zeros((self.parameters, self.parameters))
        for (part, own), jet in zip(self.slices.items(), jets, strict=True):
            second[part.parameters, part.parameters] += jet.weighted_second(weights[own])
        return second

    def contracted_second(self, jets: list[Jet], covariance: Array) -> Array:
        """Σ_ij W_ij ∂²entries/∂θ_i∂θ_j."""
        pairs = zip(self.slices, jets, strict=True)
        return np.concatenate([jet.contracted_second(covariance[p.parameters, p.parameters]) for p, jet in pairs])


class Operator(Protocol):
    """Products with V⁻¹ and with the changes of V."""

    def solve(self, columns: Array) -> Array:
        """V⁻¹ B."""

    def solve_each(self, columns: Array) -> Array:
        """V⁻¹ B_i, for matrices on a second axis."""

    def times(self, directions: Directions, columns: Array) -> Array:
        """D_i B, with the directions on a second axis."""

    def quadratics(self, columns: Array, signs: Array) -> Array:
        """Σ_c sign_c b_c′ D b_c for a unit change of each entry."""


class Factorization(Operator, Protocol):
    """V at some entries. Where V is not valid, `log_determinant` is infinite and all else is meaningless."""

    log_determinant: Array
    negatives: Array  # eigenvalues of V

    @property
    def traces(self) -> Array:
        """tr(V⁻¹ D) for a unit change of each entry."""

    def pair_traces(self, directions: Directions) -> Array:
        """tr(V⁻¹ D_i V⁻¹ D_j)."""

    def cancelled(self, column: Array) -> Array:
        """The size of what cancels in b′ V⁻¹ b, and so sets its rounding error."""

    def span(self, fixed: Array, responses: Array) -> tuple[Operator, Array, Array]:
        """V and V⁻¹ T for T = [X y], in the rows or in any coordinates that give the same products; and T′ V⁻¹ T."""
        columns = np.empty((*responses.shape, fixed.shape[1] + 1))
        columns[:, :, :-1] = fixed
        columns[:, :, -1] = responses
        solved = self.solve(columns)
        return self, solved, transposed(columns) @ solved


@dataclass(frozen=True)
class Cost:
    """Rough figures for one iteration on one response, and what to tell a user whose machine is too small."""

    seconds: float
    bytes: float
    cause: str


class Arrangement(Protocol):
    """The rows and effects in the order that suits one way of factoring V. It depends on neither θ nor y."""

    entries: EntryMap
    cost: Cost
    fixed: Array  # X in the arranged rows
    height: int  # of the arranged rows; any later ones only complete a grid
    stacks: bool  # it factors a stack at once, and its pair traces are exact and cheap
    precisions: list[Part]  # parts whose entries are those of M⁻¹, so that V is not linear in them
    inverts_residual: bool  # R must be positive definite on its own
    replicated: bool  # some contrasts have no variance but the residual's

    def reduce(self, responses: Array) -> Array:
        """Responses (stack, rows) in the arranged rows."""

    def restore(self, values: Array, responses: Array) -> Array:
        """A combination of X, Z and each response, back in the rows as given."""

    def directions(self, changes: Array) -> Directions:
        """Prepare changes of the entries, (stack, directions, entries)."""

    @cached_property
    def constant_directions(self) -> Directions:
        """The V_i of a V that is linear in θ."""
        return self.directions(self.entries.constant_first[None])

    def factor(self, entries: Array) -> Factorization:
        """May raise `Infeasible` if V is valid nowhere in the stack."""

    def effects(self, factor: Any, theta: Array, residuals: Array, responses: Array) -> dict[Part, Array]:
        """The BLUPs G Z′ V⁻¹ r of each random term, (stack, subjects, points), for r = y − X β in the arranged rows."""

    def errors(self, factor: Any, theta: Array, phi: Array) -> PredictionErrors:
        """The inverse of Henderson's equations, for a stack of one."""


def changed_columns(
    factor: Operator, directions: Directions, columns: Array, count: int
) -> Iterator[tuple[slice, Array, Array]]:
    """D_i W and V⁻¹ D_i W for `count` directions, as many columns of W at a time as memory likes."""
    step = max(1, CHUNK_ELEMENTS // max(1, count * columns.shape[1]))
    for own in (slice(start, start + step) for start in range(0, columns.shape[2], step)):
        changed = factor.times(directions, columns[:, :, own])
        yield own, changed, factor.solve_each(changed)


def low_rank_pair_traces(
    changes: Iterable[tuple[slice, Array, Array]], columns: Array, signs: Array, count: int
) -> tuple[Array, Array]:
    """What tr(A D_i A D_j) gains when A = V⁻¹ loses W J W′; and each W′ D_i W. `changes` are `changed_columns` of W.

    The gain is tr(J W′ D_i W J W′ D_j W) − 2 tr(J W′ D_i V⁻¹ D_j W). It serves Woodbury's identity and REML alike.
    """
    stack, _, width = columns.shape
    products = np.empty((stack, count, width, width))
    crossed = np.zeros((stack, count, count))
    for own, changed, solved in changes:
        np.matmul(transposed(columns)[:, None], changed, out=products[..., own])
        solved = signed(solved, signs[:, None, None, own])
        crossed += _inner_products(changed, solved)
    both = signed(products, signs[:, None, :, None] * signs[:, None, None, :])
    return _inner_products(both, products) - 2 * crossed, products


def _inner_products(left: Array, right: Array) -> Array:
    shape = (*left.shape[:2], left.shape[2] * left.shape[3])
    return left.reshape(shape) @ transposed(right.reshape(shape))


def signed(values: Array, signs: Array) -> Array:
    """values × signs, which are nearly always all 1."""
    return values if signs.min(initial=1) > 0 else values * signs
