"""Saving and loading: a loaded model equals the saved one, and a bad file is a LinfitError."""

import dataclasses
import datetime
import hashlib
import io
import json
import re
import subprocess
import sys
import tracemalloc
import zipfile
from functools import cache
from pathlib import Path
from random import Random

import numpy as np
import pandas as pd
import pytest
from store.make_fixtures import CASES, NEW_ROWS, TABLES, simulated, table_names

import linfit
from linfit import LinfitError, LinfitWarning
from linfit._base.notes import Note, has_code
from linfit._base.storable import CLASSES
from linfit.store import codec, model_file


@cache
def fitted(case):
    return CASES[case](simulated())


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    for case in CASES:
        fitted(case).save(folder / case, data=True)
    return folder


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewritten(path, members, sign=True):
    """A file of these members. With `sign` its checksums are right, so that the checks behind them are reached."""
    if sign:
        sums = (f"{hashlib.sha256(c).hexdigest()}  {name}\n" for name, c in members.items() if name != "SHA256SUMS")
        members = members | {"SHA256SUMS": "".join(sums).encode()}
    with zipfile.ZipFile(path.with_name("changed"), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path.with_name("changed")


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def edited(path, route, change, sign=True):
    """A copy in which the field at `route` is changed: an array by a function, anything else to a value."""
    members = members_of(path)
    document = json.loads(members["model.json"])
    *parents, last = (int(step) if step.isdigit() else step for step in route.split("."))
    place = document
    for step in parents:
        place = place[step]
        while isinstance(place, dict) and (inner := place.keys() & {"fields", "dict", "deferred", "sparse"}):
            place = place[inner.pop()]
    if callable(change):
        name = f"arrays/{place[last]['array']}.npy"
        content = change(np.load(io.BytesIO(members[name])))
        members[name] = content if isinstance(content, bytes) else npy(content)
    else:
        place[last] = change
        members["model.json"] = json.dumps(document).encode()
    return rewritten(path, members, sign)


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_model_gives_the_same_tables(saved, case):
    loaded = linfit.load(saved / case)
    for name in {*table_names(case), "residuals"}:
        pd.testing.assert_frame_equal(TABLES[name](loaded), TABLES[name](fitted(case)), check_exact=True)
    loaded.save(saved / "again", data=True)
    assert (saved / "again").read_bytes() == (saved / case).read_bytes()


def test_without_data_no_row_is_stored(tmp_path):
    fitted("ols").save(tmp_path / "m")
    content = b"".join(members_of(tmp_path / "m").values())
    assert sum(np.float64(y).tobytes() in content for y in simulated()["y"].dropna()) == 0
    with pytest.raises(LinfitError, match="data=True"):
        linfit.load(tmp_path / "m").residuals()


DAYS = pd.date_range("2024-03-01", periods=48, name="day")
INDEXES = {
    "range": pd.RangeIndex(48),
    "numbers": pd.Index(np.arange(48)[::-1] / 2, name=0),
    "text": pd.Index([None, *(f"行{number // 2}" for number in range(47))], name="id"),
    "mixed": pd.Index([1, "1"] * 24),
    "days": DAYS,
    "zoned": DAYS.tz_localize("Europe/Berlin").insert(0, pd.NaT)[:48],
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=9))).as_unit("s"),
    "dates": pd.Index(DAYS.date),
    "durations": pd.timedelta_range("1h", periods=48, freq="h"),
    "periods": pd.period_range("2020-01", periods=48, freq="M"),
    "categories": pd.CategoricalIndex(["b", "a"] * 24, ["b", "c", "a"], ordered=True),
    "several": pd.MultiIndex.from_product([["x", "y"], [1, 2], DAYS[:12]], names=["site", None, "day"]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_the_index_is_kept(tmp_path, kind):
    model = linfit.fit("y ~ A", simulated().set_axis(INDEXES[kind]))
    model.save(tmp_path / "m", data=True)
    pd.testing.assert_series_equal(linfit.load(tmp_path / "m").residuals(), model.residuals(), check_exact=True)


def test_functions_are_those_of_the_fit(tmp_path):
    own = {"exp": lambda x: x**3}
    model = linfit.fit("y ~ exp(x) + abs(x)", simulated(), functions=own)
    model.save(tmp_path / "m")
    assert linfit.load(tmp_path / "m", own).predict(NEW_ROWS).table.equals(model.predict(NEW_ROWS).table)
    with pytest.warns(LinfitWarning, match="calls exp"):
        loaded = linfit.load(tmp_path / "m")
    assert loaded.anova().table.equals(model.anova().table)
    with pytest.raises(LinfitError, match=r"functions=\{'exp'"):
        loaded.predict(NEW_ROWS)
    with pytest.raises(LinfitError, match="linfit's own abs"):
        linfit.load(tmp_path / "m", own | {"abs": np.sin})
    with pytest.raises(LinfitError, match="takes a dict"):
        linfit.load(tmp_path / "m", ["exp"])


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "m").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(LinfitError, match="No space left"):
        fitted("ols").save(tmp_path / "m")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("m", b"old")]
    for path in (tmp_path, tmp_path / "absent" / "m", None):
        with pytest.raises(LinfitError):
            fitted("ols").save(path)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_saving_again_keeps_a_private_file_private(tmp_path):
    (tmp_path / "m").touch(0o600)
    fitted("ols").save(tmp_path / "m")
    assert (tmp_path / "m").stat().st_mode & 0o777 == 0o600


