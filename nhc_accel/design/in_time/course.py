"""A series as points in its leading principal components, and how unusual each is in time."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import RESIDUAL_POWER, TIME_COMPONENTS
from nhc_accel.design.series import Series
from nhc_accel.kernels import Layout
from nhc_accel.method.autocorrelation import LONGEST_PERIOD, period_of
from nhc_accel.method.clusters import block_of
from nhc_accel.method.distances import classical_scaling
from nhc_accel.method.eigen import leading_eigenpairs
from nhc_accel.rows.interface import Rows

_NEIGHBOURS = 4


class Course(NamedTuple):
    points: np.ndarray
    """(networks, components), in time order."""
    norms: np.ndarray
    """Each network's squared distance from the mean, in the components and beyond them."""

    def damped(self) -> np.ndarray:
        """The points, damped as in the default's tree, so that a few far networks make no era."""
        norms = np.maximum(self.norms, 1e-12 * self.norms.max() + 1e-300)
        return self.points * (norms ** (-RESIDUAL_POWER / 2))[:, None]

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Between the networks at these positions. Beyond the components they share nothing."""
        products = np.vecdot(self.points[first], self.points[second])
        return np.sqrt(np.maximum(self.norms[first] + self.norms[second] - 2 * products, 0))


def _principal_components(
    distances: Array, members: np.ndarray, backend: Backend
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By classical scaling: unit scores as columns, their singular values, and each one's norm."""
    block, backend = block_of(distances, members, backend)
    gram = classical_scaling(block, backend)
    count = min(TIME_COMPONENTS, len(members))
    values, vectors = map(to_host, leading_eigenpairs(gram, count, backend, tolerance=1e-6))
    norms = np.array(to_host(backend.xp.linalg.diagonal(gram)), float)
    return vectors, np.sqrt(np.maximum(values.astype(np.float64), 0)), norms


def course_of(distances: Array, networks: np.ndarray, backend: Backend) -> Course:
    """The course of these networks, in this order, from the whole D."""
    vectors, singular_values, norms = _principal_components(distances, networks, backend)
    return Course(vectors * singular_values, norms)


def course_from_anchors(
    rows: Rows,
    layout: Layout,
    anchors: np.ndarray,
    distances: Array,
    networks: np.ndarray,
    backend: Backend,
) -> Course:
    """The course of these networks, from D among some `anchors`.

    The anchors give the mean and the axes, and one pass places all the networks on those.
    """
    count = len(anchors)
    vectors, singular_values, _ = _principal_components(distances, np.arange(count), backend)
    is_used = singular_values > 1e-6 * singular_values[0]
    scale = layout.distance_scale
    weights_of_axes = vectors.T[is_used] * scale / singular_values[is_used, None]
    weights = np.vstack([weights_of_axes, np.full(count, 1 / count)])
    # The last of these rows is the mean.
    directions = to_host(rows.combine(weights, anchors, backend)).astype(np.float64)

    products = rows.products(directions, np.arange(rows.shape[0]), backend)[networks]
    of_the_mean = directions @ directions[-1]
    points = products[:, :-2] - of_the_mean[:-1]
    norms = products[:, -1] - 2 * products[:, -2] + of_the_mean[-1]
    return Course(points * scale, norms * scale**2)


def scores_in_time(course: Course, series: Series) -> np.ndarray:
    """Each network's mean distance from its four nearest in time, over theirs from each other.

    If the series has a period, such as a week, those are at the same point of it.
    """
    size = len(course.points)
    step = _period(course) if series.span == 1 else series.span
    itself = np.arange(size)[:, None]
    # Near the end of a recording, the four all lie on one side.
    wanted = itself + step * np.array([-1, 1, -2, 2, -3, 3, -4, 4])
    candidates = np.clip(wanted, 0, size - 1)
    exists = (candidates == wanted) & (series.recordings[candidates] == series.recordings[itself])
    first_four = np.argsort(~exists, axis=1, kind="stable")[:, :_NEIGHBOURS]
    neighbours = np.take_along_axis(candidates, first_four, axis=1)
    exists = np.take_along_axis(exists, first_four, axis=1)

    from_neighbours = _mean_where(course.distances(itself, neighbours), exists)
    first, second = np.array(list(combinations(range(_NEIGHBOURS), 2))).T
    both_exist = exists[:, first] & exists[:, second]
    between = course.distances(neighbours[:, first], neighbours[:, second])
    usual = np.maximum(_mean_where(between, both_exist), 1e-3 * from_neighbours.mean() + 1e-300)
    return np.where(both_exist.any(axis=1), from_neighbours / usual, 1.0)


def _mean_where(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The mean of each row's marked values; 0 if it has none."""
    return (values * mask).sum(axis=1) / np.maximum(mask.sum(axis=1), 1)


def _period(course: Course) -> int:
    size = len(course.points)
    lags = range(min(LONGEST_PERIOD + 1, size // _NEIGHBOURS) + 1)
    variogram = [course.distances(np.arange(size - k), np.arange(k, size)).mean() for k in lags]
    return period_of(np.array(variogram))
