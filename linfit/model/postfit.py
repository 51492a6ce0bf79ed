"""The statements of PROC PLM, as a model's methods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal, Self

from linfit._base.arrays import Data, Level
from linfit._base.errors import LinfitError, brief, check_choice, check_flag
from linfit.inference import error_terms, written
from linfit.inference.estimates import Estimates
from linfit.inference.lsmeans.arguments import Averaging
from linfit.inference.lsmeans.arithmetic import ArithmeticMeans, add_raw_means
from linfit.inference.lsmeans.functions import mean_set
from linfit.inference.lsmeans.results import Means
from linfit.inference.lsmeans.slices import Slices
from linfit.inference.lsmeans.within import means_result
from linfit.inference.multiplicity.adjust import Adjustment, AdjustmentDf, Alternative, Testing
from linfit.inference.scales import Scale, response_link
from linfit.inference.statements import Coefficients, as_rows, read_statement, row_numbers
from linfit.model.base import ModelBase
from linfit.report.result import Result


class PostFit(ModelBase):
    def lsmeans(
        self,
        effect: str | None = None,
        om: bool | Data = False,
        bylevel: bool = False,
        at: Mapping[str, object] | None = None,
        scale: Scale = "link",
        *,
        raw: bool = False,
        adjust: Adjustment | None = None,
        alternative: Alternative = "two-sided",
        adjust_df: AdjustmentDf = "row",
        seed: int | None = None,
        samples: int | None = None,
        alpha: float = 0.05,
    ) -> Means:
        """Least-squares means, also called estimated marginal means or adjusted means.

        Parameters
        ----------
        effect : str, optional
            Such as "A", "A:B" or "B[A]". Without one, the overall mean.
        om : bool or frame
            Weigh the other factors by their observed margins, or by those of this frame, and not equally.
        bylevel : bool
            Take the margins and covariate means of each level on its own.
        at : dict, optional
            One or more values for a covariate, which is otherwise at its mean. For a factor, one or more levels: only
            those are shown if it is in the effect, and averaged over if it is not.
        scale : {"link", "response"}
            "response" undoes the link, and a transform such as `log(y)` or `I(1/y)`. For an ordinal or multinomial
            response it gives the probability of each level.
        raw : bool
            Add the columns `n` and `raw_mean`: the number of observations at each level, and their plain mean. This
            needs the rows.
        adjust, alternative, adjust_df, seed, samples
            As for `Means.diff`. Here they apply to the tests and limits of the means themselves.
        alpha : float
            1 less the confidence level.

        Returns
        -------
        Means

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> m.lsmeans("A", at={"A": [1, 4]}, raw=True).table["n"].tolist()
        [6, 6]
        """
        testing = Testing(alpha, alternative, adjust or "none", 0.0, adjust_df, seed, samples)
        means = mean_set(self._fit, effect, Averaging(om, bylevel, at, self._functions))
        overall = "Overall LS-means" if len(means.index) > 1 else "Overall LS-mean"
        title = f"LS-means of {means.effect}" if means.factors else overall
        result = means_result(title, means, testing, response_link(self._fit, scale))
        if check_flag("raw", raw):
            design = self._rows("raw=True")
            add_raw_means(result, design, *self._estimator.observed(design))
        return result

    def means(self, effect: str) -> ArithmeticMeans:
        """Raw means in the cells of an effect, as PROC GLM's MEANS statement gives them. This needs the rows.

        They are not adjusted for the other terms; `lsmeans` are. Their `diff`, `lines` and `limits` take the error of a
        least-squares model, which `with_error` can change.

        Parameters
        ----------
        effect : str
            One or more factors, such as "A" or "A:B".

        Returns
        -------
        ArithmeticMeans

        Examples
        --------
        >>> import linfit
        >>> list(linfit.fit("y ~ C(A)", linfit.datasets.load("nested")).means("A").table.columns)
        ['n', 'estimate', 'sd']
        """
        design = self._rows("means()")
        return ArithmeticMeans(self._fit, design, *self._estimator.observed(design), effect)

    def with_error(self, effect: str, *, type: Literal[1, 2, 3, 4] = 3) -> Self:
        """This least-squares model with a term's mean square as the error of its tests and means, as SAS's E= asks.

        Parameters
        ----------
        effect : str
            The error term, such as the whole plots of a split-plot design.
        type : {1, 2, 3, 4}
            The type of its mean square.

        Returns
        -------
        Model
            A new one; this model does not change.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(A) + C(B)[A]", linfit.datasets.load("nested"))
        >>> m.with_error("B[A]").lsmeans("A").table["df"].tolist()
        [8.0, 8.0, 8.0, 8.0]
        """
        fit = error_terms.with_error(self._fit, effect, type)
        estimator = (self._method, self._options) if self._design is None else self._estimator
        return self.__class__(fit, estimator, self._design, self._functions)

    def slopes(
        self,
        effect: str | None = None,
        var: str | None = None,
        *,
        om: bool | Data = False,
        at: Mapping[str, object] | None = None,
        adjust: Adjustment | None = None,
        alternative: Alternative = "two-sided",
        adjust_df: AdjustmentDf = "row",
        seed: int | None = None,
        samples: int | None = None,
        alpha: float = 0.05,
    ) -> Means:
        """The slope of a covariate at each level of an effect, to be used like LS-means. It is emmeans's `emtrends`.

        Parameters
        ----------
        effect : str, optional
            Without one, the overall slope.
        var : str
            The covariate.
        om, at, adjust, alternative, adjust_df, seed, samples, alpha
            As for `lsmeans`. Where the model is curved in `var`, `at` says where the slope is taken.

        Returns
        -------
        Means
            On the scale of the linear predictor.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ x + I(x^2)", {"x": [0, 1, 2, 3], "y": [0.1, 0.9, 4.1, 8.9]})
        >>> m.slopes(var="x", at={"x": [1, 2]}).table["estimate"].round(2).tolist()
        [1.96, 3.96]
        """
        if not isinstance(var, str):
            raise LinfitError(
                f"var= takes the name of one covariate, not {brief(var)}. Write as in slopes('A', var='x')."
            )
        testing = Testing(alpha, alternative, adjust or "none", 0.0, adjust_df, seed, samples)
        means = mean_set(self._fit, effect, Averaging(om, False, at, self._functions), slope_of=var)
        title = f"Slopes of {var} by {means.effect}" if means.factors else f"Slope of {var}"
        return means_result(title, means, testing, None)

    def estimate(
        self,
        rows: Coefficients,
        labels: str | Sequence[str] | None = None,
        *,
        null: float | Sequence[float] = 0.0,
        divisor: float | Sequence[float] = 1,
        adjust: Adjustment | None = None,
        alternative: Alternative = "two-sided",
        scale: Scale = "link",
        adjust_df: AdjustmentDf = "row",
        seed: int | None = None,
        samples: int | None = None,
        alpha: float = 0.05,
    ) -> Estimates:
        """Linear functions of the parameters, as SAS's ESTIMATE statement takes them.

        Parameters
        ----------
        rows : str, dict, or a list of them
            A row is text ("intercept 1 A 1 0"), or a dict of terms and their coefficients ({"A": [1, -1]} or
            {"A": {"a1": 1, "a2": -1}}). Short lists are padded with zeros, and omitted effects that contain a given
            one are filled in. Random terms may be named too.
        labels : str or list of str, optional
            A name for each row.
        null : float or list of float
            The values that are tested, before any back-transformation.
        divisor : float or list of float
            What the coefficients are divided by.
        scale : {"link", "response"}
            "response" back-transforms means, and turns contrasts on a log or logit scale into ratios.
        adjust, alternative, adjust_df, seed, samples, alpha
            As for `Means.diff`. The rows are one family.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> m.estimate({"treatment": [1, -1]}, "1 against 2").table["estimate"].round(3).to_dict()
        {'1 against 2': -1.375}
        """
        testing = Testing(alpha, alternative, adjust or "none", 0.0, adjust_df, seed, samples)
        return written.estimate(self._fit, rows, labels, null, divisor, testing, scale)

    def contrast(
        self, rows: Coefficients, label: str = "contrast", *, test: Literal["wald", "lr", "score"] = "wald"
    ) -> Result:
        """One test that all rows are zero, as SAS's CONTRAST statement gives it.

        Parameters
        ----------
        rows : str, dict, or a list of them
            As for `estimate`.
        label : str
            The name of the table's row.
        test : {"wald", "lr", "score"}
            As for `anova`. "lr" and "score" need the rows of the data.

        Returns
        -------
        Result
            One row, with the columns of `anova`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> m.contrast(["A 1 -1", "A 1 0 -1"]).table["df"].tolist()
        [2]
        """
        functions, notes, _ = read_statement(self._fit, rows)
        check_choice("test", test, ("wald", "lr", "score"))
        if test == "wald":
            return written.wald_contrast(functions, label, notes)
        return written.refitted_contrast(functions, label, notes, self._estimator, self._rows(f"test={test!r}"), test)

    def lsmestimate(
        self,
        effect: str,
        rows: Coefficients,
        labels: str | Sequence[str] | None = None,
        adjust: Adjustment | None = None,
        *,
        null: float | Sequence[float] = 0.0,
        divisor: float | Sequence[float] = 1,
        alternative: Alternative = "two-sided",
        om: bool | Data = False,
        bylevel: bool = False,
        at: Mapping[str, object] | None = None,
        scale: Scale = "link",
        adjust_df: AdjustmentDf = "row",
        seed: int | None = None,
        samples: int | None = None,
        alpha: float = 0.05,
    ) -> Estimates:
        """Linear combinations of LS-means, as SAS's LSMESTIMATE statement takes them.

        Parameters
        ----------
        effect, om, bylevel, at
            As for `lsmeans`.
        rows : list, dict, or a list of them
            A row is a list of coefficients, or a dict of levels and coefficients.
        scale : {"link", "response"}
            With "response" each row must be an average, whose coefficients add to 1, or a contrast, whose coefficients
            add to 0.
        labels, adjust, null, divisor, alternative, adjust_df, seed, samples, alpha
            As for `estimate`.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> m.lsmestimate("treatment", {1: 1, 2: -1}).table["estimate"].round(3).tolist()
        [-1.375]
        """
        rows = as_rows(rows)
        nulls = row_numbers("null", null, len(rows))
        testing = Testing(alpha, alternative, adjust or "none", nulls, adjust_df, seed, samples)
        return self.lsmeans(effect, om, bylevel, at, scale, alpha=alpha)._combine(rows, labels, divisor, testing)

    def slice(
        self,
        effect: str,
        by: str | Sequence[str],
        level: Level | Sequence[Level] | None = None,
        *,
        om: bool | Data = False,
        bylevel: bool = False,
        at: Mapping[str, object] | None = None,
        scale: Scale = "link",
        alpha: float = 0.05,
    ) -> Slices:
        """Simple effects: a test of the rest of `effect` at each level of `by`.

        Parameters
        ----------
        effect, om, bylevel, at, scale, alpha
            As for `lsmeans`. Each of several values of a covariate in `at` makes slices of its own.
        by : str or list of str
            Some of the effect's factors, or a covariate with several values in `at`.
        level : level or tuple of levels, optional
            Only this slice.

        Returns
        -------
        Slices

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ C(treatment) * C(block)", linfit.datasets.load("twoway"))
        >>> m.slice("treatment:block", by="block").table.index.tolist()
        [1, 2]
        """
        means = mean_set(self._fit, effect, Averaging(om, bylevel, at, self._functions))
        return Slices(means, by, level, alpha, response_link(self._fit, scale))
