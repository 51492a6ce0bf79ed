"""The classes of results, for `isinstance` and type annotations. Users do not construct them."""

from linfit.covariance import Relationship
from linfit.diagnostics.gauge import Gauge
from linfit.diagnostics.optimum import Optimum
from linfit.diagnostics.profiler.result import Profiler
from linfit.diagnostics.screening import Screening
from linfit.inference.coefficients import Coefficients
from linfit.inference.estimates import Estimates
from linfit.inference.lsmeans.arithmetic import ArithmeticMeans
from linfit.inference.lsmeans.differences import Differences
from linfit.inference.lsmeans.letters import Letters
from linfit.inference.lsmeans.results import Means
from linfit.inference.lsmeans.slices import Slices
from linfit.inference.random_effects import RandomLevels
from linfit.interaction.analysis import TwoWay
from linfit.interaction.block_model import BlockModel
from linfit.interaction.distribution import LargestRoot
from linfit.interaction.groups import Grouping
from linfit.multivariate.manova import Manova
from linfit.multivariate.repeated import Repeated

__all__ = [
    "ArithmeticMeans",
    "BlockModel",
    "Coefficients",
    "Differences",
    "Estimates",
    "Gauge",
    "Grouping",
    "LargestRoot",
    "Letters",
    "Manova",
    "Means",
    "Optimum",
    "Profiler",
    "RandomLevels",
    "Relationship",
    "Repeated",
    "Screening",
    "Slices",
    "TwoWay",
]
