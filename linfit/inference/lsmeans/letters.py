"""Connecting letters: a cover of the pairs that do not differ by sets in which no two differ."""

from __future__ import annotations

import string

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Mask

_ALPHABET = string.ascii_uppercase + string.ascii_lowercase


def letter_sets(alike: Mask) -> Mask:
    """A row for each letter, marking its levels. `alike` is symmetric, and true on its diagonal."""
    covered = np.zeros(alike.shape, np.int32)
    sets = []
    for level in range(len(alike)):
        while (lacking := alike[level] & (covered[level] == 0)).any():
            members = np.zeros(len(alike), bool)
            candidates = alike[level].copy()
            joining = level
            while True:
                members[joining] = True
                candidates &= alike[joining] & ~members
                if not candidates.any():
                    break
                wanted = candidates & lacking
                joining = int(np.argmax(wanted if wanted.any() else candidates))
            covered[np.ix_(members, members)] += 1
            sets.append(members)
    needed = []
    for members in reversed(sets):
        if (covered[np.ix_(members, members)] > 1).all():
            covered[np.ix_(members, members)] -= 1
        else:
            needed.append(members)
    return np.array(sorted(needed, key=lambda members: (~members).tolist()), bool).reshape(len(needed), len(alike))


def letters_table(estimates: pd.Series, p: Array, alpha: float) -> tuple[pd.DataFrame, list[str]]:
    """The means from the largest down, with their letters, and notes. `p` runs through the pairs i < j."""
    values = estimates.to_numpy()
    square = np.zeros((len(values), len(values)))
    square[np.triu_indices(len(values), 1)] = p
    square += square.T + np.eye(len(values))
    # Rounded, so that means that are equal keep the order of their levels.
    order = np.argsort(-(values / (np.abs(np.nan_to_num(values)).max() or 1)).round(13), kind="stable")
    known = order[~np.isnan(values[order])]
    square = square[np.ix_(known, known)]
    letters = [""] * len(values)
    notes = ["A mean that is not estimable has no letter."] * (len(known) < len(values))
    if np.isnan(square).any():
        notes.append("There are no letters, because some pairs have no test.")
    else:
        sets = letter_sets(square >= alpha)
        size = len(_ALPHABET)
        names = np.array([f"{_ALPHABET[n % size]}{n // size + 1 if n >= size else ''}" for n in range(len(sets))])
        letters[: len(known)] = [(" " if len(sets) > size else "").join(names[own]) for own in sets.T]
        notes.insert(0, f"Levels that share no letter differ at level {alpha:g}.")
    return pd.DataFrame({"estimate": values[order], "letters": letters}, index=estimates.index[order]), notes
