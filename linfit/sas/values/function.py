"""What the DATA step knows of a function or an operator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from linfit.sas.values.formats import Value

DEFAULT_LENGTH = 200


@dataclass(frozen=True)
class Function:
    """A function of values.

    `takes` has a letter for each argument: n for a number, t for text, a for either. Capitals may be left out, and *
    repeats the last. `length` gives the length of a text result from those of the arguments, and is None for a number.
    With `on_arrays`, `compute` also takes whole columns. `cost` weighs a call against the step's limit on operations.
    """

    takes: str
    compute: Callable[..., object]
    length: Callable[[Sequence[int]], int] | None = None
    on_arrays: bool = False
    cost: int = 5
    on_scalars: Callable[..., float] | None = None  # quicker for one or two single values, where its result is finite
    remembers: bool = False  # its result depends on earlier calls

    def kinds(self, count: int) -> str | None:
        """The letters of so many arguments; None if the function does not take that many."""
        letters = self.takes.rstrip("*")
        if count < sum(map(str.islower, letters)) or (count > len(letters) and letters == self.takes):
            return None
        return letters.lower().ljust(count, letters[-1:].lower() or "n")[:count]

    def __call__(self, *args: Value) -> Value:
        """An argument outside the domain gives a missing value."""
        try:
            result = self.compute(*args)
            if self.length is not None:
                return str(result)
            number = float(result)  # type: ignore[arg-type]
        except (ArithmeticError, ValueError, IndexError):
            return float("nan") if self.length is None else ""
        return number if number - number == 0 else float("nan")
