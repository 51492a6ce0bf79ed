"""The one grammar of expressions, for the DATA step and for WHERE."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from linfit.sas import limits
from linfit.sas.language.cursor import Cursor
from linfit.sas.language.names import Names, read_entry, read_format
from linfit.sas.language.tokens import Token
from linfit.sas.values.formats import Format, Value

_COMPARISONS = {
    "=": "=", "eq": "=", "^=": "^=", "~=": "^=", "¬=": "^=", "ne": "^=", "<": "<", "lt": "<", "<=": "<=", "=<": "<=",
    "le": "<=", ">": ">", "gt": ">", ">=": ">=", "=>": ">=", "ge": ">=",
}  # fmt: skip
_NOT = ("not", "^", "~", "¬")
BRACKETS = {"(": ")", "[": "]", "{": "}"}
_LONGEST_CHAIN = 200


@dataclass(frozen=True)
class Node:
    """An operator with its operands, or one of these.

    A "constant" or a "format" with its `value`; a "variable"; a "call" of a function or an array, whose name is that
    of `place`; a "list" after OF, with its names; and "all", the star of `a{*}`.
    """

    op: str
    place: Token
    args: tuple[Node, ...] = ()
    value: Value | Format | Names | None = None


def sees_constant(cursor: Cursor) -> bool:
    return cursor.peek().kind == "text" or cursor.at_number or cursor.sees(".")


def read_constant(cursor: Cursor) -> Value:
    if cursor.peek().kind == "text":
        return cursor.take().value or " "
    if not sees_constant(cursor):
        raise cursor.peek().error("A variable, a number or quoted text should come here.")
    if not cursor.accept("."):
        return float(cursor.number())
    if cursor.peek().glued and cursor.peek().kind == "name" and len(cursor.peek().value) == 1:
        if not cursor.sees("z"):
            raise cursor.peek().error("Special missing values are not told apart here. Use the plain point.")
        cursor.take()  # the largest missing value, as in x <= .z
    return math.nan


class _Parser:
    """From the loosest binding to the tightest: OR, AND, comparisons, ||, + and -, * and /, then prefixes and **."""

    def __init__(self, cursor: Cursor, where: bool) -> None:
        self.cursor = cursor
        self.where = where
        self.depth = 0

    def _joined(self, op: str, words: tuple[str, ...], part: Callable[[], Node]) -> Node:
        parts = [part()]
        while self.cursor.accept(*words):
            parts.append(part())
        return Node(op, parts[0].place, tuple(parts)) if parts[1:] else parts[0]

    def expression(self) -> Node:
        return self._joined("or", ("or", "|", "!"), lambda: self._joined("and", ("and", "&"), self._comparison))

    def _comparator(self) -> str | None:
        cursor = self.cursor
        if cursor.sees(*_NOT) and cursor.peek(1).word in ("=", "eq"):
            cursor.take()
            op = "^="
        elif self.where and cursor.sees("<>"):
            op = "^="
        elif cursor.peek().word in _COMPARISONS:
            op = _COMPARISONS[cursor.peek().word]
        else:
            return None
        cursor.take()
        if op in ("<", ">") and cursor.accept("="):
            op += "="
        return f"{op}:" if cursor.accept(":") else op

    def _comparison(self) -> Node:
        starts_with_not = self.cursor.sees(*_NOT)
        left = self._concatenation()
        chain = []
        while op := self._comparator():
            if starts_with_not and self.where:
                # NOT binds tighter than a comparison, which few who write `not x = 1` mean.
                raise left.place.error("Put what NOT applies to in parentheses, as in not (x = 1).")
            right = self._concatenation()
            chain.append(Node(op, left.place, (left, right)))
            left = right
        if chain:
            return Node("and", chain[0].place, tuple(chain)) if chain[1:] else chain[0]
        return self._predicate(left)

    def _predicate(self, left: Node) -> Node:
        cursor, place = self.cursor, left.place
        is_test = self.where and cursor.accept("is")
        negated = cursor.sees("notin", *_NOT)
        cursor.accept(*_NOT)
        if is_test:
            if not cursor.accept("null"):
                cursor.expect("missing")
            node = Node("missing", place, (left,))
        elif cursor.accept("in", "notin"):
            node = self._membership(left, "=:" if cursor.accept(":") else "=")
        elif self.where and cursor.accept("between"):
            low = self._concatenation()
            cursor.expect("and")
            ends = (low, self._concatenation())
            orders = [(Node("<=", place, (a, left)), Node("<=", place, (left, b))) for a, b in (ends, ends[::-1])]
            node = Node("or", place, tuple(Node("and", place, order) for order in orders))
        elif self.where and cursor.sees("contains", "?", "like"):
            node = Node("like" if cursor.take().word == "like" else "contains", place, (left, self._concatenation()))
        elif negated:
            raise cursor.peek().error("IN, BETWEEN, CONTAINS or LIKE should come here.")
        else:
            return left
        return Node("not", place, (node,)) if negated else node

    def _membership(self, left: Node, op: str) -> Node:
        inner = self.cursor.group()
        tests = list[Node]()
        while not (tests and inner.done):
            place = inner.peek()
            first = Node("constant", place, value=read_constant(inner))
            if inner.accept(":"):
                last = Node("constant", place, value=read_constant(inner))
                whole = Node("=", place, (left, Node("call", place.named("int"), (left,))))
                tests.append(
                    Node("and", place, (Node("<=", place, (first, left)), Node("<=", place, (left, last)), whole))
                )
            else:
                tests.append(Node(op, left.place, (left, first)))
            inner.accept(",")
        return Node("or", left.place, tuple(tests))

    def _chain(self, words: tuple[str, ...], part: Callable[[], Node]) -> Node:
        node = part()
        for _ in range(_LONGEST_CHAIN):
            if not self.cursor.sees(*words):
                return node
            place = self.cursor.take()
            node = Node(place.word.replace("!!", "||"), place, (node, part()))
        raise self.cursor.peek().error("This expression is too long. Split it into several statements.")

    def _concatenation(self) -> Node:
        return self._chain(("||", "!!"), lambda: self._chain(("+", "-"), lambda: self._chain(("*", "/"), self.operand)))

    def operand(self) -> Node:
        cursor = self.cursor
        self.depth += 1
        if self.depth > limits.NESTING:
            raise cursor.peek().error("This expression nests too deeply. Simplify it.")
        place = cursor.peek()
        if cursor.accept("+"):
            node = self.operand()
        elif cursor.accept("-", *_NOT):
            node = Node("negative" if place.word == "-" else "not", place, (self.operand(),))
        else:
            node = self.atom()
            if cursor.sees("**", "><") or (cursor.sees("<>") and not self.where):
                place = cursor.take()
                node = Node(place.word, place, (node, self.operand()))
        self.depth -= 1
        return node

    def atom(self) -> Node:
        cursor = self.cursor
        if cursor.accept("("):
            node = self.expression()
            cursor.expect(")")
            return node
        place = cursor.peek()
        if place.kind != "name":
            return Node("constant", place, value=read_constant(cursor))
        cursor.take()
        if place.word in ("first", "last") and cursor.sees(".") and cursor.peek(1).kind == "name":
            cursor.take()
            last = cursor.take()
            return Node("variable", place.through(last).named(f"{place.word}.{last.value}"))
        if not cursor.sees(*BRACKETS):
            return Node("variable", place)
        return Node("call", place, self._arguments(place.word, BRACKETS[cursor.take().word]))

    def _arguments(self, name: str, closer: str) -> tuple[Node, ...]:
        cursor = self.cursor
        args = list[Node]()
        while not cursor.accept(closer):
            if args:
                cursor.expect(",")
            place = cursor.peek()
            if name in ("put", "input") and args:
                while cursor.accept("?"):
                    pass
                args.append(Node("format", place, value=read_format(cursor)))
            elif cursor.accept("*"):
                args.append(Node("all", place))
            elif cursor.sees(",") and name == "compress":
                args.append(Node("constant", place, value=""))
            elif cursor.sees("of") and cursor.peek(1).kind == "name":
                cursor.take()
                while cursor.peek().kind == "name":
                    if cursor.peek(1).word in BRACKETS:
                        args.append(self.operand())
                    else:
                        args += [Node("list", names.first, value=names) for names in read_entry(cursor)]
            else:
                args.append(self.expression())
        return tuple(args)


def read_expression(cursor: Cursor, where: bool = False) -> Node:
    """With `where`, also the operators that only WHERE has; and <> then means "not equal"."""
    return _Parser(cursor, where).expression()


def read_target(cursor: Cursor) -> Node:
    """A variable or an element of an array."""
    if cursor.peek().kind != "name":
        raise cursor.peek().error("A variable should come here.")
    return _Parser(cursor, False).atom()
