"""The program data vector, and expressions whose names and types have been settled against it."""

from __future__ import annotations

import math
import re
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from linfit._base.errors import LinfitError, unknown
from linfit.sas import limits
from linfit.sas.language.cursor import not_supported
from linfit.sas.language.expressions import Node
from linfit.sas.language.names import Names
from linfit.sas.language.tokens import Token
from linfit.sas.values import formats
from linfit.sas.values.formats import Format, UserFormats, Value
from linfit.sas.values.function import Function
from linfit.sas.values.numeric import NUMERIC, Lehmer
from linfit.sas.values.operators import ARITHMETIC, LOGIC, ON_TEXT
from linfit.sas.values.text import TEXT

_FUNCTIONS = NUMERIC | TEXT
_LAG = re.compile(r"(lag|dif)([1-9][0-9]{0,3})?")
_TO_NUMBER = Function("t", formats.read_number)


@dataclass(eq=False)
class Variable:
    """`length` is that of text, 0 for a number, and None until a statement tells which."""

    name: str
    slot: int
    place: Token
    length: int | None = None
    size: int = 8  # the bytes of a number that a data set keeps
    retained: bool = False
    initial: Value | None = None
    written: bool = True  # to the data sets; an automatic variable is not
    has_value: bool = False  # some statement can give it one
    is_read: bool = False
    format: Format | None = None
    informat: Format | None = None
    label: str = ""
    order: tuple[str, ...] = ()
    cut: dict[str, None] = field(default_factory=dict)

    @property
    def missing(self) -> Value:
        return " " * self.length if self.length else math.nan

    def fitted(self, text: str) -> str:
        """Text is padded or cut to the variable's length."""
        length = self.length or 0
        if len(text) <= length:
            return text.ljust(length)
        if text[length:].strip() and len(self.cut) < 100:
            self.cut[text.rstrip()] = None
        return text[:length]


@dataclass(frozen=True)
class Term:
    """A "constant"; a "variable"; an "element" of `variables`; "and"; "or"; or "apply" a function to `args`.

    `length` is that of text, and 0 for a number.
    """

    op: str
    place: Token
    length: int = 0
    args: tuple[Term, ...] = ()
    value: Value = math.nan
    variables: tuple[Variable, ...] = ()
    function: Function | None = None

    @property
    def cost(self) -> int:
        return (self.function.cost if self.function else 1) + self.length // 50 + sum(arg.cost for arg in self.args)


def _applied(function: Function, place: Token, args: Sequence[Term]) -> Term:
    length = function.length([arg.length for arg in args]) if function.length else 0
    return Term("apply", place, min(length, limits.TEXT_LENGTH), tuple(args), function=function)


def _position(name: Token, bounds: Sequence[range], *subscripts: float) -> int:
    position = 0
    for bound, subscript in zip(bounds, subscripts, strict=True):
        if subscript != subscript or int(subscript) not in bound:
            raise name.error(f"The subscript {formats.best(subscript)} lies outside {bound.start} to {bound.stop - 1}.")
        position = position * len(bound) + int(subscript) - bound.start
    return position


def _lag(count: int, missing: Value, differences: bool) -> Function:
    """Each call in the program has its own queue, which moves only when the call is made."""
    queue = deque([missing] * count)

    def compute(value: Value) -> Value:
        queue.append(value)
        return float(value) - float(queue.popleft()) if differences else queue.popleft()

    return Function("n" if differences else "a", compute, max if isinstance(missing, str) else None, remembers=True)


