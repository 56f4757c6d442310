"""A p-value for a partition of a group of networks, against the group being one Gaussian cloud.

In one cloud, of any covariance, the principal components' unit scores are a uniformly random
frame. Wilks' lambda of a fixed partition, det(within scatter) / det(total scatter) in the top q
components, is then a product of Beta variables. A union bound pays for the choice of q and of the
partition.
"""

import math
from collections import Counter
from functools import lru_cache

import numpy as np

from nhc_accel.method.clusters import cluster_means
from nhc_accel.method.tails import log_beta_lower

# Where Chernoff's bound is tried, as shares of the largest exponent that has a finite moment.
_EXPONENTS = 1 - np.geomspace(0.004, 0.8, 8)[:, None]
_ROUNDING = 1e-9
_MOST_COUNTS_TRIED = 16


def most_components(size: int, clusters: int, usual: int) -> int:
    """How many components to test: the `usual` number, or the clusters - 1 that means can span.

    Each uses up one of the size - clusters degrees of freedom within clusters, so at most two
    thirds of those are spent.
    """
    return min(max(usual, clusters - 1), max(1, (size - clusters + 1) * 2 // 3))


def log_p_of_partition(scores: np.ndarray, labels: np.ndarray) -> tuple[float, int]:
    """The log p-value had `labels` been fixed in advance, and the q that gave it.

    `scores` is (g, components): the networks' principal component scores, as unit columns.
    """
    if labels.max() == 1:
        counts, log_p = _for_two_clusters(scores, labels)
    else:
        counts, log_p = _for_many_clusters(scores, labels)
    best = log_p.argmin()
    return float(log_p[best]), counts[best]


def log_p_of_contrast(scores: np.ndarray, contrast: np.ndarray, freedom: int) -> float:
    """As for two clusters, where the scores and the contrast have this many degrees of freedom."""
    _, a, b, corrections = _laws_for_two(freedom + 1, scores.shape[1])
    explained = ((contrast @ scores) ** 2).cumsum() / max(contrast @ contrast, _ROUNDING)
    return float(np.min(log_beta_lower(np.maximum(1 - explained, _ROUNDING), a, b) + corrections))


@lru_cache(maxsize=1024)
def log_partitions(sizes: tuple[int, ...]) -> float:
    """The log of the number of partitions that the data could have chosen in place of this one."""
    size = sum(sizes)
    clusters = len(sizes)
    # The multinomial coefficient, over the orders of clusters that are equally large.
    interchangeable = (*sizes, *Counter(sizes).values())
    with_these_sizes = math.lgamma(size + 1) - sum(math.lgamma(x + 1) for x in interchangeable)
    # The sizes were chosen too. These are two bounds on the ways to write `size` in as many parts.
    ways_to_choose_sizes = min(
        math.log(math.comb(size - 1, clusters - 1)) - math.log(2),
        math.pi * math.sqrt(2 * (size - clusters) / 3),
    )
    return with_these_sizes + ways_to_choose_sizes


@lru_cache(maxsize=256)
def _laws_for_two(size: int, components: int) -> tuple[np.ndarray, ...]:
    """Each q, the two parameters of lambda's Beta law, and the log of its p-value's multiplier.

    A factor of q (q + 1) pays for trying every q. A further q allows for a real cloud's later
    components, which are the least Gaussian.
    """
    q = np.arange(1, components + 1)
    return q, (size - 1 - q) / 2, q / 2, np.log(q * q * (q + 1))


def _for_two_clusters(scores: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each q and its corrected log p-value. Lambda is Beta((g - 1 - q) / 2, q / 2)."""
    size = len(labels)
    ones = np.count_nonzero(labels)
    q, a, b, corrections = _laws_for_two(*scores.shape)
    explained = (np.dot(labels, scores) ** 2).cumsum() * (size / (ones * (size - ones)))
    return q, log_beta_lower(np.maximum(1 - explained, _ROUNDING), a, b) + corrections


def _for_many_clusters(scores: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some q and their corrected log p-values.

    Lambda is the product over j < q of Beta((g - K - j) / 2, (K - 1) / 2). Its tail is bounded
    by Chernoff's P(lambda <= x) <= x^t E[lambda^-t], at the best of a few t.
    """
    from scipy.special import gammaln

    size, components = scores.shape
    clusters = labels.max() + 1
    residuals = scores - cluster_means(scores, labels)[labels]
    within = residuals.T @ residuals + _ROUNDING * np.eye(components)
    # The total scatter is the identity, and Cholesky's factor gives every leading determinant.
    log_lambdas = 2 * np.cumsum(np.log(np.linalg.cholesky(within).diagonal()))

    if components <= _MOST_COUNTS_TRIED:
        q = np.arange(1, components + 1)
    else:
        q = np.unique(np.geomspace(1, components, _MOST_COUNTS_TRIED).round().astype(np.int64))
    a = (size - clusters - np.arange(components)) / 2
    b = (clusters - 1) / 2
    t = _EXPONENTS * a[q - 1]
    shifted = np.maximum(a - t[:, :, None], 1e-3)
    moments_of_factors = gammaln(shifted) - gammaln(shifted + b) + (gammaln(a + b) - gammaln(a))
    is_factor = np.arange(components) < q[:, None]
    log_moments = (moments_of_factors * is_factor).sum(axis=2)
    log_p = (log_moments + t * log_lambdas[q - 1]).min(axis=0)
    # The first factor alone has an exact tail.
    log_p[0] = log_beta_lower(np.exp(np.minimum(log_lambdas[:1], 0)), a[:1], np.array(b))[0]
    return q, log_p + np.log(q * (q + 1))
