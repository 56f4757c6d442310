"""The steps around the max-difference: common neighbours, selection and averaging."""

import numpy as np

from nhc_accel.kernels.compiling import inlined, kernel
from nhc_accel.kernels.cpu import simd
from nhc_accel.kernels.cpu.layout import row_start, transpose_lower


@kernel
def pack_bits(rows: np.ndarray, bits: np.ndarray) -> None:
    """bits[b, w, i] holds entries 64 w to 64 w + 63 of the padded 0/1 row i."""
    one = simd.splat(rows, 1)
    for b in range(len(rows)):
        for i in range(rows.shape[1]):
            for w in range(bits.shape[1]):
                word = 0
                for shift in range(0, 64, simd.lanes(rows)):
                    word |= simd.at_most(one, simd.load(rows[b, i], 64 * w + shift)) << shift
                bits[b, w, i] = word


@kernel
def upper_common_neighbours(
    bits: np.ndarray, n: int, square: np.ndarray, start: int, stop: int
) -> None:
    """Rows `start` to `stop` of A A, from the diagonal on, by popcount."""
    width = simd.lanes(bits)
    for b in range(len(bits)):
        for i in range(start, stop):
            for j in range(i - i % (2 * width), n, 2 * width):
                near = far = simd.splat(bits, 0)
                for w in range(bits.shape[1]):
                    words = bits[b, w]
                    own = simd.splat(bits, words[np.uint64(i)])
                    near = simd.add(near, simd.common_bits(own, simd.load(words, j)))
                    far = simd.add(far, simd.common_bits(own, simd.load(words, j + width)))
                simd.store(square[b, i], j, near)
                simd.store(square[b, i], j + width, far)


@inlined
def _threshold(row: np.ndarray, rank: int, high: int) -> int:
    """A value that admits the same entries as the `rank`-th smallest, by counting and halving."""
    low = 0
    while low < high:
        middle = low + (high - low) // 2
        bound = simd.splat(row, middle)
        count = 0
        for j in range(0, len(row), simd.lanes(row)):
            admitted = simd.at_most(simd.load(row, j), bound)
            count += simd.common_bits(admitted, admitted)
        if count == rank + 1:
            return middle
        low, high = (low, middle) if count > rank else (middle + 1, high)
    return low


@kernel
def select_neighbours(
    differences: np.ndarray,
    rank: int,
    ceiling: int,
    members: np.ndarray,
    counts: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """List N(i) in members[b, i, :counts[b, i]].

    `differences` is viewed as unsigned integers, which order non-negative floats too, and no
    entry is above `ceiling`.
    """
    n = counts.shape[1]
    for b in range(len(differences)):
        for i in range(start, stop):
            row, found = differences[b, i], members[b, i]
            row[i] = ceiling
            row[n:] = ceiling
            bound = simd.splat(row, _threshold(row, rank, ceiling))
            count = 0
            for first in range(0, n, simd.lanes(row)):
                admitted = simd.at_most(simd.load(row, first), bound)
                while admitted:
                    j = first + simd.lowest_bit(admitted)
                    admitted &= admitted - 1
                    found[np.uint64(count)] = j
                    count += (j != i) & (j < n)
            counts[b, i] = count


@kernel
def sum_neighbours(
    rows: np.ndarray,
    members: np.ndarray,
    counts: np.ndarray,
    capacity: int,
    sums: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """sums[i] = the sum of rows[j] over N(i), in narrow lanes for `capacity` rows at a time."""
    width = simd.lanes(rows)
    for b in range(len(rows)):
        for i in range(start, stop):
            total, count = sums[b, i], int(counts[b, i])
            total[:] = 0
            for first in range(0, count, capacity):
                chosen = members[b, i, first : min(first + capacity, count)]
                for column in range(0, len(total), 2 * width):
                    near = far = simd.splat(rows, 0)
                    for j in chosen:
                        near = simd.add(near, simd.load(rows[b, j], column))
                        far = simd.add(far, simd.load(rows[b, j], column + width))
                    simd.add_into(total, column, near)
                    simd.add_into(total, column + width, far)


@kernel
def symmetric_means(
    sums: np.ndarray, counts: np.ndarray, divisor: int, scratch: np.ndarray, packed: np.ndarray
) -> None:
    """(R + R^T) / (2 divisor) as a packed triangle, with one division for each pair."""
    n = counts.shape[1]
    for b in range(len(sums)):
        transpose_lower(sums[b], scratch, n)
        for i in range(n):
            own, others = counts[b, i], counts[b, i + 1 :]
            row, column = sums[b, i, i + 1 :], scratch[i, i + 1 :]
            target = packed[b, row_start(i, n) :]
            scale = 2.0 * divisor * own
            for j in range(len(others)):
                target[j] = (row[j] * others[j] + column[j] * own) / (scale * others[j])
            packed[b, row_start(n - 1, n) + i] = sums[b, i, i] / (divisor * own)
