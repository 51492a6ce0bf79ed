"""The response as a family reads it, checked row by row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from linfit._base.arrays import Array, Level, Mask
from linfit._base.cached import cached_property
from linfit._base.errors import LinfitError, listed, unknown
from linfit._base.notes import Note
from linfit.contract.distribution import refuse_rows
from linfit.design.design import Design
from linfit.design.levels import level_codes
from linfit.design.tallies import fingerprint
from linfit.design.variables import Needs
from linfit.estimators.glm.families import Family, saturated_log_likelihoods
from linfit.estimators.sandwich import one_column


@dataclass(frozen=True, eq=False)
class Outcome:
    """`y` is a proportion of `trials` for the binomial family. A row counts `multiples` times in the likelihood."""

    y: Array
    trials: Array
    multiples: Array
    offset: Array | float
    remarks: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()

    @cached_property
    def weights(self) -> Array:
        return self.trials * self.multiples

    def saturated_neg2ll(self, family: Family) -> float:
        """What turns a deviance of counts or proportions into −2 log L."""
        y, multiples = self._distinct if family.counts else (self.y, self.multiples)
        return -2 * float(multiples @ saturated_log_likelihoods(family, y, self.trials))

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        values, which = np.unique(self.y, return_inverse=True)
        return values, np.bincount(which, self.multiples).astype(float)

    def starting_means(self, family: Family, added: float) -> Array:
        """The responses, moved into the range of the link. Each count has `added` more."""
        if family.name == "binomial":
            return (self.trials * self.y + 0.5) / (self.trials + 1)
        if family.name == "gaussian" and family.link != "identity":
            usable = self.y > 0 if family.link == "log" else self.y != 0
            return np.where(usable, self.y, np.abs(self.y).mean() / 10 or 1.0)
        return self.y + added if family.counts else self.y


def inputs_of(response: Array, *columns: Array | float) -> Array:
    """`Likelihood.inputs`: what changes with any of the values that go with a response, but not with their order."""
    return np.concatenate([fingerprint(response, np.zeros(len(response)) + column) for column in columns])


def outcome_needs(family: str, offset: object, event: object, trials: object) -> Needs:
    """Check the options that describe the response, and name their columns."""
    if family != "binomial" and not (event is None and trials is None):
        raise LinfitError(f"event= and trials= go with family='binomial', not {family!r}. Leave them out.")
    if event is not None and trials is not None:
        raise LinfitError("With trials= the response counts the events, so event= has no level to name. Leave it out.")
    if not isinstance(event, str | int | float | np.number | np.bool_ | None):
        raise LinfitError(f"event= takes one level of the response, not {event!r}.")
    numbers = one_column("offset", offset) + one_column("trials", trials)
    binary = family == "binomial" and trials is None
    return Needs(response="number or level" if binary else "number", numbers=numbers, rows=True)


def read_offset(design: Design, name: str | None) -> tuple[Array | float, tuple[str, ...]]:
    """The offset of each row, and the remark that tables carry."""
    if name is None:
        return 0.0, ()
    remark = Note(f"The offset {name} is in predictions; LS-means and estimates omit it.", "offset")
    return design.rows.extra_numbers[name], (remark,)


def _fractional(values: Array) -> Mask:
    return np.abs(values - np.round(values)) > 1e-3


def read_outcome(
    design: Design, family: Family, offset: str | None, event: Level | None, trials: str | None, quasi: bool
) -> Outcome:
    """With `quasi`, only the mean and variance are modelled, so counts need not be whole."""
    name = design.layout.response
    y = design.response
    ones = np.ones(len(design.rows))
    (shift, remarks) = read_offset(design, offset)
    multiples = design.total_weights
    if family.name == "gamma":
        refuse_rows(design, y <= 0, name, y, "A gamma response must be above 0. Correct it, or use another family.")
    elif family.name == "beta":
        rule = (
            "A beta response lies strictly between 0 and 1. For proportions that include 0 or 1 use "
            "family='binomial' with dispersion='pearson'."
        )
        refuse_rows(design, (y <= 0) | (y >= 1), name, y, rule)
    elif family.counts:
        refuse_rows(design, y < 0, name, y, "A count cannot be negative. Correct it, or make it missing.")
    if trials is not None:
        sizes = design.rows.extra_numbers[trials]
        refuse_rows(design, sizes <= 0, trials, sizes, "The number of trials must be above 0. Drop the row.")
        refuse_rows(design, (y < 0) | (y > sizes), name, y, f"The events must be from 0 to {trials}. Correct the row.")
        remark = f"The model is for the probability of an event, {name} counting the events in {trials} trials."
        return Outcome(y / sizes, sizes, multiples, shift, (Note(remark, "event"), *remarks), _uncounted(design, quasi))
    if family.name != "binomial":
        return Outcome(y, ones, multiples, shift, remarks, _uncounted(design, quasi or not family.counts))
    if design.rows.response_levels is None and event is None:
        rule = (
            "A binomial response is 0 or 1. Name the modelled value with event=, or the number of trials with trials=."
        )
        refuse_rows(design, (y < 0) | (y > 1), name, y, rule)
        if ((y > 0) & (y < 1)).any():
            refuse_rows(design, _fractional(y * design.weights) & (not quasi), name, y, rule)
            weighted = "" if design.rows.weights is None else ", the weights being the numbers of trials"
            remark = f"The model is for the proportion {name}{weighted}."
            return Outcome(y, design.weights, design.freq, shift, (Note(remark, "event"), *remarks))
    y, level = _binary(design, event)
    remark = f"The model is for the probability that {name} = {level}."
    return Outcome(y, ones, multiples, shift, (Note(remark, "event"), *remarks))


def _uncounted(design: Design, allowed: bool) -> tuple[str, ...]:
    if allowed or not (wrong := _fractional(design.response)).any():
        return ()
    row = int(np.argmax(wrong))
    return (
        f"{design.layout.response} is {design.response[row]:g} in {design.row_name(row)}, which is not a count, so "
        "the model's variance may not hold. Give counts, with offset= or trials= for their base.",
    )


def _binary(design: Design, event: Level | None) -> tuple[Array, Level]:
    """Whether each row is at the modelled level, and that level."""
    name = design.layout.response
    levels = design.rows.response_levels
    codes = design.response
    if levels is None:
        values = np.unique(codes)
        values = np.array([0.0, 1.0]) if np.isin(values, (0, 1)).all() else values
        levels = tuple(int(v) if v.is_integer() else v for v in values.tolist())
        codes = np.searchsorted(values, codes).astype(float)
    if len(levels) > 2:
        rarest = int(np.argmin(np.bincount(codes.astype(int))))
        raise LinfitError(
            f"{name} has {len(levels):,} levels ({listed(levels)}), and a binary response has two. The rarest, "
            f"{levels[rarest]!r}, is in {design.row_name(int(np.argmax(codes == rarest)))}. Merge or correct them, "
            "or use family='ordinal' or 'multinomial'."
        )
    if len(levels) < 2:
        raise LinfitError(f"{name} is {levels[0]!r} in every row, so there is nothing to model. Check the rows used.")
    code = 1 if event is None else level_codes(levels, [event])[0]
    if code < 0:
        raise unknown(f"event, as a level of {name}:", event, levels)
    return (codes == code).astype(float), levels[code]
