"""Every primitive on the Array API alone. The tuned kernels must give the same results."""

import math

from nhc_accel.backends import Array, Backend
from nhc_accel.backends.backend import spans

FLOAT32_EXACT = 2**24
# The lowest matmul precision that Torch users can choose, bfloat16, keeps 8 significant bits.
_REDUCED_PRECISION_EXACT = 2**8
_DIGIT_BASE = 16


def packed_width(n: int) -> int:
    return n * (n + 1) // 2


def nodes_of(width: int) -> int:
    return math.isqrt(2 * width)


def pair_nodes(n: int, backend: Backend) -> tuple[Array, Array]:
    """Row and column of each packed entry: the pairs i < j row by row, then the diagonal."""
    xp = backend.xp
    node = backend.arange(n)
    first_of_row = node * (2 * n - 1 - node) // 2
    position = backend.arange(n * (n - 1) // 2)
    row = xp.searchsorted(first_of_row, position, side="right") - 1
    column = position - xp.take(first_of_row, row, axis=0) + row + 1
    return xp.concat([row, node]), xp.concat([column, node])


def pack(matrices: Array, backend: Backend) -> Array:
    count, n, _ = matrices.shape
    row, column = pair_nodes(n, backend)
    return backend.xp.take(backend.xp.reshape(matrices, (count, n * n)), row * n + column, axis=1)


def unpack(packed: Array, backend: Backend) -> Array:
    xp = backend.xp
    count, n = packed.shape[0], nodes_of(packed.shape[1])
    node = backend.arange(n)
    position = (node * (2 * n - 3 - node) // 2 - 1)[:, None] + node[None, :]
    position = xp.where(node[:, None] < node[None, :], position, position.T)
    position = xp.where(backend.eye(n, xp.bool), node + n * (n - 1) // 2, position)
    return xp.reshape(xp.take(packed, xp.reshape(position, (-1,)), axis=1), (count, n, n))


def max_difference(square: Array, backend: Backend) -> Array:
    """d[b, i, j] = max over k not in {i, j} of |S[b, k, i] - S[b, k, j]|, a few k at a time."""
    xp = backend.xp
    count, n, _ = square.shape
    node = backend.arange(n)
    zero = backend.zeros((), square.dtype)
    largest = backend.zeros((count, n, n), square.dtype)
    for span in spans(n, min(n // 2, backend.block_bytes // (8 * count * n * n))):
        rows = square[:, span, :]
        own = node[span, None] == node[None, :]
        gaps = xp.abs(rows[:, :, :, None] - rows[:, :, None, :])
        gaps = xp.where(own[:, :, None] | own[:, None, :], zero, gaps)
        largest = xp.maximum(largest, xp.max(gaps, axis=1))
    return largest


def exact_product(left: Array, right: Array, tops: tuple[int, int], backend: Backend) -> Array:
    """left @ right for whole numbers from 0 to `tops`, without rounding.

    It uses floating-point products only, since CUDA libraries have no general integer one.
    """
    xp = backend.xp
    bound = left.shape[-1] * tops[0] * tops[1]
    if bound <= FLOAT32_EXACT and max(tops) <= _REDUCED_PRECISION_EXACT:
        return xp.astype(left, xp.float32) @ xp.astype(right, xp.float32)
    if backend.has_float64:
        return xp.astype(left, xp.float64) @ xp.astype(right, xp.float64)
    total = backend.zeros(left.shape, xp.int64)
    for left_unit, left_digit in _digits(left, tops[0], backend):
        for right_unit, right_digit in _digits(right, tops[1], backend):
            total += xp.astype(left_digit @ right_digit, xp.int64) * (left_unit * right_unit)
    return total


def _digits(values: Array, top: int, backend: Backend) -> list[tuple[int, Array]]:
    xp = backend.xp
    whole = xp.astype(values, xp.int32)
    digits, unit = [], 1
    while unit <= top:
        digits.append((unit, xp.astype(whole // unit % _DIGIT_BASE, xp.float32)))
        unit *= _DIGIT_BASE
    return digits
