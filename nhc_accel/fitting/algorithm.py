"""NHC-TST, as in the paper's Algorithm 1: smooth, take distances, split, test, recurse."""

from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.fitting.assembly import Clustering, assembled
from nhc_accel.fitting.estimates import distances_between
from nhc_accel.fitting.nodes import Pending, split_and_test
from nhc_accel.fitting.pruning import pruned
from nhc_accel.fitting.settings import Settings
from nhc_accel.result.tree import Tree
from nhc_accel.stopping import FitData
from nhc_accel.support.progress import progress_bar


def nhc_tst(
    networks: RowStore,
    smoothing: AbstractContextManager[RowStore],
    parts: list[slice],
    settings: Settings,
    plan: Plan,
    D: Array = None,
    *,
    smoothed: bool | None = None,
) -> list[Clustering]:
    """The clusters of each population, whose networks are one of `parts`.

    A given `D` counts as `smoothed` unless that says otherwise.
    """
    with smoothing as estimates:
        distances = [
            distances_between(estimates.part(part), settings, plan) if D is None else D
            for part in parts
        ]
    smoothed = D is not None or bool(settings.smoother) if smoothed is None else smoothed
    populations = [
        settings.data(networks.part(part), own, smoothed=smoothed)
        for part, own in zip(parts, distances, strict=True)
    ]
    if (whole := settings.rule.whole) is not None:
        groupings = (retry_smaller(partial(whole, data), plan.backend) for data in populations)
        return list(map(assembled, groupings, distances))
    return list(map(Clustering, recurse(populations, settings, plan.backend), distances))


def recurse(populations: list[FitData], settings: Settings, backend: Backend) -> list[Tree]:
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
    return [pruned(tree, settings.alpha) for tree in trees.values()]
