"""A model's coefficients and tests, and its values for rows of data."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from linfit._base.errors import LinfitError, check_choice
from linfit.design.coding import coding_of
from linfit.inference import anova, row_results
from linfit.inference.coefficients import Coefficients
from linfit.inference.estimates import Estimates
from linfit.io.read import read
from linfit.model.base import ModelBase
from linfit.report.result import Result


class Tables(ModelBase):
    def coefficients(self, coding: str | None = None, *, scale: str = "link", alpha: float = 0.05) -> Estimates:
        """The coefficients, in "treatment", "sas" or "sum" coding. The default follows `like`.

        On a log or logit scale, `scale="response"` turns them into ratios: of odds, rates or hazards, say.
        """
        return Coefficients(self._fit, self._fit.layout.conventions.coding if coding is None else coding, alpha, scale)

    def anova(self, type: int | None = None, *, test: str = "wald") -> Result:
        """A test of each term.

        Parameters
        ----------
        type : {1, 2, 3, 4}, optional
            The default follows `like`; an EMS model takes its own type.
        test : {"wald", "lr"}
            "wald" gives F or chi-square tests from the covariance. "lr" gives likelihood-ratio tests for "glm" and
            "cox", by fitting again; a model saved without its rows keeps those of type 3.
        """
        if isinstance(type, ModelBase):
            raise LinfitError(
                "anova() tests the terms of one model. To test one against another use linfit.compare(a, b)."
            )
        if check_choice("test", test, ("wald", "lr")) == "wald":
            return anova.anova(self._fit, type)
        solution = self._fit.solution
        kind = anova.type_of(self._fit, type)
        if solution.ratio_tests is None:
            raise LinfitError(
                "test='lr' is for 'glm' and 'cox' fits that rest on their likelihood, with no robust or survey "
                "covariance. Leave out test=, or use linfit.compare()."
            )
        if kind == 3:
            return anova.ratio_anova(self._fit, kind, solution.ratio_tests.value)
        design = self._rows(f"A likelihood-ratio test of type {kind}")
        return anova.ratio_anova(self._fit, kind, self._estimator.ratio_tests(design, solution, kind))

    def whole_model(self) -> Result:
        """The sums of squares of the model, the residual and their total."""
        return anova.whole_model(self._fit)

    def estimable_functions(self, type: int = 3) -> Result:
        """The hypotheses that `anova` tests, as coefficients of the "sas"-coded parameters."""
        return anova.estimable_functions(self._fit, type)

    def design_matrix(self, coding: str | None = None) -> pd.DataFrame:
        """The dummy variables and covariates of the rows that were used."""
        design = self._rows("design_matrix()")
        layout = self._fit.layout
        coded = coding_of(layout, layout.conventions.coding if coding is None else coding)
        return pd.DataFrame(design.times(coded.matrix), index=design.index[design.rows.positions], columns=coded.labels)

    def predict(
        self,
        data: Any = None,
        interval: str | None = None,
        *,
        random: bool = True,
        scale: str = "link",
        alpha: float = 0.05,
    ) -> Result:
        """Predictions with standard errors, on the index of `data` or of the fitted data.

        Parameters
        ----------
        interval : {"confidence", "prediction"}, optional
            Limits for the mean, or for a new row.
        random : bool
            Whether known levels of random terms get their BLUP. Unknown ones get the population mean.
        scale : {"link", "response"}
            "response" undoes the link, or a transform such as `log(y)`.
        """
        if isinstance(data, str | os.PathLike):
            data = read(data)
        source = self._rows("predict() without data") if data is None else data
        return row_results.predictions(self._fit, source, self._functions, interval, random, scale, alpha)

    def fitted(self) -> pd.Series:
        """The fitted means, with the BLUPs, on the data's index. A dropped row is NaN."""
        design = self._rows("fitted()")
        return pd.Series(design.spread(row_results.fitted_values(self._fit, design)), design.index, name="fitted")

    def residuals(self, kind: str = "raw") -> pd.Series:
        """Residuals on the data's index. A dropped row is NaN."""
        design = self._rows("residuals()")
        values = self._estimator.residuals(
            design, self._fit.solution, row_results.fitted_values(self._fit, design), kind
        )
        return pd.Series(design.spread(values), design.index, name="residual")

    def influence(self) -> pd.DataFrame:
        """Leverage and the influence of each row, on the data's index."""
        design = self._rows("influence()")
        columns = self._estimator.influence(design, self._fit.solution, row_results.fitted_values(self._fit, design))
        return pd.DataFrame({name: design.spread(values) for name, values in columns.items()}, design.index)
