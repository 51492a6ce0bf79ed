"""The DATA step's grammar: its statements as a tree. Nothing here knows a data set or a value."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from linfit.sas import limits
from linfit.sas.datastep.inputs import Layout, read_infile, read_layout
from linfit.sas.language.cursor import Cursor, Options, equals, not_supported, quoted_text, read_options
from linfit.sas.language.expressions import BRACKETS, Node, read_constant, read_expression, read_target, sees_constant
from linfit.sas.language.names import Names, read_format, read_formats, read_labels, read_names
from linfit.sas.language.references import By, Reference, read_by, read_condition, read_references, read_renames
from linfit.sas.language.tokens import Statement, Token
from linfit.sas.values.formats import Format, Value


@dataclass(frozen=True)
class Assign:
    """With `accumulates`, the sum statement `total + x`."""

    target: Node
    value: Node
    accumulates: bool = False


@dataclass(frozen=True)
class Choice:
    """IF with its ELSE IFs, or SELECT: the first branch whose condition holds is done. None always holds."""

    branches: list[tuple[Node | None, list[Action]]]


@dataclass(frozen=True)
class Span:
    """One specification of a DO. Without a `start` the loop has no index."""

    start: Node | None = None
    stop: Node | None = None
    step: Node | None = None
    while_: Node | None = None
    until: Node | None = None


@dataclass(frozen=True)
class Loop:
    place: Token
    index: Node | None
    spans: list[Span]
    body: list[Action]


@dataclass(frozen=True)
class Command:
    """OUTPUT with its data sets, DELETE, STOP, RETURN, LEAVE, CONTINUE, or a SELECT that found nothing "unmatched"."""

    kind: str
    place: Token
    targets: tuple[Reference, ...] = ()


@dataclass(frozen=True)
class Call:
    routine: Node


@dataclass
class Read:
    """SET or MERGE, with the BY and WHERE that follow it."""

    place: Token
    sources: list[Reference]
    options: Options
    by: By | None = None
    where: list[Node] = field(default_factory=list)


@dataclass(frozen=True)
class Declare:
    """What LENGTH, RETAIN, FORMAT, INFORMAT, LABEL or ATTRIB says of some variables.

    A negative `length` is that of a number, in bytes.
    """

    names: list[Names]
    length: int | None = None
    retained: bool = False
    initial: Sequence[Value] = ()
    formats: dict[str, Format | None] = field(default_factory=dict)
    label: str | None = None


@dataclass(frozen=True)
class Array:
    """Without `bounds`, the size is that of the list of members."""

    name: Token
    bounds: list[range]
    members: Declare
    temporary: bool


Action = Assign | Choice | Loop | Command | Call | Read | Layout | Declare | Array


@dataclass
class DataStep:
    place: Token
    outputs: list[Reference]
    body: list[Action] = field(default_factory=list)
    keep: list[Names] = field(default_factory=list)
    drop: list[Names] = field(default_factory=list)
    renames: list[tuple[Token, Token]] = field(default_factory=list)
    lines: tuple[Token, ...] | None = None
    file: Token | None = None
    file_options: Options = field(default_factory=Options)
    sources: list[Reference] = field(default_factory=list)

    @property
    def reads_file(self) -> Token | None:
        """The file of INFILE, unless that is the program's own lines."""
        is_own = self.file is None or self.file.word.removesuffix("4") in ("datalines", "cards", "lines")
        return None if is_own else self.file


def _length(cursor: Cursor) -> int:
    is_text = cursor.accept("$")
    place = cursor.peek()
    length = cursor.count(limits.TEXT_LENGTH)
    if not is_text and not 3 <= length <= 8:
        raise place.error("A number has from 3 to 8 bytes. For text, put $ before the length.")
    return length if is_text else -length


