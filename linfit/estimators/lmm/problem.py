"""A design as the arrays of the engine's door, and the search for its covariance parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError
from linfit.contract.covariance_model import Component, CovarianceModel
from linfit.covariance import Jet, Structure
from linfit.design.cells import number_cells
from linfit.design.design import Design
from linfit.design.layout import Layout
from linfit.design.rows import times_indicators
from linfit.engine import Estimate, Infeasible, MixedModel, Term, Unidentified
from linfit.estimators.lmm import given
from linfit.estimators.lmm.options import MixedOptions
from linfit.linalg import triangularize

_MOST_POINTS_TESTED = 100


@dataclass(frozen=True, eq=False)
class Problem:
    """y = X β + Z u + e, with each row multiplied by the root of its weight.

    X is in working coordinates. `response` is y less X `origin`, so that a large mean costs no digits.
    """

    design: Design
    options: MixedOptions
    covariance: CovarianceModel
    fixed: Array
    response: Array
    origin: Array
    log_weights: float
    known: Array | None = None  # added to the diagonal of V

    @classmethod
    def of(cls, design: Design, options: MixedOptions) -> Problem:
        """From the design's summary, which has few rows where cells repeat."""
        layout = design.layout
        summary = design.summary
        fitted = design.least_squares
        numeric = summary.unshifted[:-1]
        fixed = times_indicators(layout, summary.codes, numeric, fitted.span.basis)
        response = summary.values[-1] + (summary.shifts[-1] - fitted.shift) * summary.values[0] - fixed @ fitted.centred
        covariance = covariance_of(design, options, (summary.codes, numeric))
        return cls(design, options, covariance, fixed, response, fitted.coordinates, summary.log_weights)

    @property
    def bounded(self) -> bool:
        return self.options.bounded_for(self.design.layout)

    @property
    def linear(self) -> bool:
        """Whether V is linear in θ."""
        return all(component.structure.linear for component in self.covariance.components)

    @cached_property
    def held(self) -> Array:
        """The values of `hold=`, and NaN for the parameters to estimate."""
        return given.read("hold", self.options.hold, self.covariance, self.design.layout, self.bounded)

    def engine(self, structures: Sequence[Structure] | None = None) -> MixedModel:
        """The engine's model, with any other `structures` in place of the components' own."""
        components = self.covariance.components
        structures = structures or [component.structure for component in components]
        *random, residual = map(term_of, components, structures)
        return MixedModel(self.fixed, random, residual, known=self.known, observations=self.design.layout.n)

    @cached_property
    def model(self) -> MixedModel:
        return self.engine()

    def solve(self, start: Array | None = None, held: Array | None = None) -> Solved:
        """Maximize the likelihood. A `start` near the optimum saves the search for other peaks.

        `held` has further values to hold, and NaN elsewhere.
        """
        held = self.held if held is None else np.where(np.isnan(held), self.held, held)
        if self.bounded and (held == 0).any():
            held = given.with_implied_zeros(held, self.covariance)
        explore = start is None
        if start is None:
            start = given.read("start", self.options.start, self.covariance, self.design.layout, self.bounded)
        try:
            solved = self._search(np.where(np.isnan(held), start, held), ~np.isnan(held), explore)
            if solved.estimate.unidentified:
                _check_slopes(self.covariance)
            if (contained := solved.contained & ~solved.estimate.held).any():
                zeroed = self._search(np.where(contained, 0, held), solved.fixed | contained, explore=True)
                return replace(zeroed, fixed=solved.fixed, contained=solved.contained)
        except Infeasible:
            raise self._no_maximum() from None
        return solved

    def _search(self, start: Array, held: Mask, explore: bool) -> Solved:
        """Search in the parameters that suit each structure, and then stand on the result in SAS's."""
        parts = self.covariance.parts
        searches = [
            None if held[part].any() else component.structure.searched(self.bounded and component.term is not None)
            for component, part in zip(self.covariance.components, parts, strict=True)
        ]
        model = self.model
        start = start.copy()
        if any(searches):
            own = [s.structure if s else c.structure for s, c in zip(searches, self.covariance.components, strict=True)]
            model = self.engine(own)
        for search, component, part in zip(searches, self.covariance.components, parts, strict=True):
            if not np.isnan(start[part]).all() and (search or (held[part].any() and component.structure.size > 1)):
                variance = float(self.response @ self.response) / self.design.layout.n / len(parts)
                start[part] = given.completed(start[part], held[part], component, variance, self.design.layout.n)
                start[part] = search.from_own(start[part]) if search else start[part]
        restricted = self.options.restricted
        found = model.fit(self.response, restricted, self.bounded, start=start, held=held, explore=explore)
        theta = found.parameters.copy()
        idle = np.zeros(len(theta), bool)
        for search, component, part in zip(searches, self.covariance.components, parts, strict=True):
            if search:
                theta[part] = search.to_own(theta[part])
            idle[part] = _without_effect(component.structure, theta[part]) & ~held[part]
        estimate = found
        if any(searches) or idle.any():
            estimate = self.model.at(theta, self.response, restricted, self.bounded, held=held | idle)
        return Solved(self, estimate, found.converged, found.iterations, held, idle, self.contained_in(estimate))

    def contained_in(self, estimate: Estimate) -> Mask:
        """The parameters of G that act only within the span of the fixed effects, where no likelihood sees them."""
        contained = np.zeros(len(self.covariance.labels), bool)
        contained[[own.parameter for own in estimate.unidentified if not own.rivals]] = True
        contained[self.covariance.parts[-1]] = False
        if not contained.any():
            return contained
        for component, part in zip(self.covariance.random, self.covariance.parts, strict=False):
            contained[part] &= component.structure.powers > 0
            # A level that a group lacks, or two that no subject has together, also leave a parameter unseen.
            if not (contained[part] & _shown_in_variances(component)).any():
                contained[part] = False
        return contained

    def _no_maximum(self) -> LinfitError:
        residual = self.covariance.residual
        structure = residual.structure
        loadings_only = (structure.powers != 2).all() and structure.size <= _MOST_POINTS_TESTED
        if loadings_only and np.linalg.matrix_rank(structure.matrix(structure.start(1.0)[0])) < structure.size:
            return LinfitError(
                f"{residual.label} is singular, so it cannot be the residual covariance on its own. Give "
                "nugget=True, add &Random to it, or use a structure with specific variances, such as fa."
            )
        if self.options.hold or self.options.start:
            return LinfitError(
                "The values in hold= or start= give no valid covariance matrix of the data. Make the correlations or "
                "covariances smaller, and keep the residual variance above 0."
            )
        return LinfitError(
            "The fixed and random terms together fit the data exactly, so the likelihood has no maximum. If rows are "
            "copies of one reading, keep one of each; otherwise drop the finest random term."
        )