def test_an_altered_file(saved):
    path = saved / "ols"
    with pytest.raises(LinfitError, match="altered: model.json"):
        linfit.load(edited(path, "model.fit.layout.n", 47, sign=False))
    with pytest.raises(LinfitError, match="altered: arrays/"):
        linfit.load(edited(path, "model.fit.solution.coefficients", lambda values: 2 * values, sign=False))
    for sign in (False, True):
        with pytest.raises(LinfitError, match="member"):
            linfit.load(rewritten(path, members_of(path) | {"extra.py": b""}, sign))


def test_a_newer_format(saved):
    with pytest.raises(LinfitError, match="newer.*Upgrade"):
        linfit.load(edited(saved / "ols", "version", model_file.FORMAT_VERSION + 1, sign=False))


def test_a_note_keeps_its_code(tmp_path):
    model = linfit.fit("y ~ A", simulated())
    solution = dataclasses.replace(model._fit.solution, caveats=(Note("Take care.", "care"),))
    model._fit = dataclasses.replace(model._fit, solution=solution)
    model.save(tmp_path / "m")
    assert has_code(linfit.load(tmp_path / "m").anova().notes, "care")


def test_what_save_writes_opens_by_default(tmp_path, monkeypatch):
    monkeypatch.setattr("linfit.store.container.ALWAYS_ALLOWED", 10_000)
    linfit.fit("y ~ A", pd.concat([simulated()] * 500, ignore_index=True)).save(tmp_path / "m", data=True)
    assert len(linfit.load(tmp_path / "m").residuals()) == 24_000


def test_an_option_of_a_later_release_is_named(saved):
    loaded = linfit.load(edited(saved / "glm", "model.options.added_later", 1))
    with pytest.raises(LinfitError, match="added_later.*Upgrade"):
        loaded.residuals()


def test_sizes_are_checked_before_memory_is_taken(saved):
    path = saved / "ols"
    lying = npy(np.zeros(3)).replace(b"(3,), }         ", b"(9000000000,), }")
    bomb = rewritten(path, members_of(path) | {"model.json": b" " * 51_000_000}).rename(saved / "bomb")
    liar = edited(path, "model.fit.solution.coefficients", lambda values: lying)
    tracemalloc.start()
    try:
        for file, message in ((bomb, "too large.*max_bytes=1_020_"), (liar, "size that its header states")):
            with pytest.raises(LinfitError, match=message):
                linfit.load(file)
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


def test_the_limit_can_be_changed(saved):
    with pytest.raises(LinfitError, match="too large") as caught:
        linfit.load(saved / "ols", max_bytes=1000)
    needed = int(re.search("max_bytes=([0-9_]+)", str(caught.value))[1])
    assert linfit.load(saved / "ols", max_bytes=needed).formula == fitted("ols").formula


@pytest.mark.parametrize(
    ("route", "change", "message"),
    [
        ("model.fit.layout.n", "46", "'n' of its layout has a value of the wrong type"),
        ("model.fit.layout.like", "spss", "formula"),
        ("model.fit.layout.factors.A.levels", ["a1"], "margins"),
        ("model.fit.layout.terms.1.product", 99, "terms"),
        ("model.fit.layout.terms.1.cells", lambda cells: cells - 1, "terms"),
        ("model.fit.layout.terms.1.cells", lambda cells: cells / 1, "wrong type"),
        ("model.fit.layout.random.0.slopes.1.column", -1, "random slopes"),
        ("model.fit.layout.surprise", 1, "field 'surprise'"),
        ("model.fit.span.kept", lambda kept: kept[::-1], "independent columns"),
        ("model.fit.solution.link", "os.system", "link"),
        ("model.fit.solution.covariance", lambda matrix: matrix[1:], "covariances"),
        ("model.fit.solution.covariance", {"array": 999}, "absent"),
        ("model.fit.solution.covariance", lambda matrix: matrix.astype(object), "not an array of numbers"),
        ("model.fit.solution.effects.errors.local.1", lambda columns: columns + 99, "sparse"),
        ("model.fit.solution.sums", {"class": "this.s", "fields": {}}, "does not know"),
        ("model.fit.solution.sums", {"class": "sums of squares", "fields": {}}, "incomplete"),
        ("model.rows.positions", lambda positions: positions + 1, "rows"),
        ("model.row_labels.0.unit", "years", "labels of its rows"),
    ],
)
def test_parts_that_disagree(saved, route, change, message):
    with pytest.raises(LinfitError, match=f"not a valid linfit model.*{message}"):
        linfit.load(edited(saved / "reml-slopes", route, change))


