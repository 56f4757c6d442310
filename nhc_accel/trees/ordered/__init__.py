"""The default rule for networks in time order: the eras of a series, and the states that recur.

The networks become a course through a few principal components. `change` tests whether it changes
at all, `runs` divides it, and `states` chooses the division and makes a tree of it.
"""

import math

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.constants import CHANGE_LEVEL, SHORTEST_RUN
from nhc_accel.trees.assembly import Clustering, Cuts, assembled
from nhc_accel.trees.interface import FitData, Verdict
from nhc_accel.trees.ordered.change import change_p_value, independent
from nhc_accel.trees.ordered.course import course_of
from nhc_accel.trees.ordered.states import states_of
from nhc_accel.trees.ordered.unusual import scores_in_time
from nhc_accel.trees.outliers import unusual_above
from nhc_accel.trees.survey.levels import clustering_at
from nhc_accel.trees.survey.space import structure_of
from nhc_accel.trees.tree import StopReason


def ordered_rule(data: FitData, backend: Backend) -> Clustering:
    assert data.series is not None
    m, order, options = data.edges.shape[0], data.series.order, data.options
    is_usual = np.ones(m, bool) if data.odd is None or data.odd.all() else ~data.odd
    usual = order[is_usual[order]]
    series, least = data.series.among(usual), max(SHORTEST_RUN, options.min_cluster_size)
    least = max(least, series.span // 2)
    if len(usual) < 2 * least or options.max_depth == 0:
        root = Verdict(
            False, None, stop_reason="too few to test" if options.max_depth != 0 else "max_depth"
        )
        return assembled([""] * m, {"": root}, ~is_usual, [np.zeros(m, int)])._replace(
            ran_tests=False
        )

    course = course_of(data, usual, backend)
    points, apart = course.damped(), independent(series)
    # Components that were found among overlapping windows would make even noise look smooth.
    tested = course_of(data, usual[apart], backend).damped() if series.span > 1 else points
    p_value = change_p_value(tested, series.among(apart), options.random_state)
    dendrogram, scores, count, points = states_of(points, series, least)

    # An odd network goes with the one before it.
    places = np.empty(m, np.int64)
    places[order] = np.maximum(np.cumsum(is_usual[order]) - 1, 0)
    lone, overlap = np.zeros(len(usual), bool), np.array(series.span // 2)
    cuts = Cuts(places, None, dendrogram, scores, lone, points, overlap)
    root = Verdict(False, "shuffles", math.nan, math.log(p_value), stop_reason=StopReason.NO_CHANGE)
    found = clustering_at(cuts, count if p_value <= 2 * CHANGE_LEVEL else 1, options, backend, root)

    unusual = scores_in_time(course, series)
    scores_of_all = np.where(is_usual, unusual[places], 2 * unusual.max())
    outliers = ~is_usual | (np.log1p(scores_of_all) > unusual_above(np.log1p(unusual)))
    structure = structure_of(cuts, found.labels, backend)
    return found._replace(
        outliers=outliers, structure=structure, ran_tests=False, outlier_scores=scores_of_all
    )
