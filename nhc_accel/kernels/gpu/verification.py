"""Picks the fused kernel for a device, and trusts it only after it matches the portable one."""

import importlib
import importlib.util
import threading
import warnings

import numpy as np

from nhc_accel.backends import Backend, to_host
from nhc_accel.backends.memory import is_out_of_memory
from nhc_accel.kernels.portable import Kernels

# More than two tiles, and a multiple of no tile size.
_CHECK_NODES = 139


_verified: dict[tuple[str, str], type[Kernels]] = {}
_lock = threading.Lock()


def offered_set(backend: Backend) -> str | None:
    """The module with a fused kernel for this back end, if there is one."""
    if not (backend.on_cuda and backend.has_float64):
        return None
    if backend.name == "cupy":
        return "cuda"
    return "triton" if importlib.util.find_spec("triton") else None


def verified_set(backend: Backend) -> type[Kernels]:
    name = offered_set(backend)
    if name is None:
        return Kernels
    key = (name, str(backend.device))
    with _lock:
        if key not in _verified:
            _verified[key] = _verify(name, backend)
        return _verified[key]


def _verify(name: str, backend: Backend) -> type[Kernels]:
    try:
        module = importlib.import_module(f"nhc_accel.kernels.gpu.{name}")
        offered = getattr(module, f"{name.title()}Kernels")
        with backend.activate():
            if _matches_portable(offered(backend), backend):
                return offered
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
    return Kernels


def _matches_portable(kernels: Kernels, backend: Backend) -> bool:
    generator = np.random.default_rng(0)
    for dtype, top in ((np.float32, 2**24), (np.float64, 2**53)):
        values = generator.integers(top, size=(2, _CHECK_NODES, _CHECK_NODES)).astype(dtype)
        square = backend.asarray(values)
        expected = Kernels(backend).max_difference(square)
        if not np.array_equal(to_host(kernels.max_difference(square)), to_host(expected)):
            return False
    return True
