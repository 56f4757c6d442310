"""The small files beside Numba's cache that say what it holds, read without importing Numba."""

import importlib.util
import os
import platform
import sys
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

_KERNELS = Path(__file__).parent / "cpu"


@cache
def state_folder() -> Path | None:
    """The first place that can be written, of those where Numba keeps its cache."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for place in (os.environ.get("NUMBA_CACHE_DIR"), _KERNELS / "__pycache__", Path(home, "numba")):
        with suppress(OSError):
            if place:
                Path(place).mkdir(parents=True, exist_ok=True)
                if os.access(place, os.W_OK):
                    return Path(place)
    return None


@cache
def _build() -> str:
    """Changes with whatever makes Numba compile again."""
    numba = importlib.util.find_spec("numba")
    files = [*sorted(_KERNELS.glob("*.py")), Path(getattr(numba, "origin", __file__))]
    processor = getattr(np._core._multiarray_umath, "__cpu_features__", platform.machine())  # type: ignore[attr-defined]
    chosen = [os.environ.get(f"NUMBA_CPU_{name}") for name in ("NAME", "FEATURES")]
    facts = [(str(x), x.stat().st_mtime) for x in files], sys.version, processor, chosen
    return f"{zlib.crc32(repr(facts).encode()):08x}"


def state_file(name: str) -> Path | None:
    folder = state_folder()
    return None if folder is None else folder / f"nhc_accel-{_build()}.{name}"


def is_done(part: str) -> bool:
    """A part's marker names a file of the cache, in case only that was cleared."""
    try:
        marker = state_file(part)
        return marker is not None and Path(marker.read_text(encoding="utf-8")).is_file()
    except OSError:
        return False
