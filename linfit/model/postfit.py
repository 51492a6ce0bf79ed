"""The statements of PROC PLM, as a model's methods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from linfit._base.errors import LinfitError, brief
from linfit.inference import anova
from linfit.inference.estimates import Estimates, Testing, statement_link
from linfit.inference.lsmeans.functions import Averaging, mean_set
from linfit.inference.lsmeans.results import Means
from linfit.inference.lsmeans.slices import Slices
from linfit.inference.scales import response_link
from linfit.inference.statements import (
    as_rows,
    compares_levels,
    mean_weights,
    read_statement,
    row_labels,
    row_numbers,
    statement_functions,
)
from linfit.model.base import ModelBase
from linfit.report.result import Result


class PostFit(ModelBase):
    def lsmeans(
        self,
        effect: str | None = None,
        om: Any = False,
        bylevel: bool = False,
        at: Mapping[str, Any] | None = None,
        scale: str = "link",
        *,
        adjust: str | None = None,
        alternative: str = "two-sided",
        adjust_df: str = "row",
        seed: int | None = None,
        samples: int | None = None,
        alpha: float = 0.05,
    ) -> Means:
        """Least-squares means.

        Parameters
        ----------
        effect : str, optional
            Such as "A", "A:B" or "B[A]". Without one, the overall mean.
        om : bool or frame
            Weigh the other factors by their observed margins, or by those of this frame, and not equally.
        bylevel : bool
            Take the margins and covariate means of each level on its own.
        at : dict, optional
            Values of covariates, which are otherwise at their means; or a level for a factor outside the effect.
        scale : {"link", "response"}
            "response" undoes the link, or a transform such as `log(y)`.
        adjust, alternative, adjust_df, seed, samples
            As for `Means.diff`. Here they apply to the tests and limits of the means themselves.
        alpha : float
        """
        testing = Testing(alpha, alternative, adjust or "none", 0.0, adjust_df, seed, samples)
        means = mean_set(self._fit, effect, Averaging(om, bylevel, at, self._functions))
        title = f"LS-means of {means.effect}" if means.factors else "Overall LS-mean" + "s" * (len(means.index) > 1)
        return Means(title, means, testing, response_link(self._fit, scale))

    def slopes(
        self,
        effect: str | None = None,
        var: str | None = None,
        *,
        om: Any = False,
        at: Mapping[str, Any] | None = None,
        adjust: str | None = None,
        alternative: str = "two-sided",
        adjust_df: str = "row",
        seed: int | None = None,
        samples: int | None = None,
        alpha: float = 0.05,
    ) -> Means:
        """The slope of the covariate `var` at each level of an effect, to be used like LS-means.

        Without an effect, the overall slope. The options are those of `lsmeans`. Where the model is curved in `var`,
        `at` says where the slope is taken.
        """
        if not isinstance(var, str):
            raise LinfitError(
                f"var= takes the name of one covariate, not {brief(var)}. Write as in slopes('A', var='x')."
            )
        testing = Testing(alpha, alternative, adjust or "none", 0.0, adjust_df, seed, samples)
        means = mean_set(self._fit, effect, Averaging(om, False, at, self._functions), slope_of=var)
        return Means(f"Slopes of {var} by {means.effect}" if means.factors else f"Slope of {var}", means, testing)

    def estimate(
        self,
        rows: Any,
        labels: str | Sequence[str] | None = None,
        *,
        null: float | Sequence[float] = 0.0,
        divisor: float | Sequence[float] = 1,
        adjust: str | None = None,
        alternative: str = "two-sided",
        scale: str = "link",
        adjust_df: str = "row",
        seed: int | None = None,
        samples: int | None = None,
        alpha: float = 0.05,
    ) -> Estimates:
        """Linear functions of the parameters, as SAS's ESTIMATE statement takes them.

        A row is text ("intercept 1 A 1 0"), or a dict of terms and their coefficients ({"A": [1, -1]} or
        {"A": {"a1": 1, "a2": -1}}); give a list for many rows. Short lists are padded with zeros, and omitted
        effects that contain a given one are filled in. Random terms may be named too.

        Parameters
        ----------
        rows : str, dict, or a list of them
        labels : str or list of str, optional
        null : float or list of float
            The values that are tested, before any back-transformation.
        divisor : float or list of float
            What the coefficients are divided by.
        scale : {"link", "response"}
            "response" back-transforms means, and turns contrasts on a log or logit scale into ratios.
        adjust, alternative, adjust_df, seed, samples, alpha
            As for `Means.diff`. The rows are one family.
        """
        functions, notes, matrix = read_statement(self._fit, rows, divisor)
        testing = Testing(
            alpha, alternative, adjust or "none", row_numbers("null", null, len(functions)), adjust_df, seed, samples
        )
        link, shown = statement_link(mean_weights(self._fit.layout, matrix), response_link(self._fit, scale))
        result = Estimates("Estimates", functions, row_labels(labels, len(functions)), testing, notes + shown, link)
        result._compares = compares_levels(self._fit.layout, matrix)
        return result

    def contrast(self, rows: Any, label: str = "contrast") -> Result:
        """One F test that all rows are zero, as SAS's CONTRAST statement gives it. Rows are as for `estimate`."""
        functions, notes = statement_functions(self._fit, rows)
        return anova.joint_test(functions, label, notes=notes)

    def lsmestimate(
        self,
        effect: str,
        rows: Any,
        labels: str | Sequence[str] | None = None,
        adjust: str | None = None,
        *,
        null: float | Sequence[float] = 0.0,
        divisor: float | Sequence[float] = 1,
        alternative: str = "two-sided",
        om: Any = False,
        bylevel: bool = False,
        at: Mapping[str, Any] | None = None,
        scale: str = "link",
        adjust_df: str = "row",
        seed: int | None = None,
        samples: int | None = None,
        alpha: float = 0.05,
    ) -> Estimates:
        """Linear combinations of LS-means. A row is a list of coefficients, or a dict of levels and coefficients.

        The options are those of `estimate` and `lsmeans`. With `scale="response"` each row must be an average, whose
        coefficients add to 1, or a contrast, whose coefficients add to 0.
        """
        rows = as_rows(rows)
        testing = Testing(
            alpha, alternative, adjust or "none", row_numbers("null", null, len(rows)), adjust_df, seed, samples
        )
        return self.lsmeans(effect, om, bylevel, at, scale, alpha=alpha)._combine(rows, labels, divisor, testing)

    def slice(
        self,
        effect: str,
        by: str | Sequence[str],
        level: Any = None,
        *,
        om: Any = False,
        bylevel: bool = False,
        at: Mapping[str, Any] | None = None,
        scale: str = "link",
        alpha: float = 0.05,
    ) -> Slices:
        """A test of the rest of `effect` at each level of `by`, or at one `level`."""
        means = mean_set(self._fit, effect, Averaging(om, bylevel, at, self._functions))
        return Slices(means, by, level, alpha, response_link(self._fit, scale))
