"""A formula and a table to a design."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array, Codes
from linfit._base.conventions import conventions_of
from linfit._base.errors import listed, warn
from linfit.design.cells import distinct_cells, match_cells, number_cells
from linfit.design.columns import Columns
from linfit.design.design import Design
from linfit.design.layout import Factor, Layout, Margins, RandomTerm, ResidualTerm
from linfit.design.selection import Roles, Selection, find_roles, used_first
from linfit.design.tallies import CellSums, Extent, RowCounts, Totals, fingerprint
from linfit.design.terms import TermBuilder, with_parents
from linfit.design.times import read_times
from linfit.design.transforms import State
from linfit.design.variables import Request, source_of, take
from linfit.formula.syntax import column_names
from linfit.formula.terms import label_of


@dataclass(frozen=True, eq=False)
class Census:
    """What must be known of all rows before any can be coded."""

    roles: Roles
    counts: RowCounts
    extents: dict[str, Extent]
    factors: dict[str, Factor]
    states: dict[str, State]

    def term_builder(self) -> TermBuilder:
        means = {name: extent.mean for name, extent in self.extents.items()}
        return TermBuilder(self.roles.request, self.roles.factors, means)

    def warn_of_nesting(self, layout: Layout) -> None:
        """Warn of brackets that are legal but seldom meant."""
        formula = self.roles.request.formula
        nested = [effect for effect in (*formula.fixed, *(spec.group for spec in formula.random)) if effect.nest]
        sizes = {frozenset(term.factors): len(term.cells) for term in layout.terms}
        sizes |= {frozenset(term.factors): len(term.cells) for term in layout.random}
        for inner, outer in itertools.permutations(nested if len(nested) < 200 else (), 2):
            if len(outer.crossed) == 1 and outer.crossed[0] in inner.nest and not outer.key <= inner.key:
                name = label_of(outer.crossed[0])
                parents = " ".join(map(label_of, outer.nest))
                if sizes[frozenset(map(label_of, outer.key))] > len(self.factors[name].levels):
                    warn(
                        f"The labels of {name} repeat across {parents}, and {inner.label} takes equal labels as the "
                        f"same level. If they are not, write {inner.label[:-1]},{parents.replace(' ', ',')}]."
                    )
        self._warn_of_codes(layout)

    def _warn_of_codes(self, layout: Layout) -> None:
        for variable, outer in self.roles.request.formula.nestings:
            name = label_of(variable)
            parents = [label_of(v) for v in outer if v in self.roles.factors]
            if not (parents and name in self.extents and self.extents[name].looks_like_codes(self.counts.used)):
                continue
            terms = [term for term in layout.terms if name in term.covariates and set(term.factors) & set(parents)]
            for term in terms[:1]:
                within = [parent for parent in parents if parent in term.factors]
                warn(
                    f"{name} is numeric, so {term.label} is a slope for each level of {','.join(within)}, but its "
                    f"values look like level codes. For nested levels write C({name})[{','.join(within)}]; "
                    f"for slopes write {':'.join(within)}:{name}."
                )


def build_design(request: Request, columns: Columns) -> Design:
    """Read the usable rows, and describe the design that they make."""
    return Designs(columns).build(request)


class Designs:
    """Designs on one table for requests that differ only in the response. Those with the same rows share the rest."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self._roles: Roles | None = None
        self._built: dict[bytes, tuple[Design, Census]] = {}

    def build(self, request: Request) -> Design:
        response = request.formula.response
        if response is not None and response in request.formula.variables:
            raise response.error(f"{label_of(response)} is the response and also a term. Remove it from one side.")
        for name in column_names(response) if response else ():
            self.columns.check(name)
        self._roles = replace(self._roles, request=request) if self._roles else find_roles(request, self.columns)
        selection = Selection(self._roles, self.columns)
        selection.counts.check()
        key = np.packbits(selection.usable).tobytes()
        if key in self._built:
            twin, census = self._built[key]
            design = _like(twin, census, selection)
        else:
            design, census = self._built[key] = _from_scratch(selection)
        census.warn_of_nesting(design.layout)
        return design


def _from_scratch(selection: Selection) -> tuple[Design, Census]:
    states: dict[str, State] = {}
    factors, all_codes = {}, {}
    for node in selection.roles.factors:
        codes, levels = selection.levels(node, states)
        present = np.zeros(len(levels), bool)
        present[take(codes, selection.positions)] = True
        renumbered, used = used_first(levels, present)
        all_codes[label_of(node)] = codes if renumbered is None else renumbered[codes]
        factors[label_of(node)] = Factor(label_of(node), source_of(node), used)
    census = Census(selection.roles, selection.counts, selection.extents(), factors, states)
    builder = census.term_builder()
    rows, totals = selection.read(builder, all_codes, states)
    residual, times, notes = _residual(selection, rows.codes)
    unanswered = selection.without_response(all_codes) if len(selection.unanswered) else None
    layout = describe(census, builder, totals, rows.codes, unanswered, residual, notes)
    rows = rows if times is None else replace(rows, times=times)
    return Design(layout, rows, selection.columns.index.view()), census


