"""`n_clusters`: from the tree that a rule has grown to one with exactly that many leaves."""

import heapq
from dataclasses import replace

import numpy as np

from nhc_accel.maths.ward import WardCuts
from nhc_accel.trees.assembly import Clustering, assembled, verdict_of
from nhc_accel.trees.interface import FitData, Verdict
from nhc_accel.trees.tree import Decider, highest_cut, leaves_of, split_heights


def with_n_clusters(found: Clustering, data: FitData) -> Clustering:
    """Keeps the highest splits, or splits the leaves further by Ward's method on D."""
    count, tree, m = data.options.n_clusters, found.tree, data.edges.shape[0]
    if count is None or count == len(leaves := leaves_of(tree)):
        return found
    verdicts = {path: verdict_of(node) for path, node in tree.items()}
    if count < len(leaves):
        leaves = highest_cut(tree, split_heights(tree, data.host_distances, np.arange(m)), count)
    clusters = {path: tree[path].members for path in leaves}
    _split_further(clusters, verdicts, count, data)

    paths = np.empty(m, object)
    for path, members in clusters.items():
        paths[members] = path
        verdict = verdicts.get(path, Verdict(False, None))
        if path not in tree or not tree[path].is_leaf:
            verdicts[path] = replace(verdict, split=False, stop_reason="n_clusters")
    labels = np.unique(paths, return_inverse=True)[1]
    others = [level for level in found.levels or () if _nests_with(level, labels)]
    levels = sorted([labels, *others[:2]], key=np.max)
    return assembled(paths, verdicts, found.outliers, levels, found.structure)


def _nests_with(level: np.ndarray, labels: np.ndarray) -> bool:
    """Whether it is coarser or finer, and more than one cluster."""
    cells = len(np.unique(level * len(labels) + labels))
    return 0 < level.max() != labels.max() and cells == max(level.max(), labels.max()) + 1


def _split_further(
    clusters: dict[str, np.ndarray], verdicts: dict[str, Verdict], count: int, data: FitData
) -> None:
    """Splits the cluster whose top merge is highest, until there are `count`."""
    queue: list[tuple[float, str, np.ndarray]] = []
    unseen = list(clusters)
    while len(clusters) < count:
        for path in unseen:
            members = clusters[path]
            if len(members) > 1 and len(path) != data.options.max_depth:
                ward = WardCuts(data.host_distances[np.ix_(members, members)])
                if np.bincount(side := ward.labels(2)).min() >= data.options.min_cluster_size:
                    heapq.heappush(queue, (-ward.heights[0], path, side > 0))
        if not queue:
            raise ValueError(
                f"n_clusters={count} cannot be reached: the tree ends at {len(clusters)} within "
                "min_cluster_size and max_depth. Relax those, or ask for fewer clusters."
            )
        lowered, path, side = heapq.heappop(queue)
        members, unseen = clusters.pop(path), [path + "0", path + "1"]
        clusters |= dict(zip(unseen, (members[~side], members[side]), strict=True))
        verdicts[path] = Verdict(True, Decider.WARD, -lowered)
