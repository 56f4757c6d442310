"""A tree as a dictionary from path to Node, and the verdicts that its nodes record."""

import heapq
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeAlias

import numpy as np

_SMALLEST_EXPONENT = 12


class Decider(StrEnum):
    """The values of `Node.test` that code acts on. They are saved in results, so they stay."""

    WARD = "Ward"
    """One of Ward's merges. It has no p-value, and its statistic is the height of the merge."""
    GAP_IN_EDGES = "gap in edges"
    GAP_IN_CONTRASTS = "gap in contrasts"
    GAP_IN_COMPONENTS = "gap in components"
    CUSTOM = "custom"


class StopReason(StrEnum):
    """The values of `Node.stop_reason` that the built-in rules give. They are saved too."""

    NOT_SIGNIFICANT = "not significant"
    NO_GAP = "varies, but with no gap"
    NO_CHANGE = "no change over time"
    TOO_FAINT = "too faint to rely on"
    FINER_LEVEL = "divides at a finer level"
    AT_THE_CUT = "the cut stops here"
    SINGLE_NETWORK = "single network"
    IDENTICAL = "identical networks"
    TOO_FEW = "too few to test"
    N_CLUSTERS = "n_clusters"
    MIN_CLUSTER_SIZE = "min_cluster_size"
    MAX_DEPTH = "max_depth"


@dataclass(frozen=True)
class Verdict:
    """A stopping rule's answer for one group."""

    split: bool
    test: str | None = "custom"
    statistic: float = math.nan
    log_p_value: float = math.nan
    side: np.ndarray | None = None
    """The split that was tested, True on one branch, if it is not `group.side`."""
    look_below: bool = False
    """With `split` False: grow the branches anyway, and keep them if a split below is strong
    enough. Its p-value must be under alpha times its share of this group, or at the root, where
    the question is whether there are any clusters at all, under alpha / m."""
    stop_reason: str = "not significant"
    """What the node records if it ends as a leaf."""


def untested(reason: StopReason) -> Verdict:
    """The verdict on a group that stays whole without any test."""
    return Verdict(False, None, stop_reason=reason)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One group of networks, and the test of its split.

    Attributes:
        path: "" at the root, then a 0 or 1 for each branch taken.
        members: positions of the group's networks in the input, ascending.
        test: the test that decided, or None if none was run.
        statistic, log_p_value: the test's result; NaN if none was run. A p-value below 1e-12 is
            printed as that bound.
        stop_reason: why this is a leaf, or None if it is split.
        kept_for_descendant: split not on its own test, but because a split below is significant.
    """

    path: str
    members: np.ndarray
    test: str | None = None
    statistic: float = math.nan
    log_p_value: float = math.nan
    stop_reason: str | None = None
    kept_for_descendant: bool = False

    def __post_init__(self) -> None:
        # Users see plain text, and never one of the enumerations above.
        if isinstance(self.test, StrEnum):
            object.__setattr__(self, "test", self.test.value)
        if isinstance(self.stop_reason, StrEnum):
            object.__setattr__(self, "stop_reason", self.stop_reason.value)

    @property
    def p_value(self) -> float:
        """Underflows to 0 below about 1e-308; `log_p_value` does not."""
        return math.exp(self.log_p_value)

    @property
    def size(self) -> int:
        return len(self.members)

    @property
    def is_leaf(self) -> bool:
        return self.stop_reason is not None

    def evidence(self) -> str:
        """The test and its result in words, and why the node is a leaf or was kept."""
        parts = []
        if not math.isnan(self.log_p_value):
            value = "" if math.isnan(self.statistic) else f" {self.statistic:.4g}"
            parts.append(f"{self.test}{value}, {format_p(self.log_p_value)}")
        elif self.test:
            parts.append(self.test)
        if self.stop_reason:
            parts.append(self.stop_reason)
        if self.kept_for_descendant:
            parts.append("kept for a split below")
        return "; ".join(parts)

    def __repr__(self) -> str:
        return f"Node({self.path!r}, {self.size} networks: {self.evidence()})"


Tree: TypeAlias = dict[str, Node]
"""Sorted by path, so a node comes before its branches."""


def node_of(path: str, members: np.ndarray, verdict: Verdict, stop_reason: str | None) -> Node:
    """The node that records this verdict's test."""
    statistic = float(verdict.statistic)
    return Node(path, members, verdict.test, statistic, float(verdict.log_p_value), stop_reason)


def verdict_of(node: Node) -> Verdict:
    is_split = not (node.is_leaf or node.kept_for_descendant)
    reason = node.stop_reason or ""
    return Verdict(is_split, node.test, node.statistic, node.log_p_value, stop_reason=reason)


def format_p(log_p: float) -> str:
    """As "p = 0.012"; or a bound, where no approximation is good to the digits."""
    if log_p < -_SMALLEST_EXPONENT * math.log(10):
        return f"p < 1e-{_SMALLEST_EXPONENT}"
    p = math.exp(log_p)
    return f"p = {p:.2g}" if p > 1e-3 else f"p = {p:.1e}".replace("e-0", "e-")


def leaves_of(tree: Tree) -> list[str]:
    """The paths of the clusters, in the order of their labels."""
    return [path for path, node in tree.items() if node.is_leaf]


def labels_of(tree: Tree, paths: list[str]) -> np.ndarray:
    """Each network's number among `paths`, which must cover the root, in sorted order."""
    labels = np.empty(tree[""].size, np.int64)
    for label, path in enumerate(sorted(paths)):
        labels[tree[path].members] = label
    return labels


def split_heights(tree: Tree, distances: np.ndarray, among: np.ndarray) -> dict[str, float]:
    """Each node's height: the mean distance between its branches, and 0 for a leaf.

    A tree of Ward's merges alone keeps their heights. `distances` is D `among` the networks at
    these positions.
    """
    only_ward = all(node.is_leaf or node.test == Decider.WARD for node in tree.values())

    def height_of(path: str) -> float:
        if only_ward:
            return tree[path].statistic
        branches = (np.flatnonzero(np.isin(among, tree[path + k].members)) for k in "01")
        rows, columns = sorted(branches, key=len)
        return float(np.mean([distances[row, columns].mean() for row in rows]))

    return rising_heights(tree, height_of)


def rising_heights(tree: Tree, height_of: Callable[[str], float]) -> dict[str, float]:
    """0 for a leaf, and else `height_of` the path, raised if need be to lie above its branches."""
    heights: dict[str, float] = {}
    for path in sorted(tree, reverse=True):
        if tree[path].is_leaf:
            heights[path] = 0.0
            continue
        below = max(heights[path + "0"], heights[path + "1"])
        heights[path] = max(height_of(path), math.nextafter(below * (1 + 1e-6), math.inf))
    return heights


def highest_cut(tree: Tree, heights: dict[str, float], n_clusters: int) -> list[str]:
    """The groups left after making the `n_clusters - 1` highest splits."""
    frontier = [(-heights[""], "")]
    while len(frontier) < n_clusters:
        _, path = heapq.heappop(frontier)
        for branch in (path + "0", path + "1"):
            heapq.heappush(frontier, (-heights[branch], branch))
    return [path for _, path in frontier]


def common_start(texts: Iterable[str]) -> str:
    """The longest text that all begin with. For paths, it is that of their lowest common group."""
    # Whatever the first and the last in sorted order share, all do.
    ordered = sorted(texts)
    for k, (first, last) in enumerate(zip(ordered[0], ordered[-1], strict=False)):
        if first != last:
            return ordered[0][:k]
    return ordered[0]
