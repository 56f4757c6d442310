"""The kernel front: each primitive, served by the best kernel for the back end.

Tuned kernels are imported on first use, since Numba, CuPy and Triton are slow to load.
"""

from dataclasses import replace

import numpy as np

from nhc_accel.backends import Array, Backend, select_backend, to_host
from nhc_accel.kernels import portable
from nhc_accel.kernels.portable import exact_product, nodes_of, packed_width

__all__ = [
    "exact_product",
    "fused_gram",
    "fused_smooth",
    "fused_submatrix",
    "fused_sum",
    "fused_traces",
    "is_fused",
    "kernel_name",
    "max_difference",
    "nodes_of",
    "pack",
    "pack_on_host",
    "pack_simple",
    "packed_width",
    "simple_top_vector",
    "unpack",
]


def is_fused(backend: Backend) -> bool:
    """Whether the `fused_` kernels serve this back end."""
    return backend.tuned and backend.on_host


def kernel_name(backend: Backend) -> str:
    """Which kernels serve this back end: numba, cuda, triton or portable."""
    if is_fused(backend):
        return "numba"
    from nhc_accel.kernels import gpu

    return gpu.verified_kernel(backend).name


def max_difference(square: Array, backend: Backend) -> Array:
    """d[b, i, j] = max over k not in {i, j} of |S[b, k, i] - S[b, k, j]|."""
    if is_fused(backend):
        from nhc_accel.kernels import cpu

        return backend.asarray(cpu.max_difference(to_host(square), backend))
    from nhc_accel.kernels import gpu

    return gpu.verified_kernel(backend).run(square, backend)


def fused_smooth(
    totals: Array,
    rank: int,
    top: int | None,
    divisor: int,
    room: np.ndarray | None,
    backend: Backend,
) -> Array:
    """All steps of `maths.smoothing.smooth` in one pass."""
    from nhc_accel.kernels import cpu

    return backend.asarray(cpu.smooth(to_host(totals), rank, top, divisor, room, backend))


def fused_traces(
    sums: list[Array], sizes: list[int], ranks: list[int], backend: Backend
) -> list[float]:
    """trace((sqrt(n) Z)^3) of `maths.two_sample` for each two groups, with MNBS at these ranks."""
    from nhc_accel.kernels import cpu

    return cpu.traces_of_cubes([to_host(total) for total in sums], sizes, ranks, backend)


def fused_sum(matrix: np.ndarray, rows: np.ndarray, backend: Backend) -> Array:
    """The int32 sum of some rows of a uint8 matrix, without gathering them first."""
    from nhc_accel.kernels.cpu import layout

    total = np.zeros(matrix.shape[1], np.int32)
    layout.add_rows(matrix, rows, total)
    return backend.asarray(total)


def fused_submatrix(matrix: Array, members: np.ndarray, backend: Backend) -> Array:
    """A copy of these rows and columns, without gathering whole rows first."""
    from nhc_accel.kernels.cpu import layout

    block = np.empty((len(members), len(members)))
    layout.gather(to_host(matrix), members, block)
    return backend.asarray(block)


def fused_gram(packed: np.ndarray, backend: Backend) -> Array:
    """Half the Frobenius products of a few float64 packed triangles, each less the first."""
    from nhc_accel.kernels import cpu

    return backend.asarray(cpu.centred_gram(packed, backend))


def simple_top_vector(matrix: Array, gap: float, backend: Backend) -> np.ndarray | None:
    """The top eigenvector without the others, where LAPACK can be asked for it directly.

    None elsewhere, and if the next eigenvalue is within a share `gap` of the top one.
    """
    if not is_fused(backend):
        return None
    from scipy.linalg.lapack import dsyevx

    size = matrix.shape[0]
    values, vectors, found, _, failed = dsyevx(to_host(matrix).T, range="I", il=size - 1, iu=size)
    simple = not failed and found == 2 and values[1] - values[0] > gap * abs(values[1])
    return vectors[:, 1] if simple else None


def pack(matrices: Array, backend: Backend) -> Array:
    """(b, n, n) to (b, n (n + 1) / 2): the pairs i < j row by row, then the diagonal."""
    if is_fused(backend):
        from nhc_accel.kernels import cpu

        return backend.asarray(cpu.pack(to_host(matrices)))
    return portable.pack(matrices, backend)


def unpack(packed: Array, backend: Backend) -> Array:
    """The inverse of `pack`, for symmetric matrices."""
    if is_fused(backend):
        from nhc_accel.kernels import cpu

        return backend.asarray(cpu.unpack(to_host(packed)))
    return portable.unpack(packed, backend)


def pack_simple(matrices: np.ndarray, backend: Backend) -> np.ndarray | None:
    """A host stack as packed uint8, or None unless it is 0/1, symmetric and free of self-loops."""
    if backend.tuned:
        from nhc_accel.kernels import cpu

        return cpu.pack_simple(matrices)
    ones = matrices == 1
    simple = (
        (ones | (matrices == 0)).all()
        and np.array_equal(ones, ones.mT)
        and not ones.diagonal(axis1=1, axis2=2).any()
    )
    return pack_on_host(ones.astype(np.uint8), backend) if simple else None


def pack_on_host(matrices: np.ndarray, backend: Backend) -> np.ndarray:
    """`pack` before an upload, which it halves."""
    return pack(matrices, replace(select_backend(), tuned=backend.tuned))
