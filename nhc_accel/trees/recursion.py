"""The recursion of the paper's Algorithm 1: split a group, test the split, and go on below."""

from collections.abc import Sequence

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.support.progress import progress_bar
from nhc_accel.trees.assembly import Clustering
from nhc_accel.trees.interface import FitData
from nhc_accel.trees.nodes import Pending, TestGroups, split_and_test
from nhc_accel.trees.pruning import pruned
from nhc_accel.trees.tree import Tree


def recurse(
    test: TestGroups, thread_safe: bool, populations: Sequence[FitData], backend: Backend
) -> list[Clustering]:
    """Level by level, so that depth is no limit and a level's tests share their kernel calls."""
    trees: dict[FitData, Tree] = {data: {} for data in populations}
    level = [Pending(data, "", np.arange(data.edges.shape[0])) for data in populations]
    total, options = sum(len(group.members) for group in level), populations[0].options
    with progress_bar("splitting", total, "networks", options.progress) as advance:
        while level:
            outcomes = split_and_test(level, test, thread_safe, backend)
            for group, (node, branches) in zip(level, outcomes, strict=True):
                trees[group.data][node.path] = node
                advance(0 if branches else node.size)
            level = [branch for _, branches in outcomes for branch in branches]
    return [Clustering(pruned(tree, options.alpha)) for tree in trees.values()]
