"""Recognises correlation matrices, Fisher z values and covariance matrices."""

import math
from collections import Counter

import numpy as np

from nhc_accel.constants import (
    EIGENVALUE_SLACK,
    LARGEST_USUAL_Z,
    LEAST_EIGENVALUE,
    LEAST_MEAN_DIAGONAL,
    LEAST_ROW_SUM,
)
from nhc_accel.intake.preparation import CORRELATIONS, COVARIANCES, FISHER_Z, standardised
from nhc_accel.intake.raw import SOME, RawInput

LARGEST_CORRELATION = 1.001


def _could_be_correlations(pairs: np.ndarray) -> bool:
    """`pairs` is a symmetric matrix with a zero diagonal."""
    n = len(pairs)
    too_small = pairs.min() >= 0 and pairs.sum() / n < min(LEAST_ROW_SUM, n / 8)
    if too_small or np.abs(pairs).max() > LARGEST_CORRELATION:
        return False
    # Rounding to two decimals moves eigenvalues by about 0.006 sqrt(n).
    rounded = np.allclose(pairs, pairs.round(2), rtol=0, atol=1e-6)
    slack = (
        0.01 * math.sqrt(n) + EIGENVALUE_SLACK if rounded or pairs.min() < 0 else EIGENVALUE_SLACK
    )
    slack = min(slack, -LEAST_EIGENVALUE)
    try:
        np.linalg.cholesky(pairs + (1 + slack) * np.eye(n))
    except np.linalg.LinAlgError:
        return False
    return True


def _holds_variances(matrix: np.ndarray) -> bool:
    diagonal = matrix.diagonal()
    if not (np.isfinite(diagonal).all() and 0 <= diagonal.min() < 0.99 * diagonal.max()):
        return False
    return bool(diagonal.max() > LARGEST_CORRELATION or diagonal.mean() < LEAST_MEAN_DIAGONAL)


def _kind_of(matrix: np.ndarray, one_sided: bool) -> str | None:
    variances, pairs = matrix.diagonal(), np.array(matrix, np.float64)
    np.fill_diagonal(pairs, 0)
    if not np.isfinite(pairs).all() or np.array_equal(pairs, np.rint(pairs)):
        return None
    pairs = pairs + pairs.T if one_sided else pairs
    if _holds_variances(matrix):
        correlations = standardised(pairs + np.diag(variances), np)
        np.fill_diagonal(correlations, 0)
        if _could_be_correlations(correlations):
            return COVARIANCES
    if np.abs(pairs).max() <= LARGEST_CORRELATION:
        return CORRELATIONS if _could_be_correlations(pairs) else None
    is_z = np.median(np.abs(pairs)) < LARGEST_USUAL_Z and _could_be_correlations(np.tanh(pairs))
    return FISHER_Z if is_z else None


def correlation_kind(raw: RawInput, one_sided: bool, *, insist: bool) -> str | None:
    """The kind that most of the matrices are of, so that a few odd ones decide nothing.

    None if most are of none, unless the user has said that they are, with `insist`.
    """
    votes: Counter[str | None] = Counter()
    for matrix in raw.some():
        votes[_kind_of(matrix, one_sided)] += 1
        if 2 * max(votes.values()) > min(raw.m, SOME):
            break
    against = votes.pop(None, 0)
    if votes and (insist or votes.total() > against):
        return votes.most_common(1)[0][0]
    if not insist:
        return None
    some = list(raw.some())
    beyond_one = [np.abs(np.triu(x, 1) + np.tril(x, -1)).max() > LARGEST_CORRELATION for x in some]
    if 2 * sum(beyond_one) <= len(some):
        return CORRELATIONS
    return COVARIANCES if _holds_variances(some[0]) else FISHER_Z
