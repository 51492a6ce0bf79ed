"""SAS programs: run them, or translate them to Python.

The other names here are what a translated program calls where SAS needs more than the rest of linfit.
"""

from linfit.sas.program import run_sas, translate_sas
from linfit.sas.rows import prepare, sort, stratum_values
from linfit.sas.runtime.categorical import logistic
from linfit.sas.runtime.coding import recoded
from linfit.sas.runtime.components import at_moments, mivque0
from linfit.sas.runtime.doors import derive, tabulate
from linfit.sas.runtime.effect_selection import EffectSelection
from linfit.sas.runtime.error_terms import ArithmeticMeans, effect_tests, with_error
from linfit.sas.runtime.output import Output
from linfit.sas.runtime.scores import score
from linfit.sas.runtime.selection import Selection
from linfit.sas.runtime.tables import back_transformed, by_position, covariate_means, describe

__all__ = [
    "ArithmeticMeans",
    "EffectSelection",
    "Output",
    "Selection",
    "at_moments",
    "back_transformed",
    "by_position",
    "covariate_means",
    "derive",
    "describe",
    "effect_tests",
    "logistic",
    "mivque0",
    "prepare",
    "recoded",
    "run_sas",
    "score",
    "sort",
    "stratum_values",
    "tabulate",
    "translate_sas",
    "with_error",
]
