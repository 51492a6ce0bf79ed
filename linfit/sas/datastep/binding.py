"""The compile phase of a DATA step: it lays out the variables, opens the data sets, and gives instructions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from linfit.sas import limits
from linfit.sas.datastep import syntax
from linfit.sas.datastep.data_set import DataSet
from linfit.sas.datastep.inputs import Field, Layout, Move
from linfit.sas.datastep.selection import as_source, selected
from linfit.sas.datastep.sources import ByVariable, Reader
from linfit.sas.datastep.syntax import Command
from linfit.sas.datastep.variables import Term, Variable, Vector
from linfit.sas.language.cursor import not_supported
from linfit.sas.language.expressions import Node
from linfit.sas.language.references import Reference
from linfit.sas.language.tokens import Token
from linfit.sas.values import formats
from linfit.sas.values.formats import Format, UserFormats
from linfit.sas.values.function import Function

_ADD = Function("nn", lambda total, x: total if x != x else x if total != total else total + x, cost=2)


@dataclass(frozen=True)
class Store:
    target: Term
    value: Term


@dataclass(frozen=True)
class Branch:
    branches: list[tuple[Term | None, list[Instruction]]]


@dataclass(frozen=True)
class Repeat:
    """Each span has the terms of a `syntax.Span`, in its order."""

    place: Token
    index: Term | None
    spans: list[tuple[Term | None, ...]]
    body: list[Instruction]


@dataclass(frozen=True)
class Transfer:
    """INPUT or PUT. Each item comes with its variable, or with the amount of its move."""

    layout: Layout
    items: list[tuple[Field | Move | str, Term | None]]


@dataclass(frozen=True)
class Export:
    """CALL SYMPUT."""

    name: Term
    value: Term


Instruction = Store | Branch | Repeat | Command | Reader | Transfer | Export


def walk(instructions: Sequence[Instruction]) -> Iterator[Instruction]:
    for instruction in instructions:
        yield instruction
        if isinstance(instruction, Branch):
            for _, body in instruction.branches:
                yield from walk(body)
        elif isinstance(instruction, Repeat):
            yield from walk(instruction.body)


class Binder:
    """`open_data` gives a data set without its options."""

    def __init__(self, step: syntax.DataStep, open_data: Callable[[Reference], DataSet], own: UserFormats) -> None:
        self.open_data = open_data
        self.vector = vector = Vector(own)
        self.retains_all = False
        self.labels: dict[str, str] = {}
        self.row_number = vector.automatic(step.place.named("_N_"))
        vector.automatic(step.place.named("_ERROR_"))
        self.last_line = vector.automatic(step.file_options["end"]) if "end" in step.file_options else None
        self.instructions = self._block(step.body)
        for key, variable in vector.variables.items():
            variable.retained |= self.retains_all
            variable.written &= key != "_i_"
            variable.label = self.labels.get(key, variable.label)

    def _block(self, actions: Sequence[syntax.Action]) -> list[Instruction]:
        return [instruction for action in actions for instruction in self._bind(action)]

    def _bind(self, action: syntax.Action) -> Iterator[Instruction]:
        vector = self.vector
        match action:
            case syntax.Assign(target, value, accumulates=False):
                vector.target(target)
                term = vector.bind(value)
                yield self._store(vector.target(target, term.length), term)
            case syntax.Assign(target, value):
                total = vector.target(target, 0)
                for variable in total.variables:
                    variable.retained = True
                    variable.initial = 0.0 if variable.initial is None else variable.initial
                args = (vector.as_number(total), vector.as_number(vector.bind(value)))
                yield self._store(total, Term("apply", total.place, args=args, function=_ADD))
            case syntax.Choice(branches):
                yield Branch([(self._number(test), self._block(body)) for test, body in branches])
            case syntax.Loop():
                yield self._loop(action)
            case syntax.Call(routine):
                yield from self._call(routine)
            case syntax.Read():
                yield self._reader(action)
            case Layout():
                yield Transfer(action, [pair for item in action.items for pair in self._item(item, action.place)])
            case syntax.Declare():
                self._declare(action, vector.listed(action.names))
            case syntax.Array():
                self._array(action)
            case Command():
                yield action

    def _number(self, node: Node | None) -> Term | None:
        return None if node is None else self.vector.truth(node)

    def _store(self, target: Term, value: Term) -> Store:
        vector = self.vector
        return Store(target, vector.as_text(value, target.length) if target.length else vector.as_number(value))

    def _loop(self, loop: syntax.Loop) -> Repeat:
        vector = self.vector
        index = None
        spans = []
        for span in loop.spans:
            start = None
            if loop.index and span.start:
                vector.target(loop.index)
                start = vector.bind(span.start)
                index = vector.target(loop.index, start.length)
                start = self._store(index, start).value
                if index.length and (span.stop or span.step):
                    raise loop.place.error("TO and BY need an index that is a number.")
            others = [self._number(node) for node in (span.stop, span.step)]
            spans.append((start, *others))
        body = self._block(loop.body)
        # A variable that only the body and the condition name has its type from the body.
        tests = [[self._number(node) for node in (span.while_, span.until)] for span in loop.spans]
        return Repeat(loop.place, index, [(*span, *own) for span, own in zip(spans, tests, strict=True)], body)

    def _call(self, routine: Node) -> Iterator[Instruction]:
        name = routine.place.word
        place = routine.place
        if name not in ("missing", "symput", "symputx"):
            raise not_supported(place, "This CALL routine", ("missing", "symput", "symputx"))
        args = list(self.vector.arguments(routine.args))
        if name == "missing":
            for arg in args:
                if not arg.variables:
                    raise arg.place.error("A variable should come here.")
                for variable in arg.variables:
                    variable.has_value = True
                yield Store(arg, Term("constant", place, arg.length, value=" " if arg.length else math.nan))
            return
        if len(args) not in (2, 3):
            raise place.error("This routine takes a name and a value.")
        value = self.vector.as_text(args[1])
        if name == "symputx":
            value = Term("apply", place, value.length, (value,), function=Function("t", str.strip, max))
        yield Export(self.vector.as_text(args[0]), value)

    def _reader(self, read: syntax.Read) -> Reader:
        vector = self.vector
        reader = Reader(read.place, [])
        for reference in read.sources:
            # A data set's own WHERE= takes the place of the statement.
            where = () if "where" in reference.options else read.where
            data = selected(self.open_data(reference), reference.options, vector.own, where)
            reader.sources.append(source := as_source(data, reference.place, vector))
            if "in" in reference.options:
                source.flag = vector.automatic(reference.options["in"])
        if "nobs" in read.options:
            vector.automatic(read.options["nobs"], float(sum(len(self.open_data(own).frame) for own in read.sources)))
        if "end" in read.options:
            reader.end = vector.automatic(read.options["end"])
        if "point" in read.options:
            reader.point = vector.declare_as(read.options["point"], 0)
            reader.point.written = False
        for names, descending in read.by.entries if read.by else ():
            for name in vector.listed([names]):
                variable = vector.variables.get(name.word)
                for source in reader.sources:
                    if variable not in source.variables.values():
                        raise name.error(f"The data set {source.place.value} has no such variable.")
                first, last = (vector.automatic(name.named(f"{end}.{name.value}"), 1.0) for end in ("first", "last"))
                reader.by.append(ByVariable(vector.declare(name), descending, first, last))
        reader.is_sorted = not read.by or read.by.sorted
        if (reader.point and reader.by) or (reader.sources[1:] and not reader.is_sorted):
            raise read.place.error("BY goes with neither POINT=, nor NOTSORTED on several data sets.")
        return reader

    def _item(self, item: Field | Move | str, statement: Token) -> Iterator[tuple[Field | Move | str, Term | None]]:
        vector = self.vector
        if isinstance(item, str):
            yield item, None
        elif isinstance(item, Move):
            yield item, vector.as_number(vector.bind(item.amount))
        elif item.target.place.word == "_all_" and statement.word != "input":
            for variable in list(vector):
                node = Node("variable", statement.named(variable.name))
                yield Field(node, named=True), vector.bind(node)
        elif item.target.args and item.target.args[0].op == "all" and item.target.place.word in vector.arrays:
            for member in vector.arrays[item.target.place.word][1]:
                node = Node("variable", item.target.place.named(member.name))
                yield from self._item(replace(item, target=node), statement)
        elif statement.word != "input":
            yield item, vector.bind(item.target)
        else:
            width = item.width or (item.format and item.format.width) or 8
            target = vector.target(item.target, width if item.is_text else 0)
            if item.is_text and not target.length:
                raise target.place.error("This variable is already numeric. Give the text another name.")
            yield item, target

    def _declare(self, declaration: syntax.Declare, names: Sequence[Token]) -> list[Variable]:
        self.retains_all |= declaration.retained and not declaration.names and not names
        if declaration.label is not None:
            self.labels |= {name.word: declaration.label for name in names}
            return []
        variables = []
        for position, name in enumerate(names):
            variable = self.vector.declare(name)
            variable.retained |= declaration.retained
            if declaration.length is not None:
                self.vector.declare_as(name, max(0, declaration.length))
                variable.size = -declaration.length if declaration.length < 0 else variable.size
            for value in declaration.initial[position : position + 1]:
                self.vector.declare_as(name, len(value) if isinstance(value, str) else 0)
                variable.initial = variable.fitted(value) if isinstance(value, str) else value
                variable.has_value = True
            for role, form in declaration.formats.items():
                setattr(variable, role, form and self._suited(name, form, role))
            variables.append(variable)
        return variables

    def _suited(self, name: Token, form: Format, role: str) -> Format:
        """A format gives its type to a new variable. SAS supplies a forgotten $."""
        width = formats.width_of(form, self.vector.own) if role == "format" else form.width
        variable = self.vector.declare(name, (width or 8) if form.is_text else 0)
        if form.is_text and not variable.length:
            raise name.error(f"{variable.name} is a number, and {form} is for text.")
        return replace(form, name=f"${form.name}") if variable.length and not form.is_text else form

    def _array(self, array: syntax.Array) -> None:
        vector, name = self.vector, array.name
        size = math.prod(bound.stop - bound.start for bound in array.bounds)
        if not 0 < size <= limits.VARIABLES or any(bound.stop <= bound.start for bound in array.bounds):
            raise name.error(f"An array has from 1 to {limits.VARIABLES:,} elements.")
        if name.word in vector.variables or name.word in vector.arrays:
            raise name.error("A variable or an array has this name already. Choose another.")
        prefix = f"{name.value} " if array.temporary else name.value
        names = vector.listed(array.members.names)
        if not array.members.names and array.bounds:
            names = [name.named(f"{prefix}{number + 1}") for number in range(size)]
        if not names or (array.bounds and len(names) != size):
            raise name.error(f"The array lists {len(names)} variables, which is not its size.")
        members = self._declare(array.members, names)
        length = next((member.length for member in members if member.length is not None), 0)
        for token, member in zip(names, members, strict=True):
            vector.declare_as(token, length)
            member.written &= not array.temporary
        vector.arrays[name.word] = (array.bounds or [range(1, len(members) + 1)], tuple(members))
