"""Random responses for the rows of a design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError
from linfit.design.design import Design
from linfit.design.layout import RandomTerm
from linfit.design.rows import slope_values
from linfit.linalg import matrix_root
from linfit.simulation.covariances import residual_roots


class Noise(Protocol):
    def around(self, predictor: Array, generator: np.random.Generator) -> Array:
        """Responses, given each row's linear predictor."""


class NormalNoise:
    def __init__(self, design: Design, parameters: Array) -> None:
        self.clusters = list(residual_roots(design, parameters))
        self.scales = design.weights**-0.5

    def around(self, predictor: Array, generator: np.random.Generator) -> Array:
        errors = np.empty(len(predictor))
        for rows, roots in self.clusters:
            errors[rows] = (roots @ generator.standard_normal((*rows.shape, 1)))[:, :, 0]
        return predictor + self.scales * errors


@dataclass(frozen=True, eq=False)
class RandomPart:
    """A random term: each row's cell, and what its cell's standard normal deviates are multiplied by."""

    ids: Codes
    loadings: Array

    @classmethod
    def of(
        cls, ids: Codes, term: RandomTerm, covariance: Array, codes: Mapping[str, Codes], numeric: Array
    ) -> RandomPart:
        return cls(ids, slope_values(term, codes, numeric).T @ matrix_root(covariance))

    def draw(self, generator: np.random.Generator) -> Array:
        deviates = generator.standard_normal((int(self.ids.max()) + 1, self.loadings.shape[1]))
        return (self.loadings * deviates[self.ids]).sum(axis=1)


def random_parts(design: Design, covariances: tuple[Array, ...]) -> tuple[RandomPart, ...]:
    rows = design.rows
    return tuple(
        RandomPart.of(term.locate(rows.codes, len(rows)), term, covariance, rows.codes, rows.numeric)
        for term, covariance in zip(design.layout.random, covariances, strict=True)
    )


@dataclass(frozen=True, eq=False)
class Sampler:
    """`centre` is the linear predictor of each usable row, without the random terms that are drawn."""

    centre: Array
    parts: tuple[RandomPart, ...]
    noise: Noise

    def draw(self, seed: int, run: int) -> Array:
        generator = np.random.default_rng(stream(seed, run))
        return self.noise.around(sum((part.draw(generator) for part in self.parts), self.centre), generator)


def stream(seed: int, *key: int) -> np.random.SeedSequence:
    """Each run has a stream of its own, so no result depends on which worker draws it, or on how many runs follow."""
    return np.random.SeedSequence(seed, spawn_key=key)


def check_single_rows(design: Design) -> None:
    if (design.freq != 1).any():
        raise LinfitError("A simulation needs a row for each reading. Repeat the rows, and drop freq=.")
