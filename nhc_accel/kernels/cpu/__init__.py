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
# Smoothing less than this takes no longer than waking a thread.
_CUBE_WORTH_A_THREAD = 2**20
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
    parts = _parts(int(settings[0, 0]))
    if parts == 1:
        smoothing.run_steps(totals, estimates, space, settings, (steps.start, steps.stop), (0, 1))
        return
    for one in spans(len(totals), 1):
        for step in steps:
            count = parts if step in smoothing.SHARED_STEPS else 1
            call = (totals[one], estimates[one], space, settings[one], (step, step + 1))
            shares = [(part, count) for part in range(count)]
            backend.map(partial(smoothing.run_steps, *call), shares)


def _as_totals(totals: Any, n: int, top: int) -> np.ndarray:
    """Bytes select the narrow workspace: T's sums then fit 16 bits, and S float32."""
    narrow = 0 < top <= 255 and n * top < 2**16
    return np.ascontiguousarray(totals, np.uint8 if narrow else np.float64)


def _smooth(
    totals: np.ndarray, estimates: np.ndarray, settings: np.ndarray, backend: Backend
) -> None:
    with borrowed(int(settings[0, 0]), totals.itemsize == 1, backend) as space:
        _run(totals, estimates, space, settings, smoothing.STEPS, backend)


def smooth(
    totals: np.ndarray,
    rank: int,
    top: int | None,
    divisor: int,
    room: np.ndarray | None,
    backend: Backend,
) -> np.ndarray:
    n = nodes_of(totals.shape[1])
    settings = np.array([(n, rank, top or 0, divisor)] * len(totals), np.int64)
    estimates = np.empty(totals.shape) if room is None else room
    _smooth(_as_totals(totals, n, top or 0), estimates, settings, backend)
    return estimates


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


def traces_of_cubes(
    sums: list[np.ndarray], sizes: list[int], ranks: list[int], backend: Backend
) -> list[float]:
    n = nodes_of(len(sums[0]))
    settings = np.array([(n, r, g, g) for r, g in zip(ranks, sizes, strict=True)], np.int64)
    totals = _as_totals(sums, n, max(sizes))
    estimates = np.empty(totals.shape)
    # One call for each thread, as Python runs slowly from the cache that a kernel leaves.
    tasks = min(backend.threads, len(sums) * n**3 // _CUBE_WORTH_A_THREAD) or 1
    backend.map(
        lambda rows: _smooth(totals[rows], estimates[rows], settings[rows], backend),
        spans(len(sums), -(-len(sums) // tasks)),
    )
    return (6 * _triangles(totals, estimates, np.array(sizes, np.int64), n, backend)).tolist()


def _triangles(
    sums: np.ndarray, estimates: np.ndarray, sizes: np.ndarray, n: int, backend: Backend
) -> np.ndarray:
    upper = aligned_bytes(8 * (n + 1) * -(-n // 16) * 16).view(np.float64)
    parts = _parts(n)
    out = np.empty((parts, len(sums) // 2))
    if parts == 1:
        trace.sum_triangles(sums, estimates, sizes, n, upper, True, (0, 1), out[0])
        return out[0]

    def run(test: int, fill: bool, part: int) -> None:
        pair = slice(2 * test, 2 * test + 2)
        groups = sums[pair], estimates[pair], sizes[pair]
        # The call that fills starts past the last panel, and so sums nothing.
        share = (n if fill else part, parts)
        trace.sum_triangles(*groups, n, upper, fill, share, out[part, test : test + 1])

    # `upper` holds one test's Z at a time.
    for test in range(out.shape[1]):
        run(test, True, 0)
        backend.map(partial(run, test, False), range(parts))
    return out.sum(axis=0)


def centred_gram(matrix: np.ndarray, backend: Backend) -> np.ndarray:
    m, width = matrix.shape
    padded = -(-m // gram.TILE) * gram.TILE
    pairs = width - nodes_of(width)

    def share(span: slice) -> np.ndarray:
        block, total = aligned_bytes(8 * padded * gram.CHUNK).view("f8"), np.zeros((padded, padded))
        gram.add_centred(matrix, span.start, span.stop, pairs, block, total)
        return total

    # The shares depend on the sizes alone, so the sum is the same for any thread count.
    first, *others = backend.map(
        share, spans(width, max(-(-width // 16), _PRODUCTS_PER_TASK // (m * m)))
    )
    return np.ascontiguousarray(sum(others, first)[:m, :m])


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
