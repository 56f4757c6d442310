"""Partitions that are worth testing, and their silhouettes."""

import numpy as np

from nhc_accel.stopping.gap.evidence import cluster_means

_POLISH_STEPS = 10


def polished(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """After k-means steps that empty no cluster."""
    for _ in range(_POLISH_STEPS):
        means = cluster_means(points, labels)
        moved = (points @ means.T - (means * means).sum(axis=1) / 2).argmax(axis=1)
        if (moved == labels).all() or not np.bincount(moved, minlength=len(means)).all():
            break
        labels = moved
    return labels


def silhouette(sums: np.ndarray, labels: np.ndarray) -> float:
    """Rousseeuw's mean silhouette, from each point's summed distance to each cluster."""
    sizes, own = np.bincount(labels), (np.arange(len(labels)), labels)
    inside = sums[own] / np.maximum(sizes[labels] - 1, 1)
    means = sums / sizes
    means[own] = np.inf
    outside = means.min(axis=1)
    widths = (outside - inside) / np.maximum(np.maximum(inside, outside), 1e-300)
    return float(widths[sizes[labels] > 1].sum() / len(labels))


class WardCuts:
    """Ward's dendrogram of some points. In its order each cluster is a run, so sums are cheap."""

    def __init__(self, distances: np.ndarray) -> None:
        from scipy.cluster.hierarchy import linkage
        from scipy.spatial.distance import squareform

        size = len(distances)
        merges = linkage(squareform(distances, checks=False), "ward")
        counts = [1] * size + merges[:, 3].astype(int).tolist()
        starts = [0] * (2 * size - 1)
        self._borders = np.empty(size - 1, np.int64)
        for step, (left, right) in enumerate(merges[::-1, :2].astype(int).tolist()):
            starts[left] = starts[2 * size - 2 - step]
            starts[right] = self._borders[step] = starts[left] + counts[left]
        self._scores: dict[int, float] = {}
        self._place = np.array(starts[:size])
        self._running = distances[:, np.argsort(self._place)]
        np.cumsum(self._running, axis=1, out=self._running)

    def labels(self, clusters: int) -> np.ndarray:
        return np.searchsorted(np.sort(self._borders[: clusters - 1]), self._place, side="right")

    def _silhouette(self, clusters: int) -> float:
        sums = self._running[
            :, np.sort(np.append(self._borders[: clusters - 1], len(self._place))) - 1
        ]
        sums[:, 1:] -= sums[:, :-1].copy()
        return silhouette(sums, self.labels(clusters))

    def best(self, most: int) -> int:
        """The count with the best silhouette: sought on a geometric grid, then on finer ones."""
        tried = {k: value for k, value in self._scores.items() if k <= most}
        low, high = 2, most
        while True:
            grid = (
                range(low, high + 1)
                if high - low < 16
                else set(np.geomspace(low, high, 16).round().astype(int).tolist())
            )
            fresh = [k for k in grid if k not in tried]
            tried |= {k: self._silhouette(k) for k in fresh}
            self._scores |= tried
            best = max(tried, key=lambda k: (round(tried[k], 9), -k))
            low = max((k for k in tried if k < best), default=best)
            high = min((k for k in tried if k > best), default=best)
            if not fresh or high - low <= 2:
                return best
