"""A file of a released version still works as a whole: its options name an estimator, its rows give the same fit again,
and it mixes with models that are fitted today. The reference is a new fit of the same call."""

import warnings

import numpy as np
import pandas as pd
import pytest
from store.make_refits import CASES, FOLDER, fitted, rows, several_responses

import linfit
from linfit._base.notes import code_of
from linfit.contract.estimator import options_of
from linfit.store.codec import encode

FILES = sorted(FOLDER.glob("*.linfit"))
each_file = pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
pytestmark = pytest.mark.filterwarnings("ignore::linfit.LinfitWarning")


def case_of(path):
    return path.stem.partition("-")[2]


RECOGNIZED = {"boundary", "event", "ls-means", "offset", "saturated"}
# Release 0.1.0 sorted durations by their spelling, so its first level is another.
CODED_OTHERWISE = {"0.1.0-ols-durations"}


def assert_same(old, new):
    assert list(map(str, old.index)) == list(map(str, new.index))
    for column in old.select_dtypes("number"):
        np.testing.assert_allclose(old[column], new[column], rtol=2e-4, atol=2e-5, err_msg=str(column))


def outcome(call, *models):
    """The table, or None if the call is refused."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = call(*models)
    except linfit.LinfitError:
        return None
    return result.table if hasattr(result, "table") else pd.DataFrame(result)


def test_each_case_has_a_file():
    assert set(map(case_of, FILES)) == set(CASES)


@each_file
def test_the_stored_options_and_rows_give_the_fit_again(path):
    old, new = linfit.load(path), fitted(case_of(path))
    assert type(old._estimator) is type(new._estimator)
    assert encode(options_of(old._estimator), {}) == encode(options_of(new._estimator), {})
    again, solution = old._estimator.fit(old._design), old._fit.solution
    np.testing.assert_allclose(again.coefficients, solution.coefficients, rtol=2e-4, atol=2e-5)
    scale = np.abs(solution.covariance).max()
    np.testing.assert_allclose(again.covariance, solution.covariance, rtol=2e-4, atol=2e-5 * scale)


CALLS = {
    "anova": lambda model: model.anova(),
    "coefficients": lambda model: model.coefficients(),
    "differences": lambda model: model.lsmeans("A").diff("bonferroni"),
    "means as responses": lambda model: model.lsmeans("A", scale="response"),
    "predictions": lambda model: model.predict(rows().iloc[[3, 8, 17]], interval="confidence"),
    "limits for a reading": lambda model: model.predict(rows().iloc[[3, 8, 17]], interval="prediction"),
    "covariance parameters": lambda model: model.covariance_parameters(),
    "random effects": lambda model: model.random_effects("g"),
    "residuals": lambda model: model.residuals(),
    "influence": lambda model: model.influence(),
    "simulation": lambda model: model.simulate(seed=1),
}


@each_file
def test_an_old_model_answers_as_a_new_one(path):
    old, new = linfit.load(path), fitted(case_of(path))
    answered = 0
    for name, call in CALLS.items():
        found, expected = outcome(call, old), outcome(call, new)
        assert (found is None) == (expected is None), name
        if expected is not None and not (name == "coefficients" and path.stem in CODED_OTHERWISE):
            assert_same(found, expected)
            answered += 1
    assert answered >= 5


@each_file
def test_an_old_model_compares_with_a_new_one(path):
    case = case_of(path)
    larger = fitted(case, " + z")
    found, expected = outcome(linfit.compare, linfit.load(path), larger), outcome(linfit.compare, fitted(case), larger)
    assert (found is None) == (expected is None)
    if expected is not None:
        assert_same(found, expected)


@each_file
def test_a_stored_sentence_that_code_must_recognize_has_its_code(path):
    old, new = (model._fit.solution for model in (linfit.load(path), fitted(case_of(path))))
    today = {str(note): code_of(note) for note in (*new.notes, *new.remarks, *new.caveats)}
    for note in (*old.notes, *old.remarks, *old.caveats):
        if today.get(note) in RECOGNIZED:
            assert code_of(note) == today[note]


def test_several_responses_of_a_released_version_give_their_tests():
    tables = [linfit.load(path).manova().table for path in FOLDER.parent.glob("responses/*.linfit")]
    assert tables
    for table in tables:
        assert_same(table, several_responses().manova().table)


def test_the_offset_of_an_old_model_is_known_to_compare():
    path = FOLDER / "0.1.0-glm-offset.linfit"
    with pytest.raises(linfit.LinfitError, match="offset"):
        linfit.compare(linfit.load(path), linfit.fit("count ~ A + x + z", rows(), family="poisson"))
