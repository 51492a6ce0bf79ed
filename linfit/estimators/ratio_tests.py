"""Likelihood-ratio tests of the terms, by fitting again within subspaces of the working coordinates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from linfit._base.arrays import Array
from linfit.contract.table import Table
from linfit.design.design import Design
from linfit.design.hypotheses import hypothesis
from linfit.design.span import triangularize

Refit = Callable[[Array], tuple[float, int]]
"""Takes orthonormal columns. Gives −2 log L within their span (NaN if the fit fails), and its free coefficients."""


def ratio_tests(design: Design, kind: int, refit: Refit, den_df: float = np.inf) -> Table:
    """Types I and II compare the models before and after a term. Types III and IV impose the term's hypothesis."""
    layout, span = design.layout, design.span
    everything = tuple(range(len(layout.terms)))
    known = dict[tuple[int, ...], tuple[float, int]]()

    def with_terms(terms: tuple[int, ...]) -> tuple[float, int]:
        if terms not in known:
            own = np.isin(layout.owners, terms)
            independent = triangularize(span.factor[:, own], span.floors[own])[1]
            known[terms] = refit(np.linalg.qr(span.factor[:, own][:, independent])[0])
        return known[terms]

    labels, rows = [], []
    for number, term in enumerate(layout.terms):
        if not term.variables:
            continue
        if kind >= 3:
            tested = hypothesis(layout, span, number, kind).rows
            large = with_terms(everything)
            small = refit(np.linalg.qr(tested.T, mode="complete")[0][:, len(tested) :]) if len(tested) else large
        else:
            terms = everything[: number + 1]
            if kind == 2:
                terms = tuple(other for other in everything if not layout.terms[other].contains(term))
            large = with_terms(terms)
            small = with_terms(tuple(other for other in terms if other != number))
        df = large[1] - small[1]
        labels.append(term.label)
        rows.append((df, np.maximum(small[0] - large[0], 0) if df else np.nan, den_df))
    return Table(tuple(labels), ("df", "chisq", "den_df"), np.array(rows, float).reshape(-1, 3))
