"""A call that a released version accepted is still accepted, with the same defaults. `released/` has the headings of
each release's API reference."""

import ast
import inspect
from functools import reduce
from pathlib import Path

import pytest

import linfit

# The new default accepts all that the released one did.
WIDENED = {("linfit.load", "max_bytes")}
RELEASES = sorted(Path(__file__).with_name("released").glob("*.txt"))
HEADINGS = [line for path in RELEASES for line in path.read_text().splitlines()]


@pytest.fixture(scope="module")
def roots():
    """What each heading may start with. The classes of results are reached as users reach them."""
    data = linfit.datasets.load("twoway")
    first, second, response = "treatment", "block", "y"
    model = linfit.fit(f"{response} ~ {first}*{second}", data, categorical=[first, second])
    means, table = model.lsmeans(first), model.two_way(f"{first}:{second}")
    results = {
        "Estimates": model.lsmestimate(first, [1, -1]),
        "Means": means,
        "Differences": means.diff(),
        "Slices": model.slice(f"{first}:{second}", first),
        "TwoWay": table,
        "Grouping": table.groups(first),
        "BlockModel": table.block_model(),
        "LargestRoot": linfit.largest_root(2, 5),
    }
    public = {name: getattr(module, name) for module in (linfit, linfit.sas) for name in module.__all__}
    return public | {name: type(result) for name, result in results.items()} | {"linfit": linfit}


@pytest.mark.filterwarnings("ignore::linfit.LinfitWarning")
@pytest.mark.parametrize("heading", HEADINGS, ids=lambda heading: heading.partition("(")[0])
def test_a_released_name_takes_its_arguments(heading, roots):
    name, bracket, rest = heading.partition("(")
    root, *attributes = name.split(".")
    found = reduce(getattr, attributes, roots[root])
    if not bracket:
        return
    released = ast.parse(f"def f({rest}: pass").body[0].args
    today = {key: value for key, value in inspect.signature(found).parameters.items() if key != "self"}
    positional = [argument.arg for argument in released.args]
    by_position = [key for key, value in today.items() if value.kind is value.POSITIONAL_OR_KEYWORD]
    assert by_position[: len(positional)] == positional
    defaults = dict(zip(reversed(positional), reversed(released.defaults), strict=False))
    defaults |= {argument.arg: value for argument, value in zip(released.kwonlyargs, released.kw_defaults, strict=True)}
    for key, default in defaults.items():
        assert default is None or (name, key) in WIDENED or today[key].default == ast.literal_eval(default), key
    for key in today.keys() - {*positional, *defaults}:
        parameter = today[key]
        is_rest = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        assert is_rest or parameter.default is not parameter.empty, key
