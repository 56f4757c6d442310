"""The GPU set for Torch, in Triton, so that it needs no CuPy. rows.cu has the same kernels."""

import triton
import triton.language as tl

from nhc_accel.backends import Array
from nhc_accel.kernels.gpu.fused import FusedKernels

_ENTRIES = 1024
# Products stay unfused, to round as on the host.
OPTIONS = {"num_warps": 8, "enable_fp_fusion": False}
# Without do_not_specialize, every n that is a multiple of 16 would compile a second kernel.
jit = triton.jit(do_not_specialize=["n"])


@jit
def max_difference(square, out, n, TILE: tl.constexpr):
    tiles = tl.cdiv(n, TILE)
    block = tl.program_id(0)
    tile_row, tile_column = block // tiles % tiles, block % tiles
    if tile_row <= tile_column:
        offset = (block // (tiles * tiles)).to(tl.int64) * n * n
        i = tile_row * TILE + tl.arange(0, TILE)
        j = tile_column * TILE + tl.arange(0, TILE)
        best = tl.zeros((TILE, TILE), dtype=out.dtype.element_ty)
        row = square + offset
        for k in range(n):
            # What must be left out is read as NaN, which this maximum ignores.
            left = tl.load(row + i, mask=(i < n) & (i != k), other=float("nan"))
            right = tl.load(row + j, mask=(j < n) & (j != k), other=float("nan"))
            gaps = tl.abs(left[:, None] - right[None, :])
            best = tl.maximum(best, gaps, propagate_nan=tl.PropagateNan.NONE)
            row += n
        inside = (i[:, None] < n) & (j[None, :] < n)
        tl.store(out + offset + i[:, None].to(tl.int64) * n + j[None, :], best, mask=inside)
        if tile_row < tile_column:
            tl.store(out + offset + j[None, :].to(tl.int64) * n + i[:, None], best, mask=inside)


@triton.jit
def packed_at(i, j, n):
    """The pairs i < j row by row, then the diagonal."""
    low, high = tl.minimum(i, j).to(tl.int64), tl.maximum(i, j)
    diagonal = n.to(tl.int64) * (n - 1) // 2 + low
    return tl.where(i == j, diagonal, low * (2 * n - 3 - low) // 2 + high - 1)


@triton.jit
def own_tile(n, TILE: tl.constexpr):
    """This program's matrix, its rows and columns, and which of those exist."""
    tiles, block = tl.cdiv(n, TILE), tl.program_id(0)
    i = block // tiles % tiles * TILE + tl.arange(0, TILE)[:, None]
    j = block % tiles * TILE + tl.arange(0, TILE)[None, :]
    return (block // (tiles * tiles)).to(tl.int64), i, j, (i < n) & (j < n)


@jit
def unpack(packed, matrices, n, TILE: tl.constexpr):
    b, i, j, inside = own_tile(n, TILE)
    values = tl.load(packed + b * n * (n + 1) // 2 + packed_at(i, j, n), mask=inside)
    tl.store(matrices + (b * n + i) * n + j, values.to(matrices.dtype.element_ty), mask=inside)


@jit
def select_neighbours(d, recipes, counts, n, ROWS: tl.constexpr, WIDTH: tl.constexpr):
    """As in rows.cu, on a few rows that stay in registers."""
    strips, block = tl.cdiv(n, ROWS), tl.program_id(0)
    b = (block // strips).to(tl.int64)
    i, j = block % strips * ROWS + tl.arange(0, ROWS), tl.arange(0, WIDTH)[None, :]
    inside = (i[:, None] < n) & (j < n)
    others = inside & (j != i[:, None])
    places = d + (b * n + i[:, None]) * n + j
    values = tl.load(places, mask=others, other=float("inf"))
    wanted = tl.load(recipes + 2 * b) + 1
    high = tl.max(tl.where(others, values, 0), axis=1)
    low = tl.zeros_like(high)
    while tl.max((low < high).to(tl.int32), axis=0) > 0:
        middle = low + (high - low) * 0.5
        admitted = values <= tl.where(middle < high, middle, low)[:, None]
        count = tl.sum(admitted.to(tl.int32), axis=1)
        high = tl.where(count >= wanted, tl.max(tl.where(admitted, values, 0), axis=1), high)
        following = tl.min(tl.where(admitted, float("inf"), values), axis=1)
        low = tl.where(count > wanted, low, tl.where(count == wanted, high, following))
        low = tl.minimum(low, high)
    near = values <= high[:, None]
    tl.store(places, near.to(d.dtype.element_ty), mask=inside)
    tl.store(counts + b * n + i, tl.sum(near.to(tl.int32), axis=1), mask=i < n)


@jit
def symmetric_means(sums, counts, recipes, packed, n, TILE: tl.constexpr):
    b, i, j, inside = own_tile(n, TILE)
    upper = inside & (i <= j)
    count_i = tl.load(counts + b * n + i, mask=i < n, other=1).to(tl.float64)
    other = tl.load(counts + b * n + j, mask=j < n, other=1).to(tl.float64)
    forth = tl.load(sums + (b * n + i) * n + j, mask=upper, other=0).to(tl.float64)
    back = tl.load(sums + (b * n + j) * n + i, mask=upper, other=0).to(tl.float64)
    scale = 2 * tl.load(recipes + 2 * b + 1).to(tl.float64) * count_i
    means = (forth * other + back * count_i) / (scale * other)
    tl.store(packed + b * n * (n + 1) // 2 + packed_at(i, j, n), means, mask=upper)


@jit
def standardise(sums, estimates, recipes, Z, n, TILE: tl.constexpr):
    b, i, j, inside = own_tile(n, TILE)
    width = n.to(tl.int64) * (n + 1) // 2
    at = 2 * b * width + packed_at(i, j, n)
    m0 = tl.load(recipes + 4 * b + 1).to(tl.float64)
    m1 = tl.load(recipes + 4 * b + 3).to(tl.float64)
    p0 = tl.load(estimates + at, mask=inside, other=0)
    p1 = tl.load(estimates + at + width, mask=inside, other=0)
    sum0 = tl.load(sums + at, mask=inside, other=0).to(tl.float64)
    sum1 = tl.load(sums + at + width, mask=inside, other=0).to(tl.float64)
    variance = p0 * (1 - p0) * (1 / m0) + p1 * (1 - p1) * (1 / m1)
    pooled = (sum0 + sum1) * (m0 + m1 - sum0 - sum1) * (1 / (m0 * m1 * (m0 + m1)))
    variance = tl.where(variance > 0, variance, tl.where(pooled > 0, pooled, 1))
    scores = (sum0 * m1 - sum1 * m0) / (tl.sqrt(variance) * (m0 * m1))
    tl.store(Z + (b * n + i) * n + j, scores, mask=inside)


@jit
def add_rows(matrix, sets, totals, n, COLUMNS: tl.constexpr):
    width = n.to(tl.int64)
    parts = tl.cdiv(width, COLUMNS)
    b = tl.program_id(0) // parts
    columns = tl.program_id(0) % parts * COLUMNS + tl.arange(0, COLUMNS)
    total = tl.zeros((COLUMNS,), dtype=totals.dtype.element_ty)
    k, stop = tl.load(sets + b), tl.load(sets + b + 1)
    while k < stop:
        row = tl.load(matrix + tl.load(sets + k) * width + columns, mask=columns < width, other=0)
        total += row.to(totals.dtype.element_ty)
        k += 1
    tl.store(totals + b * width + columns, total, mask=columns < width)


def layout(kernel: str, n: int) -> tuple[int, dict[str, int]]:
    """The programs for each matrix, and the kernel's constants."""
    if kernel == "add_rows":
        return triton.cdiv(n, _ENTRIES), {"COLUMNS": _ENTRIES}
    if kernel == "select_neighbours":
        width = triton.next_power_of_2(n)
        rows = max(1, 2 * _ENTRIES // width)
        return triton.cdiv(n, rows), {"ROWS": rows, "WIDTH": width}
    tile = 64 if kernel == "max_difference" else 32
    return triton.cdiv(n, tile) ** 2, {"TILE": tile}


class TritonKernels(FusedKernels):
    name = "triton"

    def launch(self, kernel: str, count: int, n: int, *arrays: Array) -> None:
        programs, constants = layout(kernel, n)
        tensors = (array.contiguous() for array in arrays)
        globals()[kernel][(count * programs,)](*tensors, n, **constants, **OPTIONS)
