"""Chooses between the states that a series shows in time, and the groups that show in any order.

Points are (networks, components), and are listed in time order, as are their labels.
"""

import math
from typing import NamedTuple

import numpy as np

from nhc_accel.constants import CHANGE_LEVEL, CLEAR_GAIN_RATIO, COMPONENTS, SURCHARGE
from nhc_accel.design.in_time.change import switches_abruptly, without_overlap
from nhc_accel.design.in_time.states import gain_by_chance
from nhc_accel.design.series import Series
from nhc_accel.method.clusters import cluster_means, intersection, members_of, numbered
from nhc_accel.method.distances import squares_apart
from nhc_accel.method.splits import best_thresholds
from nhc_accel.method.ward import ward_of_clusters
from nhc_accel.method.wilks import log_p_of_partition, log_partitions, most_components


class Evidence(NamedTuple):
    """What speaks for one partition of a series."""

    has_empty_space: bool
    is_not_gaussian: bool
    is_abrupt: bool
    recurs: bool
    gain_ratio: float
    """The gain of its weakest split, over that of the best further one."""

    @classmethod
    def of(
        cls, points: np.ndarray, labels: np.ndarray, series: Series, has_empty_space: bool
    ) -> "Evidence":
        labels = numbered(labels)
        if not labels.any():
            return cls(False, False, False, False, gain_ratio=0)
        apart = without_overlap(series)
        return cls(
            has_empty_space,
            _is_not_gaussian(points[apart], numbered(labels[apart])),
            switches_abruptly(points, labels, series),
            _recurs(labels, series),
            _gain_ratio(points, labels, series),
        )


def are_plain_states(runs: Evidence) -> bool:
    """Autocorrelated noise can be cut into runs too, but not into such as these."""
    return runs.has_empty_space and runs.is_abrupt and runs.gain_ratio > CLEAR_GAIN_RATIO


def prefers_groups(groups: Evidence, runs: Evidence | None) -> bool:
    """`runs` is None if the runs show no change."""
    stands_out_more = runs is None or groups.gain_ratio > runs.gain_ratio * (1 + 1e-6)
    if not groups.recurs:
        # Stretches of autocorrelated noise can pass for groups, but it wanders between them.
        return groups.has_empty_space and groups.is_abrupt and stands_out_more
    if groups.has_empty_space:
        # Eras must not hide a cycle. But states that plainly recur may be the same, seen better.
        return stands_out_more or not (runs and runs.recurs and are_plain_states(runs))
    return groups.is_abrupt and groups.is_not_gaussian and stands_out_more


def _is_not_gaussian(points: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the clusters are clearer than any slices of one Gaussian cloud would be."""
    sizes = np.bincount(labels)
    if not 1 < len(sizes) < len(labels) / 2:
        return False
    scores = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0]
    scores = scores[:, : most_components(len(labels), len(sizes), COMPONENTS)]
    log_choices = SURCHARGE * log_partitions(tuple(sizes.tolist()))
    # The test takes the networks for independent, so its level is squared.
    return log_p_of_partition(scores, labels)[0] + log_choices < 2 * math.log(CHANGE_LEVEL)


def _gain_ratio(points: np.ndarray, labels: np.ndarray, series: Series) -> float:
    means = cluster_means(points, labels)
    weakest = ward_of_clusters(squares_apart(means @ means.T), np.bincount(labels)).heights[-1]
    further = [_gain_of_halving(points[members]) for members in members_of(labels)]
    return float(weakest**2 / 2 / max(*further, gain_by_chance(points, series.span)))


def _gain_of_halving(points: np.ndarray) -> float:
    """The scatter that the best cut along their first principal component accounts for."""
    centred = points - points.mean(axis=0)
    if not centred.any():
        return 0.0
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1:]
    (side,) = best_thresholds(centred @ axis)
    total = centred[side].sum(axis=0)
    return float(total @ total * len(side) / max(1, side.sum() * (~side).sum()))


def _recurs(labels: np.ndarray, series: Series) -> bool:
    """Whether the clusters come back all through the series, or else in several recordings."""
    if len(series.starts) > 1:
        cells = intersection(labels, series.recordings)
        recordings_of_clusters = np.bincount(labels[np.unique(cells, return_index=True)[1]])
        return bool(np.median(recordings_of_clusters[labels]) > 1)
    positions = np.arange(len(labels), dtype=np.float64)[:, None]
    return bool(cluster_means(positions, labels)[labels].var() < positions.var() / 2)
