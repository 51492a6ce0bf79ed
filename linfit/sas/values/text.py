"""The functions of text. An argument arrives padded to the length of its variable."""

from __future__ import annotations

import re
import string
from collections.abc import Sequence

from linfit._base.errors import LinfitError
from linfit.sas import limits
from linfit.sas.values.formats import Value, best
from linfit.sas.values.function import DEFAULT_LENGTH, Function

_WORD_DELIMITERS = " !$%&()*+,-./;<^|"
_CLASSES = {
    "a": string.ascii_letters, "d": string.digits, "l": string.ascii_lowercase, "u": string.ascii_uppercase,
    "p": string.punctuation, "s": string.whitespace, "n": f"{string.ascii_letters}{string.digits}_",
}  # fmt: skip


def is_missing(value: Value) -> bool:
    return not value.strip() if isinstance(value, str) else value != value


def _as_text(value: Value) -> str:
    return value if isinstance(value, str) else best(value)


def _modifiers(given: str, known: str) -> str:
    letters = given.replace(" ", "").lower()
    if other := set(letters) - set(known):
        raise LinfitError(f"The modifier {min(other)!r} is not supported in this function.")
    return letters


def _compress(text: str, characters: str | None = None, modifiers: str = "") -> str:
    letters = _modifiers(modifiers, "ki" + "".join(_CLASSES))
    listed = (" " if characters is None else characters) + "".join(_CLASSES.get(letter, "") for letter in letters)
    if "i" in letters:
        listed += listed.swapcase()
    return "".join(character for character in text if (character in listed) == ("k" in letters))


def words(text: str, delimiters: str = _WORD_DELIMITERS) -> list[str]:
    return re.findall(f"[^{re.escape(delimiters or ' ')}]+", text)


def _scan(text: str, position: float, delimiters: str = _WORD_DELIMITERS) -> str:
    return words(text, delimiters)[int(position) - (position > 0)] if int(position) else ""


def _substr(text: str, start: float, count: float | None = None) -> str:
    if not start >= 1:
        return ""
    return text[int(start) - 1 :][: int(count) if count is not None and count >= 1 else None]


def _find(text: str, part: str, *options: Value) -> int:
    letters = _modifiers("".join(option for option in options if isinstance(option, str)), "it")
    start = next((int(option) for option in options if not isinstance(option, str)), 1)
    if "t" in letters:
        text, part = text.rstrip(), part.rstrip()
    if "i" in letters:
        text, part = text.lower(), part.lower()
    return 1 + (text.find(part, start - 1) if start > 0 else text.rfind(part, 0, len(part) - start - 1))


def _first(text: str, characters: str, among: bool = True) -> int:
    return next((at for at, character in enumerate(text, 1) if (character in characters) == among), 0)


def _translate(text: str, new: str, old: str) -> str:
    return text.translate(str.maketrans(old[::-1], new.ljust(len(old))[: len(old)][::-1]))


def _replace(text: str, old: str, new: str) -> str:
    return text.replace(old, new, limits.TEXT_LENGTH // max(1, len(new)) + 1)[: limits.TEXT_LENGTH]


def _catx(separator: str, *args: Value) -> str:
    return separator.join(filter(None, (_as_text(arg).strip() for arg in args)))[: limits.TEXT_LENGTH]


def _same(lengths: Sequence[int]) -> int:
    return lengths[0]


def _long(lengths: Sequence[int]) -> int:
    return DEFAULT_LENGTH


TEXT: dict[str, Function] = {
    "upcase": Function("t", str.upper, _same),
    "lowcase": Function("t", str.lower, _same),
    "propcase": Function("t", lambda text: re.sub(r"[^ /\-(.\t]+", lambda word: word[0].capitalize(), text), _same),
    "left": Function("t", lambda text: text.lstrip(" ").ljust(len(text)), _same),
    "right": Function("t", lambda text: text.rstrip(" ").rjust(len(text)), _same),
    "trim": Function("t", lambda text: text.rstrip(" ") or " ", _same),
    "trimn": Function("t", lambda text: text.rstrip(" "), _same),
    "strip": Function("t", lambda text: text.strip(" "), _same),
    "reverse": Function("t", lambda text: text[::-1], _same),
    "compbl": Function("t", lambda text: re.sub(" +", " ", text), _same),
    "compress": Function("tTT", _compress, _same, cost=20),
    "substr": Function("tnN", _substr, _same),
    "char": Function("tn", lambda text, at: _substr(text, at, 1), lambda _: 1),
    "first": Function("t", lambda text: text[:1], lambda _: 1),
    "byte": Function("n", lambda code: chr(int(code) % 256), lambda _: 1),
    "scan": Function("tnT", _scan, _same, cost=20),
    "translate": Function("ttt", _translate, _same),
    "tranwrd": Function("ttt", lambda text, old, new: _replace(text, old or " ", new or " "), _long),
    "repeat": Function(
        "tn", lambda text, n: text * min(int(n) + 1, limits.TEXT_LENGTH // max(1, len(text))), _long, cost=50
    ),
    "quote": Function("t", lambda text: '"{}"'.format(text.replace('"', '""')), _long),
    "cat": Function("a*", lambda *args: "".join(map(_as_text, args)), _long, cost=20),
    "cats": Function("a*", lambda *args: _catx("", *args), _long, cost=20),
    "catt": Function("a*", lambda *args: "".join(_as_text(arg).rstrip() for arg in args), _long, cost=20),
    "catx": Function("ta*", _catx, _long, cost=20),
    "coalescec": Function("t*", lambda *args: next((arg for arg in args if arg.strip()), ""), _long),
    "choosec": Function("nt*", lambda at, *args: args[int(at) - 1 if at > 0 else int(at) or len(args)], _long),
    "ifc": Function(
        "nttT",
        lambda test, yes, no, lost=None: (no if lost is None else lost) if test != test else yes if test else no,
        _long,
    ),
    "length": Function("t", lambda text: max(1, len(text.rstrip(" ")))),
    "lengthn": Function("t", lambda text: len(text.rstrip(" "))),
    "lengthc": Function("t", len),
    "rank": Function("t", lambda text: ord(text[0])),
    "index": Function("tt", lambda text, part: text.find(part) + 1),
    "indexc": Function("tt*", lambda text, *characters: _first(text, "".join(characters))),
    "verify": Function("tt", lambda text, characters: _first(text, characters, among=False)),
    "anydigit": Function("t", lambda text: _first(text, string.digits)),
    "anyalpha": Function("t", lambda text: _first(text, string.ascii_letters)),
    "notdigit": Function("t", lambda text: _first(text, string.digits, among=False)),
    "find": Function("ttAA", _find),
    "count": Function("tt", str.count),
    "countw": Function("tT", lambda *args: len(words(*args)), cost=20),
    "cmiss": Function("a*", lambda *args: sum(map(is_missing, args))),
    "missing": Function("a", is_missing),
}
