"""The n^3 step: the largest gap between each two columns of S.

S is cut into panels one vector wide. A pass down a panel compares its columns with four others,
keeping four running maxima in registers.
"""

from typing import Any

import numpy as np

from nhc_accel.kernels.compiling import inlined, kernel
from nhc_accel.kernels.cpu import simd

_TILE_ROWS = 4


@kernel
def row_ranges(keys: np.ndarray, n: int, lows: np.ndarray, highs: np.ndarray) -> None:
    """Each row's minimum and maximum off the diagonal, which is overwritten with a neighbour.

    Gaps are taken within a row, so the range of S, not its size, decides the lane type. `keys`
    is the non-negative S viewed as integers, whose comparisons vectorise.
    """
    for b in range(len(keys)):
        for k in range(n):
            row = keys[b, k]
            low = high = row[k] = row[k - 1 if k else 1]
            row[n:] = low
            for j in range(len(row)):
                low, high = min(low, row[j]), max(high, row[j])
            lows[b, k], highs[b, k] = low, high


@kernel
def fill_panels(square: np.ndarray, n: int, lows: np.ndarray, panels: np.ndarray) -> None:
    """panels[b, p, k * width + lane] = S[b, k, p * width + lane] - lows[b, k]."""
    width = simd.lanes(panels)
    for b in range(len(square)):
        for k in range(n):
            for p in range(panels.shape[1]):
                simd.store_less(panels[b, p], k * width, square[b, k], p * width, lows[b, k])


@inlined
def _gaps(left: np.ndarray, lane: int, right: np.ndarray, k: int) -> Any:
    start = k * simd.lanes(right)
    columns = simd.load(right, start)
    at = np.uint64(start + lane)
    return (
        simd.gap(columns, simd.splat(left, left[at])),
        simd.gap(columns, simd.splat(left, left[at + np.uint64(1)])),
        simd.gap(columns, simd.splat(left, left[at + np.uint64(2)])),
        simd.gap(columns, simd.splat(left, left[at + np.uint64(3)])),
    )


@inlined
def _raise_to(best: Any, gaps: Any) -> Any:
    return (
        simd.maximum(best[0], gaps[0]),
        simd.maximum(best[1], gaps[1]),
        simd.maximum(best[2], gaps[2]),
        simd.maximum(best[3], gaps[3]),
    )


@inlined
def _masked(gaps: Any, bits: int, skipped: int) -> Any:
    return (
        simd.keep(gaps[0], 0 if skipped == 0 else bits),
        simd.keep(gaps[1], 0 if skipped == 1 else bits),
        simd.keep(gaps[2], 0 if skipped == 2 else bits),
        simd.keep(gaps[3], 0 if skipped == 3 else bits),
    )


@inlined
def _scan(best: Any, left: np.ndarray, lane: int, right: np.ndarray, j: int, ks: Any) -> Any:
    """Take in the rows ks[0] to ks[1], leaving out k = j + lane of each vector."""
    start, stop = ks
    own_start = min(max(j, start), stop)
    own_stop = min(max(j + simd.lanes(right), start), stop)
    for k in range(start, own_start):
        best = _raise_to(best, _gaps(left, lane, right, k))
    for k in range(own_start, own_stop):
        best = _raise_to(best, _masked(_gaps(left, lane, right, k), ~(1 << (k - j)), -1))
    for k in range(own_stop, stop):
        best = _raise_to(best, _gaps(left, lane, right, k))
    return best


@kernel
def upper_differences(panels: np.ndarray, n: int, out: np.ndarray, start: int, stop: int) -> None:
    """Write d[i, j], j >= i, for the rows i of panels `start` to `stop`."""
    width = simd.lanes(panels)
    zero = simd.splat(panels, 0)
    for b in range(len(panels)):
        for p in range(start, stop):
            left = panels[b, p]
            for q in range(p, panels.shape[1]):
                right, j = panels[b, q], q * width
                for lane in range(0, min(width, n - p * width), _TILE_ROWS):
                    i = p * width + lane
                    after = min(i + _TILE_ROWS, n)
                    best = _scan((zero, zero, zero, zero), left, lane, right, j, (0, i))
                    for k in range(i, after):
                        bits = ~(1 << (k - j)) if k >= j else -1
                        best = _raise_to(best, _masked(_gaps(left, lane, right, k), bits, k - i))
                    best = _scan(best, left, lane, right, j, (after, n))
                    for row in range(_TILE_ROWS):
                        simd.store(out[b, i + row], j, best[row])
