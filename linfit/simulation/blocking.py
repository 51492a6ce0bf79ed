"""What blocking gained: the precision of treatment comparisons, against that of the same plots without blocks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, listed
from linfit.contract.denominators import TestedEffect
from linfit.contract.solution import Fit
from linfit.inference.variances import variances_of
from linfit.linalg import triangularize
from linfit.report.result import Result


@dataclass(frozen=True)
class _Comparison:
    """`effective` is the error variance that would give the same precision in an orthogonal design."""

    error: float
    effective: float
    without: float
    df: float
    df_without: float

    def row(self) -> dict[str, float]:
        fisher = (self.df + 1) * (self.df_without + 3) / ((self.df + 3) * (self.df_without + 1))
        efficiency = self.without / self.effective
        return {
            "variance": self.error,
            "variance_without": self.without,
            "df": self.df,
            "df_without": self.df_without,
            "efficiency": efficiency,
            "adjusted": efficiency * fisher,
        }


def blocking_efficiency(fit: Fit, blocks: str | Iterable[str]) -> Result:
    layout, solution = fit.layout, fit.solution
    names = list(blocks) if isinstance(blocks, Iterable) and not isinstance(blocks, str) else [blocks]
    if not names or not all(isinstance(name, str) for name in names):
        raise LinfitError("Name the blocking terms, as in blocking_efficiency('block').")
    found = variances_of(fit)
    plain = not (layout.residual or layout.weights) and set(found.roles) <= {"random", "residual"}
    if not (plain and layout.intercept and solution.link == "identity" and "residual" in found.roles):
        raise LinfitError(
            "The efficiency of blocking needs an unweighted linear model with an intercept, one residual variance and "
            "no random slopes. Fit one such as y ~ block + treatment."
        )
    if not found.values[-1] > 0:
        raise LinfitError("The model has no estimate of error to compare. Drop the block by treatment interaction.")
    random = solution.sums is None and bool(layout.random)
    comparisons = _random_blocks(fit, names) if random else _fixed_blocks(fit, names)
    notes = [
        *solution.caveats,
        "Without the blocks named in a row, the same precision would take `efficiency` times as many plots. "
        "`adjusted` also counts the error df that blocks cost, by Fisher's rule.",
        "Random blocks are taken to be of equal size." if random else "",
    ]
    if any(abs(each.effective / each.error - 1) > 1e-6 for each in comparisons.values()):
        notes.append("Blocks and treatments are not orthogonal; the efficiency allows for the information lost so.")
    table = pd.DataFrame([each.row() for each in comparisons.values()], index=list(comparisons))
    return Result("Efficiency of blocking", table, notes)


def _other_errors(labels: list[str]) -> LinfitError:
    return LinfitError(
        f"The efficiency of blocking needs one error term, but {listed(labels)} is random too. "
        "If it is a blocking term, name it with the others."
    )


def _no_treatments() -> LinfitError:
    return LinfitError("The model has no treatments to compare besides the blocks. Add their term.")


def _random_blocks(fit: Fit, names: list[str]) -> dict[str, _Comparison]:
    layout = fit.layout
    solution = fit.solution
    n = fit.layout.n
    rank = fit.span.rank
    if fixed := [name for name in names if name in [term.label for term in layout.terms]]:
        raise LinfitError(f"{fixed[0]} is fixed, in a model with random terms. Make all blocks fixed, or all random.")
    chosen = {layout.random_number(name) for name in names}
    if others := [term.label for number, term in enumerate(layout.random) if number not in chosen]:
        raise _other_errors(others)
    if rank < 2:
        raise _no_treatments()
    *between, error = variances_of(fit).values
    # Two of these plots, taken at random, lie in different blocks with this probability.
    apart = np.array([(n - n / len(term.cells)) / (n - 1) for term in layout.random])
    # Working coordinates are orthonormal, so without blocks each would have the plots' variance.
    effective = float(np.diag(getattr(solution.denominator, "unadjusted", solution.covariance))[1:].mean())
    treatments = TestedEffect(tuple(term.label for term in layout.terms[1:]))
    df = solution.denominator.test(np.eye(rank)[1:], solution.coefficients[1:], solution.covariance, treatments).den_df
    label = " + ".join(term.label for term in layout.random)
    return {label: _Comparison(error, effective, error + apart @ between, df, n - rank)}


def _fixed_blocks(fit: Fit, names: list[str]) -> dict[str, _Comparison]:
    terms = fit.layout.terms
    chosen = list(dict.fromkeys(fit.layout.term_number(name) for name in names))
    rest = [number for number in range(1, len(terms)) if number not in chosen]
    if others := [terms[number].label for number in rest if terms[number].random]:
        raise _other_errors(others)
    for number in chosen:
        if terms[number].covariates or not terms[number].factors:
            raise LinfitError(f"{terms[number].label} is not a factor. Write it as C(...), or list it in categorical=.")
        if inner := [terms[other].label for other in rest if terms[other].contains(terms[number])]:
            raise LinfitError(
                f"{listed(inner)} contains {terms[number].label}. If it is a blocking term, name it too; "
                "otherwise fit the model without it."
            )
    dropped = {terms[number].label: [number] for number in chosen}
    dropped[" + ".join(dropped)] = chosen
    found = {label: _without(fit, own, [k for k in chosen if k not in own], rest) for label, own in dropped.items()}
    if not (comparisons := {label: each for label, each in found.items() if each is not None}):
        raise LinfitError(f"{listed(names)} has one level, so the design has no blocks.")
    return comparisons


def _beyond(fit: Fit, base: list[int], added: list[int]) -> Array:
    """Orthonormal rows, in working coordinates, for what the `added` terms span beyond the `base` ones."""
    first, second = (np.flatnonzero(np.isin(fit.layout.owners, terms)) for terms in (base, added))
    order = np.concatenate([first, second])
    span = fit.span
    work, kept = triangularize(np.hstack([span.factor[:, order], np.eye(span.rank)]), span.floors[order])
    return work[np.flatnonzero(kept >= len(first)), len(order) :]


def _without(fit: Fit, dropped: list[int], kept: list[int], rest: list[int]) -> _Comparison | None:
    """None where the `kept` blocks already hold the `dropped` ones, as blocks within replicates hold replicates."""
    blocks, treatments = _beyond(fit, [0, *kept], dropped), _beyond(fit, [0, *kept], rest)
    if not len(blocks):
        return None
    if not len(treatments):
        raise _no_treatments()
    both = np.concatenate([blocks, treatments])
    gram = both @ both.T
    if np.linalg.eigvalsh(gram)[0] < 1e-9:
        raise LinfitError(
            "Some treatment comparisons are confounded with blocks, so they have no precision to compare. "
            "Drop the confounded term, or make the blocks random."
        )
    error = float(variances_of(fit).values[-1])
    df = fit.layout.n - fit.span.rank
    inverse = np.linalg.inv(gram)
    count = len(blocks)
    effects = (inverse @ both @ fit.solution.coefficients)[:count]
    # The blocks' squared effects, less what error adds to them, spread over all df that randomization would mix.
    excess = (effects @ effects - error * inverse.diagonal()[:count].sum()) / (len(both) + df)
    return _Comparison(error, error * float(inverse.diagonal()[count:].mean()), error + excess, df, df + count)
