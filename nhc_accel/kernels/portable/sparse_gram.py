"""The Gram matrix of sparse rows, at the cost of the entries that share a column."""

from itertools import pairwise
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans

# A column that this share of the rows use is multiplied faster as a dense one.
_DENSE_SHARE = 1 / 12


def sparse_gram(rows: Any, backend: Backend) -> Array:
    """X X^T, as the sum over X's columns of their outer products. A column is rare or common."""
    m = rows.shape[0]
    # In this order, since SciPy's `astype` would first sort each row.
    by_column = rows.tocsc().astype(np.float64)
    counts = np.diff(by_column.indptr)
    is_common = counts >= max(2, _DENSE_SHARE * m)
    total = backend.kernels.rare_products(by_column[:, np.flatnonzero(~is_common & (counts > 1))])
    # A column with one entry adds only to the diagonal.
    alone = by_column.indptr[:-1][counts == 1]
    squares = np.bincount(by_column.indices[alone], by_column.data[alone] ** 2, m)
    total += backend.eye(m) * backend.asarray(squares, backend.real)
    common = by_column[:, np.flatnonzero(is_common)]
    if common.shape[1]:

        def read(columns: slice) -> Array:
            return backend.asarray(common[:, columns].toarray(), backend.real)

        total += backend.kernels.gram(read, common.shape, slow_reads=True)
    return total


def squared_norms(rows: Any) -> np.ndarray:
    """Those of the rows of a CSR matrix, in float64."""
    squares = np.square(rows.data, dtype=np.float64)
    return np.array([squares[start:stop].sum() for start, stop in pairwise(rows.indptr.tolist())])


def rare_products(columns: Any, backend: Backend) -> Array:
    """The sum of the columns' outer products, (m, m).

    Each column is padded with zeros to a power of two entries, so that those of one size form a
    dense block.
    """
    xp = backend.xp
    m = columns.shape[0]
    counts = np.diff(columns.indptr)
    total = backend.zeros((m * m,))
    padded = 2 ** np.ceil(np.log2(np.maximum(counts, 1))).astype(int)
    for size in np.unique(padded).tolist():
        alike = np.flatnonzero(padded == size)
        slots = np.arange(size)
        for span in spans(len(alike), backend.work_bytes // (64 * size * size)):
            starts = columns.indptr[alike[span], None]
            used = slots < counts[alike[span], None]
            places = starts + slots * used
            rows = backend.asarray(columns.indices[places].astype(np.int64))
            values = backend.asarray(columns.data[places] * used, backend.real)
            cells = xp.reshape(rows[:, :, None] * m + rows[:, None, :], (-1,))
            products = xp.reshape(values[:, :, None] * values[:, None, :], (-1,))
            total += _added_at(cells, products, m * m, backend)
    return xp.reshape(total, (m, m))


def _added_at(places: Array, values: Array, size: int, backend: Backend) -> Array:
    """A weighted `bincount`, which the Array API lacks."""
    # Torch's `bincount` raises on CUDA if the user has asked for deterministic algorithms.
    if hasattr(backend.xp, "index_add"):
        return backend.zeros((size,)).index_add_(0, places, values)
    if hasattr(backend.xp, "bincount"):
        return backend.xp.bincount(places, weights=values, minlength=size)
    return backend.asarray(np.bincount(to_host(places), to_host(values), size), backend.real)
