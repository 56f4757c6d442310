"""Outliers, and the repair of early mistakes. Each step changes `paths`, the networks' leaves."""

import math

import numpy as np

from nhc_accel.backends import Array, to_host
from nhc_accel.constants import CLEAR_SPREAD, COMPONENTS, ENOUGH_FOR_A_SPREAD, SMALLEST_GROUP
from nhc_accel.method.clusters import cluster_means, mean_rows, numbered
from nhc_accel.method.distances import squares_apart
from nhc_accel.method.empty_space import progress_towards
from nhc_accel.method.outliers import robust_spread, still_unusual
from nhc_accel.method.wilks import most_components
from nhc_accel.rules.gap.growth import Growth
from nhc_accel.rules.gap.search import Evidence, Search
from nhc_accel.rules.gap.views import Cosines
from nhc_accel.rules.tree import common_start


def attach(
    paths: np.ndarray, is_aside: np.ndarray, cosines: Cosines, distances: Array
) -> np.ndarray:
    """Gives each network that was set aside the leaf whose mean has the largest cosine with it.

    Returns a mask of those that are unusual even there.
    """
    if not is_aside.any():
        return is_aside.copy()
    leaves, leaf_of = np.unique(paths[~is_aside], return_inverse=True)
    # Those set aside are a last cluster, whose mean is not used.
    labels = np.full(len(paths), len(leaves))
    labels[~is_aside] = leaf_of
    to_means = to_host(mean_rows(cosines.gram, labels, cosines.backend))[:-1].T
    norms_of_means = cluster_means(to_means[~is_aside], leaf_of).diagonal()
    nearest = (to_means[is_aside] / np.sqrt(np.maximum(norms_of_means, 1e-300))).argmax(axis=1)
    paths[is_aside] = leaves[nearest]
    return still_unusual(distances, is_aside, numbered(paths), cosines.backend)


def move_back(paths: np.ndarray, is_aside: np.ndarray, cosines: Cosines, least_size: int) -> None:
    """Moves each network that is nearer to another leaf, where the edges tell the two apart."""
    counted = np.flatnonzero(~is_aside)
    leaves, leaf_of = np.unique(paths[counted], return_inverse=True)
    sizes = np.bincount(leaf_of)
    if len(leaves) < 2 or sizes.max() < ENOUGH_FOR_A_SPREAD:
        return
    cloud = cosines.cloud(counted)
    to_means = np.array(to_host(mean_rows(cloud.gram, leaf_of, cloud.backend)).T)
    # A network's product with itself would hold it where it is, so it is left out of its own mean.
    own_leaf = np.arange(len(counted)), leaf_of
    own_size = sizes[leaf_of]
    norms = to_host(cloud.backend.xp.linalg.diagonal(cloud.gram))
    to_means[own_leaf] = (to_means[own_leaf] * own_size - norms) / np.maximum(own_size - 1, 1)

    progress = progress_towards(to_means, cluster_means(to_means, leaf_of), leaf_of)
    for r in np.flatnonzero(progress.max(axis=1) > 1 / 2):
        source = leaf_of[r]
        target = progress[r].argmax()
        is_clear = robust_spread(progress[leaf_of == source, target]) < CLEAR_SPREAD
        can_spare_one = sizes[source] > max(least_size, ENOUGH_FOR_A_SPREAD)
        if is_clear and can_spare_one and sizes[target] > 1:
            paths[counted[r]] = leaves[target]
            sizes[source] -= 1


def join_alike(paths: np.ndarray, growth: Growth, search: Search) -> None:
    """Joins leaves that are each other's nearest, were never compared, and have no gap between."""
    if len(growth.is_supported) < 2:
        return
    counted = np.flatnonzero(~growth.is_aside)
    leaves, leaf_of = np.unique(paths[counted], return_inverse=True)
    sizes = np.bincount(leaf_of)
    gram = search.views.cosines.cloud(counted).gram_of_means(leaf_of)
    nearest = squares_apart(gram).argmin(axis=1)
    for a, b in enumerate(nearest):
        if not (a < b and nearest[b] == a) or _were_compared(leaves[a], leaves[b], growth):
            continue
        in_either = (leaf_of == a) | (leaf_of == b)
        if in_either.sum() < 2 * SMALLEST_GROUP:
            continue
        if not _differ(counted[in_either], leaf_of[in_either] == b, search):
            paths[counted[in_either]] = leaves[a if sizes[a] >= sizes[b] else b]


def _were_compared(first: str, second: str, growth: Growth) -> bool:
    """Whether two leaves are clusters of one partition that passed its test."""
    step = growth.step_of_split[common_start([first, second])]
    are_of_that_step = all(growth.step_of_split[leaf[:-1]] == step for leaf in (first, second))
    return are_of_that_step and growth.is_supported[step]


def _differ(members: np.ndarray, side: np.ndarray, search: Search) -> bool:
    """The two groups are given, so the p-value needs no correction for choosing them."""
    count = most_components(len(members), 2, COMPONENTS)
    log_alpha = math.log(search.population.options.level)
    for view in (search.views.edges, *search.views.others):
        components = view.cloud(members).components(count)
        if len(components.values):
            evidence = Evidence.of(side.astype(np.int64), components, count)
            if evidence.log_chance < log_alpha and evidence.has_gaps():
                return True
    return False
