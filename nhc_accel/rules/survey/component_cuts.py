"""Cuts of a tree that was grown in the principal components.

Ward's cuts of faint groups misplace many networks, so each finer cut is polished by k-means. It
lies within the rule's own clusters, but two such cuts need not nest in each other.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.method.clusters import cluster_means, numbered
from nhc_accel.method.distances import squares_apart
from nhc_accel.method.empty_space import neighbours_have_empty_space
from nhc_accel.method.ward import Dendrogram, ward_of_clusters
from nhc_accel.options import Options
from nhc_accel.rules.clustering import Clustering, Cuts, assembled
from nhc_accel.rules.survey.components import ScaledComponents
from nhc_accel.rules.tree import (
    Decider,
    StopReason,
    Tree,
    Verdict,
    highest_cut,
    labels_of,
    rising_heights,
    untested,
)


@dataclass(frozen=True, eq=False)
class CutsInComponents(Cuts):
    """The points have coordinates in place of distances.

    `points` has each network's row of `components.points`, as it does of D in other cuts.
    """

    components: ScaledComponents = field(kw_only=True)

    @property
    def most_clusters(self) -> int:
        """The means of more clusters than this would need more components."""
        return self.components.points.shape[1] + 1

    def has_empty_space(self, labels_of_points: np.ndarray, backend: Backend) -> bool:
        points = self.components.leading(labels_of_points.max() + 1)
        return neighbours_have_empty_space(points, labels_of_points)

    def finer(
        self, own: Clustering, count: int, options: Options, level: np.ndarray | None = None
    ) -> Clustering | None:
        """`own` divided into `count` clusters: those of `level`, or else by k-means.

        None if it has as many already, or if that would break a limit on sizes or depth.
        """
        if count <= len(own.clusters):
            return None
        if level is None:
            within = self.of_points(own.labels)
            rough = self.components.rough_partition(count, options.random_state, within)
            level = self.components.polished(rough, within)[self.points]
        cut = self.divided(own, level, options)
        sizes = np.bincount(cut.labels)
        return cut if len(sizes) == count and sizes.min() >= options.min_cluster_size else None

    def divided(
        self, own: Clustering, labels: np.ndarray, options: Options, test: Verdict | None = None
    ) -> Clustering:
        """Each leaf of `own` gets Ward's tree of the clusters of `labels` that lie in it.

        The new splits record the `test` that these labels passed, if there was one.
        """
        paths = own.paths
        verdicts = own.verdicts
        for leaf in own.clusters:
            members = own.tree[leaf].members
            parts = numbered(labels[members])
            if not parts.any():
                continue
            below, heights = self._tree_of_parts(members, parts).paths(parts.max() + 1)
            leaves = [(leaf + path)[: options.max_depth] for path in below]
            paths[members] = np.array(leaves, object)[parts]
            for path, height in heights.items():
                verdicts[leaf + path] = test or Verdict(True, Decider.WARD, height)
            for path in set(leaves):
                is_cut_short = path.removeprefix(leaf) in heights
                reason = StopReason.MAX_DEPTH if is_cut_short else StopReason.AT_THE_CUT
                verdicts[path] = untested(reason)
        return assembled(paths, verdicts, [])

    def heights(self, tree: Tree) -> dict[str, float]:
        """Each node's height as a merge of Ward's method in the components."""
        points = self.components.true_to_scale[self.points]

        def height_of(path: str) -> float:
            first, second = (tree[path + turn] for turn in "01")
            apart = points[first.members].mean(axis=0) - points[second.members].mean(axis=0)
            return math.sqrt(2 * first.size * second.size / tree[path].size * (apart @ apart))

        return rising_heights(tree, height_of)

    def coarser_levels(self, own: Clustering) -> list[np.ndarray]:
        """The cut above the largest jump in the heights of the splits, if there are several."""
        if len(own.clusters) < 3:
            return []
        heights = self.heights(own.tree)
        of_splits = np.sort([heights[x] for x, node in own.tree.items() if not node.is_leaf])[::-1]
        count = 2 + int((of_splits[:-1] / of_splits[1:]).argmax())
        return [labels_of(own.tree, highest_cut(own.tree, heights, count))]

    def _tree_of_parts(self, members: np.ndarray, parts: np.ndarray) -> Dendrogram:
        means = cluster_means(self.components.true_to_scale[self.points[members]], parts)
        return ward_of_clusters(squares_apart(means @ means.T), np.bincount(parts))
