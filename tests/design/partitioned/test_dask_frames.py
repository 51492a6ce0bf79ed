"""A Dask frame must give the answer of the same rows in memory."""

from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import linfit
from linfit import LinfitError, LinfitWarning
from linfit._base import memory
from linfit.design.partitioned import passes
from linfit.design.sample import PartitionedSample

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(autouse=True)
def _plain_dask():
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        yield


def from_parts(parts):
    return dd.from_map(lambda i: parts[i], range(len(parts)), meta=parts[0].iloc[:0], enforce_metadata=False)


def split(frame, cuts=(0, 0, 1, 150, 150, 420, 590)):
    """Two empty partitions, one of a single row, and a last one with no response."""
    return from_parts([frame.iloc[a:b] for a, b in zip(cuts, [*cuts[1:], len(frame)], strict=True)])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 1", {}),
        ("y ~ A*C(B) + x", {"weights": "w", "freq": "f", "like": "sas"}),
        ("y ~ A*x + x:z + I(x^2)", {"like": "jmp", "weights": "w"}),
        ("log(y) ~ 0 + A + x[A] + C(round(z / 2, 1))", {}),
        ("y ~ A + lot[A]&Random", {"method": "ems"}),
        ("y ~ A + x + (1 | lot)", {"like": "sas", "weights": "w"}),
        ("y ~ A + x + (x | lot) + (1 | B)", {"ddf": "kenward-roger"}),
        ("y ~ A + x + (1 | lot)", {"covariance": "empirical", "method": "ml", "freq": "f"}),
        ("scale(y) ~ A + center(z) + poly(scale(log(x)), 3)", {"freq": "f"}),
        ("y ~ A + bs(x, df=6) + bs(z, df=2, degree=1)", {"freq": "f"}),
        ("y ~ A + poly(x, 5)*poly(z, 3)", {}),
        ("y ~ C(scale(x) > 0) + cube(z)", {"functions": {"cube": lambda z: z**3}}),
    ],
)
def test_the_answer_is_that_in_memory(data, same_model, formula, options):
    model, expected = linfit.fit(formula, split(data), **options), linfit.fit(formula, data, **options)
    same_model(model, expected, rtol=1e-6 if "|" in formula else 1e-8)
    assert_frame_equal(model.predict(data[:9]).table, expected.predict(data[:9]).table, rtol=1e-6)
    assert len(model._design.summary) < len(data) or "(x |" in formula


@pytest.mark.parametrize(
    "convert",
    [
        lambda g: pd.Categorical(g.map({1: "z", 2: "a", 10: "m"}), ["m", "unused", "z", "a"]),
        lambda g: g.map({1: 1.0, 2: 2.0, 10: 2.1}).astype("float32"),
        lambda g: g.map({1: "1", 2: " ", 10: "10"}).astype(object),
        lambda g: g.map({1: True, 2: None, 10: False}),
        lambda g: pd.Timestamp("2024-01-01") + pd.to_timedelta(g.map({1: 0, 2: 24, 10: 30}), "h"),
        lambda g: pd.cut(g, [0, 1, 5, 20]),
        lambda g: g.map(Decimal),
        lambda g: g.astype("Int64").mask(g == 1),
    ],
)
def test_levels_are_spelt_and_ordered_as_in_memory(data, same_model, convert):
    data = data.sort_values("B").assign(B=lambda d: convert(d["B"]))
    same_model(linfit.fit("y ~ C(B)", split(data)), linfit.fit("y ~ C(B)", data))


def test_unknown_categories(data, same_model):
    frame = dd.from_pandas(data, npartitions=5).astype({"A": "category", "lot": "category"})
    assert not frame["A"].cat.known
    formula = "y ~ A + lot[A]"
    same_model(linfit.fit(formula, frame), linfit.fit(formula, data.astype({"A": "category", "lot": "category"})))


def test_the_role_of_a_column_of_objects_is_decided_by_all_partitions(data, same_model):
    data = data.astype({"x": object, "B": object})
    data.loc[500:540, "B"] = "other"
    same_model(linfit.fit("y ~ B + x", split(data)), linfit.fit("y ~ B + x", data))


def test_a_covariate_that_is_zero_in_a_cell_adds_no_column(data, same_model):
    data["x"] *= data["A"] != "low"
    model = linfit.fit("y ~ A + A:x", split(data), weights="w")
    assert model.anova(1).table.loc["A:x", "df"] == 2
    same_model(model, linfit.fit("y ~ A + A:x", data, weights="w"))