def _values(cursor: Cursor) -> list[Value]:
    """Initial values in parentheses, with repeats such as 3*0 and runs such as 1:4."""
    inner = cursor.group()
    values = list[Value]()
    while not inner.done and len(values) <= limits.VARIABLES:
        if inner.peek(1).word == "*":
            times = inner.count(limits.VARIABLES)
            inner.take()
            values += (
                times * (_values(inner) if inner.sees("(") else [read_constant(inner)])[: limits.VARIABLES // times]
            )
        elif inner.peek(1).word == ":":
            first = inner.count(limits.VARIABLES)
            inner.take()
            values += map(float, range(first, inner.count(limits.VARIABLES) + 1))
        else:
            values.append(read_constant(inner))
        inner.accept(",")
    return values


def _bounds(cursor: Cursor) -> list[range]:
    closer = BRACKETS[cursor.take().word]
    bounds = list[range]()
    while not cursor.accept("*") and (not bounds or cursor.accept(",")):
        first = int(cursor.number())
        bounds.append(range(first, int(cursor.number()) + 1) if cursor.accept(":") else range(1, first + 1))
    cursor.expect(closer)
    return bounds


class _Parser:
    def __init__(self, header: Statement, statements: Sequence[Statement]) -> None:
        cursor = Cursor.after_keyword(header)
        self.step = DataStep(header.whole, read_references(cursor))
        if cursor.accept("/") and cursor.accept("view"):
            cursor.expect("=")
            cursor.member()
        cursor.finish()
        self.remaining = list(statements)[::-1]
        self.reads: list[Read] = []
        self.early_where: list[Node] = []
        self.openers: list[str] = []  # the SELECTs and the DO loops that are open
        self.depth = 0
        while self.remaining:
            self.step.body += self._statement(self._next())
        if self.early_where:
            raise self.early_where[0].place.error("WHERE needs a SET or MERGE. For lines of data, use IF.")

    def _next(self) -> Cursor:
        statement = self.remaining.pop()
        if statement.lines is not None:
            if self.remaining:
                raise self.remaining[-1].whole.error("The data end the step. Move this statement before DATALINES.")
            self.step.lines = statement.lines
        return Cursor(statement.tokens if statement.lines is None else (), statement.closer)

    def _follows(self, *keywords: str) -> bool:
        tokens = self.remaining[-1].tokens if self.remaining else ()
        return bool(tokens) and tokens[0].word in keywords and not (tokens[1:] and tokens[1].word == "=")

    def _statement(self, cursor: Cursor) -> list[Action]:
        """The statement that starts at the cursor, with those that belong to it."""
        first = cursor.peek()
        self.depth += 1
        if self.depth > limits.NESTING:
            raise first.error("The statements nest too deeply here. Simplify them.")
        if cursor.done:
            actions = []
        elif first.word in _STATEMENTS and cursor.peek(1).word != "=":
            actions = _STATEMENTS[first.word](self, cursor.take(), cursor) or []
        elif first.kind == "name" and cursor.peek(1).word in ("=", "+", *BRACKETS):
            target = read_target(cursor)
            accumulates = cursor.accept("+")
            if not accumulates:
                cursor.expect("=")
            actions = [Assign(target, read_expression(cursor), accumulates)]
        elif first.word in ("else", "end", "when", "otherwise"):
            raise first.error("No IF, DO or SELECT is open for this to belong to.")
        else:
            raise not_supported(first, "This statement of the DATA step", _STATEMENTS)
        cursor.finish()
        self.depth -= 1
        return actions

    def _end(self, opener: Token) -> bool:
        if not self.remaining:
            raise opener.error("This has no END. Add one.")
        if ends := self._follows("end"):
            Cursor.after_keyword(self.remaining.pop()).finish()
        return ends

    def _if(self, place: Token, cursor: Cursor) -> list[Action]:
        condition = read_expression(cursor)
        if not cursor.accept("then"):
            return [Choice([(Node("not", place, (condition,)), [Command("delete", place)])])]
        choice = Choice([(condition, self._statement(cursor))])
        while self._follows("else"):
            cursor = Cursor.after_keyword(self.remaining.pop())
            if not (cursor.sees("if") and any(token.word == "then" for token in cursor.tokens)):
                choice.branches.append((None, self._statement(cursor)))
                break
            cursor.take()
            condition = read_expression(cursor)
            cursor.expect("then")
            choice.branches.append((condition, self._statement(cursor)))
        return [choice]

    def _select(self, place: Token, cursor: Cursor) -> list[Action]:
        subject = None if cursor.done else read_expression(cursor)
        choice = Choice([])
        otherwise: list[Action] = [Command("unmatched", place)]
        self.openers.append("select")
        while not self._end(place):
            inner = self._next()
            if inner.accept("otherwise", "other"):
                otherwise = self._statement(inner)
                continue
            inner.expect("when")
            group = inner.group()
            tests = list[Node]()
            while not tests or group.accept(","):
                value = read_expression(group)
                tests.append(value if subject is None else Node("=", value.place, (subject, value)))
            group.finish()
            choice.branches.append((Node("or", place, tuple(tests)), self._statement(inner)))
        self.openers.pop()
        return [Choice([*choice.branches, (None, otherwise)])]

    def _do(self, place: Token, cursor: Cursor) -> list[Action]:
        index = None
        spans = list[Span]()
        if cursor.sees("over") and cursor.peek(1).kind == "name":
            cursor.take()
            size = Node("call", place.named("dim"), (Node("variable", cursor.take()),))
            index = Node("variable", place.named("_i_"))
            spans = [Span(Node("constant", place, value=1.0), size)]
        elif cursor.sees("while", "until") and cursor.peek(1).word == "(":
            spans = [self._span(cursor, Span())]
        elif not cursor.done:
            index = read_target(cursor)
            cursor.expect("=")
            while not spans or cursor.accept(","):
                spans.append(self._span(cursor, Span(read_expression(cursor))))
        cursor.finish()
        body = list[Action]()
        outer = list(self.openers)
        self.openers += ["do"] if spans else []
        while not self._end(place):
            body += self._statement(self._next())
        self.openers = outer
        return [Loop(place, index, spans, body)] if spans else body

    @staticmethod
    def _span(cursor: Cursor, span: Span) -> Span:
        roles = {"to": "stop", "by": "step", "while": "while_", "until": "until"}
        while cursor.sees(*roles):
            span = replace(span, **{roles[cursor.take().word]: read_expression(cursor)})
        return span

    def _command(self, place: Token, cursor: Cursor) -> list[Action]:
        if place.word == "leave" and self.openers[-1:] != ["do"]:
            raise place.error("LEAVE is supported in a DO loop, and not to leave a SELECT.")
        return [Command(place.word, place, tuple(read_references(cursor)) if place.word == "output" else ())]

    def _call(self, place: Token, cursor: Cursor) -> list[Action]:
        return [Call(read_target(cursor))]

    def _read(self, place: Token, cursor: Cursor) -> list[Action]:
        sources = read_references(cursor) or [Reference(place.named("_last_"))]
        names = ("end", "nobs", "point") if place.word == "set" else ("end",)
        read = Read(place, sources, read_options(cursor, dict.fromkeys(names, equals(Cursor.name))))
        read.where = self.early_where
        self.early_where = []
        self.reads.append(read)
        self.step.sources += sources
        return [read]

    def _by(self, place: Token, cursor: Cursor) -> None:
        if not self.reads or self.reads[-1].by:
            raise place.error("BY follows a SET or MERGE, once.")
        self.reads[-1].by = read_by(cursor)

    def _where(self, place: Token, cursor: Cursor) -> None:
        conditions = self.reads[-1].where if self.reads else self.early_where
        if not cursor.accept("also"):
            conditions.clear()
        conditions.append(read_condition(cursor))

    def _layout(self, place: Token, cursor: Cursor) -> list[Action]:
        return [read_layout(place, cursor)]

    def _infile(self, place: Token, cursor: Cursor) -> None:
        if self.step.file:
            raise place.error("A step reads one file here. Give each its own step.")
        self.step.file, self.step.file_options = read_infile(cursor)

    def _file(self, place: Token, cursor: Cursor) -> None:
        if not cursor.accept("print", "log"):
            raise cursor.peek().error("A program writes no file. Export its data sets from Python instead.")
        cursor.at = len(cursor.tokens)

    def _keep(self, place: Token, cursor: Cursor) -> None:
        (self.step.keep if place.word == "keep" else self.step.drop).extend(read_names(cursor))

    def _rename(self, place: Token, cursor: Cursor) -> None:
        self.step.renames += read_renames(cursor)

    def _lengths(self, place: Token, cursor: Cursor) -> list[Action]:
        found = list[Action]()
        while not cursor.done:
            names = [Names(name) for name in cursor.names()]
            found.append(Declare(names, _length(cursor)))
        return found

    def _retain(self, place: Token, cursor: Cursor) -> list[Action]:
        found = list[Action]()
        while cursor.peek().kind == "name":
            names = read_names(cursor) or [Names(cursor.take())]
            if cursor.sees("("):
                found.append(Declare(names, retained=True, initial=_values(cursor)))
            else:
                initial = [read_constant(cursor)] * limits.VARIABLES if sees_constant(cursor) else []
                found.append(Declare(names, retained=True, initial=initial))
        return found or [Declare([], retained=True)]

    def _formats(self, place: Token, cursor: Cursor) -> list[Action]:
        return [Declare(names, formats={place.word: form}) for names, form in read_formats(cursor)]

    def _label(self, place: Token, cursor: Cursor) -> list[Action]:
        return [Declare([Names(name)], label=label) for name, label in read_labels(cursor)]

    def _attrib(self, place: Token, cursor: Cursor) -> list[Action]:
        readers = {"length": equals(_length), "label": quoted_text}
        readers |= dict.fromkeys(("format", "informat"), equals(read_format))
        found = list[Action]()
        while names := read_names(cursor):
            given = {}
            while cursor.peek().word in readers:
                key = cursor.take().word
                given[key] = readers[key](cursor)
            formats: dict[str, Format | None] = {key: given[key] for key in ("format", "informat") if key in given}
            found.append(Declare(names, given.get("length"), formats=formats))
            found.append(Declare(names, label=given.get("label")))
        return found

    def _array(self, place: Token, cursor: Cursor) -> list[Action]:
        name = cursor.name()
        bounds = _bounds(cursor) if cursor.sees(*BRACKETS) else []
        is_text = cursor.accept("$")
        length = cursor.count(limits.TEXT_LENGTH) if cursor.at_number else 8
        temporary = cursor.accept("_temporary_")
        names = read_names(cursor)
        initial = _values(cursor) if cursor.sees("(") else []
        members = Declare(names, length if is_text else None, temporary or bool(initial), initial)
        return [Array(name, bounds, members, temporary)]


_STATEMENTS: dict[str, Callable[[_Parser, Token, Cursor], list[Action] | None]] = {
    "if": _Parser._if,
    "select": _Parser._select,
    "do": _Parser._do,
    **dict.fromkeys(("output", "delete", "stop", "return", "leave", "continue"), _Parser._command),
    "call": _Parser._call,
    **dict.fromkeys(("set", "merge"), _Parser._read),
    "by": _Parser._by,
    "where": _Parser._where,
    **dict.fromkeys(("input", "put", "putlog"), _Parser._layout),
    "infile": _Parser._infile,
    "file": _Parser._file,
    **dict.fromkeys(("keep", "drop"), _Parser._keep),
    "rename": _Parser._rename,
    "length": _Parser._lengths,
    "retain": _Parser._retain,
    **dict.fromkeys(("format", "informat"), _Parser._formats),
    "label": _Parser._label,
    "attrib": _Parser._attrib,
    "array": _Parser._array,
}


def parse_step(statements: Sequence[Statement]) -> DataStep:
    """The DATA statement comes first."""
    return _Parser(statements[0], statements[1:]).step
