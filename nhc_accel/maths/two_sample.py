"""The statistic of the trace test (Chen, Josephs, Lin, Zhou and Kolaczyk 2024)."""

from nhc_accel import kernels
from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.maths.smoothing import mnbs, mnbs_level, neighbour_rank

FIXED_GROUPS_VARIANCE = 6
# 9 more belongs to a random diagonal that the recursion leaves out, so it is conservative.
RECURSION_VARIANCE = 15


def trace_of_cube(sums: tuple[Array, Array], sizes: tuple[int, int], backend: Backend) -> float:
    """trace(Z^3), Z the standardised difference of two groups' means. One wait for the device."""
    n = kernels.nodes_of(sums[0].shape[0])
    if kernels.is_fused(backend):
        first, second = (neighbour_rank(mnbs_level(n, size), n) for size in sizes)
        return kernels.fused_trace(sums, sizes, (first, second), backend) / n**1.5
    estimates = mnbs(sums[0], sizes[0], backend), mnbs(sums[1], sizes[1], backend)
    scores = _standardise(sums, estimates, sizes, backend)
    matrix = kernels.unpack(scores[None, :], backend)[0, ...]
    return float(to_host(backend.xp.sum((matrix @ matrix) * matrix))) / n**1.5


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
