"""WHERE conditions: their grammar, and their value on a table under SAS's rules for missing values."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from linfit._base import limits
from linfit._base.arrays import Mask
from linfit._base.errors import LinfitError
from linfit.design.columns import Columns
from linfit.sas.language.cursor import Cursor, not_supported
from linfit.sas.language.effects import Variables
from linfit.sas.language.tokens import Token, read_statements

_SPELLINGS = {"eq": "=", "ne": "^=", "~=": "^=", "¬=": "^=", "<>": "^=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq, "^=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power, "negative": np.negative,
    "abs": np.abs, "exp": np.exp, "log": np.log, "log10": np.log10, "sqrt": np.sqrt, "int": np.trunc, "mod": np.fmod,
}  # fmt: skip
_TEXT: dict[str, Callable[[str], str]] = {
    "upcase": str.upper,
    "lowcase": str.lower,
    "strip": str.strip,
    "trim": str.rstrip,
}
_ARGUMENTS = dict.fromkeys(("abs", "exp", "log", "log10", "sqrt", "int", "missing", *_TEXT), 1) | {"mod": 2}
_NOT = ("not", "^", "~", "¬")


@dataclass(frozen=True)
class Node:
    """An operator with its operands; or a "variable" or "constant" with its `value`."""

    op: str
    args: tuple[Node, ...] = ()
    value: Any = None


class _Parser:
    def __init__(self, cursor: Cursor, variables: Variables) -> None:
        self.cursor = cursor
        self.variables = variables
        self.depth = 0

    def _deeper(self) -> None:
        self.depth += 1
        if self.depth > limits.FORMULA_NESTING:
            raise self.cursor.peek().error("This condition nests too deeply. Simplify it.")

    def _joined(self, op: str, words: tuple[str, ...], part: Callable[[], Node]) -> Node:
        parts = [part()]
        while self.cursor.accept(*words):
            parts.append(part())
        return Node(op, tuple(parts)) if parts[1:] else parts[0]

    def condition(self) -> Node:
        return self._joined("or", ("or", "|", "!"), lambda: self._joined("and", ("and", "&"), self._comparison))

    def _comparison(self) -> Node:
        cursor = self.cursor
        if cursor.sees(*_NOT):
            # In SAS NOT binds tighter than a comparison, which few who write `not x = 1` mean.
            place = cursor.take()
            node = Node("not", (self._operand(),))
            if not (cursor.done or cursor.sees("and", "&", "or", "|", "!", ")")):
                raise place.error("Put what NOT applies to in parentheses, as in not (x = 1).")
            return node
        left = self._sum()
        chain = []
        while (word := _SPELLINGS.get(cursor.peek().word, cursor.peek().word)) in _COMPARISONS:
            cursor.take()
            chain.append(Node(word, (left, left := self._sum())))
        if chain:
            return Node("and", tuple(chain))
        is_test = cursor.accept("is")
        negated = cursor.sees("notin", *_NOT)
        cursor.accept(*_NOT)
        if is_test:
            if not cursor.accept("null"):
                cursor.expect("missing")
            node = Node("missing", (left,))
        elif cursor.accept("in", "notin"):
            node = self._membership(left, cursor.group())
        elif cursor.accept("between"):
            low = self._sum()
            cursor.expect("and")
            node = Node("between", (left, low, self._sum()))
        elif cursor.sees("contains", "?", "like"):
            node = Node("like" if cursor.take().word == "like" else "contains", (left, self._sum()))
        elif negated:
            raise cursor.peek().error("IN, BETWEEN, CONTAINS or LIKE should come here.")
        else:
            node = left
        return Node("not", (node,)) if negated else node

    def _membership(self, left: Node, inner: Cursor) -> Node:
        tests = [Node("=", (left, _constant(inner)))]
        while not inner.done:
            inner.accept(",")
            tests.append(Node("=", (left, _constant(inner))))
        return Node("or", tuple(tests))

    def _chain(self, words: tuple[str, ...], part: Callable[[], Node]) -> Node:
        node = part()
        depth = self.depth
        while self.cursor.sees(*words):
            self._deeper()
            node = Node(self.cursor.take().word, (node, part()))
        self.depth = depth
        return node

    def _sum(self) -> Node:
        return self._chain(("+", "-"), lambda: self._chain(("*", "/"), self._operand))

    def _operand(self) -> Node:
        self._deeper()
        if self.cursor.accept("-"):
            node = Node("negative", (self._operand(),))
        else:
            node = self._atom()
            if self.cursor.accept("**"):
                node = Node("**", (node, self._operand()))
        self.depth -= 1
        return node

    def _atom(self) -> Node:
        cursor = self.cursor
        if cursor.accept("("):
            node = self.condition()
            cursor.expect(")")
            return node
        if cursor.peek().kind != "name":
            return _constant(cursor)
        name = cursor.take()
        if not cursor.accept("("):
            return Node("variable", value=self.variables.spell(name))
        if name.word not in _ARGUMENTS:
            raise not_supported(name, "This function", _ARGUMENTS)
        args = [self.condition()]
        for _ in range(_ARGUMENTS[name.word] - 1):
            cursor.expect(",")
            args.append(self.condition())
        cursor.expect(")")
        return Node(name.word, tuple(args))


def _constant(cursor: Cursor) -> Node:
    if cursor.peek().kind == "text":
        return Node("constant", value=cursor.take().value.rstrip())
    if not cursor.at_number and not cursor.sees("."):
        raise cursor.peek().error("A variable, a number or quoted text should come here.")
    return Node("constant", value=np.nan if cursor.accept(".") else float(cursor.number()))


def read_condition(cursor: Cursor, variables: Variables) -> str:
    """Check the condition that runs to the cursor's end, and return its text, with macro variables filled in."""
    first = cursor.at
    _Parser(cursor, variables).condition()
    cursor.finish()
    return " ".join(map(_written, cursor.tokens[first:]))


