"""A model's variances and random effects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Literal

from linfit._base.arrays import Data
from linfit._base.errors import LinfitError, check_choice
from linfit.contract.variances import Variances
from linfit.design.hypotheses import ROMAN
from linfit.diagnostics import variogram
from linfit.diagnostics.heritability import heritability
from linfit.diagnostics.random_tests import random_tests
from linfit.diagnostics.variance_limits import with_bootstrap_limits, with_profile_limits
from linfit.inference import overview, random_effects, variances
from linfit.inference.lsmeans.arguments import Averaging
from linfit.inference.prediction import fitted_values
from linfit.inference.random_effects import RandomLevels
from linfit.model.base import ModelBase
from linfit.report.result import Result
from linfit.simulation.bootstrap import refits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Limits = Literal["profile", "bootstrap"] | None


class VarianceMethods(ModelBase):
    def ems(self, type: Literal[1, 2, 3, 4] | None = None) -> Result:
        """The expected mean squares of a model fitted with `method="ems"`.

        Parameters
        ----------
        type : {1, 2, 3, 4}, optional
            Of the sums of squares. The default is that of the fit.

        Returns
        -------
        Result
            A row per term, and a column per term and for `Residual`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"), method="ems")
        >>> m.ems().table.loc["A"].tolist()
        [6.0, 2.0, 1.0]
        """
        kind = self._fit.solution.default_type if type is None else int(check_choice("type", type, ROMAN))
        if f"ems {kind}" not in self._fit.solution.tables:
            raise LinfitError("This model has no expected mean squares. Fit it with method='ems'.")
        return overview.expected_mean_squares(self._fit, kind)

    def variance_components(
        self,
        *,
        alpha: float = 0.05,
        limits: Limits = None,
        runs: int | None = None,
        seed: int | None = None,
        executor: Executor | None = None,
    ) -> Result:
        """The variance of each random term, the residual and their total, with confidence intervals.

        Parameters
        ----------
        alpha : float
            The limits have the level 1 − alpha.
        limits : {"profile", "bootstrap"}, optional
            From the profile of the likelihood that was maximized (REML or ML), or percentiles of a parametric
            bootstrap. Both need the rows. The default is chi-square limits, or Wald's for an unbounded variance.
        runs, seed : int, optional
            Of the bootstrap. The default is 1,000 runs.
        executor : concurrent.futures.Executor or Dask client, optional
            Runs the fits of a profile or a bootstrap side by side.

        Returns
        -------
        Result
            `variance sd se lower upper`, `ratio` to the residual variance, and `percent` of the total.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> m.variance_components(limits="profile").table.loc["B[A]", ["variance", "lower", "upper"]].round().tolist()
        [231.0, 25.0, 909.0]
        """
        result = variances.variance_components(self._fit, alpha)
        return self._with_limits(result, variances.components_of, alpha, limits, runs, seed, executor)

    def covariance_parameters(
        self,
        *,
        alpha: float = 0.05,
        test: bool = False,
        limits: Limits = None,
        runs: int | None = None,
        seed: int | None = None,
        executor: Executor | None = None,
    ) -> Result:
        """Every parameter of G and R, as in SAS's CovParms table. Its labels are those of `hold=` and `start=`.

        Parameters
        ----------
        alpha, limits, runs, seed, executor
            As for `variance_components`.
        test : bool
            Add Wald's `z` and `p`, as SAS's COVTEST does. `random_tests` is better in small samples.

        Returns
        -------
        Result
            `variance se lower upper`. The column `variance` holds the estimate, of whatever kind.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> m.covariance_parameters(test=True).table["z"].round(2).tolist()
        [1.49, 2.45]
        """
        result = variances.covariance_parameters(self._fit, alpha, test)
        return self._with_limits(result, lambda found: found, alpha, limits, runs, seed, executor)

    def _with_limits(
        self,
        result: Result,
        rows: Callable[[Variances], Variances],
        alpha: float,
        limits: Limits,
        runs: int | None,
        seed: int | None,
        executor: Executor | None,
    ) -> Result:
        check_choice("limits", limits, (None, "profile", "bootstrap"))
        if limits != "bootstrap" and (runs is not None or seed is not None):
            raise LinfitError("runs= and seed= belong to limits='bootstrap'. Give that too, or leave them out.")
        if limits is None:
            if executor is not None:
                raise LinfitError("executor= belongs to limits='profile' or 'bootstrap'. Give one, or leave it out.")
            return result
        design = self._rows(f"limits={limits!r}")
        if limits == "profile":
            return with_profile_limits(result, self._fit, design, self._estimator, alpha, executor)
        runs = 1000 if runs is None else runs
        solutions = refits(self._fit, design, self._estimator, runs=runs, seed=seed, executor=executor)
        return with_bootstrap_limits(result, solutions, rows, alpha)

    def random_covariance(self, term: str | None = None, *, group: object = None, correlation: bool = False) -> Result:
        """The matrix G of one level of a random term.

        Parameters
        ----------
        term : str, optional
            The term, or the subject of a structure. It may be left out if there is only one.
        group : level or tuple of levels, optional
            For a structure with groups. "all" stacks the matrices of all.
        correlation : bool
            Give correlations, not covariances.

        Returns
        -------
        Result
            The labelled matrix; of more than 500 levels or 50 places, the first 50. `.plot()` draws it.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> m.random_covariance().table.round(2).to_numpy().tolist()
        [[230.65]]
        """
        return variances.random_covariance(self._fit, term, correlation, group)

    def residual_covariance(self, group: object = None, *, correlation: bool = False) -> Result:
        """The matrix R of a subject with every visit and weight 1.

        Parameters
        ----------
        group : level or tuple of levels, optional
            For a structure with groups. "all" stacks the matrices of all.
        correlation : bool
            Give correlations, not covariances.

        Returns
        -------
        Result
            The labelled matrix; of more than 500 levels or 50 places, the first 50. `.plot()` draws it.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ variety + cs(variety | block)", linfit.datasets.load("blocks"))
        >>> m.residual_covariance(correlation=True).table.shape
        (4, 4)
        """
        return variances.residual_covariance(self._fit, group, correlation)

    def random_effects(self, term: str | None = None, *, alpha: float = 0.05) -> RandomLevels:
        """The BLUPs of a random term, with the standard errors of their prediction.

        Parameters
        ----------
        term : str, optional
            The term, or the subject of a structure. It may be left out if there is only one.
        alpha : float
            The limits have the level 1 − alpha.

        Returns
        -------
        RandomLevels
            `estimate se df t p lower upper`, by level and then by coefficient. `.diff()` gives the differences of the
            BLUPs with their errors, and `.plot()` a caterpillar plot.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> m.random_effects().table.shape
        (12, 7)
        """
        return random_effects.random_effects(self._fit, term, alpha)

    def predicted_means(
        self,
        term: str | None = None,
        *,
        at: Mapping[str, object] | None = None,
        scale: Literal["link", "response"] = "link",
        alpha: float = 0.05,
    ) -> RandomLevels:
        """The predicted mean of each level of a random term: the LS-mean plus the level's BLUPs.

        This is JMP's LS-mean of a random effect, and ASReml's prediction of a genotype. The BLUPs of any coarser terms
        that the term names count too; those of others are 0. A structure such as `fa(env | gen, 2)&Random` gives a mean
        for each genotype in each environment.

        Parameters
        ----------
        term : str, optional
            The term, or the subject of a structure. It may be left out if there is only one.
        at : dict, optional
            One value for a covariate, which is otherwise at its mean; or a level for a fixed factor.
        scale : {"link", "response"}
            "response" undoes the link, or a transform such as `log(y)`.
        alpha : float
            The limits have the level 1 − alpha.

        Returns
        -------
        RandomLevels
            `estimate se df t p lower upper`, with `.diff()` and `.plot()`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> m.predicted_means("B[A]").table["estimate"].iloc[:3].round(1).tolist()
        [109.7, 104.4, 130.5]
        """
        return random_effects.predicted_means(
            self._fit, term, Averaging(at=at, functions=self._functions), scale, alpha
        )

    def heritability(self, term: str | None = None) -> Result:
        """The heritability of genotype means in a trial, by three definitions that agree in a balanced one.

        Parameters
        ----------
        term : str, optional
            The random term of the genotypes. It may be left out if there is only one.

        Returns
        -------
        Result
            The column `estimate`. With v the mean variance of a difference between genotypes, the rows are `cullis`,
            1 − v(BLUPs) / 2σ²; `piepho`, σ² / (σ² + v(fixed means) / 2), which needs the rows; and `standard`, σ² over
            the variance of a genotype's mean. For the share of a single reading's variance, see `variance_components`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ block + (1 | variety)", linfit.datasets.load("blocks"))
        >>> m.heritability("variety").table["estimate"].round(4).tolist()
        [0.9212, 0.9212, 0.9212]
        """
        return heritability(self._fit, term, self._design, self._estimator)

    def random_tests(self) -> Result:
        """A likelihood-ratio test of each random effect, by refitting without it.

        A correlated intercept is not tested apart from its slopes, and a structure is tested as a whole. Where one
        bounded variance is tested, p comes from the equal mixture of chi-square on df and df − 1.

        Returns
        -------
        Result
            `neg2ll df chisq p`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> m.random_tests().table["p"].round(4).tolist()
        [0.0137]
        """
        return random_tests(self._fit, self._rows("random_tests()"), self._estimator)

    def _field(self, purpose: str, coordinates: Data) -> variogram.Field:
        design = self._rows(purpose)
        if not self._fit.solution.normal:
            raise LinfitError(f"{purpose} is for linear models and linear mixed models. Plot residuals() by place.")
        residuals = design.response - fitted_values(self._fit, design)
        return variogram.field_of(self._fit, design, residuals, coordinates)

    def variogram(self, coordinates: Data = None, *, bins: int = 15, max_distance: float | None = None) -> Result:
        """The sample variogram of the residuals, beside that of the fitted structure in space or time.

        The residuals keep the part that the structure describes, and lose the fixed effects and other random terms.

        Parameters
        ----------
        coordinates : DataFrame, optional
            Each row's place, such as `data[["x", "y"]]`. The default is the columns of the model's structure.
        bins : int
            The classes of distance. If there are at most twice as many distinct distances, each is a class.
        max_distance : float, optional
            The default is half the extent of a field, or all of a short series.

        Returns
        -------
        Result
            `distance semivariance model pairs`; for a product of structures, along each direction. `.plot()` draws it.

        Examples
        --------
        >>> import linfit, numpy as np, pandas as pd
        >>> series = pd.DataFrame({"t": range(80), "y": np.random.default_rng(0).normal(size=80)})
        >>> linfit.fit("y ~ ar1(t | 1)", series).variogram(max_distance=3).table["pairs"].tolist()
        [79, 78, 77]
        """
        return variogram.variogram(self._fit, self._field("variogram()", coordinates), bins, max_distance)

    def plot_field(self, coordinates: Data = None, ax: Axes | None = None) -> Axes:
        """Draw the residuals as a map of the field, with a panel for each field.

        The residuals keep the spatial trend, and lose the fixed effects and other random terms.

        Parameters
        ----------
        coordinates : DataFrame, optional
            Each row's place, across and then up, such as `data[["x", "y"]]`. The default is the columns of the
            model's structure.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import linfit
        >>> data = linfit.datasets.load("blocks").assign(x=list(range(4)) * 4, z=sorted(list(range(4)) * 4))
        >>> ax = linfit.fit("yield ~ variety", data).plot_field(data[["x", "z"]])
        """
        return variogram.plot_field(self._fit, self._field("plot_field()", coordinates), ax)
