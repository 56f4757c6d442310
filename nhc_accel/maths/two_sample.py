"""The statistic of the trace test (Chen, Josephs, Lin, Zhou and Kolaczyk 2024)."""

import math
from collections.abc import Sequence

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.kernels import nodes_of
from nhc_accel.maths.smoothing import mnbs_recipe

FIXED_GROUPS_VARIANCE = 6
# 9 more belongs to a random diagonal that the recursion leaves out, so it is conservative.
RECURSION_VARIANCE = 15


def traces_of_cubes(sums: Array, sizes: Sequence[int], backend: Backend) -> list[float]:
    """trace(Z^3), Z the standardised difference of two groups' means, with one device wait.

    Rows 2 t and 2 t + 1 of `sums` are the packed sums of test t's groups.
    """
    n = nodes_of(sums.shape[1])
    cubes = backend.kernels.traces(sums, [mnbs_recipe(n, size) for size in sizes])
    return [cube / n**1.5 for cube in cubes]


def fixed_groups_statistic(sums: Array, m0: int, m1: int, backend: Backend) -> tuple[float, float]:
    """trace(Z^3) / sqrt(6), and its standard deviation if the groups are one population.

    That is near 1 where MNBS gets the variances right. Smoothing understates them at hubs and for
    rare edges, so it is worked out from each pair's pooled variance, which has no bias.
    """
    kernels, n = backend.kernels, nodes_of(sums.shape[1])
    estimates = kernels.smooth(sums, [mnbs_recipe(n, m0), mnbs_recipe(n, m1)])
    scores, pooled, variance = kernels.standardise(sums, estimates, m0, m1)
    score_variances = pooled / variance * ((m0 + m1) / (m0 + m1 - 1))
    cubes = backend.xp.stack([kernels.cube(scores), kernels.cube(score_variances)])
    cube, spread = to_host(cubes).tolist()
    return cube / math.sqrt(FIXED_GROUPS_VARIANCE * n**3), math.sqrt(spread / n**3)
