"""Whether there is empty space between clusters, which tells groups from slices of a gradient.

Each point is projected on the line from its own cluster's mean to another's. Slices of one cloud
or of a drift leave many points in the middle third of that line, and real groups leave few.
"""

import math

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import BETWEEN, DRIFT_SHARE, STANDARD_ERRORS, STRAGGLERS
from nhc_accel.method.clusters import cluster_means, mean_rows


def progress_towards(
    to_means: np.ndarray, among_means: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """t[r, k] = <x_r - c_a, c_k - c_a> / ||c_k - c_a||^2, where c_a is the mean of r's cluster.

    So t is 0 at a point's own mean, and 1 at that of cluster k.

    Args:
        to_means: (m, K) inner products of the points with the means.
        among_means: (K, K) inner products of the means.
    """
    norms = among_means.diagonal()
    to_own_mean = to_means[np.arange(len(labels)), labels, None]
    offsets = norms[labels, None] - among_means[labels]
    travelled = to_means - to_own_mean + offsets
    squared_ways = offsets + norms - among_means[labels]
    return travelled / np.where(squared_ways > 0, squared_ways, np.inf)


def _are_few_between(share_between: np.ndarray, labels: np.ndarray) -> bool:
    """A one-sided z-test of the clusters' mean share of such points against a drift's share."""
    sizes = np.bincount(labels)
    between = np.bincount(labels, share_between)[sizes > 1]
    sizes = sizes[sizes > 1]
    if not len(sizes):
        return False
    error = math.sqrt(DRIFT_SHARE * (1 - DRIFT_SHARE) * np.mean(1 / sizes) / len(sizes))
    limit = max(STRAGGLERS, DRIFT_SHARE - STANDARD_ERRORS * error)
    return bool(np.mean(between / sizes) <= limit)


def points_have_empty_space(points: np.ndarray, labels: np.ndarray) -> bool:
    """Whether clusters of (m, d) NumPy points have empty space between them."""
    means = cluster_means(points, labels)
    progress = progress_towards(points @ means.T, means @ means.T, labels)
    return _are_few_between(progress.max(axis=1) > BETWEEN, labels)


def shares_between(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(K, K): for two clusters of (m, d) NumPy points, the share that lies between them.

    It is the mean of the two clusters' shares that are over a third of the way to the other.
    """
    means = cluster_means(points, labels)
    progress = progress_towards(points @ means.T, means @ means.T, labels)
    shares = cluster_means((progress > BETWEEN).astype(np.float64), labels)
    return (shares + shares.T) / 2


def neighbours_have_empty_space(points: np.ndarray, labels: np.ndarray) -> bool:
    """`points_have_empty_space` that counts, for each cluster, only the way to its neighbour.

    Among K groups that are all as near, pooling the K - 1 ways would overcount those in between.
    """
    return _are_few_between(shares_between(points, labels).max(axis=1)[labels], labels)


def has_empty_space(distances: Array, labels: np.ndarray, backend: Backend) -> bool:
    """Whether clusters of points at these (m, m) distances have empty space between them.

    In many dimensions a point pulls its cluster's mean its way, so it is left out of that mean.
    The (m, K) work stays on the back end.
    """
    xp = backend.xp
    sizes = np.bincount(labels)
    own = backend.asarray(labels)
    is_own = own[:, None] == backend.arange(len(sizes))
    own_size = backend.asarray(sizes[labels, None], backend.real)
    shares = backend.asarray(sizes / len(labels), backend.real)

    # Double centring turns mean squared distances into inner products about the mean of all.
    to_means = mean_rows(distances * distances, labels, backend).T / -2
    to_all = (to_means @ shares)[:, None]
    to_means -= to_all
    to_means -= xp.mean(to_means, axis=0)
    norms = xp.mean(to_all) - 2 * to_all

    to_own_mean = xp.sum(xp.where(is_own, to_means, 0.0), axis=1, keepdims=True)
    has_company = own_size > 1
    to_the_rest = (to_own_mean * own_size - norms) / xp.where(has_company, own_size - 1, 1.0)
    to_own_mean = xp.where(has_company, to_the_rest, norms)
    to_means = xp.where(is_own, to_own_mean, to_means)

    # The formula of `progress_towards`, on the back end.
    among_means = mean_rows(to_means, labels, backend)
    mean_norms = xp.linalg.diagonal(among_means)
    own_with_others = xp.take(among_means, own, axis=0)
    offsets = xp.take(mean_norms, own)[:, None] - own_with_others
    squared_ways = offsets + mean_norms - own_with_others
    progress = (to_means - to_own_mean + offsets) / xp.where(squared_ways > 0, squared_ways, xp.inf)
    return _are_few_between(to_host(xp.max(progress, axis=1)) > BETWEEN, labels)
