"""SAS's effects (`A*B`, `B(A)`, `x*x`, `A|B|C@2`), and their spelling in a linfit formula."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from linfit._base import limits
from linfit._base.errors import unknown
from linfit.formula.syntax import quoted
from linfit.sas.language.cursor import Cursor
from linfit.sas.language.names import Names, read_entry, read_names
from linfit.sas.language.tokens import Token

_MOST_VARIABLES = 50


@dataclass(frozen=True)
class Effect:
    """Covariates (a power repeats one) and class variables, the latter in CLASS order. Without any, the intercept."""

    covariates: tuple[str, ...] = ()
    crossed: tuple[str, ...] = ()
    nest: tuple[str, ...] = ()
    lead: int = field(default=0, compare=False)  # how many crossed factors were written before any covariate

    @property
    def factors(self) -> tuple[str, ...]:
        """In the order of the cells: the last runs fastest."""
        return self.nest + self.crossed

    @property
    def key(self) -> tuple[tuple[str, ...], frozenset[str]]:
        return tuple(sorted(self.covariates)), frozenset(self.factors)

    @property
    def size(self) -> int:
        return len(self.covariates) + len(self.factors)

    @property
    def label(self) -> str:
        powers = [quoted(x) if n == 1 else f"I({quoted(x)}^{n})" for x, n in Counter(self.covariates).items()]
        factors = list(map(quoted, self.crossed))
        crossed = ":".join(factors[: self.lead] + powers + factors[self.lead :]) or "Intercept"
        return f"{crossed}[{','.join(map(quoted, self.nest))}]" if self.nest else crossed


def as_linfit_orders(effects: Iterable[Effect]) -> list[Effect]:
    """The effects, so written that linfit lists their cells in SAS's order.

    A formula sorts nesting factors by first appearance and SAS by CLASS order. Where the two differ, the same
    columns are asked for as a crossed term, whose order is as written.
    """
    seen = dict[str, None]()
    written = []
    for effect in effects:
        order = list(seen | dict.fromkeys(effect.nest[::-1]))
        if sorted(effect.nest, key=order.index) != list(effect.nest):
            effect = Effect(effect.covariates, effect.factors)
        seen |= dict.fromkeys(effect.nest[::-1] + effect.crossed)
        written.append(effect)
    return written


class Variables:
    """The variables of a step, spelt as the data spells them, or else as the program first does."""

    def __init__(self, columns: Mapping[str, bool] | None) -> None:
        self.columns = columns  # whether each is text; None while the data set is not known
        self.classes: list[str] = []
        self.used: dict[str, str] = {}

    def spell(self, token: Token) -> str:
        key = token.value.casefold()
        if key not in self.used:
            found = [token.value] if self.columns is None else [c for c in self.columns if c.casefold() == key]
            if not found:
                raise token.error(str(unknown("variable", token.value, self.columns or ())))
            if len(found) > 1:
                raise token.error(f"SAS cannot tell the columns {' and '.join(map(repr, found))} apart. Rename one.")
            self.used[key] = found[0]
        return self.used[key]

    def one(self, cursor: Cursor) -> str:
        return self.spell(cursor.name())

    def many(self, cursor: Cursor) -> list[str]:
        return list(dict.fromkeys(map(self.spell, self.tokens(read_entry(cursor) + read_names(cursor)))))

    def tokens(self, entries: Iterable[Names]) -> list[Token]:
        """A token for each variable that lists such as `x1--x4` mean."""
        found = list[Token]()
        for entry in entries:
            if entry.open and self.columns is None:
                raise entry.first.error("This list depends on the data set's columns. Give the data to translate it.")
            found += map(entry.first.named, entry.among(self.columns or {})) if entry.open else [entry.first]
        return found

    def entry(self, cursor: Cursor) -> list[str]:
        """One name, range or list."""
        return list(map(self.spell, self.tokens(read_entry(cursor))))

    def product(self, first: Effect, second: Effect) -> Effect:
        nest = {*first.nest, *second.nest}
        crossed = {*first.crossed, *second.crossed} - nest
        lead = first.lead if first.covariates else len(first.crossed) + second.lead
        return Effect(first.covariates + second.covariates, self._in_order(crossed), self._in_order(nest), lead)

    def _in_order(self, names: Iterable[str]) -> tuple[str, ...]:
        return tuple(sorted(set(names), key=self.classes.index))

    def _effect_of(self, crossed: Sequence[str], nest: Sequence[str] = ()) -> Effect:
        covariates = tuple(name for name in crossed if name not in self.classes)
        lead = crossed.index(covariates[0]) if covariates else 0
        return Effect(covariates, self._in_order(set(crossed) - set(covariates)), self._in_order(nest), lead)

    def effect(self, cursor: Cursor, intercept: bool = False) -> Effect:
        """One effect. With `intercept`, INT and INTERCEPT name that."""
        first = cursor.peek()
        if intercept and first.word not in self.used and cursor.accept("intercept", "int"):
            return Effect()
        crossed = [self.one(cursor)]
        nest = []
        while cursor.accept("*"):
            crossed.append(self.one(cursor))
        if cursor.sees("("):
            group = cursor.group()
            # C(B(A)) is C(B A).
            inner = Cursor([token for token in group.tokens if token.word not in ("(", ")")], group.closer)
            while not inner.done:
                token = inner.peek()
                name = self.one(inner)
                if name not in self.classes or name in crossed:
                    raise token.error("An effect is nested in other variables, which the CLASS statement lists.")
                nest.append(name)
                inner.accept("*")
        if len(crossed) > _MOST_VARIABLES:
            raise cursor.since(first).error(f"An effect has at most {_MOST_VARIABLES} variables.")
        return self._effect_of(crossed, nest)

    def class_effect(self, cursor: Cursor) -> Effect:
        first = cursor.peek()
        effect = self.effect(cursor)
        self._check_classes([effect], cursor.since(first))
        return effect

    def class_effects(self, cursor: Cursor) -> list[Effect]:
        """One or more effects of class variables."""
        first = cursor.peek()
        effects = self.effects(cursor)
        if not effects:
            raise first.error("An effect should come here.")
        self._check_classes(effects, cursor.since(first))
        return effects

    @staticmethod
    def _check_classes(effects: Iterable[Effect], place: Token) -> None:
        for effect in effects:
            if effect.covariates:
                raise place.error(f"Only class variables can stand here. Add {effect.covariates[0]} to CLASS.")

    def effects(self, cursor: Cursor, intercept: bool = False) -> list[Effect]:
        """Effects up to a slash, an option with `=`, or the end, with bars expanded and repeats dropped."""
        found: dict[object, Effect] = {}
        while cursor.peek().kind == "name" and cursor.peek(1).word != "=":
            first = cursor.peek()
            if cursor.peek(1).word in ("-", ":"):
                effects = [self._effect_of([name]) for name in self.entry(cursor)]
            else:
                effects = self._bars(cursor, intercept)
            for effect in effects:
                found.setdefault(effect.key, effect)
            _check_count(len(found), cursor.since(first))
        return list(found.values())

    def _bars(self, cursor: Cursor, intercept: bool) -> list[Effect]:
        first = cursor.peek()
        parts = [self.effect(cursor, intercept)]
        while cursor.accept("|"):
            parts.append(self.effect(cursor))
        most = cursor.number() if cursor.accept("@") else _MOST_VARIABLES
        if len(parts) > _MOST_VARIABLES or most < 1:
            raise cursor.since(first).error(f"Bars join at most {_MOST_VARIABLES} effects, and @ counts from 1.")
        found: dict[object, Effect] = {}
        for part in parts:
            # A variable cannot be both crossed and nesting, so A|B(A) has no third effect.
            others = [e for e in found.values() if not {*e.crossed} & {*part.nest} and not {*e.nest} & {*part.crossed}]
            for effect in (part, *(self.product(other, part) for other in others)):
                if effect.size <= min(most, _MOST_VARIABLES):
                    found.setdefault(effect.key, effect)
            _check_count(len(found), cursor.since(first))
        return list(found.values())


def _check_count(count: int, place: Token) -> None:
    if count > limits.TERMS:
        raise place.error(f"This makes more than {limits.TERMS:,} effects. Keep the low orders, as in A|B|C@2.")
