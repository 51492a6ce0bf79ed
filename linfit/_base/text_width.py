"""The width of text in a terminal, where Japanese characters take two places."""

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
