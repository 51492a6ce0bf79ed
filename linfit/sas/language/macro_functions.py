"""The macro language's functions, which take text and give text."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable

import numpy as np

from linfit._base.errors import LinfitError
from linfit.sas import limits
from linfit.sas.values.formats import Format, Value, best, read_number, writer
from linfit.sas.values.numeric import NUMERIC
from linfit.sas.values.text import TEXT

# Quoting hides these characters as ones of Unicode's private area, until the text reaches the SAS compiler.
_SPECIAL = " ;,()'\"+-*/<>=^~|&%"
_MASK = str.maketrans({character: chr(0xF8E0 + at) for at, character in enumerate(_SPECIAL)})
_UNMASK = {ord(hidden): code for code, hidden in _MASK.items()}
_OPERATORS = re.compile(
    r"""("[^"]*"|'[^']*'|[0-9.]+e[+-][0-9]+)  # within these, no character is an operator
    |(\*\*|[<>^~]=|[-+*/()<>=&|^~]|\b(?:eq|ne|lt|le|gt|ge|and|or|not)\b)""",
    re.IGNORECASE | re.VERBOSE,
)
_COMPARISONS = {
    "=": operator.eq, "eq": operator.eq, "^=": operator.ne, "~=": operator.ne, "ne": operator.ne, "<": operator.lt,
    "lt": operator.lt, "<=": operator.le, "le": operator.le, ">": operator.gt, "gt": operator.gt, ">=": operator.ge,
    "ge": operator.ge,
}  # fmt: skip
_LEVELS = (("or", "|"), ("and", "&"), tuple(_COMPARISONS), ("+", "-"), ("*", "/"), ("**",))
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": math.pow}


def mask(text: str) -> str:
    return text.translate(_MASK)


def unmask(text: str) -> str:
    return text.translate(_UNMASK)


class _Arithmetic:
    """%EVAL knows whole numbers only, and compares all else as text. %SYSEVALF knows fractions too."""

    def __init__(self, text: str, whole: bool) -> None:
        self.text = text
        self.whole = whole
        self.items: list[tuple[bool, str]] = []  # whether it is an operator, and its text; the next one is last
        start = 0
        for match in _OPERATORS.finditer(text):
            if match[2]:
                self.items += [(False, text[start : match.start()].strip()), (True, match[2].lower())]
                start = match.end()
        self.items = [item for item in [*self.items, (False, text[start:].strip())] if item[1]][::-1]

    def _accept(self, *words: str) -> str:
        return self.items.pop()[1] if self.items and self.items[-1][0] and self.items[-1][1] in words else ""

    def _number(self, value: Value) -> float:
        if isinstance(value, str):
            function = "%EVAL and %IF take whole numbers" if self.whole else "%SYSEVALF takes numbers"
            raise LinfitError(f"In {unmask(self.text).strip()!r}, {value!r} stands where {function}.")
        return value

    def result(self) -> float:
        value = self._binary(0, 0)
        if self.items:
            raise LinfitError(f"{unmask(self.text).strip()!r} is not a complete expression.")
        return self._number(value)

    def _binary(self, level: int, depth: int) -> Value:
        if level == len(_LEVELS):
            return self._operand(depth + 1)
        left = self._binary(level + 1, depth)
        while op := self._accept(*_LEVELS[level]):
            left = self._apply(op, left, self._binary(level + 1, depth))
        return left

    def _apply(self, op: str, left: Value, right: Value) -> float:
        if op in _COMPARISONS:
            if isinstance(left, str) or isinstance(right, str):
                left, right = (side if isinstance(side, str) else best(side, 32) for side in (left, right))
            return float(_COMPARISONS[op](left, right))
        left, right = self._number(left), self._number(right)
        if op not in _ARITHMETIC:
            return float(bool(left or right if op in _LEVELS[0] else left and right))
        try:
            value = _ARITHMETIC[op](left, right)
            whole = math.trunc(value) if value == value else value
        except (ArithmeticError, ValueError):
            raise LinfitError(f"{unmask(self.text).strip()!r} has no finite value.") from None
        return float(whole if self.whole else value)

    def _operand(self, depth: int) -> Value:
        if depth > limits.NESTING:
            raise LinfitError("This expression nests too deeply. Simplify it.")
        if op := self._accept("-", "+", "not", "^", "~"):
            value = self._number(self._binary(len(_LEVELS) - 1, depth))
            return -value if op == "-" else value if op == "+" else float(not value)
        if self._accept("("):
            inner = self._binary(0, depth)
            if not self._accept(")"):
                raise LinfitError(f"A parenthesis in {unmask(self.text).strip()!r} is never closed.")
            return inner
        text = unmask(self.items.pop()[1]).strip() if self.items and not self.items[-1][0] else ""
        try:
            return read_number(text) if text and (text.lstrip("-").isdigit() or not self.whole) else text
        except ValueError:
            return text


def evaluate(text: str) -> int:
    return int(_Arithmetic(text, whole=True).result())


def _sysevalf(text: str, conversion: str = "") -> str:
    value = _Arithmetic(text, whole=False).result()
    name = conversion.casefold()
    if name == "boolean":
        return str(int(value == value and value != 0))
    if name not in ("", "ceil", "floor", "integer", "int"):
        raise LinfitError("%SYSEVALF converts to BOOLEAN, CEIL, FLOOR or INTEGER.")
    return best(float(NUMERIC[name.removesuffix("eger")](value)) if name else value, 16)


def call_function(name: str, *texts: str) -> Value:
    """A function of the DATA step, with its arguments as the macro language has them."""
    function = (NUMERIC | TEXT).get(name)
    kinds = function.kinds(len(texts)) if function else None
    if function is None or kinds is None:
        raise LinfitError(f"The function {name.upper()} is not supported here with {len(texts)} arguments.")
    pairs = zip(texts, kinds, strict=True)
    with np.errstate(all="ignore"):
        return function(*(_Arithmetic(text, False).result() if kind == "n" else unmask(text) for text, kind in pairs))


def _sysfunc(call: str, form: str = "") -> str:
    match = re.fullmatch(r"(\w+)\s*\((.*)\)", call, re.DOTALL)
    if match is None:
        raise LinfitError("%SYSFUNC takes the call of a function, as in %sysfunc(sqrt(2)).")
    name = match[1].casefold()
    texts = [text.strip() for text in match[2].split(",")]
    if name == "putn" and len(texts) == 2:
        name = "sum"
        form = texts[1]
        texts = texts[:1]
    value = call_function(name, *texts)
    if not form:
        return value if isinstance(value, str) else best(value)
    parsed = Format.parse(form) or Format.parse(f"{form}.")
    if parsed is None or parsed.is_text != isinstance(value, str):
        raise LinfitError(f"{form!r} is no format for this value.")
    return writer(parsed, {})(value)


def _at_position(name: str) -> Callable[..., str]:
    def call(text: str, position: str, *others: str) -> str:
        others = tuple(str(evaluate(other)) for other in others) if name == "substr" else others
        return str(call_function(name, text, str(evaluate(position)), *others))

    return call


_PLAIN: dict[str, tuple[range, Callable[..., str]]] = {
    "eval": (range(1, 2), lambda text: str(evaluate(text))),
    "sysevalf": (range(1, 3), _sysevalf),
    "sysfunc": (range(1, 3), _sysfunc),
    "scan": (range(2, 4), _at_position("scan")),
    "substr": (range(2, 4), _at_position("substr")),
    "upcase": (range(1, 2), str.upper),
    "lowcase": (range(1, 2), str.lower),
    "left": (range(1, 2), lambda text: unmask(text).lstrip()),
    "trim": (range(1, 2), lambda text: unmask(text).rstrip()),
    "cmpres": (range(1, 2), lambda text: " ".join(unmask(text).split())),
    "unquote": (range(1, 2), unmask),
    "length": (range(1, 2), lambda text: str(len(text))),
    "index": (range(2, 3), lambda text, part: str(unmask(text).find(unmask(part)) + 1)),
}


def _quoted(function: Callable[..., str]) -> Callable[..., str]:
    return lambda *texts: mask(function(*texts))


FUNCTIONS = _PLAIN | {f"q{name}": (counts, _quoted(function)) for name, (counts, function) in _PLAIN.items()}
"""By name: the numbers of arguments that it takes, and the function."""
