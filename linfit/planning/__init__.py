"""Planning an experiment: allocation, power, sample size, randomized layouts and simulation."""

from linfit.planning.analytic import power
from linfit.planning.layouts import (
    completely_randomized,
    field_map,
    latin_square,
    nested,
    randomized_blocks,
    split_plot,
)
from linfit.planning.simulated import simulate, simulated_power
from linfit.planning.sizes import power_curve, sample_size
from linfit.simulation.allocation import optimal_allocation

__all__ = [
    "completely_randomized",
    "field_map",
    "latin_square",
    "nested",
    "optimal_allocation",
    "power",
    "power_curve",
    "randomized_blocks",
    "sample_size",
    "simulate",
    "simulated_power",
    "split_plot",
]
