"""Numba kernels for arrays on the host: choose types, lend buffers, share work among threads."""

from functools import partial
from typing import Any

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.backends.backend import spans
from nhc_accel.kernels.cpu import gram, layout, smoothing, trace
from nhc_accel.kernels.cpu.workspace import Workspace, aligned_bytes, borrowed
from nhc_accel.kernels.portable import nodes_of, packed_width

# n^3 for some tens of milliseconds: worth a thread, and short enough for a prompt Ctrl-C.
_CUBE_PER_TASK = 2**28
# Below this, waking a thread takes as long as smoothing one matrix.
_NODES_WORTH_A_THREAD = 160
_PRODUCTS_PER_TASK = 2**24


def _parts(n: int) -> int:
    """Into how many tasks one network's work divides. It depends on n alone, as then do sums."""
    return max(1, min(n**3 // _CUBE_PER_TASK * 2, n // 32))


def _run(
    totals: np.ndarray,
    estimates: np.ndarray,
    space: Workspace,
    settings: np.ndarray,
    steps: range,
    backend: Backend,
) -> None:
    parts = _parts(settings[0, 0])
    if parts == 1:
        smoothing.run_steps(totals, estimates, space, settings, (steps.start, steps.stop), (0, 1))
        return
    for one in spans(len(totals), 1):
        for step in steps:
            count = parts if step in smoothing.SHARED_STEPS else 1
            call = (totals[one], estimates[one], space, settings[one], (step, step + 1))
            shares = [(part, count) for part in range(count)]
            backend.map(partial(smoothing.run_steps, *call), shares)


def _smooth(
    totals: Any,
    settings: list[tuple[int, int, int, int]],
    backend: Backend,
    room: np.ndarray | None = None,
) -> np.ndarray:
    n, top = settings[0][0], max(row[2] for row in settings)
    # Then T fits bytes, its sums 16 bits, and S float32.
    narrow = 0 < top <= 255 and n * top < 2**16
    totals = np.ascontiguousarray(totals, np.uint8 if narrow else np.float64)
    estimates = np.empty(totals.shape) if room is None else room
    with borrowed(n, narrow, backend) as space:
        _run(totals, estimates, space, np.array(settings, np.int64), smoothing.STEPS, backend)
    return estimates


def smooth(
    totals: np.ndarray,
    rank: int,
    top: int | None,
    divisor: int,
    room: np.ndarray | None,
    backend: Backend,
) -> np.ndarray:
    settings = (nodes_of(totals.shape[1]), rank, top or 0, divisor)
    return _smooth(totals, [settings] * len(totals), backend, room)


def max_difference(square: np.ndarray, backend: Backend) -> np.ndarray:
    """The two steps of smoothing that find d, run on a given non-negative S."""
    n = square.shape[1]
    narrow = square.dtype == np.float32
    out = np.empty_like(square)
    no_totals, no_estimates = np.empty((1, 0), "u1" if narrow else "f8"), np.empty((1, 0))
    steps = range(smoothing.CHOOSE_LANES, smoothing.AVERAGE)
    with borrowed(n, narrow, backend) as space:
        for matrix, result in zip(square, out, strict=True):
            space.square.reshape(-1, space.stride)[:n, :n] = matrix
            settings = np.array([(n, 0, (np.rint(matrix) == matrix).all(), 1)], np.int64)
            _run(no_totals, no_estimates, space, settings, steps, backend)
            result[:] = space.lanes[space.choice[0]][1].reshape(-1, space.stride)[:n, :n]
    return out


def trace_of_cube(
    sums: tuple[np.ndarray, np.ndarray],
    sizes: tuple[int, int],
    ranks: tuple[int, int],
    backend: Backend,
) -> float:
    n = nodes_of(len(sums[0]))
    settings = [(n, rank, size, size) for rank, size in zip(ranks, sizes, strict=True)]
    if n < _NODES_WORTH_A_THREAD:
        first, second = _smooth(sums, settings, backend)
    else:
        first, second = backend.map(
            lambda k: _smooth(sums[k][None], [settings[k]], backend)[0], (0, 1)
        )
    upper = aligned_bytes(8 * (n + 1) * -(-n // 16) * 16).view(np.float64)
    call = partial(trace.sum_triangles, sums, (first, second), sizes, n, upper)
    parts = _parts(n)
    if parts == 1:
        return 6 * call(True, 0, 1)
    call(True, n, 1)
    return 6 * sum(backend.map(lambda part: call(False, part, parts), range(parts)))


def centred_gram(matrix: np.ndarray, columns: slice, backend: Backend) -> np.ndarray:
    m = len(matrix)
    padded = -(-m // gram.TILE) * gram.TILE
    count = columns.stop - columns.start

    def share(span: slice) -> np.ndarray:
        block, upper = aligned_bytes(8 * padded * gram.CHUNK).view("f8"), np.zeros((padded, padded))
        gram.add_centred(
            matrix, columns.start + span.start, columns.start + span.stop, block, upper
        )
        return upper

    # The shares depend on the sizes alone, so the sum is the same for any thread count.
    shares = spans(count, max(-(-count // 16), _PRODUCTS_PER_TASK // (m * m)))
    upper = sum(backend.map(share, shares), np.zeros((padded, padded)))[:m, :m]
    return np.triu(upper) + np.triu(upper, 1).T


def _rows(array: np.ndarray) -> np.ndarray:
    """One contiguous, read-only row for each network, so that each type is compiled once."""
    view = np.ascontiguousarray(array).reshape(len(array), -1)
    view.flags.writeable = False
    return view


def _unsigned(array: np.ndarray) -> np.ndarray:
    return array.view(f"u{array.itemsize}")


def pack(matrices: np.ndarray) -> np.ndarray:
    count, n, _ = matrices.shape
    packed = np.empty((count, packed_width(n)), matrices.dtype)
    layout.pack(_unsigned(_rows(matrices)), n, _unsigned(packed))
    return packed


def unpack(packed: np.ndarray) -> np.ndarray:
    count, n = len(packed), nodes_of(packed.shape[1])
    matrices = np.empty((count, n * n), packed.dtype)
    if count:
        layout.unpack(_unsigned(_rows(packed)), n, _unsigned(matrices))
    return matrices.reshape(count, n, n)


def pack_simple(matrices: np.ndarray) -> np.ndarray | None:
    count, n, _ = matrices.shape
    if matrices.dtype.char in "eg" or not matrices.dtype.isnative:
        matrices = matrices.astype(np.float64)
    values = _rows(matrices) if matrices.dtype.kind == "f" else _unsigned(_rows(matrices))
    packed = np.empty((count, packed_width(n)), np.uint8)
    ones, scratch = np.empty((2, n * n), np.uint8)
    return packed if layout.pack_simple(values, n, ones, scratch, packed) else None
