"""Neighbourhood smoothing: NBS for one network, MNBS for a group. On packed triangles."""

import math

from nhc_accel import kernels
from nhc_accel.backends import Array, Backend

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
    top = 1 if adjacency.dtype == backend.xp.uint8 else None
    return smooth(
        adjacency, nbs_level(kernels.nodes_of(adjacency.shape[1])), backend, top=top, room=room
    )


def mnbs(edge_sum: Array, networks: int, backend: Backend) -> Array:
    """MNBS of a group, from the packed sum of its networks: integers, or floats if weighted."""
    top = None if edge_sum.dtype == backend.real else networks
    level = mnbs_level(kernels.nodes_of(edge_sum.shape[0]), networks)
    return smooth(edge_sum[None, :], level, backend, top=top, divisor=networks)[0, :]


def smooth(
    totals: Array,
    level: float,
    backend: Backend,
    *,
    top: int | None,
    divisor: int = 1,
    room: Array = None,
) -> Array:
    """Average each row of T over the share `level` of nodes nearest to it, and symmetrise.

    `top` bounds whole-number entries, whose neighbourhoods are then exact; None means real values.
    `room` is host memory in which a CPU kernel may place the result, to spare a copy.
    """
    n = kernels.nodes_of(totals.shape[1])
    rank = neighbour_rank(level, n)
    if kernels.is_fused(backend):
        return kernels.fused_smooth(totals, rank, top, divisor, room, backend)
    xp = backend.xp
    totals = kernels.unpack(totals, backend)
    differences = _differences(totals, top, backend)
    # d(i, i) = 0 sorts first, hence the 1.
    threshold = xp.sort(differences, axis=-1, stable=False)[:, :, rank + 1 : rank + 2]
    near = (differences <= threshold) & ~backend.eye(n, xp.bool)
    del differences, threshold
    return _symmetric_means(near, totals, top, divisor, backend)


def nbs_like_graphon(adjacency: Array, backend: Backend) -> Array:
    """NBS as R's graphon 0.3.5 has it: d < the interpolated quantile of the whole row."""
    adjacency = kernels.unpack(adjacency, backend)
    n = adjacency.shape[-1]
    position = nbs_level(n) * (n - 1)
    differences = _differences(adjacency, 1, backend)
    ordered = backend.xp.sort(differences, axis=-1, stable=False)
    # No d lies strictly between two adjacent order statistics, so the upper one stands in for
    # the interpolated value, with no rounding.
    above = math.ceil(position)
    near = differences < ordered[:, :, above : above + 1]
    return _symmetric_means(near, adjacency, 1, 1, backend)


def _product(left: Array, right: Array, tops: tuple[int, int] | None, backend: Backend) -> Array:
    if tops is None:
        return backend.xp.astype(left, backend.real, copy=False) @ right
    return kernels.exact_product(left, right, tops, backend)


def _differences(totals: Array, top: int | None, backend: Backend) -> Array:
    square = _product(totals, totals, None if top is None else (top, top), backend)
    return kernels.max_difference(square, backend)


def _symmetric_means(
    near: Array, totals: Array, top: int | None, divisor: int, backend: Backend
) -> Array:
    """(R + R^T) / 2 over a common denominator, so that means of exactly 0 or 1 stay so."""
    xp = backend.xp
    counts = xp.sum(xp.astype(near, xp.uint8), axis=-1, dtype=xp.int32)
    counts = xp.astype(xp.where(counts == 0, xp.ones_like(counts), counts), backend.real)
    sums = _product(near, totals, None if top is None else (1, top), backend)
    crossed = xp.astype(sums, backend.real, copy=False) * counts[:, None, :]
    denominators = (2.0 * divisor) * counts[:, :, None] * counts[:, None, :]
    return kernels.pack((crossed + crossed.mT) / denominators, backend)
