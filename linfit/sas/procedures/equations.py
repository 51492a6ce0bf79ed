"""The TEST statement of the regression procedures, which states hypotheses as equations."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise

from linfit.sas.language.cursor import Cursor
from linfit.sas.language.tokens import Token

Sum = dict[str, float]
"""Coefficients by name. The empty name holds the constant."""


def read_sum(cursor: Cursor, name_of: Callable[[Token], str]) -> Sum:
    """Terms such as `2*x1 - x2 + 3`."""
    found = defaultdict[str, float](float)
    while not found or cursor.sees("+", "-"):
        factor = -1.0 if cursor.sees("-") else 1.0
        name = ""
        cursor.accept("+", "-")
        while True:
            if cursor.at_number:
                factor *= cursor.number()
            elif name:
                raise cursor.peek().error("An equation is linear: each term has at most one variable.")
            else:
                name = name_of(cursor.name())
            if not cursor.accept("*") and (name or cursor.peek().kind != "name"):
                break
        found[name] += factor
    return dict(found)


def read_equations(cursor: Cursor, name_of: Callable[[Token], str]) -> tuple[list[Sum], list[float]]:
    """The coefficients and the right side of each equation. One without = is set to 0, and a = b = c is two."""
    rows, constants = list[Sum](), list[float]()
    while not rows or cursor.accept(","):
        first = cursor.peek()
        sides = [read_sum(cursor, name_of)]
        while cursor.accept("="):
            sides.append(read_sum(cursor, name_of))
        for left, right in pairwise(sides if sides[1:] else [*sides, {}]):
            row = {name: left.get(name, 0) - right.get(name, 0) for name in left | right}
            constants.append(0.0 - row.pop("", 0))
            if not any(row.values()):
                raise cursor.since(first).error("This equation has no variable.")
            rows.append(row)
    return rows, constants
