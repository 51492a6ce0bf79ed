"""Numbers as people write them."""

from __future__ import annotations

import math
import re

MISSING_NUMBERS = frozenset(["", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"])

# Not NFKC, which would turn 10² into 102.
_ASCII = str.maketrans("０１２３４５６７８９．，＋－−–ｅＥ％\u00a0\u202f\u2009’", "0123456789.,+---eE%   '")
_EXPONENT = r"(?:[eE][+-]?[0-9]{1,3})?"


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<by>[{other} '])[0-9]{{3}}(?:(?P=by)[0-9]{{3}})*"
    if other == ",":
        grouped += r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # lakhs
    return re.compile(
        rf"[+-]?(?:(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}|(?:{grouped})(?:[{mark}][0-9]+)?|[Ii]nf)"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def ascii_digits(text: str) -> str:
    return text if text.isascii() else text.translate(_ASCII)


def plain_numeral(text: str, mark: str) -> str | None:
    """The number that `text` spells with this decimal `mark`, as Python spells it."""
    if not _GRAMMARS[mark].fullmatch(text):
        return None
    plain = text.translate(_PLAIN[mark])
    return plain if text.endswith("nf") or math.isfinite(float(plain)) else None


def is_number(cell: object) -> bool:
    """Whether a cell is a number with either decimal mark."""
    if not isinstance(cell, str):
        return isinstance(cell, float)
    text = ascii_digits(cell)
    return any(grammar.fullmatch(text) for grammar in _GRAMMARS.values())
