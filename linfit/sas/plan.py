"""A program as calls of the public API. The same plan is run and printed, so the two cannot disagree."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from linfit._base.errors import LinfitError
from linfit.sas.language.scanner import Code
from linfit.sas.language.tokens import ProgramError, Runaway, Token
from linfit.sas.runtime.advice import in_sas_terms

_WIDTH = 110
_INDENT = "    "


class Expression:
    """An operand may also be text, a number, None, or a list, tuple or dict of operands."""

    def dot(self, *names: str) -> Expression:
        return Attribute(self, names[0]).dot(*names[1:]) if names else self

    def item(self, key: Any) -> Expression:
        return Item(self, key)

    def call(self, method: str, /, *args: Any, **options: Any) -> Expression:
        """A call of a method. Options that are None are left out."""
        return Call(self.dot(method), args, {name: value for name, value in options.items() if value is not None})


@dataclass(frozen=True)
class Name(Expression):
    name: str


@dataclass(frozen=True)
class Attribute(Expression):
    owner: Expression
    name: str


@dataclass(frozen=True)
class Item(Expression):
    owner: Expression
    key: Any


@dataclass(frozen=True)
class Call(Expression):
    function: Expression
    args: tuple[Any, ...]
    options: dict[str, Any]


@dataclass(frozen=True)
class Step:
    """`target = value`, or `value` alone; with a `body`, `for target in value`. It comes from the SAS at `place`."""

    place: Token | None
    value: Expression
    target: Name | None = None
    body: Sequence[Step] = field(default=())


LINFIT = Name("linfit")
SAS = Name("sas")
PANDAS = Name("pd")
OUTPUT = Name("output")


def _evaluate(value: Any, scope: dict[str, Any]) -> Any:
    match value:
        case Name(name):
            return scope[name]
        case Attribute(owner, name):
            return getattr(_evaluate(owner, scope), name)
        case Item(owner, key):
            return _evaluate(owner, scope)[_evaluate(key, scope)]
        case Call(function, args, options):
            return _evaluate(function, scope)(*_evaluate(args, scope), **_evaluate(options, scope))
        case list() | tuple():
            return type(value)(_evaluate(part, scope) for part in value)
        case dict():
            return {key: _evaluate(part, scope) for key, part in value.items()}
    return value


def execute(steps: Sequence[Step], scope: dict[str, Any], group: Callable[[], str]) -> None:
    """Run the steps. An error gets the place of the statement that caused it, and the name of the BY `group`."""
    for step in steps:
        try:
            value = _evaluate(step.value, scope)
        except LinfitError as error:
            if step.place is None or (isinstance(error, ProgramError) and _is_placed(error, step)):
                raise
            reason = error.reason if isinstance(error, ProgramError) else in_sas_terms(str(error).partition("\n")[0])
            kind = Runaway if isinstance(error, Runaway) else ProgramError
            raise step.place.error(f"For {group()}: {reason}" if group() else reason, kind) from None
        if step.target is not None:
            for each in value if step.body else [value]:
                scope[step.target.name] = each
                execute(step.body, scope, group)


def _is_placed(error: ProgramError, step: Step) -> bool:
    """Whether the error points into the program, and not into a text that was made from it."""
    return step.place is not None and error.place.source is step.place.source


def _parts(value: Any) -> tuple[str, list[tuple[str, Any]], str] | None:
    """The opener, the operands with their prefixes, and the closer of what has brackets."""
    match value:
        case Call(function, args, options):
            named = [(f"{name}=", option) for name, option in options.items()]
            return f"{_flat(function)}(", [("", arg) for arg in args] + named, ")"
        case list():
            return "[", [("", part) for part in value], "]"
        case tuple():
            return "(", [("", part) for part in value], ")"
        case dict():
            return "{", [(f"{_flat(key)}: ", part) for key, part in value.items()], "}"
    return None


def _flat(value: Any) -> str:
    if parts := _parts(value):
        comma = "," if isinstance(value, tuple) and len(value) == 1 else ""
        return parts[0] + ", ".join(prefix + _flat(part) for prefix, part in parts[1]) + comma + parts[2]
    match value:
        case Name(name):
            return name
        case Attribute(owner, name):
            return f"{_flat(owner)}.{name}"
        case Item(owner, key):
            return f"{_flat(owner)}[{_flat(key)}]"
        case Code():
            lines = [repr(f'{line}"')[1:-1].replace("\\'", "'")[:-1] for line in value.split("\n")]
            return '"""\\\n{}\n"""'.format("\n".join(lines).replace('"""', '\\"\\"\\"'))
        case float() if value != value:
            return 'float("nan")'
        case str() if '"' not in value and "'" not in value:
            return f'"{repr(value)[1:-1]}"'
    return repr(value)


def _lines(prefix: str, value: Any, suffix: str, indent: str) -> Iterator[str]:
    line = f"{indent}{prefix}{_flat(value)}{suffix}"
    parts = _parts(value)
    if len(line) <= _WIDTH or parts is None or "\n" in line:
        yield line
        return
    opener, operands, closer = parts
    yield f"{indent}{prefix}{opener}"
    inner = indent + _INDENT
    filled = ""
    for label, operand in operands:
        if not isinstance(value, list) or _parts(operand):
            yield from _lines(label, operand, ",", inner)
            continue
        if filled and len(inner + filled + _flat(operand)) >= _WIDTH:
            yield inner + filled.rstrip()
            filled = ""
        filled += f"{_flat(operand)}, "
    if filled:
        yield inner + filled.rstrip()
    yield f"{indent}{closer}{suffix}"


def python_lines(steps: Sequence[Step], indent: str = "", last: Token | None = None) -> Iterator[str]:
    """The steps as Python, each under the SAS that it comes from."""
    for step in steps:
        if step.place is not None and step.place != last:
            last = step.place
            if last.word in ("proc", "data") and not indent:
                yield ""
            if last.word != "data":  # a DATA step is shown whole
                text = f"{last.text};"
                yield from textwrap.wrap(text, _WIDTH, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}#   ")
        if step.body and step.target:
            yield from _lines(f"for {step.target.name} in ", step.value, ":", indent)
            yield from python_lines(step.body, indent + _INDENT, last)
        else:
            yield from _lines(f"{step.target.name} = " if step.target else "", step.value, "", indent)
