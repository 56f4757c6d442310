"""Inverses of positive definite matrices, by matrix products and a kernel for small blocks.

LAPACK's inverse from a Cholesky factor is slower, and SciPy's wrapper of it holds the GIL.
"""

import numpy as np

from nhc_accel.constants import LEAST_EIGENVALUE, SHRINKAGE
from nhc_accel.kernels.compiling import kernel
from nhc_accel.kernels.cpu import simd
from nhc_accel.kernels.cpu.layout import at

_BLOCK_ROWS, _POWER_STEPS = 64, 8


@kernel
def invert_blocks(blocks: np.ndarray, size: int, failed: np.ndarray) -> None:
    """Gauss-Jordan elimination in place, of flat blocks whose rows are padded to _BLOCK_ROWS."""
    for b in range(len(blocks)):
        block = blocks[b]
        for k in range(size):
            pivot_start = k * _BLOCK_ROWS
            pivot = block[at(pivot_start + k)]
            failed[b] |= not pivot > 0
            block[at(pivot_start + k)] = 1
            for j in range(_BLOCK_ROWS):
                block[at(pivot_start + j)] /= pivot
            for i in range(size):
                if i != k:
                    other = i * _BLOCK_ROWS
                    factor = simd.splat(block, -block[at(other + k)])
                    block[at(other + k)] = 0
                    for j in range(0, size, simd.lanes(block)):
                        row, pivot_row = (
                            simd.load(block, other + j),
                            simd.load(block, pivot_start + j),
                        )
                        simd.store(block, other + j, simd.add_product(row, factor, pivot_row))


def _invert(matrices: np.ndarray, out: np.ndarray, failed: np.ndarray) -> None:
    """Halves each matrix, and inverts the first half and its Schur complement."""
    size = matrices.shape[-1]
    if size <= _BLOCK_ROWS:
        blocks = np.zeros((len(matrices), size, _BLOCK_ROWS), np.float32)
        blocks[:, :, :size] = matrices
        invert_blocks(blocks.reshape(len(blocks), -1), size, failed)
        out[...] = blocks[:, :, :size]
        return
    a, b = slice(0, size // 2), slice(size // 2, size)
    _invert(matrices[:, a, a], out[:, a, a], failed)
    solved = out[:, a, a] @ matrices[:, a, b]
    _invert(matrices[:, b, b] - matrices[:, b, a] @ solved, out[:, b, b], failed)
    corner = solved @ out[:, b, b]
    out[:, a, a] += corner @ solved.mT
    np.negative(corner, out=out[:, a, b])
    out[:, b, a] = out[:, a, b].mT


def shrunk_inverses(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses of float32 (1 - s) C + s I, and which C have an eigenvalue that is too low."""
    count, size, _ = matrices.shape
    found, faulty = np.empty_like(matrices), np.zeros(count, bool)
    with np.errstate(all="ignore"):
        _invert(matrices, found, faulty)
        # An inverse's eigenvalues are at most 1 / s if C is definite, and over twice that if C is
        # faulty. A few steps of the power method tell which are worth a closer look.
        vectors = np.random.default_rng(0).standard_normal((1, size, 1), np.float32)
        for _ in range(_POWER_STEPS):
            vectors = found @ (vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
        suspect = ~(np.linalg.norm(vectors, axis=1)[:, 0] * SHRINKAGE < 1.01)
    for b in np.flatnonzero(suspect & ~faulty):
        np.fill_diagonal(matrices[b], (1 - SHRINKAGE) * (1 - LEAST_EIGENVALUE))
        try:
            np.linalg.cholesky(matrices[b])
        except np.linalg.LinAlgError:
            faulty[b] = True
    return found, faulty
