"""Print the upper points u of (largest root / trace) for one reading per cell and ordered columns.

python benchmarks/grouping_critical_values.py [--draws 400000]
"""

import argparse

import numpy as np

import linfit
from linfit.interaction.spread import cumulative_contrasts

ROWS = (3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 30)
COLUMNS = (3, 4, 5, 6, 7, 8, 10)
LEVELS = np.array([0.95, 0.99])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400_000)
    draws, largest_se = parser.parse_args().draws, np.zeros(len(LEVELS))
    print("| a |", " | ".join(f"b = {b}" for b in COLUMNS), "|\n|" + " --- |" * (1 + len(COLUMNS)))
    for a in ROWS:
        entries = []
        for b in COLUMNS:
            contrasts = cumulative_contrasts(b)
            ratio = linfit.largest_root(b - 1, a - 1, contrasts @ contrasts.T, ratio=True, draws=draws)
            entries.append(" / ".join(f"{u:.5f}" if u > 0.999 else f"{u:.4f}" for u in ratio.ppf(LEVELS)))
            largest_se = np.maximum(largest_se, ratio.ppf_se(LEVELS))
        print(f"| {a} |", " | ".join(entries), "|")
    print(f"\nEach entry is the 5% / 1% point. Standard errors are at most {largest_se[0]:.4f} / {largest_se[1]:.4f}.")


if __name__ == "__main__":
    main()
