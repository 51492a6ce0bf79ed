"""Tables with one reading per cell: tests of their interaction, and a check that their errors are of one size."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.arrays import Array, Mask
from linfit.interaction.cells import Cells, as_rows
from linfit.interaction.comparisons import Comparisons
from linfit.interaction.roots import beyond_leading_pattern

_UNEQUAL_ALPHA = 0.05, 0.01  # for the interaction, and for what its leading pattern leaves


def nonadditivity_table(cells: Cells, axis: int) -> tuple[pd.DataFrame, list[str]]:
    """The three tests, and the notes on them. Mandel's has a slope for each level on `axis`."""
    side = Comparisons(cells, axis, (False, False))
    additive = as_rows(cells.spread.additive.estimates(cells.centred, *map(np.eye, cells.means.shape))[0], axis)
    rows, columns = (_direction(cells, additive.mean(axis=along) - additive.mean()) for along in (1, 0))
    tests = {
        "tukey": _slopes_test(side, rows[None], columns),
        "mandel": _slopes_test(side, np.eye(len(rows))[1:] - 1 / len(rows), columns),
        "johnson-graybill": [np.nan] * 4,
    }
    own, other = (cells.factors[which].name for which in (axis, 1 - axis))
    notes = [
        f"Tukey's and Mandel's statistics are F ratios. Mandel's has a slope for each {own} on the means of {other}."
    ]
    if side.has_bound:
        bound = side.root_bound
        ratio = bound.whole / (bound.whole + bound.rest)
        tests["johnson-graybill"] = [ratio, np.nan, np.nan, bound.p(bound.whole)]
        se = bound.distribution.se(ratio)
        how = f"; its p is simulated, with standard error {se:.1g}" if se > 0 else ""
        notes.append(f"Johnson and Graybill's is the largest root over the trace{how}.")
    table = pd.DataFrame.from_dict(tests, orient="index", columns=["statistic", "df", "den_df", "p"])
    if table["p"].isna().any():
        notes.append(
            "A test is missing if it leaves no error (too few levels, or an exact fit), or its main effect is 0."
        )
    return table, notes


def _direction(cells: Cells, effects: Array) -> Array:
    return np.asarray(effects / np.sqrt(cells.beyond_rounding(float(effects @ effects))))


def _slopes_test(side: Comparisons, contrasts: Array, scores: Array) -> list[float]:
    """The F test of interactions that are the products of some contrasts of the rows with the columns' `scores`."""
    cells = side.cells
    df = len(contrasts)
    explained = np.full_like(side.profiles, np.nan)
    if np.isfinite(contrasts).all() and np.isfinite(scores).all():
        if cells.spread.complete:
            slopes = contrasts.T @ np.linalg.solve(contrasts @ contrasts.T, contrasts @ side.profiles @ scores)
            explained = np.outer(slopes, scores)
        else:
            products = as_rows(contrasts[:, :, None] * scores * side.present, side.axis)
            columns = as_rows(cells.spread.additive.residuals(products), side.axis).reshape(df, -1).T
            coefficients, _, rank, _ = np.linalg.lstsq(columns, side.profiles.ravel(), rcond=1e-8)
            df = int(rank)
            explained = (columns @ coefficients).reshape(side.profiles.shape)
    den_df = cells.interaction_df - df
    error = cells.beyond_rounding(float(((side.profiles - explained) ** 2).sum())) / den_df if den_df else np.nan
    ratio = float((explained**2).sum()) / df / error
    return [ratio, df, den_df, float(special.fdtrc(df, den_df, ratio))]


def unequal_errors(cells: Cells) -> str:
    """A warning if one level's cells seem to have a larger error than the others', or "".

    A real pattern also makes some levels' residuals larger than others'. So a level counts only if the leading
    pattern is mostly that level against the rest, or if it stands out in what the pattern leaves of a complete table.
    """
    levels = sum(cells.means.shape)
    df = cells.interaction_df
    if df <= levels - 3 or np.isnan(cells.beyond_rounding(float((cells.residuals**2).sum()))):
        return ""
    suspects = []
    for axis, factor in enumerate(cells.factors[::-1]):
        profiles = as_rows(cells.residuals, axis)
        present = as_rows(cells.spread.present, axis)
        loadings = np.linalg.svd(profiles, full_matrices=False)[2][0] ** 2
        shares, p = _column_tests(profiles, present, df, None)
        checks = [(shares, np.where(loadings > (1 - 1 / len(loadings)) / 2, p, 1))]
        rest = beyond_leading_pattern(profiles, present)
        if present.all() and np.isfinite(cells.beyond_rounding(float((rest**2).sum()))):
            checks.append(_column_tests(rest, present, df - (levels - 3), loadings))
        for (shares, p), alpha, part in zip(checks, _UNEQUAL_ALPHA, ("interaction", "error"), strict=False):
            worst = int(p.argmin())
            if p[worst] * levels < alpha:
                found = f"{factor.name} {factor.levels[worst]} holds {100 * shares[worst]:.0f}% of the {part}"
                suspects.append((p[worst], found))
    if not suspects:
        return ""
    return (
        f"{min(suspects)[1]}, more than equal error variances allow. With one reading per cell, a level with a larger "
        "error cannot be told from one that interacts, and makes false groups. Repeat the analysis without it, or "
        "give the replicates."
    )


def _column_tests(residuals: Array, present: Mask, df: int, loadings: Array | None) -> tuple[Array, Array]:
    """Each column's share of the sum of squares, and the p of the F test of what leaving it out would remove.

    `loadings` are the squared column scores of a pattern that has been removed. The test is exact if there is none
    and the table is complete.
    """
    counts = present.sum(axis=0)
    own_df = counts - (1 if loadings is None else 2)
    unfitted = (1 - 1 / present.sum(axis=1)) @ present / counts - (0 if loadings is None else loadings)
    shares = (residuals**2).sum(axis=0) / (residuals**2).sum()
    testable = (own_df > 0) & (own_df < df) & (unfitted > 0.05)
    removed = np.minimum(shares / np.where(testable, unfitted, 1), 1)
    return shares, np.where(testable, special.betainc((df - own_df) / 2, own_df / 2, 1 - removed), 1)
