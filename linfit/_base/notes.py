"""Sentences for the reader that code can recognize without reading them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Self


class Note(str):
    """A sentence with a code, such as "offset". The wording may change at any time; a stored code may not."""

    code: str

    def __new__(cls, text: str, code: str = "") -> Self:
        note = super().__new__(cls, text)
        note.code = code or code_of(text)
        return note


class Caveat(Note):
    """A note that casts doubt on a table's numbers, and so must not be lost without a word."""


def code_of(note: str) -> str:
    """Empty for a plain sentence."""
    return note.code if isinstance(note, Note) else ""


def has_code(notes: Iterable[str], code: str) -> bool:
    return any(code_of(note) == code for note in notes)


def without(notes: Iterable[str], *codes: str) -> list[str]:
    return [note for note in notes if code_of(note) not in codes]
