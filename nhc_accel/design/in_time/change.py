"""Whether a series changes at all, or only wanders about one level as an autocorrelated one does.

Points are (networks, components), and are listed in time order.
"""

from itertools import pairwise

import numpy as np

from nhc_accel.constants import ABRUPT, MOST_PERSISTENT_NOISE
from nhc_accel.design.series import Series
from nhc_accel.method.autocorrelation import persistence
from nhc_accel.method.clusters import cluster_means
from nhc_accel.method.dependence import Dependence

_BATCH = 20
_MOST_SHUFFLES = 400
# Shuffling stops once this many shuffles have looked as changeful as the series.
_ENOUGH = 20


def without_overlap(series: Series) -> np.ndarray:
    """The positions of windows that share no samples."""
    borders = [*series.starts, len(series.times)]
    return np.concatenate(
        [np.arange(start, stop, series.span) for start, stop in pairwise(borders)]
    )


def change_p_value(points: np.ndarray, dependence: Dependence, seed: int) -> float:
    """The CUSUM statistic of one change in each recording, against shuffles that keep the
    autocorrelation. It is the share of the scatter that those changes account for.

    The shuffles are of what the changes leave. That has too little autocorrelation if they are
    false, and the series itself has too much if they are real, so the mean of the two is kept.
    """
    recordings = dependence.recordings
    starts = np.flatnonzero(np.diff(recordings, prepend=-1))
    lengths = np.bincount(recordings)
    # A border after t of T centred points gains T ||x_1 + ... + x_t||^2 / (t (T - t)).
    t = np.arange(len(points)) - starts[recordings] + 1
    T = lengths[recordings]
    weights = np.where(t < T, T / np.maximum(t * (T - t), 1), 0)

    def gains(courses: np.ndarray) -> np.ndarray:
        sums = np.cumsum(courses, axis=-2)
        return np.vecdot(sums, sums) * weights

    def statistic(courses: np.ndarray) -> np.ndarray:
        best = np.maximum.reduceat(gains(courses), starts, axis=-1).sum(axis=-1)
        return best / np.maximum(np.sum(courses**2, axis=(-2, -1)), 1e-300)

    centred = points - cluster_means(points, recordings)[recordings]
    observed = statistic(centred)
    borders = [
        1 + x + each.argmax()
        for x, each in zip(starts, np.split(gains(centred), starts[1:]), strict=True)
    ]
    pieces = np.searchsorted(np.union1d(starts, borders), np.arange(len(points)), "right") - 1
    residuals = points - cluster_means(points, pieces)[pieces]
    estimates = persistence(centred, recordings), persistence(residuals, pieces)
    rho = np.minimum(estimates, MOST_PERSISTENT_NOISE).mean(axis=0)

    generator = np.random.default_rng(seed)
    as_changeful = 0
    for shuffles in range(_BATCH, _MOST_SHUFFLES + 1, _BATCH):
        shuffled = dependence.shuffled_in_time(residuals, rho, _BATCH, generator)
        as_changeful += int(np.sum(statistic(shuffled) >= observed * (1 - 1e-9)))
        if as_changeful >= _ENOUGH:
            return as_changeful / shuffles
    return (1 + as_changeful) / (1 + _MOST_SHUFFLES)


def switches_abruptly(points: np.ndarray, labels: np.ndarray, series: Series) -> bool:
    """Whether the series jumps from one cluster to the next, and does not wander there.

    The squared steps at the switches must exceed the other steps by the share ABRUPT of the
    squared distance between the clusters' means. A step is between windows that do not overlap.
    """
    span = series.span
    earlier = np.flatnonzero(series.recordings[:-span] == series.recordings[span:])
    later = earlier + span
    squared_steps = np.sum((points[later] - points[earlier]) ** 2, axis=1)
    run = np.append(0, np.cumsum(np.diff(labels) != 0))
    stays = run[earlier] == run[later]
    middle = earlier + (span - 1) // 2
    is_switch = (run[middle] != run[middle + 1]) & (labels[earlier] != labels[later])
    if not is_switch.any():
        return False

    means = cluster_means(points, labels)
    if stays.any():
        usual = squared_steps[stays].mean()
    else:
        usual = 2 * np.sum((points - means[labels]) ** 2, axis=1).mean()
    ways = means[labels[later[is_switch]]] - means[labels[earlier[is_switch]]]
    return bool(np.sum(squared_steps[is_switch] - usual) > ABRUPT * np.sum(ways**2))
