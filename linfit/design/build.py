"""A formula and a table to a design."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array, Codes, Level, Mask
from linfit._base.conventions import conventions_of
from linfit._base.errors import listed
from linfit._base.notes import Note
from linfit.design.cells import match_cells, number_cells
from linfit.design.columns import Columns
from linfit.design.contrasts import contrasts_of
from linfit.design.design import Design
from linfit.design.doubts import warn_of_doubts
from linfit.design.layout import Factor, Layout, Margins, ResidualTerm
from linfit.design.random_terms import random_terms, residual_term
from linfit.design.roles import Roles, find_roles
from linfit.design.selection import Selection
from linfit.design.splines import State
from linfit.design.tallies import CellSums, Extent, RowCounts, Totals, fingerprint
from linfit.design.terms import TermBuilder, with_parents
from linfit.design.times import Numbering
from linfit.design.variables import Request, split_responses, take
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
    notes: tuple[str, ...]  # on the order of levels

    @staticmethod
    def of(
        roles: Roles,
        counts: RowCounts,
        extents: dict[str, Extent],
        numberings: Mapping[str, Numbering],
        states: dict[str, State],
    ) -> Census:
        factors = {
            name: Factor(
                name,
                roles.coded[name].code,
                numbering.levels,
                contrasts=contrasts_of(roles.coding(name), numbering.levels),
            )
            for name, numbering in numberings.items()
        }
        notes = tuple(note for numbering in numberings.values() for note in numbering.notes)
        return Census(roles, counts, extents, factors, states, notes)

    def term_builder(self) -> TermBuilder:
        return TermBuilder(self.roles, {name: extent.mean for name, extent in self.extents.items()})

    def warn_of_doubts(self, layout: Layout) -> None:
        warn_of_doubts(self.roles.request.formula, layout, self.extents, self.counts.used)


def build_design(request: Request, columns: Columns, within: Mask | None = None) -> Design:
    """Read the usable rows, and describe the design that they make. Rows that are not `within` count as dropped."""
    return Designs(columns, within).build(request)


def build_designs(request: Request, columns: Columns) -> list[Design]:
    """A design for each response of a `cbind`, all on the rows that have every response."""
    return list(map(Designs(columns).build, split_responses(request)))


class Designs:
    """Designs on one table for requests that differ only in the response. Those with the same rows share the rest."""

    def __init__(self, columns: Columns, within: Mask | None = None) -> None:
        self.columns = columns
        self._within = within
        self._roles: Roles | None = None
        self._built: dict[bytes, tuple[Design, Census]] = {}

    def build(self, request: Request) -> Design:
        return self.build_with_census(request)[0]

    def build_with_census(self, request: Request) -> tuple[Design, Census]:
        response = request.formula.response
        if response is not None and response in request.formula.variables:
            raise response.error(f"{label_of(response)} is the response and also a term. Remove it from one side.")
        for name in column_names(response) if response else ():
            self.columns.check(name)
        self._roles = replace(self._roles, request=request) if self._roles else find_roles(request, self.columns)
        selection = Selection(self._roles, self.columns, self._within)
        selection.counts.check()
        key = np.packbits(selection.usable).tobytes()
        if key in self._built:
            twin, census = self._built[key]
            states = shared_states(twin.layout)
            design = with_response(twin, census, request, selection.counts, states, *selection.response(states))
        else:
            design, census = self._built[key] = _from_scratch(selection)
        census.warn_of_doubts(design.layout)
        return design, census


def _from_scratch(selection: Selection) -> tuple[Design, Census]:
    roles = selection.roles
    states: dict[str, State] = {}
    numberings, all_codes = {}, {}
    for name, node in roles.coded.items():
        codes, levels = selection.levels(node, states)
        used = np.bincount(take(codes, selection.positions), minlength=len(levels)) > 0
        series = selection.columns.series(node.value) if node.op == "name" else None
        numberings[name] = roles.numbering(name, levels, used, series)
        all_codes[name] = numberings[name].apply(codes)
    census = Census.of(roles, selection.counts, selection.extents(), numberings, states)
    builder = census.term_builder()
    rows, totals = selection.read(builder, all_codes, states)
    residual, rows, notes = residual_term(roles, selection.columns, rows)
    unanswered = selection.without_response(all_codes) if len(selection.unanswered) else None
    builder.remarks += selection.remarks
    layout = describe(census, builder, totals, rows.codes, unanswered, residual, notes, selection.columns.source)
    return Design(layout, rows, selection.columns.index.view()), census


def shared_states(layout: Layout) -> dict[str, State]:
    """The states of a layout's transforms, less those of the response."""
    sources = [covariate.source for covariate in layout.covariates.values()]
    sources += [*(factor.source for factor in layout.factors.values()), *layout.expressions]
    return {call: state for call, state in layout.states.items() if any(call in source for source in sources)}


