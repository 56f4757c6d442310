"""Populations of networks with a known tree."""

from nhc_accel.simulation.designs import DESIGNS, REGIMES, link_probabilities
from nhc_accel.simulation.sampling import Simulation, from_tree, simulate
from nhc_accel.simulation.varying import individuals

__all__ = [
    "DESIGNS",
    "REGIMES",
    "Simulation",
    "from_tree",
    "individuals",
    "link_probabilities",
    "simulate",
]
