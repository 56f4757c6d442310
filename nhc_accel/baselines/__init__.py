"""The five methods that the paper compares NHC-TST with. They run on the CPU."""

from nhc_accel.baselines.alternating import alma
from nhc_accel.baselines.common import Clustering
from nhc_accel.baselines.hicl import hicl_sbm
from nhc_accel.baselines.nested import nsbm
from nhc_accel.baselines.spectral import ncge, nclm

__all__ = ["Clustering", "alma", "hicl_sbm", "ncge", "nclm", "nsbm"]
