import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def trial():
    """Simulated by reference.R: unbalanced, with an empty cell of A:B, and `twice` a linear function of x."""
    return pd.read_csv(HERE / "trial.csv")


@pytest.fixture(scope="session")
def r():
    """R 4.2's answers for `trial`. reference.R has the calls."""
    return json.loads((HERE / "reference.json").read_text())


@pytest.fixture(scope="session")
def graded(trial):
    """`trial` with the columns that families.R derives."""
    return trial.assign(
        grade=np.digitize(trial["y"], [9, 10, 11.5]),
        share=1 / (1 + np.exp((10 - trial["y"]) / 3)),
        entry=np.floor(trial["time"] * (trial["w"] - 0.5) / 3),
        skewed=trial["cost"] * trial["y"] ** 3 / 1000,
        visit=trial.groupby(["g", "h"]).cumcount(),
    )


@pytest.fixture(scope="session")
def families():
    """R 4.2's answers for `graded`. families.R has the calls."""
    return json.loads((HERE / "families.json").read_text())
