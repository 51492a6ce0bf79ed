"""Fonts for characters that matplotlib's own font lacks, such as Japanese ones, and the width of each character."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache

from matplotlib import font_manager, rcParams
from matplotlib.ft2font import FT2Font

from linfit._base.errors import warn

_PREFERRED = ("Noto Sans CJK JP", "Hiragino Sans", "Yu Gothic", "Meiryo", "IPAexGothic", "MS Gothic")
_MISSING_WIDTH = 1.15  # of the box that stands for a character without a font, in ems


def _font(family: str) -> FT2Font:
    return font_manager.get_font(font_manager.findfont(font_manager.FontProperties(family=[family])))


def _upright_families() -> list[str]:
    fonts = font_manager.fontManager.ttflist
    names = {font.name for font in fonts if font.style == "normal" and font.weight in (400, "normal", "regular")}
    # The Last Resort font has a box for every character.
    others = sorted(name for name in names - set(_PREFERRED) if "lastresort" not in name.lower().replace(" ", ""))
    return [name for name in _PREFERRED if any(font.name == name for font in fonts)] + others


@cache
def _register_new_fonts() -> None:
    """Matplotlib lists the fonts once, and does not see those that were installed later."""
    known = {font.fname for font in font_manager.fontManager.ttflist}
    for path in set(font_manager.findSystemFonts()) - known:
        with suppress(OSError, RuntimeError, ValueError, NotImplementedError):  # a bitmap or damaged font
            font_manager.fontManager.addfont(path)


def _candidates(own: tuple[str, ...]) -> Iterator[str]:
    yield from own
    _register_new_fonts()
    yield from _upright_families()


@cache
def _glyph(character: str, own: tuple[str, ...]) -> tuple[str | None, float]:
    """The first family that has the character, and its width there in ems."""
    for family in _candidates(own):
        with suppress(OSError, RuntimeError):
            font = _font(family)
            if font.get_char_index(ord(character)):
                font.set_size(100, 72)
                return family, font.load_char(ord(character)).linearHoriAdvance / 65536 / 100
    return None, _MISSING_WIDTH


def ems(text: str) -> float:
    """The width of one line of text, as a multiple of the font's size."""
    own = tuple(rcParams["font.family"])
    return sum(_glyph(character, own)[1] for character in text)


def families_for(texts: Iterable[str]) -> list[str]:
    """The families that together can write the texts. One warning stands for all characters that none has."""
    own = tuple(rcParams["font.family"])
    found = {c: _glyph(c, own)[0] for text in texts if not text.isascii() for c in text if c != "\n"}
    if missing := [character for character, family in found.items() if family is None]:
        # Matplotlib would warn of each character, every time that the figure is drawn.
        warnings.filterwarnings("ignore", f"Glyph ({'|'.join(str(ord(c)) for c in missing)}) ")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support .* natively")
        warn(
            f"No installed font has the characters {''.join(missing[:12])!r}, so the plot shows boxes for them. "
            "Install one that has, such as Noto Sans CJK JP for Japanese (Debian and Ubuntu: fonts-noto-cjk), and "
            "start Python again."
        )
    return list(dict.fromkeys([*own, *filter(None, found.values())]))