def test_nothing_that_a_file_names_is_imported_or_run(saved, tmp_path):
    assert "this" not in sys.modules
    with pytest.raises(LinfitError, match="not one of linfit's own"):
        linfit.load(edited(saved / "ols", "model.method", "this.s")).residuals()
    trace = (tmp_path / "trace").as_posix()
    for source in (f"np.save(file='{trace}', arr=x)", f"open(file='{trace}.npy', mode='w')", "__import__(name='this')"):
        with pytest.raises(LinfitError):
            linfit.load(edited(saved / "ols-robust", "model.fit.layout.covariates.x.source", source)).predict(NEW_ROWS)
    assert "this" not in sys.modules and not list(tmp_path.iterdir())


def test_every_stored_class_is_found_and_has_annotations_that_resolve(saved):
    root = Path(linfit.__file__).parent
    for path in root.rglob("*.py"):
        if "@stored(" in path.read_text(encoding="utf-8"):
            assert f"linfit.{path.relative_to(root).parts[0]}" in (*codec.PACKAGES, "linfit.store")
    codec.register_all()
    for cls in CLASSES.values():
        assert codec._fields(cls).keys() == {field.name for field in dataclasses.fields(cls) if field.init}
    script = f"import sys, linfit; print(linfit.load({str(saved / 'survey')!r}).formula)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "y ~ A + x\n"


def test_a_damaged_file_is_refused_or_gives_the_same_model(saved):
    whole, random, opened = (saved / "ols").read_bytes(), Random(1), 0
    for at in range(0, len(whole), len(whole) // 150):
        content = bytearray(whole)
        content[at] ^= random.randrange(1, 256)
        (saved / "damaged").write_bytes(content if random.random() < 0.9 else content[:at])
        try:
            loaded = linfit.load(saved / "damaged")
        except LinfitError:
            continue
        loaded.save(saved / "again", data=True)
        assert (saved / "again").read_bytes() == whole
        opened += 1
    # A zip file has bytes that nothing reads, such as its dates.
    assert 5 <= opened <= 75


VALUES = [None, True, -1, 0, 1, 2, 10**30, 1.5, "", "A", "x", "(", [], [[]], ["A"], {"dict": {}}, {"float": "nan"}]
RESHAPES = [
    lambda a: a[:-1], lambda a: a.T, lambda a: a.ravel(), lambda a: a[None], lambda a: a[:0], lambda a: a[::-1],
    lambda a: a + 1, lambda a: -a.astype(float), lambda a: a * 0, lambda a: a * np.nan, lambda a: a != 0,
]  # fmt: skip


def places(value):
    """Every (container, key) of a JSON value."""
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def forged(path, random):
    """One value or array is changed, and the checksums are made anew."""
    members = members_of(path)
    if random.random() < 0.3:
        name = random.choice([name for name in members if name.endswith(".npy")])
        return rewritten(path, members | {name: npy(random.choice(RESHAPES)(np.load(io.BytesIO(members[name]))))})
    document = json.loads(members["model.json"])
    container, key = random.choice(list(places(document)))
    if random.random() < 0.2:
        del container[key]
    else:
        container[key] = random.choice(VALUES)
    return rewritten(path, members | {"model.json": json.dumps(document).encode()})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES)
def test_a_forged_file_gives_a_model_that_works_or_an_error(saved, case):
    random, worked = Random(case), 0
    for _ in range(40):
        try:
            loaded = linfit.load(forged(saved / case, random))
            assert "Stored model" in str(loaded.show())
            assert all(isinstance(TABLES[name](loaded), pd.DataFrame) for name in table_names(case))
        except LinfitError:
            continue
        worked += 1
    assert 2 <= worked <= 30
