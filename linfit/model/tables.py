"""A model's coefficients and tests, and its values for rows of data."""

from __future__ import annotations

import os
from concurrent.futures import Executor
from functools import partial
from typing import Literal

import pandas as pd

from linfit._base.arrays import Data
from linfit._base.errors import LinfitError, check_choice
from linfit.design.coding import coding_of
from linfit.inference import anova, prediction
from linfit.inference.coefficients import CodingName, Coefficients, Limits
from linfit.inference.equation import equation
from linfit.inference.notes import common_notes
from linfit.inference.outcomes import response_name
from linfit.inference.refitted_limits import bootstrap_limits, profile_limits
from linfit.inference.scales import Scale
from linfit.io.read import read
from linfit.model.base import ModelBase
from linfit.report.result import Result
from linfit.simulation.bootstrap import refits

Type = Literal[1, 2, 3, 4]


class Tables(ModelBase):
    @property
    def _robust(self) -> bool:
        return self._options.get("covariance") not in (None, "model")

    def coefficients(
        self,
        coding: CodingName | None = None,
        *,
        scale: Scale = "link",
        alpha: float = 0.05,
        limits: Literal["wald", "profile", "bootstrap"] = "wald",
        runs: int | None = None,
        seed: int | None = None,
        executor: Executor | None = None,
    ) -> Coefficients:
        """The coefficients (parameter estimates) with their standard errors, tests and confidence intervals.

        Parameters
        ----------
        coding : {"treatment", "sas", "sum"}, optional
            The default is what the formula says, and otherwise follows `like`.
        scale : {"link", "response"}
            On a log or logit scale, "response" turns the coefficients into ratios: of odds, rates or hazards, say.
        alpha : float
            1 less the confidence level.
        limits : {"wald", "profile", "bootstrap"}
            Limits from t or z, from the profile likelihood, or from a parametric bootstrap. The last two fit the model
            again, and so need its rows.
        runs, seed : int, optional
            For "bootstrap". The defaults are 1,000 and 0.
        executor : concurrent.futures.Executor, optional
            For "bootstrap": where the runs are fitted.

        Returns
        -------
        Coefficients
            `estimate se df t p lower upper`. An ordinal model has the rows `Intercept[level]`, and a multinomial one
            `level: term`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ x", {"x": [1, 2, 3, 4], "y": [2.0, 4.1, 5.9, 8.0]})
        >>> m.coefficients().table["estimate"].round(2).tolist()
        [0.05, 1.98]
        """
        check_choice("limits", limits, ("wald", "profile", "bootstrap"))
        if limits != "bootstrap" and not (runs is None and seed is None and executor is None):
            raise LinfitError("runs=, seed= and executor= belong to limits='bootstrap'. Leave them out.")
        if limits != "wald" and self._robust:
            raise LinfitError(f"limits={limits!r} rests on the model, and ignores a robust covariance. Leave one out.")
        result = Coefficients(self._fit, coding, alpha, scale)
        other: Limits | None = None
        if limits == "profile" and not self._fit.solution.least_squares:
            other = partial(profile_limits, self._estimator.profile(self._rows("limits='profile'"), self._fit.solution))
        elif limits == "bootstrap":
            design = self._rows("limits='bootstrap'")
            runs = 1000 if runs is None else runs
            solutions = refits(self._fit, design, self._estimator, runs=runs, seed=seed or 0, executor=executor)
            other = partial(bootstrap_limits, solutions)
        elif limits == "profile":
            result.notes.append("Under least squares, profiling the sum of squares gives exactly these limits from t.")
        return result if other is None else Coefficients(self._fit, coding, alpha, scale, other)

    def covariance(self, coding: CodingName | None = None) -> pd.DataFrame:
        """The covariance matrix of the coefficients, R's `vcov`.

        Parameters
        ----------
        coding : {"treatment", "sas", "sum"}, optional
            As for `coefficients`.

        Returns
        -------
        pandas.DataFrame
            Labelled as the rows of `coefficients`. A redundant coefficient has NaN.

        Examples
        --------
        >>> import linfit
        >>> linfit.fit("y ~ x", {"x": [1, 2, 3, 4], "y": [2.0, 4.1, 5.9, 8.0]}).covariance().round(4)
                   Intercept       x
        Intercept     0.0135 -0.0045
        x            -0.0045  0.0018
        """
        return self.coefficients(coding).covariance

    def equation(self, coding: CodingName | None = None, *, digits: int = 7) -> str:
        """The prediction equation as text, with any random effects at 0.

        A level enters as a comparison, which is 1 or 0. Centring, scaling and orthogonal polynomials are written out.
        Splines keep the names of their basis columns.

        Parameters
        ----------
        coding : {"treatment", "sas", "sum"}, optional
            As for `coefficients`. Every coding gives the same predictions.
        digits : int
            The significant digits of the numbers.

        Returns
        -------
        str
            A line for each linear predictor.

        Examples
        --------
        >>> import linfit
        >>> data = {"x": [1, 2, 3, 4], "g": ["a", "b", "a", "b"], "y": [2.0, 4.1, 5.9, 8.2]}
        >>> print(linfit.fit("y ~ x + g", data).equation())
        y = -0.05 + 2*x + 0.2*(g == "b")
        """
        return equation(self._fit, coding, digits, self._functions)

    def anova(self, type: Type | None = None, *, test: Literal["wald", "lr", "score"] = "wald") -> Result:
        """The analysis of variance (or of deviance): a test of each term.

        Parameters
        ----------
        type : {1, 2, 3, 4}, optional
            The default follows `like`; an EMS model takes its own type.
        test : {"wald", "lr", "score"}
            "wald" gives F or chi-square tests from the covariance. "lr" gives likelihood-ratio tests and "score"
            score tests, for generalized and Cox models; GEE has only score tests. Both fit again. A model saved without
            its rows keeps its likelihood-ratio tests of type 3, and GEE its score tests.

        Returns
        -------
        Result
            `df den_df F p`, with `ss` and `ms` under least squares and `chisq` where `den_df` is infinite.

        Examples
        --------
        >>> import linfit
        >>> linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested")).anova().table.round(4)
           df  den_df       F       p
        A   3     8.0  6.1763  0.0177
        """
        if isinstance(type, ModelBase):
            raise LinfitError(
                "anova() tests the terms of one model. To test one against another use linfit.compare(a, b)."
            )
        if check_choice("test", test, ("wald", "lr", "score")) == "wald":
            return anova.anova(self._fit, type)
        solution = self._fit.solution
        kind = anova.type_of(self._fit, type)
        name = anova.REFITTING_TESTS[test]
        stored = solution.ratio_tests if test == "lr" else solution.score_tests
        if stored is None and test == "lr":
            raise LinfitError(
                "test='lr' is for 'glm', 'glmm' and 'cox' fits that rest on their likelihood, with no robust or survey "
                "covariance. Leave out test=, or use linfit.compare()."
            )
        if kind == 3 and stored is not None:
            table = stored.value
        else:
            refit = self._estimator.ratio_tests if test == "lr" else self._estimator.score_tests
            table = refit(self._rows(f"A {name} test of type {kind}"), solution, kind)
        return anova.ratio_anova(self._fit, kind, table, test)

    def overall_test(self) -> Result:
        """The Wald or F test that every coefficient but the intercept is 0.

        Returns
        -------
        Result
            One row, with the columns of `anova`.

        Examples
        --------
        >>> import linfit
        >>> linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested")).overall_test().table["df"].tolist()
        [3]
        """
        table = anova.tests_table([anova.overall_test(self._fit)], ["Model"])
        return Result("Test that all coefficients are 0", table, common_notes(self._fit))

    def whole_model(self) -> Result:
        """The sums of squares of the model, the residual and their total, for a least-squares fit.

        Returns
        -------
        Result
            The rows `Model Residual Total`.

        Examples
        --------
        >>> import linfit
        >>> linfit.fit("y ~ C(A)", linfit.datasets.load("nested")).whole_model().table["df"].tolist()
        [3, 20, 23]
        """
        return anova.whole_model(self._fit)

    def estimable_functions(self, type: Type = 3) -> Result:
        """The hypotheses that `anova` tests, as coefficients of the "sas"-coded parameters.

        Parameters
        ----------
        type : {1, 2, 3, 4}
            The type of the tests.

        Returns
        -------
        Result
            A row for each degree of freedom of each term.

        Examples
        --------
        >>> import linfit
        >>> linfit.fit("y ~ C(A)", linfit.datasets.load("nested")).estimable_functions().table.iloc[0].round(9).tolist()
        [0.0, 1.0, 0.0, 0.0, -1.0]
        """
        return anova.estimable_functions(self._fit, type)

    def design_matrix(self, coding: CodingName | None = None) -> pd.DataFrame:
        """The dummy variables and covariates of the rows that were used: the model matrix X.

        Parameters
        ----------
        coding : {"treatment", "sas", "sum"}, optional
            As for `coefficients`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import linfit
        >>> list(linfit.fit("y ~ C(A)", linfit.datasets.load("nested")).design_matrix().columns)
        ['Intercept', 'A[2]', 'A[3]', 'A[4]']
        """
        design = self._rows("design_matrix()")
        coded = coding_of(self._fit.layout, coding)
        return pd.DataFrame(design.times(coded.matrix), index=design.index[design.rows.positions], columns=coded.labels)

    def predict(
        self,
        data: Data = None,
        interval: prediction.Interval | None = None,
        *,
        random: bool = True,
        scale: Scale = "link",
        alpha: float = 0.05,
    ) -> Result:
        """Predictions with standard errors, and confidence or prediction intervals.

        Parameters
        ----------
        data : frame, dict of columns, or path, optional
            The rows to predict. The default is the fitted data.
        interval : {"confidence", "prediction"}, optional
            Limits for the mean, or for a new row.
        random : bool
            Whether known levels of random terms get their BLUP. Unknown ones get the population mean.
        scale : {"link", "response"}
            "response" undoes the link, and a transform such as `log(y)`.
        alpha : float
            1 less the confidence level.

        Returns
        -------
        Result
            `estimate se`, and `lower upper` with an interval, on the data's index. An ordinal or multinomial model has
            a row for each level of the response within each row of data.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ x", {"x": [1, 2, 3, 4], "y": [2.0, 4.1, 5.9, 8.0]})
        >>> m.predict({"x": [5]}, "prediction").table.round(2)
           estimate    se  lower  upper
        0      9.95  0.12    9.3   10.6
        """
        if isinstance(data, str | os.PathLike):
            data = read(data)
        source = self._rows("predict() without data") if data is None else data
        return prediction.predictions(self._fit, source, self._functions, interval, random, scale, alpha)

    def fitted(self) -> pd.Series | pd.DataFrame:
        """The fitted values: each observation's mean, with the BLUPs.

        Returns
        -------
        pandas.Series
            On the data's index; a dropped row is NaN. An ordinal or multinomial model gives a frame, with the
            probability of each level.

        Examples
        --------
        >>> import linfit
        >>> linfit.fit("y ~ x", {"x": [1, 2, 3, 4], "y": [2.0, 4.1, 5.9, 8.0]}).fitted().round(2).tolist()
        [2.03, 4.01, 5.99, 7.97]
        """
        design = self._rows("fitted()")
        values = prediction.fitted_values(self._fit, design)
        if self._fit.layout.offset is not None:
            values = values + design.rows.extra_numbers[self._fit.layout.offset]
        if (predictors := self._fit.solution.predictors) is None:
            return pd.Series(design.spread(values), design.index, name="fitted")
        return pd.DataFrame(
            design.spread(values), design.index, pd.Index(predictors.levels, name=response_name(self._fit))
        )

    def residuals(self, kind: str = "raw") -> pd.Series:
        """The residual of each observation.

        Parameters
        ----------
        kind : str
            "raw", or another kind that the method has, such as "studentized", "pearson" or "deviance". An unknown one
            is answered with the list.

        Returns
        -------
        pandas.Series
            On the data's index. A dropped row is NaN.

        Examples
        --------
        >>> import linfit
        >>> linfit.fit("y ~ x", {"x": [1, 2, 3, 4], "y": [2.0, 4.1, 5.9, 8.0]}).residuals().round(2).tolist()
        [-0.03, 0.09, -0.09, 0.03]
        """
        design = self._rows("residuals()")
        values = self._estimator.residuals(
            design, self._fit.solution, prediction.fitted_values(self._fit, design), kind
        )
        return pd.Series(design.spread(values), design.index, name="residual")

    def influence(self) -> pd.DataFrame:
        """The leverage and the influence of each observation, such as Cook's distance.

        Returns
        -------
        pandas.DataFrame
            On the data's index. The columns depend on the method.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ x", {"x": [1, 2, 3, 4], "y": [2.0, 4.1, 5.9, 8.0]})
        >>> m.influence()["leverage"].round(2).tolist()
        [0.7, 0.3, 0.3, 0.7]
        """
        design = self._rows("influence()")
        columns = self._estimator.influence(design, self._fit.solution, prediction.fitted_values(self._fit, design))
        return pd.DataFrame({name: design.spread(values) for name, values in columns.items()}, design.index)
