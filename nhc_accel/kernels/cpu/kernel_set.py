"""The CPU's kernel set: choose types, lend buffers, and share the work among threads."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.kernels.cpu import (
    gram,
    inverses,
    packing,
    residuals,
    silhouettes,
    smoothing,
    tallies,
    trace,
    ward,
)
from nhc_accel.kernels.cpu import rows as passes
from nhc_accel.kernels.cpu.workspace import Workspace, aligned_bytes, borrowed, parts_of
from nhc_accel.kernels.portable import Recipe
from nhc_accel.kernels.portable.triangles import nodes_of, packed_width
from nhc_accel.kernels.portable.weights import Tally
from nhc_accel.kernels.readable import ReadableMatrix
from nhc_accel.kernels.uncompiled import UncompiledKernels

# Smoothing less than this takes no longer than waking a thread.
_CUBE_WORTH_A_THREAD = 2**20
_PRODUCTS_PER_TASK = 2**24
# For more rows of weights than this, BLAS is the faster.
_FEW_WEIGHTS = 32
_ENTRIES_PER_TASK = 2**20
# Beyond this many networks, BLAS is as fast as the fused Gram matrix.
_FUSED_ROWS = 128
_ROWS_WORTH_THREADS = 1024
# Eigenvalues closer than this share are left to the full decomposition, which can see a tie.
_SIMPLE_GAP = 1e-9


class CpuKernels(UncompiledKernels):
    """Serves NumPy, and Torch on the tensors' own memory."""

    name = "numba"
    entry_bytes = 96
    # A batch shares one workspace.
    binary_per_room = 4
    mapped_bytes = 8

    def pack(self, matrices: Array) -> Array:
        host = to_host(matrices)
        count, n, _ = host.shape
        packed = np.empty((count, packed_width(n)), host.dtype)
        packing.pack(_unsigned(_rows(host)), n, _unsigned(packed))
        return self.backend.asarray(packed)

    def unpack(self, packed: Array, dtype: Any = None) -> Array:
        host = to_host(packed)
        count = len(host)
        n = nodes_of(host.shape[1])
        matrices = np.empty((count, n * n), host.dtype)
        if count:
            packing.unpack(_unsigned(_rows(host)), n, _unsigned(matrices))
        return self.backend.asarray(matrices.reshape(count, n, n), dtype)

    def pack_simple(self, matrices: Array) -> Array | None:
        matrices = to_host(matrices)
        count, n, _ = matrices.shape
        # Numba has neither float16 nor long doubles, nor the other byte order.
        if matrices.dtype.char in "eg" or not matrices.dtype.isnative:
            matrices = matrices.astype(np.float64)
        values = _rows(matrices) if matrices.dtype.kind == "f" else _unsigned(_rows(matrices))
        packed = np.empty((count, packed_width(n)), np.uint8)
        ones, scratch = np.empty((2, n * n), np.uint8)
        is_simple = packing.pack_simple(values, n, ones, scratch, packed)
        return self.backend.asarray(packed) if is_simple else None

    def tally(self, matrices: Array, bipartite: bool) -> tuple[Array, Array]:
        flat = _float_rows(matrices)
        count, n, _ = matrices.shape
        out = np.zeros((count, len(Tally)))
        means = np.empty((count, 0 if bipartite else packed_width(n)))
        tallies.tally(flat, n, bipartite, np.empty(flat.shape[1]), out, means)
        return self.backend.asarray(out), None if bipartite else self.backend.asarray(means)

    def scaled(self, rows: Array, roots: bool, pairs: int) -> Array:
        out = np.empty(tuple(rows.shape), np.float32)
        tallies.scaled(_float_rows(rows), roots, pairs, np.empty(rows.shape[1]), out)
        return self.backend.asarray(out)

    def small_inverses(self, matrices: Array) -> Array:
        return self.backend.asarray(inverses.small_inverses(to_host(matrices)), matrices.dtype)

    def smooth(self, totals: Array, recipes: Sequence[Recipe], room: Array = None) -> Array:
        host, settings = _prepared(to_host(totals), recipes)
        estimates = np.empty(host.shape) if room is None else to_host(room)
        _smooth(host, estimates, settings, self.backend)
        return self.backend.asarray(estimates)

    def max_difference(self, square: Array) -> Array:
        """The two steps of smoothing that find d for all pairs, run on a given non-negative S."""
        host = to_host(square)
        n = square.shape[1]
        narrow = host.dtype == np.float32
        out = np.empty_like(host)
        no_totals = np.empty((1, 0), "u1" if narrow else "f8")
        no_estimates = np.empty((1, 0))
        steps = range(smoothing.CHOOSE_LANES, smoothing.BOUND)
        with borrowed(n, narrow, self.backend) as space:
            for matrix, result in zip(host, out, strict=True):
                space.square.reshape(-1, space.stride)[:n, :n] = matrix
                settings = np.array([(n, n, (np.rint(matrix) == matrix).all(), 1)], np.int64)
                _run(no_totals, no_estimates, space, settings, steps, self.backend)
                result[:] = space.lanes[space.choice[0]][2].reshape(-1, space.stride)[:n, :n]
        return self.backend.asarray(out)

    def traces(self, sums: Array, recipes: Sequence[Recipe]) -> list[float]:
        backend = self.backend
        count = len(recipes)
        n = nodes_of(sums.shape[1])
        totals, settings = _prepared(to_host(sums), recipes)
        estimates = np.empty(totals.shape)
        # One call for each thread, as Python runs slowly from the cache that a kernel leaves.
        tasks = max(1, min(backend.threads, count * n**3 // _CUBE_WORTH_A_THREAD))
        backend.map(
            lambda rows: _smooth(totals[rows], estimates[rows], settings[rows], backend),
            spans(count, math.ceil(count / tasks)),
        )
        sizes = np.array([recipe.divisor for recipe in recipes], np.int64)
        # trace(Z^3) counts each triangle of nodes in its six orders.
        return (6 * _triangles(totals, estimates, sizes, n, backend)).tolist()

    def sums(self, rows: ReadableMatrix, sets: Sequence[np.ndarray]) -> Array:
        if rows.resident is None:
            return super().sums(rows, sets)
        matrix = _rows(to_host(rows.resident))
        if rows.dtype.kind == "f":
            floats = np.zeros((len(sets), rows.shape[1]))
            self.backend.map(
                lambda k: passes.add_float_rows(matrix, sets[k], floats[k]),
                range(len(sets)),
                parallel=matrix.size > _ENTRIES_PER_TASK,
            )
            return self.backend.asarray(floats)
        totals = np.zeros((len(sets), rows.shape[1]), np.int32)
        strip = np.empty(passes.BYTE_STRIP, np.uint8)
        for members, total in zip(sets, totals, strict=True):
            passes.add_rows(matrix, members, strip, total)
        return self.backend.asarray(totals)

    def degrees(self, packed: Array) -> Array:
        host = to_host(packed)
        n = nodes_of(packed.shape[1])
        if host.dtype == np.uint8:
            counts = np.zeros((len(host), n + passes.OVERRUN), np.uint32)
            passes.count_degrees(_with_overrun(host, n), n, counts)
            return self.backend.asarray(counts[:, :n].astype(np.float64))
        totals = np.zeros((len(host), n))
        passes.add_degrees(_rows(host), n, totals)
        return self.backend.asarray(totals)

    def combinations(self, rows: ReadableMatrix, members: np.ndarray, weights: np.ndarray) -> Array:
        if rows.resident is None or weights.dtype == np.float32 or len(weights) > _FEW_WEIGHTS:
            return super().combinations(rows, members, weights)
        matrix = _rows(to_host(rows.resident))
        width = rows.shape[1]
        totals = np.zeros((len(weights), width))
        at_once = passes.ROWS_AT_ONCE
        padded = np.zeros((len(weights), _rounded_up(len(members), at_once)))
        padded[:, : len(members)] = weights

        def share(span: slice) -> None:
            strips = aligned_bytes(8 * at_once * passes.STRIP).view("f8")
            passes.combine(matrix, members, padded, span.start, span.stop, strips, totals)

        self.backend.map(share, spans(width, max(_ENTRIES_PER_TASK // len(members), passes.STRIP)))
        return self.backend.asarray(totals)

    def profiles(self, packed: Array, basis: np.ndarray) -> Array:
        """With B the part of A above the diagonal, U^T A U is U^T B U and its transpose."""
        host = to_host(packed)
        n, k = basis.shape
        probes = np.zeros((n, _rounded_up(k, passes.PROBES_AT_ONCE)))
        probes[:, :k] = basis
        images = np.zeros((len(host), probes.shape[1], n + passes.OVERRUN))
        passes.upper_images(_with_overrun(host, n), n, probes.reshape(-1), images)
        half = images[:, :k, :n] @ probes[:, :k]
        cores = (half + half.mT).reshape(len(host), -1)
        return self.backend.asarray(np.hstack([cores, to_host(self.degrees(packed))]))

    def centred_gram(
        self, rows: ReadableMatrix, pairs: int, advance: Callable[[int], None], single: bool = False
    ) -> Array:
        m, width = rows.shape
        if (
            rows.resident is not None
            and rows.dtype == np.uint8
            and m * width <= 4 * self.backend.work_bytes
        ):
            advance(width)
            return self.backend.asarray(_centred_counts(to_host(rows.resident), self.backend))
        if rows.resident is None or rows.dtype != np.float64 or m > _FUSED_ROWS:
            return super().centred_gram(rows, pairs, advance, single)
        matrix = to_host(rows.resident)
        padded = _rounded_up(m, gram.ROW_STEP)

        def share(span: slice) -> np.ndarray:
            block = aligned_bytes(8 * padded * gram.CHUNK).view("f8")
            total = np.zeros((padded, padded))
            gram.add_centred(matrix, span.start, span.stop, pairs, block, total)
            return total

        # The shares depend on the sizes alone, so the sum is the same for any thread count.
        shares = spans(width, max(math.ceil(width / 16), _PRODUCTS_PER_TASK // (m * m)))
        first, *others = self.backend.map(share, shares)
        advance(width)
        return self.backend.asarray(np.ascontiguousarray(sum(others, first)[:m, :m]))

    def gather(self, matrix: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
        block = np.empty((len(rows), len(columns)))
        host = to_host(matrix)
        if block.size < _ENTRIES_PER_TASK:
            packing.gather(host, rows, columns, block)
        else:
            strips = spans(len(rows), _ENTRIES_PER_TASK // len(columns))
            self.backend.map(lambda x: packing.gather(host, rows[x], columns, block[x]), strips)
        return self.backend.asarray(block)

    def rescale_residuals(
        self,
        distances: Array,
        lengths: np.ndarray,
        scales: np.ndarray,
        rounding: float,
        squared: bool,
        out: Array,
    ) -> None:
        rescale = partial(residuals.rescale, _float_rows(distances), lengths, scales, rounding)
        strips = spans(len(lengths), _ENTRIES_PER_TASK // (4 * len(lengths)))
        self.backend.map(lambda x: rescale(squared, (x.start, x.stop), to_host(out)), strips)

    def cut_silhouettes(self, distances: Array, order: np.ndarray, runs: np.ndarray) -> Array:
        matrix = _float_rows(distances)
        size = len(order)

        def share(span: slice) -> np.ndarray:
            running = np.zeros(size + 1)
            totals = np.zeros((len(runs), 3))
            silhouettes.add_points(matrix, order, runs, span.start, span.stop, running, totals)
            return totals

        first, *others = self.backend.map(share, spans(size, _ENTRIES_PER_TASK // (4 * size)))
        return self.backend.asarray(sum(others, first))

    def ward_merges(self, distances: Array) -> np.ndarray:
        host = to_host(distances)
        size = distances.shape[0]
        side = _rounded_up(size, ward.ROW_STEP)
        padded = np.empty((side, side))
        merges = np.empty((size - 1, 3))

        def copy(strip: slice) -> bool:
            """Returns whether the kernel can square these distances."""
            # The kernel compares bits, by which -0.0 would be the least.
            return np.abs(host[strip], out=padded[strip, :size]).max() < ward.LARGEST

        if not all(self.backend.map(copy, spans(size, _ENTRIES_PER_TASK // (8 * size)))):
            return super().ward_merges(distances)
        ward.merge_all(padded, np.ones(size), *np.zeros((2, size), np.int64), merges)
        return merges[np.argsort(merges[:, 2], kind="stable")]

    def times_symmetric(self, rows: Array, matrix: Array) -> Array:
        size = matrix.shape[0]
        if size < _ROWS_WORTH_THREADS:
            return rows @ matrix
        parts = self.backend.map(lambda strip: matrix[strip, :] @ rows.T, self.backend.strips(size))
        return self.xp.concat(parts, axis=0).T

    def top_vector(self, matrix: Array, start: np.ndarray) -> np.ndarray:
        """LAPACK can be asked for the top two eigenvectors without the others."""
        from scipy.linalg.lapack import dsyevx

        if matrix.ndim > 2:
            return super().top_vector(matrix, start)
        size = len(start)
        values, vectors, found, _, failed = dsyevx(
            to_host(matrix).T, range="I", il=size - 1, iu=size
        )
        if failed or found != 2 or values[1] - values[0] <= _SIMPLE_GAP * abs(values[1]):
            return super().top_vector(matrix, start)
        return vectors[:, 1] * (start @ vectors[:, 1])


def _centred_counts(packed: np.ndarray, backend: Backend) -> np.ndarray:
    """`centred_gram` of 0/1 networks, from the edges that each two have in common."""
    m, width = packed.shape
    bits = np.zeros((m, _rounded_up(width, 64) // 8), np.uint8)
    products = np.empty((m, m))
    bits[:, : math.ceil(width / 8)] = np.packbits(packed, axis=1)
    parts = 1 + m * m * width // (256 * _PRODUCTS_PER_TASK)
    backend.map(
        lambda k: passes.common_edges(bits.view(np.int64), k, parts, products), range(parts)
    )
    with_first = products[0].copy()
    products -= with_first
    products -= (with_first - with_first[0])[:, None]
    return products


def _run(
    totals: np.ndarray,
    estimates: np.ndarray,
    space: Workspace,
    settings: np.ndarray,
    steps: range,
    backend: Backend,
) -> None:
    """Runs these steps of smoothing on each total. Threads share the steps of a large matrix."""
    parts = parts_of(int(settings[0, 0]))
    if parts == 1:
        smoothing.run_steps(totals, estimates, space, settings, (steps.start, steps.stop), (0, 1))
        return
    for one in spans(len(totals), 1):
        for step in steps:
            count = parts if step in smoothing.SHARED_STEPS else 1
            call = (totals[one], estimates[one], space, settings[one], (step, step + 1))
            shares = [(part, count) for part in range(count)]
            backend.map(partial(smoothing.run_steps, *call), shares)


def _prepared(totals: np.ndarray, recipes: Sequence[Recipe]) -> tuple[np.ndarray, np.ndarray]:
    """The totals in the kernel's type, and its settings for each.

    Bytes select the narrow workspace: T's sums then fit 16 bits, and S float32.
    """
    n = nodes_of(totals.shape[1])
    settings = np.array([(n, rank, top or 0, divisor) for rank, top, divisor in recipes], np.int64)
    top = max(recipe.top or 0 for recipe in recipes)
    narrow = 0 < top <= 255 and n * top < 2**16
    return np.ascontiguousarray(totals, np.uint8 if narrow else np.float64), settings


def _smooth(
    totals: np.ndarray, estimates: np.ndarray, settings: np.ndarray, backend: Backend
) -> None:
    with borrowed(int(settings[0, 0]), totals.itemsize == 1, backend) as space:
        _run(totals, estimates, space, settings, smoothing.STEPS, backend)


def _triangles(
    sums: np.ndarray, estimates: np.ndarray, sizes: np.ndarray, n: int, backend: Backend
) -> np.ndarray:
    """For each test, the sum over i < j < k of Z[i, j] Z[j, k] Z[i, k], with Z times sqrt(n)."""
    upper = aligned_bytes(8 * (n + 1) * _rounded_up(n, 16)).view(np.float64)
    parts = parts_of(n)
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


def _rows(array: np.ndarray) -> np.ndarray:
    """One contiguous, read-only row for each network, so that each type is compiled once."""
    view = np.ascontiguousarray(array).reshape(len(array), -1)
    view.flags.writeable = False
    return view


def _float_rows(array: Array) -> np.ndarray:
    return _rows(np.asarray(to_host(array), np.float64))


def _rounded_up(count: int, step: int) -> int:
    return math.ceil(count / step) * step


def _with_overrun(packed: np.ndarray, n: int) -> np.ndarray:
    """The kernels read a little past the last pair: into the diagonal, padded if it is short."""
    if n < passes.OVERRUN:
        packed = np.concat([packed, np.zeros((len(packed), passes.OVERRUN - n), packed.dtype)], 1)
    return _rows(packed)


def _unsigned(array: np.ndarray) -> np.ndarray:
    return array.view(f"u{array.itemsize}")
