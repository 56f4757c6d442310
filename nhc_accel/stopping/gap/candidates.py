"""Partitions that are worth testing, and their silhouettes."""

import numpy as np

from nhc_accel.backends.backend import spans

_POLISH_STEPS = 10
_CACHED_ENTRIES = 2**15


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
    sizes, own = np.bincount(labels), (np.arange(len(labels)), labels)
    inside = sums[own] / np.maximum(sizes[labels] - 1, 1)
    means = sums / sizes
    means[own] = np.inf
    return float(_widths(inside, means.min(axis=1))[sizes[labels] > 1].sum() / len(labels))


class WardCuts:
    """Ward's dendrogram of some points. In its order each cluster is a run, so sums are cheap."""

    def __init__(self, distances: np.ndarray) -> None:
        from scipy.cluster.hierarchy import linkage
        from scipy.spatial.distance import squareform

        size = len(distances)
        merges = linkage(squareform(distances, checks=False), "ward")
        counts = [1] * size + merges[:, 3].astype(int).tolist()
        starts = [0] * (2 * size - 1)
        runs = []
        for step, (left, right) in enumerate(merges[::-1, :2].astype(int).tolist()):
            start = starts[left] = starts[2 * size - 2 - step]
            border = starts[right] = start + counts[left]
            runs.append((start, border, border + counts[right]))
        self._distances, self._runs, self._place = (
            distances,
            np.array(runs),
            np.array(starts[:size]),
        )

    def labels(self, clusters: int) -> np.ndarray:
        return np.sort(self._runs[: clusters - 1, 1]).searchsorted(self._place, side="right")

    def silhouettes(self, most: int) -> np.ndarray:
        """Of the cuts into 2 to `most` clusters.

        One half of a split cluster is as near to a point as the whole was, so the nearest other
        cluster of a cut is the nearest of all that were made up to then.
        """
        runs, size, order = self._runs[: most - 1], len(self._place), self._place.argsort()
        sizes = (runs[:, 1:] - runs[:, :-1]).reshape(-1, 1)
        halves, totals = np.arange(len(sizes))[:, None], np.zeros(len(runs))
        for span in spans(size, max(16, _CACHED_ENTRIES // size)):
            running = np.zeros((size + 1, span.stop - span.start))
            self._distances[order, span].cumsum(axis=0, out=running[1:])
            ends, before = running[runs], self._place[span] < runs[:, :, None]
            sums = (ends[:, 1:] - ends[:, :-1]).reshape(len(sizes), -1)
            holds = (before[:, 1:] != before[:, :-1]).reshape(sums.shape)
            outside = np.minimum.accumulate(np.where(holds, np.inf, sums / sizes))[1::2]
            own = np.maximum.accumulate(holds * halves)[1::2]
            others = sizes.take(own) - 1
            inside = sums[own, np.arange(own.shape[1])] / np.maximum(others, 1)
            totals += np.vecdot(_widths(inside, outside), others > 0)
        return totals / size

    def best(self, *limits: int) -> list[int]:
        """For each limit, the count up to it with the best silhouette."""
        scores = self.silhouettes(max(limits)).round(9)
        return [2 + int(scores[: most - 1].argmax()) for most in limits]
