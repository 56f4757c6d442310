"""Outliers, and the repair of early mistakes. `paths` holds each network's leaf, and is changed."""

import itertools
import math

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.constants import CLEAR_SPREAD, COMPONENTS, ENOUGH_FOR_A_SPREAD, SMALLEST_GROUP
from nhc_accel.trees.gap.evidence import (
    evidence_for,
    has_gaps,
    most_components,
    progress_towards,
)
from nhc_accel.trees.gap.growth import Growth
from nhc_accel.trees.gap.search import Search
from nhc_accel.trees.gap.views import View, cluster_means, squares_apart
from nhc_accel.trees.outliers import robust_spread, still_unusual


def attach(
    paths: np.ndarray, aside: np.ndarray, edges: View, distances: np.ndarray, host: Backend
) -> np.ndarray:
    """Give those set aside their most similar leaf. Returns which are unusual even there."""
    if not aside.any():
        return aside.copy()
    leaves, leaf_of = np.unique(paths[~aside], return_inverse=True)
    to_means = cluster_means(edges.products(np.arange(len(paths)))[~aside], leaf_of).T
    lengths = np.sqrt(np.maximum(cluster_means(to_means[~aside], leaf_of).diagonal(), 1e-300))
    chosen = (to_means[aside] / lengths).argmax(axis=1)
    paths[aside] = leaves[chosen]
    return still_unusual(distances, aside, np.unique(paths, return_inverse=True)[1], host)


def move_back(paths: np.ndarray, aside: np.ndarray, edges: View, least_size: int) -> None:
    """Move each network that is nearer to another leaf, where the edges tell the two apart."""
    core = np.flatnonzero(~aside)
    leaves, leaf_of = np.unique(paths[core], return_inverse=True)
    sizes = np.bincount(leaf_of)
    if len(leaves) < 2 or sizes.max() < ENOUGH_FOR_A_SPREAD:
        return
    products = edges.of(core).products
    # A network's product with itself would hold it where it is, so its leaf's usual one stands in.
    np.fill_diagonal(products, 0)
    others = cluster_means(products, leaf_of)[leaf_of, np.arange(len(leaf_of))] * sizes[leaf_of]
    np.fill_diagonal(products, others / np.maximum(sizes[leaf_of] - 1, 1))
    to_means = cluster_means(products, leaf_of).T
    progress = progress_towards(to_means, cluster_means(to_means, leaf_of), leaf_of)
    for r in np.flatnonzero(progress.max(axis=1) > 1 / 2):
        source, target = leaf_of[r], progress[r].argmax()
        clear = robust_spread(progress[leaf_of == source, target]) < CLEAR_SPREAD
        if clear and sizes[source] > max(least_size, ENOUGH_FOR_A_SPREAD) and sizes[target] > 1:
            paths[core[r]] = leaves[target]
            sizes[source] -= 1


def join_alike(paths: np.ndarray, growth: Growth, search: Search) -> None:
    """Join leaves that are each other's nearest, were never compared, and have no gap between."""
    core = np.flatnonzero(~growth.aside)
    leaves, leaf_of = np.unique(paths[core], return_inverse=True)
    if len(growth.steps) < 2:
        return
    gaps = squares_apart(search.views.edges.of(core).among_means(leaf_of))
    nearest, sizes = gaps.argmin(axis=1), np.bincount(leaf_of)
    for a, b in enumerate(nearest):
        fork = growth.splits[
            next(leaves[a][:k] for k in itertools.count() if leaves[a][k] != leaves[b][k])
        ]
        compared = all(growth.splits[leaves[k][:-1]] == fork for k in (a, b))
        if a < b and nearest[b] == a and not (compared and growth.steps[fork].supported):
            both = (leaf_of == a) | (leaf_of == b)
            if both.sum() >= 2 * SMALLEST_GROUP and not _differ(
                core[both], leaf_of[both] == b, search
            ):
                paths[core[both]] = leaves[a if sizes[a] >= sizes[b] else b]


def _differ(members: np.ndarray, side: np.ndarray, search: Search) -> bool:
    """The two groups are given, so the p-value needs no correction for choosing them."""
    count = most_components(len(members), 2, COMPONENTS)
    for view in (search.views.edges, *search.views.others):
        components = view.of(members).components(count, search.backend.host)
        if len(components.values):
            evidence = evidence_for(side.astype(np.int64), components, count)
            if evidence.log_chance < math.log(search.data.options.alpha) and has_gaps(evidence):
                return True
    return False
