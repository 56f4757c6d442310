"""Ward's merges, many at a time.

Two clusters that are each other's nearest will merge whatever happens elsewhere (Murtagh 1983), so
each round merges all such pairs. Only each cluster's nearest other leaves the device.
"""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host

# The last rounds merge few pairs each. Once this share of the clusters is left, or this many, the
# host finishes, for a download of under m^2 / 3 bytes.
_SHARE_FOR_THE_HOST, _MOST_FOR_THE_HOST = 0.2, 400


def merges_in_rounds(squares: Array, sizes: np.ndarray, backend: Backend) -> np.ndarray:
    """From the squared distances between the means of clusters of these sizes."""
    size, sizes, points = len(sizes), sizes.astype(np.float64), np.arange(len(sizes))
    floors, merges = np.zeros(size), [np.empty((0, 3))]
    while len(sizes) > 1:
        if len(sizes) <= min(_SHARE_FOR_THE_HOST * size, _MOST_FOR_THE_HOST):
            backend = backend.host
            squares = backend.asarray(squares, backend.real)
        first, second, costs = _reciprocal_pairs(squares, sizes, backend)
        # Rounding must not put a merge below those that it builds on.
        heights = np.max([np.sqrt(np.maximum(costs, 0)), floors[first], floors[second]], axis=0)
        merges.append(np.column_stack([points[first], points[second], heights]))

        partner, kept = np.arange(len(sizes)), np.delete(np.arange(len(sizes)), second)
        share, spread = np.zeros((2, len(sizes)))
        together = sizes[first] + sizes[second]
        partner[first], share[first] = second, sizes[second] / together
        spread[first] = costs / (2 * together)
        squares = _merged(squares, kept, partner[kept], share[kept], spread[kept], backend)
        sizes[first], floors[first] = together, heights
        sizes, points, floors = sizes[kept], points[kept], floors[kept]
    found = np.concatenate(merges)
    return found[np.argsort(found[:, 2], kind="stable")]


def _reciprocal_pairs(
    squares: Array, sizes: np.ndarray, backend: Backend
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs to merge, and their squared heights. `squares` are between the clusters' means."""
    xp, position = backend.xp, np.arange(len(sizes))
    halves, places = backend.asarray(0.5 / sizes, backend.real), backend.asarray(position)
    costs = xp.where(places[:, None] == places, xp.inf, squares / (halves[:, None] + halves))
    both = xp.stack([xp.astype(xp.argmin(costs, axis=1), backend.real), xp.min(costs, axis=1)])
    nearest, least = to_host(both).astype(np.float64)
    nearest = nearest.astype(np.int64)
    first = np.flatnonzero((nearest[nearest] == position) & (position < nearest))
    if not len(first):
        # The two halves of the matrix are rounded apart, which can leave a ring of near ties.
        first = np.array([least.argmin()])
    return first, nearest[first], least[first]


def _merged(
    squares: Array,
    kept: np.ndarray,
    partners: np.ndarray,
    shares: np.ndarray,
    spreads: np.ndarray,
    backend: Backend,
) -> Array:
    """Squared distances after each kept mean moves this share of the way to its partner."""
    xp, indices = backend.xp, backend.asarray(np.stack([kept, partners]))
    table = backend.asarray(np.stack([1 - shares, shares, spreads]), backend.real)
    for _ in range(2):
        own, other = (xp.take(squares, indices[k, :], axis=0) for k in (0, 1))
        own *= table[0, :, None]
        other *= table[1, :, None]
        own += other
        own -= table[2, :, None]
        squares = own.T
    return squares
