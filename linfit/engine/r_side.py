"""A model's residual covariance: which rows belong together, and which entry of R each pair of them takes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.errors import LinfitError
from linfit.contract.table import Table
from linfit.covariance.structures import Entries, entry_terms, parameters_of
from linfit.design.cells import match_cells, number_cells
from linfit.design.design import Design

_MOST_POINTS_SHOWN = 50
_LOWEST = {"variance": 0.0, "range": 1e-300}


class Residual:
    """Without a residual term, R is σ² I and no row is looked at."""

    def __init__(self, design: Design) -> None:
        layout = design.layout
        self.term = term = layout.residual
        self.structure = term.structure if term else "simple"
        self.levels = list(term.times) if term else []
        self.group_labels = (
            [layout.cell_label(term.group, cell) for cell in term.group_cells.tolist()] if term else [""]
        )
        own = parameters_of(
            self.structure, list(map(str, self.levels)), term.label if term else "", len(self.group_labels)
        )
        self.per_group = len(own)
        self.parameters = [replace(p, label=f"{p.label} {group}".strip()) for group in self.group_labels for p in own]
        self.kinds = np.array([parameter.kind for parameter in self.parameters])
        self.lowest = np.array([_LOWEST.get(parameter.kind, -np.inf) for parameter in self.parameters])
        self._pairs: list[Array] = []
        if term is not None:
            rows = design.rows
            assert rows.times is not None
            if rows.freq is not None and (rows.freq != 1).any():
                raise LinfitError(
                    f"With {term.label} a row cannot stand for several. Repeat the subjects, and drop freq=."
                )
            self.times = rows.times
            self.groups = match_cells(term.group_cells, [rows.codes[name] for name in term.group], len(rows))
            self.subjects = number_cells([rows.codes[name] for name in term.group + term.subject], len(rows))[0]
            self.points = (
                self.times if self.times.ndim == 1 else np.unique(self.times, axis=0, return_inverse=True)[1].ravel()
            )
            if self.structure != "diag":
                self._check_repeats(design)

    def _check_repeats(self, design: Design) -> None:
        assert self.term is not None
        ids, count = number_cells([self.subjects, self.points], len(self.subjects))
        if count < len(ids):
            first_seen = np.unique(ids, return_index=True)[1]
            second = int(np.argmax(first_seen[ids] != np.arange(len(ids))))
            subject = design.layout.cell_label(
                self.term.subject, [design.rows.codes[f][second] for f in self.term.subject]
            )
            time = self.levels[self.times[second]] if self.levels else ", ".join(f"{x:g}" for x in self.times[second])
            raise LinfitError(
                f"{':'.join(self.term.subject)} {subject} has two rows at {', '.join(self.term.time_columns)} {time}: "
                f"{design.row_name(first_seen[ids[second]])} and {design.row_name(second)}. {self.term.label} allows "
                "one. Remove or average them; if labels repeat across groups, name the subject as group:subject."
            )

    @property
    def clusters(self) -> Codes:
        """Rows of different clusters have independent residuals."""
        return np.arange(len(self.subjects)) if self.structure == "diag" else self.subjects

    def pairs(self, rows: Codes) -> Array:
        """The group and the two times (or the distance) of all pairs in each block of rows; group −1 if independent."""
        times, clusters = self.times[rows], self.clusters[rows]
        group = np.where(clusters[:, :, None] == clusters[:, None, :], self.groups[rows][:, :, None], -1)
        if self.structure == "sp_exp":
            a = b = np.sqrt(((times[:, :, None] - times[:, None, :]) ** 2).sum(axis=-1))
        else:
            a, b = np.broadcast_arrays(times[:, :, None], times[:, None, :])
        return np.array([group, np.maximum(a, b), np.minimum(a, b)], float)

    def register(self, rows: Codes) -> Codes:
        """The entry that each pair of rows takes among `registered()`. `rows` has a line for each block."""
        blocks, size = rows.shape
        if self.term is None:
            return (np.eye(size, dtype=np.intp) - 1)[None].repeat(blocks, axis=0)
        pairs = self.pairs(rows)
        related = pairs[0] >= 0
        pairs = pairs[:, related]
        codes = [
            np.unique(part, return_inverse=True)[1] if self.levels == [] else part.astype(np.intp) for part in pairs
        ]
        ids, count = number_cells(codes, pairs.shape[1])
        distinct = np.empty((3, count))
        distinct[:, ids] = pairs
        index = np.full(related.shape, -1, np.intp)
        index[related] = ids + sum(part.shape[1] for part in self._pairs)
        self._pairs.append(distinct)
        return index

    def registered(self) -> Entries:
        return self.entries(np.hstack(self._pairs) if self._pairs else np.zeros((3, 1)))

    def entries(self, pairs: Array) -> Entries:
        group, a, b = pairs.reshape(3, -1)
        own = entry_terms(self.structure, len(self.levels), a, b)
        terms = np.concatenate([own * (group == number) for number in range(len(self.group_labels))])
        return Entries(self.structure, terms, self.kinds == "range")

    def start(self, residuals: Array, variance: float) -> tuple[Array, Array]:
        """Starting values near independence whose mean variance is `variance`, and the size of each parameter."""
        if self.term is None:
            return np.array([variance]), np.array([variance])
        size = max(1, len(self.levels))
        squares = residuals**2 / np.mean(residuals**2)
        cells = self.groups * size + (self.times if self.levels else 0)
        count = len(self.group_labels) * size
        sums, counts = (np.bincount(cells, weights, count).reshape(-1, size) for weights in (squares, None))
        by_group = np.maximum(sums.sum(axis=1) / counts.sum(axis=1), 1e-10)
        by_time = np.where(sums > 1e-12 * counts, sums / np.maximum(counts, 1), by_group[:, None])
        sizes = np.ones(len(self.parameters))
        for number, parameter in enumerate(self.parameters):
            group = number // self.per_group
            if parameter.kind == "range":
                distances = np.hstack(self._pairs)[1]
                sizes[number] = np.quantile(distances[distances > 0], 0.1) if distances.any() else 1
            elif parameter.kind != "correlation":
                shares = by_time[group, list(parameter.times)] if parameter.times else by_group[group]
                sizes[number] = variance * np.exp(np.log(shares).mean())
        near = 0.1 if self.structure != "toeph" else 0.0
        return sizes * np.select([self.kinds == "covariance", self.kinds == "correlation"], [0, near], 1), sizes

    def variance_slopes(self, theta: Array) -> Array:
        """The derivative of the diagonal of R, by parameter, group and time."""
        if self.term is None:
            return np.ones((1, 1, 1))
        group, time = np.indices((len(self.group_labels), max(1, len(self.levels))), float)
        return self.entries(np.array([group, time, time])).slopes(theta)[:, :-1].reshape(len(theta), *group.shape)

    def matrices(self, theta: Array, unknown: Mask) -> dict[str, Table]:
        """R for each group. An entry that depends on an `unknown` parameter is NaN."""
        if self.term is None:
            return {"": Table(("Residual",), ("Residual",), theta.reshape(1, 1))}
        notes: tuple[str, ...] = ()
        if self.levels:
            labels = tuple(self.levels)
            a, b = np.indices((len(labels), len(labels)))
        else:
            points = np.unique(self.times, axis=0)
            if len(points) > _MOST_POINTS_SHOWN:
                points = self.times[self.subjects == np.argmax(np.bincount(self.subjects))][:_MOST_POINTS_SHOWN]
                notes = ("The coordinates are the first of the subject with the most rows.",)
            labels = tuple(", ".join(f"{x:g}" for x in point) for point in points)
            a = b = np.linalg.norm(points[:, None] - points[None], axis=-1)
        tables = {}
        for number, group in enumerate(self.group_labels):
            entries = self.entries(np.array([np.full(a.shape, number), a, b], float))
            values = np.where((entries.terms + entries.distances)[unknown].any(axis=0), np.nan, entries.values(theta))
            tables[group] = Table(labels, labels, values[:-1].reshape(a.shape), notes)
        return tables
