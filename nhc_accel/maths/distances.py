"""Pairwise Frobenius distances, through the Gram matrix."""

from collections.abc import Callable

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.backends.backend import spans
from nhc_accel.execution.store import RowStore
from nhc_accel.kernels import Layout


def packed_distances(
    estimates: RowStore,
    layout: Layout,
    backend: Backend,
    advance: Callable[[int], None] = lambda columns: None,
    *,
    single: bool = False,
) -> Array:
    """D[r, s] = ||P_r - P_s||_F / n. With `single`, float32 rows are multiplied in float32."""
    single = single and estimates.dtype == np.float32 and not layout.is_sparse
    whole_weight = layout.pairs if layout.is_triangle else layout.width
    products = estimates.centred_gram(whole_weight, backend, advance, single)
    # Products in float32 keep its rounding, wherever they are converted.
    single = single or not backend.has_float64

    def convert(gram: Array, where: Backend) -> tuple[Array]:
        return (distances_from_gram(gram, layout.distance_scale, where, single=single),)

    return backend.asarray(backend.with_matrix(convert, products)[0], backend.real)


def distances_from_gram(
    products: Array, scale: float, backend: Backend, *, single: bool = False
) -> Array:
    """Turn a Gram matrix into scaled Euclidean distances, in place."""
    xp = backend.xp
    norms = xp.asarray(xp.linalg.diagonal(products), copy=True)
    noise = _noise(backend, single)

    def convert(strip: slice) -> None:
        # BLAS need not round the two halves of a diagonal block alike.
        products[strip, strip] = (products[strip, strip] + products[strip, strip].T) / 2
        both = norms[strip, None] + norms[None, :]
        squares = both - 2 * products[strip, :]
        squares = xp.where(squares > noise * both, squares, backend.zeros(()))
        products[strip, :] = xp.sqrt(squares) * scale

    backend.map(convert, backend.strips(products.shape[0]))
    return products


def distances_across(
    read: Callable[[int, slice], Array], sizes: tuple[int, int], entries: int, backend: Backend
) -> tuple[Array, Array]:
    """Root mean square differences between two sets of rows, and whether all are finite.

    `read(k, columns)` gives those columns of set k.
    """
    xp, products = backend.xp, backend.zeros(sizes)
    norms = [backend.zeros((size,)) for size in sizes]
    for columns in spans(entries, backend.work_bytes // (32 * sum(sizes))):
        blocks = [read(k, columns) for k in (0, 1)]
        products += blocks[0] @ blocks[1].T
        norms = [total + xp.vecdot(x, x) for total, x in zip(norms, blocks, strict=True)]
    both = norms[0][:, None] + norms[1]
    squares = both - 2 * products
    squares = xp.where(squares > _noise(backend) * both, squares, 0.0)
    return xp.sqrt(squares / entries), xp.all(xp.isfinite(both))


def _noise(backend: Backend, single: bool = False) -> float:
    """Below this share of the norms a squared distance is rounding: equal rows give exactly 0."""
    return 2.0**-42 if backend.has_float64 and not single else 2.0**-18
