"""What every rule returns, and how to build that from each network's leaf."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.method.clusters import numbered, numbered_by_appearance
from nhc_accel.method.empty_space import has_empty_space
from nhc_accel.method.ward import Dendrogram
from nhc_accel.rules.tree import Tree, Verdict, labels_of, leaves_of, node_of, verdict_of

# How far to believe the clusters.
GROUPS = "groups"
GRADIENT = "gradient"
ONE_POPULATION = "one population"


@dataclass(frozen=True, eq=False)
class Cuts:
    """What the default rule needs to cut its tree elsewhere, and to judge that cut.

    The tree is over points. A point is a network, unless some networks share one, as do those of
    one subject, or a copy and its original.
    """

    points: np.ndarray
    """(m,): the point of each network."""
    distances: Array
    """Among the points."""
    dendrogram: Dendrogram | None = None
    """None where tests grew the tree. The next two are then None too."""
    scores: np.ndarray | None = None
    """Of its cuts into 2, 3, ... clusters; 0 for one that shows nothing."""
    is_isolated: np.ndarray | None = None
    """Marks the points that are too far from all others to make a cluster."""

    def structure(self, labels: np.ndarray, backend: Backend) -> str:
        """How far to believe a partition of the networks, given that they differ."""
        if not labels.any():
            return ONE_POPULATION
        return GROUPS if self.has_empty_space(self.of_points(labels), backend) else GRADIENT

    def of_points(self, labels: np.ndarray) -> np.ndarray:
        """The labels of the points, from those of the networks."""
        _, first_of_each_point = np.unique(self.points, return_index=True)
        return numbered(labels[first_of_each_point])

    def has_empty_space(self, labels_of_points: np.ndarray, backend: Backend) -> bool:
        backend = backend.for_matrix(len(labels_of_points))
        distances = backend.asarray(self.distances, backend.real)
        return has_empty_space(distances, labels_of_points, backend)


@dataclass(frozen=True, eq=False)
class Clustering:
    """A tree over m networks. Its other fields are None for a rule that says nothing of them."""

    tree: Tree
    outliers: np.ndarray | None = None
    """Marks the networks that resemble no cluster."""
    levels: list[np.ndarray] | None = None
    """Nested partitions, coarse to fine."""
    structure: str | None = None
    cuts: Cuts | None = None
    outlier_scores: np.ndarray | None = None
    """Only where they cannot be read from D."""
    own_answer: "Clustering | None" = None
    """What the rule itself gave, if this is the cut that `n_clusters` asked for instead."""

    # These are only for a fit's notes, and are not saved.
    originals: np.ndarray | None = None
    """For each network, the one that it was set aside as a copy of, or itself."""
    ran_tests: bool = True
    cautions: tuple[str, ...] = ()

    @cached_property
    def clusters(self) -> list[str]:
        """The path of each cluster, in the order of the labels."""
        return leaves_of(self.tree)

    @cached_property
    def labels(self) -> np.ndarray:
        return labels_of(self.tree, self.clusters)

    @property
    def finding(self) -> str:
        """`structure`. For the rules that do not judge that, any split means groups."""
        return self.structure or (GROUPS if len(self.clusters) > 1 else ONE_POPULATION)

    @property
    def paths(self) -> np.ndarray:
        """(m,) texts: each network's leaf."""
        return np.array(self.clusters, object)[self.labels]

    @property
    def verdicts(self) -> dict[str, Verdict]:
        return {path: verdict_of(node) for path, node in self.tree.items()}

    def reindexed(self, stand_ins: np.ndarray) -> "Clustering":
        """The clustering of other networks, more or fewer: number r goes with `stand_ins[r]`."""
        levels = [level[stand_ins] for level in self.levels or ()]
        of_the_others = assembled(self.paths[stand_ins], self.verdicts, levels)
        scores = self.outlier_scores
        return replace(
            of_the_others,
            outliers=None if self.outliers is None else self.outliers[stand_ins],
            structure=self.structure,
            cuts=self.cuts and replace(self.cuts, points=self.cuts.points[stand_ins]),
            outlier_scores=None if scores is None else scores[stand_ins],
            own_answer=self.own_answer and self.own_answer.reindexed(stand_ins),
            ran_tests=self.ran_tests,
        )


def unsplit(size: int, verdict: Verdict, outliers: np.ndarray) -> Clustering:
    """One cluster of all the networks, for which no test was run."""
    whole = assembled([""] * size, {"": verdict}, [np.zeros(size, np.int64)])
    return replace(whole, outliers=outliers, ran_tests=False)


def assembled(
    paths: Sequence[str] | np.ndarray, verdicts: dict[str, Verdict], levels: Sequence[np.ndarray]
) -> Clustering:
    """The tree in which each network has the leaf in `paths`, with these `levels`.

    Paths are renamed on the way: splits with an empty branch are dropped, and branch 0 holds each
    group's first network. `verdicts` has one for each leaf and each group above one, by the paths
    as given. A group above a leaf whose verdict is not `split` was kept for a split below.
    """
    distinct, leaf_of = np.unique(paths, return_inverse=True)
    leaves = distinct.tolist()
    tree: Tree = {}
    pending = [("", "", np.arange(len(leaf_of)))]
    while pending:
        path, given_path, members = pending.pop()
        if given_path == leaves[leaf_of[members[0]]]:
            verdict = verdicts[given_path]
            tree[path] = node_of(path, members, verdict, verdict.stop_reason)
            continue
        # The leaves are sorted, so those on branch 1 come last.
        on_branch_one = leaf_of[members] >= bisect_left(leaves, given_path + "1")
        with_first = on_branch_one == on_branch_one[0]
        turn_of_first, other_turn = ("1", "0") if on_branch_one[0] else ("0", "1")
        if with_first.all():
            pending.append((path, given_path + turn_of_first, members))
            continue
        verdict = verdicts[given_path]
        node = node_of(path, members, verdict, None)
        tree[path] = node if verdict.split else replace(node, kept_for_descendant=True)
        pending.append((path + "0", given_path + turn_of_first, members[with_first]))
        pending.append((path + "1", given_path + other_turn, members[~with_first]))

    tree = dict(sorted(tree.items()))
    labels = labels_of(tree, leaves_of(tree))
    return Clustering(tree, levels=[_numbered_like(level, labels) for level in levels])


def _numbered_like(level: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """`level` renumbered in the order of `labels`, so that the level that is `labels` equals it."""
    order = np.argsort(labels, kind="stable")
    renumbered = np.empty(len(level), np.int64)
    renumbered[order] = numbered_by_appearance(level[order])
    return renumbered
