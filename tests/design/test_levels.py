"""Levels are values, not their spelling: they merge, sort and match by value, from every source."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import linfit
from linfit.design.columns import Columns
from linfit.design.levels import level_codes

START = pd.Timestamp("2024-03-01")
HOURS = pd.to_timedelta([240, 12, 48, 0], "h")
HALF_HOURS = pd.date_range("2024-10-27 02:00+02:00", periods=4, freq="30min")
# Each column has four values, of which these are the ranks.
RANKS = [3, 1, 2, 0]
COLUMNS = {
    "durations": pd.Series(HOURS),
    "negative durations": pd.Series(HOURS - pd.Timedelta(days=3)),
    "python durations": pd.Series(HOURS.to_pytimedelta(), dtype=object),
    "dates": pd.Series(START + HOURS),
    "python dates": pd.Series([datetime.date(2024, 1, day) for day in (30, 2, 10, 1)]),
    "zoned": pd.Series((START + HOURS).tz_localize("Asia/Tokyo")),
    "the clock goes back": pd.Series(HALF_HOURS[RANKS].tz_convert("Europe/Paris")),
    "long": pd.Series([10**17 + rank for rank in RANKS], dtype="Int64"),
    "long text": pd.Series([str(10**17 - 2 + rank) for rank in RANKS]),
    "long decimals": pd.Series([Decimal(10**17 + rank) for rank in RANKS]),
    "single": pd.Series(np.float32([10.1, 0.2, 2.3, 0.1])),
}  # fmt: skip


def study(name):
    column = pd.concat([COLUMNS[name]] * 3, ignore_index=True)
    data = pd.DataFrame({"g": column, "y": np.tile(RANKS, 3) + np.repeat([-0.1, 0, 0.1], 4)})
    return data.reindex(range(13)).fillna({"y": 0})  # and a row without a level


def from_source(data, source, folder):
    if source == "polars":
        return pytest.importorskip("polars").from_pandas(data)
    if source == "arrow":
        return pytest.importorskip("pyarrow").Table.from_pandas(data)
    if source == "arrow types":
        return pytest.importorskip("pyarrow").Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)
    if source == "data set":
        pytest.importorskip("dask.dataframe")
        table = pytest.importorskip("pyarrow").Table.from_pandas(data).replace_schema_metadata()
        for start in (0, 3, 6, 9, 12):
            pytest.importorskip("pyarrow.parquet").write_table(table.slice(start, 3), folder / f"{start}.parquet")
        return folder
    return data


@pytest.mark.parametrize("source", ["pandas", "polars", "arrow", "arrow types", "data set"])
@pytest.mark.parametrize("name", COLUMNS)
def test_levels_sort_and_match_by_value(name, source, tmp_path):
    data = study(name)
    model = linfit.fit("y ~ C(g)", from_source(data, source, tmp_path))
    means = model.lsmeans("g")
    assert_allclose(means.table["estimate"], range(4), atol=1e-9)
    assert list(means.table.index) == list(linfit.fit("y ~ C(g)", data).lsmeans("g").table.index)
    for row, rank in enumerate(RANKS):
        assert model.predict(data.iloc[[row]]).table["estimate"].item() == pytest.approx(rank)
    assert_allclose(means.diff(control=data.g.iloc[3]).table["estimate"].abs(), [1, 2, 3])


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        ([7, "7", 7.0, "a"], [7, "a"]),
        ([0.1 + 0.2 - 0.3, 0.0, 1e-18, 1.5], [0.0, 1e-18, 1.5]),
        (["007", "7"], ["007", "7"]),
        ([0.1 * 3, 0.3, sum([0.1] * 10), 1], [0.3, 1.0]),
        ([float(np.float32(0.1)), 0.1, 2**-15], [2**-15, 0.1]),
        ([1 / 3, 1 / 3 + 1e-12], [1 / 3, 1 / 3 + 1e-12]),
        ([START, START.date(), "2024-03-01"], ["2024-03-01"]),
        ([START.tz_localize("UTC"), START.tz_localize("UTC").tz_convert("Asia/Tokyo")], ["2024-03-01 00:00:00+00:00"]),
    ],
)
def test_equal_values_are_one_level(values, levels):
    assert Columns({"g": pd.Series(values, dtype=object)}).levels("g")[1] == levels


def test_what_answers_to_a_level():
    assert level_codes([0.3, 7, 10**17 + 1], [0.1 * 3, np.float32(0.3), "7.0", str(10**17 + 1), 10**17]) == [
        0,
        0,
        1,
        2,
        -1,
    ]
    assert level_codes([0, 1.5], [0.1 + 0.2 - 0.3, 1e-18]) == [0, -1]
    assert level_codes([0.33333334, 2 / 3], [1 / 3, np.float32(2 / 3), 2 / 3 + 1e-9]) == [0, 1, -1]
    assert level_codes(["007", "8"], ["7", 7, 8.0, None]) == [-1, 0, 1, -1]
    assert level_codes(["2024-03-01 09:00:00+09:00"], [START.tz_localize("UTC"), START]) == [0, -1]


@pytest.mark.parametrize("pair", [("a", "a "), ("caf\u00e9", "cafe\u0301"), (0.1, 1000.1 - 1000)])
def test_levels_that_look_alike_are_warned_of(pair):
    with pytest.warns(linfit.LinfitWarning, match="look alike"):
        linfit.fit("y ~ C(g)", {"g": list(pair) * 2, "y": [1.0, 2, 4, 3]})


def visits(steps):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"id": np.repeat(range(25), len(steps)), "step": np.tile(steps, 25)})
    return data.assign(y=rng.normal(size=(25, max(steps) + 1)).cumsum(axis=1)[:, steps].ravel())


CLOCKS = {
    "days": lambda step: START + pd.to_timedelta(step, "D"),
    "weeks": lambda step: pd.to_timedelta(7 * step, "D"),
    "months": lambda step: step.map(lambda months: START + pd.DateOffset(months=months)),
    "summer time": lambda step: (START + pd.to_timedelta(28 + step, "D")).dt.tz_localize("Europe/Paris"),
    "quarters": lambda step: step.map(lambda quarters: pd.Period("2023Q3") + quarters),
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("steps", [[0, 1, 2, 3], [0, 1, 2, 4, 5], [0, 1, 2, 11]], ids=["even", "skipped", "uneven"])
def test_gaps_in_time_count_as_they_do_for_numbers(clock, steps):
    data = visits(steps)
    wanted = linfit.fit("y ~ ar1(step | id)", data)
    found = linfit.fit("y ~ ar1(time | id)", data.assign(time=CLOCKS[clock](data.step)))
    assert found.stats["neg2ll"] == pytest.approx(wanted.stats["neg2ll"])
    assert [note.code for note in found._fit.layout.notes] == [note.code for note in wanted._fit.layout.notes]


def test_a_date_is_a_factor_that_says_so_and_days_in_a_call():
    data = visits([0, 1, 2, 5]).assign(date=lambda d: START + pd.to_timedelta(d.step, "D"))
    assert "I(date)" in " ".join(linfit.fit("y ~ date", data).anova().notes)
    assert "I(date)" not in " ".join(linfit.fit("y ~ C(date)", data).anova().notes)
    trend, wanted = linfit.fit("y ~ I(date)", data), linfit.fit("y ~ step", data)
    assert_allclose(trend.coefficients().table.iloc[1], wanted.coefficients().table.iloc[1])
    for new in (START, START.date(), "2024-03-01"):
        assert_allclose(trend.predict({"date": [new]}).table, wanted.predict({"step": [0]}).table)
    zoned = linfit.fit("y ~ I(date)", data.assign(date=data.date.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")))
    assert_allclose(zoned.coefficients().table, trend.coefficients().table)
    after = linfit.fit("y ~ I(date > '2024-03-02')", data)
    assert_allclose(after.fitted(), linfit.fit("y ~ I(step > 1)", data).fitted())


def test_the_event_coding_is_that_of_the_whole_column():
    data = pd.DataFrame({"time": range(1, 9), "status": [1] * 6 + [2] * 2, "x": [3, 1, 4, 1, 5, 9, np.nan, np.nan]})
    with pytest.raises(linfit.LinfitError, match="censored"):
        linfit.fit("Surv(time, status) ~ x", data)


def test_a_column_that_is_a_factor_elsewhere_is_not_silently_one_before_a_bar():
    data = visits([0, 1, 2])
    with pytest.raises(linfit.LinfitError, match=r"\(I\(step\) \| id\)"):
        linfit.fit("y ~ C(step) + (step | id)", data)
    assert linfit.fit("y ~ C(step) + (I(step) | id)", data).random_covariance("id").table.shape == (2, 2)
