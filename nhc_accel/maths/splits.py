"""Dividing a group in two. A split is a NumPy mask that is True on branch 1."""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.maths.diagonals import add_to_diagonal
from nhc_accel.maths.eigen import leading_eigenpairs, leading_vector
from nhc_accel.maths.ward import ward

SPLITS = ("distance", "laplacian")
_POLISH_STEPS = 12
_MOST_ANCHORS = 1000


def oriented(side: np.ndarray) -> np.ndarray:
    """The same split with the first network on branch 0."""
    return side != side[0]


def spectral_split(distances: Array, split: str, backend: Backend, *, seed: int = 0) -> np.ndarray:
    """Signs of the top eigenvector of -D or of diag(D 1) - D. Overwrites `distances`."""
    distances *= -1.0
    if split == "laplacian":
        add_to_diagonal(distances, -backend.xp.sum(distances, axis=1), backend)
    vector = leading_vector(distances, backend, seed=seed)
    # Entries that are zero but for rounding join the first clear one, whatever the solver's sign.
    sizes = np.abs(vector)
    noise = sizes.max() * max(1e-9, 8 * backend.epsilon)
    return vector < -noise if vector[(sizes > noise).argmax()] > 0 else vector > noise


def ward_split(distances: Array, backend: Backend) -> np.ndarray:
    """The two groups that Ward's method merges last."""
    return oriented(ward(distances, backend).labels(2) > 0)


def classical_scaling(distances: Array, backend: Backend) -> Array:
    """The Gram matrix of centred points at these distances. Overwrites `distances`."""
    distances *= distances
    means = backend.xp.mean(distances, axis=0)
    distances -= means[:, None]
    distances -= means[None, :] - backend.xp.mean(means)
    distances *= -0.5
    return distances


def plane(distances: np.ndarray, anchors: np.ndarray, host: Backend, count: int = 2) -> np.ndarray:
    """Classical scaling of at most 1,000 `anchors` on `count` axes, and the rest by their
    distances from those (Gower 1968)."""
    anchors = anchors[:: len(anchors) // _MOST_ANCHORS + 1]
    squares = np.asarray(distances[:, anchors], np.float64) ** 2
    products = classical_scaling(np.sqrt(squares[anchors]), host)
    values, vectors = leading_eigenpairs(products, min(count, len(anchors)), host, tolerance=1e-6)
    kept = values > 1e-12 * abs(values[0])
    axes = vectors[:, kept] * np.sign(vectors[0, kept] + 1e-300) / np.sqrt(values[kept])
    points = np.zeros((len(distances), count))
    points[:, : axes.shape[1]] = (squares[anchors].mean(axis=0) - squares) @ axes / 2
    return points


def two_means(
    points: Array, starts: np.ndarray, backend: Backend, *, is_gram: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Polish each row of `starts` by 2-means steps on centred points, or on their Gram matrix.

    Returns the splits and their between-branch sums of squares. The number of steps is fixed so
    that a device is never waited for between them.
    """
    xp = backend.xp
    size = starts.shape[1]

    def pull(side: Array) -> tuple[Array, Array, Array]:
        """Each point's product with the sum of branch 1, that sum's squared norm, its count."""
        products = side @ points if is_gram else (side @ points) @ points.T
        norm = xp.sum(products * side, axis=1, keepdims=True)
        return products, norm, xp.sum(side, axis=1, keepdims=True)

    side = backend.asarray(starts, backend.real)
    for _ in range(_POLISH_STEPS):
        products, norm, count = pull(side)
        moved = xp.astype(products > norm * (1 / count - 1 / (size - count)) / 2, backend.real)
        new_count = xp.sum(moved, axis=1, keepdims=True)
        side = xp.where((new_count > 0) & (new_count < size), moved, side)
    _, norm, count = pull(side)
    result = to_host(xp.concat([side, norm * size / (count * (size - count))], axis=1))
    return result[:, :-1] > 0, result[:, -1]


def best_cuts(scores: np.ndarray) -> np.ndarray:
    """For each centred column, the threshold split with the least within-branch scatter."""
    size = len(scores)
    rows, below = scores.T, np.arange(1.0, size)
    running = np.sort(rows)[:, :-1].cumsum(axis=1)
    cuts = (running * running / (below * below[::-1])).argmax(axis=1)
    return rows.argsort(kind="stable").argsort() > cuts[:, None]


def first_best(scores: np.ndarray) -> int:
    """The first position that reaches the maximum but for rounding, so that back ends agree."""
    return int(np.argmax(scores >= scores.max() - 1e-6 * abs(scores.max())))
