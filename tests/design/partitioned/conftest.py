import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal


@pytest.fixture
def data():
    """Unbalanced, with missing values, and sorted so that each partition lacks most levels."""
    rng, n = np.random.default_rng(5), 600
    lot = np.sort(rng.integers(0, 24, n))
    frame = pd.DataFrame(
        {
            "A": np.array(["low", "mid", "high"])[lot // 8],
            "B": rng.choice([10, 2, 1], n),
            "lot": lot,
            "x": rng.gamma(2, 2, n) + lot / 4,
            "z": rng.integers(0, 6, n).astype(float),
            "w": rng.choice([0, 0.5, 1, 2.5], n, p=[0.04, 0.32, 0.32, 0.32]),
            "f": rng.integers(1, 4, n),
        }
    )
    slopes = 0.3 + 0.2 * rng.normal(size=24)
    frame["y"] = 50 + slopes[lot] * frame["x"] + 2 * rng.normal(size=24)[lot] + rng.normal(size=n)
    for name in ("y", "x", "A"):
        frame.loc[rng.choice(n, 20), name] = None
    frame.loc[lot == 23, "y"] = np.nan
    return frame


@pytest.fixture
def same_model():
    """Compare with the fit to the frame in memory, which the tests of the estimators check against SAS and R."""

    def check(model, expected, rtol=1e-7):
        assert model.stats == pytest.approx(dict(expected.stats), rel=rtol, nan_ok=True)
        assert model.summary().notes == expected.summary().notes
        tables = [lambda m: m.coefficients(), lambda m: m.anova(), lambda m: m.variance_components()]
        for name in expected._fit.layout.margins.factors[:1]:
            tables += [lambda m, name=name: m.lsmeans(name), lambda m, name=name: m.lsmeans(name, om=True)]
        for table in tables:
            assert_frame_equal(table(model).table, table(expected).table, rtol=rtol, atol=1e-10)
        assert (
            np.array_equal(model._fit.layout.fingerprint, expected._fit.layout.fingerprint) or model._fit.layout.states
        )

    return check
