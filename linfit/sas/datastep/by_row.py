"""Running a DATA step as SAS does, a row at a time. Each instruction becomes a function over the list of values."""

from __future__ import annotations

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from enum import Enum
from functools import partial
from itertools import chain, pairwise, repeat

from linfit.sas import limits
from linfit.sas.datastep.binding import Binder, Branch, Export, Instruction, Repeat, Store, Transfer, walk
from linfit.sas.datastep.inputs import Field, Move
from linfit.sas.datastep.records import EndOfData
from linfit.sas.datastep.sources import Key, Observation, Reader
from linfit.sas.datastep.syntax import Command
from linfit.sas.datastep.transfers import Getter, Input, Put, Setter, in_turn
from linfit.sas.datastep.variables import Term, Variable
from linfit.sas.language.tokens import Token
from linfit.sas.values.formats import Value
from linfit.sas.values.text import is_missing


class Jump(Enum):
    DELETE = "delete"
    RETURN = "return"
    STOP = "stop"
    LEAVE = "leave"
    CONTINUE = "continue"


Perform = Callable[[], Jump | None]


def _cost(instructions: Sequence[Instruction]) -> int:
    """The operations of one pass, at most."""
    total = 5
    for instruction in walk(instructions):
        match instruction:
            case Store(first, second) | Export(first, second):
                total += first.cost + second.cost
            case Branch(branches):
                total += sum(test.cost for test, _ in branches if test)
            case Transfer(_, items):
                total += 10 + 10 * len(items)
            case Reader(sources=sources):
                total += 10 + sum(len(source.variables) for source in sources) // 4
            case _:
                total += 3
    return total


def _picker(variables: Sequence[Variable]) -> Callable[[list[Value]], tuple[Value, ...]]:
    slots = [variable.slot for variable in variables]
    return operator.itemgetter(*slots) if slots[1:] else lambda values: tuple(values[slot] for slot in slots)


def _shared(first: Key | None, second: Key | None) -> int:
    """How many leading BY values two observations have in common."""
    if first is None or second is None:
        return 0
    return next((at for at, (a, b) in enumerate(zip(first, second, strict=True)) if a != b), len(first))