def test_far_from_zero_and_constant_columns(data, same_model):
    data = data.assign(y=data["y"] + 1e9, x=data["x"] + 1e8)
    same_model(linfit.fit("y ~ A + x", split(data)), linfit.fit("y ~ A + x", data))
    with pytest.warns(LinfitWarning, match="The response is constant"):
        linfit.fit("y ~ A + x", split(data.assign(y=0.1)))


@given(
    st.lists(st.tuples(st.floats(-1e12, 1e12) | st.sampled_from([0.0, 1e-300, 1.0]), st.integers(1, 4)), min_size=1),
    st.integers(1, 5),
)
def test_quantiles_over_partitions_are_numpys(rows, count):
    x, freq = np.array(rows).T
    parts = [(x[i::count], freq[i::count]) for i in range(min(count, len(x)))]
    sample = PartitionedSample(lambda summarize, merge: merge([summarize(*part) for part in parts]))
    repeated, shares = np.repeat(x, freq.astype(int)), np.linspace(0, 1, 8)
    np.testing.assert_allclose(sample.quantiles(shares), np.quantile(repeated, shares), atol=4e-16 * np.abs(x).max())


def test_save_load_and_compare(data, same_model, tmp_path):
    formulas = "y ~ A + (1 | lot)", "y ~ A + z + (1 | lot)"
    models = [linfit.fit(formula, split(data)) for formula in formulas]
    expected = linfit.compare(*(linfit.fit(formula, data) for formula in formulas))
    assert_frame_equal(linfit.compare(*models).table, expected.table, rtol=1e-6)
    models[0].save(tmp_path / "model.zip")
    same_model(linfit.load(tmp_path / "model.zip"), models[0])


def test_a_summary_can_be_refitted_without_a_random_term(data):
    design = linfit.fit("y ~ x + (1 | lot) + (1 | B)", split(data))._design
    fewer = design.with_layout(replace(design.layout, random=design.layout.random[:1]))
    expected = linfit.fit("y ~ x + (1 | lot)", data).stats["neg2ll"]
    assert linfit.REML().fit(fewer).stats["neg2ll"] == pytest.approx(expected, rel=1e-10)


def test_what_needs_rows_says_so(data, tmp_path):
    model = linfit.fit("y ~ A", split(data))
    calls = [model.fitted, model.residuals, model.influence, model.predict, model.design_matrix]
    for call in [*calls, lambda: model.save(tmp_path / "model.zip", data=True)]:
        with pytest.raises(LinfitError, match="needs the single rows"):
            call()
    for call in (lambda: model.predict(split(data)), lambda: linfit.fit_by("y ~ x", split(data), by="A")):
        with pytest.raises(LinfitError, match="Only fit takes a Dask frame"):
            call()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ A + cs(B | lot)", {}),
        ("y ~ A", {"covariance": "hc3"}),
        ("y ~ A", {"cluster": "lot"}),
        ("f ~ A", {"family": "poisson"}),
    ],
)
def test_methods_that_need_rows_are_refused_before_any_pass(data, formula, options):
    unreadable = dd.from_map(lambda i: 1 / 0, [0], meta=data.iloc[:0])
    with pytest.raises(LinfitError, match="needs the single rows"):
        linfit.fit(formula, unreadable, **options)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ xx", lambda d: d, "Did you mean 'x'"),
        ("y ~ z", lambda d: d.assign(z=d["z"].mask(d.index == 200, np.inf)), "z is inf in row 200 of partition 4"),
        ("y ~ z", lambda d: d.assign(z=d["z"].astype(str).mask(d.index == 200, "n/a")), "row 200 is 'n/a'"),
        ("y ~ x&Random", lambda d: d, "fractional values"),
        ("y ~ A", lambda d: d.iloc[:0], "no rows"),
        ("y ~ A", lambda d: d.assign(A=None), r"No row can be used.*A 600"),
        ("y ~ scale(x)", lambda d: d.assign(x=np.nan), "No row can be used"),
        ("y ~ scale(x)", lambda d: d.assign(x=0.1), "constant"),
        ("y ~ poly(z, 6)", lambda d: d, "less than the number of distinct values"),
        ("y ~ poly(log(z), 2)", lambda d: d, r"log\(z\) is -inf in row"),
        ("y ~ x", lambda d: d.assign(x=d["x"] * 1e200), "too large to square"),
        ("y ~ demean(x)", lambda d: d, "depends on other rows"),
    ],
)
def test_bad_input(data, formula, change, message):
    with pytest.raises(LinfitError, match=message):
        linfit.fit(formula, split(change(data)), functions={"demean": lambda x: x - x.mean()})


