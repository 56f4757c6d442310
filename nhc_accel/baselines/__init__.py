"""The five methods that the paper compares NHC-TST with. They run on the CPU."""

from nhc_accel.baselines.alternating import alma
from nhc_accel.baselines.common import Partition
from nhc_accel.baselines.hicl import hicl_sbm
from nhc_accel.baselines.nested import nsbm
from nhc_accel.baselines.spectral import ncge, nclm

Clustering = Partition
"""Its released name."""

__all__ = ["Clustering", "Partition", "alma", "hicl_sbm", "ncge", "nclm", "nsbm"]
