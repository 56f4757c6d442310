"""Whether there is empty space between clusters, which tells groups from a gradient."""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import BETWEEN
from nhc_accel.maths.clusters import cluster_means, mean_rows
from nhc_accel.trees.assembly import GRADIENT, GROUPS, ONE_POPULATION, Cuts
from nhc_accel.trees.gap.evidence import is_gap, progress_towards


def has_empty_space(distances: Array, labels: np.ndarray, backend: Backend) -> bool:
    """Whether the middle third of the way between clusters is emptier than along a drift.

    Each network is left out of its own cluster's mean, which it would pull its way.
    """
    xp, sizes = backend.xp, np.bincount(labels)
    own = backend.asarray(labels)
    is_home = own[:, None] == backend.arange(len(sizes))
    own_size, shares = (
        backend.asarray(x, backend.real) for x in (sizes[labels, None], sizes / len(labels))
    )
    # Inner products about the mean of all, from the mean squared distances to each cluster.
    to_means = mean_rows(distances * distances, labels, backend).T / -2
    to_all = (to_means @ shares)[:, None]
    to_means -= to_all
    to_means -= xp.mean(to_means, axis=0)
    lengths = xp.mean(to_all) - 2 * to_all
    to_own = xp.sum(xp.where(is_home, to_means, 0.0), axis=1, keepdims=True)
    to_own = xp.where(
        own_size > 1,
        (to_own * own_size - lengths) / xp.where(own_size > 1, own_size - 1, 1.0),
        lengths,
    )
    to_means = xp.where(is_home, to_own, to_means)

    among = mean_rows(to_means, labels, backend)
    norms, to_others = xp.linalg.diagonal(among), xp.take(among, own, axis=0)
    from_own = xp.take(norms, own)[:, None] - to_others
    ways = from_own + norms - to_others
    progress = (to_means - to_own + from_own) / xp.where(ways > 0, ways, xp.inf)
    return is_gap(np.bincount(labels, to_host(xp.max(progress, axis=1)) > BETWEEN), sizes)


def _has_steps(course: np.ndarray, labels: np.ndarray, overlap: int) -> bool:
    """The same for a series, without the windows that straddle a change."""
    kept = np.ones(len(labels), bool)
    for change in np.flatnonzero(np.diff(labels)) + 1:
        kept[max(0, change - overlap) : change + overlap] = False
    kept |= (np.bincount(labels, kept) == 0)[labels]
    course, labels = course[kept], labels[kept]
    means, sizes = cluster_means(course, labels), np.bincount(labels)
    between = progress_towards(course @ means.T, means @ means.T, labels).max(axis=1) > BETWEEN
    return is_gap(np.bincount(labels, between), sizes)


def structure_of(cuts: Cuts, labels: np.ndarray, backend: Backend) -> str:
    """The verdict on a partition of networks that are not one population."""
    if not labels.any():
        return ONE_POPULATION
    of_points = np.unique(labels[np.unique(cuts.points, return_index=True)[1]], return_inverse=True)
    if cuts.course is not None:
        return GROUPS if _has_steps(cuts.course, of_points[1], int(cuts.overlap or 0)) else GRADIENT
    where = backend.for_matrix(len(of_points[1]))
    distances = where.asarray(cuts.distances, where.real)
    return GROUPS if has_empty_space(distances, of_points[1], where) else GRADIENT
