"""The gap rule: split a group where a test finds clusters with empty space between them.

`views` turns networks into points, `search` splits one group, `growth` recurses and picks the
levels, and `tidying` deals with outliers and misplaced networks.

With `refine=False`, only the eigenvector's split is proposed, and no network is moved.
"""

from dataclasses import replace

from nhc_accel.method.clusters import numbered
from nhc_accel.method.outliers import isolated
from nhc_accel.rules.clustering import Clustering, assembled
from nhc_accel.rules.gap import tidying
from nhc_accel.rules.gap.growth import Growth, best_levels
from nhc_accel.rules.gap.search import Search
from nhc_accel.rules.gap.views import cosines_of, views_of
from nhc_accel.rules.population import Population
from nhc_accel.rules.tree import StopReason, untested


def gap_rule(population: Population) -> Clustering:
    views = views_of(cosines_of(population), population, by_position=True)
    return tested_clusters(Search(views, population), joins_leaves=True)


def tested_clusters(search: Search, *, joins_leaves: bool) -> Clustering:
    """The tree of the splits that the tests support, at its best level.

    With `joins_leaves`, leaves that have no gap between them are united. The default rule leaves
    that step out, since it lowers accuracy on real data.
    """
    options = search.population.options
    cosines = search.views.cosines
    distances, backend = cosines.distances()
    growth = Growth(search, is_aside=isolated(distances, backend))
    growth.grow()

    paths = growth.paths
    if options.refine and joins_leaves:
        tidying.join_alike(paths, growth, search)
    if options.refine:
        tidying.move_back(paths, growth.is_aside, cosines, options.min_cluster_size)
    outliers = tidying.attach(paths, growth.is_aside, cosines, distances)

    levels, best = best_levels(paths, growth, distances, backend)
    verdicts = dict(growth.verdicts)
    for path in set(levels[best]):
        if path in growth.step_of_split:
            verdicts[path] = untested(StopReason.FINER_LEVEL)
    clustering = assembled(levels[best], verdicts, [numbered(level) for level in levels])
    return replace(clustering, outliers=outliers)
