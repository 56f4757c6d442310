"""The n^3 loops, on a matrix cut into panels one vector wide.

panels[(p * n + k) * width + lane] is entry (k, p * width + lane). A pass down a panel pairs its
columns with four others, and keeps the four running results in registers. Work is shared out by
taking every `parts`-th panel from `part`.
"""

from typing import Any

import numpy as np

from nhc_accel.kernels.compiling import inlined, stage
from nhc_accel.kernels.cpu import simd
from nhc_accel.kernels.cpu.layout import mirror_block

TILE_ROWS = 4


@inlined
def panel_count(panels: np.ndarray, n: int) -> int:
    return -(-n // simd.lanes(panels))


@inlined
def fill_row(panels: np.ndarray, n: int, k: int, source: np.ndarray, origin: int, low: Any) -> None:
    """Row k of every panel, from source[origin:] - low."""
    width = simd.lanes(panels)
    for p in range(panel_count(panels, n)):
        simd.store_less(panels, (p * n + k) * width, source, origin + p * width, low)


@inlined
def product_tile(panels: np.ndarray, left: int, right: int, depth: int) -> Any:
    """Dot products over `depth` rows, of the four columns from `left` with the panel at `right`."""
    width = simd.lanes(panels)
    a = b = c = d = simd.splat(panels, 0)
    for row in range(0, depth * width, width):
        columns = simd.load(panels, right + row)
        a = simd.add_product(a, columns, simd.broadcast(panels, left + row))
        b = simd.add_product(b, columns, simd.broadcast(panels, left + row + 1))
        c = simd.add_product(c, columns, simd.broadcast(panels, left + row + 2))
        d = simd.add_product(d, columns, simd.broadcast(panels, left + row + 3))
    return a, b, c, d


@inlined
def _store_tile(out: np.ndarray, start: int, stride: int, tile: Any) -> None:
    simd.store(out, start, tile[0])
    simd.store(out, start + stride, tile[1])
    simd.store(out, start + 2 * stride, tile[2])
    simd.store(out, start + 3 * stride, tile[3])


@stage
def square(panels: np.ndarray, n: int, out: np.ndarray, stride: int, part: int, parts: int) -> None:
    """T T for a symmetric T."""
    width, count = simd.lanes(panels), panel_count(panels, n)
    for p in range(part, count, parts):
        for q in range(p, count):
            for lane in range(0, min(width, n - p * width), TILE_ROWS):
                tile = product_tile(panels, p * n * width + lane, q * n * width, n)
                _store_tile(out, (p * width + lane) * stride + q * width, stride, tile)
            if q > p:
                mirror_block(out, stride, p * width, q * width, width)


@inlined
def _widened(tile: Any, panels: np.ndarray, left: int, right: int, lanes: Any) -> Any:
    """`tile` after the gaps of one more row, each of its four within the `lanes` set for it."""
    columns = simd.load(panels, right)
    a = simd.keep(simd.gap(columns, simd.broadcast(panels, left)), lanes[0])
    b = simd.keep(simd.gap(columns, simd.broadcast(panels, left + 1)), lanes[1])
    c = simd.keep(simd.gap(columns, simd.broadcast(panels, left + 2)), lanes[2])
    d = simd.keep(simd.gap(columns, simd.broadcast(panels, left + 3)), lanes[3])
    return (
        simd.maximum(tile[0], a),
        simd.maximum(tile[1], b),
        simd.maximum(tile[2], c),
        simd.maximum(tile[3], d),
    )


@inlined
def _difference_tile(panels: np.ndarray, n: int, i: int, j: int) -> Any:
    """d of the nodes i to i + 3 with those of the panel from j, which is not after i's."""
    width, zero = simd.lanes(panels), simd.splat(panels, 0)
    left, right = (i - i % width) * n + i % width, j * n
    i_end, j_end = min(i + TILE_ROWS, n), min(j + width, n)
    tile = zero, zero, zero, zero
    # Three kinds of row k: of neither node, of one lane's node j, and of one of the nodes i.
    for start, stop in ((0, j), (j_end, i), (max(i_end, j_end), n)):
        for row in range(start * width, stop * width, width):
            tile = _widened(tile, panels, left + row, right + row, (-1, -1, -1, -1))
    for start, stop in ((j, min(i, j_end)), (i_end, j_end)):
        own = 1 << (start - j) % width
        for row in range(start * width, stop * width, width):
            tile = _widened(tile, panels, left + row, right + row, (~own, ~own, ~own, ~own))
            own <<= 1
    for k in range(i, i_end):
        rest = ~(1 << (k - j)) if k < j_end else -1
        lanes = rest * (k != i), rest * (k != i + 1), rest * (k != i + 2), rest * (k != i + 3)
        tile = _widened(tile, panels, left + k * width, right + k * width, lanes)
    return tile


@stage
def max_differences(
    panels: np.ndarray,
    n: int,
    out: np.ndarray,
    keys: np.ndarray,
    stride: int,
    part: int,
    parts: int,
) -> None:
    """d(i, j) for every pair. `keys` is `out` as unsigned integers."""
    width, count = simd.lanes(panels), panel_count(panels, n)
    for p in range(part, count, parts):
        # The last panel is partly padding, so it gives rows to the others and not lanes.
        for q in range(p + 1):
            for i in range(p * width, min((p + 1) * width, n), TILE_ROWS):
                tile = _difference_tile(panels, n, i, q * width)
                _store_tile(out, i * stride + q * width, stride, tile)
            if q < p:
                mirror_block(keys, stride, p * width, q * width, width)
