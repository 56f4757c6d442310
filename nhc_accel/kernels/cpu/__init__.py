"""Numba kernels for arrays on the host: choose types, lend buffers, share work among threads."""

from typing import Any

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.kernels.cpu import layout, smoothing, trace
from nhc_accel.kernels.cpu.workspace import aligned_bytes, borrowed
from nhc_accel.kernels.portable import nodes_of, packed_width

# n^3 for some tens of milliseconds: worth a thread, and short enough for a prompt Ctrl-C.
_CUBE_PER_TASK = 2**28


def _parts(n: int) -> int:
    """Into how many tasks one network's work divides. It depends on n alone, as then do sums."""
    return max(1, min(n**3 // _CUBE_PER_TASK * 2, n // 32))


def _run(arguments: tuple[Any, ...], n: int, steps: range, backend: Backend) -> None:
    parts = _parts(n)
    if parts == 1:
        smoothing.run_steps(*arguments, (steps.start, steps.stop), (0, 1))
        return
    totals, estimates, *others = arguments
    for b in range(len(totals)):
        for step in steps:
            call = (totals[b : b + 1], estimates[b : b + 1], *others, (step, step + 1))
            count = parts if step in smoothing.SHARED_STEPS else 1
            tasks = [(*call, (part, count)) for part in range(count)]
            backend.map(lambda task: smoothing.run_steps(*task), tasks)


def smooth(
    totals: np.ndarray, rank: int, top: int | None, divisor: int, backend: Backend
) -> np.ndarray:
    n = nodes_of(totals.shape[1])
    # Then T fits bytes, its sums 16 bits, and S float32.
    narrow = top is not None and top <= 255 and n * top < 2**16
    totals = np.ascontiguousarray(totals, np.uint8 if narrow else np.float64)
    estimates = np.empty(totals.shape)
    with borrowed(n, narrow, backend) as space:
        _run((totals, estimates, space, (n, rank, top or 0, divisor)), n, smoothing.STEPS, backend)
    return estimates


def max_difference(square: np.ndarray, backend: Backend) -> np.ndarray:
    """The two steps of smoothing that find d, run on a given non-negative S."""
    n = square.shape[1]
    narrow = square.dtype == np.float32
    out = np.empty_like(square)
    unused = np.empty((1, 0), np.uint8 if narrow else np.float64), np.empty((1, 0))
    with borrowed(n, narrow, backend) as space:
        for matrix, result in zip(square, out, strict=True):
            space.square.reshape(-1, space.stride)[:n, :n] = matrix
            settings = (n, 0, int((np.rint(matrix) == matrix).all()), 1)
            steps = range(smoothing.CHOOSE_LANES, smoothing.AVERAGE)
            _run((*unused, space, settings), n, steps, backend)
            result[:] = space.lanes[space.choice[0]][1].reshape(-1, space.stride)[:n, :n]
    return out


def sum_triangles(
    sums: tuple[np.ndarray, ...],
    estimates: tuple[np.ndarray, ...],
    sizes: tuple[int, int],
    backend: Backend,
) -> float:
    n = nodes_of(len(sums[0]))
    padded = -(-n // 16) * 16
    upper = aligned_bytes(8 * n * padded).view(np.float64)
    trace.fill_scores(
        sums, estimates, (float(sizes[0]), float(sizes[1])), n, np.zeros(padded), upper
    )
    parts = _parts(n)
    return sum(backend.map(lambda part: trace.sum_triangles(upper, n, part, parts), range(parts)))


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
