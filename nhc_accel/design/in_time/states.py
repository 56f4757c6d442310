"""Chooses between two readings of a series, and makes a tree of the one that stands out more.

Eras: the best division into runs, stopping where the gain of one more run drops most. Penalties
fail for this, since real series drift. Recurring states: many short runs, merged by Ward's method,
stopping where the height of the merges drops most. A merge of height h undoes a gain of h^2 / 2.
"""

import heapq
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nhc_accel.constants import JUMP, RUN_PENALTY, SAME_STATE
from nhc_accel.design.in_time.runs import Runs
from nhc_accel.design.series import Series
from nhc_accel.method.clusters import cluster_means
from nhc_accel.method.distances import squares_apart
from nhc_accel.method.ward import Dendrogram, ward_of_clusters

# Bounds on the work.
_MOST_ERAS = 60
_MOST_CANDIDATE_BORDERS = 1000
_MOST_RUNS = 3000
_MOST_FINER_CUTS = 200
_MOST_JUMPS = 5
_CENTRING_ROUNDS = 3


class States(NamedTuple):
    dendrogram: Dendrogram
    """Of the points."""
    scores: np.ndarray
    """For each cut, the log of its last split's gain over the next one's."""
    n_states: int
    """The number of clusters of the best cut."""
    coordinates: np.ndarray
    """The points as they were cut: each less the offset of its recording."""


class _Reading(NamedTuple):
    """A division into runs, and a grouping of those into states."""

    gain_ratio: float
    """How many times the gain of its last split is the next one's."""
    borders: np.ndarray
    tree_of_runs: Dendrogram
    n_states: int

    @property
    def labels(self) -> np.ndarray:
        """The state of each point."""
        return np.repeat(self.tree_of_runs.labels(self.n_states), np.diff(self.borders))


def states_of(points: np.ndarray, series: Series, shortest_run: int) -> States:
    """The states of (networks, components) points in time order.

    Each of several recordings has an offset of its own, which is found in turns with the states.
    """
    starts = series.starts
    recording = np.repeat(range(len(starts)), np.diff(starts, append=len(points)))
    state_means = np.zeros_like(points)
    for _ in range(_CENTRING_ROUNDS if len(starts) > 1 else 1):
        centred = points - cluster_means(points - state_means, recording)[recording]
        runs = Runs(centred, starts, shortest_run)
        noise = gain_by_chance(centred, series.span)
        reading = _best_reading(runs, noise)
        state_means = cluster_means(centred, reading.labels)[reading.labels]

    reading = _with_jumps(runs, reading, centred, series.span)
    dendrogram, pieces = _tree_of_points(runs, reading)
    gains = np.maximum(np.append(dendrogram.heights[: pieces - 1] ** 2 / 2, 0), noise)
    return States(dendrogram, np.log(gains[:-1] / gains[1:]), reading.n_states, centred)


def gain_by_chance(points: np.ndarray, span: int) -> float:
    """What a border gains in noise: a point's variance, which is half of a step's square.

    Overlapping windows repeat their noise `span` times.
    """
    lag = min(span, len(points) - 1)
    steps = points[lag:] - points[:-lag]
    variance = float(np.median(np.vecdot(steps, steps))) / 2
    return max(variance * span, 1e-9 * float(np.vdot(points, points)), 1e-300)


def _tree_of_runs(runs: Runs, borders: np.ndarray) -> Dendrogram:
    means = runs.means(borders)
    return ward_of_clusters(squares_apart(means @ means.T), np.diff(borders))


def _best_reading(runs: Runs, noise: float) -> _Reading:
    penalty = RUN_PENALTY * noise
    short_runs = runs.best_with_penalty(penalty)
    while len(short_runs) > _MOST_RUNS + len(runs.starts):
        penalty *= 2
        short_runs = runs.best_with_penalty(penalty)

    # Eras may begin on an even grid, or where a recording or one of the short runs does.
    grid = np.linspace(0, runs.size, _MOST_CANDIDATE_BORDERS + 1).round().astype(np.int64)
    step = math.ceil(len(short_runs) / _MOST_CANDIDATE_BORDERS)
    candidates = np.union1d(np.append(grid, runs.starts), short_runs[::step])
    eras = _eras(runs, candidates, noise)
    states = _recurring_states(runs, short_runs, noise)
    return states if states.gain_ratio > eras.gain_ratio else eras


