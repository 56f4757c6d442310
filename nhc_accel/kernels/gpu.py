"""Picks the fused kernel for a device, and trusts it only after it matches the portable one."""

import importlib
import importlib.util
import threading
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.memory import is_out_of_memory
from nhc_accel.kernels import portable

# More than two tiles, and a multiple of no tile size.
_CHECK_NODES = 139


class Kernel(NamedTuple):
    name: str
    run: Callable[[Array, Backend], Array]


_PORTABLE = Kernel("portable", portable.max_difference)
_verified: dict[tuple[str, str], Kernel] = {}
_lock = threading.Lock()


def offered_kernel(backend: Backend) -> str | None:
    """The module with a fused kernel for this back end, if there is one."""
    if not (backend.tuned and backend.on_cuda and backend.has_float64):
        return None
    if backend.name == "cupy":
        return "cuda"
    return "triton" if importlib.util.find_spec("triton") else None


def verified_kernel(backend: Backend) -> Kernel:
    name = offered_kernel(backend)
    if name is None:
        return _PORTABLE
    key = (name, str(backend.device))
    with _lock:
        if key not in _verified:
            _verified[key] = _verify(name, backend)
        return _verified[key]


def _verify(name: str, backend: Backend) -> Kernel:
    try:
        kernel = Kernel(name, importlib.import_module(f"nhc_accel.kernels.{name}").max_difference)
        if _matches_portable(kernel, backend):
            return kernel
        problem = "gave a different result from the portable one"
    except Exception as error:
        if is_out_of_memory(error):
            raise
        problem = f"failed to compile or launch ({type(error).__name__}: {error})"
    warnings.warn(
        f"The {name} kernel {problem}. The slower portable kernel will run on {backend.device} "
        "instead; results are unaffected. `nhc-accel doctor` shows the set-up.",
        RuntimeWarning,
        stacklevel=2,
    )
    return _PORTABLE


def _matches_portable(kernel: Kernel, backend: Backend) -> bool:
    generator = np.random.default_rng(0)
    for dtype, top in ((np.float32, 2**24), (np.float64, 2**53)):
        values = generator.integers(top, size=(2, _CHECK_NODES, _CHECK_NODES)).astype(dtype)
        square = backend.asarray(values)
        expected = portable.max_difference(square, backend)
        if not np.array_equal(to_host(kernel.run(square, backend)), to_host(expected)):
            return False
    return True
