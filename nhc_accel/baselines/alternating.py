"""ALMA (Fan, Pensky, Yu and Zhang 2022): alternating minimisation for mixed multilayer SBMs."""

from typing import Any

import numpy as np
from scipy.spatial.distance import squareform

from nhc_accel.baselines import common
from nhc_accel.baselines.common import Partition
from nhc_accel.support.checks import whole_number

_TOLERANCE = 1e-3
_MAX_STEPS = 200
_SPARE_VECTORS = 2
# The error levels off long before W does, so ranks are compared after a few steps.
_TRIAL_STEPS = 5
# Ranks 1 and 5 only anchor the chord, so that each of 2, 3 and 4 can be the elbow.
_TRIED_RANKS = (1, 2, 3, 4, 5)


def alma(
    A: Any, *, n_clusters: int, n_blocks: int | None = None, random_state: int = 0
) -> Partition:
    """Cluster networks by ALMA, which fits a matrix of low rank to each cluster.

    It minimises `||X - W G||_F`, with W orthonormal and each row of G a matrix of rank `n_blocks`.

    The method is from Fan, Pensky, Yu and Zhang (2022). Here the eigenvectors are tracked from step
    to step, and the elbow is that of the error after 5 steps at ranks 1 to 5. Sweeps give it rank 3
    on the design "sbm".

    Takes time m^2 n^2 + m^3 and n^3 for each cluster to start, and then m n^2 for each cluster in
    each step.

    Args:
        A: undirected 0/1 networks, in any form that `fit` takes.
        n_clusters: how many clusters to find.
        n_blocks: the rank. By default the elbow of the mean squared error picks 2, 3 or 4.
        random_state: seed for k-means.

    Returns:
        A Partition with the `labels`. Its `details` has the rank and the objective after each step.

    Example:
        >>> A = nhc_accel.simulation.individuals("none", groups=2, n=100, cluster_size=3).adjacency
        >>> nhc_accel.baselines.alma(A, n_clusters=2).labels.tolist()
        [0, 0, 0, 1, 1, 1]
    """
    networks = common.host_networks(A)
    m, n, _ = networks.shape
    count = common.checked_count(n_clusters, m)
    generator = common.seeded(random_state)
    rows, columns = np.triu_indices(n, 1)
    pairs = networks[:, rows, columns].astype(np.float64, order="C")
    singular_vectors = common.by_magnitude(pairs @ pairs.T)[1][:, :count]
    start = np.eye(count)[common.k_means(singular_vectors, count, generator)]
    start /= np.sqrt(np.maximum(start.sum(axis=0), 1))
    bases = np.stack([common.by_magnitude(layer)[1] for layer in _layers(pairs, start)])

    if n_blocks is None:
        runs = [_alternate(pairs, start, bases, rank, _TRIAL_STEPS) for rank in _TRIED_RANKS]
        errors = np.array([objective[-1] ** 2 for _, objective in runs])
        n_blocks = _TRIED_RANKS[min(max(common.elbow(errors), 1), len(runs) - 2)]
    rank = whole_number("n_blocks", n_blocks, 1)
    weights, objective = _alternate(pairs, start, bases, rank, _MAX_STEPS)
    labels = common.k_means(weights, count, generator)
    return Partition(labels, details={"n_blocks": rank, "objective": objective})


def _layers(pairs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum over l of W[l, k] A_l, for each k."""
    return np.stack([squareform(row, checks=False) for row in weights.T @ pairs])


def _alternate(
    pairs: np.ndarray, weights: np.ndarray, bases: np.ndarray, rank: int, steps: int
) -> tuple[np.ndarray, list[float]]:
    total = 2 * np.vdot(pairs, pairs)
    objective = []
    bases = bases[:, :, : rank + _SPARE_VECTORS]
    for _ in range(steps):
        values, bases = _track_eigenpairs(_layers(pairs, weights), bases)
        values = values[:, :rank]
        vectors = bases[:, :, :rank]
        fitted = [squareform(G, checks=False) for G in (vectors * values[:, None]) @ vectors.mT]
        left, singular, right = np.linalg.svd(
            2 * (np.stack(fitted) @ pairs.T).T, full_matrices=False
        )
        previous = weights
        weights = left @ right
        objective.append(max(0.0, total - 2 * singular.sum() + np.vdot(values, values)) ** 0.5)
        if np.linalg.norm(weights - previous) <= _TOLERANCE:
            break
    return weights, objective


def _track_eigenpairs(layers: np.ndarray, bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenpairs by |eigenvalue|, within the Krylov space of the last step's.

    The layers barely move between steps, so this is close to a full solve at a small part of its
    cost. The space holds the last fit, so the objective still cannot rise.
    """
    images = layers @ bases
    space = np.linalg.qr(np.concatenate([bases, images, layers @ images], axis=2))[0]
    values, rotations = np.linalg.eigh(space.mT @ layers @ space)
    order = np.argsort(-np.abs(values), axis=1, kind="stable")[:, : bases.shape[2]]
    kept = np.take_along_axis(rotations, order[:, None, :], axis=2)
    return np.take_along_axis(values, order, axis=1), space @ kept
