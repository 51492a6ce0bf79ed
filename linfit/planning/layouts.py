"""Randomized layouts: a frame with a row for each plot, in the order of the field."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from linfit._base.arrays import Codes, Data
from linfit._base.errors import LinfitError
from linfit.simulation.arguments import check_count, chosen_seed
from linfit.simulation.study import columns_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Treatments: TypeAlias = int | Iterable[object] | Mapping[str, int | Iterable[object]]

_MOST_PLOTS = 10_000_000


class _Treatments:
    """All combinations of the levels of some factors, numbered with the last factor fastest."""

    def __init__(self, option: str, given: object, name: str = "treatment") -> None:
        factors = given if isinstance(given, Mapping) else {name: given}
        if not factors:
            raise LinfitError(f"{option} is empty. Give the levels, as in {{'variety': ['A', 'B']}}.")
        self.levels = {str(factor): _levels(str(factor), levels) for factor, levels in factors.items()}
        self.count = _check_size(*map(len, self.levels.values()))

    def columns(self, chosen: Codes) -> list[tuple[str, pd.Categorical]]:
        codes = np.unravel_index(chosen.ravel(), [len(levels) for levels in self.levels.values()])
        pairs = zip(self.levels.items(), codes, strict=True)
        return [(name, pd.Categorical.from_codes(own, levels)) for (name, levels), own in pairs]


def _levels(name: str, given: object) -> pd.Index:
    if isinstance(given, numbers.Real):
        return pd.RangeIndex(1, _check_size(check_count(f"The number of levels of {name}", given)) + 1)
    # A set has no fixed order, so the same seed would give another layout in the next run.
    listing = list(given) if isinstance(given, Iterable) and not isinstance(given, str | set | frozenset) else []
    if not listing or not all(pd.api.types.is_scalar(level) and not pd.isna(level) for level in listing):
        raise LinfitError(f"The levels of {name} must be a list such as ['A', 'B'], or their number, not {given!r}.")
    levels = pd.Index(listing)
    if levels.has_duplicates:
        raise LinfitError(f"{name} lists the level {levels[levels.duplicated()][0]} twice. Give each level once.")
    return levels


def _check_size(*counts: int) -> int:
    if (size := math.prod(counts)) > _MOST_PLOTS:
        raise LinfitError(
            f"The layout would have {size:,} or more plots; the limit is {_MOST_PLOTS:,}. Make it smaller."
        )
    return size


def _numbered(codes: Codes) -> pd.Categorical:
    """Numbers from 1, as a Categorical so that a formula takes them as a factor."""
    return pd.Categorical.from_codes(codes.ravel(), pd.RangeIndex(1, int(codes.max()) + 2))


def _field(plots: int, height: int, columns: list[tuple[str, Any]], seed: int, *blocks: str) -> pd.DataFrame:
    """Plots run down each column of the field in turn. `blocks` have new levels in a further replicate."""
    across, down = np.divmod(np.arange(plots), height)
    place = [("plot", np.arange(1, plots + 1)), ("row", _numbered(down)), ("column", _numbered(across))]
    names = [name for name, _ in place + columns]
    if twice := [name for name in names if names.count(name) > 1]:
        raise LinfitError(f"The layout would have two columns named {twice[0]!r}. Give that factor another name.")
    frame = pd.DataFrame(dict(place + columns))
    frame.attrs["seed"] = seed
    if blocks:
        frame.attrs["blocks"] = blocks
    return frame


def _shuffled(generator: np.random.Generator, sets: int, size: int) -> Codes:
    """Independent orders of `size` things, a line for each."""
    return generator.permuted(np.tile(np.arange(size), (sets, 1)), axis=1)


def _allotted(generator: np.random.Generator, option: str, counts: object, treatments: _Treatments) -> Codes:
    """Each treatment as often as its count says, in random order."""
    each = list(counts) if isinstance(counts, Iterable) and not isinstance(counts, str) else [counts] * treatments.count
    if isinstance(counts, Mapping) or len(each) != treatments.count:
        raise LinfitError(f"{option} must be one number, or a list with one for each of {treatments.count} treatments.")
    checked = [check_count(option, count) for count in each]
    _check_size(sum(checked))
    return generator.permutation(np.repeat(np.arange(treatments.count), checked))


def completely_randomized(
    treatments: Treatments, replicates: int | Iterable[int], *, rows: int | None = None, seed: int | None = None
) -> pd.DataFrame:
    """A layout in which any plot may get any treatment.

    Parameters
    ----------
    treatments : list, int or dict
        The levels of a factor `treatment`, or their number; or factors by name, which are crossed, as in
        `{"variety": ["A", "B"], "dose": [0, 50, 100]}`.
    replicates : int or list of int
        The number of plots of every treatment, or of each in turn.
    rows : int, optional
        The number of rows of the field. By default it is nearly square.
    seed : int, optional
        The same seed gives the same layout. By default a new one is drawn; either is kept in `.attrs["seed"]`.

    Returns
    -------
    pandas.DataFrame
        `plot row column` and the treatment factors. All but `plot` are Categoricals, and so factors in a formula.

    Examples
    --------
    >>> from linfit import planning
    >>> planning.completely_randomized(["control", "treated"], replicates=3, seed=1).shape
    (6, 4)
    """
    factors = _Treatments("treatments", treatments)
    seed = chosen_seed(seed)
    chosen = _allotted(np.random.default_rng(seed), "replicates", replicates, factors)
    height = math.isqrt(len(chosen) - 1) + 1 if rows is None else check_count("rows", rows)
    return _field(len(chosen), min(height, len(chosen)), factors.columns(chosen), seed)


def randomized_blocks(treatments: Treatments, blocks: int, *, seed: int | None = None) -> pd.DataFrame:
    """A layout with every treatment once in each block, randomized afresh in each. A block is a column of the field.

    Parameters
    ----------
    treatments : list, int or dict
        As for `completely_randomized`.
    blocks : int
        The number of blocks.
    seed : int, optional
        The same seed gives the same layout.

    Returns
    -------
    pandas.DataFrame
        `plot row column block` and the treatment factors. Analyse it with `y ~ block + treatment`.

    Examples
    --------
    >>> from linfit import planning
    >>> field = planning.randomized_blocks({"variety": ["A", "B", "C"]}, blocks=4, seed=1)
    >>> list(field.columns), len(field)
    (['plot', 'row', 'column', 'block', 'variety'], 12)
    """
    factors = _Treatments("treatments", treatments)
    blocks = check_count("blocks", blocks)
    seed = chosen_seed(seed)
    plots = _check_size(blocks, factors.count)
    chosen = _shuffled(np.random.default_rng(seed), blocks, factors.count)
    block = _numbered(np.arange(plots) // factors.count)
    return _field(plots, factors.count, [("block", block), *factors.columns(chosen)], seed, "block", "column")


def latin_square(treatments: Treatments, *, seed: int | None = None) -> pd.DataFrame:
    """A square with every treatment once in each row and each column.

    The rows, columns and treatments of a cyclic square are each put in random order.

    Parameters
    ----------
    treatments : list, int or dict
        As for `completely_randomized`.
    seed : int, optional
        The same seed gives the same layout.

    Returns
    -------
    pandas.DataFrame
        `plot row column` and the treatment factors. Analyse it with `y ~ row + column + treatment`.

    Examples
    --------
    >>> from linfit import planning
    >>> len(planning.latin_square(["A", "B", "C", "D"], seed=1))
    16
    """
    factors = _Treatments("treatments", treatments)
    seed = chosen_seed(seed)
    size = factors.count
    plots = _check_size(factors.count, factors.count)
    down, across, names = _shuffled(np.random.default_rng(seed), 3, size)
    return _field(plots, size, factors.columns(names[(across[:, None] + down) % size]), seed, "row", "column")


def split_plot(whole: Treatments, sub: Treatments, blocks: int, *, seed: int | None = None) -> pd.DataFrame:
    """A layout with the treatments `whole` on whole plots within blocks, and `sub` on the plots within each.

    Parameters
    ----------
    whole, sub : list, int or dict
        Like the `treatments` of `completely_randomized`. Without names the factors are `whole` and `sub`.
    blocks : int
        The number of blocks.
    seed : int, optional
        The same seed gives the same layout.

    Returns
    -------
    pandas.DataFrame
        `plot row column block whole_plot` and the factors. Analyse it with
        `y ~ whole*sub + (1 | block) + (1 | block:whole)`.

    Examples
    --------
    >>> from linfit import planning
    >>> len(planning.split_plot({"water": ["dry", "wet"]}, {"variety": ["A", "B", "C"]}, blocks=4, seed=1))
    24
    """
    outer, inner = _Treatments("whole", whole, "whole"), _Treatments("sub", sub, "sub")
    blocks = check_count("blocks", blocks)
    seed = chosen_seed(seed)
    plots = _check_size(blocks, outer.count, inner.count)
    generator = np.random.default_rng(seed)
    whole_plot = np.arange(plots) // inner.count
    columns = [
        ("block", _numbered(whole_plot // outer.count)),
        ("whole_plot", _numbered(whole_plot)),
        *outer.columns(_shuffled(generator, blocks, outer.count).ravel()[whole_plot]),
        *inner.columns(_shuffled(generator, blocks * outer.count, inner.count)),
    ]
    return _field(plots, outer.count * inner.count, columns, seed, "block", "whole_plot", "column")


def nested(
    treatments: Treatments, units: int | Iterable[int], replicates: int, *, seed: int | None = None
) -> pd.DataFrame:
    """A layout that allots units to treatments at random, and measures each several times.

    Parameters
    ----------
    treatments : list, int or dict
        As for `completely_randomized`.
    units : int or list of int
        The number of units of every treatment, or of each in turn.
    replicates : int
        The number of measurements of each unit.
    seed : int, optional
        The same seed gives the same layout.

    Returns
    -------
    pandas.DataFrame
        `plot row column unit replicate`, the treatment factors, and `order`, a random order in which to measure.
        Analyse it with `y ~ treatment + unit[treatment]&Random`.

    Examples
    --------
    >>> from linfit import planning
    >>> len(planning.nested(["drug", "placebo"], units=5, replicates=2, seed=1))
    20
    """
    factors = _Treatments("treatments", treatments)
    seed = chosen_seed(seed)
    generator = np.random.default_rng(seed)
    replicates = check_count("replicates", replicates)
    chosen = _allotted(generator, "units", units, factors)
    plots = _check_size(len(chosen), replicates)
    unit, replicate = np.divmod(np.arange(plots), replicates)
    columns = [
        ("unit", _numbered(unit)),
        ("replicate", _numbered(replicate)),
        *factors.columns(chosen[unit]),
        ("order", generator.permutation(plots) + 1),
    ]
    return _field(plots, replicates, columns, seed, "unit", "column")


def field_map(
    layout: Data,
    treatments: str | Iterable[str] | None = None,
    *,
    row: str = "row",
    column: str = "column",
    outline: str | Iterable[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a layout as a map of the field.

    Parameters
    ----------
    layout : frame
        A row for each plot.
    treatments : str or list of str, optional
        The columns to write on each plot; the first also gives the colour. By default, every factor that is not part
        of the layout's structure.
    row, column : str
        The columns that place a plot.
    outline : str or list of str, optional
        The columns whose levels get a border, the boldest first. By default `block`, `whole_plot` and `unit`, as far
        as the layout has them.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
        The map.

    Examples
    --------
    >>> from linfit import planning
    >>> ax = planning.field_map(planning.latin_square(["A", "B", "C"], seed=1))
    """
    from linfit.report.plots.planning import draw_layout

    columns = columns_of(layout)
    outlined = _names("outline", outline, [name for name in ("block", "whole_plot", "unit") if name in columns.names])
    structure = {row, column, *outlined, "block", "whole_plot", "unit", "replicate"}
    factors = [name for name in columns.names if name not in structure and not columns.is_numeric(name)]
    if not (shown := _names("treatments", treatments, factors)):
        raise LinfitError("The layout has no factor to show. Name the column of treatments with treatments=.")
    levels = {name: columns.levels(name) for name in (row, column, *shown, *outlined)}
    return draw_layout(levels, shown, row, column, outlined, columns.row_name, ax)


def _names(option: str, given: object, default: list[str]) -> list[str]:
    if given is None:
        return default
    if not isinstance(given, Iterable):
        raise LinfitError(f"{option}= takes the name of a column, or a list of names.")
    return [given] if isinstance(given, str) else list(map(str, given))
