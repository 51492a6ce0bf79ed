"""Random responses for the rows of a design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from linfit._base import memory
from linfit._base.arrays import Array, Codes
from linfit._base.errors import LinfitError
from linfit.contract.covariance_model import CovarianceModel, groups_of, related_cells
from linfit.contract.distribution import Distribution
from linfit.design.design import Design
from linfit.design.layout import RandomTerm
from linfit.design.rows import random_entries
from linfit.linalg import is_semidefinite, matrix_root


class Noise(Protocol):
    def around(self, predictor: Array, generator: np.random.Generator) -> Array:
        """Responses, given each row's linear predictor."""


class NormalNoise:
    def __init__(self, design: Design, model: CovarianceModel, theta: Array) -> None:
        self.scales = design.weights**-0.5
        self.subjects = []
        if model.residual.subjects is not None:
            _require_root(int(np.bincount(model.residual.subjects).max()), model.residual.label)
        for rows, blocks, pattern in model.residual_blocks(theta, len(design.rows)):
            if not is_semidefinite(blocks):
                raise LinfitError(
                    f"The parameters of {model.residual.label} give no covariance matrix: some contrast would have a "
                    "negative variance. Make the covariances or correlations smaller."
                )
            roots = matrix_root(blocks)
            self.subjects.append((rows, roots if len(roots) == 1 else roots[pattern]))

    def around(self, predictor: Array, generator: np.random.Generator) -> Array:
        errors = np.empty(len(predictor))
        for rows, roots in self.subjects:
            errors[rows] = (roots @ generator.standard_normal((*rows.shape, 1)))[:, :, 0]
        return predictor + self.scales * errors


def _require_root(size: int, label: str) -> None:
    memory.require(48.0 * size**2, f"A draw from {label} takes a matrix of {size:,} rows. Simulate a shorter series.")


class RandomPart:
    """Z u for one random term of `model`, with u = K^½ (standard normal deviates) M^½.

    The cells are those of `drawn`, the same term in the design at hand. `columns` are coded as in the model.
    """

    def __init__(
        self,
        model: CovarianceModel,
        theta: Array,
        term: RandomTerm,
        design: Design,
        drawn: RandomTerm,
        columns: tuple[Mapping[str, Codes], Array],
    ) -> None:
        model.require_digits(theta, "Simulations")
        _, self.slopes, self.values = random_entries(term, *columns)
        self.cells = drawn.locate(design.rows.codes, len(design.rows))
        self.shape = len(drawn.cells), len(term.slopes)
        groups = dict(groups_of(design.layout, drawn))
        self.components = []
        for component, part in zip(model.random, model.parts, strict=False):
            if component.term is not term or component.group not in groups:
                continue
            if component.relationship is not None:
                cells = related_cells(design.layout, drawn, component.relationship)
            else:
                levels = groups[component.group]
                places = [drawn.factors.index(name) for name in levels]
                cells = np.flatnonzero((drawn.cells[:, places] == list(levels.values())).all(axis=1))
            _require_root(component.structure.size, component.label)
            root = matrix_root(component.structure.matrix(theta[part]))
            self.components.append((np.ix_(cells, np.array(component.slopes)), root, component.relationship))

    def draw(self, generator: np.random.Generator) -> Array:
        deviates = generator.standard_normal(self.shape)
        effects = np.full(self.shape, np.nan)
        for places, root, relationship in self.components:
            own = deviates[places] @ root.T
            effects[places] = own if relationship is None else relationship.root_times(own)
        return np.asarray((effects[self.cells, self.slopes] * self.values).sum(axis=0))


def random_parts(design: Design, model: CovarianceModel, theta: Array) -> tuple[RandomPart, ...]:
    columns = design.rows.codes, design.rows.numeric
    return tuple(RandomPart(model, theta, term, design, term, columns) for term in design.layout.random)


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


def check_drawable(design: Design, distribution: Distribution) -> None:
    if distribution.family is not None and design.layout.residual is not None:
        raise LinfitError(
            f"{design.layout.residual.label} gives the {distribution.family} family no distribution to draw from. "
            "Simulate with a random term in its place."
        )
    if (design.freq != 1).any():
        raise LinfitError("A simulation needs a row for each reading. Repeat the rows, and drop freq=.")
