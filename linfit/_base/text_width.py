"""The width of text in a terminal, where Japanese characters take two places."""

import textwrap
import unicodedata


def display_width(text: str) -> int:
    if text.isascii():
        return len(text)
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in ("W", "F") else 1 for c in spacing)


def padded(text: str, width: int, left: bool) -> str:
    """Text aligned to the left or the right of a field."""
    gap = " " * (width - display_width(text))
    return text + gap if left else gap + text


def wrapped(text: str, width: int) -> list[str]:
    """Lines of at most `width` places, broken at spaces where the text has them."""
    if display_width(text) <= width:
        return [text]
    # Each wide character is followed by a filler, so that textwrap counts its two places.
    filled = "".join(c + "\0" if display_width(c) == 2 else c for c in text)
    lines = textwrap.wrap(filled, width if filled == text else width - 1)
    return list(filter(None, (line.replace("\0", "") for line in lines))) or [""]
