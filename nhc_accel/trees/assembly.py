"""What every way of growing a tree returns, and how to build it from each network's leaf."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array
from nhc_accel.maths.ward import Dendrogram
from nhc_accel.trees.interface import Verdict
from nhc_accel.trees.tree import Node, Tree, labels_of, leaves_of

GROUPS, GRADIENT, ONE_POPULATION = "groups", "gradient", "one population"


class Cuts(NamedTuple):
    """What the default rule needs to cut its tree elsewhere, and to judge that cut."""

    points: np.ndarray
    """The point that stands for each network. One that was set aside shares another's."""
    distances: Array
    """Among the points."""
    dendrogram: Dendrogram | None = None
    """Of the points; None where tests grew the tree."""
    scores: np.ndarray | None = None
    """Of its cuts into 2, 3, ... clusters; 0 for one that shows nothing."""
    isolated: np.ndarray | None = None
    """Marks the points that are too far from all others to make a cluster."""
    course: np.ndarray | None = None
    """Of a series, in place of `distances`: the coordinates of the points, in time order."""
    overlap: np.ndarray | None = None
    """How many windows on either side of a change straddle it."""


class Clustering(NamedTuple):
    """All but the tree are None for a rule that says nothing of them."""

    tree: Tree
    outliers: np.ndarray | None = None
    levels: list[np.ndarray] | None = None
    structure: str | None = None
    cuts: Cuts | None = None
    uncut: "Clustering | None" = None
    """The rule's own answer, if `n_clusters` has replaced it."""
    copy_of: np.ndarray | None = None
    """For each network, the one that it was set aside as a copy of, or itself."""
    ran_tests: bool = True
    outlier_scores: np.ndarray | None = None
    """Where they cannot be read from D."""

    @property
    def paths(self) -> np.ndarray:
        return np.array(leaves_of(self.tree), object)[self.labels]

    @property
    def verdicts(self) -> dict[str, Verdict]:
        return {path: verdict_of(node) for path, node in self.tree.items()}

    def spread(self, points: np.ndarray) -> "Clustering":
        """For networks that each go with one of the `points` that were clustered."""
        levels = [level[points] for level in self.levels or ()]
        outliers = None if self.outliers is None else self.outliers[points]
        found = assembled(self.paths[points], self.verdicts, outliers, levels, self.structure)
        cuts = self.cuts and self.cuts._replace(points=self.cuts.points[points])
        scores = None if self.outlier_scores is None else self.outlier_scores[points]
        uncut = self.uncut and self.uncut.spread(points)
        return found._replace(
            cuts=cuts, uncut=uncut, ran_tests=self.ran_tests, outlier_scores=scores
        )

    @property
    def labels(self) -> np.ndarray:
        return labels_of(self.tree, leaves_of(self.tree))


def verdict_of(node: Node) -> Verdict:
    split = not (node.is_leaf or node.kept_for_descendant)
    return Verdict(
        split, node.test, node.statistic, node.log_p_value, stop_reason=node.stop_reason or ""
    )


def assembled(
    paths: Sequence[str] | np.ndarray,
    verdicts: dict[str, Verdict],
    outliers: np.ndarray | None,
    levels: Sequence[np.ndarray],
    structure: str | None = None,
) -> Clustering:
    """Splits with an empty branch are dropped, and branch 0 holds each group's first network.

    `verdicts` has one for each leaf in `paths` and each group above one. A group above a leaf
    whose verdict is not `split` was kept for a split below.
    """
    distinct, leaf_of = np.unique(paths, return_inverse=True)
    leaves = distinct.tolist()
    tree: Tree = {}
    pending = [("", "", np.arange(len(leaf_of)))]
    while pending:
        path, old, members = pending.pop()
        if old == leaves[leaf_of[members[0]]]:
            verdict = verdicts[old]
            reason = verdict.stop_reason
        else:
            # The leaves are sorted, so those on branch 1 come last.
            on_one = leaf_of[members] >= bisect_left(leaves, old + "1")
            side, (first, other) = on_one != on_one[0], "10" if on_one[0] else "01"
            if not side.any():
                pending.append((path, old + first, members))
                continue
            verdict, reason = verdicts[old], None
            pending.append((path + "0", old + first, members[~side]))
            pending.append((path + "1", old + other, members[side]))
        evidence = verdict.test, float(verdict.statistic), float(verdict.log_p_value)
        tree[path] = Node(path, members, *evidence, reason, reason is None and not verdict.split)
    tree = dict(sorted(tree.items()))
    labels = labels_of(tree, leaves_of(tree))
    return Clustering(tree, outliers, [_numbered_like(x, labels) for x in levels], structure)


def _numbered_like(level: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """In the order of `labels`, so that the level that is `labels` equals it."""
    order = np.argsort(labels, kind="stable")
    _, first, cluster_of = np.unique(level[order], return_index=True, return_inverse=True)
    numbered = np.empty(len(level), np.int64)
    numbered[order] = np.argsort(np.argsort(first))[cluster_of]
    return numbered
