"""Relationships between the levels of a random term: a given matrix K, or the additive one of a pedigree."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from linfit._base import memory
from linfit._base.arrays import Array, Codes, Data, Level
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError, listed, unknown
from linfit._base.storable import stored

_UNKNOWN_PARENTS = (0, "0", "", ".", "*", "NA")
_CHUNK_ELEMENTS = 4_000_000
_ROUNDED = 1e-6  # of the largest entry or eigenvalue: what printing K to a file may have changed


@stored("relationship")
@dataclass(frozen=True, eq=False, repr=False)
class Relationship:
    """The matrix K between labelled levels, for `fit(..., relationship=)`. `linfit.pedigree` makes one.

    Attributes
    ----------
    labels : tuple
        The levels. In a pedigree, parents come before their offspring.
    root : ndarray, optional
        F, with K = F F′.
    parents : ndarray, optional
        The positions of each level's sire and dam; −1 if unknown.

    Examples
    --------
    >>> import linfit
    >>> linfit.pedigree({"id": ["calf"], "sire": ["bull"], "dam": ["cow"]}).labels
    ('bull', 'cow', 'calf')
    """

    labels: tuple[Level, ...]
    root: Array | None = None
    parents: Codes | None = None

    def __post_init__(self) -> None:
        if self.parents is not None:
            earlier = np.arange(self.size)[:, None]
            valid = self.parents.shape == (self.size, 2) and bool(
                np.all((self.parents >= -1) & (self.parents < earlier))
            )
        else:
            valid = self.root is not None and self.root.ndim == 2 and len(self.root) == self.size
        if not valid:
            raise LinfitError("A relationship comes from linfit.pedigree(frame), or is a labelled square DataFrame.")

    def __repr__(self) -> str:
        return f"<{'relationship' if self.parents is None else 'pedigree'} of {self.size:,} levels>"

    @property
    def size(self) -> int:
        return len(self.labels)

    @cached_property
    def _descent(self) -> _Descent:
        assert self.parents is not None
        return _Descent(self.parents)

    @cached_property
    def diagonal(self) -> Array:
        return 1 + self._descent.inbreeding if self.root is None else np.asarray((self.root**2).sum(axis=1))

    @cached_property
    def precision(self) -> csr_array | None:
        """Henderson's K⁻¹ = (I − P)′ D⁻¹ (I − P) of a pedigree. A given matrix is never inverted."""
        if self.parents is None:
            return None
        steps = csr_array(sparse.identity(self.size)) - self._descent.halves
        return csr_array(steps.T @ steps.multiply(1 / self._descent.mendelian[:, None]))

    @property
    def log_determinant(self) -> float:
        """log det K of a pedigree."""
        return float(np.log(self._descent.mendelian).sum())

    def times(self, columns: Array) -> Array:
        """K @ columns."""
        if self.root is not None:
            return self.root @ (self.root.T @ columns)
        return self._descent.times(columns.reshape(self.size, -1).astype(float)).reshape(columns.shape)

    def root_times(self, columns: Array) -> Array:
        """F @ columns for some F with F F′ = K and `size` columns: it turns independent draws into related ones."""
        if self.root is not None:
            return self.root @ columns[: self.root.shape[1]]
        return self._descent.inherited(np.sqrt(self._descent.mendelian)[:, None] * columns)

    def among(self, positions: Codes) -> Array:
        """The dense part of K in these rows and columns."""
        if self.root is not None:
            return self.root[positions] @ self.root[positions].T
        return np.hstack([block[positions] for _, block in self._descent.columns(positions)])

    def inbreeding(self) -> pd.Series:
        """Each level's coefficient of inbreeding, K_ii − 1.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> import linfit
        >>> selfed = {"id": ["P", "S1", "S2"], "sire": [None, "P", "S1"], "dam": [None, "P", "S1"]}
        >>> linfit.pedigree(selfed).inbreeding().tolist()
        [0.0, 0.5, 0.75]
        """
        return pd.Series(self.diagonal - 1, pd.Index(self.labels, name="id"), name="inbreeding")

    def matrix(self) -> pd.DataFrame:
        """K written out, which only small ones can be.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import linfit
        >>> linfit.pedigree({"id": ["calf"], "sire": ["bull"], "dam": ["cow"]}).matrix().loc["calf"].tolist()
        [0.5, 0.5, 1.0]
        """
        memory.require(16.0 * self.size**2, f"The cause is a dense matrix of {self.size:,} levels. fit() needs none.")
        return pd.DataFrame(self.among(np.arange(self.size)), list(self.labels), list(self.labels))