@dataclass(frozen=True, eq=False)
class Solved:
    """A problem at its optimum.

    Parameters are `fixed` if the caller held them, `idle` if others at 0 leave them no effect on V, and `contained` if
    they are held at 0 because the fixed effects contain their term.
    """

    problem: Problem
    estimate: Estimate
    converged: bool
    iterations: int
    fixed: Mask
    idle: Mask
    contained: Mask
    scale_is_known: bool = False  # the last parameter is a constant of the method, and no row of any table

    @property
    def theta(self) -> Array:
        return self.estimate.parameters

    @property
    def ridges(self) -> list[Unidentified]:
        """The parameters of which only a combination with their rivals is estimable."""
        return [own for own in self.estimate.unidentified if own.rivals and not own.held]

    @property
    def estimated(self) -> int:
        """The dimension of the family of matrices V."""
        loose = sum(not own.held for own in self.estimate.unidentified)
        count = int((~self.estimate.held).sum()) - loose
        if not self.idle.any():
            return count
        switched_off = (self.fixed | self.contained) & (self.theta == 0)
        return count + sum(int(self.idle[p].sum()) for p in self.problem.covariance.parts if not switched_off[p].any())

    @property
    def coefficients(self) -> Array:
        return self.problem.origin + self.estimate.beta


def covariance_of(design: Design, options: MixedOptions, reduced: tuple[dict[str, Codes], Array]) -> CovarianceModel:
    layout = design.layout
    rows = design.rows if layout.residual else None
    covariance = CovarianceModel.of(layout, rows, options.nugget, options.relationship, reduced)
    if rows is not None:
        _check_rows(design, layout, covariance.residual)
    return covariance


def term_of(component: Component, structure: Structure) -> Term:
    count = None if component.cells is None else len(component.cells)
    rows = component.subjects, component.values, component.points
    return Term(structure, *rows, count, component.relationship, component.label)


def _check_slopes(covariance: CovarianceModel) -> None:
    for component in covariance.random:
        term = component.term
        if term is None or term.structure is not None or component.values is None:
            continue
        kept = triangularize(component.values.T, 1e-11 * np.linalg.norm(component.values, axis=1))[1]
        if dependent := np.delete(component.slopes, kept).tolist():
            label = term.slope_label(term.slopes[dependent[0]])
            raise LinfitError(
                f"The random slope {label} is constant, or a combination of the ones before it. Remove it."
            )


def _shown_in_variances(component: Component) -> Mask:
    """The parameters on which the variance of some row depends."""
    assert component.subjects is not None and component.values is not None
    structure = component.structure
    rows = component.subjects >= 0
    seen = component.values[:, rows].any(axis=1) if component.points is None else np.unique(component.points[rows])
    return np.asarray(structure.variances(Jet.of(structure.start(1.0)[0])).first[:, seen].any(axis=1))


def _without_effect(structure: Structure, theta: Array) -> Mask:
    """The parameters by which M has no derivative, such as a correlation whose variance is 0."""
    if structure.linear or not (theta == 0).any():
        return np.zeros(len(theta), bool)
    if structure.size <= _MOST_POINTS_TESTED:
        return np.asarray(~structure.derivatives(theta).any(axis=(1, 2)) & (theta != structure.low))
    return np.asarray((structure.powers == 0) & ~structure.variances(Jet.of(theta)).value.any())


def _check_rows(design: Design, layout: Layout, residual: Component) -> None:
    term = layout.residual
    rows = design.rows
    assert term is not None and residual.points is not None
    if rows.freq is not None and (rows.freq != 1).any():
        raise LinfitError(f"With {term.label} a row cannot stand for several. Repeat the subjects, and drop freq=.")
    if residual.subjects is None:
        return
    ids, count = number_cells([residual.subjects, residual.points], len(rows))
    if count == len(ids):
        return
    first_seen = np.unique(ids, return_index=True)[1]
    second = int(np.argmax(first_seen[ids] != np.arange(len(ids))))
    subject = layout.cell_label(term.subject, [rows.codes[name][second] for name in term.subject])
    owner = f"{':'.join(term.subject)} {subject}" if term.subject else "The field"
    columns = ", ".join(name for factor in term.factors for name in factor.time_columns)
    raise LinfitError(
        f"{owner} has two rows at {columns} {residual.structure.point_label(int(residual.points[second]))}: "
        f"{design.row_name(first_seen[ids[second]])} and {design.row_name(second)}. {term.label} allows one. Remove or "
        "average them, or add &Random to the term; if labels repeat across groups, name the subject as group:subject."
    )
