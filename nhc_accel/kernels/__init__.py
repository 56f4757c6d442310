"""One interface to the heavy steps, `backend.kernels`, and the choice of the set that serves it.

`portable.Kernels` defines every result. The other sets override what they do faster, and are
imported only when chosen, since Numba, CuPy and Triton are slow to load.
"""

import os
from dataclasses import replace
from typing import Any

from nhc_accel.backends import Array, Backend, select_backend
from nhc_accel.kernels.portable import Kernels, Recipe, Rows
from nhc_accel.kernels.portable.layout import nodes_of, packed_width

__all__ = ["Kernels", "Recipe", "Rows", "choose_backend", "equipped", "nodes_of", "packed_width"]


def choose_backend(
    name: str | None = None, device: Any = None, *, like: Array = None, n_jobs: int | None = None
) -> Backend:
    """`select_backend`, with the best kernels for it."""
    return equipped(select_backend(name, device, like=like, n_jobs=n_jobs))


def equipped(backend: Backend) -> Backend:
    choice = os.environ.get("NHC_ACCEL_KERNELS", "tuned")
    if choice not in ("tuned", "portable"):
        raise ValueError(f"NHC_ACCEL_KERNELS must be tuned or portable; got {choice!r}.")
    backend = replace(backend, kernel_set=Kernels, host_kernel_set=Kernels)
    if choice == "portable":
        return backend
    from nhc_accel.kernels.cpu.kernel_set import CpuKernels

    backend = replace(backend, host_kernel_set=CpuKernels)
    if backend.on_host:
        return replace(backend, kernel_set=CpuKernels)
    from nhc_accel.kernels.gpu.verification import verified_set

    return replace(backend, kernel_set=verified_set(backend))
