"""Write docs/api.md from the docstrings: python docs/make_api.py"""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import linfit
from linfit.inference.estimates import Estimates
from linfit.inference.lsmeans.results import Differences, Means
from linfit.inference.lsmeans.slices import Slices
from linfit.interaction import LargestRoot, TwoWay
from linfit.interaction.block_model import BlockModel
from linfit.interaction.groups import Grouping

HEADING = """# API reference

This page is the whole public interface: a program that uses only these names keeps working in later releases. Classes
shown without arguments are returned by linfit, not built by hand. `python docs/make_api.py` writes the page from the
docstrings.
"""
SECTIONS: dict[str, list[Any]] = {
    "Fitting": ["fit", "fit_by", "compare", "load", "read", "datasets", "validate", "Models"],
    "The model": ["Model"],
    "Results": ["Result", "Report", Estimates, Means, Differences, Slices, "plots"],
    "Estimators": ["OLS", "EMS", "REML", "ML", "GLM", "GLMM", "Cox", "Survey"],
    "Interaction grouping": ["two_way", "largest_root", TwoWay, Grouping, BlockModel, LargestRoot],
    "Planning": ["optimal_allocation", "power", "planning"],
    "SAS programs": ["run_sas", "translate_sas", "sas"],
    "Writing an estimator": ["Estimator", "Needs", "Design", "Solution", "FixedDf", "testing"],
    "Errors": ["LinfitError", "LinfitWarning"],
}
BUILT_BY_USERS = {*SECTIONS["Estimators"], "Needs"}
# These have further members for linfit's own estimators; their docstrings name the public ones.
OPAQUE = {*BUILT_BY_USERS, "Solution", "FixedDf"}
INTERNAL = {"Design.summary"}


def signature(function: Any) -> str:
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def markdown(docstring: str) -> str:
    """A NumPy-style docstring as Markdown, without its examples."""
    prose, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring + "\n", flags=re.MULTILINE)
    parts = [prose.strip()]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        entries = [entry.split("\n") for entry in re.split(r"\n(?=\S)", body.strip())]
        if title in ("Parameters", "Attributes"):
            lines = []
            for head, *text in entries:
                name, _, kind = head.partition(" : ")
                words = " ".join(" ".join(text).split())
                lines.append(f"- `{name}`" + f" ({kind})" * bool(kind) + f": {words}" * bool(words))
            parts.append("\n".join(lines))
        elif title == "Returns":
            parts.append("Returns: " + " ".join(re.sub(r"(?<![.:,])\n {4}", ": ", body.strip(), count=1).split()))
        elif title != "Examples":
            parts.append(body.strip())
    return "\n\n".join(parts)


def entry(level: int, title: str, thing: Any) -> str:
    docstring = inspect.getdoc(thing)
    assert docstring, f"{title} is public, and has no docstring"
    return f"{'#' * level} `{title}`\n\n{markdown(docstring)}\n"


def members(cls: type, documented: list[type]) -> Iterator[str]:
    inherited = {base for known in documented if known is not cls and issubclass(cls, known) for base in known.__mro__}
    own = [base for base in cls.__mro__ if base not in inherited and base.__module__.startswith("linfit")]
    fields = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for name in dict.fromkeys(name for base in own for name in vars(base) if name[0] != "_" and name not in fields):
        member = None if f"{cls.__name__}.{name}" in INTERNAL else inspect.getattr_static(cls, name)
        if isinstance(member, property | cached_property) and member.__doc__:
            yield entry(4, f"{cls.__name__}.{name}", member)
        elif inspect.isfunction(member):
            yield entry(4, f"{cls.__name__}.{name}{signature(member)}", getattr(cls, name))


def describe(name: str, thing: Any, documented: list[type]) -> Iterator[str]:
    if inspect.ismodule(thing):
        for inner in thing.__all__:
            if getattr(linfit, inner, None) is not getattr(thing, inner):
                yield from describe(f"{name}.{inner}", getattr(thing, inner), documented)
    elif inspect.isclass(thing):
        yield entry(3, name + (signature(thing) if thing.__name__ in BUILT_BY_USERS else ""), thing)
        if thing.__name__ not in OPAQUE:
            yield from members(thing, documented)
    else:
        yield entry(3, name + signature(thing), thing)


def page() -> str:
    items = [item for section in SECTIONS.values() for item in section]
    assert {item for item in items if isinstance(item, str)} == set(linfit.__all__) - {"__version__"}
    documented = [linfit.Result, linfit.Report, Estimates]
    parts = [HEADING]
    for title, section in SECTIONS.items():
        parts.append(f"## {title}\n")
        for item in section:
            named = (f"linfit.{item}", getattr(linfit, item)) if isinstance(item, str) else (item.__name__, item)
            parts += describe(*named, documented)
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8", newline="\n")
