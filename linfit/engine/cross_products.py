"""Henderson's equations on cross products alone, for R = σ² I: an iteration then costs nothing for each row of X.

All that the likelihood works on lies in the span of Z and T = [X y]. So with q effects and t columns, vectors need not
have rows. A vector Z a + T c is held as (a, c, 0). A solved vector u = V⁻¹ (Z a + T c) is held as (Z′u, T′u, c), so
that the plain product of the two kinds is their inner product.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from linfit._base.arrays import Array
from linfit.engine.effects import FactoredRoot
from linfit.engine.equations import FactoredEquations
from linfit.engine.factorization import Directions, signed
from linfit.engine.terms import Part
from linfit.engine.woodbury import by_subject


class Gram:
    """Z′Z, Z′X and X′X."""

    def __init__(self, parts: Sequence[Part], fixed: Array) -> None:
        self.fixed = fixed
        self.transposed = csr_array(sparse.vstack([csr_array(part.columns).T for part in parts], "csr"))
        self.random = csr_array(self.transposed @ self.transposed.T)
        self.crossed = self.transposed @ fixed
        self.own = fixed.T @ fixed


class CrossProducts:
    """V over the span of Z and T, for a stack of one. The first entry is σ², and `slices` locate the terms' entries."""

    def __init__(
        self,
        gram: Gram,
        response: Array,
        entries: Array,
        terms: Sequence[tuple[FactoredRoot, slice]],
        equations: FactoredEquations,
    ) -> None:
        self._gram = gram
        self._entries = entries
        self._terms = terms
        self._equations = equations
        self._crossed = np.column_stack([gram.crossed, gram.transposed @ response])
        size, width = self._crossed.shape
        self._size = size
        self._own = np.empty((width, width))
        self._own[:-1, :-1] = gram.own
        self._own[-1] = self._own[:, -1] = np.append(response @ gram.fixed, response @ response)

    def _split(self, columns: Array) -> list[Array]:
        return np.split(columns, [self._size, self._size + len(self._own)])

    def solve_columns(self) -> tuple[Array, Array]:
        """V⁻¹ T, and T′ V⁻¹ T."""
        solved = np.concatenate([self._crossed, self._own, np.eye(len(self._own))])
        self._finish(solved, 0.0)
        return solved[None], self._split(solved)[1][None]

    def solve(self, columns: Array) -> Array:
        return self.solve_each(columns[:, None])[:, 0]

    def solve_each(self, columns: Array) -> Array:
        solved = np.empty(columns.shape)
        for given, own in zip(columns[0], solved[0], strict=True):
            effects, coefficients, _ = self._split(given)
            scores, products, kept = self._split(own)
            scores[:], products[:], kept[:] = self._gram.random @ effects, 0, coefficients
            if coefficients.any():
                scores += self._crossed @ coefficients
                products += self._own @ coefficients
            self._finish(own, effects)
        return solved

    def _finish(self, solved: Array, effects: Array | float) -> None:
        """From (Z′B, T′T c, c) for B = Z a + T c, where a are the `effects`."""
        scores, products, _ = self._split(solved)
        for term, _ in self._terms:
            scores[term.effects] = by_subject(term.root.T / self._entries[0], scores[term.effects])
        spherical = self._equations.solve(scores)
        for term, _ in self._terms:
            scores[term.effects] = term.scores(spherical[term.effects])
            spherical[term.effects] = by_subject(term.root, spherical[term.effects])
        spherical -= effects
        products -= self._crossed.T @ spherical
        products /= self._entries[0]

    def times(self, directions: Directions, columns: Array) -> Array:
        """For u = V⁻¹ T c. A change of σ² goes by σ² u = T c − Z G Z′u."""
        scores, _, coefficients = self._split(columns[0])
        shares = directions.changes[0, :, 0] / self._entries[0]
        changes = directions.changes[0] - shares[:, None] * self._entries
        products = np.zeros((len(shares), *columns.shape[1:]))
        products[:, self._size : self._size + len(self._own)] = shares[:, None, None] * coefficients
        for term, own in self._terms:
            related = term.part.related(scores[term.effects])
            for number in np.flatnonzero(changes[:, own].any(axis=1)):
                products[number, term.effects] = by_subject(changes[number, own][term.part.all_entries.index], related)
        return products[None]

    def quadratics(self, columns: Array, signs: Array) -> Array:
        """For u = V⁻¹ T c, of which u′ V u = c′ T′u is known."""
        scores, products, coefficients = self._split(columns[0])
        found = np.hstack(
            [np.zeros((1, 1)), *(term.score_quadratics(scores[term.effects], signs) for term, _ in self._terms)]
        )
        found[0, 0] = (np.vdot(signed(coefficients, signs), products) - found[0] @ self._entries) / self._entries[0]
        return found
