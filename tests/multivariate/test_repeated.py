import numpy as np
import pandas as pd
import pytest
from scipy import stats

import linfit
from linfit import LinfitError, LinfitWarning

SIX = "cbind(y1, y2, y3, y4, y5, y6) ~ "
WITHIN = {"side": ["l", "r"], "time": [1, 2, 4]}


@pytest.fixture
def long(wide):
    data = wide.assign(id=wide.index).melt(["id", "A", "B", "x", "w"], var_name="cell", value_name="y")
    cell = data.pop("cell").str[1].astype(int) - 1
    return data.assign(side=np.array(["l", "r"])[cell // 3], time=np.array([1, 2, 4])[cell % 3]).sample(
        frac=1, random_state=0
    )


def test_two_within_factors_agree_with_car(wide):
    # car 3.1, Anova(lm(cbind(...) ~ A*B), idesign = ~side*time, type = 3) under sum contrasts
    r = linfit.fit(SIX + "A*B", wide).repeated(WITHIN)
    assert r.between.table.loc["A", ["ss", "F", "p"]].tolist() == pytest.approx([42.43309012, 5.297292714, 0.02447727])
    expected = {
        "side": [11.6197211219, 4.3593879315, 0.06085975166, 0.06085975166, 0.06085975166],
        "time": [11.2891974776, 3.5411103763, 0.04642439529, 0.0558356369, 0.04683655931],
        "side:time:A:B": [29.8978545491, 2.5649491123, 0.06674672716, 0.0793869135, 0.06723468647],
    }
    for label, values in expected.items():
        assert r.within.table.loc[label, ["ss", "F", "p", "p_gg", "p_hf"]].tolist() == pytest.approx(values)
    sphericity = r.sphericity.table[["mauchly", "p", "gg", "hf"]]
    assert sphericity.loc["time"].tolist() == pytest.approx([0.8268987321, 0.3865998045, 0.8524413257, 0.992918708])
    assert sphericity.loc["side"].fillna(-1).tolist() == [1, -1, 1, 1]
    assert r.table.index.tolist() == [*r.between.table.index, *r.within.table.index]


def test_eta_squared_from_cars_sums_of_squares(wide):
    m = linfit.fit(SIX + "A*B", wide)
    errors, time, of_b = 44.05684342 + 29.31992618 + 35.06842743 + 64.10973194, 11.2891974776, 6.256093117
    row = m.repeated(WITHIN).table.loc["time"]
    assert [row.partial_eta2, row.generalized_eta2] == pytest.approx(
        [time / (time + 35.06842743), time / (time + errors)]
    )
    table = m.repeated(WITHIN, observed="B").table
    variation = errors + table.ss[table.index.str.contains("B")].sum()
    assert table.generalized_eta2[["time", "time:B"]].tolist() == pytest.approx(
        [time / (time + variation), of_b / variation]
    )


@pytest.mark.parametrize("between", ["A*B", "A + x", "1"])
def test_long_data_give_the_table_of_wide_data(wide, long, between):
    before = long.copy()
    found = linfit.repeated(f"y ~ ({between})*side*time".replace("(1)*", ""), long, subject="id")
    expected = linfit.fit(SIX + between, wide).repeated(WITHIN)
    for name in ("between", "within", "sphericity", "multivariate"):
        pd.testing.assert_frame_equal(getattr(found, name).table, getattr(expected, name).table)
    pd.testing.assert_frame_equal(found.contrasts().table, expected.contrasts().table)
    pd.testing.assert_frame_equal(long, before)


def test_incomplete_subjects_and_replicates_warn(long):
    gaps = long.assign(y=long.y.mask((long.id == 5) & (long.time == 2)))
    with pytest.warns(LinfitWarning, match="1 of 17 subjects lack a reading, and are left out: 5"):
        found = linfit.repeated("y ~ A*side*time", gaps, "id")
    pd.testing.assert_frame_equal(found.table, linfit.repeated("y ~ A*side*time", long.query("id != 5"), "id").table)
    with pytest.warns(LinfitWarning, match="their mean is used"):
        found = linfit.repeated("y ~ A*time", long, "id")
    means = long.groupby(["id", "A", "time"], as_index=False).y.mean()
    pd.testing.assert_frame_equal(found.table, linfit.repeated("y ~ A + time", means, "id").table)


def test_like_chooses_the_sums_of_squares(long):
    found, expected = (linfit.repeated("y ~ A*B*side*time", long, "id", **own) for own in ({"like": "r"}, {"type": 1}))
    pd.testing.assert_frame_equal(found.table, expected.table)


def test_numeric_group_codes_warn(long):
    coded = long.assign(A=long.A.map({"a": 1, "b": 2, "c": 3}))
    with pytest.warns(LinfitWarning, match="A is numeric"):
        linfit.repeated("y ~ A*side*time", coded, "id")
    expected = linfit.repeated("y ~ A*side*time", long, "id").table
    pd.testing.assert_frame_equal(linfit.repeated("y ~ A*side*time", coded, "id", categorical=["A"]).table, expected)


def test_labels_that_repeat_across_groups_and_dates(long):
    data = long.query("side == 'l'")
    expected = linfit.repeated("y ~ A*time", data, "id").contrasts().table
    data = data.assign(id=data.id // 3, time=pd.Timestamp("2024-01-08") + pd.to_timedelta(data.time, "D"))
    pd.testing.assert_frame_equal(linfit.repeated("y ~ A*time", data, ["A", "id"]).contrasts().table, expected)
    with pytest.raises(LinfitError, match=r"subject=\['A', 'id'\]"):
        linfit.repeated("y ~ A*time", data, "id", within="time")


def test_contrasts_are_paired_tests_and_polynomials_add_up(wide):
    r = linfit.fit("cbind(y1, y2, y3) ~ 1", wide).repeated({"time": [1, 2, 4]})
    y = wide[["y1", "y2", "y3"]].to_numpy()
    families = [
        ("consecutive", None, {"2 - 1": [-1, 1, 0], "4 - 2": [0, -1, 1]}),
        ("pairwise", None, {"1 - 4": [1, 0, -1]}),
        ("helmert", None, {"1 - later": [1, -0.5, -0.5], "2 - later": [0, 1, -1]}),
        ("control", 1, {"2 - 1": [-1, 1, 0], "4 - 1": [-1, 0, 1]}),
        ("mean", None, {"1 - others": [1, -0.5, -0.5], "2 - others": [-0.5, 1, -0.5]}),
    ]
    for kind, control, rows in families:
        table = r.contrasts(kind, control=control).table
        for label, row in rows.items():
            expected = [17 * (y @ row).mean() ** 2, stats.ttest_1samp(y @ row, 0).pvalue]
            assert table.loc[(f"time {label}", "Mean"), ["ss", "p"]].tolist() == pytest.approx(expected)
    assert r.contrasts().table.p.iloc[0] == pytest.approx(stats.ttest_1samp(y @ [-4, -1, 5], 0).pvalue)
    both = linfit.fit(SIX + "A", wide).repeated(WITHIN)
    assert both.contrasts().table.ss.sum() == pytest.approx(both.within.table.ss.sum())


def test_fewer_subjects_than_readings_keep_the_univariate_tests(wide):
    r = linfit.fit(SIX + "1", wide.head(4)).repeated({"time": 6})
    long = wide.head(4).filter(like="y").assign(id=list("abcd")).melt("id")
    assert r.within.table.F.item() == pytest.approx(linfit.fit("value ~ variable + id", long).anova().table.F.iloc[0])
    assert r.within.table.p_gg.notna().all()
    assert r.multivariate.table.F.isna().all()
    assert r.sphericity.table.mauchly.isna().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda w, d: linfit.fit(SIX + "A", w).repeated({"time": [1, 2, 3]}), "3 levels, and there are 6"),
        (lambda w, d: linfit.fit(SIX + "A", w).repeated("time"), "takes a dict"),
        (lambda w, d: linfit.fit(SIX + "A", w).repeated({"t": [1, 1, 2, 3, 4, 5]}), "different levels"),
        (lambda w, d: linfit.fit(SIX + "A", w).repeated({"A": 6}), "another name"),
        (lambda w, d: linfit.fit(SIX + "0 + A", w).repeated({"t": 6}), "intercept"),
        (lambda w, d: linfit.fit(SIX + "A", w).repeated({"t": 6}, observed="sex"), "Unknown variable"),
        (lambda w, d: linfit.fit(SIX + "A", w).repeated({"t": 6}).contrasts("poly", control=1), "no control"),
        (lambda w, d: linfit.repeated("y ~ time + (1 | id)", d, "id"), "fixed terms alone"),
        (lambda w, d: linfit.repeated("y ~ time + offset(x)", d, "id"), "fixed terms alone"),
        (lambda w, d: linfit.repeated("y ~ A", d, "id"), "varies within id"),
        (lambda w, d: linfit.repeated("y ~ log(time)", d, "id"), "plain factor"),
        (lambda w, d: linfit.repeated("y ~ time + z", d.assign(z=d.y**2), "id"), "mixed model"),
        (lambda w, d: linfit.repeated("y ~ A*time", d, "id", within=["A", "time"]), "Leave it out of within"),
        (lambda w, d: linfit.repeated("y ~ time", d, "subject"), "Unknown column"),
    ],
)
def test_refusals(wide, long, call, message):
    with pytest.raises(LinfitError, match=message):
        call(wide, long)
