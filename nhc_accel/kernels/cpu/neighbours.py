"""The steps around the n^3 loops: common neighbours, selection and averaging."""

import numpy as np

from nhc_accel.kernels.compiling import inlined, stage
from nhc_accel.kernels.cpu import simd
from nhc_accel.kernels.cpu.layout import at, mirror_block, row_start, transpose_triangle

# Groups of four rows in a table: their sum fits a byte.
_TABLED_GROUPS = 60
TABLE_BYTES = _TABLED_GROUPS * 16 * 64
# For each byte, eight bit positions, those of its set bits first.
_SET_BITS = np.array(
    [bit for byte in range(256) for bit in sorted(range(8), key=lambda bit: ~byte >> bit & 1)], "u2"
)


@stage
def encode_rows(rows: np.ndarray, n: int, stride: int, codes: np.ndarray) -> None:
    """codes[i * stride / 4 + g] holds entries 4 g to 4 g + 3 of the 0/1 row i, as bits."""
    for i in range(n):
        for g in range(-(-n // 64) * 16):
            first = at(i * stride + 4 * g)
            low, high = (
                rows[first] + 2 * rows[first + at(1)],
                rows[first + at(2)] + 2 * rows[first + at(3)],
            )
            codes[at(i * (stride // 4) + g)] = low + 4 * high


@stage
def common_neighbours(
    rows: np.ndarray,
    codes: np.ndarray,
    n: int,
    tables: np.ndarray,
    square: np.ndarray,
    stride: int,
    part: int,
    parts: int,
) -> None:
    """A A, by the method of the Four Russians: row i is the sum of its neighbours' rows, and the
    16 sums of each four rows are tabled, for one vector of columns at a time."""
    width, groups, zero = simd.lanes(rows), -(-n // 16) * 4, simd.splat(rows, 0)
    table = tables[part * TABLE_BYTES :]
    for column in range(part * width, n, parts * width):
        for first in range(0, groups, _TABLED_GROUPS):
            count = min(_TABLED_GROUPS, groups - first)
            for g in range(count):
                simd.store(table, 16 * g * width, zero)
                for bit in range(4):
                    own = simd.load(rows, (4 * (first + g) + bit) * stride + column)
                    for code in range(16 * g, 16 * g + (1 << bit)):
                        more = simd.add(simd.load(table, code * width), own)
                        simd.store(table, (code + (1 << bit)) * width, more)
            for i in range(column, n):
                even = odd = zero
                start = i * (stride // 4) + first
                for g in range(0, count, 4):
                    place = 16 * g * width
                    even = simd.add(even, simd.load(table, place + codes[at(start + g)] * width))
                    odd = simd.add(
                        odd, simd.load(table, place + (16 + codes[at(start + g + 1)]) * width)
                    )
                    even = simd.add(
                        even, simd.load(table, place + (32 + codes[at(start + g + 2)]) * width)
                    )
                    odd = simd.add(
                        odd, simd.load(table, place + (48 + codes[at(start + g + 3)]) * width)
                    )
                if first:
                    simd.add_into(square, i * stride + column, simd.add(even, odd))
                else:
                    simd.store(square, i * stride + column, simd.add(even, odd))
        for top in range(column + width, n, width):
            mirror_block(square, stride, top, column, width)


@stage
def row_ranges(
    square: np.ndarray, keys: np.ndarray, n: int, stride: int, lows: np.ndarray
) -> float:
    """Each row's minimum off the diagonal, which is overwritten, and the widest range of a row.

    Gaps are taken within a row, so the range of S, not its size, decides the lane type. `keys` is
    the non-negative S as integers, whose comparisons vectorise.
    """
    widest = 0.0
    for k in range(n):
        first, own = k * stride, at(k * stride + k)
        low = high = keys[own] = keys[at(first + (k - 1 if k else 1))]
        padded = -(-n // 64) * 64
        for j in range(n, padded):
            keys[at(first + j)] = low
        for j in range(padded):
            low, high = min(low, keys[at(first + j)]), max(high, keys[at(first + j)])
        keys[own] = high
        top = square[own]
        keys[own] = low
        lows[k] = square[own]
        widest = max(widest, top - square[own])
    return widest


@inlined
def _threshold(keys: np.ndarray, first: int, n: int, rank: int, high: int) -> int:
    """A value that admits the same entries as the `rank`-th smallest, by counting and halving."""
    low = 0
    while low < high:
        middle = low + (high - low) // 2
        bound = simd.splat(keys, middle)
        count = 0
        for j in range(first, first + n, simd.lanes(keys)):
            admitted = simd.at_most(simd.load(keys, j), bound)
            count += simd.common_bits(admitted, admitted)
        if count == rank + 1:
            return middle
        low, high = (low, middle) if count > rank else (middle + 1, high)
    return low


@stage
def select(
    keys: np.ndarray,
    n: int,
    stride: int,
    rank: int,
    ceiling: int,
    members: np.ndarray,
    counts: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """List N(i) in the first counts[i] places of row i of `members`.

    `keys` is d as unsigned integers, which order non-negative floats too; none is above `ceiling`.
    """
    width = simd.lanes(keys)
    for i in range(start, stop):
        keys[at(i * stride + i)] = ceiling
        for j in range(n, -(-n // width) * width):
            keys[at(i * stride + j)] = ceiling
    for i in range(start, stop):
        first = i * stride
        bound = simd.splat(keys, _threshold(keys, first, n, rank, ceiling))
        count = 0
        for column in range(0, n, width):
            admitted = simd.at_most(simd.load(keys, first + column), bound)
            if n - column < width:
                admitted &= (1 << (n - column)) - 1
            if column <= i < column + width:
                admitted &= ~(1 << (i - column))
            # Eight places are written each time, and the surplus is written over or ignored.
            for lane in range(0, width, 8):
                byte = admitted >> lane & 255
                simd.store_eight(members, first + count, _SET_BITS, 8 * byte, column + lane)
                count += simd.common_bits(byte, byte)
        counts[i] = count


@stage
def add_rows(
    rows: np.ndarray,
    n: int,
    stride: int,
    members: np.ndarray,
    counts: np.ndarray,
    capacity: int,
    sums: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """sums[i] = the sum of rows[j] over N(i), in narrow lanes for `capacity` rows at a time."""
    zero, width = simd.splat(rows, 0), simd.lanes(rows)
    # Columns outermost, two vectors at a time: that strip of every row stays in a fast cache.
    for column in range(0, n, 2 * width):
        # An odd last vector is paired with itself.
        gap = width if column + width < n else 0
        for i in range(start, stop):
            first, last = i * stride, i * stride + int(counts[at(i)])
            target = first + column
            simd.store(sums, target, zero)
            simd.store(sums, target + gap, zero)
            while first < last:
                left = right = zero
                for k in range(first, min(first + capacity, last)):
                    origin = members[at(k)] * stride + column
                    left = simd.add(left, simd.load(rows, origin))
                    right = simd.add(right, simd.load(rows, origin + gap))
                simd.add_into(sums, target, left)
                if gap:
                    simd.add_into(sums, target + gap, right)
                first += capacity


@stage
def symmetric_means(
    sums: np.ndarray,
    n: int,
    stride: int,
    counts: np.ndarray,
    divisor: int,
    scratch: np.ndarray,
    packed: np.ndarray,
) -> None:
    """(R + R^T) / (2 divisor) as a packed triangle, with one division for each pair."""
    transpose_triangle(sums, scratch, n, stride, np.bool_(True))
    for i in range(n):
        own, scale = counts[i], 2.0 * divisor * counts[i]
        first, target = i * stride + i + 1, row_start(i, n)
        # Whole vectors of 8 run on into the next row's place, which is written afterwards.
        length = min(-(-(n - 1 - i) // 8) * 8, len(packed) - target)
        for j in range(length):
            other = counts[at(i + 1 + j)]
            crossed = sums[at(first + j)] * other + scratch[at(first + j)] * own
            packed[at(target + j)] = crossed / (scale * other)
    for i in range(n):
        packed[at(row_start(n - 1, n) + i)] = sums[at(i * stride + i)] / (divisor * counts[i])
