"""NHC-TST, as in the paper's Algorithm 1: smooth, take distances, split, test, recurse."""

from functools import partial

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.fitting.assembly import Clustering, assembled
from nhc_accel.fitting.estimates import distances_between, smoothed
from nhc_accel.fitting.nodes import Pending, split_and_test
from nhc_accel.fitting.pruning import pruned
from nhc_accel.fitting.settings import Settings
from nhc_accel.intake.gate import Gate
from nhc_accel.result.tree import Tree
from nhc_accel.stopping import FitData
from nhc_accel.support.progress import progress_bar


def nhc_tst(
    gate: Gate, networks: RowStore, settings: Settings, plan: Plan, D: Array = None
) -> tuple[Clustering, Array]:
    """The clusters and D. `networks` is filled from `gate` on the way."""
    given = D is not None
    with smoothed(gate, networks, settings, plan, skip=given) as estimates:
        D = D if given else distances_between(estimates, settings, plan)
    data = settings.data(networks, D, smoothed=given or settings.smoother is not None)
    if settings.rule.whole is not None:
        return assembled(retry_smaller(partial(settings.rule.whole, data), plan.backend)), D
    return Clustering(recurse(data, settings, plan.backend)), D


def recurse(data: FitData, settings: Settings, backend: Backend) -> Tree:
    """Level by level, so that depth is no limit and a level's tests share their kernel calls."""
    m = data.edges.shape[0]
    tree: Tree = {}
    level = [Pending(data, "", np.arange(m))]
    with progress_bar("splitting", m, "networks", settings.progress) as advance:
        while level:
            outcomes, level = split_and_test(level, settings, backend), []
            for node, branches in outcomes:
                tree[node.path] = node
                level += branches
                advance(0 if branches else node.size)
    return pruned(tree, settings.alpha)
