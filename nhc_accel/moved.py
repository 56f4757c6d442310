"""Keeps the module paths of earlier releases importable, so that what users pickled still loads."""

import importlib
import sys
from types import ModuleType

_MOVED = {
    "core.fitting": "fitting.api",
    "core.hierarchy": "result.hierarchy",
    "core.networks": "intake.networks",
    "core.steps": "fitting.steps",
    "core.transforms": "transforms",
    "core.tree": "stopping.tree",
    "intake.transforms": "transforms",
    "result.sketch": "result.sampled_distances",
    "result.tree": "stopping.tree",
}


def keep_old_paths() -> None:
    sys.modules["nhc_accel.core"] = ModuleType("nhc_accel.core")
    for old, new in _MOVED.items():
        sys.modules[f"nhc_accel.{old}"] = importlib.import_module(f"nhc_accel.{new}")