def test_nested_codes_left_numeric_are_noticed(data):
    with pytest.warns(LinfitWarning, match="look like level codes"):
        linfit.fit("y ~ A + lot[A]", split(data))


def test_data_that_changes_between_passes_is_refused(data):
    sizes = iter([500, 400])
    with pytest.raises(LinfitError, match="changed between two passes"):
        linfit.fit("y ~ x", dd.from_map(lambda i: data[: next(sizes)], [0], meta=data.iloc[:0]))


@pytest.mark.parametrize(("formula", "cause"), [("y ~ (1 | id)", "id has"), ("y ~ (1 | lot:B:z)", "cells or more")])
def test_summaries_larger_than_memory_are_refused(data, monkeypatch, formula, cause):
    monkeypatch.setattr(memory, "installed_bytes", lambda: 1e5)
    with pytest.raises(LinfitError, match=f"would not fit in memory.*{cause}"):
        linfit.fit(formula, split(data.assign(id=range(len(data)))))


def test_parquet_directories_patterns_and_large_files(data, same_model, tmp_path, monkeypatch):
    data["A"] = pd.Categorical(data["A"], ["mid", "low", "high"])
    (tmp_path / "set").mkdir()
    for number in range(3):
        data[200 * number :][:200].to_parquet(tmp_path / "set" / f"part{number}.parquet")
    data.to_parquet(tmp_path / "hive", partition_cols=["lot"])
    data.to_parquet(tmp_path / "one.parquet", row_group_size=100)
    formula = "y ~ A + x + (1 | lot)"
    expected = linfit.fit(formula, data)
    monkeypatch.setattr(passes, "_BYTES_PER_VALUE", 1e12)
    for name in ("set", "set/part*.parquet", "hive", "one.parquet"):
        model = linfit.fit(formula, tmp_path / name)
        assert not model._design.holds_rows
        same_model(model, expected, rtol=1e-6)


def test_parquet_keeps_decimals_numeric(data, same_model, tmp_path):
    data = data.assign(z=data["z"].map(Decimal), flag=(data["B"] > 1).astype(object).mask(data.index == 5, None))
    for number in range(2):
        data[300 * number :][:300].to_parquet(tmp_path / f"{number}.parquet")
    with dask.config.set({"dataframe.convert-string": True}):
        same_model(linfit.fit("y ~ flag + z", tmp_path), linfit.fit("y ~ flag + z", data))


def test_bad_parquet_data_sets(data, tmp_path):
    for path in (tmp_path, tmp_path / "*.parquet"):
        with pytest.raises(LinfitError, match="Parquet"):
            linfit.fit("y ~ A", path)
    data.to_parquet(tmp_path / "a.parquet")
    (tmp_path / "b.parquet").write_text("y,A\n1,a\n")
    with pytest.raises(LinfitError, match="Cannot read.*b.parquet"):
        linfit.fit("y ~ A", tmp_path)
    data[["y"]].to_parquet(tmp_path / "b.parquet")
    with pytest.raises(LinfitError, match="same columns"):
        linfit.fit("y ~ A", tmp_path)


@pytest.mark.parametrize("key", ["A", "B"])
def test_a_data_set_may_lack_a_value_of_its_key(data, key, tmp_path):
    data = data.astype({"B": "Int64"})
    data.loc[:9, "B"] = None
    data.to_parquet(tmp_path / "set", partition_cols=[key])
    found = linfit.fit(f"y ~ {key}", tmp_path / "set")
    assert_frame_equal(found.anova().table, linfit.fit(f"y ~ C({key})", data).anova().table)


def test_the_index_of_a_data_set_is_a_column(data, tmp_path):
    data.set_index(["A", "lot"]).to_parquet(tmp_path / "part.parquet")
    assert_frame_equal(linfit.fit("y ~ A + lot", tmp_path).anova().table, linfit.fit("y ~ A + lot", data).anova().table)
