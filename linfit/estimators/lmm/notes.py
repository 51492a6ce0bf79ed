"""What a reader must be told of a mixed fit: boundaries, what the data cannot determine, and doubtful optima."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from linfit._base.arrays import Mask
from linfit._base.errors import listed
from linfit._base.notes import Note
from linfit.contract.covariance_model import Component
from linfit.contract.variances import Variances
from linfit.estimators.lmm.problem import Solved

FLAT = "The likelihood is flat in some direction, so the df and the variances' errors use what information there is."
_COLLINEAR = 2e-4  # that of a constant and a covariate 50 standard deviations from 0
_RUNAWAY = 30  # times the variance of the least-squares residuals


def _boundary(text: str) -> Note:
    return Note(f"A boundary fit: {text}", "boundary")


def at_a_limit(solved: Solved) -> Mask:
    """The parameters on a bound that stands for a value out of reach, such as a range of infinity."""
    estimate = solved.estimate
    parameters = solved.problem.covariance.parameters
    low, high = np.array([np.not_equal(p.limits or (p.low, p.high), (p.low, p.high)) for p in parameters]).T
    return np.asarray((low & estimate.at_low | high & estimate.at_high) & ~estimate.held)


def boundary_notes(solved: Solved) -> Iterator[str]:
    estimate = solved.estimate
    model = solved.problem.covariance
    bounded = solved.problem.bounded
    if (on_bound := (estimate.at_low | estimate.at_high) & ~estimate.held).any():
        limited = at_a_limit(solved)
        kinds = np.array([parameter.kind for parameter in model.parameters])
        labels = np.array(model.labels)
        if zero := listed(labels[on_bound & (kinds == "variance")]):
            yield _boundary(f"the variance of {zero} is estimated at 0.")
        if pivots := listed(labels[on_bound & (kinds == "loading")]):
            yield _boundary(f"{pivots} is estimated at 0, so the covariance matrix is singular.")
        if extreme := listed(labels[on_bound & ~limited & (kinds == "correlation")]):
            yield _boundary(f"the correlation {extreme} is estimated at ±1.")
        for number in np.flatnonzero(limited).tolist():
            yield _at_its_limit(solved, number)
    if solved.idle.any():
        yield f"With a variance at 0, {listed(np.array(model.labels)[solved.idle])} has no effect, and no estimate."
    negative, singular = [], []
    for component, part, zero, below in zip(
        model.random, model.parts, estimate.singular, estimate.negative, strict=False
    ):
        if component.structure.size == 1 and below:
            negative.append(component.label)
        elif below or (zero and component.structure.semidefinite and not estimate.held[part].any()):
            singular.append((component.term.label if component.term else "", below))
    if negative:
        yield f"The variance of {listed(negative)} is below 0, so its BLUPs mean little; bounded=True holds it at 0."
    if on_edge := listed(label for label, below in singular if bounded and not below):
        yield _boundary(f"the covariance matrix of {on_edge} is singular: a correlation is ±1, or a variance is 0.")
    if beyond := listed(label for label, below in singular if below or not bounded):
        yield Note(f"The covariance matrix of {beyond} is not positive definite.", "indefinite")
    if estimate.indefinite:
        yield "The negative components leave some means with a negative variance, and so no standard error."


def _at_its_limit(solved: Solved, number: int) -> Note:
    parameter = solved.problem.covariance.parameters[number]
    assert parameter.limits is not None
    high = bool(solved.estimate.at_high[number])
    limit = "infinity" if parameter.limits[high] == np.inf else f"{parameter.limits[high]:g}"
    meanings = ("so no two places are correlated", "so the correlation does not die away with distance")
    if parameter.kind == "smoothness":
        meanings = ("which is independent noise", "which is the Gaussian structure, sp_gau")
    name = "range" if parameter.kind == "range" else "parameter"
    label = solved.problem.covariance.labels[number]
    return _boundary(f"the {name} {label} runs to {limit}, {meanings[high]}. The value shown is the search's bound.")


def unidentified(solved: Solved) -> tuple[list[str], list[str]]:
    """Caveats on parameters that had to be held, and remarks on those of which only a combination is estimable."""
    model = solved.problem.covariance
    caveats = list[str]()
    for component, part in zip(model.random, model.parts, strict=False):
        if solved.contained[part].any():
            labels = np.array(component.labels)[solved.contained[part] & (component.structure.low == 0)]
            names = listed(labels) or component.label
            text = (
                f"The random term {names} cannot be told from the fixed effects, which contain it. Its variance is "
                "held at 0, so it has no effect. Remove it, or the fixed term."
            )
            caveats.append(Note(text, "contained"))
    for own in solved.estimate.unidentified:
        label = model.labels[own.parameter]
        rivals = listed(dict.fromkeys(model.labels[rival] for rival in own.rivals))
        if solved.contained[own.parameter] or solved.idle[own.parameter]:
            continue
        if not rivals:
            caveats.append(f"The data say nothing of {label}, so it is not estimated.")
        elif own.held and own.parameter >= model.parts[-1].start:
            caveats.append(f"The data cannot tell {rivals} from {label}, so it is not estimated.")
        elif own.held:
            caveats.append(
                f"The variance of {label} cannot be told from {rivals} with these data. It is held at 0, so "
                f"{rivals} stands for both. Remove the term."
            )
    tangled = sorted({number for own in solved.ridges for number in (own.parameter, *own.rivals)})
    if not tangled:
        return caveats, []
    remark = (
        f"The data determine only combinations of {listed(model.labels[number] for number in tangled)}, so "
        "their separate values, and the BLUPs, are one choice among many. The fixed effects, their standard errors "
        "and their df are the same for every choice."
    )
    return caveats, [Note(remark, "ridge")]


def _nearly_collinear(component: Component) -> bool:
    """The engine can turn the coefficients into orthogonal ones only under an unstructured matrix."""
    structure = component.structure
    if component.points is not None or component.values is None or structure.semidefinite or structure.diagonal:
        return False
    values = component.values[component.values.any(axis=1)]
    products = values @ values.T
    lengths = np.sqrt(products.diagonal())
    return bool(np.linalg.eigvalsh(products / lengths / lengths[:, None]).min(initial=1) < _COLLINEAR)


def doubts(solved: Solved, described: Variances, r2: float) -> Iterator[str]:
    """Peaks of the likelihood at which V is valid but its parts have no meaning."""
    problem = solved.problem
    estimate = solved.estimate
    if estimate.imprecise:
        yield "The residual variance is almost 0 beside the others, so these numbers have few correct digits."
    for component in problem.covariance.random:
        if _nearly_collinear(component):
            yield (
                f"The random coefficients of {component.label} are nearly collinear, as when a covariate lies far from "
                "0. With this structure the fit and its df then lose their digits. Subtract a typical value from the "
                "covariate, or use us, which centres it for you."
            )
    if problem.covariance.random and problem.design.layout.residual is not None:
        spectra = [np.linalg.eigvalsh(t.values) for t in described.residual.values() if np.isfinite(t.values).all()]
        if any(values[0] < -1e-8 * values[-1] for values in spectra):
            yield (
                "R is not positive semidefinite on its own, only together with the random terms, so the BLUPs and "
                "the separate variances mean little. Simplify one of the two."
            )
    # In a balanced design, which takes one step, the tests stay exact however negative a variance is.
    if r2 < 0 and solved.iterations > 1 and any(estimate.negative):
        yield (
            "Negative variances make V nearly singular, so the BLUPs, fitted values and some standard errors are not "
            "to be trusted. Fit with bounded=True."
        )
    if estimate.at_high.any() and (at_a_limit(solved) & estimate.at_high).any():
        scales = solved.theta[[parameter.kind == "variance" for parameter in problem.covariance.parameters]]
        if scales.max() > _RUNAWAY * np.mean(problem.response**2):
            yield (
                "The variance and the reach of the correlation grow without limit, as under a trend or a random walk. "
                "Differences stand, but the standard errors of the intercept and of single means are arbitrary. Add "
                "the trend to the fixed effects, or try another structure."
            )


def not_converged(bounded: bool) -> Note:
    return Note(
        "THE FIT DID NOT CONVERGE, so these numbers are unreliable. The data may not support this covariance "
        f"model: try a simpler one{'' if bounded else ', or bounded=True'}.",
        "not converged",
    )


def far_from_zero(label: str) -> Note:
    return Note(
        f"The covariate of {label} is very far from 0, where its variances are taken. Tests and BLUPs are right, but "
        "prediction limits for new levels are missing. Subtract a typical value from the covariate.",
        "far from zero",
    )
