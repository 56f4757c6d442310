"""The kernel interface, on the Array API alone. Every other set must give these results."""

import math
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.kernels.portable import (
    draws,
    inverses,
    products,
    silhouettes,
    sparse_gram,
    ward,
    weights,
)
from nhc_accel.kernels.portable.triangles import nodes_of, packing_table, unpacking_table
from nhc_accel.kernels.readable import ReadableMatrix

_BYTE_CAPACITY = 255
_PARTIAL_SUMS = 8


class Recipe(NamedTuple):
    """How to smooth one matrix T."""

    rank: int
    """Position of the threshold, from 0, among a node's sorted d(i, j), j != i."""
    top: int | None
    """A bound on whole-number entries, whose neighbourhoods are then exact; None for reals."""
    divisor: int = 1
    """The number of networks that T is the sum of."""


class Kernels:
    """The heavy steps for one back end. Arrays come from and go to it, unless they say NumPy."""

    name = "portable"
    entry_bytes = 192
    """Peak bytes for each of the n^2 entries while one network or tree node is worked on. A sort
    takes up to 12 times its input on a GPU."""
    binary_per_room = 1
    """How many 0/1 networks can be checked and smoothed in the room of one such network."""
    inverted_at_once = 256
    """The largest matrices for `small_inverses`."""
    mapped_bytes = 40
    """Peak bytes for each packed entry of a batch whose `degrees` or `profiles` are taken."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.xp = backend.xp

    def _table(self, make: Callable[[int], np.ndarray], n: int) -> Array:
        """An index table, uploaded once in a call."""
        uploaded = self.backend.scratch.setdefault((make, n), [])
        if not uploaded:
            uploaded.append(self.backend.asarray(make(n)))
        return uploaded[0]

    def pack(self, matrices: Array) -> Array:
        """(b, n, n) to (b, n (n + 1) / 2)."""
        count, n, _ = matrices.shape
        flat = self.xp.reshape(matrices, (count, n * n))
        return self.xp.take(flat, self._table(packing_table, n), axis=1)

    def unpack(self, packed: Array, dtype: Any = None) -> Array:
        """The inverse of `pack`, for symmetric matrices, perhaps as another type."""
        count = packed.shape[0]
        n = nodes_of(packed.shape[1])
        flat = self.xp.take(packed, self._table(unpacking_table, n), axis=1)
        return self.backend.asarray(self.xp.reshape(flat, (count, n, n)), dtype)

    def draw_edges(self, words: np.ndarray, chances: Array, clusters: np.ndarray) -> Array:
        """(b, width) uint8: entry k of row r is 1 if draw k of r's stream is below its chance.

        Args:
            words: (b, 4) uint64, which seed a PCG64 for each row. A draw is `Generator.random()`.
            chances: (K, width) float64.
            clusters: (b,), each row's row of `chances`.
        """
        return self.backend.asarray(draws.draw_edges(words, to_host(chances), clusters))

    def pack_simple(self, matrices: Array) -> Array | None:
        """A shortcut past `tally`: the stack as packed bytes, if it is 0/1, symmetric and free of
        loops. None if it is not, or if a set has no such shortcut."""
        return None

    def tally(self, matrices: Array, bipartite: bool) -> tuple[Array, Array]:
        """For (b, rows, columns) of any real type: a row of `weights.Tally` for each, and, from
        the same pass, their `pair_means`, or None if they are bipartite."""
        tallies = weights.tally(matrices, bipartite, self.backend)
        return tallies, None if bipartite else self.pair_means(matrices)

    def pair_means(self, matrices: Array) -> Array:
        """The mean of each pair's two directions, as packed floats with a zero diagonal."""
        W = weights.without_loops(self.xp.astype(matrices, self.backend.real), self.backend) / 2
        return self.pack(W + W.mT)

    def scaled(self, rows: Array, roots: bool, pairs: int) -> Array:
        """Each row in float32, with squares that add up to `pairs`; zeros stay zeros.

        With `roots`, its entries are first replaced by their square roots, negative ones by 0.
        """
        return weights.scaled(rows, roots, pairs, self.backend)

    def shrunk_inverses(self, packed: Array) -> Array:
        """-((1 - s) C + s I)^-1 in float32, for s = `SHRINKAGE`.

        C and the result are packed with zeros in place of their diagonals. Eigenvalues of C below
        `LEAST_EIGENVALUE` are raised to it.
        """
        return inverses.shrunk_inverses(packed, self.backend)

    def small_inverses(self, matrices: Array) -> Array:
        """The inverses of (b, n, n) shrunk correlation matrices, or of their Schur complements.

        One that is not definite gets NaN, and so may one with an eigenvalue that is too low.
        """
        return inverses.small_inverses(matrices, self.backend)

    def smooth(self, totals: Array, recipes: Sequence[Recipe], room: Array = None) -> Array:
        """Neighbourhood smoothing of each packed T, as `method.smoothing` describes it.

        Row i of T is averaged over the nodes nearest to i, and the result is made symmetric.
        `room` is memory in which a set may place the result, to spare a copy.
        """
        estimates = []
        start = 0
        for (rank, top, divisor), run in groupby(recipes):
            stop = start + len(list(run))
            T = self.unpack(totals[start:stop, :])
            start = stop
            d = self.max_difference(self.product(T, T, (top, top)))
            is_self = self.backend.eye(T.shape[-1], self.xp.bool)
            # d(i, i) = 0 sorts first, hence the 1.
            near = (d <= self.order_statistic(d, rank + 1)) & ~is_self
            del d
            estimates.append(self.neighbour_means(near, T, top, divisor))
        return estimates[0] if len(estimates) == 1 else self.xp.concat(estimates, axis=0)

    def product(self, left: Array, right: Array, tops: tuple[int | None, int | None]) -> Array:
        """left @ right; without rounding if both hold whole numbers from 0 to `tops`."""
        if tops[0] is None or tops[1] is None:
            return self.xp.astype(left, self.backend.real, copy=False) @ right
        return products.exact_product(left, right, (tops[0], tops[1]), self.backend)

    def max_difference(self, square: Array) -> Array:
        """d[b, i, j] = max over k not in {i, j} of |S[b, k, i] - S[b, k, j]|, a few k at a time."""
        backend = self.backend
        xp = self.xp
        count, n, _ = square.shape
        node = backend.arange(n)
        zero = backend.zeros((), square.dtype)
        largest = backend.zeros((count, n, n), square.dtype)
        for span in spans(n, min(n // 2, backend.block_bytes // (8 * count * n * n))):
            rows = square[:, span, :]
            same_node = node[span, None] == node[None, :]
            gaps = xp.abs(rows[:, :, :, None] - rows[:, :, None, :])
            gaps = xp.where(same_node[:, :, None] | same_node[:, None, :], zero, gaps)
            largest = xp.maximum(largest, xp.max(gaps, axis=1))
        return largest

    def order_statistic(self, values: Array, position: int) -> Array:
        """The element at `position` of each sorted row, as a column."""
        return self.xp.sort(values, axis=-1, stable=False)[..., position : position + 1]

    def neighbour_means(self, near: Array, T: Array, top: int | None, divisor: int) -> Array:
        """(R + R^T) / 2, R[i] the mean of T's rows that near[i] marks, packed.

        It is taken over a common denominator, so that means of exactly 0 or 1 stay so.
        """
        xp = self.xp
        real = self.backend.real
        counts = xp.sum(xp.astype(near, xp.uint8), axis=-1, dtype=xp.int32)
        counts = xp.astype(xp.where(counts == 0, xp.ones_like(counts), counts), real)
        crossed = xp.astype(self.product(near, T, (1, top)), real, copy=False) * counts[:, None, :]
        denominators = (2.0 * divisor) * counts[:, :, None] * counts[:, None, :]
        return self.pack((crossed + crossed.mT) / denominators)

    def standardise(
        self, sums: Array, estimates: Array, m0: int, m1: int
    ) -> tuple[Array, Array, Array]:
        """Three packed matrices, from two groups' (2, width) sums and MNBS estimates P.

        1. sqrt(n) Z: the difference of the groups' means, over the root of the third.
        2. The pooled variance of that difference, p (1 - p) (1 / m0 + 1 / m1) for the joint mean p.
        3. P_0 (1 - P_0) / m0 + P_1 (1 - P_1) / m1, or the pooled variance where that is 0.
        """
        xp = self.xp
        real = self.backend.real
        sum0 = xp.astype(sums[0, :], real)
        sum1 = xp.astype(sums[1, :], real)
        p0 = estimates[0, :]
        p1 = estimates[1, :]
        variance = p0 * (1 - p0) * (1 / m0) + p1 * (1 - p1) * (1 / m1)
        both = sum0 + sum1
        pooled = both * (m0 + m1 - both) * (1 / (m0 * m1 * (m0 + m1)))
        variance = xp.where(variance > 0, variance, pooled)
        # Where even the pooled variance is 0 the two means are equal, so any divisor gives Z = 0.
        variance = xp.where(variance > 0, variance, self.backend.zeros(()) + 1)
        return (sum0 * m1 - sum1 * m0) / (xp.sqrt(variance) * (m0 * m1)), pooled, variance

    def cube(self, packed: Array) -> Array:
        """trace(X^3) of one packed X."""
        matrix = self.unpack(packed[None, :])[0, ...]
        return self.xp.sum((matrix @ matrix) * matrix)

    def traces(self, sums: Array, recipes: Sequence[Recipe]) -> list[float]:
        """trace((sqrt(n) Z)^3) for the groups in rows 2 t and 2 t + 1 of `sums`."""
        cubes = []
        for pair in spans(len(recipes), 2):
            estimates = self.smooth(sums[pair, :], recipes[pair])
            m0, m1 = (recipe.divisor for recipe in recipes[pair])
            cubes.append(self.cube(self.standardise(sums[pair, :], estimates, m0, m1)[0]))
        return to_host(self.xp.stack(cubes)).tolist()

    def sums(self, rows: ReadableMatrix, sets: Sequence[np.ndarray]) -> Array:
        """The sum of each set of rows: int32 for 0/1 networks, floats for weighted ones."""
        xp = self.xp
        width = rows.shape[1]
        are_bytes = rows.dtype.kind == "u"
        totals = self.backend.zeros((len(sets), width), xp.int32 if are_bytes else None)
        # Bytes add many times faster than wider types, and cannot overflow within 255 rows.
        step = min(_BYTE_CAPACITY, self.backend.work_bytes // (4 * width * rows.dtype.itemsize))
        for k, members in enumerate(sets):
            for span in spans(len(members), step):
                block = rows.read(members[span], slice(0, width))
                part = xp.sum(block, axis=0, dtype=block.dtype if are_bytes else totals.dtype)
                totals[k, :] += xp.astype(part, totals.dtype, copy=False)
        return totals

    def degrees(self, packed: Array) -> Array:
        """The row sums of each packed matrix with a zero diagonal, as floats."""
        return self.xp.sum(self.unpack(packed, self.backend.real), axis=2)

    def combinations(self, rows: ReadableMatrix, members: np.ndarray, weights: np.ndarray) -> Array:
        """weights @ rows[members], as floats. Weights in float32 ask for products in float32."""
        backend = self.backend
        width = rows.shape[1]
        is_rough = weights.dtype == np.float32 and not backend.rounds_float32_products
        precision = self.xp.float32 if is_rough else backend.real
        weights = backend.asarray(weights, precision)
        blocks = spans(len(members), backend.work_bytes // (32 * width))

        def partial_sum(share: slice) -> Array:
            total = backend.zeros((weights.shape[0], width))
            for span in blocks[share]:
                block = rows.read(members[span], slice(0, width))
                total += weights[:, span] @ self.xp.astype(block, precision, copy=False)
            return total

        shares = _PARTIAL_SUMS if is_rough and backend.on_host else 1
        # The same shares for any number of threads, so that the sum is the same to the last bit.
        first, *others = backend.map(
            partial_sum, spans(len(blocks), math.ceil(len(blocks) / shares))
        )
        return sum(others, first)

    def profiles(self, packed: Array, basis: np.ndarray) -> Array:
        """A row for each network A: U^T A U flattened, and then its degrees."""
        backend = self.backend
        xp = self.xp
        probes = backend.asarray(np.column_stack([basis, np.ones(len(basis))]), backend.real)
        A = self.unpack(packed, backend.real)
        count, n, _ = A.shape
        images = xp.reshape(xp.reshape(A, (count * n, n)) @ probes, (count, n, -1))
        cores = xp.reshape(probes[:, :-1].T @ images[:, :, :-1], (count, -1))
        return xp.concat([cores, images[:, :, -1]], axis=1)

    def gram(
        self,
        read: Callable[[slice], Array],
        shape: tuple[int, int],
        *,
        slow_reads: bool = False,
        advance: Callable[[int], None] = lambda columns: None,
    ) -> Array:
        """X X^T for the X of this shape that `read` gives a block of columns at a time."""
        return products.gram(read, shape, self.backend, slow_reads, advance)

    def sparse_gram(self, rows: Any) -> Array:
        """X X^T for a SciPy matrix X."""
        return sparse_gram.sparse_gram(rows, self.backend)

    def rare_products(self, columns: Any) -> Array:
        """X X^T for a CSC matrix X whose columns have few entries each."""
        return sparse_gram.rare_products(columns, self.backend)

    def centred_gram(
        self, rows: ReadableMatrix, pairs: int, advance: Callable[[int], None], single: bool = False
    ) -> Array:
        """The inner products of the rows, each less the first.

        `rows` may be any run of their columns. Those after the first `pairs` are the diagonal of a
        packed triangle, and count half. With `single`, float32 rows are multiplied in float32.
        """
        return self.gram(
            lambda columns: self._centred(rows.read(None, columns), columns, pairs, single),
            rows.shape,
            slow_reads=rows.spilled,
            advance=advance,
        )

    def centred_grams(self, stack: Array, pairs: int) -> Array:
        """`centred_gram` of each population of a (b, m, width) stack of float64 rows."""
        count, m, width = stack.shape
        grams = self.backend.empty((count, m, m))
        for span in spans(count, self.backend.work_bytes // (16 * m * width)):
            block = self._centred(stack[span, ...], slice(0, width), pairs, single=False)
            grams[span, ...] = block @ block.mT
        return grams

    def _centred(self, block: Array, columns: slice, pairs: int, single: bool) -> Array:
        """A block with these `columns` of the rows, less its first row.

        What all the rows share would cancel in their distances, and take the precision with it.
        """
        xp = self.xp
        # Products of 0/1 networks are exact in float32, and their diagonal is zero.
        is_exact = block.dtype == xp.uint8 and block.shape[-1] <= products.FLOAT32_EXACT
        may_round = single and not self.backend.rounds_float32_products
        in_float32 = is_exact or (may_round and block.dtype == xp.float32)
        block = xp.astype(block, xp.float32 if in_float32 else self.backend.real, copy=False)
        block = block - block[..., :1, :]
        if columns.stop > pairs:
            # A pair stands twice in its matrix, so beside it a diagonal entry counts half.
            block[..., max(0, pairs - columns.start) :] *= 0.5**0.5
        return block

    def gather(self, matrix: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
        """A copy of matrix[rows, columns], made a strip at a time to bound the temporaries."""
        backend = self.backend
        xp = self.xp
        block = backend.empty((len(rows), len(columns)))
        down = backend.asarray(rows)
        across = backend.asarray(columns)
        for strip in spans(len(rows), backend.block_bytes // (8 * matrix.shape[1])):
            block[strip, :] = xp.take(xp.take(matrix, down[strip], axis=0), across, axis=1)
        return block

    def rescale_residuals(
        self,
        distances: Array,
        lengths: np.ndarray,
        scales: np.ndarray,
        rounding: float,
        squared: bool,
        out: Array,
    ) -> None:
        """Fills `out` with the distances among the s_r x_r, or with their squares.

        The x_r have these `distances` and squared `lengths`, so 2 <x_r, x_s> = L_r + L_s - D^2. A
        square below the share `rounding` of its two points' squared lengths is 0.
        """
        backend = self.backend
        xp = self.xp
        L, s = (backend.asarray(values, backend.real) for values in (lengths, scales))
        new_lengths = L * s * s

        def fill(strip: slice) -> None:
            twice_products = (L[strip, None] + L) - distances[strip, :] * distances[strip, :]
            both = new_lengths[strip, None] + new_lengths
            squares = both - (s[strip, None] * s) * twice_products
            squares = xp.where(squares > rounding * both, squares, 0.0)
            out[strip, :] = squares if squared else xp.sqrt(squares)

        backend.map(fill, backend.strips(len(lengths)))

    def cut_silhouettes(self, distances: Array, order: np.ndarray, runs: np.ndarray) -> Array:
        """For each cut of a dendrogram, three sums over the points: of their silhouettes, of the
        squares of those, and of their distances to the members of their own cluster.

        `order` lists the points so that each cluster is a run. Row k of `runs` is the start, the
        border and the stop of the run that is split to get from k + 1 clusters to k + 2.
        """
        return silhouettes.cut_silhouettes(distances, order, runs, self.backend)

    def ward_merges(self, distances: Array) -> np.ndarray:
        """A NumPy row of (a, b, height) for each merge, bottom up, as `Dendrogram` takes them."""
        return ward.merges_in_rounds(distances**2, np.ones(distances.shape[0]), self.backend)

    def ward_rounds(self, squares: Array, clusters: Array, rounds: int) -> tuple[Array, Array]:
        """Each round merges the clusters that are each other's partner, and finds new partners.

        It takes and gives the squared distances between the clusters' means, and their table, whose
        rows `ward.SIZE` describes. It may overwrite both.
        """
        for _ in range(rounds):
            squares, clusters = ward.ward_round(squares, clusters, self.backend)
        return squares, clusters

    def running_minimum(self, values: Array) -> Array:
        """The cumulative minimum along the first axis, perhaps in place."""
        # Each step doubles how far back an entry has looked.
        reach = 1
        while reach < values.shape[0]:
            values[reach:, ...] = self.xp.minimum(values[reach:, ...], values[:-reach, ...])
            reach *= 2
        return values

    def times_symmetric(self, rows: Array, matrix: Array) -> Array:
        """rows @ matrix, for a few rows and a symmetric matrix."""
        return rows @ matrix

    def orthonormal(self, rows: Array) -> Array:
        """A few long rows made orthonormal, each by those before it, up to their signs."""
        xp = self.xp
        if rows.shape[0] == 1:
            return rows / (xp.linalg.vector_norm(rows) + 1e-30)
        if not self.backend.has_float64:
            return self.backend.linalg("qr", rows.T)[0].T
        return xp.linalg.qr(rows.T)[0].T

    def top_vector(self, matrix: Array, start: np.ndarray) -> np.ndarray:
        """`start` projected on the eigenspace of the largest eigenvalue, up to scale.

        `matrix` is (..., m, m), and the result is (..., m) in NumPy.
        """
        backend = self.backend
        values, vectors = backend.linalg("eigh", matrix)
        largest = values[..., -1:]
        is_tied = values >= largest - 1024 * backend.epsilon * (largest - values[..., :1])
        weights = backend.asarray(start, backend.real) @ vectors
        weights *= self.xp.astype(is_tied, backend.real)
        return to_host((vectors @ weights[..., None])[..., 0])
