"""Dendrograms, Ward's among them, and the silhouettes of their cuts."""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.kernels import choose_backend
from nhc_accel.kernels.portable.ward import merges_in_rounds


class Dendrogram:
    """From `merges`, bottom up: a row of (a, b, height) joins the clusters that hold points a and
    b. Clusters may also go by their numbers in a SciPy linkage.

    Attributes:
        order: the points in an order in which every cluster is a run.
        runs: the start, border and stop in `order` of each split, from the top down.
        heights: the height of each split's merge, so descending.
    """

    def __init__(self, merges: np.ndarray) -> None:
        size = len(merges) + 1
        parent, counts, children = list(range(2 * size - 1)), [1] * size, []

        def cluster_of(node: int) -> int:
            while parent[node] != node:
                parent[node] = parent[parent[node]]
                node = parent[node]
            return node

        for a, b in merges[:, :2].astype(int).tolist():
            left, right = sorted((cluster_of(a), cluster_of(b)))
            parent[left] = parent[right] = len(counts)
            counts.append(counts[left] + counts[right])
            children.append((left, right))
        starts, runs = [0] * (2 * size - 1), []
        for step, (left, right) in enumerate(reversed(children)):
            start = starts[left] = starts[2 * size - 2 - step]
            border = starts[right] = start + counts[left]
            runs.append((start, border, border + counts[right]))
        self.merges, self.heights = merges, merges[::-1, 2]
        self.runs = np.array(runs, np.int64).reshape(-1, 3)
        self._places = np.array(starts[:size])
        self.order = self._places.argsort()

    def labels(self, clusters: int) -> np.ndarray:
        return np.sort(self.runs[: clusters - 1, 1]).searchsorted(self._places, side="right")

    def paths(self, clusters: int) -> tuple[np.ndarray, dict[str, float]]:
        """Each point's path in the cut into this many clusters, and each split's height."""
        path_of, heights = {(0, len(self.order)): ""}, {}
        for (start, border, stop), height in zip(
            self.runs[: clusters - 1].tolist(), self.heights.tolist(), strict=False
        ):
            path = path_of.pop((start, stop))
            path_of[start, border], path_of[border, stop] = path + "0", path + "1"
            heights[path] = height
        leaves = np.array([path_of[run] for run in sorted(path_of)], object)
        return leaves[self.labels(clusters)], heights

    def silhouettes(self, distances: Array, most: int, backend: Backend) -> np.ndarray:
        """Three rows for the cuts into 2 to `most` clusters, by any `distances` on the back end.

        They are means over the points: of Rousseeuw's silhouette, of its square, and of the summed
        distance to the members of the point's own cluster.
        """
        totals = backend.kernels.cut_silhouettes(distances, self.order, self.runs[: most - 1])
        return np.asarray(to_host(totals), np.float64).T / len(self.order)

    def smaller_branch(self, split: int) -> np.ndarray:
        start, border, stop = self.runs[split]
        return min(self.order[start:border], self.order[border:stop], key=len)

    def brought_forward(self, split: int, clusters: int) -> "Dendrogram":
        """With the smaller branch of a later split set apart next after the cut into `clusters`."""
        pairs, branch = self.order[self.runs[:, :2]], self.smaller_branch(split)
        # The splits above it may name their branch by one of its points, which no longer holds.
        outside = next(point for point in pairs[split] if point not in branch)
        pairs[:split][np.isin(pairs[:split], branch)] = outside
        pairs[clusters - 1 : split + 1] = np.roll(pairs[clusters - 1 : split + 1], 1, axis=0)
        return Dendrogram(np.column_stack([pairs, self.heights])[::-1])


def ward(distances: Array, backend: Backend) -> Dendrogram:
    """Ward's merges of points at these distances. Time and memory are m^2."""
    return Dendrogram(backend.kernels.ward_merges(distances))


def ward_of_clusters(squares: np.ndarray, sizes: np.ndarray) -> Dendrogram:
    """Ward's merges of clusters of these sizes, from the squared distances between their means."""
    from_itself = np.eye(len(sizes), dtype=bool)
    return Dendrogram(merges_in_rounds(np.where(from_itself, 0, squares), sizes, choose_backend()))
