"""Every public name has a docstring that matches its signature, with an example. The examples run as doctests."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString

import linfit

MODULES = [linfit, *(value for name in linfit.__all__ if inspect.ismodule(value := getattr(linfit, name)))]
NAMES = {
    f"{module.__name__}.{name}": value
    for module in MODULES
    for name in module.__all__
    if callable(value := getattr(module, name))
}


def is_constructed_by_users(cls):
    return dataclasses.is_dataclass(cls) and cls not in (linfit.Design, linfit.Solution, linfit.results.Relationship)


def members():
    """Each method once, under the first class that has it. An estimator's methods are those of `Estimator`."""
    found = {}
    for name, cls in NAMES.items():
        if inspect.isclass(cls) and (cls is linfit.Estimator or not issubclass(cls, linfit.Estimator)):
            for base in cls.__mro__:
                for key, value in vars(base).items() if base.__module__.startswith("linfit") else ():
                    if inspect.isfunction(value) and not key.startswith("_") and getattr(cls, key) is value:
                        found.setdefault(value, f"{name}.{key}")
    # The other methods of these classes serve linfit's own estimators.
    released = Path(__file__).with_name("released").joinpath("0.1.0.txt").read_text()
    inner = ("linfit.Design.", "linfit.Solution.", "linfit.FixedDf.", "linfit.Survey.", "linfit.Estimator.")
    inner += ("linfit.results.Relationship.",)
    return {
        name: value
        for value, name in found.items()
        if not name.startswith(inner)
        or ">>>" in (value.__doc__ or "")
        or f"{name.removeprefix('linfit.')}(" in released
    }


DOCUMENTED = NAMES | members()


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring(name):
    value = DOCUMENTED[name]
    assert value.__doc__, "no docstring"
    sections = NumpyDocString(inspect.getdoc(value))
    lacking = []
    if not inspect.isclass(value) or is_constructed_by_users(value):
        signature = inspect.signature(value)
        arguments = set(signature.parameters) - {"self"}
        described = {word for entry in sections["Parameters"] for word in re.findall(r"\w+", entry.name)}
        lacking += [f"Parameters lacks {argument}" for argument in sorted(arguments - described)]
        lacking += [f"{argument} is no argument" for argument in sorted(described - arguments)]
        returns = not inspect.isclass(value) and signature.return_annotation not in (None, "None")
        if returns and not (sections["Returns"] or sections["Yields"]):
            lacking.append("no Returns")
    if not any(">>>" in line for line in sections["Examples"]):
        lacking.append("no example")
    assert not lacking, "; ".join(lacking)


def test_the_reference_lists_every_public_name():
    page = Path(__file__).parent.parent.joinpath("docs", "api.md").read_text("utf-8")
    listed = re.findall(r"^   (linfit\.\S+)$", page, re.MULTILINE)
    assert set(listed) <= set(NAMES)
    assert [name for name, value in NAMES.items() if value not in [NAMES[each] for each in listed]] == []
