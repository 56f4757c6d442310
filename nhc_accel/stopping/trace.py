"""The published rule: the trace test of Chen, Josephs, Lin, Zhou and Kolaczyk (2024)."""

import math

import numpy as np

from nhc_accel import kernels
from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.maths.smoothing import mnbs
from nhc_accel.maths.tails import log_normal_two_sided
from nhc_accel.stopping.interface import Group, Verdict

FIXED_GROUPS_VARIANCE = 6
# 9 more belongs to a random diagonal that the recursion leaves out, so it is conservative.
RECURSION_VARIANCE = 15
_STRIP = 128
_NODES_WORTH_A_THREAD = 160


def trace_rule(group: Group) -> Verdict:
    return trace_test(group, group.side)


def trace_test(group: Group, side: np.ndarray) -> Verdict:
    ones = int(np.count_nonzero(side))
    cube = trace_of_cube(group.branch_sums(side), (group.size - ones, ones), group.backend)
    theta = cube / math.sqrt(RECURSION_VARIANCE)
    log_p = log_normal_two_sided(theta)
    return Verdict(log_p < math.log(group.alpha), "trace", theta, log_p, side)


def trace_of_cube(sums: tuple[Array, Array], sizes: tuple[int, int], backend: Backend) -> float:
    """trace(Z^3), Z the standardised difference of two groups' means. One wait for the device."""
    n = kernels.nodes_of(sums[0].shape[0])
    threaded = n >= _NODES_WORTH_A_THREAD
    estimates = backend.map(lambda k: mnbs(sums[k], sizes[k], backend), (0, 1), parallel=threaded)
    scores = backend.empty((1, sums[0].shape[0]))
    for span in spans(scores.shape[1], backend.block_bytes // 32):
        scores[0, span] = _standardise(
            (sums[0][span], sums[1][span]), (estimates[0][span], estimates[1][span]), sizes, backend
        )
    del estimates
    upper = kernels.unpack(scores, backend, mirror=False)[0, ...]

    # trace(Z^3) = 6 x the sum over i < j < k of Z_ij Z_jk Z_ik: a sixth of the full product.
    def through(middle: slice) -> Array:
        closing = upper[: middle.stop, middle.start :] @ upper[middle, middle.start :].T
        return backend.xp.sum(closing * upper[: middle.stop, middle])

    strips = spans(n, _STRIP if backend.on_host else 8 * _STRIP)
    first, *others = backend.map(through, strips, parallel=threaded)
    return 6 * float(to_host(sum(others, first))) / n**1.5


def _standardise(
    sums: tuple[Array, Array],
    estimates: tuple[Array, Array],
    sizes: tuple[int, int],
    backend: Backend,
) -> Array:
    """sqrt(n) Z."""
    xp = backend.xp
    (m0, m1), (p0, p1) = sizes, estimates
    sum0, sum1 = xp.astype(sums[0], backend.real), xp.astype(sums[1], backend.real)
    variance = p0 * (1 - p0) * (1 / m0) + p1 * (1 - p1) * (1 / m1)
    both = sum0 + sum1
    pooled = both * (m0 + m1 - both) * (1 / (m0 * m1 * (m0 + m1)))
    variance = xp.where(variance > 0, variance, pooled)
    # Where even the pooled variance is 0 the two means are equal, so any divisor gives Z = 0.
    variance = xp.where(variance > 0, variance, backend.zeros(()) + 1)
    return (sum0 * m1 - sum1 * m0) / (xp.sqrt(variance) * (m0 * m1))
