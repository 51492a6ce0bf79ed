"""Simulate how often the search reports groups that are not there, and how often it recovers planted ones.

    python benchmarks/grouping_rates.py [--runs 2000] [--only complete | breeders]

Exits with 1 if a search's rate of false groups is more than three standard errors above 5%.
"""

import argparse
import itertools
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import linfit
from linfit.interaction import TwoWay
from linfit.interaction.search import best_partition, good_partition
from linfit.interaction.splits import Judge
from linfit.interaction.spread import cumulative_contrasts

ALPHA = 0.05
CASES = [(r, ordered) for r in (2, 1, "1 to 4") for ordered in (None, "B", "both")]


def frame(means: np.ndarray, r: int | np.ndarray, generator: np.random.Generator) -> pd.DataFrame:
    """r readings of each cell, with standard deviation 1."""
    counts = np.broadcast_to(r, means.shape).ravel()
    rows, columns = (np.repeat(index.ravel(), counts) for index in np.indices(means.shape))
    return pd.DataFrame({"A": rows, "B": columns, "y": means[rows, columns] + generator.normal(size=len(rows))})


def tables(
    means: np.ndarray,
    r: int | str,
    ordered: str | None,
    runs: int,
    seed: int,
    empty: float = 0,
    critical: str | None = None,
    sd: np.ndarray | float = 1,
) -> Iterator[TwoWay]:
    """Simulated tables, all with the same `empty` share of cells. Means and σ̂² are drawn directly, for speed."""
    generator = np.random.default_rng(seed)
    counts = np.broadcast_to(r if isinstance(r, int) else generator.integers(1, 5, means.shape), means.shape)
    if empty:
        counts = np.where(empty_cells(means.shape, empty), 0, counts)
    cells = linfit.two_way("y ~ A*B", frame(means, counts, generator))._cells
    for _ in range(runs):
        sigma2 = generator.chisquare(cells.df) / cells.df if cells.df else np.nan
        drawn = means + sd * generator.normal(size=means.shape) / np.sqrt(np.where(counts, counts, np.nan))
        yield TwoWay(replace(cells, means=drawn, sigma2=sigma2, caveats=()), ordered, critical)


def empty_cells(shape: tuple[int, ...], share: float) -> np.ndarray:
    """Cells at random, but such that every level keeps three."""
    generator = np.random.default_rng(0)
    while True:
        empty = generator.permutation(np.prod(shape)).reshape(shape) < round(share * np.prod(shape))
        if min((~empty).sum(axis=0).min(), (~empty).sum(axis=1).min()) >= 3:
            return empty


def found(layout: TwoWay, axis: int) -> list[tuple[int, ...]]:
    return layout._search(axis, ALPHA).groups


def any_comparison(layout: TwoWay) -> bool:
    """Whether the bound on all comparisons of rows is significant: the rate that the critical value aims at."""
    side = layout._sides[0]
    total = side.bound.whole if side.bound.single_contrasts else (side.scores**2).sum()
    return bool(total > side.bound.critical(ALPHA))


def error_rates(runs: int) -> bool:
    shapes, worst = [(2, 8), (3, 4), (9, 6)], 0.0
    print(f"No interaction: percent of {runs:,} tables with groups of A / groups of B / the bound for A exceeded\n")
    print("| r | ordered |", " | ".join(f"{a} × {b}" for a, b in shapes), "|\n|", "--- | " * (2 + len(shapes)))
    for seed, (r, ordered) in enumerate(CASES):
        entries = []
        for shape in shapes:
            if r == 1 and min(shape) < 3:
                entries.append("")
                continue
            layouts = tables(np.zeros(shape), r, ordered, runs, seed)
            rates = np.mean([[len(found(t, 0)) > 1, len(found(t, 1)) > 1, any_comparison(t)] for t in layouts], axis=0)
            worst = max(worst, *rates[:2])
            entries.append(" / ".join(f"{100 * rate:.1f}" for rate in rates))
        print(f"| {r} | {ordered or 'neither'} |", " | ".join(entries), "|")
    return worst <= ALPHA + 3 * (ALPHA * (1 - ALPHA) / runs) ** 0.5


def ordered_approximation(draws: int = 1_000_000) -> None:
    """The rate at which the total exceeds its approximate critical value. With two rows it is the search's own."""
    generator, columns = np.random.default_rng(0), (3, 5, 10, 20)
    print(f"\nOrdered columns, r = 2: percent of {draws:,} totals above the critical value\n")
    print("| a |", " | ".join(f"b = {b}" for b in columns), "|\n|", "--- | " * (1 + len(columns)))
    for a in (2, 5, 20):
        entries = []
        for b in columns:
            layout = next(tables(np.zeros((a, b)), 2, "B", 1, 0))
            critical = layout._sides[0].bound.critical(ALPHA) / layout._cells.sigma2
            roots = np.linalg.svd(cumulative_contrasts(b), compute_uv=False) ** 2
            totals = sum(root * generator.chisquare(a - 1, draws) for root in roots)
            entries.append(f"{100 * np.mean(totals > critical * generator.chisquare(a * b, draws) / (a * b)):.2f}")
        print(f"| {a} |", " | ".join(entries), "|")


