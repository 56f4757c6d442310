"""Clusters whole subjects: each as the mean of its networks, which then all share its cluster.

`subjects` is always the number, from 0, of each network's subject.
"""

from dataclasses import replace

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.constants import EXACT_UP_TO
from nhc_accel.design.exact import Clusterer
from nhc_accel.design.n_clusters import with_n_clusters
from nhc_accel.method.clusters import (
    block_means,
    cluster_means,
    distances_between_means,
    members_of,
)
from nhc_accel.options import Options
from nhc_accel.rows.prepared import PreparedNetworks, with_distances
from nhc_accel.rules.clustering import Clustering


def by_subject(
    cluster: Clusterer, subjects: np.ndarray, prepared: PreparedNetworks, options: Options
) -> Clustering:
    # An odd network is left out of its subject's mean, unless the subject has no others.
    has_usual_networks = np.bincount(subjects, ~prepared.is_odd) > 0
    is_counted = ~(prepared.is_odd & has_usual_networks[subjects])
    sets = [members[is_counted[members]] for members in members_of(subjects)]

    with prepared.means(sets) as means:
        if prepared.sample_size is None:
            return _clustered_exactly(cluster, means, prepared, subjects, is_counted, options)
        # The networks were too many for an exact fit, but their subjects may not be.
        has_room = means.size <= EXACT_UP_TO and options.memory_limit is None
        if means.size <= prepared.sample_size or has_room:
            with means.subset(np.arange(means.size)) as exact:
                return cluster(with_distances([exact])[0], options).reindexed(subjects)
        return cluster(means, options).reindexed(subjects)


def _clustered_exactly(
    cluster: Clusterer,
    means: PreparedNetworks,
    prepared: PreparedNetworks,
    subjects: np.ndarray,
    is_counted: np.ndarray,
    options: Options,
) -> Clustering:
    """D between the `means` comes from that between the networks.

    Means of many networks lie close together for want of noise, and can pass for a group. So
    clusters that go with the subjects' numbers of networks must come back once the noise is equal.
    """
    backend = prepared.backend
    distances = prepared.distances
    if not is_counted.all():
        counted = np.flatnonzero(is_counted)
        distances = backend.kernels.gather(distances, counted, counted)
    between = distances_between_means(distances, subjects[is_counted], backend)
    means = replace(means, distances=between, has_foreign_distances=prepared.has_foreign_distances)
    clustering = cluster(means, options)

    noise_shares = 1 / np.bincount(subjects[is_counted])
    labels = (clustering.own_answer or clustering).labels
    by_cluster = cluster_means(noise_shares[:, None], labels)[labels]
    if np.ptp(noise_shares) and by_cluster.var() > noise_shares.var() / 2:
        equal = _with_equal_noise(between, distances, subjects[is_counted], backend)
        clustering = cluster(replace(means, distances=equal), options)
    return clustering.reindexed(subjects)


def _with_equal_noise(
    between: Array, distances: Array, subjects: np.ndarray, backend: Backend
) -> Array:
    """D `between` the means, had each the noise of the subject with the fewest networks."""
    sizes = np.bincount(subjects)
    # A network's variance about its subject's mean is half the mean square between two of them.
    mean_squares = block_means(distances * distances, subjects, backend).diagonal()
    variance = (mean_squares @ sizes) / (2 * np.sum(sizes - 1))
    lacking = backend.asarray(variance * (1 / sizes.min() - 1 / sizes), backend.real)
    moved = backend.xp.sqrt(between * between + (lacking[:, None] + lacking))
    return backend.xp.where(backend.eye(len(sizes), backend.xp.bool), between, moved)


def recut_by_subject(
    subjects: np.ndarray,
    clustering: Clustering,
    distances: Array,
    among: np.ndarray | None,
    options: Options,
    backend: Backend,
) -> Clustering:
    """`with_n_clusters` for a clustering of networks in which each subject must stay whole."""
    sampled, subject_in_sample = np.unique(
        subjects if among is None else subjects[among], return_inverse=True
    )
    between = distances_between_means(distances, subject_in_sample, backend)
    _, first_networks = np.unique(subjects, return_index=True)
    among_subjects = None if len(sampled) == len(first_networks) else sampled
    of_subjects = clustering.reindexed(first_networks)
    cut = with_n_clusters(of_subjects, between, among_subjects, options, backend, by_level=True)
    return cut.reindexed(subjects)
