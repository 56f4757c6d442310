"""Outliers, and the repair of early mistakes. `paths` holds each network's leaf, and is changed."""

import itertools
import math

import numpy as np

from nhc_accel.backends import Array, to_host
from nhc_accel.constants import CLEAR_SPREAD, COMPONENTS, ENOUGH_FOR_A_SPREAD, SMALLEST_GROUP
from nhc_accel.maths.clusters import cluster_means, mean_rows, squares_apart
from nhc_accel.trees.gap.evidence import (
    evidence_for,
    has_gaps,
    most_components,
    progress_towards,
)
from nhc_accel.trees.gap.growth import Growth
from nhc_accel.trees.gap.search import Search
from nhc_accel.trees.gap.views import Cosines, View
from nhc_accel.trees.outliers import robust_spread, still_unusual


def attach(paths: np.ndarray, aside: np.ndarray, cosines: Cosines, distances: Array) -> np.ndarray:
    """Give those set aside their most similar leaf. Returns which are unusual even there."""
    if not aside.any():
        return aside.copy()
    leaves, leaf_of = np.unique(paths[~aside], return_inverse=True)
    # Those set aside are a last cluster, whose mean is not used.
    groups = np.full(len(paths), len(leaves))
    groups[~aside] = leaf_of
    to_means = to_host(mean_rows(cosines.products, groups, cosines.backend))[:-1].T
    lengths = np.sqrt(np.maximum(cluster_means(to_means[~aside], leaf_of).diagonal(), 1e-300))
    chosen = (to_means[aside] / lengths).argmax(axis=1)
    paths[aside] = leaves[chosen]
    labels = np.unique(paths, return_inverse=True)[1]
    return still_unusual(distances, aside, labels, cosines.backend)


def move_back(paths: np.ndarray, aside: np.ndarray, edges: View, least_size: int) -> None:
    """Move each network that is nearer to another leaf, where the edges tell the two apart."""
    core = np.flatnonzero(~aside)
    leaves, leaf_of = np.unique(paths[core], return_inverse=True)
    sizes = np.bincount(leaf_of)
    if len(leaves) < 2 or sizes.max() < ENOUGH_FOR_A_SPREAD:
        return
    cloud = edges.of(core)
    to_means = np.array(to_host(mean_rows(cloud.products, leaf_of, cloud.backend)).T)
    # A network's product with itself would hold it where it is, so it is left out of its own mean.
    at_home, own_size = (np.arange(len(core)), leaf_of), sizes[leaf_of]
    with_itself = to_host(cloud.backend.xp.linalg.diagonal(cloud.products))
    to_means[at_home] = (to_means[at_home] * own_size - with_itself) / np.maximum(own_size - 1, 1)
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
        components = view.of(members).components(count)
        if len(components.values):
            evidence = evidence_for(side.astype(np.int64), components, count)
            if evidence.log_chance < math.log(search.data.options.alpha) and has_gaps(evidence):
                return True
    return False
