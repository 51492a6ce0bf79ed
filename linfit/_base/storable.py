"""The closed list of classes that a saved model may hold."""

from collections.abc import Callable
from typing import Generic, TypeVar, cast

T = TypeVar("T", bound=type)
V = TypeVar("V")

CLASSES: dict[str, type] = {}
NAMES: dict[type, str] = {}


def stored(name: str) -> Callable[[T], T]:
    """Let a frozen dataclass be saved under `name`.

    The name and the fields are part of the file format: a new field needs a default, and any other change a migration.
    """

    def register(cls: T) -> T:
        CLASSES[name], NAMES[cls] = cls, name
        return cls

    return register


class Deferred(Generic[V]):
    """A costly part of a solution, computed on first use or when the model is saved."""

    def __init__(self, function: Callable[..., V] | None, *args: object) -> None:
        self._state = function, args

    @classmethod
    def ready(cls, value: V) -> "Deferred[V]":
        return cls(None, value)

    @property
    def value(self) -> V:
        function, args = self._state
        if function is not None:
            args = (function(*args),)
            self._state = None, args
        return cast(V, args[0])