class RowRun:
    """`outputs` has the variables of each data set, and `room` is how many values they may hold."""

    def __init__(
        self, step: Binder, outputs: dict[str, list[Variable]], room: int, reading: Input | None, writing: Put
    ) -> None:
        self.step = step
        self.outputs = outputs
        self.room = room
        self.reading = reading
        self.writing = writing
        self.values: list[Value] = [v.missing if v.initial is None else v.initial for v in step.vector]
        self.rows: dict[str, list[tuple[Value, ...]]] = {name: [] for name in outputs}
        self.symbols: dict[str, str] = {}
        self.invalid: Counter[Token] = Counter()
        self.operations = limits.OPERATIONS
        self.has_read = False
        self.lost_row = False

    def run(self, place: Token) -> None:
        instructions = self.step.instructions
        values = self.values
        body = self._block(instructions)
        cost = _cost(instructions)
        explicit = any(isinstance(own, Command) and own.kind == "output" for own in walk(instructions))
        output = self._output(Command("output", place))
        cleared = [(variable.slot, variable.missing) for variable in self.step.vector if not variable.retained]
        number = 0.0
        while True:
            self.has_read = False
            self._spend(cost + len(cleared) // 8, place)
            values[self.step.row_number.slot] = number = number + 1
            for slot, missing in cleared:
                values[slot] = missing
            jump = body()
            if jump not in (Jump.DELETE, Jump.STOP) and not explicit:
                output()
            if jump is Jump.STOP or not self.has_read:
                break
            if self.reading:
                self.reading.unwritten = False
                self.reading.records.hold = "@@" if self.reading.records.hold == "@@" else ""
        if self.writing.line:
            self.writing.release()

    def _spend(self, cost: int, place: Token) -> None:
        self.operations -= cost
        if self.operations < 0:
            raise place.error(
                f"This loops without reading on, beyond the limit of {limits.OPERATIONS:,} operations. Check the DO "
                "loops, any @@, and that a step with POINT= has a STOP."
            )

    def _getter(self, term: Term) -> Getter:
        values = self.values
        if term.op == "constant":
            return repeat(term.value).__next__
        if term.op == "variable":
            slot = term.variables[0].slot
            return lambda: values[slot]
        args = list(map(self._getter, term.args))
        if term.op == "element":
            return lambda: values[term.variables[int(args[0]())].slot]
        if (function := term.function) is None:
            join = all if term.op == "and" else any
            return lambda: float(join((x := arg()) != 0 and x == x for arg in args))

        def checked(*given: Value) -> Value:
            result = function(*given)
            if result != result and not function.remembers and not any(map(is_missing, given)):
                self.invalid[term.place] += 1
            return result

        if function.on_scalars is None or len(args) > 2:
            return lambda: checked(*[arg() for arg in args])
        return _quick(function.on_scalars, checked, args)

    def _setter(self, target: Term) -> Setter:
        values, variables = self.values, target.variables
        if target.op == "variable" and not target.length:
            return partial(operator.setitem, values, variables[0].slot)
        position = self._getter(target.args[0]) if target.args else lambda: 0.0

        def store(value: Value) -> None:
            variable = variables[int(position())]
            values[variable.slot] = variable.fitted(value) if isinstance(value, str) else value

        return store

    def _block(self, instructions: Sequence[Instruction]) -> Perform:
        parts = list(map(self._instruction, instructions))

        def perform() -> Jump | None:
            for part in parts:
                if jump := part():
                    return jump
            return None

        return parts[0] if len(parts) == 1 else perform

    def _instruction(self, instruction: Instruction) -> Perform:
        match instruction:
            case Store(target, term):
                store, value = self._setter(target), self._getter(term)
                return lambda: store(value())
            case Export(name, term):
                return partial(self._export, name.place, self._getter(name), self._getter(term))
            case Branch():
                return self._branch(instruction)
            case Repeat():
                return self._repeat(instruction)
            case Reader():
                return self._reader(instruction)
            case Transfer():
                return self._input(instruction) if instruction.layout.place.word == "input" else self._put(instruction)
        if instruction.kind == "output":
            return self._output(instruction)
        if instruction.kind == "unmatched":
            return partial(_unmatched, instruction.place)
        jump = Jump(instruction.kind)
        return lambda: jump

    def _export(self, place: Token, name: Getter, value: Getter) -> None:
        if not (key := str(name()).strip()).isidentifier():
            raise place.error(f"{key!r} is not the name of a macro variable.")
        self.symbols[key] = str(value())

    def _branch(self, branch: Branch) -> Perform:
        branches = [(self._getter(test) if test else lambda: 1.0, self._block(body)) for test, body in branch.branches]

        def perform() -> Jump | None:
            for test, body in branches:
                if (value := test()) and value == value:
                    return body()
            return None

        return perform

    def _repeat(self, loop: Repeat) -> Perform:
        body = self._block(loop.body)
        cost = _cost(loop.body) + sum(term.cost for span in loop.spans for term in span[3:] if term)
        index = self._getter(loop.index) if loop.index else lambda: 0.0
        store = self._setter(loop.index) if loop.index else lambda value: None
        spans = [[term and self._getter(term) for term in span] for span in loop.spans]

        def perform() -> Jump | None:
            for start, stop, by, while_, until in spans:
                counts = stop is not None or by is not None
                first = start() if start else 0.0
                step = float(by()) if by else 1.0
                last = float(stop()) if stop else math.copysign(math.inf, step)
                if counts and (first != first or last != last or not abs(step) > 0):
                    raise loop.place.error("A bound of this DO loop is missing, or its BY is 0.")
                store(first)
                while not (counts and (float(index()) - last) * step > 0):
                    if while_ and not ((value := while_()) and value == value):
                        break
                    self._spend(cost, loop.place)
                    if (jump := body()) and jump is not Jump.CONTINUE:
                        return None if jump is Jump.LEAVE else jump
                    if (until and (value := until()) and value == value) or (start and not counts):
                        break
                    if counts:
                        store(_stepped(float(index()), step))
            return None

        return perform

    def _output(self, command: Command) -> Perform:
        for reference in command.targets:
            if reference.name not in self.outputs and reference.name != "_null_":
                raise reference.place.error("The DATA statement does not name this data set.")
        names = [reference.name for reference in command.targets if reference.name in self.outputs]
        targets = [(self.rows[name], _picker(self.outputs[name])) for name in names or self.outputs]
        size = sum(4 + (v.length or 0) // 16 for name in names or self.outputs for v in self.outputs[name]) // 4
        values = self.values

        def perform() -> None:
            self.room -= max(size, 4)
            if self.room < 0:
                raise command.place.error(too_many_values())
            if self.reading:
                self.reading.unwritten = False
            for rows, row_of in targets:
                rows.append(row_of(values))

        return perform

    def _reader(self, reader: Reader) -> Perform:
        values, sources = self.values, reader.sources
        slots = [[variable.slot for variable in source.variables.values()] for source in sources]
        cleared = {v.slot: v.missing for source in sources for v in source.variables.values()}
        cleared |= {source.flag.slot: 0.0 for source in sources if source.flag}
        observations = pairwise(chain(reader.observations(), [None]))
        everything = list(reader.observations()) if reader.point else []
        previous: Key | None = None

        def perform() -> Jump | None:
            nonlocal previous
            self.has_read = True
            this: Observation | None
            following: Observation | None
            if reader.point:
                if (number := values[reader.point.slot]) not in range(1, len(everything) + 1):
                    raise reader.place.error(f"POINT= asks for row {number:g}, of {len(everything):,}.")
                this = everything[int(number) - 1]
                following = everything[0]
            else:
                this, following = next(observations, (None, None))
                self.operations += limits.OPERATIONS_PER_ROW
            if this is None:
                return Jump.STOP
            key, clears, parts = this
            for slot, missing in cleared.items() if clears else ():
                values[slot] = missing
            for source, row in parts:
                for slot, value in zip(slots[source], sources[source].rows[row], strict=True):
                    values[slot] = value
                if flag := sources[source].flag:
                    values[flag.slot] = 1.0
            if reader.end:
                values[reader.end.slot] = float(following is None)
            if reader.by:
                before = _shared(previous, key)
                after = _shared(key, following and following[0])
                for at, by in enumerate(reader.by):
                    values[by.first.slot] = float(at >= before)
                    values[by.last.slot] = float(at >= after)
                previous = key
            return None

        return perform

    def _input(self, transfer: Transfer) -> Perform:
        reading = self.reading
        hold = transfer.layout.hold
        if reading is None:
            raise transfer.layout.place.error("INPUT needs DATALINES or an INFILE statement.")
        records = reading.records
        actions = []
        is_alone = sum(len(own.items) for own in walk(self.step.instructions) if isinstance(own, Transfer)) == 1
        for item, term in transfer.items:
            if term and isinstance(item, Move):
                actions.append(reading.move(item, self._getter(term)))
            elif term and isinstance(item, Field):
                actions.append(reading.field(item, term, self._setter(term), hold == "@@" or (bool(hold) and is_alone)))
        lines = [int(term.value) for item, term in transfer.items if _is_line_pointer(item, term) and term]
        extra = min(max(lines, default=1), limits.TEXT_LENGTH) - 1

        def perform() -> Jump | None:
            self.has_read = True
            before = records.furthest
            try:
                records.begin()
                in_turn(actions)
            except EndOfData:
                self.lost_row = reading.unwritten
                return Jump.STOP
            records.hold = hold
            records.furthest = max(records.furthest, records.top + extra)
            self.operations += limits.OPERATIONS_PER_ROW * (records.furthest > before)
            if self.step.last_line:
                self.values[self.step.last_line.slot] = float(records.at_last_line)
            return None

        return perform

    def _put(self, transfer: Transfer) -> Perform:
        writing = self.writing
        actions = list[Callable[[], None]]()
        for item, term in transfer.items:
            if isinstance(item, str):
                actions.append(partial(writing.write, item))
            elif term and isinstance(item, Move):
                actions.append(writing.move(item, self._getter(term)))
            elif term and isinstance(item, Field):
                actions.append(writing.field(item, term, self._getter(term)))
        return partial(in_turn, actions if transfer.layout.hold else [*actions, writing.release])


def _quick(compute: Callable[..., float], checked: Callable[..., Value], args: Sequence[Getter]) -> Getter:
    """Most calls are arithmetic with an ordinary result, which needs no further look."""
    first = args[0]
    second = args[-1]

    def unary() -> Value:
        x = first()
        try:
            result = compute(x)
        except (ArithmeticError, ValueError):
            return checked(x)
        return result + 0.0 if result - result == 0 else checked(x)

    def binary() -> Value:
        x, y = first(), second()
        try:
            result = compute(x, y)
        except (ArithmeticError, ValueError):
            return checked(x, y)
        return result + 0.0 if result - result == 0 else checked(x, y)

    return binary if args[1:] else unary


def _is_line_pointer(item: Field | Move | str, term: Term | None) -> bool:
    return (
        isinstance(item, Move) and item.kind == "#" and term is not None and term.value == term.value and not term.args
    )


def _stepped(value: float, step: float) -> float:
    """Rounded, so that 0.1 TO 0.3 BY 0.1 ends at 0.3."""
    if step.is_integer():
        return value + step
    return round(value + step, 14 - math.floor(math.log10(max(abs(value), abs(step)))) - 1)


def _unmatched(place: Token) -> None:
    raise place.error("No WHEN of this SELECT holds for a row, and it has no OTHERWISE.")


def too_many_values() -> str:
    return f"The program's data sets would hold more than the limit of {limits.VALUES:,} values. Is a loop endless?"
