"""k-means on NumPy points in a few dimensions, by Lloyd's steps."""

import numpy as np

_POLISHING_STEPS = 10
_STARTS = 8
_MOST_STEPS = 30


def nearest_centres(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """For each of (g, d) points, the position of the nearest of (K, d) centres."""
    return (np.dot(points, centres.T) - np.vecdot(centres, centres) / 2).argmax(axis=1)


def k_means(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Lloyd's k-means steps on (g, d) NumPy points, from `labels`. No cluster is ever emptied."""
    sizes = np.bincount(labels)
    clusters = np.arange(len(sizes))[:, None]
    for _ in range(_POLISHING_STEPS):
        means = np.dot(clusters == labels, points) / sizes[:, None]
        nearest = nearest_centres(points, means)
        if nearest.tobytes() == labels.tobytes():
            break
        sizes = np.bincount(nearest)
        if np.count_nonzero(sizes) < len(means):
            break
        labels = nearest
    return labels


def best_centres(points: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Up to `count` centres for (g, d) points: the best of several runs, made side by side."""
    centres = _spread_out_starts(points, count, seed)
    clusters = np.arange(count)[:, None]
    labels = None
    for _ in range(_MOST_STEPS):
        # (starts, count, g). The nearest centre c to x has the largest <x, c> - ||c||^2 / 2.
        nearness = centres @ points.T - np.vecdot(centres, centres)[:, :, None] / 2
        nearest = nearness.argmax(axis=1)
        if labels is not None and np.array_equal(nearest, labels):
            break
        labels = nearest
        is_member = (labels[:, None, :] == clusters).astype(points.dtype)
        sizes = is_member.sum(axis=2, keepdims=True)
        centres = np.where(sizes > 0, is_member @ points / np.maximum(sizes, 1), centres)
    best = nearness.max(axis=1).sum(axis=1).argmax()
    return centres[best, sizes[best, :, 0] > 0]


def _spread_out_starts(points: np.ndarray, count: int, seed: int) -> np.ndarray:
    """(starts, count, d), by k-means++ (Arthur and Vassilvitskii 2007).

    Each centre is a point, drawn with a chance that goes as its squared distance from those so far.
    """
    draws = np.random.default_rng(seed).random((count, _STARTS, 1))
    norms = np.vecdot(points, points)
    chances = np.ones((_STARTS, len(points)))
    least = np.full_like(chances, np.inf)
    centres = np.empty((_STARTS, count, points.shape[1]))
    for k in range(count):
        running = chances.cumsum(axis=1)
        chosen = (running >= draws[k] * running[:, -1:]).argmax(axis=1)
        centres[:, k] = points[chosen]
        squares = norms[chosen, None] - 2 * points[chosen] @ points.T + norms
        chances = least = np.minimum(least, np.maximum(squares, 0))
    return centres
