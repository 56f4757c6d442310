"""The steps of a sampled fit that look at every member of a group, each in a few passes.

They need only sums of rows and inner products with those, so their time is linear in the members.
`members` are positions among all the rows. So are the other arguments of `means_of` and
`squared_distances`; elsewhere, positions count among the members.
"""

from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.constants import PLACING_ROUNDS
from nhc_accel.method.clusters import members_of
from nhc_accel.method.distances import squares_apart
from nhc_accel.rows.interface import Rows

# Placing ends once no cluster has grown by this factor in a round.
_SETTLED = 1.01
_LARGE_CLUSTERS = 8


def means_of(rows: Rows, sets: list[np.ndarray], backend: Backend) -> np.ndarray:
    """The mean row of each set of networks, on the host."""
    sizes = np.array([len(members) for members in sets])
    return to_host(rows.sums(sets, backend)) / sizes[:, None]


def products_and_norms(
    rows: Rows, members: np.ndarray, directions: np.ndarray, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """Each member's inner products with the rows of `directions`, and its squared norm."""
    both = rows.products(directions, members, backend)
    return both[:, :-1], both[:, -1]


def squared_distances(
    rows: Rows, members: np.ndarray, networks: np.ndarray, backend: Backend
) -> np.ndarray:
    """(members, networks): the squared distance between the rows of each two."""
    targets = to_host(rows.sums(list(networks[:, None]), backend)).astype(np.float64)
    products, norms = products_and_norms(rows, members, targets, backend)
    return norms[:, None] - 2 * products + np.vecdot(targets, targets)


def usual_separation(
    rows: Rows, members: np.ndarray, labels: np.ndarray, backend: Backend
) -> float:
    """The median squared distance from the mean of a large cluster to the nearest other."""
    largest = sorted(members_of(labels), key=len)[-_LARGE_CLUSTERS:]
    means = means_of(rows, [members[cluster] for cluster in largest], backend)
    return float(np.median(squares_apart(means @ means.T).min(axis=1)))


def place(
    rows: Rows, members: np.ndarray, sample: np.ndarray, sample_labels: np.ndarray, backend: Backend
) -> np.ndarray:
    """Every member's label, by k-means steps that start from the sample and keep its labels.

    A mean of few networks is noisy and attracts too few, so the means are taken again.
    """
    labels = np.full(len(members), -1)
    labels[sample] = sample_labels
    for _ in range(PLACING_ROUNDS):
        sizes_before = np.bincount(labels[labels >= 0])
        labels = _nearest_means(rows, members, labels, backend)
        labels[sample] = sample_labels
        if (np.bincount(labels) < _SETTLED * sizes_before).all():
            break
    return labels


def _nearest_means(
    rows: Rows, members: np.ndarray, labels: np.ndarray, backend: Backend
) -> np.ndarray:
    """For each member x, the cluster whose mean c has the largest <x, c> - ||c||^2 / 2."""
    count = labels.max() + 1
    best_scores = np.full(len(members), -np.inf)
    nearest = np.zeros(len(members), np.int64)
    at_once = backend.work_bytes // (32 * (len(members) + rows.shape[1]))
    for span in spans(count, at_once):
        means = means_of(rows, [members[labels == k] for k in range(count)[span]], backend)
        products, _ = products_and_norms(rows, members, means, backend)
        scores = products - (means * means).sum(axis=1) / 2
        is_nearer = scores.max(axis=1) > best_scores
        nearest[is_nearer] = span.start + scores[is_nearer].argmax(axis=1)
        np.maximum(best_scores, scores.max(axis=1), out=best_scores)
    return nearest


class Spread(NamedTuple):
    """How a group's members lie around their mean row."""

    mean: np.ndarray
    distances: np.ndarray
    """Of each member from the mean, with both scaled to length 1."""
    scatter: float
    """The median squared distance from the mean, with no scaling."""


def spread_of(rows: Rows, members: np.ndarray, backend: Backend) -> Spread:
    (mean,) = means_of(rows, [members], backend)
    products, norms = products_and_norms(rows, members, mean[None], backend)
    with_mean = products[:, 0]
    cosines = with_mean / np.sqrt(np.maximum(norms * (mean @ mean), 1e-300))
    distances = np.sqrt(np.maximum(2 - 2 * cosines, 1e-6))
    return Spread(mean, distances, float(np.median(norms - 2 * with_mean) + mean @ mean))
