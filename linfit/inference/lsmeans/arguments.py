"""What the arguments `effect`, `at` and `om` of `lsmeans` name."""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from linfit._base.arrays import Mask
from linfit._base.errors import LinfitError, check_number, unknown
from linfit.design import transforms
from linfit.design.layout import Layout
from linfit.design.levels import plain_level, quantity_of
from linfit.formula.syntax import Node, parse_tree, quoted
from linfit.inference.lsmeans.grid import Weighting, frame_weighting
from linfit.inference.lsmeans.nesting import Nesting, computed_factors


@dataclass(frozen=True)
class Averaging:
    """How LS-means average over the rest of the model."""

    om: object = False
    bylevel: bool = False
    at: Mapping[str, object] | None = None
    functions: transforms.Functions = field(default_factory=dict)


def mean_factors(layout: Layout, effect: str | None) -> tuple[str, ...]:
    """The factors that an LS-means effect names, each nested one after its parents."""
    if effect is None or (isinstance(effect, str) and effect == "1"):
        return ()
    marked = isinstance(effect, str) and effect not in layout.factors and {"|", "~"} & set(effect)
    if marked and (tree := parse_tree(effect)).op in ("|", "~"):
        raise _not_an_effect(tree)
    names = layout.variables_in(effect)
    factors: list[str] = []
    for name in names:
        if name not in layout.factors:
            raise LinfitError(
                f"{name} is a covariate, and LS-means are taken for factors. To make it one, fit with "
                f"C({quoted(name) if name in layout.variables else name}) or categorical=[{name!r}]. For means at some "
                f"of its values use at={{{name!r}: [...]}}, and for its slopes use slopes()."
            )
        if name not in layout.margins.factors:
            raise LinfitError(f"{name} is in no fixed term, so it has no LS-means. For its BLUPs use random_effects().")
        factor = layout.factors[name]
        factors += [parent for parent in factor.parents if factor.bracketed and parent not in names] + [name]
    return tuple(dict.fromkeys(factors))


def _not_an_effect(tree: Node) -> LinfitError:
    """The error for the forms of R's emmeans, such as "~ A | B"."""
    right = tree.args[-1] if tree.op == "~" else tree
    if right.op != "|":
        return LinfitError(f"An effect is named without a ~. Write {right.text!r}.")
    inner, by = (arg.text for arg in right.args)
    effect = f"{inner}:{by}"
    return LinfitError(
        f"An effect has no bar. For the means use lsmeans({effect!r}), and to compare {inner} within each {by} use "
        f"slice({effect!r}, by={by!r})."
    )


def read_at(layout: Layout, at: Mapping[str, object] | None) -> tuple[dict[str, Mask], dict[str, list[float]]]:
    """The levels that `at` keeps of factors, and the values that it gives to numeric columns."""
    if at is not None and not isinstance(at, Mapping):
        raise LinfitError("at= takes a dict of covariates and values, such as at={'x': 10}.")
    numeric = [*layout.variables, *(name for columns in computed_factors(layout).values() for name in columns)]
    kept = {}
    values = {}
    for name, given in (at or {}).items():
        if isinstance(given, Iterator):
            raise LinfitError(f"at[{name!r}] takes a value or a list of values. Put them in a list.")
        several = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        if not several:
            raise LinfitError(f"at[{name!r}] is empty. Give one or more values.")
        if name in layout.margins.factors:
            factor = layout.factors[name]
            kept[name] = np.isin(np.arange(len(factor.levels)), [factor.code(level) for level in several])
        elif name in numeric:
            values[name] = [_quantity(name, value) for value in several]
        else:
            raise unknown("covariate in at:", name, dict.fromkeys([*numeric, *layout.margins.factors]))
    return kept, values


def _quantity(name: str, value: object) -> float:
    """A number, or a date or a duration in days."""
    is_time = isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)
    if is_time or (isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d", value)):
        days = quantity_of(value)
        value = value if days is None else days
    return check_number(f"at[{name!r}]", value)


def value_labels(how: Averaging, name: str, values: list[float]) -> Sequence[object]:
    """Several values of a covariate in `at`: numbers as such, and times as the levels that they would be."""
    given = cast(Iterable[object], (how.at or {})[name])
    return [
        value if isinstance(own, numbers.Real) else str(plain_level(own)).removesuffix(" 00:00:00")
        for value, own in zip(values, given, strict=True)
    ]


def read_margins(nesting: Nesting, how: Averaging, given: Sequence[str]) -> Weighting | None:
    """The weights of the factors that are not `given`; None if they are equal."""
    layout = nesting.layout
    if isinstance(how.om, bool | np.bool_):
        return Weighting(layout.margins.codes, layout.margins.weights) if how.om or how.bylevel else None
    if isinstance(how.om, str):
        if how.om not in layout.factors:
            raise LinfitError(
                f"om= takes True for the observed margins, False for equal weights, or a frame, not {how.om!r}."
            )
        effect = ":".join(dict.fromkeys([*given, how.om]))
        raise LinfitError(
            f"{how.om!r} stands where om= goes. For the means of several factors use lsmeans({effect!r}), and to "
            f"compare within each {how.om} use slice({effect!r}, by={how.om!r})."
        )
    free = [name for name in layout.margins.factors if how.bylevel or name not in given]
    parents = [parent for name in free for parent in nesting.parents[name]]
    return frame_weighting(layout, how.om, list(dict.fromkeys(free + parents)), how.functions)