def _like(twin: Design, census: Census, selection: Selection) -> Design:
    """The twin's design with another response."""
    request, known = selection.request, twin.layout
    sources = [c.source for c in known.covariates.values()] + [factor.source for factor in known.factors.values()]
    states = {call: state for call, state in known.states.items() if any(call in source for source in sources)}
    response, levels = selection.response(states)
    layout = replace(
        known,
        formula=request.formula.text,
        response=source_of(selection.roles.response),
        states=states,
        fingerprint=fingerprint(response, selection.total_weights),
        notes=(*selection.counts.notes, *known.notes[len(census.counts.notes) :]),
    )
    vars(layout).update(vars(known) | vars(layout))  # the cached properties describe the terms alone
    return Design(layout, replace(twin.rows, response=response, response_levels=levels), twin.index, twin)


def _residual(selection: Selection, codes: Mapping[str, Codes]) -> tuple[ResidualTerm | None, Array | None, list[str]]:
    spec = selection.request.formula.residual
    if spec is None:
        return None, None, []
    fill_gaps = conventions_of(selection.request.like).fill_visit_gaps
    times, levels, notes = read_times(spec, selection.columns, selection.positions, fill_gaps)
    subject, group = (tuple(map(label_of, nodes)) for nodes in (spec.subject, spec.group))
    group_cells = distinct_cells([codes[name] for name in group], len(times))[1]
    names = tuple(time.value for time in spec.times)
    return ResidualTerm(spec.label, spec.structure, names, levels, subject, group, group_cells), times, notes


def describe(
    census: Census,
    builder: TermBuilder,
    totals: Totals,
    codes: Mapping[str, Codes],
    unanswered: CellSums | None,
    residual: ResidualTerm | None = None,
    notes: Sequence[str] = (),
) -> Layout:
    """The layout of all rows. `codes` are those of the usable rows, or of any rows that cover the same cells."""
    request = census.roles.request
    counts = census.counts
    factors = census.factors
    totals.check()
    scales = np.sqrt(totals.squares / counts.used)
    margins = _margins(census, builder.model_factors, totals.margins, unanswered)
    terms = builder.terms(margins.codes, len(margins.cells))
    random = builder.random_terms(factors, codes, len(next(iter(codes.values()), ())))
    return Layout(
        formula=request.formula.text,
        like=request.like,
        response=source_of(census.roles.response),
        factors=with_parents(factors, terms),
        covariates=builder.covariates,
        products=tuple(builder.products),
        terms=terms,
        random=random,
        residual=residual,
        margins=margins,
        states=census.states,
        variables={name: (extent.mean, extent.low, extent.high) for name, extent in census.extents.items()},
        scales=np.where(scales > 0, scales, 1.0),
        n=int(margins.counts.sum()),
        n_dropped=counts.rows - counts.used,
        n_subjects=_count_subjects(random, residual, codes, unanswered) or counts.used,
        weights=request.weights,
        freq=request.freq,
        fingerprint=totals.fingerprint,
        notes=(*counts.notes, *notes, *_remarks(factors, builder)),
        few_values={name: len(extent.few) for name, extent in census.extents.items() if extent.few},
    )


def _margins(census: Census, factors: tuple[str, ...], found: CellSums, unanswered: CellSums | None) -> Margins:
    request = census.roles.request
    conventions = conventions_of(request.like)
    weighted = int(request.weights is not None)
    counts = found.sums[0]
    weights = found.sums[weighted]
    pooling = weights if conventions.weighted_covariate_means else counts
    if conventions.margins_count_missing_responses and unanswered is not None:
        own = dict(zip(census.factors, unanswered.cells.T, strict=True))
        cell = match_cells(found.cells, [own[name] for name in factors], len(unanswered.cells))
        weights = weights + np.bincount(cell[cell >= 0], unanswered.sums[0, cell >= 0], len(counts))
    means = np.ones((len(counts), len(found.sums) - weighted))
    means[:, 1:] = (found.sums[1 + weighted :] / pooling).T
    return Margins(factors, found.cells, counts, weights, means, pooling)


def _count_subjects(
    random: Sequence[RandomTerm], residual: ResidualTerm | None, codes: Mapping[str, Codes], unanswered: CellSums | None
) -> int | None:
    """The levels of the first random term, else the subjects, with those that have no response."""
    names = random[0].factors if random else residual.subject + residual.group if residual else ()
    if not names:
        return None
    seen = list(random[0].cells.T) if random else [codes[name] for name in names]
    if unanswered is not None:
        extra = dict(zip(codes, unanswered.cells.T, strict=True))
        seen = [np.append(column, extra[name]) for name, column in zip(names, seen, strict=True)]
    elif random:
        return len(random[0].cells)
    return number_cells(seen, len(seen[0]))[1]


def _remarks(factors: Mapping[str, Factor], builder: TermBuilder) -> list[str]:
    """Notes on what is legal but may surprise."""
    notes = [
        f"{name} has one level ({factors[name].levels[0]}), so it cannot be tested."
        for name in builder.model_factors
        if len(factors[name].levels) == 1
    ]
    centres = {name: value for c in builder.covariates.values() for name, value in c.centres.items()}
    if centres:
        where = listed(f"{name} at {value:.6g}" for name, value in centres.items())
        notes.append(f"In products and powers, covariates are centred: {where}.")
    return notes
