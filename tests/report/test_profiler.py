"""The profiler gives the numbers of `predict`: in its table, in its plot, and live in a browser."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from report.browser import CHROMIUM, Browser

import linfit

MARKUP = ["</script><script>document.title='run'</script>", "<img src=x onerror=\"document.title='run'\">", "a&amp;'b"]
NAME = "<b>dose</b> 'mg'"
ENDS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 120
    frame = pd.DataFrame({"x": rng.uniform(0, 10, n), "z": rng.uniform(1, 3, n), "year": rng.integers(2000, 2021, n)})
    frame["A"] = np.resize(["Week 12", "Week 2", "Week 4"], n)
    frame["B"] = np.resize(["u", "v"], n)
    frame["g"] = rng.integers(8, size=n)
    eta = np.sin(frame.x / 2) + 0.1 * frame.x * (frame.A == "Week 2") + 0.3 * frame.z + rng.normal(size=8)[frame.g] / 2
    frame["y"] = 5 + eta + rng.normal(size=n) / 2
    frame["event"] = (rng.uniform(size=n) < 1 / (1 + np.exp(1 - eta))).astype(int)
    frame["grade"] = pd.cut(eta + rng.logistic(size=n), [-np.inf, 0, 1.5, np.inf], labels=["poor", "fair", "good"])
    return frame.assign(**{"<i>": np.resize(MARKUP, n), NAME: frame.x})


def predicted(model, rows, alpha=0.05):
    rows = pd.DataFrame(rows)
    table = model.predict(rows, "confidence", random=False, scale="response", alpha=alpha).table
    return table.loc[list(enumerate(rows["grade"]))] if "grade" in rows else table


def test_the_table_and_the_plot_are_those_of_predict(data):
    model = linfit.fit("log(y) ~ A * x + I(x^2) + z + (1 | g)", data)
    profiler = pickle.loads(pickle.dumps(model.profiler(at={"z": 2.345}, alpha=0.1)))
    assert profiler.settings == {"A": "Week 2", "x": pytest.approx(data.x.mean()), "z": 2.345}
    rows = pd.DataFrame([profiler.settings | {name: value} for name, value in profiler.table.index])
    assert_allclose(profiler.table, predicted(model, rows, 0.1))
    assert_allclose(profiler.prediction, predicted(model, pd.DataFrame([profiler.settings]), 0.1).iloc[0])
    by_level, along_x, _ = profiler.plot().figure.axes
    assert [label.get_text() for label in by_level.get_xticklabels()] == ["Week 2", "Week 4", "Week 12"]
    x, drawn = along_x.lines[0].get_data()
    assert_allclose(drawn, predicted(model, profiler.settings | {"x": x}).estimate)


def test_a_nested_level_starts_within_its_parent(data):
    model = linfit.fit("y ~ B + lot[B]", data.assign(lot=data.B + data.A))
    assert model.profiler(at={"lot": "vWeek 4"}).settings == {"B": "v", "lot": "vWeek 4"}


def test_a_page_stays_small_with_many_levels():
    cells = pd.MultiIndex.from_product([range(120), list("abcde"), range(2)], names=["v", "site", "copy"]).to_frame(
        False
    )
    model = linfit.fit("y ~ C(v) * site", cells.assign(y=np.sin(np.arange(1200) ** 2)))
    assert len(model.profiler()._repr_html_()) < 80_000  # its covariance matrix alone has 360,000 numbers


def test_a_model_too_large_to_be_live_is_drawn(data, monkeypatch):
    monkeypatch.setattr("linfit.diagnostics.profiler.live._MOST_NUMBERS", 10)
    shown = linfit.fit("y ~ x", data).profiler()._repr_html_()
    assert "<img" in shown and "<script" not in shown and "too large" in shown


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: linfit.fit("y ~ 1", d).profiler(), "no fixed term"),
        (lambda d: linfit.fit("y ~ x", d).profiler({"X": 1}), "Did you mean 'x'"),
        (lambda d: linfit.fit("y ~ x", d).profiler({"x": [1, 2]}), "finite number"),
        (lambda d: linfit.fit("y ~ A", d).profiler({"A": "Week 3"}), "Unknown level"),
        (lambda d: linfit.fit("y ~ x", d).profiler("x"), "takes a dict"),
        (lambda d: linfit.fit("y ~ x", d).profiler(scale="log"), "Unknown scale"),
        (lambda d: linfit.fit("y ~ x + z", d).profiler().plot(pyplot.subplots()[1]), "takes 2 matplotlib axes"),
    ],
)
def test_bad_arguments(call, message, data):
    with pytest.raises(linfit.LinfitError, match=message):
        call(data)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not CHROMIUM:
        pytest.skip("needs Chromium")
    opened = Browser(tmp_path_factory.mktemp("profile"))
    yield opened
    opened.close()


STATE = """[...document.querySelectorAll(".trace")].map((box) => {
    const field = box.querySelector("label").lastChild, svg = box.querySelector("svg").getBoundingClientRect();
    return {
        name: box.querySelector("label").firstChild.textContent,
        value: field.selectedOptions ? field.selectedOptions[0].textContent : +field.value,
        levels: field.options && [...field.options].map((option) => option.textContent),
        line: box.querySelector(".line").getAttribute("d"),
        band: box.querySelector(".band, .bars").getAttribute("d"),
        box: [svg.left, svg.top, svg.width, svg.height],
    };
})"""
AXIS = """[...document.querySelectorAll(".traces text")].map((tick) => [+tick.getAttribute("y"), +tick.textContent])"""


def points(path):
    return np.array(re.findall(r"(-?[0-9.]+),(-?[0-9.]+)", path), float)


def check_page(browser, model):
    """What the page shows, read as a person would, is what `predict` gives. Returns the settings."""
    panels = browser.evaluate(STATE)
    settings = {panel["name"]: panel["value"] for panel in panels}
    expected = predicted(model, pd.DataFrame([settings]))[ENDS].iloc[0]
    readout = browser.evaluate("document.querySelector('output').textContent")
    if np.isnan(expected.estimate):
        assert readout.endswith("not estimable")
        return settings
    shown = re.fullmatch(r".* = (\S+), 95% CI \((\S+), (\S+)\)", readout).groups()
    assert_allclose(np.array(shown, float), expected, rtol=6e-6)  # six digits are shown
    pixels, ticks = np.array(browser.evaluate(AXIS)).T
    on_axis = np.polynomial.Polynomial.fit(pixels, ticks, 1)
    controls = model.profiler()._traces
    for panel, control in zip(panels, controls, strict=True):
        along = panel.get("levels") or control.table.index.to_numpy(float)
        table = predicted(model, settings | {panel["name"]: along})
        band = on_axis(points(panel["band"])[:, 1])
        edges = band.reshape(-1, 2).T if panel.get("levels") else [band[: len(table)], band[: len(table) - 1 : -1]]
        drawn = np.column_stack([on_axis(points(panel["line"])[:, 1]), *edges])
        assert_allclose(drawn, table[ENDS], atol=1e-4 * np.ptp(ticks))
    return settings


def drag(browser, number, share):
    left, top, width, height = browser.evaluate(STATE)[number]["box"]
    browser.drag((left + width / 2, top + height / 2), (left + share * width, top + height / 3))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x * A * B + x:z", {}),
        ("y ~ bs(x, df=5) + A + z", {}),
        ("event ~ x + A * z", {"family": "binomial"}),
        ("event ~ x + A", {"family": "binomial", "link": "probit"}),
        ("y ~ x + A", {"family": "gamma", "link": "inverse"}),
        ("log(y + 1) ~ x + A + (x | g)", {"ddf": "satterthwaite"}),
        ("y ~ x * A + (1 | g)", {"ddf": "kenward-roger"}),
        ("y ~ year * A + I(year^2) + I(year^3)", {}),
        ("y ~ x * A + I(x / z) + bent(z)", {"like": "jmp", "functions": {"bent": lambda z: np.abs(z - 2)}}),
        ("grade ~ x + A", {"family": "ordinal"}),
        ("grade ~ x + A", {"family": "multinomial"}),
        ("y ~ x + A + cut(x, 3)", {}),
        ('y ~ x + A + I(A == "Week 4"):x', {}),
    ],
)
@pytest.mark.filterwarnings("ignore::linfit.LinfitWarning")
def test_the_page_of_a_loaded_model_follows_the_mouse_and_the_keys(formula, options, data, browser, tmp_path):
    linfit.fit(formula, data, **options).save(tmp_path / "model")
    model = linfit.load(tmp_path / "model", options.get("functions"))
    model.profiler().export(tmp_path / "page.html")
    browser.open(tmp_path / "page.html")
    first = next(iter(start := check_page(browser, model)))
    drag(browser, 0, 0.8)
    dragged = check_page(browser, model)
    assert dragged[first] > start[first]
    browser.press("ArrowLeft", "ArrowLeft", "Tab", "Tab", "ArrowDown")
    keyed = check_page(browser, model)
    assert start[first] < keyed[first] < dragged[first] and keyed["A"] == "Week 4"
    drag(browser, 1, 0.95)
    drag(browser, len(start) - 1, 0.95)
    assert check_page(browser, model)["A"] == "Week 12"
    assert (tmp_path / "page.html").stat().st_size < 60_000


def test_labels_that_look_like_markup_stay_text(data, browser, tmp_path):
    model = linfit.fit(f"y ~ `{NAME}` * `<i>`", data)
    model.export(tmp_path / "page.html", model.profiler(), plots=False)
    model.profiler().export(tmp_path / "alone.html")
    browser.open(tmp_path / "alone.html")
    assert browser.evaluate(STATE)[1]["levels"] == sorted(MARKUP)
    browser.evaluate("document.querySelector('[type=text]').select()")
    browser.call("Input.insertText", text="7.5")
    browser.press("Tab", "End")
    assert check_page(browser, model) == {NAME: 7.5, "<i>": MARKUP[2]}
    assert [request["request"]["url"] for request in browser.seen("Network.requestWillBeSent")] == [
        (tmp_path / "alone.html").as_uri()
    ]
    assert browser.seen("Log.entryAdded") == browser.seen("Runtime.exceptionThrown") == []
    for page in ("alone.html", "page.html"):
        browser.open(tmp_path / page)
        assert browser.evaluate("document.querySelectorAll('img, i, label b').length") == 0
        assert browser.evaluate("document.title") != "run"


def test_two_profilers_in_a_notebook_move_apart_and_know_an_empty_cell(data, browser, tmp_path):
    model = linfit.fit("y ~ A * B", data[(data.A != "Week 12") | (data.B != "u")])
    (tmp_path / "cells.html").write_text("<meta charset=utf-8>" + model.profiler()._repr_html_() * 2, "utf-8")
    browser.open(tmp_path / "cells.html")
    drag(browser, 0, 0.95)
    moved, other = browser.evaluate("[...document.querySelectorAll('output b')].map((b) => b.textContent)")
    assert moved == "not estimable" and float(other) == pytest.approx(model.profiler().prediction.estimate, 1e-5)
