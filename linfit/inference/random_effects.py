"""Predicted random effects (BLUPs), and the predicted means of random levels."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from linfit._base.arrays import Codes
from linfit._base.errors import LinfitError, listed
from linfit.contract.denominators import TestedEffect
from linfit.contract.solution import Fit
from linfit.design.cells import distinct_cells, match_cells
from linfit.design.layout import Layout, RandomTerm
from linfit.design.rows import random_matrix
from linfit.formula.syntax import parse_tree, quoted
from linfit.inference.estimates import Estimates
from linfit.inference.functions import Functions
from linfit.inference.lsmeans.arguments import Averaging, read_at
from linfit.inference.lsmeans.functions import MeanSet, mean_set
from linfit.inference.lsmeans.grid import numeric_at
from linfit.inference.lsmeans.results import LettersTest, Means
from linfit.inference.multiplicity.adjust import Testing
from linfit.inference.scales import Scale, response_link
from linfit.report.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ERRORS = "The se is that of the prediction error, with the uncertainty of the fixed effects in it."


class RandomLevels(Means):
    """BLUPs or predicted means of a random term. As with LS-means, `diff` and `contrast` compare them.

    Examples
    --------
    >>> import linfit
    >>> m = linfit.fit("yield ~ block + (1 | variety)", linfit.datasets.load("blocks"))
    >>> m.random_effects("variety").diff().table.shape[0]
    6
    """

    def plot(
        self,
        ax: Axes | None = None,
        *,
        letters: bool | LettersTest = False,
        sort: bool | None = None,
        log: bool | None = None,
    ) -> Axes:
        """Draw a caterpillar plot: the predictions sorted by size, with their limits.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        letters, sort, log
            With any of these, draw them as `Means.plot` draws LS-means.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import linfit
        >>> ax = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested")).random_effects().plot()
        """
        if letters is not False or sort is not None or log is not None:
            return super().plot(ax, letters=letters, sort=sort, log=log)
        self._caterpillar = True
        if self._functions.rows.any():  # that a mean is not 0 is no news
            return self._forest(Result(self.title, self.table.drop(columns="p")), ax, np.zeros(0), self._testing.alpha)
        return Estimates.plot(self, ax)


def _term_number(fit: Fit, text: str | None) -> int:
    if fit.solution.effects is None:
        raise LinfitError("This model has no predicted random effects. Fit a formula with a random term by REML or ML.")
    return fit.layout.random_number(text)


def effect_chooser(layout: Layout, number: int) -> csr_array:
    """The rows of the identity that pick one term's effects from all."""
    sizes = [len(term.cells) * len(term.slopes) for term in layout.random]
    own = np.arange(sizes[number])
    return csr_array((np.ones(len(own)), (own, sum(sizes[:number]) + own)), shape=(len(own), sum(sizes)))


def random_effects(fit: Fit, text: str | None, alpha: float) -> RandomLevels:
    layout = fit.layout
    number = _term_number(fit, text)
    term = layout.random[number]
    chooser = effect_chooser(layout, number)
    fixed = np.zeros((chooser.shape[0], len(fit.solution.coefficients)))
    functions = replace(Functions.working(fit, fixed, TestedEffect()), random=chooser)
    cells = np.repeat(term.cells, len(term.slopes), axis=0)
    index = layout.cell_index(term.factors, cells)
    if len(term.slopes) > 1:
        slopes = pd.Index([slope.label for slope in term.slopes] * len(term.cells), name="coefficient")
        levels = [index.get_level_values(depth) for depth in range(len(term.factors))]
        index = pd.MultiIndex.from_arrays([*levels, slopes]) if levels else slopes
    means = MeanSet(functions, term.factors, cells, index, (_ERRORS,))
    return RandomLevels(f"Random effects of {term.label}", means, Testing(alpha))


def _level_cells(layout: Layout, term: RandomTerm) -> tuple[tuple[str, ...], Codes]:
    """The term's cells, crossed with the levels that its coefficients belong to."""
    inner = tuple(dict.fromkeys(name for slope in term.slopes for name in slope.levels if name not in term.factors))
    if term.on_points:
        places = np.array([[slope.levels[name] for name in inner] for slope in term.slopes], np.intp)
    else:
        sizes = [len(layout.factors[name].levels) for name in inner]
        places = np.indices(sizes).reshape(len(inner), -1 if inner else 1).T
    cells = np.hstack([np.repeat(term.cells, len(places), axis=0), np.tile(places, (len(term.cells), 1))])
    return term.factors + inner, cells


