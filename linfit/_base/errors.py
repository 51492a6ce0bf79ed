"""The package's error and warning, and the checks of arguments that many functions share."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable
from contextvars import ContextVar
from types import FrameType, NoneType
from typing import TypeVar

from linfit._base.hints import hint_for

T = TypeVar("T")

# While this holds a list, warnings go there instead. Unlike `warnings.catch_warnings`, it is safe in threads.
kept_warnings: ContextVar[list[str] | None] = ContextVar("kept_warnings", default=None)


class LinfitError(Exception):
    """Raised for every input that linfit refuses. The message names the cause and the remedy.

    Examples
    --------
    >>> import linfit
    >>> try:
    ...     linfit.datasets.load("nestd")
    ... except linfit.LinfitError as error:
    ...     print(error)
    Unknown data set 'nestd'. Did you mean 'nested'? ...
    """


class LinfitWarning(UserWarning):
    """Issued when a result exists but may not mean what its reader expects.

    Examples
    --------
    >>> import warnings, linfit
    >>> with warnings.catch_warnings(action="error", category=linfit.LinfitWarning):  # stop at any doubt
    ...     m = linfit.fit("y ~ A", linfit.datasets.load("nested"))
    """


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the package the cause lies."""
    if (kept := kept_warnings.get()) is not None:
        kept.append(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "linfit":
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, LinfitWarning, stacklevel=level)


def listed(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, and count those beyond `most`."""
    texts = [str(item) for item in items]
    shown = ", ".join(texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def brief(value: object) -> str:
    """A value for a message: its repr if that is one short line. A model's would be its whole report."""
    text = repr(value)
    if "\n" in text:
        return f"<{type(value).__name__}>"
    return text if len(text) <= 100 else f"{text[:99]}…"


def unknown(kind: str, name: object, choices: Iterable[object]) -> LinfitError:
    """The error for a name that is not among `choices`, with the nearest ones."""
    texts = [str(choice) for choice in choices]
    folded = {text.casefold(): text for text in texts[:5000]}
    near = [folded[match] for match in difflib.get_close_matches(str(name).casefold()[:100], folded, n=3)]
    pointer = hint_for(kind, name)
    near = [pointer] if pointer and pointer in texts else near
    hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    hint = f" {pointer}" if pointer.endswith(".") else hint
    rest = f" Choose from: {listed(texts, 12)}." if texts else " There is none to choose from."
    return LinfitError(f"Unknown {kind} {brief(name)}.{hint}{rest}")


def check_choice(option: str, value: T, choices: Collection[object]) -> T:
    """Return `value` if it is one of `choices`."""
    if isinstance(value, bool) or not isinstance(value, (str, NoneType, numbers.Real)) or value not in choices:
        raise unknown(option, value, choices)
    return value


def check_flag(option: str, value: object) -> bool:
    """Return `value` if it is True or False: the text "no" would otherwise count as true."""
    if type(value).__name__ not in ("bool", "bool_"):
        raise LinfitError(f"{option} must be True or False, not {brief(value)}.")
    return bool(value)


def check_number(option: str, value: object) -> float:
    """Return `value` as a float if it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(value)) < float("inf"):
        raise LinfitError(f"{option} must be a finite number, not {brief(value)}.")
    return float(value)


def check_alpha(alpha: object) -> float:
    """Return `alpha` if it lies strictly between 0 and 1."""
    alpha = check_number("alpha", alpha)
    if not 0 < alpha < 1:
        raise LinfitError(f"alpha must lie between 0 and 1, not {alpha:g}. For 95% limits give alpha=0.05.")
    if alpha > 0.5:
        warn(
            f"alpha={alpha:g} is probably a confidence level. For {100 * alpha:.6g}% limits give alpha={1 - alpha:.6g}."
        )
    return alpha
