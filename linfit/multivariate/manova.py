"""The four multivariate tests of a hypothesis matrix H against an error matrix E."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from linfit._base.arrays import Array
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError, listed, unknown
from linfit.design.hypotheses import ROMAN
from linfit.inference.empty_cells import empty_cell_notes
from linfit.linalg import DEPENDENT, triangularize
from linfit.multivariate.responses import Responses
from linfit.report.result import Result

_STATISTICS = ("wilks", "pillai", "hotelling-lawley", "roy")


@dataclass(frozen=True, eq=False)
class Error:
    """E = root′ root, on `df` degrees of freedom. A column of `root` shorter than its floor is rounding error."""

    root: Array
    df: int
    floors: Array

    @cached_property
    def whitener(self) -> Array | None:
        """W with W′EW = I, or None if E is singular."""
        if self.df < len(self.floors) or not self.floors.all():
            return None
        _, values, right = np.linalg.svd(self.root / self.floors, full_matrices=False)
        return right.T / values / self.floors[:, None] if values[-1] > 1 else None

    def eigen(self, hypothesis_root: Array) -> tuple[Array, Array]:
        """The min(p, q) roots λ of E⁻¹H, the largest first, and a row v for each, with v E v′ = 1."""
        assert self.whitener is not None
        _, values, right = np.linalg.svd(hypothesis_root @ self.whitener, full_matrices=False)
        return values**2, right @ self.whitener.T


def _four_tests(roots: Array, p: int, q: int, v: int) -> list[tuple[float, float, float, float]]:
    """The value, df, den_df and F of each statistic, for p responses, q hypothesis df and v error df."""
    s = min(p, q)
    m = (abs(p - q) - 1) / 2
    n = (v - p - 1) / 2

    log_wilks = -np.log1p(roots).sum()
    t = ((p * p * q * q - 4) / (p * p + q * q - 5)) ** 0.5 if p * p + q * q > 5 else 1
    den_df = (v - (p - q + 1) / 2) * t - (p * q - 2) / 2
    wilks = np.exp(log_wilks), p * q, den_df, np.expm1(-log_wilks / t) * den_df / (p * q)

    trace = (roots / (1 + roots)).sum()
    df = s * (2 * m + s + 1)
    den_df = s * (2 * n + s + 1)
    pillai = trace, df, den_df, trace / (1 / (1 + roots)).sum() * den_df / df

    trace = roots.sum()
    if s > 1 and n > 0:  # McKeon's approximation
        inverse_b = 2 * (2 * n + 1) * (n - 1) / ((p + 2 * n) * (q + 2 * n))
        den_df = 4 + (p * q + 2) * inverse_b / (1 - inverse_b)
        hotelling = trace, float(p * q), den_df, trace * 2 * n / (den_df - 2) * den_df / (p * q)
    else:
        den_df = 2 * (s * n + 1)
        hotelling = trace, df, den_df, trace * den_df / (s * df)

    df = max(p, q)
    return [wilks, pillai, hotelling, (roots[0], df, v - df + q, roots[0] * (v - df + q) / df)]


def multivariate_table(tests: Mapping[str, tuple[Array, Error]]) -> tuple[pd.DataFrame, list[str]]:
    """Four rows for each label's root of H and its error; and notes. They are NaN without df or with a singular E."""
    rows = list[tuple[float, float, float, float]]()
    notes = []
    for label, (root, error) in tests.items():
        if not len(root) or error.whitener is None:
            rows += [(np.nan, root.size, np.nan, np.nan)] * len(_STATISTICS)
            cause = "its error matrix is singular" if len(root) else "it has no degrees of freedom of its own"
            notes.append(f"{label} has no multivariate test: {cause}.")
            continue
        rows += _four_tests(error.eigen(root)[0], root.shape[1], len(root), error.df)
        if min(root.shape) > 1:
            notes.append("Where the four tests differ, Roy's F is an upper bound, and so his p is a lower bound.")
    value, df, den_df, ratio = np.array(rows, float).reshape(-1, 4).T
    ratio = np.where(den_df > 0, ratio, np.nan)
    columns = {
        "value": value,
        "df": df.astype(int),
        "den_df": den_df,
        "F": ratio,
        "p": special.fdtrc(df, den_df, ratio),
    }
    index = pd.MultiIndex.from_product([list(tests), _STATISTICS], names=["term", "statistic"])
    return pd.DataFrame(columns, index), notes


