"""The table of coefficients, in any coding."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from linfit._base.arrays import Array, Codes, Mask
from linfit._base.errors import LinfitError, listed
from linfit._base.notes import Note
from linfit.contract.denominators import FTest, TestedEffect
from linfit.contract.links import Link
from linfit.contract.solution import Fit
from linfit.design.coding import coded_parameters, coding_of
from linfit.inference.anova import joint_test, tested_terms, tests_table
from linfit.inference.estimates import Estimates
from linfit.inference.functions import Functions
from linfit.inference.multiplicity.adjust import Testing
from linfit.inference.notes import centring_notes, common_notes, level_note
from linfit.inference.outcomes import in_distinct_predictors
from linfit.inference.scales import Scale, ratio_link, response_link, transform_columns
from linfit.inference.t_tests import t_columns
from linfit.report.frames import frame_of
from linfit.report.result import Result

CodingName = Literal["treatment", "sas", "sum"]
Limits = Callable[[Functions, float], tuple[Array, Array, list[str]]]
"""Takes functions and alpha. Gives lower and upper limits in place of those from t, and notes."""


@dataclass(frozen=True, eq=False)
class CodedParameters:
    """The coefficients of one coding, as functions. Each takes the df and the error of its own term."""

    functions: Functions
    labels: list[str]
    owners: Codes
    redundant: Mask
    coding: str
    link: Link | None
    notes: list[str]

    @classmethod
    def of(cls, fit: Fit, name: str | None, scale: Scale) -> CodedParameters:
        layout = fit.layout
        coding = coding_of(layout, name)
        name = coding.name
        found, kept = (
            (fit.span.basis[fit.span.kept], fit.span.kept) if name == "sas" else coded_parameters(fit.span, coding)
        )
        rows = np.zeros((len(coding.labels), fit.span.rank))
        rows[kept] = found
        leaks = np.ones((len(rows), 1))
        leaks[kept] = 0
        effects = [TestedEffect((term.label,)) for term in layout.terms]
        row_effects = tuple(effects[owner] for owner in coding.owners)
        functions = Functions(fit, rows, leaks, np.zeros(len(rows)), TestedEffect(), row_effects=row_effects)
        functions, sources, levels = in_distinct_predictors(functions)
        pattern = "{0}[{1}]" if fit.solution.predictors and fit.solution.predictors.cumulative else "{1}: {0}"
        labels = [
            coding.labels[source] if level is None else pattern.format(coding.labels[source], level)
            for source, level in zip(sources.tolist(), levels, strict=True)
        ]
        if fit.solution.origin is not None:  # a relative model has no intercept to show
            functions = functions.take(np.arange(1, len(labels)))
            labels = labels[1:]
            sources = sources[1:]
        redundant = functions.leaks[:, 0] > 0
        notes: list[str] = [Note(coding.note, "coding")] if layout.margins.factors else []
        if name != "sas" and redundant.any():
            names = listed(np.array(labels)[redundant])
            notes.append(
                f"Not estimable, being combinations of earlier columns: {names}. The others assume they are 0."
            )
        notes += centring_notes(layout)
        link = response_link(fit, scale)
        if link is not None:
            if link.ratio is None:
                raise LinfitError("Coefficients turn into ratios only on a log or logit scale. Use scale='link'.")
            but = ", but for the intercept" if layout.intercept and fit.solution.origin is None else ""
            notes.append(
                Note(f"Estimates and limits are {link.ratio}s{but}; tests are on the scale of the link.", "scale")
            )
        return cls(functions, labels, coding.owners[sources], redundant, name, link and ratio_link(link), notes)

    def columns(self, testing: Testing, limits: tuple[Array, Array] | None = None) -> dict[str, Array]:
        functions = self.functions
        columns = t_columns(functions.estimates, np.sqrt(functions.variances), functions.df, testing)
        if self.coding == "sas":
            columns["estimate"] = np.where(self.redundant, 0, columns["estimate"])
        if limits is not None:
            columns["lower"], columns["upper"] = limits
        if self.link is not None:
            transform_columns(columns, self.link)
        return columns


class Coefficients(Estimates):
    """The coefficients of a model, as `Model.coefficients` gives them.

    Examples
    --------
    >>> import linfit
    >>> linfit.fit("y ~ C(A)", linfit.datasets.load("nested")).coefficients().table.index.tolist()
    ['Intercept', 'A[2]', 'A[3]', 'A[4]']
    """

    def __init__(
        self, fit: Fit, coding: str | None, alpha: float, scale: Scale = "link", limits: Limits | None = None
    ) -> None:
        testing = Testing(alpha)
        self._coded = coded = CodedParameters.of(fit, coding, scale)
        notes = [*common_notes(fit), *coded.notes, level_note(alpha)]
        ends = None
        if limits is not None:
            lower, upper, on_limits = limits(coded.functions, alpha)
            ends = np.where(coded.redundant, np.nan, lower), np.where(coded.redundant, np.nan, upper)
            notes += on_limits
        table = frame_of(coded.columns(testing, ends), coded.labels)
        compares = not fit.layout.variables
        super().__init__(
            "Coefficients", coded.functions, table.index, testing, notes, coded.link, compares=compares, table=table
        )
        if coded.link is not None and coded.link.ratio:
            self._measure = coded.link.ratio

    def joint_test(self) -> Result:
        """One F test that all the coefficients that are not redundant are 0.

        Returns
        -------
        Result
            One row, with the columns of `Model.anova`.

        Examples
        --------
        >>> import linfit
        >>> linfit.fit("y ~ C(A)", linfit.datasets.load("nested")).coefficients("sas").joint_test().table["df"].tolist()
        [4]
        """
        return joint_test(self._functions.take(np.flatnonzero(~self._coded.redundant)), "joint")

    def term_tests(self) -> Result:
        """A test of each term's own coefficients in this coding, as PROC LOGISTIC's joint tests are.

        Unlike those of `Model.anova`, they depend on the coding where a term is part of an interaction.

        Returns
        -------
        Result
            A row per term, with the columns of `Model.anova`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> m.coefficients("sas").term_tests().table["df"].tolist()
        [1, 1, 1]
        """
        fit = self._functions.fit
        labels = []
        tests = []
        for number in tested_terms(fit):
            labels.append(fit.layout.terms[number].label)
            own = self._functions.take(np.flatnonzero((self._coded.owners == number) & ~self._coded.redundant))
            own = replace(own, effect=TestedEffect((labels[-1],)))
            tests.append(own.test() if own.estimable.all() else FTest(len(own)))
        note = "A term within an interaction is tested where the coding puts the other factors."
        return Result(
            "Joint tests", tests_table(tests, pd.Index(labels)), [*common_notes(fit), *self._coded.notes, note]
        )
