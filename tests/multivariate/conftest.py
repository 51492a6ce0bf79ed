import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def wide():
    """17 subjects in an unbalanced 3 × 2 layout, with six responses. The formulas are easy to repeat in R."""
    i = np.arange(17)
    columns = {"A": np.array(list("abc"))[i % 3], "B": np.array(list("pq"))[i // 4 % 2], "x": np.cos(i), "w": 1 + i % 4}
    responses = {f"y{j}": np.sin((i + 1) ** 2 * j) * (1 + j / 3) + i % 3 * j / 4 + np.cos(3 * i) for j in range(1, 7)}
    return pd.DataFrame(columns | responses)
