"""Planning the next experiment from a model."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Literal

import pandas as pd

from linfit._base.arrays import Data
from linfit._base.errors import LinfitError
from linfit.model.base import ModelBase
from linfit.report.result import Result


class Planning(ModelBase):
    # Imports on first use keep `import linfit` quick.

    def optimal_allocation(
        self, term: str | None = None, *, unit_cost: float, measurement_cost: float, budget: float
    ) -> Result:
        """`linfit.optimal_allocation` with the variance components of this nested model.

        Parameters
        ----------
        term : str, optional
            The random term whose levels are the units, if there are several. The terms nested in it count with the
            residual as the variance within a unit.
        unit_cost, measurement_cost, budget : float
            As for `linfit.optimal_allocation`.

        Returns
        -------
        Result
            Rows `rule` and `best`; columns `units replicates cost variance`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> m.optimal_allocation(unit_cost=10_000, measurement_cost=1_000, budget=100_000).table["units"].tolist()
        [7, 8]
        """
        from linfit.simulation.allocation import allocation_from

        return allocation_from(self._fit, term, unit_cost, measurement_cost, budget)

    def power_details(
        self,
        term: str,
        *,
        alpha: float | Iterable[float] = 0.05,
        sigma: float | Iterable[float] | None = None,
        delta: float | Iterable[float] | None = None,
        n: int | Iterable[int] | None = None,
        type: int | None = None,
    ) -> Result:
        """Power, least significant number and least significant value for a fixed term of a linear model, as in JMP.

        Power at the observed effect only restates the p-value, and is no evidence about the effect.

        Parameters
        ----------
        term : str
            A fixed term of a least-squares, EMS, REML or ML model.
        alpha, sigma, delta, n : number or list of numbers
            The level, the error standard deviation, the effect size √(sum of squares / n), and the number of rows.
            The defaults are the observed ones. The table has a row for each combination.
        type : {1, 2, 3, 4}, optional
            As for `anova`.

        Returns
        -------
        Result
            `alpha sigma delta n power lsn lsv`; `lsv_estimate` for a term with 1 df; and at the observed `sigma` and
            `delta` also `adjusted_power lower upper`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
        >>> m.power_details("variety", delta=2, n=[16, 32]).table["power"].round(3).tolist()
        [0.557, 0.949]
        """
        from linfit.simulation.power_details import power_details

        return power_details(self._fit, term, alpha, sigma, delta, n, type)

    def blocking_efficiency(self, blocks: str | Iterable[str]) -> Result:
        """How many times as many plots a design without the blocks would need for the same precision.

        Parameters
        ----------
        blocks : str or list of str
            All the blocking terms, such as "block" or ["row", "column"]. The other terms are the treatments.

        Returns
        -------
        Result
            A row for each fixed blocking term, and one for all together:
            `variance variance_without df df_without efficiency adjusted`.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("yield ~ block + variety", linfit.datasets.load("blocks"))
        >>> m.blocking_efficiency("block").table["efficiency"].round(2).tolist()
        [3.49]
        """
        from linfit.simulation.blocking import blocking_efficiency

        return blocking_efficiency(self._fit, blocks)

    def simulate(
        self,
        data: Data = None,
        *,
        runs: int | None = None,
        seed: int | None = None,
        random: Literal["new", "fitted"] = "new",
        executor: Executor | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Draw responses with the estimates taken as the truth.

        Parameters
        ----------
        data : frame, optional
            The rows to simulate, with any new levels of random terms. By default, the rows of the fit.
        runs, seed, executor
            As for `linfit.planning.simulate`.
        random : {"new", "fitted"}
            Draw new random effects in each run, or keep the predicted ones.

        Returns
        -------
        pandas.Series, or with `runs` a pandas.DataFrame with a column per run
            On the data's index, and on the scale of the formula's left side. A row that cannot be predicted is NaN.
            A binomial response is the number of events, so 1 for the modelled level of a binary one.

        Examples
        --------
        >>> import linfit
        >>> m = linfit.fit("y ~ A + B[A]&Random", linfit.datasets.load("nested"))
        >>> m.simulate(runs=3, seed=1).shape
        (24, 3)
        """
        from linfit.simulation.fitted import simulate_fit

        if data is None and self._design is None:
            raise LinfitError("This model does not hold its rows. Give data to simulate(), or save with data=True.")
        source = self._rows("simulate() without data") if data is None else data
        return simulate_fit(self._fit, self._estimator, source, self._functions, random, runs, seed, executor)
