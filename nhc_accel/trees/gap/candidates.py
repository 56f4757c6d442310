"""Partitions that are worth testing, and their silhouettes."""

import numpy as np

_POLISH_STEPS = 10


def polished(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """After k-means steps that empty no cluster."""
    sizes = np.bincount(labels)
    clusters = np.arange(len(sizes))[:, None]
    for _ in range(_POLISH_STEPS):
        means = np.dot(clusters == labels, points) / sizes[:, None]
        moved = (np.dot(points, means.T) - np.vecdot(means, means) / 2).argmax(axis=1)
        if moved.tobytes() == labels.tobytes():
            break
        if np.count_nonzero(sizes := np.bincount(moved)) < len(means):
            break
        labels = moved
    return labels


def _widths(inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    return (outside - inside) / np.maximum(np.maximum(inside, outside), 1e-300)


def silhouette(sums: np.ndarray, labels: np.ndarray) -> float:
    """Rousseeuw's mean silhouette, from each point's summed distance to each cluster."""
    sizes, at_home = np.bincount(labels), (np.arange(len(labels)), labels)
    inside = sums[at_home] / np.maximum(sizes[labels] - 1, 1)
    means = sums / sizes
    means[at_home] = np.inf
    return float(_widths(inside, means.min(axis=1))[sizes[labels] > 1].sum() / len(labels))
