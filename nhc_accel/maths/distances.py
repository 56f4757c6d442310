"""Pairwise Frobenius distances, through the Gram matrix."""

import math
from collections.abc import Callable

from nhc_accel.backends import Array, Backend
from nhc_accel.execution.store import RowStore
from nhc_accel.kernels import nodes_of


def packed_distances(
    estimates: RowStore, backend: Backend, advance: Callable[[int], None] = lambda columns: None
) -> Array:
    """D[r, s] = ||P_r - P_s||_F / n, from packed triangles."""
    m, width = estimates.shape
    n = nodes_of(width)
    products = estimates.centred_gram(width - n, backend, advance)
    where = backend.for_matrix(m) if backend.has_float64 else backend
    return backend.asarray(distances_from_gram(where.asarray(products), math.sqrt(2) / n, where))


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

    backend.map(convert, backend.strips(products.shape[0]))
    return products
