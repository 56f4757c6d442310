"""Ward's merges, many at a time.

Two clusters that are each other's nearest will merge whatever happens elsewhere (Murtagh 1983), so
each round merges all such pairs. Only each cluster's nearest other leaves the device.
"""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host

# The last rounds merge few pairs each. Once this share of the clusters is left, or this many, the
# host finishes, for a download of under m^2 / 10 bytes.
_SHARE_FOR_THE_HOST, _MOST_FOR_THE_HOST = 0.1, 200


def merges_in_rounds(squares: Array, sizes: np.ndarray, backend: Backend) -> np.ndarray:
    """From the squared distances between the means of clusters of these sizes."""
    size, sizes, points = len(sizes), sizes.astype(np.float64), np.arange(len(sizes))
    floors, merges = np.zeros(size), [np.empty((0, 3))]
    moves = np.stack([points, points, 0 * sizes, 0 * sizes, 0.5 / sizes])
    while len(sizes) > 1:
        if squares.shape[0] <= min(_SHARE_FOR_THE_HOST * size, _MOST_FOR_THE_HOST):
            backend = backend.host
            squares = backend.asarray(squares, backend.real)
        squares, nearest = backend.kernels.ward_round(squares, moves)
        first, second, costs = _reciprocal_pairs(to_host(nearest).astype(np.float64))
        # Rounding must not put a merge below those that it builds on.
        heights = np.max([np.sqrt(np.maximum(costs, 0)), floors[first], floors[second]], axis=0)
        merges.append(np.column_stack([points[first], points[second], heights]))

        together, moves = sizes[first] + sizes[second], np.zeros((5, len(sizes)))
        moves[:2] = np.arange(len(sizes))
        moves[1:4, first] = second, sizes[second] / together, costs / (2 * together)
        sizes[first], floors[first] = together, heights
        moves[4], kept = 0.5 / sizes, np.delete(np.arange(len(sizes)), second)
        sizes, points, floors, moves = sizes[kept], points[kept], floors[kept], moves[:, kept]
    found = np.concatenate(merges)
    return found[np.argsort(found[:, 2], kind="stable")]


def _reciprocal_pairs(found: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs to merge, and their squared heights."""
    nearest, least, position = found[0].astype(np.int64), found[1], np.arange(found.shape[1])
    first = np.flatnonzero((nearest[nearest] == position) & (position < nearest))
    if not len(first):
        # The two halves of the matrix are rounded apart, which can leave a ring of near ties.
        first = np.array([least.argmin()])
    return first, nearest[first], least[first]


def ward_round(squares: Array, moves: np.ndarray, backend: Backend) -> tuple[Array, Array]:
    xp, indices = backend.xp, backend.asarray(moves[:2].astype(np.int64))
    table = backend.asarray(np.vstack([1 - moves[2], moves[2:]]), backend.real)
    for _ in range(2):
        own, other = (xp.take(squares, indices[k, :], axis=0) for k in (0, 1))
        own *= table[0, :, None]
        other *= table[1, :, None]
        own += other
        own -= table[2, :, None]
        squares = own.T
    costs = squares / (table[3, :, None] + table[3, :])
    costs = xp.where(indices[0, :, None] == indices[0, :], xp.inf, costs)
    nearest = xp.astype(xp.argmin(costs, axis=1), backend.real)
    return squares, xp.stack([nearest, xp.min(costs, axis=1)])