def _written(token: Token) -> str:
    if token.kind == "text" or (token.kind == "name" and not re.fullmatch(r"[^\W0-9]\w*", token.value)):
        return "'{}'{}".format(token.value.replace("'", "''"), "n" * (token.kind == "name"))
    return token.value


class _Evaluator:
    """Numbers are floats, with NaN for missing. Text is an array of objects, with "" for missing."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns

    def _variable(self, name: str) -> Any:
        if not self.columns.is_numeric(name):
            codes, levels = self.columns.levels(name)
            if any(isinstance(level, str) for level in levels):
                return np.array([*(str(level).rstrip() for level in levels), ""], object)[codes]
        return self.columns.numbers(name)

    def truth(self, node: Node) -> Mask:
        values = self.value(node)
        return values != "" if values.dtype == object else (values != 0) & ~np.isnan(values)

    def _operands(self, node: Node, text: bool | None) -> list[Any]:
        args = [self.value(arg) for arg in node.args]
        kinds = {arg.dtype == object for arg in args} | ({text} - {None})
        if len(kinds) > 1:
            names = " and ".join(str(arg.value) for arg in node.args if arg.op == "variable") or node.op
            raise LinfitError(f"The WHERE condition mixes text and numbers at {names}. Quote text, and only text.")
        return args

    def value(self, node: Node) -> Any:
        if node.op == "variable":
            return self._variable(node.value)
        if node.op == "constant":
            return np.full(self.columns.n, node.value, object if isinstance(node.value, str) else float)
        if node.op in _TEXT:
            return np.array([_TEXT[node.op](text) for text in self._operands(node, True)[0]], object)
        if node.op in _ARITHMETIC:
            args = self._operands(node, False)
            with np.errstate(all="ignore"):
                values = _ARITHMETIC[node.op](*args)
            return np.where(np.isfinite(values) & ~np.isnan(args).any(axis=0), values, np.nan)
        return np.asarray(self._test(node), float)

    def _test(self, node: Node) -> Any:
        if node.op in ("and", "or", "not"):
            truths = [self.truth(arg) for arg in node.args]
            return np.all(truths, axis=0) if node.op == "and" else np.any(truths, axis=0) ^ (node.op == "not")
        if node.op in ("contains", "like"):
            pairs = zip(*self._operands(node, True), strict=True)
            return [part in text if node.op == "contains" else _is_like(text, part) for text, part in pairs]
        args = self._operands(node, None)
        if node.op == "missing":
            return args[0] == "" if args[0].dtype == object else np.isnan(args[0])
        # A missing number is smaller than any other, and equal to itself.
        args = [arg if arg.dtype == object else np.where(np.isnan(arg), -np.inf, arg) for arg in args]
        if node.op == "between":
            return (np.minimum(*args[1:]) <= args[0]) & (args[0] <= np.maximum(*args[1:]))
        return _COMPARISONS[node.op](*args)


def _is_like(text: str, pattern: str) -> bool:
    wildcards = {"%": "*", "_": "?", "*": "[*]", "?": "[?]", "[": "[[]"}
    return fnmatchcase(text, "".join(wildcards.get(character, character) for character in pattern))


def rows_where(frame: pd.DataFrame, condition: str) -> pd.DataFrame:
    """The rows that meet a condition."""
    statements = read_statements(f"where {condition};")
    if len(statements) != 1:
        raise replace(statements[0].closer, kind="symbol").error("A condition has no semicolon.")
    columns = Columns(frame)
    cursor = Cursor.after_keyword(statements[0])
    tree = _Parser(cursor, Variables(columns.names)).condition()
    cursor.finish()
    return frame[_Evaluator(columns).truth(tree)]
