"""The error rates of several adjustments, by the simulation of one family."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from linfit._base.errors import LinfitError
from linfit.inference.multiplicity.adjust import Adjustment, Family, Testing, adjust, simulated, t_critical, with_df
from linfit.report.result import Result


def simulation_report(family: Family, testing: Testing) -> Result:
    if not len(family.t):
        raise LinfitError("No row of this table has a test, so nothing was simulated.")
    family = with_df(family, testing)[0]
    df = family.df.min(keepdims=True)
    notes = ["The rows differ in their df, and the smallest are used here."] if np.ptp(family.df) > 1e-6 * df else []
    family = replace(family, df=np.full(len(family.t), df))
    exact: list[Adjustment] = (
        ["dunnett"] if testing.control else ["tukey"] if testing.means and testing.sides == 2 else []
    )
    methods: list[Adjustment] = [*exact, "bonferroni", "sidak", "smm", "scheffe"]
    maximum, samples, seed = simulated(family, testing)
    points = {"simulate": maximum.critical(testing.alpha, df)[0]}
    points |= {name: adjust(family, replace(testing, adjust=name, adjust_df="row")).critical[0] for name in methods}
    points["none"] = t_critical(testing.alpha, df, testing.alternative)[0]
    critical = np.array(list(points.values()))
    rates = maximum.tail(critical, np.full(len(critical), df))
    margins = special.ndtri(0.995) * np.sqrt(rates * (1 - rates) / samples)
    columns = {"critical": critical, "alpha": rates, "lower": np.maximum(rates - margins, 0), "upper": rates + margins}
    notes += [
        f"Critical values of t on {df[0]:.4g} df at level {testing.alpha:g}, for {family}.",
        f"alpha is estimated from {samples:,} samples with seed {seed}, and has 99% binomial limits.",
    ]
    table = pd.DataFrame(columns, pd.Index(list(points), name="adjust"))
    return Result("Simulated critical values", table, notes, level=0.99)
