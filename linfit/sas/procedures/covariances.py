"""The RANDOM, REPEATED and PARMS statements of PROC MIXED and PROC GLIMMIX, as terms of a formula."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import groupby

from linfit._base.errors import warn
from linfit.covariance import STRUCTURES
from linfit.formula.syntax import quoted
from linfit.sas.catalog import Block, Catalog
from linfit.sas.language.cursor import (
    Cursor,
    Options,
    Reader,
    anything,
    equals,
    flag,
    not_supported,
    number_list,
    optional,
    probability,
)
from linfit.sas.language.effects import Effect, as_linfit_orders
from linfit.sas.language.references import data_set
from linfit.sas.plan import SAS
from linfit.sas.procedures.base import left_out
from linfit.sas.procedures.modelling import ROWS, Modelling
from linfit.sas.rows import ROW, VISIT

# SAS's spellings; q stands for a number.
_NAMES = {
    "vc": "vc", "simple": "vc", "sim": "vc", "un": "us", "un(1)": "diag", "un(q)": "us", "unr": "unr",
    "cs": "cs", "csh": "csh", "hf": "hf", "ar(1)": "ar1", "arh(1)": "ar1h", "arma(1,1)": "arma11", "ante(1)": "adh",
    "toep": "toep", "toep(q)": "toep", "toeph": "toeph", "toeph(q)": "toeph", "fa(q)": "fa", "fa0(q)": "fa0",
    "fa1(q)": "fa1", "sp(exp)": "sp_exp", "sp(pow)": "sp_pow", "sp(gau)": "sp_gau", "sp(sph)": "sp_sph",
    "sp(matern)": "sp_matern", "sp(mat)": "sp_matern", "lin(1)": "lin",
}  # fmt: skip
_SIZES = {"cs": 2, "ar1": 2, "arma11": 3, "sp_exp": 2, "sp_pow": 2, "sp_gau": 2, "sp_sph": 2, "sp_matern": 3}
_SECOND = {"un": "us", "cs": "cs", "ar(1)": "ar1"}


@dataclass(frozen=True)
class Type:
    """A structure by its name in a formula. `second` is the other factor of a product."""

    name: str = "vc"
    order: int | None = None
    coordinates: tuple[str, ...] = ()
    second: str | None = None

    @property
    def starts_with_variance(self) -> bool:
        return self.name in _SIZES or self.name == "toep"

    @property
    def size(self) -> int:
        """The number of parameters, where the program alone tells it; otherwise 0."""
        return _SIZES.get(self.name) or (self.name == "toep" and self.order) or 0

    def over(self, places: str, unit: str) -> str:
        places = ", ".join(map(quoted, self.coordinates)) or places
        return f"{self.name}({places} | {unit}{f', {self.order}' if self.order else ''})"


@dataclass(frozen=True)
class Random:
    """A random term: its `text` in the formula, and the effect whose cells have its coefficients."""

    text: str
    kind: Type
    group: Effect
    slopes: tuple[Effect, ...]
    subject: Effect | None
    options: Options

    @property
    def is_plain(self) -> bool:
        """Whether it is an intercept and slopes, in a list or each on its own."""
        return self.kind in (Type(), Type("us")) and not any(slope.factors for slope in self.slopes)

    @property
    def label(self) -> str:
        return self.group.label if self.group.size else "field"


def _within(effect: Effect, subject: Effect) -> Effect:
    """The cells of an effect within each subject, the subject's factors running slowest."""
    if not subject.factors:
        return Effect((), effect.crossed, effect.nest)
    own = tuple(name for name in effect.factors if name not in subject.factors)
    return Effect((), subject.crossed + own, subject.nest)


def _coefficients(slopes: tuple[Effect, ...]) -> str:
    return " + ".join(["1" if Effect() in slopes else "0", *(slope.label for slope in slopes if slope.size)])


def _unit(subject: str, group: Effect) -> str:
    return f"{group.label} / {subject}" if group.size else subject


