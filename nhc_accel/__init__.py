"""Hierarchical clustering of networks on shared nodes (NHC-TST), on NumPy, CuPy and Torch."""

import importlib
from typing import TYPE_CHECKING, Any

from nhc_accel._version import __version__
from nhc_accel.backends.memory import MemoryLimitError
from nhc_accel.backends.selection import BackendError
from nhc_accel.compat.paths import keep_old_paths
from nhc_accel.fitting.api import fit
from nhc_accel.fitting.many import fit_many
from nhc_accel.fitting.steps import TwoSampleResult, bipartition, mnbs, nbs, two_sample_test
from nhc_accel.fitting.tensors import pairwise_distances, prepare
from nhc_accel.readers.networks import InputWarning, Networks
from nhc_accel.result.hierarchy import AnomalousEdge, Hierarchy, Stability, load
from nhc_accel.result.replication import Replication
from nhc_accel.result.why import Why
from nhc_accel.rules import Group, Verdict
from nhc_accel.rules.tree import Node
from nhc_accel.time_series import from_time_series
from nhc_accel.transforms import binarize, rank_transform
from nhc_accel.warming import warm_up

if TYPE_CHECKING:
    from nhc_accel import baselines, metrics, plots, simulation, sweeps
    from nhc_accel.comparison.api import compare
    from nhc_accel.comparison.result import Comparison
    from nhc_accel.estimator import NetworkHierarchicalClustering
    from nhc_accel.readers import read_networks
    from nhc_accel.report import write_report
    from nhc_accel.study import plot_sweep, sweep

__all__ = [
    "AnomalousEdge",
    "BackendError",
    "Comparison",
    "Group",
    "Hierarchy",
    "InputWarning",
    "MemoryLimitError",
    "NetworkHierarchicalClustering",
    "Networks",
    "Node",
    "Replication",
    "Stability",
    "TwoSampleResult",
    "Verdict",
    "Why",
    "__version__",
    "baselines",
    "binarize",
    "bipartition",
    "compare",
    "fit",
    "fit_many",
    "from_time_series",
    "load",
    "metrics",
    "mnbs",
    "nbs",
    "pairwise_distances",
    "plot_sweep",
    "plots",
    "prepare",
    "rank_transform",
    "read_networks",
    "simulation",
    "sweep",
    "sweeps",
    "two_sample_test",
    "warm_up",
    "write_report",
]

keep_old_paths()

# Loaded on first use, since they bring in pandas, matplotlib, scikit-learn or Numba.
_LAZY_MODULES = ("baselines", "metrics", "plots", "readers", "simulation", "study", "sweeps")
_LAZY_NAMES = {
    "Comparison": "comparison.result",
    "compare": "comparison.api",
    "NetworkHierarchicalClustering": "estimator",
    "plot_sweep": "study",
    "read_networks": "readers",
    "sweep": "study",
    "write_report": "report",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _LAZY_NAMES:
        return getattr(importlib.import_module(f"{__name__}.{_LAZY_NAMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
