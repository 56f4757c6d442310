"""The recursion of the paper's Algorithm 1: split a group, test the split, and go on below."""

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.pipeline.nodes import Pending, split_and_test
from nhc_accel.pipeline.pruning import pruned
from nhc_accel.pipeline.settings import Settings
from nhc_accel.stopping import FitData
from nhc_accel.stopping.assembly import Clustering
from nhc_accel.stopping.tree import Tree
from nhc_accel.support.progress import progress_bar


def recurse(populations: list[FitData], settings: Settings, backend: Backend) -> list[Clustering]:
    """Level by level, so that depth is no limit and a level's tests share their kernel calls."""
    trees: dict[FitData, Tree] = {data: {} for data in populations}
    level = [Pending(data, "", np.arange(data.edges.shape[0])) for data in populations]
    total = sum(len(group.members) for group in level)
    with progress_bar("splitting", total, "networks", settings.progress) as advance:
        while level:
            outcomes = split_and_test(level, settings, backend)
            for group, (node, branches) in zip(level, outcomes, strict=True):
                trees[group.data][node.path] = node
                advance(0 if branches else node.size)
            level = [branch for _, branches in outcomes for branch in branches]
    return [Clustering(pruned(tree, settings.alpha)) for tree in trees.values()]
