"""Loops that only move matrices about: transposes, triangles and the 0/1 check."""

import numpy as np

from nhc_accel.kernels.compiling import inlined, kernel
from nhc_accel.kernels.cpu import simd

_CACHE_BLOCK = 64


@inlined
def copy_row(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@kernel
def transpose_upper(source: np.ndarray, target: np.ndarray, n: int) -> None:
    """target[j, i] = source[i, j] for i < j < n. The two may be the same matrix."""
    size = simd.TILE_BYTES // source.itemsize
    whole = n - n % size
    for block in range(0, whole, _CACHE_BLOCK):
        for j in range(block, whole, size):
            for i in range(block, min(block + _CACHE_BLOCK, j), size):
                simd.transpose_tile(source, target, i, j)
    for j in range(n):
        for i in range(j - j % size if j < whole else 0, j):
            target[j, i] = source[i, j]


@kernel
def transpose_lower(source: np.ndarray, target: np.ndarray, n: int) -> None:
    """target[i, j] = source[j, i] for i < j < n, in whole tiles: both must be padded to them."""
    size = simd.TILE_BYTES // source.itemsize
    for block in range(0, n, _CACHE_BLOCK):
        for j in range(block, n, size):
            for i in range(block, min(block + _CACHE_BLOCK, j + 1), size):
                simd.transpose_tile(source, target, j, i)


@kernel
def mirror(matrices: np.ndarray, n: int) -> None:
    for b in range(len(matrices)):
        transpose_upper(matrices[b], matrices[b], n)


@inlined
def row_start(i: int, n: int) -> int:
    """Packed position of the pair (i, i + 1); for i = n - 1, of the diagonal."""
    return i * (2 * n - 1 - i) // 2


@kernel
def pack(matrices: np.ndarray, packed: np.ndarray) -> None:
    n = matrices.shape[1]
    for b in range(len(matrices)):
        for i in range(n):
            copy_row(matrices[b, i, i + 1 :], packed[b, row_start(i, n) :])
            packed[b, row_start(n - 1, n) + i] = matrices[b, i, i]


@kernel
def unpack_upper(packed: np.ndarray, matrices: np.ndarray) -> None:
    n = matrices.shape[1]
    for b in range(len(matrices)):
        for i in range(n):
            copy_row(packed[b, row_start(i, n) : row_start(i + 1, n)], matrices[b, i, i + 1 :])
            matrices[b, i, i] = packed[b, row_start(n - 1, n) + i]


@kernel
def narrow(values: np.ndarray, ones: np.ndarray) -> bool:
    """Write flat `values` as bytes, and say whether all were 0 or 1."""
    other = False
    for k in range(len(values)):
        one = values[k] == 1
        ones[k] = one
        other |= (values[k] != 0) ^ one
    return not other


@kernel
def is_simple(matrices: np.ndarray, scratch: np.ndarray) -> bool:
    """Whether byte matrices are symmetric, with a zero diagonal and no entry above 1."""
    n = matrices.shape[1]
    width = simd.lanes(scratch)
    for b in range(len(matrices)):
        transpose_upper(matrices[b], scratch, n)
        worst = simd.splat(scratch, 0)
        one = simd.splat(scratch, 1)
        for i in range(n):
            row, column = matrices[b, i], scratch[i]
            if row[i]:
                return False
            # Whole vectors may reach past the diagonal, but not past the end of the row.
            covered = 0
            while covered < i and n >= width:
                j = min(covered, n - width)
                entries = simd.load(row, j)
                gaps = simd.gap(entries, simd.load(column, j))
                gaps = simd.keep(gaps, -1 if i - j >= width else (1 << (i - j)) - 1)
                worst = simd.maximum(worst, simd.maximum(simd.add(gaps, gaps), gaps))
                worst = simd.maximum(worst, entries)
                covered += width
            for j in range(covered, i):
                if row[j] != column[j] or row[j] > 1:
                    return False
        within = simd.at_most(worst, one)
        if simd.common_bits(within, within) < width:
            return False
    return True


@kernel
def address(array: np.ndarray) -> int:
    """`array.ctypes.data`, at a fraction of its cost in Python."""
    return array.ctypes.data
