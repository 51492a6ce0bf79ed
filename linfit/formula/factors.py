"""The calls that make a factor, with the order of its levels and its contrasts: `C`, `factor` and `relevel`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from linfit._base.arrays import Level
from linfit._base.errors import listed
from linfit.formula.syntax import FACTOR_CALLS, Node, is_constant_word

Constant: TypeAlias = "Level | tuple[Constant, ...]"

# Each kind of contrasts, and the options that it takes.
_OPTIONS = {
    "treatment": ("base",),
    "sas": ("base",),
    "sum": (),
    "helmert": ("reverse", "scale"),
    "diff": ("backward",),
    "poly": ("scores",),
    "custom": ("contrasts",),
}
_OPTION_SYNONYMS = {"reference": "base", "ref": "base", "contr": "contrasts"}


@dataclass(frozen=True)
class CodingSpec:
    """What a formula says about one factor."""

    call: Node = field(compare=False)
    levels: tuple[Level, ...] | None = None  # all of them, in order
    first: Level | None = None  # the level that `relevel` puts first
    kind: str | None = None
    options: tuple[tuple[str, Constant], ...] = ()


def constant(node: Node) -> Constant:
    """The value of text, a number, True or False, or a list of them."""
    if node.op == "text":
        return node.value
    if node.op == "number":
        return int(node.value) if node.value.isdigit() else float(node.value)
    if node.op == "neg" and node.args[0].op == "number":
        return -int(text) if (text := node.args[0].value).isdigit() else -float(text)
    if is_constant_word(node):
        return node.value.lower() == "true"
    if node.is_call("c"):
        return tuple(map(constant, node.args))
    raise node.error("This must be a number, 'text' in quotes, or a list of them in [...].")


def named_arguments(call: Node, args: Sequence[Node], names: Sequence[str]) -> dict[str, Node]:
    """Match positional and named arguments to `names`."""
    found: dict[str, Node] = {}
    for position, arg in enumerate(args):
        if arg.op == "=":
            name = arg.args[0].value
            name = name if name in names else _OPTION_SYNONYMS.get(name, name)
        else:
            name = names[position] if position < len(names) else ""
        if name not in names or name in found:
            raise arg.error(f"{call.value}() takes {listed(f'{name}=' for name in names) or 'no argument'} here.")
        found[name] = arg.args[1] if arg.op == "=" else arg
    return found


def unwrap_factor(node: Node) -> tuple[Node, CodingSpec | None]:
    """What a factor call holds, and what it says of the levels and contrasts, if anything."""
    if not node.is_call(*FACTOR_CALLS):
        return node, None
    if not node.args or node.args[0].op == "=":
        raise node.error(f"{node.value}() takes a column first, as in C(A, contr.treatment(base='b')).")
    inner, coding = unwrap_factor(node.args[0])
    if len(node.args) == 1 and node.value != "relevel":
        return inner, coding
    coding = coding or CodingSpec(node)
    if node.value == "relevel":
        given = named_arguments(node, node.args[1:], ["ref"])
        if not given:
            raise node.error("Name the level that comes first, as in relevel(A, ref='b').")
        return inner, replace(coding, first=_level(given["ref"]), kind=coding.kind or "treatment")
    given = named_arguments(node, node.args[1:], ["contrasts", "levels"] if node.value == "C" else ["levels"])
    if "levels" in given:
        if not given["levels"].is_call("c"):
            raise given["levels"].error("levels= takes a list, such as ['low', 'high'].")
        coding = replace(coding, levels=tuple(map(_level, given["levels"].args)))
    return inner, _with_contrasts(coding, given["contrasts"]) if "contrasts" in given else coding


def _level(node: Node) -> Level:
    value = constant(node)
    if isinstance(value, tuple):
        raise node.error("This must be one level.")
    return value


def _with_contrasts(coding: CodingSpec, node: Node) -> CodingSpec:
    if node.is_call("c"):
        return replace(coding, kind="custom", options=(("contrasts", constant(node)),))
    kind = node.value.casefold().removeprefix("contr.")
    if kind not in _OPTIONS:
        raise node.error(
            "Unknown contrasts. Choose from contr.treatment, contr.SAS, contr.sum, contr.helmert, contr.diff and "
            "contr.poly, or give a matrix with a row for each level."
        )
    given = named_arguments(node, node.args, _OPTIONS[kind])
    return replace(coding, kind=kind, options=tuple((name, constant(value)) for name, value in given.items()))
