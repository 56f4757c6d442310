"""Outliers, and the repair of early mistakes. `paths` holds each network's leaf, and is changed."""

import itertools
import math

import numpy as np

from nhc_accel.stopping.gap.evidence import (
    evidence_for,
    has_gaps,
    most_components,
    progress_towards,
)
from nhc_accel.stopping.gap.growth import Growth
from nhc_accel.stopping.gap.search import COMPONENTS, FEW, SMALLEST_GROUP, Search
from nhc_accel.stopping.gap.views import View, cluster_means, squares_apart

# How many robust standard deviations make a distance unusual, and the least that one is taken for.
_UNUSUAL, _LEAST_SPREAD = 5, 0.01
_ENOUGH_FOR_A_SPREAD = 8


def robust_spread(values: np.ndarray) -> float:
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def unusual_above(values: np.ndarray) -> float:
    usual = float(np.median(values))
    return usual + _UNUSUAL * max(robust_spread(values), _LEAST_SPREAD * usual)


def _to_nearest(distances: np.ndarray) -> np.ndarray:
    np.fill_diagonal(distances, np.inf)
    nearest = distances.min(axis=1)
    np.fill_diagonal(distances, 0)
    return nearest


def isolated(distances: np.ndarray) -> np.ndarray:
    """The networks whose nearest is unusually far, and farther than two networks typically are."""
    if len(distances) < SMALLEST_GROUP:
        return np.zeros(len(distances), bool)
    nearest = _to_nearest(distances)
    far = nearest > unusual_above(nearest)
    if far.any():
        far &= nearest > np.median(distances)
    # More than a few are a noisy kind of their own.
    return far & (far.mean() <= FEW)


def attach(paths: np.ndarray, aside: np.ndarray, edges: View, distances: np.ndarray) -> np.ndarray:
    """Give those set aside their most similar leaf. Returns which are unusual even there."""
    outliers = np.zeros(len(paths), bool)
    if not aside.any():
        return outliers
    leaves, own = np.unique(paths[~aside], return_inverse=True)
    to_means = cluster_means(edges.products(np.arange(len(paths)))[~aside], own).T
    lengths = np.sqrt(np.maximum(cluster_means(to_means[~aside], own).diagonal(), 1e-300))
    chosen = (to_means[aside] / lengths).argmax(axis=1)
    paths[aside] = leaves[chosen]
    nearest = _to_nearest(distances)
    for r, leaf in zip(np.flatnonzero(aside), chosen, strict=True):
        usual = nearest[~aside][own == leaf]
        usual = usual if len(usual) >= _ENOUGH_FOR_A_SPREAD else nearest[~aside]
        outliers[r] = distances[r, ~aside].min() > unusual_above(usual)
    return outliers


def move_back(paths: np.ndarray, aside: np.ndarray, edges: View, least_size: int) -> None:
    """Move each network that is nearer to another leaf, where the edges tell the two apart."""
    core = np.flatnonzero(~aside)
    leaves, own = np.unique(paths[core], return_inverse=True)
    sizes = np.bincount(own)
    if len(leaves) < 2 or sizes.max() < _ENOUGH_FOR_A_SPREAD:
        return
    products = edges.of(core).products
    # A network's product with itself would hold it where it is, so its leaf's usual one stands in.
    np.fill_diagonal(products, 0)
    others = cluster_means(products, own)[own, np.arange(len(own))] * sizes[own]
    np.fill_diagonal(products, others / np.maximum(sizes[own] - 1, 1))
    to_means = cluster_means(products, own).T
    progress = progress_towards(to_means, cluster_means(to_means, own), own)
    for r in np.flatnonzero(progress.max(axis=1) > 1 / 2):
        source, target = own[r], progress[r].argmax()
        clear = robust_spread(progress[own == source, target]) < 1 / 6
        if clear and sizes[source] > max(least_size, _ENOUGH_FOR_A_SPREAD) and sizes[target] > 1:
            paths[core[r]] = leaves[target]
            sizes[source] -= 1


def join_alike(paths: np.ndarray, growth: Growth, search: Search) -> None:
    """Join leaves that are each other's nearest, were never compared, and have no gap between."""
    core = np.flatnonzero(~growth.aside)
    leaves, own = np.unique(paths[core], return_inverse=True)
    if len(growth.steps) < 2:
        return
    gaps = squares_apart(search.views.edges.of(core).among_means(own))
    nearest, sizes = gaps.argmin(axis=1), np.bincount(own)
    for a, b in enumerate(nearest):
        fork = growth.splits[
            next(leaves[a][:k] for k in itertools.count() if leaves[a][k] != leaves[b][k])
        ]
        compared = all(growth.splits[leaves[k][:-1]] == fork for k in (a, b))
        if a < b and nearest[b] == a and not (compared and growth.steps[fork].supported):
            both = (own == a) | (own == b)
            if both.sum() >= 2 * SMALLEST_GROUP and not _differ(core[both], own[both] == b, search):
                paths[core[both]] = leaves[a if sizes[a] >= sizes[b] else b]


def _differ(members: np.ndarray, side: np.ndarray, search: Search) -> bool:
    """The two groups are given, so there is no choice to pay for."""
    count = most_components(len(members), 2, COMPONENTS)
    for view in (search.views.edges, *search.views.others):
        components = view.of(members).components(count, search.backend.host)
        if len(components.values):
            evidence = evidence_for(side.astype(np.int64), components, count)
            if evidence.log_chance < math.log(search.data.alpha) and has_gaps(evidence):
                return True
    return False
