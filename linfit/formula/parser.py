"""All contact with formulaic: its parser, given linfit's operators, and its `Formula` objects as text.

Only names that formulaic exports are used: `FormulaParser` with an `OperatorResolver` of our own, and `Formula`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from formulaic import Formula
from formulaic.parser.types import ASTNode, Factor, FormulaParser, Operator, OperatorResolver, Term, Token

from linfit._base.errors import LinfitError

Leaf = TypeVar("Leaf")

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
PREFIXES = ("neg", "exponent neg", "not")
_LOOSEST_FIRST = (
    ("~",), (",",), ("=",), ("|", "||"), ("and",), ("not",), COMPARISONS, ("+", "-"), ("&",), ("*", "/", "%", "//"),
    ("%in%",), (":",), ("neg",), ("^", "exponent neg"), ("call", "nest"),
)  # fmt: skip


class _Operators(OperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        return [
            Operator(symbol, arity=1, precedence=rank, associativity="right", fixity="prefix")
            if symbol in PREFIXES
            else Operator(symbol, arity=2, precedence=rank, associativity="right" if symbol == "^" else "left")
            for rank, symbols in enumerate(_LOOSEST_FIRST)
            for symbol in symbols
        ]


_PARSER = FormulaParser(operator_resolver=_Operators())


def postfix(items: Sequence[str | Leaf]) -> Iterator[str | Leaf]:
    """Operands before their operators. In `items` the strings are operators and parentheses, and the rest operands."""
    tokens = [
        Token(item, kind="context" if item in ("(", ")") else "operator")
        if isinstance(item, str)
        else Token(str(position), kind="name")
        for position, item in enumerate(items)
    ]
    pending = [_PARSER.get_ast_from_tokens(tokens, context={})]
    found: list[str | Leaf] = []
    while pending:
        node = pending.pop()
        if isinstance(node, ASTNode):
            found.append(node.operator.symbol)
            pending.extend(node.args)
        else:
            found.append(items[int(str(node))])
    return reversed(found)


def text_of(formula: object, quote: Callable[[str], str]) -> str:
    """A formula as text, whether it is that already or a `formulaic.Formula`."""
    if isinstance(formula, str):
        return formula
    if not isinstance(formula, Formula):
        raise LinfitError(f'A formula or term is text such as "y ~ A + x", not {type(formula).__name__}.')
    left = getattr(formula, "lhs", [])
    right = getattr(formula, "rhs", formula)
    if isinstance(left, tuple) or isinstance(right, tuple) or not all(isinstance(t, Term) for t in (*left, *right)):
        raise LinfitError("This formulaic.Formula has several parts. Give one of the form 'y ~ x', or give text.")

    def spelling(factor: Factor) -> str:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            return quote(factor.expr)
        is_call = factor.expr.partition("(")[0].replace(".", "_").isidentifier() and _ends_with_its_call(factor.expr)
        return factor.expr if is_call or factor.eval_method is Factor.EvalMethod.LITERAL else f"{{{factor.expr}}}"

    responses, terms = ([":".join(map(spelling, term.factors)) for term in side] for side in (left, right))
    response = f"cbind({', '.join(responses)})" if len(responses) > 1 else "".join(responses)
    terms = [term for term in terms if term != "1"] or ["1"] if "1" in terms else ["0", *terms]
    return f"{response} ~ {' + '.join(terms)}".strip()


def _ends_with_its_call(expression: str) -> bool:
    """True for `f(g(x))`, and false for `f(x) + g(x)`."""
    depth = 0
    for position, character in enumerate(expression, 1):
        depth += (character == "(") - (character == ")")
        if character == ")" and not depth:
            return position == len(expression)
    return False
