"""Which cuts to offer beside the best, and the tree that a cut makes."""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import MOST_AGREEMENT, MOST_LEVELS
from nhc_accel.trees.assembly import Clustering, assembled
from nhc_accel.trees.interface import FitData, Verdict
from nhc_accel.trees.outliers import still_unusual
from nhc_accel.trees.survey.cuts import ScoredCuts
from nhc_accel.trees.tree import Decider, StopReason


def offered_counts(cuts: ScoredCuts, first: int, most: int) -> list[int]:
    """`first`, and then the cuts that have the best scores for how much they differ from those."""
    counts, nearest = [first], np.zeros(len(cuts.scores))
    while len(counts) < most:
        nearest = np.maximum(nearest, cuts.agreement(counts[-1]))
        worth = np.where(nearest <= MOST_AGREEMENT, cuts.scores**2 * (1 - nearest), 0)
        worth[cuts.effects == 0] = 0
        if not worth.any():
            break
        counts.append(2 + int(worth.argmax()))
    return counts


def count_for(cuts: ScoredCuts, n_clusters: int) -> int | None:
    """The size of the first cut that has this many solid clusters; None if there is none."""
    exact = np.flatnonzero(cuts.solid == n_clusters)
    return 2 + int(exact[0]) if len(exact) and n_clusters > 1 else None


def _stand_ins(kept: np.ndarray, distances: Array, backend: Backend) -> np.ndarray:
    """Each network itself if it is `kept`, and otherwise the nearest that is."""
    stand_ins, candidates = np.arange(len(kept)), np.flatnonzero(kept)
    if not kept.all():
        block = backend.kernels.gather(distances, np.flatnonzero(~kept), candidates)
        stand_ins[~kept] = candidates[to_host(backend.xp.argmin(block, axis=1))]
    return stand_ins


def clustering_at(
    cuts: ScoredCuts,
    count: int | None,
    isolated: np.ndarray,
    data: FitData,
    backend: Backend,
    root: Verdict,
    structure: str,
) -> Clustering:
    """The cut into `count` clusters; or with None one cluster, whose node records `root`.

    The networks of clusters that are not solid follow their nearest other network at every level,
    so the levels stay nested.
    """
    distances, where = data.nearest_copy(backend)
    labels = cuts.ward.labels(count or 1)
    solid = (np.bincount(labels) >= data.options.min_cluster_size) & (
        np.bincount(labels, ~isolated) > 0
    )
    place = _stand_ins(solid[labels], distances, where)

    def paths_at(clusters: int) -> np.ndarray:
        return np.array(
            [x[: data.options.max_depth] for x in cuts.ward.paths(clusters)[0][place]], object
        )

    counts = offered_counts(cuts, count or cuts.best, MOST_LEVELS - (count is None))
    numbered = (np.unique(paths_at(k), return_inverse=True)[1] for k in [count or 1, *counts])
    levels = {x.max(): x for x in numbered if np.bincount(x).min() >= data.options.min_cluster_size}
    paths, heights = paths_at(count or 1), cuts.ward.paths(count or 1)[1]
    verdicts = {path: Verdict(True, Decider.WARD, height) for path, height in heights.items()}
    for leaf in set(paths):
        reason = "max_depth" if leaf in heights else StopReason.AT_THE_CUT
        verdicts[leaf] = Verdict(False, None, stop_reason=reason) if leaf else root
    outliers = still_unusual(distances, isolated, labels[place], where)
    return assembled(paths, verdicts, outliers, [levels[k] for k in sorted(levels)], structure)
