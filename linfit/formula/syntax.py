"""Formula text to a tree.

As in R, one grammar serves terms and the arithmetic inside calls. No part of a formula is ever handed to Python.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce

from linfit._base import limits
from linfit._base.errors import LinfitError
from linfit._base.text_width import display_width
from linfit.formula.parser import COMPARISONS, PREFIXES, postfix, text_of

_WORD = r"""[^\s~+\-*/:^|&,=<>!()\[\]{}`'"%$@#;?\\]"""
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?!{_WORD}))
    |(?P<constant>(?:np|numpy|math)\.(?:pi|e|inf)(?!{_WORD}))
    |(?P<name>{_WORD}+)
    |(?P<quoted>`[^`]+`)
    |(?P<text>'[^']*'|"[^"]*")
    |(?P<symbol>\*\*|\|\||%in%|%%|//|[<>=!]=|[~!+\-*/:^|&,=<>%()\[\]{{}}])""",
    re.VERBOSE,
)
_TEXT_TEST = re.compile(r'(.+?) (<|<=|>|>=|==|!=) "(.*)"', re.DOTALL)
_MIRRORED = str.maketrans("<>", "><")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_SYNONYMS = {"**": "^", "%%": "%"}
_WORD_OPERATORS = {"and": "&", "or": "|"}
_R_CONSTANTS = {"pi": "np.pi", "Inf": "np.inf"}
FACTOR_CALLS = ("C", "factor", "as.factor", "relevel")


@dataclass(frozen=True)
class Node:
    """An operator with its operands, or a leaf ("name", "number", "text", "dot"). Equal trees are equal nodes."""

    op: str
    args: tuple[Node, ...] = ()
    value: str = ""
    source: str = field(default="", compare=False, repr=False)
    start: int = field(default=0, compare=False)
    end: int = field(default=0, compare=False)

    @property
    def text(self) -> str:
        """The node as it was written. Only a leaf or a call is sure to have its signs and parentheses; see `code`."""
        return self.source[self.start : self.end]

    @property
    def code(self) -> str:
        """Text that parses to this node whatever columns there are: R's `pi` is spelt `np.pi`."""
        if self.op == "name":
            return quoted(self.value)
        if self.args and self.op != "call":
            parts = [f"({arg.code})" if arg.args and arg.op != "call" else arg.code for arg in self.args]
            return {"neg": "-", "not": "!"}.get(self.op, "") + f" {self.op} ".join(parts)
        text = self.text
        if any(word in text for word in _R_CONSTANTS):
            for leaf in sorted(nodes_in(self, "number"), key=lambda leaf: -leaf.start):
                spelling = _R_CONSTANTS.get(leaf.text, leaf.text)
                text = text[: leaf.start - self.start] + spelling + text[leaf.end - self.start :]
        return text

    @property
    def operands(self) -> tuple[Node, ...]:
        """The arguments that are computed: not the name of an option, nor the coding of a factor."""
        if self.op == "=":
            return self.args[1:]
        return self.args[:1] if self.is_call(*FACTOR_CALLS) else self.args

    def is_call(self, *names: str) -> bool:
        return self.op == "call" and self.value in names

    def error(self, message: str) -> LinfitError:
        return syntax_error(self.source, self.start, self.end, message)


def nodes_in(node: Node, op: str) -> list[Node]:
    """The nodes of one kind among all that an expression computes, outer ones first."""
    inner = [found for operand in node.operands for found in nodes_in(operand, op)]
    return [node, *inner] if node.op == op else inner


def syntax_error(source: str, start: int, end: int, message: str) -> LinfitError:
    """An error that shows the formula with a mark under `source[start:end]`."""
    left = max(0, start - 60)
    right = min(end, start + 60)
    line = re.sub(r"\s", " ", source[left : right + 40])
    indent = display_width(line[: start - left])
    width = display_width(line[start - left : right - left])
    return LinfitError(f"{message}\n    {line}\n    {' ' * indent}{'^' * max(1, width)}")


class _Scanner:
    """Checks that operands and operators alternate, and spells out the operators that the text only implies."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.items: list[str | Node] = []
        self.brackets: list[tuple[str, int, bool]] = []  # each with its position, and whether it lies in a call
        self.closed_at: dict[int, int] = {}
        self.wants_operand = True

    def scan(self) -> None:
        for kind, text, start in self._lexemes():
            if text in _WORD_OPERATORS and self._in_call and not self.wants_operand:
                self._operator(_WORD_OPERATORS[text], start)
            elif kind != "symbol":
                self._operand(kind, text, start)
            elif text in _CLOSERS:
                self._open(text, start)
            elif text in _CLOSERS.values():
                self._close(text, start)
            else:
                self._operator(text, start)
        if self.brackets:
            bracket, start, _ = self.brackets[-1]
            raise self._error(start, bracket, f"This {bracket!r} is never closed. Add {_CLOSERS[bracket]!r}.")
        if self.wants_operand:
            raise self._error(len(self.source.rstrip()), " ", "The formula ends where a term should follow.")

    def _lexemes(self) -> Iterator[tuple[str, str, int]]:
        at = 0
        while at < len(self.source):
            match = _TOKEN.match(self.source, at)
            if match is None:
                found = self.source[at]
                if found in "`'\"":
                    raise self._error(at, found, f"This quote ({found}) is never closed, or holds nothing.")
                raise self._error(at, found, f"Unexpected {found!r}. Put a column name that has it in `backticks`.")
            if match.lastgroup != "space":
                yield str(match.lastgroup), match.group(), at
            at = match.end()

    def _error(self, start: int, text: str, message: str) -> LinfitError:
        return syntax_error(self.source, start, start + len(text), message)

    @property
    def _in_call(self) -> bool:
        return bool(self.brackets) and self.brackets[-1][2]

    def _operand(self, kind: str, text: str, start: int) -> None:
        if not self.wants_operand:
            if not self.brackets or self.brackets[-1][0] != "[":
                hint = "Join terms with +, and put a column name that has spaces in `backticks`."
                raise self._error(start, text, f"An operator is missing before {text!r}. {hint}")
            self.items.append(",")
        op = "dot" if text == "." else {"quoted": "name", "constant": "number"}.get(kind, kind)
        value = text[1:-1] if kind in ("quoted", "text") else text
        if kind == "constant":
            value = repr(getattr(math, text.partition(".")[2]))
        self.items.append(Node(op, (), value, self.source, start, start + len(text)))
        self.wants_operand = False

    def _operator(self, text: str, start: int) -> None:
        if text in "!~" and self.wants_operand and self._in_call:
            self.items.append("not")
        elif text == "!":
            raise self._error(start, text, "Unexpected '!'. Put a column name that has it in `backticks`.")
        elif not self.wants_operand:
            # As in R, comparisons bind more tightly than the & between them; &Random binds more tightly than +.
            self.items.append("and" if text == "&" and self._in_call else _SYNONYMS.get(text, text))
        elif text == "-":
            self.items.append("exponent neg" if self.items[-1:] in (["^"], ["exponent neg"]) else "neg")
        elif text == "~" and not self.items:
            self._operand("empty", "", start)
            self.items.append("~")
        elif text != "+":
            raise self._error(start, text, f"A term is missing before {text!r}.")
        self.wants_operand = True

    def _open(self, text: str, start: int) -> None:
        if len(self.brackets) >= limits.FORMULA_NESTING:
            raise self._error(
                start, text, f"Brackets nest more than {limits.FORMULA_NESTING} deep. Simplify the formula."
            )
        if self.wants_operand and text != "(":
            self.items += [Node("implied", (), "c" if text == "[" else "I", self.source, start, start), "call"]
        elif not self.wants_operand:
            if text == "{" or (text == "(" and isinstance(self.items[-1], str)):
                raise self._error(start, text, f"An operator is missing before {text!r}. Join terms with +.")
            self.items.append("call" if text == "(" else "nest")
        self.brackets.append((text, start, self._in_call or self.items[-1:] == ["call"]))
        self.items.append("(")
        self.wants_operand = True

    def _close(self, text: str, start: int) -> None:
        if not self.brackets or _CLOSERS[self.brackets[-1][0]] != text:
            raise self._error(start, text, f"This {text!r} closes nothing. Check the brackets before it.")
        if self.wants_operand:
            if self.items[-2:] != ["call", "("]:
                raise self._error(start, text, f"A term is missing before {text!r}.")
            self._operand("empty", "", start)
        self.closed_at[self.brackets.pop()[1]] = start + 1
        self.items.append(")")

    def tree(self) -> Node:
        """Sums and comma lists are flat, so that long ones cost no depth."""
        stack: list[tuple[Node, int]] = []
        for item in postfix(self.items):
            if isinstance(item, Node):
                stack.append((item, 0))
                continue
            right, depth = stack.pop()
            if item in PREFIXES:
                node = self._joined(item.removeprefix("exponent "), right)
            else:
                left, below = stack.pop()
                node = self._binary(item, left, right)
                depth = max(depth, below - (node.op == left.op and node.op in "+,"))
            if depth > 2 * limits.FORMULA_NESTING:
                raise LinfitError(f"Operators nest more than {2 * limits.FORMULA_NESTING} deep. Simplify the formula.")
            stack.append((node, depth + 1))
        return stack[0][0]

    def _binary(self, symbol: str, left: Node, right: Node) -> Node:
        if symbol in ("call", "nest"):
            return self._bracketed(symbol, left, right)
        if symbol == "-":
            return self._binary("+", left, self._joined("neg", right))
        if symbol in ("+", ",") and left.op == symbol:
            return self._joined(symbol, *left.args, right)
        if symbol == "=" and right.text in ("None", "NULL"):
            right = replace(right, op="none")
        if symbol in COMPARISONS and {left.op, right.op} == {"name", "text"}:
            column, text = (left, right) if left.op == "name" else (right, left)
            test = symbol if left.op == "name" else symbol.translate(_MIRRORED)
            return Node("name", (), f'{column.value} {test} "{text.value}"', self.source, left.start, right.end)
        if symbol == "%in%" and right.is_call("c") and right.args:
            tests = [replace(self._binary("==", left, value), end=right.end) for value in right.args]
            return reduce(lambda one, other: self._joined("|", one, other), tests)
        return self._joined("&" if symbol == "and" else symbol, left, right)

    def _bracketed(self, symbol: str, head: Node, inside: Node) -> Node:
        args = inside.args if inside.op == "," else () if inside.op == "empty" else (inside,)
        end = self.closed_at[min(start for start in self.closed_at if start >= head.end)]
        if symbol == "nest":
            return Node("nest", (head, *args), "", self.source, head.start, end)
        if head.op not in ("name", "implied"):
            raise head.error("An operator is missing after this. Join terms with +.")
        if head.value == "Q" and inside.op == "text":
            return Node("name", (), inside.value, self.source, head.start, end)
        return Node("call", args, head.value, self.source, head.start, end)

    def _joined(self, op: str, *args: Node) -> Node:
        return Node(op, args, "", self.source, args[0].start, args[-1].end)


def formula_text(formula: object) -> str:
    """Text as it is, and a `formulaic.Formula` as text."""
    return text_of(formula, quoted)


def parse_tree(formula: object) -> Node:
    """Parse a formula, a term or an expression."""
    source = formula_text(formula)
    if len(source) > limits.FORMULA_CHARACTERS:
        raise LinfitError(
            f"The formula has {len(source):,} characters; the limit is {limits.FORMULA_CHARACTERS:,}. "
            "Write `.` for all the other columns."
        )
    return _parse_tree(source)


@lru_cache(maxsize=512)
def _parse_tree(source: str) -> Node:
    scanner = _Scanner(source)
    scanner.scan()
    return scanner.tree()


def as_variable(node: Node) -> Node:
    """A column or a call as it is, and arithmetic inside `I(...)`."""
    if node.op == "=":
        raise node.error("This takes columns or expressions, without names.")
    return node if node.op in ("name", "call") else parse_tree(f"I({node.code})")


def free_constants(columns: Collection[str]) -> tuple[str, ...]:
    """Those of R's constants that no column hides."""
    return tuple(word for word in _R_CONSTANTS if word not in columns)


def with_constants(node: Node, words: Collection[str], in_call: bool = False) -> Node:
    """The tree with these bare words, inside calls, taken as numbers."""
    if in_call and node.op == "name" and node.text in words:
        return replace(node, op="number", value=_parse_tree(_R_CONSTANTS[node.text]).value)
    if not any(word in node.text for word in words):
        return node
    return replace(node, args=tuple(with_constants(arg, words, in_call or node.op == "call") for arg in node.args))


def column_names(node: Node) -> tuple[str, ...]:
    """The columns that an expression reads, in order of appearance. A `text_test` counts as a column."""
    if node.op == "name":
        return (node.value,)
    found = (name for arg in node.operands if not is_constant_word(arg) for name in column_names(arg))
    return tuple(dict.fromkeys(found))


def text_test(name: str) -> tuple[str, str, str] | None:
    """The column, operator and text of a comparison such as `A == "a"`, which is read as a column of 0 and 1."""
    match = _TEXT_TEST.fullmatch(name) if name.endswith('"') else None
    return (match[1], match[2], match[3]) if match else None


def is_constant_word(node: Node) -> bool:
    """Whether a node is a bare True or False, in Python's or R's spelling."""
    return node.op == "name" and node.text in ("True", "False", "TRUE", "FALSE")


def quoted(name: str) -> str:
    """A column name as a formula must spell it."""
    match = _TOKEN.fullmatch(name)
    return name if match and match.lastgroup == "name" and name != "." else f"`{name}`"
