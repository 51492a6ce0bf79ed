"""The order in which levels are drawn."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from linfit._base.arrays import Codes


def natural_order(levels: Sequence[object]) -> Codes:
    """The positions that put "Week 2" before "Week 12". Levels that are not in the alphabet's order stay as given."""
    texts = [level for level in levels if isinstance(level, str)]
    if texts != sorted(texts):
        texts = [text.casefold() for text in texts]
    if len(texts) < len(levels) or texts != sorted(texts):
        return np.arange(len(levels))

    def key(position: int) -> list[object]:
        parts = re.split(r"((?:(?<![^\s(=])-)?\d+(?:\.\d+)?)", texts[position])
        return [float(part) if number % 2 else part for number, part in enumerate(parts)]

    return np.array(sorted(range(len(texts)), key=key), np.intp)
