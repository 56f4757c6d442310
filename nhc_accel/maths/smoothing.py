"""Neighbourhood smoothing: NBS for one network, MNBS for a group. On packed triangles.

The two differ only in their recipe; `Kernels.smooth` has the steps.
"""

import math

from nhc_accel.backends import Array, Backend
from nhc_accel.kernels import Recipe, nodes_of

_MNBS_CONSTANT = 3.0


def nbs_level(n: int) -> float:
    return math.sqrt(math.log(n) / n)


def mnbs_level(n: int, networks: int) -> float:
    width = min(math.sqrt(n), math.sqrt(networks * math.log(n)))
    return _MNBS_CONSTANT * math.log(n) / (math.sqrt(n) * width)


def neighbour_rank(level: float, n: int) -> int:
    """Position of the threshold, from 0, among a node's sorted d(i, j), j != i."""
    return math.floor(min(level, 1.0) * (n - 2))


def nbs(adjacency: Array, backend: Backend, *, room: Array = None) -> Array:
    """NBS of each network of a batch: uint8 for 0/1 networks, floats for weighted ones."""
    count, n = adjacency.shape[0], nodes_of(adjacency.shape[1])
    binary = adjacency.dtype == backend.xp.uint8
    recipe = Recipe(neighbour_rank(nbs_level(n), n), 1 if binary else None)
    totals = adjacency if binary else backend.asarray(adjacency, backend.real)
    return backend.kernels.smooth(totals, [recipe] * count, room)


def mnbs_recipe(n: int, networks: int, *, weighted: bool = False) -> Recipe:
    rank = neighbour_rank(mnbs_level(n, networks), n)
    return Recipe(rank, None if weighted else networks, networks)


def mnbs(edge_sum: Array, networks: int, backend: Backend) -> Array:
    """MNBS of a group, from the packed sum of its networks: integers, or floats if weighted."""
    weighted = edge_sum.dtype == backend.real
    recipe = mnbs_recipe(nodes_of(edge_sum.shape[0]), networks, weighted=weighted)
    return backend.kernels.smooth(edge_sum[None, :], [recipe])[0, :]


def nbs_like_graphon(adjacency: Array, backend: Backend) -> Array:
    """NBS as R's graphon 0.3.5 has it: d < the interpolated quantile of the whole row."""
    kernels = backend.kernels
    A = kernels.unpack(adjacency)
    n = A.shape[-1]
    d = kernels.max_difference(kernels.product(A, A, (1, 1)))
    # No d lies strictly between two adjacent order statistics, so the upper one stands in for
    # the interpolated value, with no rounding.
    near = d < kernels.order_statistic(d, math.ceil(nbs_level(n) * (n - 1)))
    return kernels.neighbour_means(near, A, 1, 1)
