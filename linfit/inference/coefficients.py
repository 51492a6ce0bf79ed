"""The table of coefficients, in any coding."""

import numpy as np
import pandas as pd

from linfit._base.arrays import Array
from linfit._base.errors import LinfitError, listed
from linfit.contract.denominators import Subject
from linfit.contract.solution import Fit
from linfit.design.coding import coded_parameters, coding_of
from linfit.inference.anova import common_notes
from linfit.inference.estimates import Estimates, Testing, t_columns
from linfit.inference.functions import Functions
from linfit.inference.scales import ratio_link, response_link, transform_columns
from linfit.report.result import Result

_CODINGS = {
    "treatment": "Treatment coding: each level is compared with the first.",
    "sum": "Sum coding: the effects of a factor's levels add to zero.",
    "sas": "SAS coding: redundant parameters are set to 0, and the others are relative to them.",
}


class Coefficients(Estimates):
    """An estimates table in which each row takes the df and the error of its own term."""

    def __init__(self, fit: Fit, coding_name: str, alpha: float, scale: str = "link") -> None:
        layout = fit.layout
        coding = coding_of(fit.layout, coding_name)
        testing = Testing(alpha)
        if coding_name == "sas":
            kept = fit.span.kept
            rows = fit.span.basis[kept]
        else:
            rows, kept = coded_parameters(fit.span, coding)
        estimates, variances, df = np.full((3, len(coding.labels)), np.nan)
        for number, term in enumerate(layout.terms):
            own = coding.owners[kept] == number
            functions = Functions.working(fit, rows[own], Subject((term.label,)))
            estimates[kept[own]] = functions.estimates
            variances[kept[own]] = functions.variances
            df[kept[own]] = functions.df
        notes = [*common_notes(fit), _CODINGS[coding_name] if layout.margins.factors else ""]
        redundant = np.delete(np.arange(len(estimates)), kept)
        if coding_name == "sas":
            estimates[redundant] = 0
        elif len(redundant):
            names = listed(coding.labels[column] for column in redundant)
            notes.append(
                f"Not estimable, being combinations of earlier columns: {names}. The others assume they are 0."
            )
        first = int(fit.solution.origin is not None)  # a relative model has no intercept to show
        self._functions = Functions.working(fit, rows[first:], Subject())
        self._testing = testing
        self._link = None
        self._compares = not layout.variables
        columns = t_columns(estimates, np.sqrt(variances), df, testing)
        if (link := response_link(fit, scale)) is not None:
            if link.ratio is None:
                raise LinfitError("Coefficients turn into ratios only on a log or logit scale. Use scale='link'.")
            self._link = ratio_link(link)
            self._on_link = (estimates[first:].copy(), np.sqrt(variances[first:]))
            transform_columns(columns, self._link)
            intercept = ", but for the intercept" * (layout.intercept and not first)
            notes.append(f"Estimates and limits are {link.ratio}s{intercept}; tests are on the scale of the link.")
        table = pd.DataFrame(columns, index=coding.labels).iloc[first:]
        Result.__init__(self, "Coefficients", table, notes)

    def _untransformed(self) -> tuple[Array, Array]:
        return self._on_link
