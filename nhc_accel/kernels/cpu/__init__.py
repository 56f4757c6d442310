"""Numba kernels for arrays on the host: choose types, lay out buffers, share rows among threads."""

import math
from typing import Any

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.backends.backend import spans
from nhc_accel.kernels.cpu import difference, layout, neighbours
from nhc_accel.kernels.cpu.simd import VECTOR_BYTES
from nhc_accel.kernels.portable import FLOAT32_EXACT, nodes_of, packed_width

# The fastest first, each with the widest range that it holds exactly.
_LANE_TYPES = ((np.int8, 127), (np.uint8, 255), (np.int16, 32767), (np.float32, FLOAT32_EXACT))
# About 10 ms of work: worth a thread, and short enough for a prompt Ctrl-C.
_ELEMENTS_PER_TASK = 2**28
_CACHE_LINE = 64


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -layout.address(raw) % _CACHE_LINE)


def _over_rows(loop: Any, arguments: tuple, rows: int, elements: int, backend: Backend) -> None:
    if elements <= _ELEMENTS_PER_TASK:
        loop(*arguments, 0, rows)
    else:
        tasks = spans(rows, rows * _ELEMENTS_PER_TASK // elements)
        backend.map(lambda span: loop(*arguments, span.start, span.stop), tasks)


def _unsigned(array: np.ndarray) -> np.ndarray:
    return array.view(f"u{array.itemsize}")


def _common_neighbours(rows: np.ndarray, backend: Backend) -> np.ndarray:
    count, n, _ = rows.shape
    padded = _round_up(n, 64)
    bits = _aligned((count, padded // 64, padded), np.int64)
    neighbours.pack_bits(rows, bits)
    square = _aligned((count, n, padded), np.uint16)
    _over_rows(neighbours.upper_common_neighbours, (bits, n, square), n, count * n**3 // 4, backend)
    layout.mirror(square, n)
    return square


def _blas_square(totals: np.ndarray, top: int | None, backend: Backend) -> np.ndarray:
    count, n, _ = totals.shape
    small = top is not None and n * top**2 <= FLOAT32_EXACT
    values = totals.astype(np.float32 if small else np.float64, copy=False)
    square = _aligned((count, n, _round_up(n, 64)), values.dtype)

    def upper_rows(span: slice) -> None:
        rows = values[:, span]
        np.matmul(rows, values[:, span.start :].mT, out=square[:, span, span.start : n])

    strips = spans(n, 256)
    backend.map(upper_rows, strips, parallel=n > 512)
    if len(strips) > 1:
        layout.mirror(square, n)
    return square


def _differences(
    square: np.ndarray, n: int, whole: bool, backend: Backend
) -> tuple[np.ndarray, int]:
    """Padded max-differences of a padded S, which is used up, and their ceiling as unsigned."""
    count = len(square)
    lows, highs = np.empty((2, count, n), square.dtype)
    difference.row_ranges(_unsigned(square), n, _unsigned(lows), _unsigned(highs))
    widest = float((highs - lows).max())
    if whole:
        lane = next((kind for kind, limit in _LANE_TYPES if widest <= limit), np.float64)
    else:
        lane, lows = square.dtype.type, np.zeros_like(lows)
    width = VECTOR_BYTES // np.dtype(lane).itemsize
    padded = _round_up(n, width)
    panels = _aligned((count, padded // width, n * width), lane)
    difference.fill_panels(square, n, lows, panels)
    out = _aligned((count, padded, padded), lane)
    elements = count * n**3 * out.itemsize // 2
    _over_rows(difference.upper_differences, (panels, n, out), padded // width, elements, backend)
    layout.mirror(_unsigned(out), n)
    return out, int(_unsigned(np.array([widest], lane))[0])


def max_difference(square: np.ndarray, backend: Backend) -> np.ndarray:
    """For a non-negative S."""
    count, n, _ = square.shape
    padded = _aligned((count, n, _round_up(n, 64)), np.result_type(square.dtype, np.float32))
    padded[:, :, :n] = square
    whole = bool((np.rint(square) == square).all())
    out, _ = _differences(padded, n, whole, backend)
    return out[:, :n, :n].astype(square.dtype)


def _padded_rows(totals: np.ndarray, top: int | None) -> tuple[np.ndarray, Any, int]:
    """T in the narrowest lanes, the type of its sums, and how many rows a lane can add up."""
    count, n, _ = totals.shape
    lane: Any
    if top is not None and top <= 255 and n * top < 2**16:
        lane, wide, capacity = np.uint8, np.uint16, 255 // top
    else:
        lane = np.float32 if top is not None and n * top <= FLOAT32_EXACT else np.float64
        wide, capacity = lane, n
    rows = _aligned((count, n, _round_up(n, 2 * VECTOR_BYTES // np.dtype(lane).itemsize)), lane)
    rows[:, :, :n] = totals
    rows[:, :, n:] = 0
    return rows, wide, capacity


def smooth(
    totals: np.ndarray, rank: int, top: int | None, divisor: int, backend: Backend
) -> np.ndarray:
    count, n, _ = totals.shape
    rows, wide, capacity = _padded_rows(totals, top)
    if top == 1 and rows.dtype == np.uint8:
        square = _common_neighbours(rows, backend)
    else:
        square = _blas_square(totals, top, backend)
    differences, ceiling = _differences(square, n, top is not None, backend)
    del square

    members = np.empty((count, n, n + 1), np.uint16 if n < 2**16 - 64 else np.uint32)
    counts = np.empty((count, n))
    selection = (_unsigned(differences), rank, ceiling, members, counts)
    _over_rows(neighbours.select_neighbours, selection, n, 64 * count * n**2, backend)
    del differences, selection

    tiled = _round_up(n, 8)
    sums = _aligned((count, tiled, rows.shape[2]), wide)
    elements = count * n**2 * (rank + 1) * rows.itemsize
    _over_rows(
        neighbours.sum_neighbours, (rows, members, counts, capacity, sums), n, elements, backend
    )
    del rows, members
    packed = np.empty((count, packed_width(n)))
    neighbours.symmetric_means(sums, counts, divisor, np.empty((tiled, tiled), wide), packed)
    return packed


def _plain(array: np.ndarray) -> np.ndarray:
    """Contiguous and read-only, so that each element type is compiled once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def pack(matrices: np.ndarray) -> np.ndarray:
    packed = np.empty((len(matrices), packed_width(matrices.shape[1])), matrices.dtype)
    layout.pack(_plain(matrices), packed)
    return packed


def unpack(packed: np.ndarray, mirror: bool) -> np.ndarray:
    n = nodes_of(packed.shape[1])
    matrices = (np.empty if mirror else np.zeros)((len(packed), n, n), packed.dtype)
    layout.unpack_upper(_plain(packed), matrices)
    if mirror:
        layout.mirror(_unsigned(matrices), n)
    return matrices


def as_simple_graphs(matrices: np.ndarray) -> np.ndarray | None:
    if matrices.itemsize == 1:
        ones = np.ascontiguousarray(matrices).view(np.uint8)
    else:
        if matrices.dtype.char in "eg" or not matrices.dtype.isnative:
            matrices = matrices.astype(np.float64)
        ones = np.empty(matrices.shape, np.uint8)
        if not layout.narrow(_plain(matrices).reshape(-1), ones.reshape(-1)):
            return None
    return ones if layout.is_simple(_plain(ones), np.empty(ones.shape[1:], np.uint8)) else None
