"""The defaults that `like=` switches."""

from dataclasses import dataclass

from linfit._base.errors import check_choice


@dataclass(frozen=True)
class Conventions:
    """One tool's defaults. An explicit argument always wins over them."""

    coding: str = "treatment"
    terms_as_written: bool = False
    least_squares_type: int = 3
    bounded: bool = True
    ddf: str | None = "satterthwaite"  # None: containment, or between-within without random terms
    kenward_roger_information: str = "observed"
    kenward_roger_ignores_bounds: bool = False
    fill_visit_gaps: bool = True
    centre_products: bool = False
    adjust: str = "none"
    products_at_their_mean: bool = False
    weighted_covariate_means: bool = False
    margins_count_missing_responses: bool = False
    hypotheses_against_first_level: bool = False
    wald_limits_for_moments: bool = False
    criteria: str = "r"
    dispersion: str = "pearson"  # of the gaussian and gamma families
    dispersion_gives_t_tests: bool = True
    glm_information: str = "expected"
    counts_clusters: bool = True  # a generalized model's sandwich over G clusters has the factor G / (G − 1)
    conditions_tests: bool = True  # see Solution.conditions_tests
    glmm_ddf: str = "infinite"
    ties: str = "efron"
    fractional_weights_are_robust: bool = True
    survey_df: str = "residual"
    survey_adjust: bool = False
    survey_counts_dropped_rows: bool = True


_BY_TOOL = {
    None: Conventions(),
    "r": Conventions(
        least_squares_type=1,
        kenward_roger_information="expected",
        kenward_roger_ignores_bounds=True,
        adjust="tukey",
        hypotheses_against_first_level=True,
    ),
    "sas": Conventions(
        coding="sas",
        fill_visit_gaps=False,
        terms_as_written=True,
        ddf=None,
        products_at_their_mean=True,
        margins_count_missing_responses=True,
        wald_limits_for_moments=True,
        criteria="sas",
        dispersion="ml",
        dispersion_gives_t_tests=False,
        glm_information="observed",
        counts_clusters=False,
        conditions_tests=False,
        glmm_ddf="containment",
        ties="breslow",
        fractional_weights_are_robust=False,
        survey_df="design",
        survey_adjust=True,
        survey_counts_dropped_rows=False,
    ),
    "jmp": Conventions(
        coding="sum",
        terms_as_written=True,
        bounded=False,
        ddf="kenward-roger-linear",
        centre_products=True,
        weighted_covariate_means=True,
        criteria="jmp",
    ),
}


def conventions_of(like: str | None) -> Conventions:
    """The defaults of the tool that `like` names."""
    return _BY_TOOL[check_choice("like", like, _BY_TOOL)]
