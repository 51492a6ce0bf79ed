"""Linear and mixed models with the answers of SAS and JMP. What docs/api.md lists is public, and nothing else."""

from importlib import import_module
from typing import TYPE_CHECKING

from linfit import datasets
from linfit._base.errors import LinfitError, LinfitWarning
from linfit.contract.denominators import FixedDf
from linfit.contract.estimator import Estimator
from linfit.contract.solution import Solution
from linfit.design.design import Design
from linfit.design.variables import Needs
from linfit.estimators.least_squares.ems import EMS
from linfit.estimators.least_squares.ols import OLS
from linfit.estimators.lmm.estimator import ML, REML
from linfit.estimators.survey import Survey
from linfit.io.read import read
from linfit.model import Model, MultivariateModel, load
from linfit.model.comparison import compare
from linfit.model.fit import fit, repeated
from linfit.model.many import Models, fit_by
from linfit.report.result import Report, Result
from linfit.version import __version__

__all__ = [
    "EMS",
    "GEE",
    "GLM",
    "GLMM",
    "ML",
    "MMPL",
    "MSPL",
    "OLS",
    "REML",
    "RMPL",
    "RSPL",
    "Cox",
    "Design",
    "Estimator",
    "FixedDf",
    "LinfitError",
    "LinfitWarning",
    "Model",
    "Models",
    "Multinomial",
    "MultivariateModel",
    "Needs",
    "Report",
    "Result",
    "Solution",
    "Survey",
    "__version__",
    "compare",
    "datasets",
    "fit",
    "fit_by",
    "largest_root",
    "load",
    "optimal_allocation",
    "pedigree",
    "planning",
    "plots",
    "power",
    "read",
    "repeated",
    "results",
    "run_sas",
    "sas",
    "testing",
    "translate_sas",
    "two_way",
    "validate",
]

if TYPE_CHECKING:
    from linfit import planning, plots, results, sas, testing
    from linfit.covariance.relationship import pedigree
    from linfit.estimators.categorical import Multinomial
    from linfit.estimators.cox import Cox
    from linfit.estimators.gee import GEE
    from linfit.estimators.glm import GLM
    from linfit.estimators.glmm import GLMM
    from linfit.estimators.pseudo import MMPL, MSPL, RMPL, RSPL
    from linfit.interaction import largest_root, two_way
    from linfit.planning import optimal_allocation, power
    from linfit.sas import run_sas, translate_sas
    from linfit.validation import validate
else:
    # These are imported on first use, which keeps `import linfit` quick.
    _MODULES = ("planning", "plots", "results", "sas", "testing")
    _HOMES = {
        "Cox": "estimators.cox",
        "GEE": "estimators.gee",
        "Multinomial": "estimators.categorical",
        "pedigree": "covariance.relationship",
        "GLM": "estimators.glm",
        "GLMM": "estimators.glmm",
        **dict.fromkeys(("RSPL", "MSPL", "RMPL", "MMPL"), "estimators.pseudo"),
        "largest_root": "interaction",
        "two_way": "interaction",
        "optimal_allocation": "planning",
        "power": "planning",
        "run_sas": "sas",
        "translate_sas": "sas",
        "validate": "validation",
    }

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return import_module(f"linfit.{name}")
        if name in _HOMES:
            return getattr(import_module(f"linfit.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'linfit' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
