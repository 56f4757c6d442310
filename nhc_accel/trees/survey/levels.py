"""Which cuts to offer beside the best, and the tree that a cut makes."""

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.constants import MOST_AGREEMENT, MOST_LEVELS
from nhc_accel.maths.clusters import nearest_among
from nhc_accel.maths.ward import Dendrogram
from nhc_accel.trees.assembly import Clustering, Cuts, assembled
from nhc_accel.trees.interface import TreeOptions, Verdict
from nhc_accel.trees.survey.cuts import shares_parted
from nhc_accel.trees.tree import Decider, StopReason


def agreement(dendrogram: Dendrogram, clusters: int) -> np.ndarray:
    """The adjusted Rand index of each cut with this one.

    The cuts are nested, so it depends only on the shares of pairs that they keep together.
    """
    together = 1 - shares_parted(dendrogram)
    finer, coarser = (pick(together, together[clusters - 2]) for pick in (np.minimum, np.maximum))
    return 2 * finer * (1 - coarser) / np.maximum(finer + coarser - 2 * finer * coarser, 1e-12)


def offered_counts(dendrogram: Dendrogram, scores: np.ndarray, count: int) -> list[int]:
    """`count`, and then the cuts that have the best scores for how much they differ from those."""
    counts, nearest = [count], np.zeros(len(scores))
    while len(counts) < MOST_LEVELS:
        if counts[-1] > 1:
            nearest = np.maximum(nearest, agreement(dendrogram, counts[-1])[: len(scores)])
        worth = np.where(nearest <= MOST_AGREEMENT, scores**2 * (1 - nearest), 0)
        if not worth.any():
            break
        counts.append(2 + int(worth.argmax()))
    return counts


def clustering_at(
    cuts: Cuts, count: int, options: TreeOptions, backend: Backend, root: Verdict
) -> Clustering:
    """The cut into `count` clusters. If one cluster is left, its node records `root`.

    The points of clusters that are too small, or all isolated, follow their nearest other point at
    every level, so the levels stay nested.
    """
    ward, least = cuts.dendrogram, options.min_cluster_size
    assert ward is not None
    assert cuts.scores is not None
    assert cuts.isolated is not None
    labels, place = ward.labels(count), np.arange(len(ward.order))
    small = ((np.bincount(labels) < least) | (np.bincount(labels, ~cuts.isolated) == 0))[labels]
    if small.any() and not small.all():
        distances = backend.asarray(cuts.distances, backend.real)
        place[small] = nearest_among(distances, place[small], place[~small], backend)

    def paths_at(clusters: int) -> np.ndarray:
        whole = ward.paths(clusters)[0][place[cuts.points]]
        depth = options.max_depth
        return whole if depth is None else np.array([path[:depth] for path in whole], object)

    counts = offered_counts(ward, cuts.scores, count)
    numbered = (np.unique(paths_at(k), return_inverse=True)[1] for k in counts)
    levels = {x.max(): x for x in numbered if np.bincount(x).min() >= least or not x.any()}
    paths, heights = paths_at(count), ward.paths(count)[1]
    verdicts = {path: Verdict(True, Decider.WARD, height) for path, height in heights.items()}
    leaves = set(paths)
    for leaf in leaves:
        reason = "max_depth" if leaf in heights else StopReason.AT_THE_CUT
        verdicts[leaf] = Verdict(False, None, stop_reason=reason) if len(leaves) > 1 else root
    found = assembled(paths, verdicts, cuts.points < 0, [levels[k] for k in sorted(levels)])
    return found._replace(cuts=cuts)