class _Descent:
    """K = T D T′ with T = (I − P)⁻¹. P has ½ for each parent, and D holds the variances of Mendelian sampling."""

    def __init__(self, parents: Codes) -> None:
        size = len(parents)
        self.halves = _halves(parents)
        depths = _depths(parents)
        cuts = np.flatnonzero(np.diff(depths, prepend=-1, append=-1)).tolist()
        self._generations = [(slice(*ends), self.halves[slice(*ends)]) for ends in pairwise(cuts)]
        self.mendelian = np.zeros(size)
        inbreeding = np.append(np.zeros(size), -1.0)  # the last is that of an unknown parent
        mated = np.flatnonzero((parents >= 0).all(axis=1))
        sires, dams = sorted(parents[mated].T, key=lambda column: len(np.unique(column)))
        # Colleau's way: a sire's column of K needs D only for him and his ancestors, and gives his offspring's F.
        for rows, _ in self._generations:
            self.mendelian[rows] = np.maximum(0.5 - inbreeding[parents[rows]].sum(axis=1) / 4, 1e-12)
            own = np.flatnonzero((sires >= rows.start) & (sires < rows.stop))
            last = max(rows.stop, dams[own].max(initial=0) + 1)
            for chosen, block in self.columns(np.unique(sires[own]), last):
                matings = own[np.isin(sires[own], chosen)]
                inbreeding[mated[matings]] = block[dams[matings], np.searchsorted(chosen, sires[matings])] / 2
        self.inbreeding = inbreeding[:-1]

    def inherited(self, columns: Array, last: int | None = None) -> Array:
        """T @ columns, in place; right only in the rows before `last`."""
        for rows, halves in self._generations[1:]:
            if last is None or rows.start < last:
                columns[rows] += halves @ columns
        return columns

    def times(self, columns: Array, last: int | None = None) -> Array:
        """K @ columns, in place, if the columns are 0 from row `last` on; right only in the rows before it."""
        for rows, halves in reversed(self._generations[1:]):
            if last is None or rows.start < last:
                parents = np.unique(halves.indices)
                columns[parents] += halves[:, parents].T @ columns[rows]
        columns *= self.mendelian[:, None]
        return self.inherited(columns, last)

    def columns(self, positions: Codes, last: int | None = None) -> Iterator[tuple[Codes, Array]]:
        """Some columns of K, a few at a time."""
        step = max(1, _CHUNK_ELEMENTS // len(self.mendelian))
        for start in range(0, len(positions), step):
            chosen = positions[start : start + step]
            units = np.zeros((len(self.mendelian), len(chosen)))
            units[chosen, np.arange(len(chosen))] = 1
            yield chosen, self.times(units, last)


def _halves(parents: Codes) -> csr_array:
    offspring, role = np.nonzero(parents >= 0)
    return csr_array((np.full(len(role), 0.5), (offspring, parents[offspring, role])), shape=(len(parents),) * 2)


def _depths(parents: Codes) -> Codes:
    """The length of each level's longest line of ancestors. There must be no loop."""
    depths = np.append(np.zeros(len(parents), np.intp), -1)
    while not np.array_equal(deeper := depths[parents].max(axis=1) + 1, depths[:-1]):
        depths[:-1] = deeper
    return depths[:-1]


def _labels(values: pd.Series | pd.Index) -> list[Level | None]:
    """Plain values, with None for a missing one. A column with gaps is read as floats, so whole ones become ints."""
    found: list[Level | None] = []
    for value, missing in zip(values.tolist(), pd.isna(values).tolist(), strict=True):
        if missing:
            found.append(None)
        elif isinstance(value, float) and value.is_integer():
            if abs(value) >= 2**53:
                raise LinfitError(f"The id {value:.0f} was read as a float, and has lost digits. Read the ids as text.")
            found.append(int(value))
        else:
            found.append(value if isinstance(value, str | int | float) else str(value))
    return found


def _alike(*columns: list[Level | None]) -> Sequence[list[Level | None]]:
    """If any label is text then all are, so that 7 in one column is the "7" of another."""
    if not any(isinstance(label, str) for column in columns for label in column):
        return columns
    return [[None if label is None else str(label) for label in column] for column in columns]


def _check_ids(ids: Sequence[Level | None], owner: str) -> None:
    if None in ids:
        raise LinfitError(f"Row {ids.index(None) + 1} of {owner} has no id. Give it one, or drop it.")
    index = pd.Index(ids)
    if index.has_duplicates:
        raise LinfitError(f"The id {listed(index[index.duplicated()].unique())} is repeated in {owner}. Keep one row.")


def pedigree(data: Data, id: str = "id", sire: str = "sire", dam: str = "dam") -> Relationship:
    """The additive (numerator) relationships of a pedigree, with inbreeding, for an animal model.

    Rows may come in any order. A parent without a row of its own is a founder. An unknown parent is a missing value,
    or one of 0, ".", "*" and "NA" unless that is also an id. A selfed plant has the same sire and dam. Only the sparse
    inverse is formed, so a pedigree may be large.

    Parameters
    ----------
    data : DataFrame or dict
        A row for each individual.
    id, sire, dam : str
        The columns that name the individual and its parents.

    Returns
    -------
    Relationship
        For `fit(..., relationship={term: ...})`. It also has `inbreeding()` and `matrix()`.

    Examples
    --------
    >>> import linfit
    >>> A = linfit.pedigree({"id": [4, 3], "sire": [1, 1], "dam": [3, 2]})
    >>> float(A.inbreeding()[4])
    0.25
    """
    try:
        frame = pd.DataFrame(data.to_dict(as_series=False) if hasattr(data, "to_pandas") else data)
    except (TypeError, ValueError):
        raise LinfitError("pedigree() takes a table with the columns id, sire and dam.") from None
    for name in (id, sire, dam):
        if name not in frame.columns:
            raise LinfitError(f"{unknown('column', name, frame.columns)} Name the columns with id=, sire= and dam=.")
    if frame.empty:
        raise LinfitError("The pedigree has no rows. Give one for each individual.")
    ids, sires, dams = (_labels(frame[name]) for name in (id, sire, dam))
    codes = set(_UNKNOWN_PARENTS) - set(ids) - {str(label) for label in ids}
    ids, sires, dams = _alike(ids, *([None if label in codes else label for label in own] for own in (sires, dams)))
    _check_ids(ids, "the pedigree")
    labels = [label for label in dict.fromkeys([*ids, *sires, *dams]) if label is not None]
    positions = {label: position for position, label in enumerate(labels)} | {None: -1}
    parents = np.full((len(labels), 2), -1)
    parents[: len(ids)] = np.array([[positions[label] for label in own] for own in (sires, dams)]).T
    _check_loops(parents, labels)
    order = np.argsort(_depths(parents), kind="stable")
    renumbered = np.append(np.argsort(order), -1)
    return Relationship(tuple(labels[position] for position in order), parents=renumbered[parents[order]])


def _check_loops(parents: Codes, labels: Sequence[Level]) -> None:
    families = connected_components(_halves(parents), connection="strong")[1]
    looped = (np.bincount(families)[families] > 1) | (parents == np.arange(len(parents))[:, None]).any(axis=1)
    if looped.any():
        members = [labels[position] for position in np.flatnonzero(families == families[np.argmax(looped)]).tolist()]
        raise LinfitError(
            f"The pedigree has a loop through {listed(members)}: {members[0]} is its own ancestor. Correct the parents."
        )


def as_relationship(given: object, term: str) -> Relationship:
    """Check a labelled square frame, and factor it."""
    if isinstance(given, Relationship):
        return given
    owner = f"relationship[{term!r}]"
    if not isinstance(given, pd.DataFrame) or given.empty or given.shape[0] != given.shape[1]:
        raise LinfitError(
            f"{owner} must be a square DataFrame with the levels as its index and columns, or linfit.pedigree(frame)."
        )
    labels = _labels(given.index)
    rows, columns = _alike(labels, _labels(given.columns))
    _check_ids(rows, owner)
    order = pd.Index(rows).get_indexer(pd.Index(columns))
    if lacking := [rows[position] for position in np.setdiff1d(np.arange(len(rows)), order)]:
        raise LinfitError(f"{owner} has a row but no column for {listed(lacking)}. Label both with the levels.")
    try:
        matrix = given.to_numpy(float, na_value=np.nan)[:, np.argsort(order)]
    except (TypeError, ValueError):
        raise LinfitError(f"{owner} holds text. Put the levels in its index, and only numbers in its cells.") from None
    if not np.isfinite(matrix).all():
        a, b = np.argwhere(~np.isfinite(matrix))[0]
        raise LinfitError(f"{owner} has no finite number for {rows[a]} and {rows[b]}. Fill it in.")
    gaps = np.abs(matrix - matrix.T)
    if gaps.max() > _ROUNDED * np.abs(matrix).max():
        a, b = divmod(int(np.argmax(gaps)), len(gaps))
        raise LinfitError(
            f"{owner} is not symmetric: row {rows[a]}, column {rows[b]} has {matrix[a, b]:g}, but its mirror image has "
            f"{matrix[b, a]:g}. Give both triangles."
        )
    return Relationship(
        tuple(label for label in labels if label is not None), _root((matrix + matrix.T) / 2, rows, owner)
    )


def _root(matrix: Array, labels: Sequence[Level | None], owner: str) -> Array:
    factor, failed = lapack.dpotrf(matrix, lower=1, clean=1)
    if not failed:
        return np.ascontiguousarray(factor)
    values, vectors = np.linalg.eigh(matrix)
    if not values[-1] > 0 or values[0] < -_ROUNDED * values[-1]:
        shares = vectors[:, 0] ** 2
        culprits = [labels[position] for position in np.argsort(-shares) if shares[position] >= shares.max() / 4]
        raise LinfitError(
            f"{owner} is {'not positive semidefinite' if values[0] < 0 else 'all zeros'}: it has the eigenvalue "
            f"{values[0]:.3g}, mostly through {listed(culprits)}. Correct those entries; if they were rounded, add "
            "a little to the diagonal."
        )
    kept = values > 1e-12 * values[-1]
    return np.ascontiguousarray(vectors[:, kept] * np.sqrt(values[kept]))
