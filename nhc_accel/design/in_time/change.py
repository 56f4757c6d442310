"""Whether a series changes at all, or only wanders about one level as an autocorrelated one does.

Points are (networks, components), and are listed in time order.
"""

from itertools import pairwise

import numpy as np

from nhc_accel.constants import ABRUPT, CHANGE_LEVEL, MOST_PERSISTENT_NOISE
from nhc_accel.design.series import Series
from nhc_accel.method.autocorrelation import persistence
from nhc_accel.method.clusters import cluster_means, intersection
from nhc_accel.method.dependence import Dependence

_MOST_BORDERS = 40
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
    """The lesser p-value of two CUSUM statistics, against shuffles that keep the autocorrelation.

    One is for a change in each recording, and the other for an episode that ends again. The second
    is the rarer, and gets a third of the first's level.
    """
    of_change = _p_value(points, dependence, seed, may_end=False)
    if of_change <= CHANGE_LEVEL:
        return of_change
    return min(of_change, 3 * _p_value(points, dependence, seed, may_end=True))


def _p_value(points: np.ndarray, dependence: Dependence, seed: int, *, may_end: bool) -> float:
    """For the share of the scatter that the best stretch of each recording accounts for.

    The shuffles are of what those stretches leave. That has too little autocorrelation if they are
    false, and the series itself has too much if they are real, so the mean of the two is kept.
    """
    recordings = dependence.recordings
    starts = np.flatnonzero(np.diff(recordings, prepend=-1))
    centred = points - cluster_means(points, recordings)[recordings]

    def best_stretches(courses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (copies, networks, components): each copy's statistic, and the first's stretches."""
        parts = np.split(courses, starts[1:], axis=1)
        gains, are_inside = zip(*(_best_stretch(part, may_end) for part in parts), strict=True)
        scatter = np.maximum(np.sum(courses**2, axis=(1, 2)), 1e-300)
        return np.sum(gains, axis=0) / scatter, np.concatenate(are_inside)

    (observed,), is_inside = best_stretches(centred[None])
    pieces = intersection(recordings, is_inside.astype(np.int64))
    residuals = points - cluster_means(points, pieces)[pieces]
    estimates = persistence(centred, recordings), persistence(residuals, pieces)
    rho = np.minimum(estimates, MOST_PERSISTENT_NOISE).mean(axis=0)

    generator = np.random.default_rng(seed)
    as_changeful = 0
    for shuffles in range(_BATCH, _MOST_SHUFFLES + 1, _BATCH):
        by_chance, _ = best_stretches(
            dependence.shuffled_in_time(residuals, rho, _BATCH, generator)
        )
        as_changeful += int(np.sum(by_chance >= observed * (1 - 1e-9)))
        if as_changeful >= _ENOUGH:
            return as_changeful / shuffles
    return (1 + as_changeful) / (1 + _MOST_SHUFFLES)


def _best_stretch(courses: np.ndarray, may_end: bool) -> tuple[np.ndarray, np.ndarray]:
    """For (copies, T, components) centred courses of one recording: the gain of each one's best
    stretch, and a mask of the first one's. Unless it `may_end`, a stretch runs to the last point.

    A stretch of k points that add up to s gains T ||s||^2 / (k (T - k)).
    """
    T = courses.shape[1]
    borders = np.arange(T + 1)
    if may_end:
        borders = np.unique(np.linspace(0, T, _MOST_BORDERS).round().astype(np.int64))
    sums = np.cumsum(np.pad(courses, ((0, 0), (1, 0), (0, 0))), axis=1)[:, borders]
    if may_end:
        first, last = np.triu_indices(len(borders), 1)
        gram = sums @ sums.mT
        squares = gram[:, first, first] + gram[:, last, last] - 2 * gram[:, first, last]
    else:
        first, last = borders, np.full(T + 1, T)
        squares = np.vecdot(sums, sums)
    k = borders[last] - borders[first]
    gains = squares * np.where(k * (T - k) > 0, T / np.maximum(k * (T - k), 1), 0)
    best = gains[0].argmax()
    positions = np.arange(T)
    return gains.max(axis=1), (borders[first[best]] <= positions) & (
        positions < borders[last[best]]
    )


def switches_abruptly(points: np.ndarray, labels: np.ndarray, series: Series) -> bool:
    """Whether the series jumps from one cluster to the next, and does not wander there.

    The squared steps at the switches must exceed the other steps by the share ABRUPT of the
    squared distance between the clusters' means. Overlapping windows pass from one state to the
    next as a ramp, so their step is long enough to clear it.
    """
    span = 2 * series.span - 1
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
