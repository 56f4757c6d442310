"""Whether a series changes at all: its own order against shuffled ones."""

from itertools import pairwise

import numpy as np

from nhc_accel.maths.clusters import cluster_means
from nhc_accel.trees.series import Series

_SHUFFLES = 399
# Shuffling stops once this many orders have looked as changeful as the true one.
_ENOUGH = 20


def independent(series: Series) -> np.ndarray:
    """The positions, in a series that is in time order, of windows that share no samples."""
    ends = [*series.starts, len(series.times)]
    return np.concatenate([np.arange(a, b, series.span) for a, b in pairwise(ends)])


def change_p_value(points: np.ndarray, series: Series, seed: int) -> float:
    """Of two statistics together: how alike neighbours are, and the best single change point.

    Each recording is centred and shuffled by itself.
    """
    starts, size = series.starts, len(points)
    sizes = np.diff(starts, append=size)
    numbers = np.repeat(range(len(starts)), sizes)
    points = points - cluster_means(points, numbers)[numbers]
    before, whole = np.arange(size) - starts[numbers] + 1, sizes[numbers]
    weights = np.where(before < whole, whole / np.maximum(before * (whole - before), 1), 0)

    def statistics(course: np.ndarray) -> np.ndarray:
        running = np.cumsum(course, axis=0)
        alike = np.vecdot(course[:-1], course[1:]) @ (before < whole)[:-1]
        return np.array(
            [alike, np.maximum.reduceat(np.vecdot(running, running) * weights, starts).sum()]
        )

    generator, found, reached = np.random.default_rng(seed), statistics(points), np.zeros(2)
    for shuffles in range(1, _SHUFFLES + 1):
        shuffled = points[np.argsort(numbers + generator.random(size))]
        reached += statistics(shuffled) >= found - 1e-9 * np.abs(found)
        if reached.min() >= _ENOUGH:
            return min(1.0, 2 * reached.min() / shuffles)
    return min(1.0, 2 * (1 + reached.min()) / (1 + _SHUFFLES))
