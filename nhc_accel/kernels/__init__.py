"""The kernel front: each primitive, served by the best kernel for the back end.

Tuned kernels are imported on first use, since Numba, CuPy and Triton are slow to load.
"""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.kernels import portable
from nhc_accel.kernels.portable import exact_product, nodes_of, packed_width, pair_nodes

__all__ = [
    "as_simple_graphs",
    "exact_product",
    "fused_smooth",
    "has_fused_smooth",
    "kernel_name",
    "max_difference",
    "nodes_of",
    "pack",
    "packed_width",
    "pair_nodes",
    "unpack",
]


def has_fused_smooth(backend: Backend) -> bool:
    return backend.tuned and backend.on_host


def kernel_name(backend: Backend) -> str:
    """Which kernels serve this back end: numba, cuda, triton or portable."""
    if has_fused_smooth(backend):
        return "numba"
    from nhc_accel.kernels import gpu

    return gpu.verified_kernel(backend).name


def max_difference(square: Array, backend: Backend) -> Array:
    """d[b, i, j] = max over k not in {i, j} of |S[b, k, i] - S[b, k, j]|."""
    if has_fused_smooth(backend):
        from nhc_accel.kernels import cpu

        return backend.asarray(cpu.max_difference(to_host(square), backend))
    from nhc_accel.kernels import gpu

    return gpu.verified_kernel(backend).run(square, backend)


def fused_smooth(
    totals: Array, rank: int, top: int | None, divisor: int, backend: Backend
) -> Array:
    """All steps of `maths.smoothing.smooth` in one pass; only where `has_fused_smooth`."""
    from nhc_accel.kernels import cpu

    return backend.asarray(cpu.smooth(to_host(totals), rank, top, divisor, backend))


def pack(matrices: Array, backend: Backend) -> Array:
    """(b, n, n) to (b, n (n + 1) / 2): the pairs i < j row by row, then the diagonal."""
    if has_fused_smooth(backend):
        from nhc_accel.kernels import cpu

        return backend.asarray(cpu.pack(to_host(matrices)))
    return portable.pack(matrices, backend)


def unpack(packed: Array, backend: Backend, *, mirror: bool = True) -> Array:
    """The inverse of `pack`; without `mirror`, the lower triangle is zero."""
    if has_fused_smooth(backend):
        from nhc_accel.kernels import cpu

        return backend.asarray(cpu.unpack(to_host(packed), mirror))
    return portable.unpack(packed, backend, mirror=mirror)


def as_simple_graphs(matrices: np.ndarray, backend: Backend) -> np.ndarray | None:
    """A host stack as uint8 if it is 0/1, symmetric and free of self-loops; otherwise None."""
    if backend.tuned:
        from nhc_accel.kernels import cpu

        return cpu.as_simple_graphs(matrices)
    ones = matrices == 1
    simple = (
        (ones | (matrices == 0)).all()
        and np.array_equal(ones, ones.mT)
        and not ones.diagonal(axis1=1, axis2=2).any()
    )
    return ones.astype(np.uint8) if simple else None
