"""A block of responses gives the models and tables that single fits give."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import linfit

COUNT = 24
NAMES = [f"y{number}" for number in range(COUNT)]


def genes(seed=0):
    """Unbalanced, with variances from 0 to large, one constant response and one with missing values."""
    rng = np.random.default_rng(seed)
    subject, time = np.divmod(np.arange(48), 4)
    batch = rng.permutation(48) % 5
    y = rng.normal(size=(12, COUNT))[subject] * rng.choice([0, 0.5, 3], COUNT) + rng.normal(size=(48, COUNT))
    y += rng.normal(size=(5, COUNT))[batch] * rng.choice([0, 1], COUNT)
    y = (y + 30) * 10.0 ** rng.integers(-3, 4, COUNT)
    y[:, 3], y[:4, 5] = 1, np.nan
    codes = {"subject": subject, "arm": subject % 2, "time": time, "batch": batch}
    factors = {name: [f"{name}{code}" for code in own] for name, own in codes.items()}
    data = pd.DataFrame(y, columns=NAMES).assign(**factors, t=time, w=rng.uniform(1, 2, 48), f=rng.integers(1, 3, 48))
    return data[rng.random(48) > 0.1]


CROSSED = "y ~ arm*time + (1 | subject) + (1 | batch)"
CASES = {
    "reml": (CROSSED, {}),
    "jmp": (CROSSED, {"like": "jmp"}),
    "sas": (CROSSED, {"like": "sas", "weights": "w"}),
    "ml": ("log(y) ~ 0 + arm + t + (1 | subject)", {"method": "ml", "freq": "f"}),
    "slopes": ("y ~ arm + t + (t | subject)", {"ddf": "kenward-roger"}),
    "held at 0": ("y ~ arm + t + (1 | subject) + (1 | subject:time)", {}),
    "ar1": ("y ~ arm + t + ar1(t | subject)", {}),
    "ols": ("y ~ arm*time", {"weights": "w"}),
    "ems": ("y ~ arm + time + subject[arm]&Random", {"method": "ems"}),
}


@pytest.fixture(autouse=True)
def _quiet():
    warnings.simplefilter("ignore", linfit.LinfitWarning)


def assert_same(ours, theirs):
    assert_frame_equal(ours.table, theirs.table, check_dtype=False, rtol=1e-5, atol=0)


@pytest.mark.parametrize("case", CASES)
def test_each_model_is_what_fit_gives(case):
    formula, options = CASES[case]
    data = genes()
    models = linfit.fit_by(formula, data, responses=NAMES, **options)
    for name in list(models)[2:8]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            single = linfit.fit(formula.replace("y", name, 1), data, **options)
        assert models.warnings.get(name, []) == [str(own.message) for own in caught]
        assert models[name].formula == single.formula
        assert dict(models[name].stats) == pytest.approx(dict(single.stats), rel=1e-6, nan_ok=True)
        assert models[name].summary().notes == single.summary().notes
        if name != "y3":
            assert_same(models[name].anova(), single.anova())
            assert_same(models[name].variance_components(), single.variance_components())
            assert_same(models[name].predict(data), single.predict(data))


@pytest.mark.parametrize("case", CASES)
def test_the_stacked_tables_are_those_of_a_loop(case):
    formula, options = CASES[case]
    models = linfit.fit_by(formula, genes(1), responses=NAMES, **options)
    for method, arguments in {"anova": (), "coefficients": (), "variance_components": (), "lsmeans": ("arm",)}.items():
        at_once = getattr(models, method)(*arguments)
        looped = models.collect(lambda model: getattr(model, method)(*arguments))  # noqa: B023
        assert_same(at_once, looped)
        assert at_once.title == looped.title
        assert {note for note in looped.notes if "response=" not in note} <= set(at_once.notes)


def test_a_block_makes_few_models_for_its_tests():
    models = linfit.fit_by(CROSSED, genes(), responses=NAMES)
    models.anova()
    assert len(models._fitted["y0"].value.family.models) == 2


def test_p_values_are_adjusted_across_the_models_term_by_term():
    from scipy.stats import false_discovery_control

    table = linfit.fit_by(CROSSED, genes(), responses=NAMES).anova(adjust="fdr").table
    for _, own in table.groupby(level=1):
        assert own["p_adj"].to_numpy() == pytest.approx(false_discovery_control(own["p"]))


def test_a_block_finds_the_higher_of_two_peaks():
    """lme4 gives 708.6985 for the first response; the peak beside least squares has 1230.06."""
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(30), 10)
    between, within = 8 * rng.normal(size=30)[g], rng.normal(size=300)
    y = 1.5 * between - 0.5 * within + 0.5 * rng.normal(size=300)
    data = pd.DataFrame({"g": g, "x": between + within, "y": y, "z": rng.normal(size=300)})
    assert linfit.fit_by("~ x + (1 | g)", data, responses=["y", "z"])["y"].stats["neg2ll"] == pytest.approx(708.6985)


def test_the_models_of_a_block_pickle():
    models = linfit.fit_by(CROSSED, genes(), responses=NAMES)
    assert_same(pickle.loads(pickle.dumps(models))["y7"].random_effects("batch"), models["y7"].random_effects("batch"))
