"""The gap rule: split a group where a test finds clusters with empty space between them.

`views` turns networks into points, `search` splits one group, `growth` recurses and picks the
levels, and `tidying` deals with outliers and misplaced networks.
"""

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.trees.assembly import Clustering, assembled
from nhc_accel.trees.gap import tidying
from nhc_accel.trees.gap.growth import Growth
from nhc_accel.trees.gap.levels import best_levels
from nhc_accel.trees.gap.search import Search
from nhc_accel.trees.gap.views import cosines_of, views_of
from nhc_accel.trees.interface import FitData, Verdict
from nhc_accel.trees.outliers import isolated
from nhc_accel.trees.tree import StopReason


def gap_rule(data: FitData, backend: Backend) -> Clustering:
    views = views_of(cosines_of(data, backend), data, backend, by_position=True)
    return tested_clusters(Search(views, data, backend), joins=True)


def tested_clusters(search: Search, *, joins: bool) -> Clustering:
    """With `joins`, leaves with no gap between them are united, as the gap rule does.

    The default rule leaves that step out, since it lowers accuracy on real data.
    """
    cloud = search.views.cosines.everyone()
    distances, where = cloud.distances, cloud.backend
    del cloud
    growth = Growth(search, isolated(distances, where))
    growth.grow()
    paths, options = growth.paths, search.data.options
    if options.refine and joins:
        tidying.join_alike(paths, growth, search)
    if options.refine:
        tidying.move_back(paths, growth.aside, search.views.edges, options.min_cluster_size)
    outliers = tidying.attach(paths, growth.aside, search.views.cosines, distances)
    levels, best = best_levels(paths, growth, distances, where)
    verdicts = dict(growth.verdicts)
    for path in set(levels[best]):
        if path in growth.splits:
            verdicts[path] = Verdict(False, None, stop_reason=StopReason.FINER_LEVEL)
    numbered = [np.unique(level, return_inverse=True)[1] for level in levels]
    return assembled(levels[best], verdicts, outliers, numbered)
