"""Formula text to a tree: formulaic's operator-precedence parser, given linfit's tokens and operators.

As in R, one grammar serves terms and the arithmetic inside calls. No part of a formula is ever handed to Python.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from formulaic.parser.algos.tokens_to_ast import tokens_to_ast
from formulaic.parser.types import ASTNode, Operator, OperatorResolver, Token

from linfit._base import limits
from linfit._base.errors import LinfitError
from linfit._base.text_width import display_width

_WORD = r"""[^\s~+\-*/:^|&,=<>!()\[\]{}`'"%$@#;?\\]"""
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?!{_WORD}))
    |(?P<name>{_WORD}+)
    |(?P<quoted>`[^`]+`)
    |(?P<text>'[^']*'|"[^"]*")
    |(?P<symbol>\*\*|\|\||%in%|[<>=!]=|[~+\-*/:^|&,=<>()\[\]])""",
    re.VERBOSE,
)
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_LOOSEST_FIRST = (
    ("~",), (",",), ("=",), ("|", "||"), ("+", "-"), ("&",), ("*", "/"), ("%in%",), (":",), ("neg", "pos"), ("^",),
    ("call", "nest"),
)  # fmt: skip
_CLOSERS = {"(": ")", "[": "]"}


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
        """The node as it was written."""
        return self.source[self.start : self.end]

    def error(self, message: str) -> LinfitError:
        return syntax_error(self.source, self.start, self.end, message)


def syntax_error(source: str, start: int, end: int, message: str) -> LinfitError:
    """An error that shows the formula with a mark under `source[start:end]`."""
    left = max(0, start - 60)
    right = min(end, start + 60)
    line = re.sub(r"\s", " ", source[left : right + 40])
    indent = display_width(line[: start - left])
    width = display_width(line[start - left : right - left])
    return LinfitError(f"{message}\n    {line}\n    {' ' * indent}{'^' * max(1, width)}")


class _Operators(OperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        ranks = {symbol: 10 * rank for rank, symbols in enumerate(_LOOSEST_FIRST) for symbol in symbols}
        ranks |= dict.fromkeys(COMPARISONS, ranks["|"] + 5)
        ranks["exponent neg"] = ranks["^"]
        return [
            Operator(symbol, arity=1, precedence=rank, associativity="right", fixity="prefix")
            if symbol in ("neg", "pos", "exponent neg")
            else Operator(symbol, arity=2, precedence=rank, associativity="right" if symbol == "^" else "left")
            for symbol, rank in ranks.items()
        ]


_OPERATORS = _Operators()


class _Scanner:
    """Checks that operands and operators alternate, and spells out the operators that the text only implies."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.tokens: list[Token] = []
        self.leaves: dict[int, Node] = {}
        self.brackets: list[tuple[str, int]] = []
        self.closed_at: dict[int, int] = {}
        self.wants_operand = True

    def scan(self) -> None:
        for kind, text, start in self._lexemes():
            if kind != "symbol":
                self._operand(kind, text, start)
            elif text in _CLOSERS:
                self._open(text, start)
            elif text in _CLOSERS.values():
                self._close(text, start)
            else:
                self._operator(text, start)
        if self.brackets:
            bracket, start = self.brackets[-1]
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

    def _emit(self, text: str, kind: str, start: int) -> None:
        self.tokens.append(Token(text, kind=kind, source=self.source, source_start=start))

    def _operand(self, kind: str, text: str, start: int) -> None:
        if not self.wants_operand:
            if not self.brackets or self.brackets[-1][0] != "[":
                hint = "Join terms with +, and put a column name that has spaces in `backticks`."
                raise self._error(start, text, f"An operator is missing before {text!r}. {hint}")
            self._emit(",", "operator", start)
        op = "dot" if text == "." else "name" if kind == "quoted" else kind
        value = text[1:-1] if kind in ("quoted", "text") else text
        self._emit("leaf", "name", start)
        self.leaves[id(self.tokens[-1])] = Node(op, (), value, self.source, start, start + len(text))
        self.wants_operand = False

    def _operator(self, text: str, start: int) -> None:
        if not self.wants_operand:
            self._emit("^" if text == "**" else text, "operator", start)
        elif text in "+-":
            in_exponent = bool(self.tokens) and self.tokens[-1].token in ("^", "exponent neg")
            if text == "-":
                self._emit("exponent neg" if in_exponent else "neg", "operator", start)
        elif text == "~" and not self.tokens:
            self._operand("empty", "", start)
            self._emit("~", "operator", start)
        else:
            raise self._error(start, text, f"A term is missing before {text!r}.")
        self.wants_operand = True

    def _open(self, text: str, start: int) -> None:
        if len(self.brackets) >= limits.FORMULA_NESTING:
            raise self._error(
                start, text, f"Brackets nest more than {limits.FORMULA_NESTING} deep. Simplify the formula."
            )
        if self.wants_operand and text == "[":
            self._operand("list", "", start)
            self._emit("call", "operator", start)
        elif not self.wants_operand:
            if text == "(" and self.tokens[-1].token != "leaf":
                raise self._error(start, text, "An operator is missing before '('. Join terms with +.")
            self._emit("call" if text == "(" else "nest", "operator", start)
        self.brackets.append((text, start))
        self._emit("(", "context", start)
        self.wants_operand = True

    def _close(self, text: str, start: int) -> None:
        if not self.brackets or _CLOSERS[self.brackets[-1][0]] != text:
            raise self._error(start, text, f"This {text!r} closes nothing. Check the brackets before it.")
        if self.wants_operand:
            raise self._error(start, text, f"A term is missing before {text!r}.")
        self.closed_at[self.brackets.pop()[1]] = start + 1
        self._emit(")", "context", start)

    def tree(self, node: Any, depth: int = 0) -> Node:
        """Turn formulaic's tree into ours, with sums and comma lists flat so that long ones do not recurse."""
        if not isinstance(node, ASTNode):
            return self.leaves[id(node)]
        if depth > 2 * limits.FORMULA_NESTING:
            raise LinfitError(f"Operators nest more than {2 * limits.FORMULA_NESTING} deep. Simplify the formula.")
        symbol = node.operator.symbol
        if symbol in ("+", "-", ","):
            chain = "," if symbol == "," else "+-"
            args = []
            while isinstance(node, ASTNode) and node.operator.symbol in chain:
                left, right = node.args
                arg = self.tree(right, depth + 1)
                args.append(self._joined("neg", [arg]) if node.operator.symbol == "-" else arg)
                node = left
            return self._joined(chain[0], [self.tree(node, depth + 1), *reversed(args)])
        args = [self.tree(arg, depth + 1) for arg in node.args]
        if symbol not in ("call", "nest"):
            return self._joined(symbol.removeprefix("exponent "), args)
        head = args[0]
        inner = args[1].args if args[1].op == "," else args[1:]
        end = self.closed_at[self.source.index("[" if symbol == "nest" or head.op == "list" else "(", head.end)]
        if symbol == "nest":
            return Node("nest", (head, *inner), "", self.source, head.start, end)
        if head.op not in ("name", "list"):
            raise head.error("An operator is missing after this. Join terms with +.")
        return Node("call", tuple(inner), head.value or "c", self.source, head.start, end)

    def _joined(self, op: str, args: list[Node]) -> Node:
        return Node(op, tuple(args), "", self.source, args[0].start, args[-1].end)


def parse_tree(source: str) -> Node:
    """Parse a formula, a term or an expression."""
    if not isinstance(source, str):
        raise LinfitError(f'A formula or term is text such as "y ~ A + x", not {type(source).__name__}.')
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
    return scanner.tree(tokens_to_ast(scanner.tokens, _OPERATORS))


def column_names(node: Node) -> tuple[str, ...]:
    """The columns that an expression reads, in order of appearance."""
    if node.op == "name":
        return (node.value,)
    args = node.args[1:] if node.op == "=" else node.args
    found = (name for arg in args if not is_constant_word(arg) for name in column_names(arg))
    return tuple(dict.fromkeys(found))


def is_constant_word(node: Node) -> bool:
    """Whether a node is a bare True or False, in Python's or R's spelling."""
    return node.op == "name" and node.text in ("True", "False", "TRUE", "FALSE")


def quoted(name: str) -> str:
    """A column name as a formula must spell it."""
    match = _TOKEN.fullmatch(name)
    return name if match and match.lastgroup == "name" and name != "." else f"`{name}`"
