"""Matrix products: exact ones of whole numbers, and Gram matrices of long rows."""

import math
from collections.abc import Callable

from nhc_accel.backends import Array, Backend
from nhc_accel.backends.backend import spans

FLOAT32_EXACT = 2**24
# The lowest matmul precision that Torch users can choose, bfloat16, keeps 8 significant bits.
_REDUCED_PRECISION_EXACT = 2**8
_DIGIT_BASE = 16
_FEW_ROWS = 256
_FLOAT32_CHAIN = 1024
# Fixed, so that the order of summation, and so every bit, is the same for any thread count.
_PARTIAL_SUMS = 8


def is_exact_in_float32(terms: int, tops: tuple[int, int]) -> bool:
    """Whether float32 can add up this many products of whole numbers up to `tops` exactly.

    That must hold at any precision of products that users can set.
    """
    return terms * tops[0] * tops[1] <= FLOAT32_EXACT and max(tops) <= _REDUCED_PRECISION_EXACT


def exact_product(left: Array, right: Array, tops: tuple[int, int], backend: Backend) -> Array:
    """left @ right for whole numbers from 0 to `tops`, without rounding.

    It uses floating-point products only, since CUDA libraries have no general integer one.
    """
    xp = backend.xp
    if is_exact_in_float32(left.shape[-1], tops):
        return xp.astype(left, xp.float32) @ xp.astype(right, xp.float32)
    if backend.has_float64:
        return xp.astype(left, xp.float64) @ xp.astype(right, xp.float64)
    total = backend.zeros(left.shape, xp.int64)
    for left_unit, left_digit in _digits(left, tops[0], backend):
        for right_unit, right_digit in _digits(right, tops[1], backend):
            total += xp.astype(left_digit @ right_digit, xp.int64) * (left_unit * right_unit)
    return total


def _digits(values: Array, top: int, backend: Backend) -> list[tuple[int, Array]]:
    """Pairs of a unit and a digit, so that `values` is the sum of unit * digit."""
    xp = backend.xp
    whole = xp.astype(values, xp.int32)
    digits = []
    unit = 1
    while unit <= top:
        digits.append((unit, xp.astype(whole // unit % _DIGIT_BASE, xp.float32)))
        unit *= _DIGIT_BASE
    return digits


def gram(
    read: Callable[[slice], Array],
    shape: tuple[int, int],
    backend: Backend,
    slow_reads: bool,
    advance: Callable[[int], None],
) -> Array:
    """Sum `read(columns) @ read(columns).T` over all columns. Costs rows^2 x columns flops."""
    rows, columns = shape
    has_few_rows = rows <= _FEW_ROWS
    block_bytes = (
        backend.block_bytes if has_few_rows and not slow_reads else backend.work_bytes // 2
    )
    blocks = spans(columns, block_bytes // (8 * rows))

    if has_few_rows and backend.on_host:
        # There are too few rows to share among threads, so the threads share the columns.

        def partial_sum(share: slice) -> Array:
            total = backend.zeros((rows, rows))
            for span in blocks[share]:
                block = read(span)
                total += _times_transposed(block, block, backend)
                advance(span.stop - span.start)
            return total

        shares = spans(len(blocks), math.ceil(len(blocks) / _PARTIAL_SUMS))
        first, *others = backend.map(partial_sum, shares)
        return sum(others, first)

    if has_few_rows and len(blocks) == 1:
        block = read(blocks[0])
        advance(columns)
        return backend.asarray(_times_transposed(block, block, backend), backend.real)

    # Form the upper triangle in strips of rows, and mirror it.
    total = backend.zeros((rows, rows))
    strips = backend.strips(rows)
    for span in blocks:
        _add_upper(total, read(span), strips, backend)
        advance(span.stop - span.start)
    for strip in strips[:-1]:
        total[strip.stop :, strip] = total[strip, strip.stop :].T
    return total


def _add_upper(total: Array, block: Array, strips: list[slice], backend: Backend) -> None:
    def add(strip: slice) -> None:
        # BLAS takes half the time for a product of rows with themselves. A device has too few
        # strips to be worth two launches for each.
        border = strip.stop if backend.on_host else total.shape[0]
        own = block[strip, :]
        for columns in (slice(strip.start, border), slice(border, total.shape[0])):
            if columns.start < columns.stop:
                total[strip, columns] += _times_transposed(own, block[columns, :], backend)

    backend.map(add, strips)


def _times_transposed(left: Array, right: Array, backend: Backend) -> Array:
    """left @ right.T.

    A GPU may add all of a row's float32 products one after another, and the rounding of so long a
    chain would set identical networks apart. So there, short chains are added in a wider type.
    """
    xp = backend.xp
    chains = left.shape[1] // _FLOAT32_CHAIN
    if left.dtype != xp.float32 or backend.on_host or chains < 2:
        return left @ right.T
    whole = chains * _FLOAT32_CHAIN

    def by_chain(rows: Array) -> Array:
        """(rows, columns) to (chains, rows, columns of a chain)."""
        return xp.permute_dims(xp.reshape(rows[:, :whole], (-1, chains, _FLOAT32_CHAIN)), (1, 0, 2))

    total = xp.sum(by_chain(left) @ by_chain(right).mT, axis=0, dtype=backend.real)
    if whole < left.shape[1]:
        total += left[:, whole:] @ right[:, whole:].T
    return total