class Manova(Result):
    """Multivariate tests: rows (term, `wilks pillai hotelling-lawley roy`), and columns `value df den_df F p`.

    `MultivariateModel.manova` makes one.

    Examples
    --------
    >>> import linfit
    >>> data = {"A": list("aaabbbccc"), "u": [1, 2, 4, 3, 5, 6, 8, 7, 9], "v": [2, 1, 1, 4, 2, 5, 3, 3, 6]}
    >>> linfit.fit("cbind(u, v) ~ A", data).manova().table.loc[("A", "wilks"), "df"].item()
    4
    """

    def __init__(
        self, title: str, names: list[str], roots: Mapping[str, Array], error: Error, notes: Iterable[str]
    ) -> None:
        self._names = names
        self._roots = roots
        self._error = error
        table, own_notes = multivariate_table({label: (root, error) for label, root in roots.items()})
        super().__init__(title, table, [*notes, *own_notes])

    def _root(self, term: str) -> Array:
        if not isinstance(term, str) or term not in self._roots:
            raise unknown("term", term, self._roots)
        return self._roots[term]

    def sscp(self, term: str | None = None) -> Result:
        """A matrix of sums of squares and cross products, as SAS's PRINTH and PRINTE give.

        Parameters
        ----------
        term : str, optional
            The term whose hypothesis matrix H is wanted. The default is the error matrix E.

        Returns
        -------
        Result
            A row and a column for each response, after any transform.

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aaabbbccc"), "u": [1, 2, 4, 3, 5, 6, 8, 7, 9], "v": [2, 1, 1, 4, 2, 5, 3, 3, 6]}
        >>> print(linfit.fit("cbind(u, v) ~ A", data).manova().sscp().table.round(2))
               u      v
        u  11.33   2.33
        v   2.33  11.33
        """
        root = self._error.root if term is None else self._root(term)
        title = f"Sums of squares and cross products of {term or 'the error'}"
        return Result(title, pd.DataFrame(root.T @ root, self._names, self._names), statistics=False)

    def roots(self, term: str) -> Result:
        """The characteristic roots and vectors of E⁻¹H: the combinations of responses that a term affects most.

        Parameters
        ----------
        term : str
            One of the tested terms.

        Returns
        -------
        Result
            A row for each root that can be above 0: `root`, its `percent` of their sum, and its vector v, with a
            column for each response and with v′Ev = 1.

        Examples
        --------
        >>> import linfit
        >>> data = {"A": list("aaabbbccc"), "u": [1, 2, 4, 3, 5, 6, 8, 7, 9], "v": [2, 1, 1, 4, 2, 5, 3, 3, 6]}
        >>> linfit.fit("cbind(u, v) ~ A", data).manova().roots("A").table.columns.tolist()
        ['root', 'percent', 'u', 'v']
        """
        roots, vectors = self._error.eigen(self._root(term))
        leading = np.abs(vectors * self._error.floors).argmax(axis=1)
        vectors *= np.sign(vectors[np.arange(len(roots)), leading])[:, None]
        values = np.column_stack([roots, 100 * roots / (roots.sum() or np.nan), vectors])
        table = pd.DataFrame(values, pd.RangeIndex(1, len(roots) + 1), ["root", "percent", *self._names])
        return Result(f"Characteristic roots and vectors of {term}", table, statistics=False)


def _read_transform(given: ArrayLike | pd.DataFrame, names: tuple[str, ...]) -> tuple[Array, list[str]]:
    """M, with a column for each new response, and their names."""
    if isinstance(given, pd.DataFrame):
        for name in given.columns:
            if name not in names:
                raise unknown("response in transform:", name, names)
        given = given.reindex(columns=names).fillna(0)
    try:
        rows = np.atleast_2d(np.array(given, float))
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.shape[1:] != (len(names),) or not np.isfinite(rows).all() or not rows.any():
        raise LinfitError(
            f"transform= takes a row of {len(names)} numbers, not all 0, for each new response: a weight for each of "
            f"{listed(names)}."
        )
    if isinstance(given, pd.DataFrame) and not isinstance(given.index, pd.RangeIndex):
        return rows.T, [str(label) for label in given.index]
    return rows.T, [f"M{number}" for number in range(1, len(rows) + 1)]


def manova(
    responses: Responses,
    error_term: str | None,
    transform: ArrayLike | pd.DataFrame | None,
    kind: int,
    contrasts: Mapping[str, Array] | None = None,
) -> Manova:
    """Test every term, or else the `contrasts`: each some orthonormal rows in working coordinates."""
    layout = responses.layout
    names = list(responses.names)
    matrix: Array = np.eye(len(names))
    notes = [*layout.notes, *layout.remarks, *empty_cell_notes(layout)]
    if transform is not None:
        matrix, names = _read_transform(transform, responses.names)
        kept = triangularize(matrix, DEPENDENT * np.linalg.norm(matrix, axis=0))[1]
        notes.append(f"The responses are the rows of the transform, of which {len(kept)} are independent.")
        matrix, names = matrix[:, kept], [names[column] for column in kept]
    tested = [number for number, term in enumerate(layout.terms) if term.variables or len(layout.terms) == 1]
    if error_term is None:
        responses.require_error()
        root, df = responses.residual_root, responses.residual_df
    else:
        number = layout.term_number(error_term)
        tested = [other for other in tested if other != number]
        root = responses.hypothesis_root(number, kind)
        df = len(root)
        notes.append(f"Every row is tested against {layout.terms[number].label}: read those whose error it is.")
    error = Error(root @ matrix, df, responses.floors(matrix))
    if error.whitener is None:
        cause = f"it has {df} df for {len(names)} responses" if df < len(names) else "their residuals are collinear"
        raise LinfitError(
            f"The error matrix of {listed(names)} is singular: {cause}. Drop a response, or test fewer combinations "
            "of them with transform=. For readings of one quantity, repeated() has tests that need less."
        )
    if contrasts is not None:
        roots = {label: rows @ responses.coordinates @ matrix for label, rows in contrasts.items()}
        return Manova("Multivariate tests of contrasts", names, roots, error, notes)
    roots = {layout.terms[number].label: responses.hypothesis_root(number, kind) @ matrix for number in tested}
    return Manova(f"Type {ROMAN[kind]} multivariate tests", names, roots, error, notes)
