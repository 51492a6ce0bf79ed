"""Warnings on formulas that are legal, but that the data show are unlikely to do what is meant."""

from __future__ import annotations

import itertools
import unicodedata
from collections.abc import Mapping

import numpy as np

from linfit._base.arrays import Level
from linfit._base.errors import warn
from linfit.design.layout import Factor, Layout
from linfit.design.tallies import Extent
from linfit.design.transforms import monomial_degree
from linfit.formula.syntax import column_names, parse_tree, quoted, text_test
from linfit.formula.terms import Formula, label_of

_FAR_IN_PRODUCT = 1e9  # a covariate's distance from zero over its range
_FAR_IN_POWER = 1e12  # that ratio to the power


def warn_of_doubts(formula: Formula, layout: Layout, extents: Mapping[str, Extent], used: int) -> None:
    _warn_of_repeated_labels(formula, layout)
    _warn_of_codes(formula, layout, extents, used)
    _warn_of_far_covariates(layout)
    for factor in layout.factors.values():
        _warn_of_lookalikes(factor)
    for name, (_, low, high) in layout.variables.items():
        if low == high and text_test(name):
            warn(f"{name} is {'true' if low else 'false'} in every row that is used. Check the spelling of that level.")


def _warn_of_lookalikes(factor: Factor) -> None:
    """Levels that a table prints alike."""
    kinds = set(map(type, factor.levels))
    text = "".join(map(str, factor.levels)) if kinds == {str} else " "
    if kinds == {int} or (text.isascii() and text.split() == [text]):  # a quick way out for very many levels
        return
    seen: dict[object, Level] = {}
    for level in factor.levels:
        if isinstance(level, str):
            shown: object = unicodedata.normalize("NFC", level.strip())
        else:
            shown = level if float(level).is_integer() else float(f"{level:.12g}")
        if seen.setdefault(shown, level) is not level:
            warn(
                f"{factor.name} has the levels {seen[shown]!a} and {level!a}, which look alike and are kept apart. If "
                "they are one, make them equal first: by str.strip(), str.normalize('NFC') or round()."
            )
            return


def _warn_of_repeated_labels(formula: Formula, layout: Layout) -> None:
    nested = [effect for effect in (*formula.fixed, *(spec.group for spec in formula.random)) if effect.nest]
    sizes = {frozenset(term.factors): len(term.cells) for term in layout.terms}
    sizes |= {frozenset(term.factors): len(term.cells) for term in layout.random}
    for inner, outer in itertools.permutations(nested if len(nested) < 200 else (), 2):
        if len(outer.crossed) == 1 and outer.crossed[0] in inner.nest and not outer.key <= inner.key:
            name = label_of(outer.crossed[0])
            parents = " ".join(map(label_of, outer.nest))
            if sizes.get(frozenset(map(label_of, outer.key)), 0) > len(layout.factors[name].levels):
                warn(
                    f"The labels of {name} repeat across {parents}, and {inner.label} takes equal labels as the "
                    f"same level. If they are not, write {inner.label[:-1]},{parents.replace(' ', ',')}]."
                )


def _warn_of_codes(formula: Formula, layout: Layout, extents: Mapping[str, Extent], used: int) -> None:
    for variable, outer in formula.nestings:
        name = label_of(variable)
        if name not in extents or not extents[name].looks_like_codes(used):
            continue
        for term in layout.terms:
            within = [parent for parent in map(label_of, outer) if parent in term.factors]
            if within and name in term.covariates:
                warn(
                    f"{name} is numeric, so {term.label} is a slope for each level of {','.join(within)}, but its "
                    f"values look like level codes. For nested levels write C({name})[{','.join(within)}]; "
                    f"for slopes write {':'.join(within)}:{name}."
                )
                break


def _warn_of_far_covariates(layout: Layout) -> None:
    """A column is centred before it is factored, but the parts of a product or a power cannot be."""
    for name, (mean, low, high) in layout.variables.items():
        distance = abs(mean) / (high - low) if low < high else 0
        for term in layout.terms if distance > 10 else ():
            covariates = [layout.covariates[key] for key in layout.products[term.product]]
            trees = [parse_tree(covariate.source) for covariate in covariates if not covariate.centres]
            power = sum(monomial_degree(tree) for tree in trees if column_names(tree) == (name,))
            in_product = power >= 1 and len(term.variables) > 1 and distance > _FAR_IN_PRODUCT
            if in_product or (power > 1 and power * np.log(distance) > np.log(_FAR_IN_POWER)):
                warn(
                    f"{name} lies {distance:.2g} times its range from zero, so rounding may cost {term.label} its "
                    f"digits or its df. Subtract a constant, as in center({quoted(name)})."
                )
                break
