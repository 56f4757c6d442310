"""Whether a partition of a group is more than slices of one cloud, or of a drift.

If the group is one Gaussian cloud, of any covariance, its principal components' unit scores are a
uniformly random frame. Wilks' lambda of a fixed partition in the top q of them is then a product
of Beta variables, and a union bound pays for the choice of q and of the partition.
"""

import math
from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nhc_accel.constants import BETWEEN, DRIFT_SHARE, STANDARD_ERRORS, STRAGGLERS, SURCHARGE
from nhc_accel.maths.clusters import cluster_means
from nhc_accel.maths.tails import log_beta_lower
from nhc_accel.trees.gap.views import Components

# Where Chernoff's bound is tried, as shares of the largest exponent that has a finite moment.
_EXPONENTS = 1 - np.geomspace(0.004, 0.8, 8)[:, None]
_ROUNDING = 1e-9


class Evidence(NamedTuple):
    labels: np.ndarray
    log_chance: float
    """Log p-value had the partition been fixed in advance."""
    log_choices: float
    """Log of the number of partitions that the data could have chosen instead."""
    components: Components
    used: int
    """How many of them gave the evidence."""

    @property
    def log_p(self) -> float:
        return self.log_chance + SURCHARGE * self.log_choices

    @property
    def strength(self) -> float:
        """-log p divided by the log of the number of partitions tried.

        It measures separation, whatever the size of the group.
        """
        return -self.log_chance / self.log_choices


def most_components(size: int, clusters: int, least: int) -> int:
    """Each component uses up one of the size - clusters degrees of freedom within clusters."""
    return min(max(least, clusters - 1), max(1, (size - clusters + 1) * 2 // 3))


def evidence_for(labels: np.ndarray, components: Components, count: int) -> Evidence:
    """For `labels` from 0 up, in the best leading run of at most `count` components."""
    sizes, vectors = tuple(np.bincount(labels).tolist()), components.vectors[:, :count]
    q, log_chances = (_in_two if len(sizes) == 2 else _in_many)(vectors, labels)
    best = log_chances.argmin()
    return Evidence(labels, float(log_chances[best]), _log_choices(sizes), components, q[best])


@lru_cache(maxsize=1024)
def _log_choices(sizes: tuple[int, ...]) -> float:
    size, clusters, repeats = sum(sizes), len(sizes), (*sizes, *Counter(sizes).values())
    orders = math.lgamma(size + 1) - sum(math.lgamma(each + 1) for each in repeats)
    # The sizes were chosen too: there are at most this many ways to write `size` in as many parts.
    shapes = min(
        math.log(math.comb(size - 1, clusters - 1)) - math.log(2),
        math.pi * math.sqrt(2 * (size - clusters) / 3),
    )
    return orders + shapes


@lru_cache(maxsize=256)
def _laws_of_two(size: int, count: int) -> tuple[np.ndarray, ...]:
    """Each number q of components, its Beta law, and the log of what its p-value is multiplied by.

    q (q + 1) corrects for trying every q. A further q allows for a real cloud's later components,
    which are the least Gaussian.
    """
    q = np.arange(1, count + 1)
    return q, (size - 1 - q) / 2, q / 2, np.log(q * q * (q + 1))


def _in_two(vectors: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each q and its log p-value, corrected for trying all. Lambda is one Beta variable."""
    size, ones = len(labels), np.count_nonzero(labels)
    q, a, b, corrections = _laws_of_two(*vectors.shape)
    shares = (np.dot(labels, vectors) ** 2).cumsum() * (size / (ones * (size - ones)))
    return q, log_beta_lower(np.maximum(1 - shares, _ROUNDING), a, b) + corrections


def _in_many(vectors: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lambda is the product over j < q of Beta(a_j, b), and P(lambda <= x) <= x^t E[lambda^-t]."""
    from scipy.special import gammaln

    (size, count), clusters = vectors.shape, labels.max() + 1
    residuals = vectors - cluster_means(vectors, labels)[labels]
    within = residuals.T @ residuals + _ROUNDING * np.eye(count)
    log_lambdas = 2 * np.cumsum(np.log(np.linalg.cholesky(within).diagonal()))
    q = (
        np.arange(1, count + 1)
        if count <= 16
        else np.unique(np.geomspace(1, count, 16).round().astype(np.int64))
    )
    a, b = (size - clusters - np.arange(count)) / 2, (clusters - 1) / 2
    t = _EXPONENTS * a[q - 1]
    shifted = np.maximum(a - t[:, :, None], 1e-3)
    moments = gammaln(shifted) - gammaln(shifted + b) + (gammaln(a + b) - gammaln(a))
    log_moments = (moments * (np.arange(count) < q[:, None])).sum(axis=2)
    log_chances = (log_moments + t * log_lambdas[q - 1]).min(axis=0)
    # The first factor alone has an exact tail.
    log_chances[0] = log_beta_lower(np.exp(np.minimum(log_lambdas[:1], 0)), a[:1], np.array(b))[0]
    return q, log_chances + np.log(q * (q + 1))


def progress_towards(
    to_means: np.ndarray, among_means: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """How far each point lies along the line from its own cluster's mean (0) to each other's (1).

    The first two are inner products: of the points with the means, and of the means.
    """
    norms = among_means.diagonal()
    from_own = norms[labels, None] - among_means[labels]
    travelled = to_means - to_means[np.arange(len(labels)), labels, None] + from_own
    lengths = from_own + norms - among_means[labels]
    return travelled / np.where(lengths > 0, lengths, np.inf)


def has_gaps(evidence: Evidence) -> bool:
    """Whether the middle third of the way between clusters is emptier than along a drift."""
    points, labels = evidence.components.points(evidence.used), evidence.labels
    means, sizes = cluster_means(points, labels), np.bincount(labels)
    between = progress_towards(points @ means.T, means @ means.T, labels).max(axis=1) > BETWEEN
    return is_gap(np.bincount(labels, between), sizes)


def is_gap(between: np.ndarray, sizes: np.ndarray) -> bool:
    """From each cluster's size, and how many of its members lie between it and another."""
    between, sizes = between[sizes > 1], sizes[sizes > 1]
    if not len(sizes):
        return False
    error = math.sqrt(DRIFT_SHARE * (1 - DRIFT_SHARE) * np.mean(1 / sizes) / len(sizes))
    return bool(np.mean(between / sizes) <= max(STRAGGLERS, DRIFT_SHARE - STANDARD_ERRORS * error))
