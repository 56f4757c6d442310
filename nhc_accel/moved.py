"""Keeps the module paths of earlier releases importable, so that what users pickled still loads."""

import importlib
import sys
from types import ModuleType

_MOVED = {
    "core.fitting": "fitting.api",
    "core.hierarchy": "result.hierarchy",
    "core.networks": "intake.networks",
    "core.steps": "fitting.method",
    "core.transforms": "transforms",
    "core.tree": "trees.tree",
    "fitting.steps": "fitting.method",
    "intake.transforms": "transforms",
    "result.sampled_distances": "pipeline.record",
    "result.sketch": "pipeline.record",
    "result.tree": "trees.tree",
    "stopping": "trees",
    "stopping.interface": "trees.interface",
    "stopping.tree": "trees.tree",
}


def keep_old_paths() -> None:
    sys.modules["nhc_accel.core"] = ModuleType("nhc_accel.core")
    for old, new in _MOVED.items():
        sys.modules[f"nhc_accel.{old}"] = importlib.import_module(f"nhc_accel.{new}")
