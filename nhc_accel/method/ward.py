"""Dendrograms, Ward's among them, and what can be read from all of their cuts at once.

"The cut into K clusters" makes the K - 1 highest splits. An array "for each cut" has entry k for
the cut into k + 2 clusters.
"""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.kernels import choose_backend
from nhc_accel.kernels.portable.ward import merges_in_rounds


class Dendrogram:
    """A binary tree over m points.

    Attributes:
        merges: (m - 1, 3), bottom up. A row (a, b, height) joins the clusters that hold points a
            and b. Clusters may also go by their numbers in a SciPy linkage.
        order: the points, listed so that the members of every cluster are consecutive.
        splits: (m - 1, 3), top down. A row (start, border, stop) divides order[start:stop] into
            order[start:border] and order[border:stop].
        heights: the height of each of the `splits`, so descending.
    """

    def __init__(self, merges: np.ndarray) -> None:
        size = len(merges) + 1
        children, sizes = _linked(merges)
        root = 2 * size - 2
        starts = [0] * (root + 1)
        splits = []
        for step, (left, right) in enumerate(reversed(children)):
            start = starts[root - step]
            border = start + sizes[left]
            starts[left] = start
            starts[right] = border
            splits.append((start, border, border + sizes[right]))

        self.merges = merges
        self.heights = merges[::-1, 2]
        self.splits = np.array(splits, np.int64).reshape(-1, 3)
        self._place_in_order = np.array(starts[:size])
        self.order = self._place_in_order.argsort()

    def labels(self, clusters: int) -> np.ndarray:
        """Each point's label in the cut into this many clusters."""
        borders = np.sort(self.splits[: clusters - 1, 1])
        return borders.searchsorted(self._place_in_order, side="right")

    def paths(self, clusters: int) -> tuple[np.ndarray, dict[str, float]]:
        """Each point's path in the cut into this many clusters, and each split's height by path."""
        path_of = {(0, len(self.order)): ""}
        heights = {}
        made = self.splits[: clusters - 1].tolist()
        for (start, border, stop), height in zip(made, self.heights.tolist(), strict=False):
            path = path_of.pop((start, stop))
            path_of[start, border] = path + "0"
            path_of[border, stop] = path + "1"
            heights[path] = height
        leaves = np.array([path_of[span] for span in sorted(path_of)], object)
        return leaves[self.labels(clusters)], heights

    @property
    def branch_sizes(self) -> np.ndarray:
        """(m - 1, 2): the sizes of the two branches of each split."""
        return np.diff(self.splits)

    def silhouettes(self, distances: Array, most_clusters: int, backend: Backend) -> np.ndarray:
        """Three means over the points for each cut, as (3, most_clusters - 1).

        They are of Rousseeuw's silhouette by the (m, m) `distances`, of its square, and of the
        summed distance to the members of the point's own cluster.
        """
        splits = self.splits[: most_clusters - 1]
        totals = backend.kernels.cut_silhouettes(distances, self.order, splits)
        return np.asarray(to_host(totals), np.float64).T / len(self.order)

    def shares_parted(self) -> np.ndarray:
        """For each cut, the share of the pairs of points that it puts in different clusters."""
        size = len(self.order)
        return np.cumsum(2 * self.branch_sizes.prod(axis=1)) / (size * (size - 1))

    def agreement(self, clusters: int) -> np.ndarray:
        """For each cut, its adjusted Rand index with the cut into this many clusters.

        Cuts are nested. If the finer of two keeps a share f of the pairs together, and the coarser
        a share c, the index is 2 f (1 - c) / (f + c - 2 f c).
        """
        together = 1 - self.shares_parted()
        f = np.minimum(together, together[clusters - 2])
        c = np.maximum(together, together[clusters - 2])
        return 2 * f * (1 - c) / np.maximum(f + c - 2 * f * c, 1e-12)

    def full_clusters(
        self, least_size: int, is_isolated: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each cut: how many clusters are full, and their share of the points not isolated.

        A cluster is full if it has `least_size` points, of which one is not isolated.
        """
        usual_before = np.append(0, np.cumsum(~is_isolated[self.order]))
        # The columns are a split's two branches, which it adds, and their parent, which it removes.
        starts = self.splits[:, [0, 1, 0]]
        stops = self.splits[:, [1, 2, 2]]
        change = np.array([1, 1, -1])
        usual = usual_before[stops] - usual_before[starts]
        usual = np.where(stops - starts >= least_size, usual, 0)
        in_the_root = usual[0, 2]
        counts = (in_the_root > 0) + np.cumsum((usual > 0) @ change)
        return counts, (in_the_root + np.cumsum(usual @ change)) / usual_before[-1]

    def smaller_branch(self, split: int) -> np.ndarray:
        """The points of the smaller branch of this row of `splits`."""
        start, border, stop = self.splits[split]
        return min(self.order[start:border], self.order[border:stop], key=len)

    def split_between(self, first: int, second: int) -> int:
        """The row of `splits` that parts these two points."""
        low, high = sorted(self._place_in_order[[first, second]])
        return int(np.argmax((low < self.splits[:, 1]) & (self.splits[:, 1] <= high)))

    def brought_forward(self, split: int, clusters: int) -> "Dendrogram":
        """The tree in which a later `split` comes next after the cut into `clusters`.

        It then sets its smaller branch apart from the cluster that holds it.
        """
        # Each split as the first point of each of its branches.
        pairs = self.order[self.splits[:, :2]]
        branch = self.smaller_branch(split)
        # A higher split may name a branch by one of the points that are leaving it.
        staying = next(point for point in pairs[split] if point not in branch)
        higher = pairs[:split]
        higher[np.isin(higher, branch)] = staying
        moving = slice(clusters - 1, split + 1)
        pairs[moving] = np.roll(pairs[moving], 1, axis=0)
        return Dendrogram(np.column_stack([pairs, self.heights])[::-1])


def _linked(merges: np.ndarray) -> tuple[list[tuple[int, int]], list[int]]:
    """The two children of each merge and the size of every cluster, numbered as in SciPy.

    A union-find structure keeps track of the cluster that holds each point.
    """
    size = len(merges) + 1
    parent = list(range(2 * size - 1))
    sizes = [1] * size
    children = []

    def cluster_of(node: int) -> int:
        while parent[node] != node:
            parent[node] = parent[parent[node]]
            node = parent[node]
        return node

    for a, b in merges[:, :2].astype(int).tolist():
        left, right = sorted((cluster_of(a), cluster_of(b)))
        parent[left] = parent[right] = len(sizes)
        sizes.append(sizes[left] + sizes[right])
        children.append((left, right))
    return children, sizes


def ward(distances: Array, backend: Backend) -> Dendrogram:
    """Ward's tree of points at these (m, m) distances, in time and memory m^2.

    It merges the two clusters with the least height, which for sizes a and b and means x and y is
    sqrt(2 a b / (a + b)) ||x - y||.
    """
    return Dendrogram(backend.kernels.ward_merges(distances))


def ward_of_clusters(squares: np.ndarray, sizes: np.ndarray) -> Dendrogram:
    """Ward's tree of clusters of these sizes, from the squared distances between their means."""
    squares = np.where(np.eye(len(sizes), dtype=bool), 0, squares)
    return Dendrogram(merges_in_rounds(squares, sizes, choose_backend()))
