"""How far each network of a series lies from its neighbours in time."""

from itertools import combinations

import numpy as np

from nhc_accel.trees.ordered.course import Course
from nhc_accel.trees.series import Series

_NEIGHBOURS, _LONGEST_PERIOD = 4, 31
# A lag is a period if networks that far apart are nearer, by this share, than at half that lag.
_LEAST_DIP = 0.05


def scores_in_time(course: Course, series: Series) -> np.ndarray:
    """A network's mean distance from its four nearest in time, over theirs from each other.

    If the series has a period, such as a week, those are at the same point of it.
    """
    size, numbers = len(course.points), series.recordings
    step = _period(course) if series.span == 1 else series.span
    offsets = step * np.array([-1, 1, -2, 2, -3, 3, -4, 4])
    everyone = np.arange(size)[:, None]
    others = np.clip(everyone + offsets, 0, size - 1)
    exists = (others == everyone + offsets) & (numbers[others] == numbers[everyone])
    nearest = np.argsort(~exists, axis=1, kind="stable")[:, :_NEIGHBOURS]
    others, exists = (np.take_along_axis(x, nearest, axis=1) for x in (others, exists))

    first, second = np.array(list(combinations(range(_NEIGHBOURS), 2))).T
    both = exists[:, first] & exists[:, second]
    away = (course.distances(everyone, others) * exists).sum(axis=1) / np.maximum(
        exists.sum(axis=1), 1
    )
    among = (course.distances(others[:, first], others[:, second]) * both).sum(axis=1)
    among /= np.maximum(both.sum(axis=1), 1)
    return np.where(both.any(axis=1), away / np.maximum(among, 1e-3 * away.mean() + 1e-300), 1.0)


def _period(course: Course) -> int:
    size = len(course.points)
    lags = np.arange(1, min(_LONGEST_PERIOD, size // _NEIGHBOURS) + 1)
    means = np.array(
        [course.distances(np.arange(size - x), np.arange(x, size)).mean() for x in lags]
    )
    dips = [
        lag
        for lag in lags[1:-1]
        if means[lag - 1] < (1 - _LEAST_DIP) * means[lag // 2 - 1]
        and means[lag - 1] <= min(means[lag - 2], means[lag])
    ]
    return int(dips[0]) if dips else 1
