"""The statistic of the trace test (Chen, Josephs, Lin, Zhou and Kolaczyk 2024)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from nhc_accel import kernels
from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.maths.smoothing import mnbs, mnbs_level, neighbour_rank

FIXED_GROUPS_VARIANCE = 6
# 9 more belongs to a random diagonal that the recursion leaves out, so it is conservative.
RECURSION_VARIANCE = 15


class Branches(NamedTuple):
    """Two groups of networks: the packed sum of each, and their sizes."""

    sums: tuple[Array, Array]
    sizes: tuple[int, int]


def traces_of_cubes(tests: Sequence[Branches], backend: Backend) -> list[float]:
    """trace(Z^3), Z the standardised difference of two groups' means. One device wait for each."""
    n = kernels.nodes_of(tests[0].sums[0].shape[0])
    if kernels.is_fused(backend):
        sums = [total for test in tests for total in test.sums]
        sizes = [size for test in tests for size in test.sizes]
        ranks = [neighbour_rank(mnbs_level(n, size), n) for size in sizes]
        cubes = kernels.fused_traces(sums, sizes, ranks, backend)
    else:
        cubes = [_cube(_standardise(test, backend)[0], backend) for test in tests]
    return [cube / n**1.5 for cube in cubes]


def fixed_groups_statistic(test: Branches, backend: Backend) -> tuple[float, float]:
    """trace(Z^3) / sqrt(6), and its standard deviation if the groups are one population.

    That is near 1 where MNBS gets the variances right. Smoothing understates them at hubs and for
    rare edges, so it is worked out from each pair's pooled variance, which has no bias.
    """
    n, total = kernels.nodes_of(test.sums[0].shape[0]), sum(test.sizes)
    scores, pooled, variance = _standardise(test, backend)
    score_variances = pooled / variance * (total / (total - 1))
    statistic = _cube(scores, backend) / math.sqrt(FIXED_GROUPS_VARIANCE * n**3)
    return statistic, math.sqrt(_cube(score_variances, backend) / n**3)


def _cube(packed: Array, backend: Backend) -> float:
    matrix = kernels.unpack(packed[None, :], backend)[0, ...]
    return float(to_host(backend.xp.sum((matrix @ matrix) * matrix)))


def _standardise(test: Branches, backend: Backend) -> tuple[Array, Array, Array]:
    """sqrt(n) Z, the pooled variance of the means' difference, and the variance that Z uses."""
    xp = backend.xp
    sums, (m0, m1) = test
    p0, p1 = mnbs(sums[0], m0, backend), mnbs(sums[1], m1, backend)
    sum0, sum1 = xp.astype(sums[0], backend.real), xp.astype(sums[1], backend.real)
    variance = p0 * (1 - p0) * (1 / m0) + p1 * (1 - p1) * (1 / m1)
    both = sum0 + sum1
    pooled = both * (m0 + m1 - both) * (1 / (m0 * m1 * (m0 + m1)))
    variance = xp.where(variance > 0, variance, pooled)
    # Where even the pooled variance is 0 the two means are equal, so any divisor gives Z = 0.
    variance = xp.where(variance > 0, variance, backend.zeros(()) + 1)
    return (sum0 * m1 - sum1 * m0) / (xp.sqrt(variance) * (m0 * m1)), pooled, variance