class WithCovariances(Modelling):
    def __init__(self, block: Block, catalog: Catalog) -> None:
        super().__init__(block, catalog)
        self.random_terms: list[Random] = []
        # Each time that an effect is written: its name in `estimate`, and whether it has a subject.
        self.random_effects: dict[object, list[tuple[str, bool]]] = {}
        self.residual = ""
        self.residual_options: Options | None = None
        self.covariance_options: dict[str, object] = {}

    def _grouping(self, cursor: Cursor) -> Effect:
        """SUBJECT= and GROUP= may name variables that are not in CLASS."""
        cursor.expect("=")
        first = cursor.peek()
        effect = self.variables.effect(cursor, intercept=True)
        for name in dict.fromkeys(effect.covariates):
            if name in self.numbers:
                raise cursor.since(first).error(f"{name} is a number in the model. Use a copy of it here, in CLASS.")
            self.add_class(name, {})
            self.preparation["runs"].append(name)
        return Effect((), tuple(dict.fromkeys(effect.covariates)) + effect.crossed, effect.nest)

    def _type(self, cursor: Cursor) -> Type:
        cursor.expect("=")
        first = cursor.peek()

        def spelling() -> tuple[str, str]:
            word = cursor.take().word
            inside = "".join(token.word for token in cursor.group().tokens) if cursor.sees("(") else ""
            return f"{word}({inside})" if inside else word, f"{word}(q)" if inside.isdigit() and int(inside) else ""

        name, general = spelling()
        if name == "chol":
            ddf = self.settings.get("ddfm") or ""
            if ddf in ("kenward-roger", "kenward-roger-2") or any(
                own.keyword == "parms" for own in self.block.statements
            ):
                raise first.error("With DDFM=KR or PARMS the parameters matter, so give TYPE=UN in place of CHOL.")
            self.note("TYPE=CHOL is fitted as UN, so CovParms has covariances and not their Cholesky root.")
            return Type("us")
        second = spelling()[0] if name == "un" and cursor.accept("@") else None
        if (name not in _NAMES and general not in _NAMES) or (second and second not in _SECOND):
            offered = [*_NAMES, *(f"un@{own}" for own in _SECOND)]
            raise not_supported(cursor.since(first).named(name), "This covariance structure", offered)
        if name not in _NAMES:
            return Type(_NAMES[general], int(name[name.index("(") + 1 : -1]))
        if not name.startswith("sp("):
            return Type(_NAMES[name], second=second and _SECOND[second])
        inner = cursor.group()
        coordinates = tuple(self.variables.many(inner))
        self.numbers += [name for name in coordinates if name not in self.variables.classes]
        inner.finish()
        return Type(_NAMES[name], coordinates=coordinates)

    def covariance_readers(self) -> dict[str, Reader]:
        return {"subject sub subj": self._grouping, "group grp": self._grouping, "type": self._type}

    def random_readers(self) -> dict[str, Reader]:
        return {
            **self.covariance_readers(),
            **dict.fromkeys(("solution s", "g", "gcorr"), flag),
            **dict.fromkeys(("gc", "gi", "gci", "vc", "vi"), left_out),
            **dict.fromkeys(("v", "vcorr"), optional(number_list, [1]) if self.name == "MIXED" else left_out),
            **dict.fromkeys(("gdata", "ldata"), data_set),
            "cl": anything,
            "alpha": probability,
        }

    def random_effects_of(self, cursor: Cursor) -> list[Effect]:
        effects = self.variables.effects(cursor, intercept=True)
        self.numbers += [name for effect in effects for name in effect.covariates]
        return effects

    def add_random(self, effects: list[Effect], options: Options) -> None:
        kind: Type = options.get("type", Type())
        subject, group = options.get("subject", Effect()), options.get("group", Effect())
        has_factor = any(effect.factors for effect in effects)
        if kind.second or not effects:
            raise self.place.error("RANDOM takes an effect, and no product of structures.")
        if kind.name == "lin" or {"gdata", "ldata"} & set(options):
            self._related(effects, kind, options)
        elif kind.name == "vc" or (kind.name == "diag" and not has_factor):
            for effect in effects:
                self._add(Type(), _within(effect, subject), (Effect(effect.covariates),), [effect], group, options)
        elif (effects[1:] and has_factor) or any(effect.covariates and effect.factors for effect in effects):
            raise self.place.error("A structure takes either an intercept and covariates, or one class effect.")
        else:
            self._add(kind, subject, tuple(effects), effects, group, options)

    def _add(
        self,
        kind: Type,
        cells: Effect,
        slopes: tuple[Effect, ...],
        written: list[Effect],
        group: Effect,
        options: Options,
    ) -> None:
        earlier = [*self.terms, *(own for term in self.random_terms for own in (term.group, *term.slopes))]
        cells = as_linfit_orders([*earlier, cells])[-1]
        is_plain = kind in (Type(), Type("us")) and not group.size
        if not cells.size and (kind == Type() or not (slopes[0].factors or kind.coordinates)):
            raise self.place.error("Each random effect needs a class variable, or SUBJECT=.")
        if is_plain and cells.size:
            text = f"({_coefficients(slopes)} | {cells.label})"
        else:
            if len(slopes[0].factors) > 1 and not kind.coordinates:
                raise self.place.error("This structure is supported over one class variable. Join them in a DATA step.")
            places = slopes[0].label if slopes[0].factors else _coefficients(slopes)
            structure = replace(kind, name="diag") if kind == Type() else kind
            text = f"{structure.over(places, _unit(cells.label if cells.size else '1', group))}&Random"
        self.random_terms.append(Random(text, kind, cells, slopes, options.get("subject"), options))
        for effect in written if is_plain else ():
            label = replace(cells, covariates=effect.covariates).label
            self.random_effects.setdefault(effect.key, []).append((label, "subject" in options))

    def _related(self, effects: list[Effect], kind: Type, options: Options) -> None:
        """TYPE=LIN(1) with LDATA= is a relationship matrix. GDATA= gives all of G, so its factor is held at 1."""
        is_whole = "gdata" in options
        is_simple = (
            [effect.size for effect in effects] == [1]
            and effects[0].factors
            and not {"subject", "group"} & set(options)
        )
        if not is_simple or kind != (Type() if is_whole else Type("lin")) or is_whole == ("ldata" in options):
            raise self.place.error("GDATA=, or TYPE=LIN(1) with LDATA=, is supported for one class variable alone.")
        if is_whole and sum(own.keyword == "random" for own in self.block.statements) > 1:
            raise self.place.error("GDATA= gives all of G, and is supported with one RANDOM statement.")
        self._add(Type(), effects[0], (Effect(),), effects, Effect(), options)
        source = self.other_data(options["gdata" if is_whole else "ldata"])
        matrix = SAS.call("derive", source, "LDATA", levels=ROWS.item(effects[0].factors[0]).dot("cat", "categories"))
        related = self.covariance_options.setdefault("relationship", {})
        assert isinstance(related, dict)
        related[effects[0].label] = matrix
        if is_whole:
            self.covariance_options["hold"] = {effects[0].label: 1}

    def add_residual(self, effects: list[Effect], options: Options) -> None:
        if self.residual_options is not None:
            raise self.place.error("A model has one residual covariance. Remove one of the statements.")
        self.residual_options = options
        kind: Type = options.get("type", Type())
        subject = options.get("subject")
        group = options.get("group", Effect())
        if kind.name == "lin" or len(effects) not in ((2,) if kind.second else (0, 1)):
            raise self.place.error("This takes one repeated effect, or two for a product such as UN@AR(1), and no LIN.")
        if subject is None and kind.name != "vc":
            raise self.place.error("Without SUBJECT= each row is its own subject, and TYPE= has nothing to relate.")
        if kind.name == "diag" and not self.random_terms and self.settings.get("ddfm") in (None, "between-within"):
            raise options.places["type"].error("UN(1) is not supported with between-within df. Give another DDFM=.")
        if "local" in options:
            self.covariance_options["nugget"] = True
        effect = effects[0] if effects else None
        if kind.name == "vc":
            if subject is None and not group.size:
                return
            # A variance for each group; without groups one for all, so that the subjects still decide the df.
            kind = Type("diag")
            effect = group
            group = Effect()
        unit = subject.label if subject and subject.size else ROW if kind.name == "diag" else "1"
        if kind.second:
            if any(own.size > 1 for own in effects):
                raise self.place.error("Each factor of a product is supported over one class variable.")
            parts = zip((kind.name, kind.second), effects, strict=True)
            self.residual = ":".join(Type(name).over(own.label, _unit(unit, group)) for name, own in parts)
        else:
            places = "" if kind.coordinates else self._visits(kind, effect, subject, group, unit == ROW)
            self.residual = kind.over(places, _unit(unit, group))

    def _visits(self, kind: Type, effect: Effect | None, subject: Effect | None, group: Effect, rows: bool) -> str:
        if effect is None:
            self.preparation["visits_within"] = [*group.factors, *(subject.factors if subject else ())]
            return VISIT
        # A reference level orders the coefficients, never time.
        moved = STRUCTURES[kind.name].ordered and any(name in self.preparation["ref"] for name in effect.factors)
        if moved:
            warn(
                f"Line {self.place.line}: time runs in the order that {effect.label} has without REF=. SAS may count "
                "lags with the reference level last, and then gives other numbers."
            )
        if len(effect.factors) == 1 and not moved and not rows:
            return effect.label
        self.preparation["visits"] = list(effect.factors)
        return VISIT

    def _positions(self, count: int) -> list[int]:
        """For each of linfit's parameters, its place in SAS's list, which has the Variance of a structure first."""
        order = list(range(count))
        start = 0
        groups = [key for key, _ in groupby(term.group.key for term in self.random_terms)]
        is_known = len(groups) == len(set(groups))
        for number, term in enumerate(self.random_terms):
            if not any(later.kind.starts_with_variance for later in self.random_terms[number:]):
                break
            size = term.kind.size or (len(term.slopes) * (len(term.slopes) + 1) // 2 if term.is_plain else 0)
            is_known &= bool(size) and "group" not in term.options
            if term.kind.starts_with_variance:
                order[start : start + size] = [*order[start + 1 : start + size], *order[start : start + 1]]
            start += size
        options = self.residual_options or Options()
        if "local" in options and (kind := options.get("type", Type())).starts_with_variance:
            is_known &= bool(kind.size) and "group" not in options
            start = max(0, count - 1 - kind.size)
            order[start:-1] = [*order[start + 1 : -1], *order[start : start + 1]][: count - 1 - start]
        if not is_known:
            raise self.place.error("PARMS is not supported for these structures. Use hold= or start= in Python.")
        return order

    def parms(self, cursor: Cursor) -> None:
        """Values come in the order of the CovParms table. Of a grid, the middle value starts the search."""
        grids = list[list[float]]()
        while cursor.sees("("):
            inner = cursor.group()
            grids.append(number_list(inner))
            inner.finish()
        readers: dict[str, Reader] = {"hold eqcons": equals(number_list), "noiter": flag, "nobound": flag}
        options = self.read_options(cursor, readers | dict.fromkeys(("noprofile", "ols"), left_out))
        held = range(1, len(grids) + 1) if "noiter" in options else options.get("hold", [])
        if (
            any(at not in range(1, len(grids) + 1) or grids[int(at) - 1][1:] for at in held)
            or "hold" in self.covariance_options
        ):
            raise self.place.error("HOLD= and NOITER take parameters that PARMS gives one value each, and no GDATA=.")
        if any(grid[1:] for grid in grids):
            self.note("The search starts from the middle of each grid and from its own values. No grid is tabulated.")
        values = [grid[len(grid) // 2] for grid in grids]
        order = self._positions(len(values)) if values else []
        if held:
            self.covariance_options["hold"] = [values[at] if at + 1 in held else None for at in order]
        if len(set(held)) < len(values):
            self.covariance_options["start"] = [None if at + 1 in held else values[at] for at in order]
        if "nobound" in options:
            self.options["nobound"] = True
