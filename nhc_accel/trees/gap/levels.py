"""Which of the nested partitions to offer, and which of them is the best supported."""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import RESOLVED_SHARE, SILHOUETTE_TIE, SMALLEST_GROUP, UNUSUAL_SHARE
from nhc_accel.maths.clusters import block_of, cluster_means, mean_rows
from nhc_accel.trees.gap.candidates import silhouette
from nhc_accel.trees.gap.growth import Growth
from nhc_accel.trees.tree import StopReason


def best_levels(
    paths: np.ndarray, growth: Growth, distances: Array, backend: Backend
) -> tuple[list[np.ndarray], int]:
    """Up to three levels as each network's path, coarse to fine, and the best one's position."""
    leaves, leaf_of = np.unique(paths, return_inverse=True)
    candidates: list[np.ndarray] = []
    for count, step in enumerate(growth.steps, 1):
        level = np.array([_ancestor(leaf, growth, count) for leaf in leaves], object)
        # Joining leaves can undo a step.
        if step.supported and len(set(level)) > (len(set(candidates[-1])) if candidates else 1):
            candidates.append(level)
    if len(candidates) < 2:
        return [paths], 0

    core = np.flatnonzero(~growth.aside)
    core_leaf, sizes = leaf_of[core], np.bincount(leaf_of[core])
    block, where = block_of(distances, core, backend)
    to_leaves = to_host(mean_rows(block, core_leaf, where)) * sizes[:, None]
    scores = np.empty(len(candidates))
    for k, level in enumerate(candidates):
        merged = np.unique(level, return_inverse=True)[1]
        sums = cluster_means(to_leaves, merged).T * np.bincount(merged)
        # Setting a few unusual networks apart always scores well, and says little of the rest.
        lopsided = np.bincount(merged, sizes).max() > (1 - UNUSUAL_SHARE) * len(core_leaf)
        scores[k] = silhouette(sums, merged[core_leaf]) - lopsided

    plain = np.array([growth.verdicts[leaf].stop_reason != StopReason.NO_GAP for leaf in leaves])
    best = int(scores.round(9).argmax())
    if sizes[plain & (sizes >= SMALLEST_GROUP)].sum() >= RESOLVED_SHARE * len(core_leaf):
        best = len(scores) - 1
    while best + 1 < len(scores) and scores[best + 1] > scores.max() - SILHOUETTE_TIE:
        best += 1
    # The best-separated level on either side, and then whichever are next best.
    ranked = np.argsort(-scores.round(9), kind="stable").tolist()
    sides = [k for k in ranked if k < best][:1] + [k for k in ranked if k > best][:1]
    offered = sorted(list(dict.fromkeys([best, *sides, *ranked]))[:3])
    return [candidates[k][leaf_of] for k in offered], offered.index(best)


def _ancestor(leaf: str, growth: Growth, steps: int) -> str:
    """The group that holds `leaf` once this many steps are made."""
    return next(
        leaf[:depth]
        for depth in range(len(leaf) + 1)
        if growth.splits.get(leaf[:depth], steps) >= steps
    )