def recovery(runs: int) -> None:
    sizes, planted = (1, 1.5, 2, 3), [[(0, 1, 2), (3, 4, 5), (6, 7, 8)], [(0, 1, 2), (3, 4, 5)]]
    pattern = np.outer(np.repeat([-1, 0, 1], 3), np.repeat([-1, 1], 3))
    print(f"\nPlanted groups in a 9 × 6 table: percent of {runs:,} with exactly those of A / of B\n")
    print("| r | ordered |", " | ".join(f"δ = {size}σ" for size in sizes), "|\n|", "--- | " * (2 + len(sizes)))
    for seed, (r, ordered) in enumerate(CASES):
        entries = []
        for size in sizes:
            layouts = tables(size * pattern, r, ordered, runs, seed)
            rates = np.mean([[found(t, axis) == planted[axis] for axis in (0, 1)] for t in layouts], axis=0)
            entries.append(" / ".join(f"{100 * rate:.0f}" for rate in rates))
        print(f"| {r} | {ordered or 'neither'} |", " | ".join(entries), "|")


def breeders_tables(runs: int) -> bool:
    """Empty cells, and the largest root with replicates."""
    planted = [(0, 1, 2), (3, 4, 5), (6, 7, 8)]
    pattern = np.outer(np.repeat([-1, 0, 1], 3), np.repeat([-1, 1], 3))
    worst = 0.0
    print(f"\nEmpty cells and the two critical values: percent of {runs:,} tables, or of {runs // 5:,} with groups\n")
    print(
        "| r | critical | empty | 9 × 6 | 20 × 8 | true group split | found, δ = 2σ | found, δ = 4σ |\n|", "--- | " * 8
    )
    rules = [(2, "scheffe"), ("1 to 4", "scheffe"), (2, "root"), ("1 to 4", "root"), (1, "root")]
    for seed, ((r, critical), empty) in enumerate(itertools.product(rules, (0, 0.1, 0.3))):
        entries = []
        for shape in (9, 6), (20, 8):
            layouts = tables(np.zeros(shape), r, None, runs, seed, empty, critical)
            rates = np.mean([[len(found(t, 0)) > 1, any_comparison(t)] for t in layouts], axis=0)
            worst = max(worst, rates[0])
            entries.append(" / ".join(f"{100 * rate:.1f}" for rate in rates))
        weak, strong = (list(tables(size * pattern, r, None, runs // 5, seed, empty, critical)) for size in (2, 4))
        split = np.mean(
            [
                not all(map(Judge(t._sides[0].distances, t._sides[0].bound.critical(ALPHA)).holds, planted))
                for t in strong
            ]
        )
        entries.append(f"{100 * split:.1f}")
        entries += [f"{100 * np.mean([found(t, 0) == planted for t in own]):.0f}" for own in (weak, strong)]
        print(f"| {r} | {critical} | {empty:.0%} |", " | ".join(entries), "|")
    return worst <= ALPHA + 3 * (ALPHA * (1 - ALPHA) / runs) ** 0.5


def unequal_errors(runs: int) -> None:
    print(f"\nr = 1: percent of {runs:,} tables with groups of A / with the warning / with groups and no warning\n")
    print("| table | equal errors | one column with twice the SD | equal errors, true groups |\n|", "--- | " * 4)
    for a, b in (5, 5), (9, 6), (20, 8):
        entries = []
        pattern = np.outer(np.arange(a) % 3 - 1, np.arange(b) % 2 * 2 - 1)
        for size, sd in (0, 1), (0, np.append(2, np.ones(b - 1))), (3, 1):
            layouts = tables(size * pattern, 1, None, runs, 0, sd=sd)
            grouped, warned = np.array([[len(found(t, 0)) > 1, bool(t._cells.caveats)] for t in layouts]).T
            entries.append(" / ".join(f"{100 * own.mean():.1f}" for own in (grouped, warned, grouped & ~warned)))
        print(f"| {a} × {b} |", " | ".join(entries), "|")


def heuristic_against_exact(runs: int) -> None:
    generator, same = np.random.default_rng(0), 0
    for run in range(runs):
        rank = 1 + run % 3
        means = generator.normal(size=(12, rank)) @ generator.normal(size=(rank, 6))
        side = next(tables(means, 2, None, 1, run))._sides[0]
        critical = side.bound.critical(ALPHA)
        exact, good = best_partition(side.distances, critical), good_partition(Judge(side.distances, critical))
        same += good == exact
    print(
        f"\nOf {runs:,} 12 × 6 tables with no true groups, the heuristic found the exact search's groups in {same:,}."
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000, help="tables without interaction; a tenth as many with one")
    parser.add_argument("--only", choices=["complete", "breeders"], help="one half of the tables")
    arguments = parser.parse_args()
    runs, held = arguments.runs, True
    warnings.simplefilter("ignore", linfit.LinfitWarning)
    if arguments.only != "breeders":
        held = error_rates(runs)
        ordered_approximation()
        recovery(max(runs // 10, 1))
        heuristic_against_exact(max(runs // 10, 1))
    if arguments.only != "complete":
        held &= breeders_tables(max(runs // 2, 5))
        unequal_errors(max(runs // 2, 1))
    return int(not held)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
