"""How often a true null hypothesis is rejected at the 5% level, by each df method, in small unbalanced designs.

python benchmarks/type_one_error.py [--runs 5000]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import linfit

METHODS = ("kenward-roger", "satterthwaite", "containment")


def nested() -> pd.DataFrame:
    """Three treatments with 2, 3 and 4 subjects, of 1 to 6 readings each."""
    subject = np.repeat(np.arange(9), [1, 6, 2, 2, 5, 1, 3, 4, 6])
    return pd.DataFrame({"A": np.array(list("aabbbcccc"))[subject], "g": subject})


def incomplete_blocks() -> pd.DataFrame:
    """Four treatments in seven blocks of 2 or 3 plots."""
    blocks = ["abc", "ab", "cd", "bd", "acd", "ad", "ab"]
    return pd.DataFrame([(level, g) for g, block in enumerate(blocks) for level in block], columns=["A", "g"])


def split_plot() -> pd.DataFrame:
    """Three whole-plot treatments in four blocks, of 3 subplots; two whole plots and five subplots are lost."""
    frame = pd.MultiIndex.from_product([range(4), list("abc"), list("xyz")], names=["g", "A", "B"]).to_frame(
        index=False
    )
    return frame.drop([0, 1, 2, 15, 16, 17, 4, 9, 20, 22, 35])


DESIGNS = {
    "nested": (nested(), "A + (1 | A:g)", [["g"]]),
    "incomplete blocks": (incomplete_blocks(), "A + (1 | g)", [["g"]]),
    "split plot": (split_plot(), "A + B + (1 | g) + (1 | g:A)", [["g"], ["g", "A"]]),
}


def rejections(name: str, runs: int) -> list[tuple[int, int]]:
    """For each method, the runs in which A is rejected and those in which it is tested. All variances are 1."""
    design, terms, groupings = DESIGNS[name]
    rng = np.random.default_rng(list(DESIGNS).index(name))
    y = rng.normal(size=(len(design), runs))
    for columns in groupings:
        ids = design.groupby(columns).ngroup().to_numpy()
        y += rng.normal(size=(ids.max() + 1, runs))[ids]
    responses = [f"y{run}" for run in range(runs)]
    data = design.join(pd.DataFrame(y, design.index, responses))
    counts = []
    for method in METHODS:
        models = linfit.fit_by(f"y ~ {terms}", data, responses=responses, ddf=method)
        p = models.anova().table.xs("A", level=-1)["p"].to_numpy()
        counts.append((int((p < 0.05).sum()), int(np.isfinite(p).sum())))
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5000)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", linfit.LinfitWarning)
    print(f"| design | rows | {' | '.join(METHODS)} |\n| --- | ---: |{' --- |' * len(METHODS)}")
    for name, (design, _, _) in DESIGNS.items():
        cells = []
        for rejected, tested in rejections(name, runs):
            low, high = stats.binomtest(rejected, tested).proportion_ci()
            cells.append(
                f"{rejected / tested:.1%} ({low:.1%} to {high:.1%})" + f", {runs - tested} untested" * (tested < runs)
            )
        print(f"| {name} | {len(design)} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