def _column_of(layout: Layout, factor: str) -> str:
    """The column behind a factor. The levels of a structure in time are a factor of their own."""
    source = parse_tree(layout.factors[factor].source)
    return source.value if source.op == "name" else factor


def _means_at(fit: Fit, factors: tuple[str, ...], cells: Codes, how: Averaging) -> tuple[Codes, Functions, MeanSet]:
    """The cells that have an LS-mean, and for each that mean plus the BLUPs of every term within `factors`."""
    layout = fit.layout
    effect = ":".join(quoted(name) for name in factors if name in layout.margins.factors)
    fixed = mean_set(fit, effect or None, how)
    if len(np.unique(fixed.cells, axis=0)) < len(fixed.cells):
        raise LinfitError("predicted_means() takes one value for each covariate in at=. Call it once for each.")
    rows = match_cells(fixed.cells, [cells[:, factors.index(name)] for name in fixed.factors], len(cells))
    kept = np.flatnonzero(rows >= 0)
    codes = dict(zip(factors, cells[kept].T, strict=True))
    values = read_at(layout, how.at)[1]
    point = {name: np.array(values.get(name, [mean])) for name, (mean, _, _) in layout.variables.items()}
    numeric = np.repeat(numeric_at(layout, point, 1, how.functions), len(kept), axis=1)
    parts = [
        random_matrix(layout, codes, numeric, [term]) @ effect_chooser(layout, layout.random.index(term))
        for term in _terms_within(layout, factors)
    ]
    return kept, replace(fixed.functions.take(rows[kept]), random=csr_array(sum(parts[1:], parts[0]))), fixed


def _terms_within(layout: Layout, factors: tuple[str, ...]) -> list[RandomTerm]:
    return [
        term
        for term in layout.random
        if {*term.factors, *(name for slope in term.slopes for name in slope.levels)} <= set(factors)
    ]


def predicted_means(fit: Fit, text: str | None, how: Averaging, scale: Scale, alpha: float) -> RandomLevels:
    layout = fit.layout
    term = layout.random[_term_number(fit, text)]
    if fit.solution.predictors is not None:
        raise LinfitError("A response with several levels has no one mean. Use predict() at the random levels.")
    factors, cells = _level_cells(layout, term)
    columns = [_column_of(layout, name) for name in factors]
    # A column that the fixed part also reads, such as the time in `time + ar1(time | id)&Random`, follows the level.
    read = {*layout.variables, *layout.margins.factors}
    tied = [at for at, name in enumerate(factors) if name not in layout.margins.factors and columns[at] in read]
    read_at(layout, how.at)
    if twice := listed(name for name in columns if name in (how.at or {})):
        raise LinfitError(f"Each mean is at its own level of {twice}, so at= cannot set that. Leave it out.")
    settings, distinct = distinct_cells(list(cells.T[tied]), len(cells))
    rows = []
    parts = list[Functions]()
    notes = list[str]()
    for number, setting in enumerate(distinct.tolist()):
        at = {columns[i]: layout.factors[factors[i]].levels[code] for i, code in zip(tied, setting, strict=True)}
        if all(name in layout.variables or level in layout.factors[name].levels for name, level in at.items()):
            own = np.flatnonzero(settings == number)
            kept, functions, fixed = _means_at(fit, factors, cells[own], replace(how, at={**(how.at or {}), **at}))
            notes = [note for note in notes if note in fixed.notes] if parts else list(fixed.notes)
            rows.append(own[kept])
            parts.append(functions)
    chosen = np.concatenate(rows)
    functions = _stacked(parts).take(np.argsort(chosen))
    cells = cells[np.sort(chosen)]
    terms = listed(own.label for own in _terms_within(layout, factors))
    notes += [f"Each is an LS-mean plus the BLUPs of {terms}.", _ERRORS]
    means = MeanSet(functions, factors, cells, layout.cell_index(factors, cells).set_names(columns), tuple(notes))
    return RandomLevels(f"Predicted means of {term.label}", means, Testing(alpha), response_link(fit, scale))


def _stacked(parts: list[Functions]) -> Functions:
    width = max(part.leaks.shape[1] for part in parts)
    return Functions(
        parts[0].fit,
        np.concatenate([part.rows for part in parts]),
        np.concatenate([np.pad(part.leaks, [(0, 0), (0, width - part.leaks.shape[1])]) for part in parts]),
        np.concatenate([part.slack for part in parts]),
        TestedEffect(),
        random=csr_array(vstack([part.random for part in parts])),
    )
