"""The gap rule, which is the default: split where there is a gap that one cloud would not leave.

`views` turns networks into points, `search` splits one group, `growth` recurses and picks the
levels, and `tidying` deals with outliers and misplaced networks.
"""

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.stopping.gap import tidying
from nhc_accel.stopping.gap.growth import Growth
from nhc_accel.stopping.gap.levels import best_levels
from nhc_accel.stopping.gap.search import Search
from nhc_accel.stopping.gap.views import views_of
from nhc_accel.stopping.interface import FitData, Grouping, Verdict

FINER_LEVEL = "divides at a finer level"


def gap_rule(data: FitData, backend: Backend) -> Grouping:
    search = Search(views_of(data, backend), data, backend)
    edges = search.views.edges
    distances = edges.everyone().distances()
    growth = Growth(search, tidying.isolated(distances))
    growth.grow()
    paths = growth.paths
    if data.refine:
        tidying.join_alike(paths, growth, search)
        tidying.move_back(paths, growth.aside, edges, data.min_cluster_size)
    outliers = tidying.attach(paths, growth.aside, edges, distances)
    levels, best = best_levels(paths, growth, distances, ~growth.aside)
    verdicts = dict(growth.verdicts)
    for path in set(levels[best]):
        if path in growth.splits:
            verdicts[path] = Verdict(False, None, stop_reason=FINER_LEVEL)
    numbered = [np.unique(level, return_inverse=True)[1] for level in levels]
    return Grouping(list(levels[best]), verdicts, outliers, numbered)
