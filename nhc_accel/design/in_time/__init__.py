"""The default rule for networks in time order: the eras of a series, and the states that recur.

The networks become a `course` through a few principal components. `runs` divides it, and `states`
chooses the division and makes a tree of it. `change` tests whether that is more than autocorrelated
noise. Runs cannot show states of a day or two, so the networks are also clustered in no order, and
`choice` decides between the two.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.constants import CHANGE_LEVEL, ENOUGH_FOR_A_SPREAD, SHORTEST_RUN
from nhc_accel.design.exact import Clusterer, left_aside
from nhc_accel.design.in_time.change import change_p_value, without_overlap
from nhc_accel.design.in_time.choice import Evidence, are_plain_states, prefers_groups
from nhc_accel.design.in_time.course import Course, course_from_anchors, course_of, scores_in_time
from nhc_accel.design.in_time.states import States, states_of
from nhc_accel.design.n_clusters import with_n_clusters
from nhc_accel.design.samples import draw
from nhc_accel.design.series import Series
from nhc_accel.design.subjects import by_subject
from nhc_accel.method.clusters import intersection, numbered
from nhc_accel.method.dependence import Dependence
from nhc_accel.method.empty_space import points_have_empty_space
from nhc_accel.method.outliers import unusual_above
from nhc_accel.options import Options
from nhc_accel.rows.prepared import PreparedNetworks
from nhc_accel.rules.clustering import GROUPS, Clustering, Cuts, unsplit
from nhc_accel.rules.survey.cuts import clustering_at
from nhc_accel.rules.tree import StopReason, Verdict, untested

CHANGE_TEST = "CUSUM"


@dataclass(frozen=True, eq=False)
class CutsInTime(Cuts):
    """The points of a series have coordinates in place of distances."""

    coordinates: np.ndarray = field(kw_only=True)
    """(points, components), in time order."""
    overlap: int = field(kw_only=True)
    """How many windows on either side of a change straddle it."""

    def has_empty_space(self, labels_of_points: np.ndarray, backend: Backend) -> bool:
        """Windows that straddle a change lie between two states, and are left out."""
        labels = labels_of_points
        is_counted = np.ones(len(labels), bool)
        for change in np.flatnonzero(np.diff(labels)) + 1:
            is_counted[max(0, change - self.overlap) : change + self.overlap] = False
        has_none_left = np.bincount(labels, is_counted) == 0
        is_counted |= has_none_left[labels]
        return points_have_empty_space(self.coordinates[is_counted], labels[is_counted])


def in_time(
    unordered: Clusterer,
    series: Series,
    dependence: Dependence,
    prepared: PreparedNetworks,
    options: Options,
) -> Clustering:
    """If the networks are too many for their whole D, a sample of anchors gives the components."""
    anchors = None
    distances = prepared.distances
    if prepared.sample_size is not None:
        usual = np.flatnonzero(~left_aside(prepared))
        anchors = draw(usual, prepared.sample_size, options.random_state, "")
        distances = prepared.distances_among(anchors)
    fit = _SeriesFit(unordered, series, dependence, prepared, distances, anchors, options)
    return retry_smaller(fit.run, prepared.backend)


class _SeriesFit:
    """Odd networks take no part. The others are the `usual`, which are listed in time order."""

    def __init__(
        self,
        unordered: Clusterer,
        series: Series,
        dependence: Dependence,
        prepared: PreparedNetworks,
        distances: Array,
        anchors: np.ndarray | None,
        options: Options,
    ) -> None:
        self._cluster_unordered = unordered
        self._prepared = prepared
        self._distances = distances
        self._anchors = anchors
        self._options = options
        self._recordings = numbered(series.recordings)
        self._is_odd = left_aside(prepared)

        order = series.order
        self._usual = order[~self._is_odd[order]]
        self._series = series.among(self._usual)
        self._dependence = dependence.among(self._usual)
        self._shortest_run = max(SHORTEST_RUN, options.min_cluster_size, series.span // 2)
        # An odd network shares the point of the one before it.
        self._points = np.empty(prepared.size, np.int64)
        self._points[order] = np.maximum(np.cumsum(~self._is_odd[order]) - 1, 0)

    def run(self, backend: Backend) -> Clustering:
        options = self._options
        size = self._prepared.size
        if options.max_depth == 0 or len(self._usual) < 2 * self._shortest_run:
            reason = StopReason.MAX_DEPTH if options.max_depth == 0 else StopReason.TOO_FEW
            if size < 2 * options.min_cluster_size:
                reason = StopReason.MIN_CLUSTER_SIZE
            return self._at_n_clusters(unsplit(size, untested(reason), self._is_odd), backend)

        course = self._course_of(self._usual, backend)
        clustering = self._chosen(course, backend)

        # Mark the networks that are far from their neighbours in time.
        scores_of_usual = scores_in_time(course, self._series)
        scores = np.where(self._is_odd, 2 * scores_of_usual.max(), scores_of_usual[self._points])
        is_unusual = np.log1p(scores) > unusual_above(np.log1p(scores_of_usual))
        return replace(clustering, outliers=self._is_odd | is_unusual, outlier_scores=scores)

    def _chosen(self, course: Course, backend: Backend) -> Clustering:
        """The states in time, the groups in no order, or the kinds of recording."""
        series = self._series
        states = states_of(course.damped(), series, self._shortest_run)
        cuts = self._cuts_of(states)
        of_runs = states.dendrogram.labels(states.n_states)
        has_empty_space = bool(of_runs.any()) and cuts.has_empty_space(of_runs, backend)
        for_runs = Evidence.of(states.coordinates, of_runs, series, has_empty_space)
        p_value = self._change_p_value(course, backend)
        shows_change = p_value <= CHANGE_LEVEL or are_plain_states(for_runs)

        groups = self._cluster_unordered(self._prepared, replace(self._options, n_clusters=None))
        of_groups = groups.labels[self._usual]
        for_groups = Evidence.of(states.coordinates, of_groups, series, groups.structure == GROUPS)
        # Groups of whole recordings are no states, so some recording must hold more than one.
        are_states = intersection(of_groups, series.recordings).max() >= len(series.starts)
        if are_states and prefers_groups(for_groups, for_runs if shows_change else None):
            if self._anchors is not None and self._options.n_clusters:
                return self._cluster_unordered(self._prepared, self._options)
            return self._at_n_clusters(groups, backend)

        kinds = self._kinds_of_recording(groups)
        if kinds is not None and not shows_change:
            return self._at_n_clusters(kinds, backend)
        no_change = Verdict(
            False, CHANGE_TEST, math.nan, math.log(p_value), stop_reason=StopReason.NO_CHANGE
        )
        count = states.n_states if shows_change else 1
        clustering = clustering_at(cuts, count, self._options, backend, no_change)
        clustering = replace(
            clustering,
            structure=cuts.structure(clustering.labels, backend),
            ran_tests=False,
            cautions=self._on_what_else_shows(clustering, groups, kinds),
        )
        return self._at_n_clusters(clustering, backend)

    def _course_of(self, networks: np.ndarray, backend: Backend) -> Course:
        if self._anchors is None:
            return course_of(self._distances, networks, backend)
        rows, layout = self._prepared.rows, self._prepared.layout
        return course_from_anchors(rows, layout, self._anchors, self._distances, networks, backend)

    def _change_p_value(self, course: Course, backend: Backend) -> float:
        """Components of overlapping windows would make even noise look smooth."""
        apart = without_overlap(self._series)
        if self._series.span > 1:
            course = self._course_of(self._usual[apart], backend)
        dependence = self._dependence.among(apart)
        return change_p_value(course.damped(), dependence, self._options.random_state)

    def _cuts_of(self, states: States) -> CutsInTime:
        return CutsInTime(
            self._points,
            None,
            states.dendrogram,
            states.scores,
            is_isolated=np.zeros(len(self._usual), bool),
            coordinates=states.coordinates,
            overlap=self._series.span // 2,
        )

    def _kinds_of_recording(self, groups: Clustering) -> Clustering | None:
        """Groups of whole recordings, if there are any. `groups` are those of single networks."""
        count = len(self._series.starts)
        if count == 1:
            return None
        own_cut = replace(self._options, n_clusters=None)
        kinds = by_subject(self._cluster_unordered, self._recordings, self._prepared, own_cut)
        if kinds.structure == GROUPS:
            return kinds
        # The means of a few recordings cannot show groups, but their windows can.
        are_whole = intersection(self._recordings, groups.labels).max() == self._recordings.max()
        if count < ENOUGH_FOR_A_SPREAD and groups.structure == GROUPS and are_whole:
            return groups
        return None

    def _at_n_clusters(self, clustering: Clustering, backend: Backend) -> Clustering:
        return with_n_clusters(clustering, self._distances, self._anchors, self._options, backend)

    def _on_what_else_shows(
        self, of_runs: Clustering, groups: Clustering, kinds: Clustering | None
    ) -> tuple[str, ...]:
        if kinds is not None:
            return (
                "Each recording's own offset was taken out to find these states. As wholes, the "
                f"recordings form {len(kinds.clusters)} groups, which ordered=False shows.",
            )
        if len(of_runs.clusters) > 1:
            return ()
        if self._options.min_cluster_size > SHORTEST_RUN:
            least = self._options.min_cluster_size
            return (f"min_cluster_size={least} ruled out any smaller state and any shorter run.",)
        if len(self._series.starts) == 1 and len(groups.clusters) > 1:
            return (
                f"With ordered=False the networks are cut into {len(groups.clusters)} clusters, "
                "but a series that only wanders about one level gives such clusters too.",
            )
        return ()
