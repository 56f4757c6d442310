"""Passes over packed networks as they are stored, with no unpacking and no conversion first."""

import numpy as np

from nhc_accel.kernels.compiling import kernel, reordering
from nhc_accel.kernels.cpu import simd
from nhc_accel.kernels.cpu.layout import at, row_start

# Columns at a time, so that the running totals stay in the first cache.
STRIP = 384
BYTE_STRIP = 8192
PROBES_AT_ONCE, ROWS_AT_ONCE = 3, 4


@kernel
def add_rows(matrix: np.ndarray, rows: np.ndarray, bytes_: np.ndarray, total: np.ndarray) -> None:
    """Of 0/1 rows. Bytes add four times as fast as the total's type, and hold 255 of them."""
    for start in range(0, len(total), BYTE_STRIP):
        count = min(BYTE_STRIP, len(total) - start)
        for first in range(0, len(rows), 255):
            for k in range(count):
                bytes_[at(k)] = 0
            for r in range(first, min(first + 255, len(rows))):
                row = matrix[rows[r]]
                for k in range(count):
                    bytes_[at(k)] += row[at(start + k)]
            for k in range(count):
                total[at(start + k)] += bytes_[at(k)]


@reordering
def add_degrees(packed: np.ndarray, n: int, totals: np.ndarray) -> None:
    for b in range(len(packed)):
        values, total = packed[b], totals[b]
        for i in range(n):
            first, own = row_start(i, n), total[i]
            for j in range(n - 1 - i):
                own = totals.dtype.type(own + values[at(first + j)])
                total[at(i + 1 + j)] += values[at(first + j)]
            total[i] = own


@reordering
def combine(
    matrix: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    start: int,
    stop: int,
    strips: np.ndarray,
    out: np.ndarray,
) -> None:
    """Adds weights @ matrix[rows] to `out`, for the columns from `start` to `stop`.

    `weights` is padded with zeros to whole fours, and `strips` is zeros for four rows.
    """
    for first in range(start, stop, STRIP):
        count = min(STRIP, stop - first)
        for r in range(0, weights.shape[1], ROWS_AT_ONCE):
            for own in range(min(ROWS_AT_ONCE, len(rows) - r)):
                row = matrix[rows[r + own]]
                for k in range(count):
                    strips[at(own * STRIP + k)] = row[at(first + k)]
            for c in range(len(weights)):
                total = out[c]
                w, x, y, z = weights[c, r], weights[c, r + 1], weights[c, r + 2], weights[c, r + 3]
                for k in range(count):
                    one = w * strips[at(k)] + x * strips[at(STRIP + k)]
                    two = y * strips[at(2 * STRIP + k)] + z * strips[at(3 * STRIP + k)]
                    total[at(first + k)] += one + two


@kernel
def upper_images(
    packed: np.ndarray, n: int, probes: np.ndarray, row: np.ndarray, out: np.ndarray
) -> None:
    """out[b, c, i] = the sum over j > i of A[i, j] probes[c, j].

    `row` is zeros, and it and the flat `probes` are padded to whole vectors.
    """
    width, padded = simd.lanes(row), len(row)
    for b in range(len(packed)):
        values = packed[b]
        for i in range(n - 1):
            first = row_start(i, n)
            row[i] = 0
            for j in range(n - 1 - i):
                row[at(i + 1 + j)] = values[at(first + j)]
            for c in range(0, out.shape[1], PROBES_AT_ONCE):
                x = y = z = simd.splat(row, 0)
                for j in range((i + 1) // width * width, n, width):
                    own = simd.load(row, j)
                    x = simd.add_product(x, own, simd.load(probes, c * padded + j))
                    y = simd.add_product(y, own, simd.load(probes, (c + 1) * padded + j))
                    z = simd.add_product(z, own, simd.load(probes, (c + 2) * padded + j))
                out[b, c, i], out[b, c + 1, i], out[b, c + 2, i] = (
                    simd.sum_of(x),
                    simd.sum_of(y),
                    simd.sum_of(z),
                )


@kernel
def common_edges(bits: np.ndarray, part: int, parts: int, out: np.ndarray) -> None:
    """The Gram matrix of 0/1 rows that are packed as bits, for every `parts`-th row from `part`."""
    for r in range(part, len(bits), parts):
        for s in range(r + 1):
            count = 0
            for k in range(bits.shape[1]):
                count += simd.common_bits(bits[r, at(k)], bits[s, at(k)])
            out[r, s] = out[s, r] = count
