import json
from pathlib import Path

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
