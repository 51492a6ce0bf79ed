"""The classes of results, for `isinstance` and type annotations. Users do not construct them."""

from linfit.inference.estimates import Estimates
from linfit.inference.lsmeans.results import Differences, Means
from linfit.inference.lsmeans.slices import Slices
from linfit.interaction.analysis import TwoWay
from linfit.interaction.block_model import BlockModel
from linfit.interaction.distribution import LargestRoot
from linfit.interaction.groups import Grouping

__all__ = ["BlockModel", "Differences", "Estimates", "Grouping", "LargestRoot", "Means", "Slices", "TwoWay"]
