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
def _difference_tile(panels: np.ndarray, n: int, i: int, j: int) -> Any:
    """d of the nodes i to i + 3 with those of the panel from j, which is not before i's."""
    width = simd.lanes(panels)
    left, right = (i - i % width) * n + i % width, j * n
    a = b = c = d = simd.splat(panels, 0)
    # Rows run plainly up to each span that holds some k in {i, j}, and with masks through it.
    first, first_end, second = (i, i + TILE_ROWS, j) if i < j else (j, j, j)
    k = 0
    for start, stop in ((first, first_end), (second, min(j + width, n)), (n, n)):
        for row in range(k * width, start * width, width):
            columns = simd.load(panels, right + row)
            a = simd.maximum(a, simd.gap(columns, simd.broadcast(panels, left + row)))
            b = simd.maximum(b, simd.gap(columns, simd.broadcast(panels, left + row + 1)))
            c = simd.maximum(c, simd.gap(columns, simd.broadcast(panels, left + row + 2)))
            d = simd.maximum(d, simd.gap(columns, simd.broadcast(panels, left + row + 3)))
        for k in range(start, stop):
            columns, own = simd.load(panels, right + k * width), left + k * width
            others = ~(1 << (k - j)) if k >= j else -1
            if k != i:
                gaps = simd.gap(columns, simd.broadcast(panels, own))
                a = simd.maximum(a, simd.keep(gaps, others))
            if k != i + 1:
                gaps = simd.gap(columns, simd.broadcast(panels, own + 1))
                b = simd.maximum(b, simd.keep(gaps, others))
            if k != i + 2:
                gaps = simd.gap(columns, simd.broadcast(panels, own + 2))
                c = simd.maximum(c, simd.keep(gaps, others))
            if k != i + 3:
                gaps = simd.gap(columns, simd.broadcast(panels, own + 3))
                d = simd.maximum(d, simd.keep(gaps, others))
        k = stop
    return a, b, c, d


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
        for q in range(p, count):
            for i in range(p * width, min((p + 1) * width, n), TILE_ROWS):
                tile = _difference_tile(panels, n, i, q * width)
                _store_tile(out, i * stride + q * width, stride, tile)
            if q > p:
                mirror_block(keys, stride, p * width, q * width, width)
