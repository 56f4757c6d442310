"""Ward's dendrogram, and the silhouettes of its cuts."""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host


class WardCuts:
    """Ward's merges of points at these NumPy distances, by SciPy. Time and memory are m^2.

    Attributes:
        order: the points in an order in which every cluster is a run.
        runs: the start, border and stop in `order` of each split, from the top down.
        heights: the height of each split's merge, so descending.
    """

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
        self.runs, self.heights = np.array(runs), merges[::-1, 2]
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
