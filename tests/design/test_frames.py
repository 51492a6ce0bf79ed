"""The answer depends on the values alone, and the caller's data stays the caller's."""

import copy
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import linfit

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")

FORMULA = "y ~ A*x + C(g)"


def table(data, formula=FORMULA):
    return linfit.fit(formula, data, weights="w").coefficients().table


def with_gaps(data):
    columns = data.to_dict("list")
    for row, name in enumerate(columns):
        columns[name][row] = None
    return columns


@pytest.mark.parametrize(
    "make",
    [
        dict,
        lambda c: {name: np.array(values) for name, values in c.items()},
        lambda c: {name: tuple(values) for name, values in c.items()},
        lambda c: pd.DataFrame(c).convert_dtypes(),
        lambda c: pd.DataFrame(c).convert_dtypes(dtype_backend="pyarrow"),
        lambda c: pd.DataFrame(c, dtype=object),
        lambda c: pd.DataFrame(c).set_axis([0] * 48),
        pl.DataFrame,
        lambda c: pl.DataFrame(c).cast({"A": pl.Categorical, "x": pl.Int16, "y": pl.Float32}),
        lambda c: pl.DataFrame(c).cast({"A": pl.Enum(["a", "b", "c"]), "x": pl.Decimal(6, 2)}),
        lambda c: pl.DataFrame(c).with_columns(unused=pl.concat_list("x", "y"), other=pl.struct("x")),
        pa.table,
        lambda c: pa.concat_tables([pa.table(c)[:20], pa.table(c)[20:]]),
        lambda c: pa.table(c | {"A": pa.array(pd.Categorical(c["A"]))}),
    ],
)
def test_every_frame_library(data, make):
    assert_frame_equal(table(make(with_gaps(data))), table(data[5:]), rtol=1e-11)


@pytest.mark.parametrize(
    "dtype",
    ["int8", "uint8", "uint64", "float16", "float32", "Int32", "Float32", "int64[pyarrow]", ">f8", object, Decimal],
)
def test_every_dtype_of_numbers(data, dtype):
    numbers = {n: data[n].map(dtype) if dtype is Decimal else data[n].astype(dtype) for n in ("x", "y", "g", "w")}
    assert_frame_equal(table(data.assign(**numbers)), table(data), rtol=1e-11)


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(object),
        lambda a: a.astype("string[python]"),
        lambda a: a.astype("string[pyarrow]"),
        lambda a: a.astype(pd.ArrowDtype(pa.large_string())),
        lambda a: a.astype(pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
        lambda a: a.astype("category"),
        lambda a: a.astype(pd.CategoricalDtype(["unused", "a", "b", "c"], ordered=True)),
        lambda a: a.map(str.encode),
    ],
)
def test_every_dtype_of_text(data, convert):
    assert_frame_equal(table(data.assign(A=convert(data["A"]))), table(data), rtol=1e-11)


@pytest.mark.parametrize("make", [dict, pl.DataFrame, pa.table, lambda c: pd.DataFrame(c).convert_dtypes()])
def test_booleans_and_dates_are_factors(data, make):
    days = pd.Timestamp("2024-02-28") + pd.to_timedelta(data["g"] % 3, "D")
    columns = with_gaps(data[["y", "w"]].assign(flag=data["x"] > 20, day=days.dt.date))
    found = table(make(columns), "y ~ flag + day")
    assert list(found.index) == ["Intercept", "flag[True]", "day[2024-02-29]", "day[2024-03-01]"]
    expected = table(data.assign(flag=1.0 * (data["x"] > 20))[4:], "y ~ flag + C(mod(g, 3))")
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("make", [dict, pl.DataFrame, pa.table])
def test_long_identifiers_stay_distinct_beside_a_missing_one(data, make):
    columns = data.to_dict("list") | {"g": [None, *(2**60 + int(g) for g in data["g"][1:])]}
    np.testing.assert_allclose(table(make(columns)), table(data[1:]), rtol=1e-10)


def test_levels_sort_by_value_or_follow_the_categorical(data):
    def levels(values):
        return list(linfit.fit("y ~ C(A)", data.assign(A=values)).lsmeans("A").table.index)

    assert levels(np.resize([10, 9, -1], 48)) == [-1, 9, 10]
    assert levels(np.resize(["10", "9", "1.5"], 48)) == ["1.5", "9", "10"]
    assert levels(pd.Categorical(data["A"], ["c", "a", "b"])) == ["c", "a", "b"]


@pytest.mark.parametrize("method", ["ols", "ems", "reml"])
@pytest.mark.parametrize("as_dict", [False, True])
def test_the_data_is_not_changed_and_not_watched(data, method, as_dict):
    def spoil(x):
        x *= 2
        return x

    data["A"] = pd.Categorical(data["A"])
    given = {name: data[name].to_numpy(copy=True) for name in data} if as_dict else data
    before = copy.deepcopy(given)
    formula = "y ~ A + spoil(x)" + ("" if method == "ols" else " + g&Random")
    model, expected = (linfit.fit(formula, d, method, weights="w", functions={"spoil": spoil}) for d in (given, before))
    assert_frame_equal(pd.DataFrame(given), pd.DataFrame(before))
    if as_dict:
        for values in given.values():
            values[:] = values[0]
    else:
        data.iloc[:, :] = data.iloc[[0] * len(data)].to_numpy()
        data.index.name = "renamed"
    assert str(model.summary()) == str(expected.summary())
    assert_frame_equal(model.predict(interval="prediction").table, expected.predict(interval="prediction").table)
    assert model.residuals().equals(expected.residuals())


def test_intervals_sort_by_their_ends(data):
    bands = pd.cut(data["x"], [0, 5, 13, 40])
    means = linfit.fit("y ~ band", data.assign(band=bands.astype("interval"))).lsmeans("band")
    assert list(means.table.index) == list(map(str, bands.cat.categories))
