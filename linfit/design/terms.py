"""A formula's terms, given the levels and cells that the data has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from linfit._base import limits, memory
from linfit._base.arrays import Codes
from linfit._base.conventions import conventions_of
from linfit._base.errors import LinfitError, listed
from linfit._base.notes import Note
from linfit.design.cells import distinct_cells, is_nested
from linfit.design.layout import Covariate, Factor, Term, product_columns
from linfit.design.roles import Roles
from linfit.design.transforms import monomial_degree
from linfit.formula.syntax import column_names
from linfit.formula.terms import Effect, label_of

_ABSORBED_LEVELS = 200


class TermBuilder:
    """Orders the terms, and finds the covariates and products of covariates that they need."""

    def __init__(self, roles: Roles, means: Mapping[str, float]) -> None:
        self.request = request = roles.request
        self.means = means
        self.factor_order = {node: position for position, node in enumerate(roles.factors)}
        self.covariates: dict[str, Covariate] = {}
        self.products: list[tuple[str, ...]] = [()]
        self.remarks: list[str] = []
        self.effects = self._ordered_effects()
        self.model_factors = tuple(
            dict.fromkeys(name for effect, _ in self.effects for name in self.factors_of(effect))
        )
        centre = conventions_of(request.like).centre_products
        self.effect_products = [self._product(effect, centre) for effect, _ in self.effects]
        self.slope_products = {s: self._product(s, False) for spec in request.formula.random for s in spec.slopes}

    def _ordered_effects(self) -> list[tuple[Effect, bool]]:
        """The effects that get columns, and whether each is random."""
        formula = self.request.formula
        fixed = {effect.key for effect in formula.fixed}
        effects = []
        for term in formula.terms:
            if isinstance(term, Effect):
                effects.append((term, False))
            elif self.request.needs.random == "fixed":
                if term.slopes != (Effect(),):
                    raise LinfitError(f"This method takes no random slopes, which {term.label} has. Use method='reml'.")
                if term.group.key in fixed:
                    raise LinfitError(
                        f"{term.label} is both fixed and random, and has one mean square. Keep one of the two, or use "
                        "method='reml', which holds its variance at 0."
                    )
                effects.append((term.group, True))
        if not conventions_of(self.request.like).terms_as_written:
            effects.sort(key=lambda entry: (entry[1], len(entry[0].variables)))
        return [(Effect(), False), *effects] if formula.intercept else effects

    def _product(self, effect: Effect, centre: bool) -> int:
        keys = []
        for variable in effect.variables:
            if variable in self.factor_order:
                continue
            label, degree = label_of(variable), monomial_degree(variable)
            centred = centre and (degree > 1 or (degree == 1 and len(effect.variables) > 1))
            centres = {name: self.means[name] for name in column_names(variable)} if centred else {}
            keys.append(f"centred `{label}`" if centred else label)
            self.covariates.setdefault(keys[-1], Covariate(label, variable.code, 1, centres))
        if tuple(keys) not in self.products:
            self.products.append(tuple(keys))
        return self.products.index(tuple(keys))

    def factors_of(self, effect: Effect) -> tuple[str, ...]:
        nest = sorted(effect.nest, key=self.factor_order.__getitem__)
        return tuple(label_of(v) for v in (*nest, *effect.crossed) if v in self.factor_order)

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
        shown = self._nesting_shown(codes) if any(random for _, random in self.effects) else {}
        terms = []
        for (effect, random), product in zip(self.effects, self.effect_products, strict=True):
            factors = self.factors_of(effect)
            implied = tuple(dict.fromkeys(p for name in factors for p in shown.get(name, ()) if p not in factors))
            nest = implied + factors[: len(effect.nest)]
            factors = implied + factors
            cells = distinct_cells([codes[name] for name in factors], n)[1]
            variables = nest + tuple(map(label_of, effect.crossed))
            terms.append(Term(effect.label, variables, factors, nest, product, cells, random))
        self._check_size(terms)
        return tuple(terms)

    def _nesting_shown(self, codes: Mapping[str, Codes]) -> dict[str, list[str]]:
        """For each random factor with columns, the factors that the data nest it in and the formula does not.

        Subjects that are numbered through the groups would otherwise leave the groups no df. SAS leaves them none.
        """
        sets = [(set(self.factors_of(effect)), random) for effect, random in self.effects]
        fixed = {name for names, random in sets if not random for name in names}
        shown = {}
        for name in (name for name in codes if name not in fixed):
            written = set.intersection(*(names for names, _ in sets if name in names))
            parents = [
                parent
                for parent in codes
                if parent not in written and any(parent in names and name not in names for names, _ in sets)
                if 0 < codes[parent].max() < codes[name].max() and is_nested(codes[name], codes[parent])
            ]
            if not parents:
                continue
            nested = f"{name}[{','.join(parents)}]"
            found = f"Each level of {name} lies within one level of {listed(parents)}"
            if self.request.like == "sas":
                self.remarks.append(
                    Note(f"{found}. As in SAS, it is taken as nested only if written {nested}.", "nesting")
                )
            else:
                self.remarks.append(Note(f"{found}, so it is taken as {nested}.", "nesting"))
                shown[name] = parents
        return shown

    def absorbed(self, terms: Sequence[Term]) -> int | None:
        """The term that least squares sweeps out: one of many levels, that outweighs all the others."""
        if not (self.request.needs.absorbs and terms):
            return None
        number = max(range(len(terms)), key=lambda number: len(terms[number].cells))
        largest = terms[number]
        if len(largest.cells) < _ABSORBED_LEVELS or largest.covariates or any(t.contains(largest) for t in terms):
            return None
        return number if self._size(terms) < 2 * len(largest.cells) else None

    def _size(self, terms: Sequence[Term]) -> int:
        columns = product_columns(self.products, self.covariates)
        return sum(len(term.cells) * len(columns[term.product]) for term in terms)

    def _check_size(self, terms: Sequence[Term]) -> None:
        if self._size(terms) <= limits.COLUMNS:
            return
        absorbed = self.absorbed(terms)
        dense = [term for number, term in enumerate(terms) if number != absorbed]
        if self._size(dense) > limits.COLUMNS:
            largest = max(dense, key=lambda term: len(term.cells))
            remedy = "use method='reml'" if largest.random else "remove it, or make it random, as in (1 | id)"
            raise LinfitError(
                f"The model has more than {limits.COLUMNS:,} columns: {largest.label} alone has "
                f"{len(largest.cells):,} levels. If it identifies rows or subjects, {remedy}."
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
