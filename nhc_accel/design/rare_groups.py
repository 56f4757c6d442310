"""Finds a group that is too rare for a sample to show, among all the members of a cluster.

The members farthest from the mean, or farthest out along a main component of their features, each
seed a group. A group gathers whoever lies far out in its direction, and those seed it again. It is
kept if its members resemble each other, and the way out to them leads through empty space.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.constants import (
    MOST_PROFILES,
    PLACING_ROUNDS,
    RARE_DISTANCE,
    RARE_FEWEST,
    RARE_LOOSEST,
    SEED_BASIS,
    SEED_COMPONENTS,
    SEED_SIZE,
    VALLEY_WINDOWS,
)
from nhc_accel.design.placing import Spread, means_of, products_and_norms
from nhc_accel.kernels import Layout
from nhc_accel.method.eigen import dominant_basis
from nhc_accel.method.outliers import is_tail, robust_spread
from nhc_accel.options import Options
from nhc_accel.rows.interface import RowFunction, Rows
from nhc_accel.rules.tree import Verdict


class _Candidate(NamedTuple):
    """The members that lie far out in the direction of one seed."""

    far: np.ndarray
    """Their positions among all the members."""
    scores: np.ndarray
    """How far out each of all the members lies, in robust standard deviations."""
    seed_score: float
    """The median of the seed's scores."""
    direction: np.ndarray
    """The seed's mean row less the mean of all."""
    seed_scatter: float
    """The mean squared distance of the seed's networks from their own mean."""
    seed_size: int


def rare_group(
    rows: Rows,
    layout: Layout,
    members: np.ndarray,
    spread: Spread,
    options: Options,
    backend: Backend,
    *,
    plain_separation: float,
    doubts_tails: bool,
) -> Verdict | None:
    """The verdict whose `side` marks the most significant rare group; None if there is none.

    Args:
        plain_separation: too few for the test are a group all the same, if their squared distance
            from the rest is above this.
        doubts_tails: whether to pass over groups that are only a heavy tail of the weights.
    """
    seeds = _first_seeds(rows, layout, members, spread, options.random_state, backend)
    log_p_to_beat = math.log(options.level / (len(seeds) * VALLEY_WINDOWS))
    for _ in range(PLACING_ROUNDS + 1):
        candidates = list(_gathered(rows, members, seeds, spread.mean, backend))
        seeds = [candidate.far for candidate in candidates]
        if not seeds:
            return None

    best = None
    loosest = RARE_LOOSEST * spread.scatter + 1e-9 * (spread.mean @ spread.mean)
    for far, scores, seed_score, direction, seed_scatter, seed_size in candidates:
        # Failed scans are far out together too, but also far from each other.
        if seed_scatter > loosest:
            continue
        noise = seed_scatter / (seed_size - 1)
        if doubts_tails and is_tail(direction, spread.mean, noise):
            continue
        log_p = _log_p_of_valley(scores, far)
        # An empty valley gives 2^-size, so this asks for half of the most that they could show.
        has_valley = log_p <= -len(far) * math.log(2) / 2
        is_plain = has_valley and direction @ direction - noise > plain_separation
        if log_p < log_p_to_beat or (is_plain and best is None):
            side = np.zeros(len(members), bool)
            side[far] = True
            best = Verdict(True, "gap in the tail", seed_score, log_p, side)
            log_p_to_beat = min(log_p, log_p_to_beat)
    return best


def _gathered(
    rows: Rows, members: np.ndarray, seeds: list[np.ndarray], mean: np.ndarray, backend: Backend
) -> Iterator[_Candidate]:
    """The distinct candidates that these seeds gather, from one pass over the members."""
    directions = means_of(rows, [members[seed] for seed in seeds], backend) - mean
    products, norms = products_and_norms(rows, members, np.vstack([directions, mean]), backend)
    squares_from_mean = norms - 2 * products[:, -1] + mean @ mean
    seen = set()
    for k, (seed, direction) in enumerate(zip(seeds, directions, strict=True)):
        size = len(seed)
        scores = products[:, k] - direction @ mean
        # A network of the seed is scored without its own share of the direction.
        scores[seed] = (scores[seed] * size - squares_from_mean[seed]) / (size - 1)
        scores -= np.median(scores)
        scores /= max(robust_spread(scores), 1e-6 * np.abs(scores).max(), 1e-300)

        # The Bayes boundary between unit Gaussians at 0 and at c, whose priors are the groups'
        # sizes, is c / 2 + log(all / seed) / c.
        c = float(np.median(scores[seed]))
        boundary = c / 2 + math.log(len(members) / size) / max(c, RARE_DISTANCE)
        far = np.flatnonzero(scores > max(RARE_DISTANCE, boundary))
        if len(far) >= RARE_FEWEST and far.tobytes() not in seen:
            seen.add(far.tobytes())
            scatter = squares_from_mean[seed].mean() - direction @ direction
            yield _Candidate(far, scores, c, direction, scatter, size)


def _log_p_of_valley(scores: np.ndarray, far: np.ndarray) -> float:
    """A binomial test of the emptiest window on the way out against one around `far`'s middle.

    In one population the density only falls on the way out. So a member that lies in one of the
    two is in the inner window with a probability of at least a half.
    """
    from scipy.stats import binom

    centre = float(np.median(scores[far]))
    half_width = min(max(1.0, robust_spread(scores[far])), centre / 4)

    def count_around(middle: float) -> int:
        return int(np.count_nonzero(np.abs(scores - middle) < half_width))

    outer = count_around(centre)
    inner = min(map(count_around, np.linspace(centre / 3, centre - 2 * half_width, VALLEY_WINDOWS)))
    # The second is the value for an empty window, which the first may underflow on.
    return max(float(binom.logcdf(inner, inner + outer, 0.5)), -outer * math.log(2))


def _first_seeds(
    rows: Rows, layout: Layout, members: np.ndarray, spread: Spread, seed: int, backend: Backend
) -> list[np.ndarray]:
    holder = layout.holder_of_matrices(backend)
    basis = dominant_basis(
        layout.as_undirected(spread.mean[None], holder), SEED_BASIS, seed, holder
    )
    components = _main_components(rows, members, partial(layout.profiles, basis), backend).T
    size = max(2, min(SEED_SIZE, len(members) // 10))
    return [_highest(values, size) for values in (spread.distances, *components, *-components)]


def _main_components(
    rows: Rows, members: np.ndarray, features_of: RowFunction, backend: Backend
) -> np.ndarray:
    """The members' scores on the top principal components of their standardised features."""
    step = math.ceil(len(members) / MOST_PROFILES)
    features = rows.map(features_of, members[::step], backend)
    features -= features.mean(axis=0)
    lengths = np.sqrt(np.einsum("rk,rk->k", features, features)) + 1e-9
    features /= lengths
    axes = np.linalg.eigh(features.T @ features)[1][:, -SEED_COMPONENTS:]
    if step == 1:
        return features @ axes
    return rows.map(partial(_projected, features_of, axes / lengths[:, None]), members, backend)


def _projected(features_of: RowFunction, axes: np.ndarray, block: Array, backend: Backend) -> Array:
    return features_of(block, backend) @ backend.asarray(axes, backend.real)


def _highest(values: np.ndarray, count: int) -> np.ndarray:
    """The ascending positions of the `count` highest values; among ties, the first."""
    lowest = np.partition(values, -count)[-count] if count < len(values) else -np.inf
    # Only these need sorting.
    candidates = np.flatnonzero(values >= lowest)
    return np.sort(candidates[np.argsort(-values[candidates], kind="stable")[:count]])
