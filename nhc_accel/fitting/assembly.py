"""Builds a tree from each network's leaf, for fits that move networks after splitting."""

from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array
from nhc_accel.result.tree import Node, Tree, labels_of
from nhc_accel.stopping import Grouping


class Clustering(NamedTuple):
    tree: Tree
    distances: Array
    outliers: np.ndarray | None = None
    levels: list[np.ndarray] | None = None


def assembled(grouping: Grouping, distances: Array) -> Clustering:
    """Splits with an empty branch are dropped, and branch 0 holds each group's first network."""
    leaves, leaf_of = np.unique(grouping.paths, return_inverse=True)
    tree: Tree = {}
    pending = [("", "", np.arange(len(leaf_of)))]
    while pending:
        path, old, members = pending.pop()
        if old == leaves[leaf_of[members[0]]]:
            verdict = grouping.verdicts[old]
            reason = verdict.stop_reason
        else:
            turns = np.array([leaf[len(old) : len(old) + 1] for leaf in leaves])[leaf_of[members]]
            side = turns != turns[0]
            if not side.any():
                pending.append((path, old + turns[0], members))
                continue
            verdict, reason = grouping.verdicts[old], None
            pending.append((path + "0", old + turns[0], members[~side]))
            pending.append((path + "1", old + turns[side][0], members[side]))
        evidence = verdict.test, float(verdict.statistic), float(verdict.log_p_value)
        tree[path] = Node(path, members, *evidence, reason, reason is None and not verdict.split)
    tree = dict(sorted(tree.items()))
    labels = labels_of(tree, [path for path, node in tree.items() if node.is_leaf])
    return Clustering(
        tree, distances, grouping.outliers, [_numbered_like(x, labels) for x in grouping.levels]
    )


def _numbered_like(level: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """In the order of `labels`, so that the level that is `labels` equals it."""
    order = np.argsort(labels, kind="stable")
    _, first, own = np.unique(level[order], return_index=True, return_inverse=True)
    numbered = np.empty(len(level), np.int64)
    numbered[order] = np.argsort(np.argsort(first))[own]
    return numbered
