"""Sums over clusters of a matrix that has a row and a column for each network."""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.execution.store import ResidentRows

# Up to this many multiplications for each column, a product is faster than adding rows.
_SMALL_PRODUCT = 2**13
_TIE = 1e-4


def members_of(labels: np.ndarray) -> list[np.ndarray]:
    """The ascending positions of each label from 0 up."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def cluster_means(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    sizes = np.bincount(labels)
    if len(sizes) * len(labels) <= _SMALL_PRODUCT:
        return np.dot(np.arange(len(sizes))[:, None] == labels, points) / sizes[:, None]
    return np.array([points[members].mean(axis=0) for members in members_of(labels)])


def mean_rows(matrix: Array, labels: np.ndarray, backend: Backend) -> Array:
    """`cluster_means` on the back end."""
    sizes = np.bincount(labels)
    if len(sizes) * len(labels) <= _SMALL_PRODUCT:
        shares = (np.arange(len(sizes))[:, None] == labels) / sizes[:, None]
        return backend.asarray(shares, backend.real) @ matrix
    sums = backend.kernels.sums(ResidentRows(matrix, backend), members_of(labels))
    return sums / backend.asarray(sizes[:, None], backend.real)


def block_means(matrix: Array, labels: np.ndarray, backend: Backend) -> np.ndarray:
    """The mean of a symmetric matrix over each two clusters, on the host."""
    means = mean_rows(mean_rows(matrix, labels, backend).T, labels, backend)
    return np.array(to_host(means), np.float64)


def block_of(matrix: Array, members: np.ndarray, backend: Backend) -> tuple[Array, Backend]:
    """A copy of the rows and columns of `members`, and where work of its size belongs."""
    block = backend.kernels.gather(matrix, members, members)
    where = backend.for_matrix(len(members))
    return where.asarray(block, where.real), where


def distances_between_means(
    distances: Array, labels: np.ndarray, backend: Backend, counted: np.ndarray | None = None
) -> Array:
    """From the Euclidean distances between the clusters' members, or those that are `counted`."""
    xp = backend.xp
    if counted is not None and not counted.all():
        rows = np.flatnonzero(counted)
        distances, labels = backend.kernels.gather(distances, rows, rows), labels[rows]
    squares = mean_rows(mean_rows(distances * distances, labels, backend).T, labels, backend)
    within = xp.linalg.diagonal(squares)
    squares = (squares + squares.T - within[:, None] - within) / 2
    return xp.sqrt(xp.where(squares > 0, squares, 0.0))


def squares_apart(products: np.ndarray) -> np.ndarray:
    """Squared distances from inner products; infinite from a point to itself."""
    squares = products.diagonal()[:, None] + products.diagonal() - 2 * products
    np.fill_diagonal(squares, np.inf)
    return squares


def nearest_among(
    distances: Array, rows: np.ndarray, candidates: np.ndarray, backend: Backend
) -> np.ndarray:
    """For each of `rows`, its nearest of the `candidates`."""
    if not len(rows):
        return rows
    block = backend.kernels.gather(distances, rows, candidates)
    # An empty network is as far from one as from another, and rounding must not choose for it.
    xp = backend.xp
    is_nearest = block <= (1 + _TIE) * xp.min(block, axis=1, keepdims=True)
    return candidates[to_host(xp.argmax(xp.astype(is_nearest, xp.uint8), axis=1))]


def median_entry(matrix: Array, backend: Backend) -> float:
    flat = backend.xp.reshape(matrix, (-1,))
    middle = dict.fromkeys([(flat.shape[0] - 1) // 2, flat.shape[0] // 2])
    return float(np.mean([to_host(backend.kernels.order_statistic(flat, k)) for k in middle]))
