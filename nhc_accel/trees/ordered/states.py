"""Chooses between two readings of a series, and makes a tree of the one that stands out more.

Eras: the best division into runs, stopping where the gain of one more run drops most. Penalties
fail for this, since real series drift. Recurring states: many short runs, merged by Ward's method,
stopping where the height of the merges drops most.
"""

import heapq
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nhc_accel.constants import RUN_PENALTY, SAME_STATE
from nhc_accel.maths.clusters import cluster_means, squares_apart
from nhc_accel.maths.ward import Dendrogram, ward_of_clusters
from nhc_accel.trees.ordered.runs import Runs
from nhc_accel.trees.series import Series

# Bounds on the work: borders of eras, places where those may lie, runs to merge, and finer cuts.
_MOST_ERAS, _MOST_CANDIDATES, _MOST_RUNS, _MOST_FINER = 60, 1000, 3000, 200
_CENTRING_ROUNDS = 3


class _Reading(NamedTuple):
    drop: float
    """How many times the gain of its last split is the next one's."""
    borders: np.ndarray
    merges: Dendrogram
    """Of its runs."""
    n_states: int

    @property
    def labels(self) -> np.ndarray:
        return np.repeat(self.merges.labels(self.n_states), np.diff(self.borders))


def states_of(
    points: np.ndarray, series: Series, least: int
) -> tuple[Dendrogram, np.ndarray, int, np.ndarray]:
    """The tree of a course, the scores of its cuts, the best cut, and the course as it was cut.

    Each of several recordings has an offset of its own, which is found in turns with the states.
    """
    numbers = np.repeat(range(len(series.starts)), np.diff(series.starts, append=len(points)))
    fitted = np.zeros_like(points)
    for _ in range(_CENTRING_ROUNDS if numbers.any() else 1):
        centred = points - cluster_means(points - fitted, numbers)[numbers]
        runs, noise = Runs(centred, series.starts, least), _noise(centred, series.span)
        reading = _best_reading(runs, noise)
        fitted = cluster_means(centred, reading.labels)[reading.labels]
    dendrogram, pieces = _whole_tree(runs, reading)
    gains = np.maximum(np.append(dendrogram.heights[: pieces - 1] ** 2 / 2, 0), noise)
    return dendrogram, np.log(gains[:-1] / gains[1:]), reading.n_states, centred


def _noise(points: np.ndarray, span: int) -> float:
    """What a border gains by chance. Overlapping windows repeat their noise `span` times."""
    steps = points[min(span, len(points) - 1) :] - points[: -min(span, len(points) - 1)]
    return max(
        float(np.median(np.vecdot(steps, steps))) / 2 * span,
        1e-9 * float(np.vdot(points, points)),
        1e-300,
    )


def _merged(runs: Runs, borders: np.ndarray) -> Dendrogram:
    means = runs.means(borders)
    return ward_of_clusters(squares_apart(means @ means.T), np.diff(borders))


def _best_reading(runs: Runs, noise: float) -> _Reading:
    penalty, starts = RUN_PENALTY * noise, runs.starts
    while len(fine := runs.worth_their_penalty(penalty)) > _MOST_RUNS + len(starts):
        penalty *= 2
    grid = np.linspace(0, runs.size, _MOST_CANDIDATES + 1).round().astype(np.int64)
    candidates = np.union1d(np.append(grid, starts), fine[:: -(-len(fine) // _MOST_CANDIDATES)])
    eras, states = _eras(runs, candidates, noise), _recurring(runs, fine, noise)
    return states if states.drop > eras.drop else eras


def _eras(runs: Runs, candidates: np.ndarray, noise: float) -> _Reading:
    # Near the most runs that fit, gains fall for want of room, and that is no drop.
    most = max(2, min(_MOST_ERAS, runs.size // (2 * runs.least) - 1))
    divisions, totals = runs.best_of_each_size(candidates, most)
    gains = np.maximum.accumulate(np.append(np.diff(totals), [0] * (len(totals) < 3))[::-1])[::-1]
    drops = np.append(0, gains[:-1] / np.maximum(gains[1:], noise))
    borders = divisions[int(drops.argmax())]
    means, merges, sizes = runs.means(borders), _merged(runs, borders), np.diff(borders)

    # Less what noise adds to the distance between two means.
    apart = squares_apart(means @ means.T) - noise * (1 / sizes + 1 / sizes[:, None])
    changes = apart.diagonal(1)[~np.isin(borders[1:-1], runs.starts)]
    count = len(sizes)
    while count > 2 and len(changes):
        same = (labels := merges.labels(count - 1))[:, None] == labels
        if apart[same & np.isfinite(apart)].max() >= SAME_STATE * changes.min():
            break
        count -= 1
    return _Reading(float(drops.max()), borders, merges, count)


def _recurring(runs: Runs, borders: np.ndarray, noise: float) -> _Reading:
    """Only a cut whose states come twice each, on average, is of states that recur."""
    merges = _merged(runs, borders)
    gains = np.maximum(np.append(merges.heights**2 / 2, 0), noise)
    counts = range(2, min(_MOST_ERAS, len(borders) // 2) + 1)
    recurs = [np.count_nonzero(np.diff(merges.labels(k))) + 1 >= 2 * k for k in counts]
    drops = np.append(0, (gains[:-1] / gains[1:])[: len(counts)] * recurs)
    return _Reading(float(drops.max()), borders, merges, 1 + int(drops.argmax()))


def _whole_tree(runs: Runs, reading: _Reading) -> tuple[Dendrogram, int]:
    """The merges of the runs, and below those the best borders inside them. Also how many pieces
    that makes, within which the points are joined at height 0."""
    starts, tree = reading.borders[:-1], reading.merges
    splits = np.column_stack([starts[tree.order[tree.runs[:, :2]]], tree.heights]).tolist()
    borders = set(starts.tolist())

    def offer(start: int, stop: int) -> None:
        gain, border = runs.best_border(start, stop)
        if np.isfinite(gain):
            heapq.heappush(queue, (-gain, start, border, stop))

    queue: list[tuple[float, int, int, int]] = []
    for start, stop in pairwise(reading.borders.tolist()):
        offer(start, stop)
    while queue and len(borders) < len(starts) + _MOST_FINER:
        lowered, start, border, stop = heapq.heappop(queue)
        splits.append([start, border, (-2 * lowered) ** 0.5])
        borders.add(border)
        offer(start, border)
        offer(border, stop)
    splits += [[point - 1, point, 0] for point in range(runs.size) if point not in borders]
    merges = np.array(splits, np.float64)
    merges[:, 2] = np.minimum.accumulate(merges[:, 2])
    return Dendrogram(merges[::-1]), len(borders)
