"""A formula's terms, given the levels and cells that the data has."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

from linfit._base import limits, memory
from linfit._base.arrays import Codes
from linfit._base.conventions import conventions_of
from linfit._base.errors import LinfitError
from linfit.design.cells import distinct_cells
from linfit.design.layout import Covariate, Factor, RandomTerm, Slope, Term, column_labels, product_columns
from linfit.design.transforms import monomial_degree
from linfit.design.variables import Request, source_of
from linfit.formula.syntax import Node, column_names
from linfit.formula.terms import Effect, RandomSpec, label_of


class TermBuilder:
    """Orders the terms, and finds the covariates and products of covariates that they need."""

    def __init__(self, request: Request, factors: Sequence[Node], means: Mapping[str, float]) -> None:
        self.request = request
        self.means = means
        self.factor_order = {node: position for position, node in enumerate(factors)}
        self.covariates: dict[str, Covariate] = {}
        self.products: list[tuple[str, ...]] = [()]
        self.effects = self._ordered_effects()
        centre = conventions_of(request.like).centre_products
        self.effect_products = [self._product(effect, centre) for effect, _ in self.effects]
        self.slope_products = {s: self._product(s, False) for spec in request.formula.random for s in spec.slopes}

    def _ordered_effects(self) -> list[tuple[Effect, bool]]:
        formula = self.request.formula
        effects = []
        for term in formula.terms:
            if isinstance(term, Effect):
                effects.append((term, False))
            elif self.request.needs.random == "fixed":
                if term.slopes != (Effect(),):
                    raise LinfitError(
                        f"This method takes no random slopes, which {term.group.label} has. Use method='reml'."
                    )
                effects.append((term.group, True))
        if not conventions_of(self.request.like).terms_as_written:
            effects.sort(key=lambda entry: (entry[1], len(entry[0].variables)))
        return [(Effect(), False)] * formula.intercept + effects

    def _product(self, effect: Effect, centre: bool) -> int:
        keys = []
        for variable in effect.variables:
            if variable in self.factor_order:
                continue
            label, degree = label_of(variable), monomial_degree(variable)
            centred = centre and (degree > 1 or (degree == 1 and len(effect.variables) > 1))
            centres = {name: self.means[name] for name in column_names(variable)} if centred else {}
            keys.append(f"centred `{label}`" if centred else label)
            self.covariates.setdefault(keys[-1], Covariate(label, source_of(variable), 1, centres))
        if tuple(keys) not in self.products:
            self.products.append(tuple(keys))
        return self.products.index(tuple(keys))

    def _factors(self, effect: Effect) -> tuple[str, ...]:
        nest = sorted(effect.nest, key=self.factor_order.__getitem__)
        return tuple(label_of(v) for v in (*nest, *effect.crossed) if v in self.factor_order)

    @property
    def model_factors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for effect, _ in self.effects for name in self._factors(effect)))

    def set_widths(self, widths: Mapping[str, int], n: int = 0) -> None:
        """Give each covariate its number of columns, and refuse products too large to form on `n` rows."""
        self.covariates = {key: replace(covariate, width=widths[key]) for key, covariate in self.covariates.items()}
        count = product_columns(self.products, self.covariates)[-1].stop
        if count > limits.COLUMNS:
            raise LinfitError(f"The products of covariates make more than {limits.COLUMNS:,} columns. Use fewer.")
        memory.require(
            32 * count * n,
            f"The covariates make {count - 1:,} columns of {n:,} rows. Use fewer, or a Dask frame of small partitions.",
        )

    def terms(self, codes: Mapping[str, Codes], n: int) -> tuple[Term, ...]:
        """The model terms, from the level numbers of the distinct cells."""
        terms = []
        size = 0
        columns = product_columns(self.products, self.covariates)
        for (effect, random), product in zip(self.effects, self.effect_products, strict=True):
            factors = self._factors(effect)
            cells = distinct_cells([codes[name] for name in factors], n)[1]
            nest = factors[: len(effect.nest)]
            variables = nest + tuple(map(label_of, effect.crossed))
            terms.append(Term(effect.label, variables, factors, nest, product, cells, random))
            size += len(cells) * len(columns[product])
            if size > limits.COLUMNS:
                largest = max(terms, key=lambda term: len(term.cells))
                remedy = "use method='reml'" if largest.random else "remove it, or make it random, as in (1 | id)"
                raise LinfitError(
                    f"The model has more than {limits.COLUMNS:,} columns: {largest.label} alone has "
                    f"{len(largest.cells):,} levels. If it identifies rows or subjects, {remedy}."
                )
        return tuple(terms)

    def random_terms(self, factors: Mapping[str, Factor], codes: Mapping[str, Codes], n: int) -> tuple[RandomTerm, ...]:
        """One term for each grouping, however many times the formula names it."""
        groups: dict[frozenset[Node], list[RandomSpec]] = {}
        for spec in self.request.formula.random:
            groups.setdefault(spec.group.key, []).append(spec)
        terms = []
        for specs in groups.values():
            group = specs[0].group
            slopes = self._slopes(specs, factors)
            names = self._factors(group)
            cells = distinct_cells([codes[name] for name in names], n)[1]
            if len(cells) < 2:
                raise LinfitError(f"The random term {group.label} has one level, which gives no variance. Remove it.")
            if len({slope.label for slope in slopes}) < len(slopes):
                raise LinfitError(
                    f"A random coefficient of {group.label} is written twice. (x | g) has an intercept too; "
                    "for the slope alone write (0 + x | g)."
                )
            terms.append(RandomTerm(group.label, names, cells, tuple(slopes)))
        return tuple(terms)

    def _slopes(self, specs: Sequence[RandomSpec], factors: Mapping[str, Factor]) -> list[Slope]:
        columns = product_columns(self.products, self.covariates)
        slopes = list[Slope]()
        for spec in specs:
            first = len(slopes)
            spanned = {slope.key for slope in spec.slopes}
            for effect in spec.slopes:
                ranges = {
                    label_of(v): range(effect.key - {v} in spanned, len(factors[label_of(v)].levels))
                    for v in effect.variables
                    if v in self.factor_order
                }
                if len(effect.variables) == len(ranges):
                    spanned.add(frozenset())
                product = self.slope_products[effect]
                covariates = [self.covariates[key] for key in self.products[product]]
                for cell in itertools.product(*ranges.values()):
                    levels = dict(zip(ranges, cell, strict=True))
                    names = [f"{name}[{factors[name].levels[code]}]" for name, code in levels.items()]
                    parts = itertools.product(*map(column_labels, covariates))
                    for column, part in zip(columns[product], parts, strict=True):
                        label = ":".join([*names, *part]) or "Intercept"
                        block = first if spec.correlated else len(slopes)
                        slopes.append(Slope(label, tuple(map(label_of, effect.variables)), column, levels, block))
                    _check_slope_count(spec, len(slopes) - first)
        return slopes


def _check_slope_count(spec: RandomSpec, count: int) -> None:
    if (count * (count + 1) // 2 if spec.correlated else count) > limits.COVARIANCE_PARAMETERS:
        effect = spec.slopes[-1].label
        group = spec.group.label
        raise LinfitError(
            f"({effect} | {group}) has {count} or more coefficients, so more than "
            f"{limits.COVARIANCE_PARAMETERS} variances and covariances. For one variance write (1 | {group}:{effect})."
        )


def with_parents(factors: Mapping[str, Factor], terms: Sequence[Term]) -> dict[str, Factor]:
    """Mark a factor as nested in those that it never appears without, and that do appear without it."""
    companions: dict[str, set[str]] = {}
    for term in terms:
        for name in term.factors:
            companions[name] = companions.get(name, set(term.factors)) & set(term.factors)
    marked = dict(factors)
    for name, others in companions.items():
        written = {parent for term in terms if name in term.factors and name not in term.nest for parent in term.nest}
        parents = tuple(f for f in factors if f in others and (name not in companions[f] or f in written))
        if parents:
            marked[name] = replace(factors[name], parents=parents, bracketed=bool(written & set(parents)))
    return marked
