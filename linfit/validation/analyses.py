"""The reference analyses: what another program printed, and the linfit call that must give it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from linfit import datasets
from linfit._base.errors import kept_warnings
from linfit.estimators.survey import Survey
from linfit.model.fit import fit
from linfit.validation import data


@dataclass(frozen=True)
class Check:
    """`ours` is a number, a column, or a table that `printed` lists column by column.

    Each must agree to half a unit of the last printed digit, plus the relative `tolerance`: the convergence error of
    an iterative reference, or what double precision allows for an exact one.
    """

    name: str
    ours: Any
    printed: str
    tolerance: float = 1e-9


def nested_ems() -> Iterator[Check]:
    model = fit("y ~ A + B[A]&Random", datasets.load("nested"), "ems")
    table = model.anova().table
    yield Check("Test", table[["ss"]], "11289.5 4874.33 1776.000")
    yield Check("Test", table[["F", "p"]].iloc[:2], "6.1763 4.1168 0.0177 0.0140")
    yield Check("Component", model.variance_components().table[["variance"]], "230.6458 148.00 378.6458")
    yield Check("LS-mean", model.lsmeans("A").table[["estimate"]], "114.83333 151.66667 148.33333 100.83333")
    yield Check("LS-mean", model.lsmeans("A").table[["se"]].iloc[:1], "10.077133")


def nested_reml() -> Iterator[Check]:
    model = fit("y ~ A + B[A]&Random", datasets.load("nested"), like="jmp", bounded=True)
    table = model.variance_components().table
    yield Check("Component", table[["se"]], "155.28985 60.420747 155.28985")
    yield Check("Component", table[["lower", "upper"]], "85.876561 76.103422 194.21233 1643.7965 403.28912 1037.7287")
    yield Check("−2 log L", model.stats["neg2ll"], "177.96209185")
    yield Check("R²", model.stats["r2"], "0.884971")
    yield Check("Test", model.anova().table[["F", "p"]], "6.1763 0.0177")


def least_squares_means() -> Iterator[Check]:
    frame = datasets.load("twoway")
    options = {"like": "sas", "categorical": ["treatment", "block"]}
    full, additive = (fit(f"y ~ treatment {sign} block", frame, **options) for sign in "*+")  # type: ignore[arg-type]
    limits = ["estimate", "lower", "upper"]
    yield Check("LS-mean", full.lsmeans("treatment").table[["estimate", "se"]], "29.167 30.542 2.091 1.909")
    yield Check("LS-mean", full.lsmeans("block").table[["estimate", "se"]], "26.167 33.542 1.707 2.259")
    yield Check("OM", additive.lsmeans("treatment", om=True).table[limits], "26.675 30.493 21.443 25.530 31.907 35.456")
    by_level = additive.lsmeans("treatment", om=True, bylevel=True)
    yield Check("BYLEVEL", by_level.table[limits], "26.444 30.700 21.219 25.743 31.670 35.657")


def certified_values() -> Iterator[Check]:
    table = fit("y ~ group", data.simon_lesage()).anova().table
    yield Check("SmLs01", table[["ss"]], "1.68000000000000 1.80000000000000", 1e-13)
    yield Check("SmLs01", table[["F"]].iloc[:1], "21.0000000000000", 1e-13)
    formula = "y ~ x + I(x^2) + I(x^3) + I(x^4) + I(x^5)"
    token = kept_warnings.set([])  # these polynomials fit exactly, by design
    try:
        first, second = (fit(formula, data.wampler(ratio)).coefficients().table[["estimate"]] for ratio in (1, 0.1))
    finally:
        kept_warnings.reset(token)
    yield Check("Wampler1", first, "1.00000000000000 " * 6, 1e-8)
    yield Check("Wampler2", second, " ".join(f"1.00000000000000e-{power}" for power in range(6)), 1e-11)


def unbalanced_least_squares() -> Iterator[Check]:
    model = fit("y ~ arm*site + x", data.trial())
    yield Check("Type III", model.anova().table[["ss"]], "62.12277251 0.5440617433 200.3059558 31.69485415 1619.665569")
    yield Check("Tukey", model.lsmeans("arm").diff("tukey").table[["p_adj"]], "0.543452 0.0961954 0.569072")


def random_slopes() -> Iterator[Check]:
    formula = "y ~ arm + x + visit + (visit | subject)"
    model, adjusted = (fit(formula, data.trial(), like="r", ddf=ddf) for ddf in ("satterthwaite", "kenward-roger"))
    yield Check("−2 log L", model.stats["neg2ll"], "530.5874020")
    yield Check("G", model.covariance_parameters().table[["variance"]].iloc[:3], "4.2852 0.43367 1.1931", 1e-5)
    yield Check("Satterthwaite", model.anova().table[["den_df"]], "27.524 83.268 34.552", 1e-5)
    yield Check(
        "Kenward-Roger", adjusted.anova().table[["F", "den_df"]], "0.77911 70.049 2.1466 32.106 83.631 34.203", 1e-5
    )


def repeated_measures() -> Iterator[Check]:
    us, ar1 = (fit(f"y ~ arm + x + visit + {name}(visit | subject)", data.trial()) for name in ("us", "ar1"))
    yield Check("us −2 log L", us.stats["neg2ll"], "521.486077")
    yield Check("ar1 −2 log L", ar1.stats["neg2ll"], "557.055658")
    yield Check(
        "ar1",
        ar1.coefficients().table[["estimate", "se"]],
        "14.172 1.1299 1.8077 1.0176 0.15091 1.3983 1.5107 1.5098 0.14339 0.19516",
        1e-5,
    )


def other_families() -> Iterator[Check]:
    def coefficients(formula: str, **options: Any) -> Any:
        return fit(formula, data.trial(), **options).coefficients().table[["estimate", "se"]]

    printed = "0.2246247 0.1712804 0.4989344 -0.1131478 0.8270059 0.4530755 0.4467874 0.1521850"
    yield Check("Logistic", coefficients("cured ~ arm + x", family="binomial"), printed, 1e-7)
    printed = "0.9804810 0.2237043 0.2268357 0.02648399 0.2223293 0.1216932 0.1198815 0.03998505"
    yield Check("Poisson", coefficients("count ~ arm + x", family="poisson"), printed, 1e-7)
    printed = "-0.2157782 -0.3026581 -0.07982493 0.2679728 0.2615160 0.08831544"
    yield Check("Cox", coefficients("Surv(days, event) ~ arm + x", method="cox"), printed, 1e-7)
    printed = "14.498381 0.81472804 1.8850939 1.0281474 1.5559672 1.8356090 1.5288256 0.27641986"
    survey = Survey(weights="weight", strata="site", cluster="subject")
    yield Check("Survey", coefficients("y ~ arm + x", survey=survey), printed)
    printed = "-0.3464 0.1861 0.5417 0.4006 0.5718 0.5669"
    yield Check("GLMM", coefficients("cured ~ arm + (1 | subject)", family="binomial", quadrature=15), printed, 1e-4)


_HAGA = "JMP 10.0.2, in Katase's slides on Haga (2014), Statistical Analysis for Drug Development, part 2, section 7.2"
ANALYSES: dict[str, tuple[str, Callable[[], Iterator[Check]]]] = {
    "Nested design by EMS": (_HAGA, nested_ems),
    "Nested design by REML": (_HAGA, nested_reml),
    "LS-means": ("SAS PROC GLM and PLM, in Uozumi, LS-Means revisited (SAS Users Group Japan)", least_squares_means),
    "Numerical accuracy": ("NIST Statistical Reference Datasets, certified values", certified_values),
    "Unbalanced least squares": ("R 4.2, car 3.1 and emmeans 1.8", unbalanced_least_squares),
    "Random slopes": ("R 4.2, lme4 1.1-31, lmerTest 3.1 and pbkrtest 0.5", random_slopes),
    "Repeated measures": ("R 4.2, nlme 3.1", repeated_measures),
    "Other families": ("R 4.2, survival 3.5, survey 4.1 and lme4 1.1-31", other_families),
}