class Vector:
    """The variables of a step, in the order in which it first names them.

    For WHERE the vector is `closed`: it takes no new variable, and converts no text or number.
    """

    def __init__(self, own: UserFormats, closed: bool = False) -> None:
        self.own = own
        self.closed = closed
        self.variables: dict[str, Variable] = {}
        self.arrays: dict[str, tuple[list[range], tuple[Variable, ...]]] = {}
        self.generator = Lehmer()
        self.sought: list[tuple[Token, str]] = []  # each variable that is tested for a text
        self.has_memory = False  # a function depends on earlier rows

    def __iter__(self) -> Iterator[Variable]:
        return iter(self.variables.values())

    def declare(self, name: Token, length: int | None = None) -> Variable:
        """The first statement that gives a type and a length decides them."""
        if name.word not in self.variables:
            if len(self.variables) >= limits.VARIABLES:
                raise name.error(f"A step has at most {limits.VARIABLES:,} variables.")
            self.variables[name.word] = Variable(name.value, len(self.variables), name)
        variable = self.variables[name.word]
        if variable.length is None:
            variable.length = length
        return variable

    def declare_as(self, name: Token, length: int) -> Variable:
        variable = self.declare(name, length)
        if bool(variable.length) != bool(length):
            raise name.error(f"{variable.name} is both text and a number. Give one of the two another name.")
        return variable

    def automatic(self, name: Token, initial: float = 0.0) -> Variable:
        variable = self.declare_as(name, 0)
        variable.written = False
        variable.retained = True
        variable.has_value = True
        variable.initial = initial
        return variable

    def listed(self, entries: Sequence[Names]) -> list[Token]:
        kinds = {variable.name: bool(variable.length) for variable in self if variable.written} if entries else {}
        return [
            entry.first.named(name)
            for entry in entries
            for name in (entry.among(kinds) if entry.open else [entry.first.value])
        ]

    def as_number(self, term: Term) -> Term:
        if term.length and self.closed:
            raise term.place.error("The WHERE condition mixes text and numbers. Quote text, and only text.")
        return _applied(_TO_NUMBER, term.place, [term]) if term.length else term

    def as_text(self, term: Term, width: int = 12) -> Term:
        if not term.length and self.closed:
            raise term.place.error("The WHERE condition mixes text and numbers. Quote text, and only text.")
        write = formats.writer(Format("best", min(width, 32)), {})
        return term if term.length else _applied(Function("n", write, lambda _: width, cost=30), term.place, [term])

    def truth(self, node: Node) -> Term:
        term = self.bind(node)
        if term.length and self.closed:
            return _applied(LOGIC["not"], node.place, [_applied(TEXT["missing"], node.place, [term])])
        return self.as_number(term)

    def bind(self, node: Node) -> Term:
        op, place = node.op, node.place
        if op == "constant" and isinstance(node.value, str | float):
            return Term(op, place, max(1, len(node.value)) if isinstance(node.value, str) else 0, value=node.value)
        if op == "variable":
            return self._variable(place)
        if op == "call":
            return self._element(place, node.args) if place.word in self.arrays else self._call(node)
        if op in ("and", "or"):
            return Term(op, place, args=tuple(map(self.truth, node.args)))
        if op == "not":
            return _applied(LOGIC[op], place, [self.truth(node.args[0])])
        if not node.args:
            raise place.error("A value should come here.")
        args = list(map(self.bind, node.args))
        if op in ("=", "^=") and args[0].op == "variable" and isinstance(text := node.args[1].value, str):
            self.sought.append((args[0].place, text.rstrip()))
        if op == "missing":
            return _applied((TEXT if args[0].length else LOGIC)[op], place, args)
        if op in ON_TEXT and (op not in LOGIC or all(arg.length for arg in args)):
            return _applied(ON_TEXT[op], place, list(map(self.as_text, args)))
        return _applied((ARITHMETIC | LOGIC)[op], place, list(map(self.as_number, args)))

    def _variable(self, name: Token) -> Term:
        if name.word in self.arrays:
            return self._element(name, [Node("variable", name.named("_i_"))])
        if name.word not in self.variables:
            if self.closed:
                raise name.error(str(unknown("variable", name.value, [variable.name for variable in self])))
            if "." in name.word and name.word.startswith(("first.", "last.")):
                raise name.error("No BY statement before this names the variable. Add one after SET or MERGE.")
            if name.word == "_infile_":
                raise not_supported(name, "This automatic variable", ())
        variable = self.declare(name, 0)
        variable.is_read = True
        return Term("variable", name, variable.length or 0, variables=(variable,))

    def _element(self, name: Token, subscripts: Sequence[Node]) -> Term:
        bounds, members = self.arrays[name.word]
        if len(subscripts) != len(bounds):
            raise name.error(f"This array takes {len(bounds)} subscripts.")
        args = [self.as_number(self.bind(subscript)) for subscript in subscripts]
        position = _applied(Function("n*", partial(_position, name, bounds)), name, args)
        return Term("element", name, max(member.length or 0 for member in members), (position,), variables=members)

    def target(self, node: Node, length: int | None = None) -> Term:
        """What a statement stores into. A new variable gets `length`."""
        if node.op == "variable" and node.place.word not in self.arrays:
            variable = self.declare(node.place, length)
            term = Term("variable", node.place, variable.length or 0, variables=(variable,))
        elif node.place.word in self.arrays:
            term = self.bind(node)
        else:
            raise node.place.error("No ARRAY statement before this defines it.")
        for variable in term.variables:
            variable.has_value = True
        return term

    def arguments(self, nodes: Sequence[Node]) -> Iterator[Term]:
        """With the lists after OF written out."""
        for node in nodes:
            if isinstance(node.value, Names):
                yield from map(self._variable, self.listed([node.value]))
            elif node.op == "call" and node.place.word in self.arrays and [arg.op for arg in node.args] == ["all"]:
                yield from (self._variable(node.place.named(v.name)) for v in self.arrays[node.place.word][1])
            else:
                yield self.bind(node)

    def _call(self, node: Node) -> Term:
        name = node.place.word
        place = node.place
        if name in ("dim", "hbound", "lbound") and node.args and node.args[0].place.word in self.arrays:
            return self._bound(node)
        if name in ("put", "input") and len(node.args) == 2 and isinstance(form := node.args[1].value, Format):
            return self._converted(place, self.bind(node.args[0]), form)
        args = list(self.arguments(node.args))
        if name == "vname" and len(args) == 1 and args[0].variables:
            names = [variable.name for variable in args[0].variables]
            return _applied(Function("N", lambda at=0: names[int(at)], lambda _: 32), place, args[0].args)
        if name == "missing" and len(args) == 1 and not args[0].length:
            function = LOGIC[name]
        elif (lag := _LAG.fullmatch(name)) and args:
            blank = " " * args[0].length if args[0].length and lag[1] == "lag" else math.nan
            function = _lag(int(lag[2] or 1), blank, lag[1] == "dif")
        elif found := (_FUNCTIONS | self.generator.functions()).get(name):
            function = found
        elif name.startswith("ran"):
            raise place.error("SAS's random numbers are reproduced only for RANUNI, RANNOR and RANEXP.")
        else:
            raise not_supported(place, "This function", [*_FUNCTIONS, "lag", "dif", "put", "input", "dim"])
        self.has_memory |= function.remembers
        if (kinds := function.kinds(len(args))) is None:
            raise place.error(f"{name.upper()} is not supported with {len(args)} arguments.")
        convert = {"n": self.as_number, "t": self.as_text, "a": lambda term: term}
        return _applied(function, place, [convert[kind](arg) for kind, arg in zip(kinds, args, strict=True)])

    def _bound(self, node: Node) -> Term:
        bounds = self.arrays[node.args[0].place.word][0]
        which = node.args[1].value if node.args[1:] else 1.0
        if not isinstance(which, float) or which not in range(1, len(bounds) + 1):
            raise node.place.error(f"The dimension is a number from 1 to {len(bounds)}.")
        bound = bounds[int(which) - 1]
        value = {"dim": len(bound), "lbound": bound.start, "hbound": bound.stop - 1}[node.place.word]
        return Term("constant", node.place, value=float(value))

    def _converted(self, place: Token, source: Term, form: Format) -> Term:
        """The functions PUT and INPUT."""
        try:
            if place.word == "put":
                if source.length and not form.is_text and f"${form.name}" in {"$", *self.own}:
                    form = Format(f"${form.name}", form.width)
                source = self.as_text(source) if form.is_text else self.as_number(source)
                width = formats.width_of(form, self.own) or source.length
                return _applied(
                    Function("a", formats.writer(form, self.own), lambda _: width, cost=30), place, [source]
                )
            read = formats.reader(form, self.own)
            source = self.as_text(source)
        except LinfitError as error:
            raise place.error(str(error)) from None
        width = form.width or (source.length if form.name not in ("date", "mmddyy", "ddmmyy", "yymmdd") else 0)
        width = width or formats.field_width(form)
        length = (lambda _: width) if form.is_text else None
        return _applied(Function("t", lambda text: read(text[:width]), length, cost=20), place, [source])
