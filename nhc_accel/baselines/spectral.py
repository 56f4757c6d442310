"""NCGE and NCLM (Mukherjee, Sarkar and Lin 2017): spectral clustering of a distance matrix."""

from typing import Any

import numpy as np

from nhc_accel.backends import Array, to_host
from nhc_accel.baselines import common
from nhc_accel.baselines.common import Partition
from nhc_accel.fitting.api import fit
from nhc_accel.support.checks import whole_number


def ncge(
    A: Any, *, n_clusters: int | None = None, distances: Array = None, random_state: int = 0
) -> Partition:
    """Cluster networks by NCGE, which compares their smoothed link probabilities.

    It is spectral clustering of the Frobenius distances, not squared, between the estimates of
    `nbs` (Mukherjee, Sarkar and Lin 2017).

    Takes time m n^3 + m^2 n^2 + m^3.

    Args:
        A: undirected 0/1 networks, in any form that `fit` takes.
        n_clusters: how many clusters to find. By default the elbow of the absolute eigenvalues sets
            it.
        distances: the `result.distances` of a fit of the same networks, to spare the smoothing.
        random_state: seed for k-means.

    Returns:
        A Partition with the `labels`. Its `details` has the distances.

    Example:
        >>> leaves = {"0": np.full((30, 30), 0.2), "1": np.full((30, 30), 0.7)}
        >>> A = nhc_accel.simulation.from_tree(leaves, cluster_size=3).adjacency
        >>> nhc_accel.baselines.ncge(A, n_clusters=2).labels.tolist()
        [0, 0, 0, 1, 1, 1]
    """
    result = fit(A, stop="trace", max_depth=0, distances=distances)
    return _cluster(to_host(result.distances), n_clusters, random_state)


def nclm(
    A: Any, *, n_clusters: int | None = None, max_order: int = 10, random_state: int = 0
) -> Partition:
    """Cluster networks by NCLM, which compares their numbers of closed walks.

    It is spectral clustering by `log trace((A / n)^k)`, for k from 2 to `max_order`. Node alignment
    is not used.

    The method is from Mukherjee, Sarkar and Lin (2017). Here a moment with no closed walk counts
    one.

    Takes time m n^3 + m^3.

    Args:
        A: undirected 0/1 networks, in any form that `fit` takes.
        n_clusters: how many clusters to find. By default the elbow of the absolute eigenvalues sets
            it.
        max_order: the length of the longest walks.
        random_state: seed for k-means.

    Returns:
        A Partition with the `labels`. Its `details` has the distances.

    Example:
        >>> leaves = {"0": np.full((30, 30), 0.2), "1": np.full((30, 30), 0.7)}
        >>> A = nhc_accel.simulation.from_tree(leaves, cluster_size=3).adjacency
        >>> nhc_accel.baselines.nclm(A, n_clusters=2).labels.tolist()
        [0, 0, 0, 1, 1, 1]
    """
    from scipy.spatial.distance import pdist, squareform

    order = whole_number("max_order", max_order, 2)
    features = np.array([log_moments(network, order) for network in common.host_networks(A)])
    return _cluster(squareform(pdist(features)), n_clusters, random_state)


def log_moments(network: np.ndarray, max_order: int) -> np.ndarray:
    n = len(network)
    powers = [network / n]
    while 2 * len(powers) < max_order:
        powers.append(powers[-1] @ powers[0])
    orders = np.arange(2, max_order + 1)
    moments = np.array([np.vdot(powers[k // 2 - 1], powers[(k + 1) // 2 - 1]) for k in orders])
    # With no closed walk of some length, as without triangles, count one.
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(moments), -orders * np.log(n))


def _cluster(distances: np.ndarray, n_clusters: int | None, random_state: int) -> Partition:
    values, vectors = common.by_magnitude(distances)
    if n_clusters is None:
        # The elbow is the first of the small eigenvalues, so as many large ones come before it.
        count = max(1, common.elbow(np.abs(values)))
    else:
        count = common.checked_count(n_clusters, len(distances))
    points = vectors[:, :count] * (values[:count] != 0)
    labels = common.k_means(points, count, common.seeded(random_state))
    return Partition(labels, details={"distances": distances})
