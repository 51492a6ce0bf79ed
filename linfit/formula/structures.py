"""How a covariance structure is written: `name(times | group / subject, order)`, or a product of two."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from linfit.covariance import STRUCTURES
from linfit.formula.factors import unwrap_factor
from linfit.formula.parser import COMPARISONS
from linfit.formula.syntax import Node, text_test
from linfit.formula.terms import Effect, StructureSpec


def structure_usage(name: str) -> str:
    """How a covariance structure is written."""
    kind = STRUCTURES[name]
    times = "x, y" if kind.spatial else "visit"
    order = ", 2" if kind.order == "required" else ""
    return (
        f"Write {name}({times} | subject{order}), or {name}({times} | group / subject{order}) for a matrix per group."
    )


def is_structure(node: Node) -> bool:
    """Whether a node is a call with a bar, or a product of such calls."""
    if node.op == ":":
        return all(map(is_structure, node.args))
    if node.op != "call" or not any(arg.op == "|" for arg in node.args):
        return False
    # Between comparisons, as in ifelse(x < 0 | x > 9, 1, 0), a bar means "or".
    bar = next(arg for arg in node.args if arg.op == "|")
    tests = any(side.op in (*COMPARISONS, "&", "|", "not") or text_test(side.value) for side in bar.args)
    return node.value in STRUCTURES or not (tests or node.value == "I")


def coefficients_of(node: Node) -> Node | None:
    """The `1 + x` of a structure over random coefficients, as in `us(1 + x | id)`."""
    before = node.args[0].args[0] if node.op == "call" and node.args[0].op == "|" else None
    return before if before is not None and before.op in ("+", "number") else None


def read_structure(node: Node, groups: Callable[[Node], list[Effect]]) -> StructureSpec:
    """`groups` expands what follows the bar."""
    if node.op == "call":
        return _single(node, groups)
    if any(arg.op != "call" for arg in node.args):
        raise node.error("A product has two structures, as in ar1(row | site):ar1(col | site).")
    first, second = (_single(arg, groups) for arg in node.args)
    if (set(first.subject), set(first.group)) != (set(second.subject), set(second.group)):
        raise node.error("Both structures of a product take the same subject, as in ar1(row | site):ar1(col | site).")
    if not (first.times and second.times) or set(first.times) & set(second.times):
        raise node.error("Each structure of a product takes its own column, as in ar1(row | site):ar1(col | site).")
    return replace(first, label=node.text, second=second)


def _single(node: Node, groups: Callable[[Node], list[Effect]]) -> StructureSpec:
    if node.value not in STRUCTURES:
        raise node.error(
            f"Unknown covariance structure {node.value!r}. Choose from: {', '.join(STRUCTURES)}. "
            "If a random term is meant, put a + before it."
        )
    kind = STRUCTURES[node.value]
    usage = structure_usage(node.value)
    position = next(position for position, arg in enumerate(node.args) if arg.op == "|")
    before, after = node.args[position].args
    over_coefficients = coefficients_of(node) is not None and not kind.spatial
    times = () if over_coefficients else tuple(unwrap_factor(time)[0] for time in (*node.args[:position], before))
    if any(time.op != "name" for time in times) or (len(times) > 1 and not kind.spatial):
        raise node.error(usage)
    if any(unwrap_factor(time)[1] for time in (*node.args[:position], before)):
        raise node.error("To order the levels of a structure, make that column an ordered Categorical.")
    sides = [
        [Effect()] if side.op == "number" and float(side.value) == 1 else groups(side)
        for side in (after.args if after.op == "/" else (after,))
    ]
    if any(len(side) != 1 for side in sides):
        raise node.error(usage)
    group = sides[0][0].variables if len(sides) == 2 else ()
    order = _order(node, node.args[position + 1 :], usage)
    return StructureSpec(kind.name, times, sides[-1][0].variables, group, node.text, order)


def _order(node: Node, extra: tuple[Node, ...], usage: str) -> int | None:
    wanted = STRUCTURES[node.value].order
    if not extra and wanted != "required":
        return None
    if wanted == "none" or len(extra) != 1 or extra[0].op != "number" or not extra[0].value.isdigit():
        raise node.error(usage)
    if not int(extra[0].value):
        raise extra[0].error(f"The order of {node.value} is a whole number from 1.")
    return int(extra[0].value)
