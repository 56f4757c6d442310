"""The gap rule: split a group where a test finds clusters with empty space between them.

`views` turns networks into points, `search` splits one group, `growth` recurses and picks the
levels, and `tidying` deals with outliers and misplaced networks.
"""

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.stopping.assembly import Clustering, assembled
from nhc_accel.stopping.gap import tidying
from nhc_accel.stopping.gap.growth import Growth
from nhc_accel.stopping.gap.levels import best_levels
from nhc_accel.stopping.gap.search import Search
from nhc_accel.stopping.gap.views import Views, views_of
from nhc_accel.stopping.interface import FitData, Verdict
from nhc_accel.stopping.outliers import isolated

FINER_LEVEL = "divides at a finer level"


def gap_rule(data: FitData, backend: Backend) -> Clustering:
    return tested_clusters(views_of(data, backend), data, backend, joins=True)


def tested_clusters(views: Views, data: FitData, backend: Backend, *, joins: bool) -> Clustering:
    """With `joins`, leaves with no gap between them are united, as the gap rule does.

    The default rule leaves that step out, since it lowers accuracy on real data.
    """
    search = Search(views, data, backend)
    edges = search.views.edges
    distances = edges.everyone().distances()
    growth = Growth(search, isolated(distances, backend.host))
    growth.grow()
    paths = growth.paths
    if data.refine and joins:
        tidying.join_alike(paths, growth, search)
    if data.refine:
        tidying.move_back(paths, growth.aside, edges, data.min_cluster_size)
    outliers = tidying.attach(paths, growth.aside, edges, distances, backend.host)
    levels, best = best_levels(paths, growth, distances, ~growth.aside)
    verdicts = dict(growth.verdicts)
    for path in set(levels[best]):
        if path in growth.splits:
            verdicts[path] = Verdict(False, None, stop_reason=FINER_LEVEL)
    numbered = [np.unique(level, return_inverse=True)[1] for level in levels]
    return assembled(levels[best], verdicts, outliers, numbered)
