"""Pairwise Frobenius distances, through the Gram matrix."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from nhc_accel import kernels
from nhc_accel.backends import Array, Backend
from nhc_accel.backends.backend import spans
from nhc_accel.backends.store import RowStore
from nhc_accel.maths.gram import gram, row_strips

# Beyond this many networks, BLAS is as fast as the fused kernel.
_FUSED_ROWS = 128


def packed_distances(
    estimates: RowStore, backend: Backend, advance: Callable[[int], None]
) -> Array:
    """D[r, s] = ||P_r - P_s||_F / n, from packed triangles."""
    n = kernels.nodes_of(estimates.shape[1])
    pairs = n * (n - 1) // 2

    def read(columns: slice) -> Array:
        block = centred(backend.asarray(estimates.read(None, columns), backend.real))
        if columns.stop > pairs:
            # A pair stands twice in the matrix, a diagonal entry once.
            block[:, max(0, pairs - columns.start) :] *= math.sqrt(0.5)
        return block

    rows, (m, width) = estimates.host_rows, estimates.shape
    if (
        kernels.is_fused(backend)
        and rows is not None
        and rows.dtype.kind == "f"
        and m <= _FUSED_ROWS
    ):
        products = kernels.fused_gram(rows, backend)
        advance(width)
    else:
        products = gram(read, (m, width), backend, from_file=estimates.spilled, advance=advance)
    return distances_from_gram(products, math.sqrt(2) / n, backend)


def centred(block: Array) -> Array:
    """Less the first row, which keeps the Gram form from cancelling the shared part."""
    return block - block[:1, :]


def distances_from_gram(products: Array, scale: float, backend: Backend) -> Array:
    """Turn a Gram matrix into scaled Euclidean distances, in place."""
    xp = backend.xp
    norms = xp.asarray(xp.linalg.diagonal(products), copy=True)
    # Below this share of the norms a squared distance is rounding: equal rows give exactly 0.
    noise = backend.epsilon * (1024 if backend.has_float64 else 32)

    def convert(strip: slice) -> None:
        # BLAS need not round the two halves of a diagonal block alike.
        products[strip, strip] = (products[strip, strip] + products[strip, strip].T) / 2
        both = norms[strip, None] + norms[None, :]
        squares = both - 2 * products[strip, :]
        squares = xp.where(squares > noise * both, squares, backend.zeros(()))
        products[strip, :] = xp.sqrt(squares) * scale

    backend.map(convert, row_strips(products.shape[0], backend))
    return products


def gathered_strips(
    distances: Array, rows: Array, columns: Array, backend: Backend
) -> Iterator[tuple[slice, Array]]:
    """Copies of D[rows, columns], a strip of `rows` at a time to bound the temporaries."""
    xp = backend.xp
    for strip in spans(rows.shape[0], backend.block_bytes // (8 * distances.shape[0])):
        yield strip, xp.take(xp.take(distances, rows[strip], axis=0), columns, axis=1)


def submatrix(distances: Array, members: np.ndarray, backend: Backend) -> Array:
    """A copy of D for `members`."""
    if kernels.is_fused(backend):
        return kernels.fused_submatrix(distances, members, backend)
    index = backend.asarray(members)
    block = backend.empty((len(members), len(members)))
    for strip, part in gathered_strips(distances, index, index, backend):
        block[strip, :] = part
    return block
