"""What an estimator returns for a block of responses."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from linfit._base.arrays import Codes
from linfit.contract.solution import Solution


@dataclass(frozen=True, eq=False)
class Stack:
    """Some responses of a block whose solutions differ only in their numbers, and have the same caveats.

    In `solution`, the coefficients, their covariance, the denominator and the variances have a leading axis for the
    `members`. Its other fields are those of one member, and so not to be read.
    """

    members: Codes
    solution: Solution


@dataclass(frozen=True, eq=False)
class Solutions:
    """The solution of each response, made when it is asked for. For a member of the `stacks` that cannot fail."""

    count: int
    make: Callable[[int], Solution]
    stacks: Sequence[Stack] = ()

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, number: int) -> Solution:
        return self.make(number)

    def __iter__(self) -> Iterator[Solution]:
        return map(self.make, range(self.count))