def with_response(
    twin: Design,
    census: Census,
    request: Request,
    counts: RowCounts,
    states: dict[str, State],
    response: Array,
    levels: tuple[Level, ...] | None = None,
) -> Design:
    """The twin's design with another response on the same rows."""
    assert request.formula.response is not None
    layout = replace(
        twin.layout,
        formula=request.formula.text,
        response=request.formula.response.code,
        states=states,
        fingerprint=fingerprint(response, twin.rows.total_weights),
        notes=(*counts.notes, *twin.layout.notes[len(census.counts.notes) :]),
    )
    return Design(layout, replace(twin.rows, response=response, response_levels=levels), twin.index, twin)


def describe(
    census: Census,
    builder: TermBuilder,
    totals: Totals,
    codes: Mapping[str, Codes],
    unanswered: CellSums | None,
    residual: ResidualTerm | None = None,
    notes: Sequence[str] = (),
    source: str = "",
) -> Layout:
    """The layout of all rows. `codes` are those of the usable rows, or of any rows that cover the same cells."""
    request = census.roles.request
    counts = census.counts
    totals.check()
    scales = np.sqrt(totals.squares / counts.used)
    margins = _margins(census, builder.model_factors, totals.margins, unanswered)
    terms = builder.terms(margins.codes, len(margins.cells))
    random = random_terms(census.roles, builder, census.factors, codes, counts.used)
    subject = random[0].factors if random else residual.subject + residual.group if residual else ()
    # A random term's cells are its subjects, unless some have no response or no row.
    counted = random and subject and unanswered is None and not request.needs.levels
    n_subjects = len(random[0].cells) if counted else _count_subjects(subject, codes, unanswered) or counts.used
    return Layout(
        formula=request.formula.text,
        like=request.like,
        response=census.roles.response.code,
        factors=with_parents(census.factors, terms),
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
        n_subjects=n_subjects,
        weights=request.weights,
        freq=request.freq,
        fingerprint=totals.fingerprint,
        notes=tuple(dict.fromkeys([*counts.notes, *census.notes, *notes, *_notes(census.factors, builder)])),
        few_values={name: len(extent.few) for name, extent in census.extents.items() if extent.few},
        remarks=(*census.roles.remarks(builder.model_factors), *builder.remarks),
        source=source,
        offset=request.offset,
        expressions=tuple(sorted(request.expressions)),
        absorbed=builder.absorbed(terms),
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


def _count_subjects(subject: Sequence[str], codes: Mapping[str, Codes], unanswered: CellSums | None) -> int:
    """The cells of some factors, with those that have no response."""
    seen = [codes[name] for name in subject]
    if unanswered is not None:
        extra = dict(zip(codes, unanswered.cells.T, strict=True))
        seen = [np.append(column, extra[name]) for name, column in zip(subject, seen, strict=True)]
    return number_cells(seen, len(seen[0]))[1] if seen else 0


def _notes(factors: Mapping[str, Factor], builder: TermBuilder) -> list[str]:
    """Notes on what is legal but may surprise."""
    notes: list[str] = [
        Note(f"{name} has one level ({factors[name].levels[0]}), so it cannot be tested.", "one level")
        for name in builder.model_factors
        if len(factors[name].levels) == 1
    ]
    centres = {name: value for c in builder.covariates.values() for name, value in c.centres.items()}
    if centres:
        where = listed(f"{name} at {value:.6g}" for name, value in centres.items())
        notes.append(Note(f"In products and powers, covariates are centred: {where}.", "centred"))
    return notes
