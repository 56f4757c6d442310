"""`read_networks`: from the files and objects that people have to Networks."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nhc_accel.readers.reading import read_networks

__all__ = ["read_networks"]


def __getattr__(name: str) -> Any:
    """The readers bring in pandas, so they load on first use."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.reading"), name)