def _eras(runs: Runs, candidates: np.ndarray, noise: float) -> _Reading:
    # Near the most runs that fit, gains fall for want of room, and that is no drop.
    most = max(2, min(_MOST_ERAS, runs.size // (2 * runs.shortest) - 1))
    divisions, totals = runs.best_of_each_size(candidates, most)
    gains = np.diff(totals)
    if len(gains) < 2:
        gains = np.append(gains, 0)
    # Each border is credited with the largest gain of any from it on.
    gains = np.maximum.accumulate(gains[::-1])[::-1]
    drops = np.append(0, gains[:-1] / np.maximum(gains[1:], noise))
    borders = divisions[int(drops.argmax())]
    tree = _tree_of_runs(runs, borders)
    return _Reading(
        float(drops.max()), borders, tree, _states_among_eras(runs, borders, tree, noise)
    )


def _states_among_eras(runs: Runs, borders: np.ndarray, tree: Dendrogram, noise: float) -> int:
    """How many are left once eras are merged that differ far less than any two neighbours do."""
    means = runs.means(borders)
    sizes = np.diff(borders)
    # The squared distances between the eras' means, less what noise adds to them.
    apart = squares_apart(means @ means.T) - noise * (1 / sizes + 1 / sizes[:, None])
    is_within_a_recording = ~np.isin(borders[1:-1], runs.starts)
    changes = apart.diagonal(1)[is_within_a_recording]
    count = len(sizes)
    while count > 2 and len(changes):
        labels = tree.labels(count - 1)
        would_be_merged = (labels[:, None] == labels) & np.isfinite(apart)
        if apart[would_be_merged].max() >= SAME_STATE * changes.min():
            break
        count -= 1
    return count


def _recurring_states(runs: Runs, borders: np.ndarray, noise: float) -> _Reading:
    """Only a cut whose states come twice each, on average, is of states that recur."""
    tree = _tree_of_runs(runs, borders)
    gains = np.maximum(np.append(tree.heights**2 / 2, 0), noise)
    # Entry k is for the cut into k + 1 states.
    drops = np.zeros(max(1, min(_MOST_ERAS, len(borders) // 2)))
    for k in range(1, len(drops)):
        visits = 1 + np.count_nonzero(np.diff(tree.labels(k + 1)))
        if visits >= 2 * (k + 1):
            drops[k] = gains[k - 1] / gains[k]
    return _Reading(float(drops.max()), borders, tree, 1 + int(drops.argmax()))


def _with_jumps(runs: Runs, reading: _Reading, points: np.ndarray, span: int) -> _Reading:
    """A jump starts a segment, even where a cycle or a drift gains more and so chose the cut.

    It must be JUMP times the usual squared step, and SAME_STATE times the least between two states.
    """
    reach = max(runs.shortest, span)
    for _ in range(_MOST_JUMPS if reading.n_states > 1 else 0):
        labels = reading.labels
        places, steps = runs.steps(reach)
        means = cluster_means(points, labels)
        least = SAME_STATE * squares_apart(means @ means.T).min()
        changes_before = np.append(0, np.cumsum(np.diff(labels) != 0))
        is_hidden = changes_before[places - reach] == changes_before[places + reach - 1]
        if not is_hidden.any() or steps[is_hidden].max() < max(least, JUMP * np.median(steps)):
            break
        border = places[is_hidden][steps[is_hidden].argmax()]
        borders = np.union1d(reading.borders, [border])
        tree = _tree_of_runs(runs, borders)
        # The split that parts the runs on either side is made next, unless it is made already.
        after = int(np.searchsorted(borders, border))
        split = tree.split_between(after - 1, after)
        if split >= reading.n_states:
            tree = tree.brought_forward(split, reading.n_states)
        n_states = min(reading.n_states + 1, len(borders) - 1)
        reading = _Reading(reading.gain_ratio, borders, tree, n_states)
    return reading


def _tree_of_points(runs: Runs, reading: _Reading) -> tuple[Dendrogram, int]:
    """The tree of the runs, continued inside them by binary segmentation.

    Also returns how many pieces that makes. Within a piece, the points are joined at height 0.
    """
    # A split is a point of each of its branches, and its height.
    first_points = reading.borders[:-1]
    tree = reading.tree_of_runs
    splits = np.column_stack([first_points[tree.order[tree.splits[:, :2]]], tree.heights]).tolist()
    piece_starts = set(first_points.tolist())
    queue: list[tuple[float, int, int, int]] = []

    def offer(start: int, stop: int) -> None:
        gain, border = runs.best_border(start, stop)
        if np.isfinite(gain):
            heapq.heappush(queue, (-gain, start, border, stop))

    for start, stop in pairwise(reading.borders.tolist()):
        offer(start, stop)
    while queue and len(piece_starts) < len(first_points) + _MOST_FINER_CUTS:
        negated_gain, start, border, stop = heapq.heappop(queue)
        splits.append([start, border, (-2 * negated_gain) ** 0.5])
        piece_starts.add(border)
        offer(start, border)
        offer(border, stop)
    splits += [[point - 1, point, 0] for point in range(runs.size) if point not in piece_starts]

    top_down = np.array(splits, np.float64)
    # No split may be higher than one that is made before it.
    top_down[:, 2] = np.minimum.accumulate(top_down[:, 2])
    return Dendrogram(top_down[::-1]), len(piece_starts)
