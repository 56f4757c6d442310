"""How the matrix of a network lies in one row of a store."""

import math
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.kernels.portable.sparse_gram import squared_norms
from nhc_accel.kernels.portable.triangles import packed_width, packing_table

UNDIRECTED = "undirected"
DIRECTED = "directed"
BIPARTITE = "bipartite"

_MAIN_PAIRS = 2**13


@dataclass(frozen=True)
class Layout:
    """An undirected network is a packed triangle; any other is its whole matrix, row by row.

    The diagonal of an undirected or directed network is stored too: as zeros, unless `has_loops`.
    """

    kind: str
    rows: int
    columns: int
    has_loops: bool = field(default=False, kw_only=True)

    @classmethod
    def undirected(cls, n: int) -> "Layout":
        return cls(UNDIRECTED, n, n)

    @property
    def is_triangle(self) -> bool:
        return self.kind == UNDIRECTED

    @property
    def width(self) -> int:
        return packed_width(self.rows) if self.is_triangle else self.rows * self.columns

    @property
    def pairs(self) -> int:
        """How many of the entries can be edges."""
        return self.width - (0 if self.kind == BIPARTITE else self.rows)

    @property
    def side(self) -> int:
        """The side of a square matrix with as many entries, for sizing work."""
        return math.isqrt(self.rows * self.columns - 1) + 1

    @property
    def distance_scale(self) -> float:
        """Turns the distance between two rows into the root mean square over the matrix."""
        return math.sqrt((2 if self.is_triangle else 1) / (self.rows * self.columns))

    @property
    def is_sparse(self) -> bool:
        return False

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """For each entry of a stored row, its i and its j in the matrix: two (width,) arrays."""
        places = packing_table(self.rows) if self.is_triangle else np.arange(self.width)
        return np.divmod(places, self.columns)

    def widened(self, rows: np.ndarray, wider: "Layout") -> np.ndarray:
        """Dense rows of this layout as rows of `wider`, with zeros for the pairs that it adds."""
        return rows

    def sizes(self, packed: Array, backend: Backend) -> Array:
        """(b, 2): twice the number of each row's non-zero entries, and twice its squared norm.

        For 0/1 networks the two are equal, and there is one column.
        """
        xp = backend.xp
        if packed.dtype == xp.uint8:
            return xp.sum(self.degrees(packed, backend), axis=1, keepdims=True)
        weights = xp.astype(packed, backend.real)
        counts = xp.sum(xp.astype(packed != 0, xp.uint8), axis=1, dtype=xp.int32)
        return 2 * xp.stack([xp.astype(counts, backend.real), xp.vecdot(weights, weights)], axis=1)

    def pack(self, matrices: Array, backend: Backend) -> Array:
        """(b, rows, columns) to (b, width)."""
        if self.is_triangle:
            return backend.kernels.pack(matrices)
        return backend.xp.reshape(matrices, (matrices.shape[0], self.width))

    def unpack(self, packed: Array, backend: Backend, dtype: Any = None) -> Array:
        if self.is_triangle:
            return backend.kernels.unpack(packed, dtype)
        shape = (packed.shape[0], self.rows, self.columns)
        return backend.asarray(backend.xp.reshape(packed, shape), dtype)

    def _without_loops(self, packed: Array, backend: Backend) -> Array:
        """The kernels that find patterns of nodes take a packed triangle's diagonal for zeros."""
        if not (self.has_loops and self.is_triangle):
            return packed
        is_pair = backend.arange(self.width) < self.pairs
        return backend.xp.where(is_pair, packed, backend.zeros((), packed.dtype))

    def holder_of_matrices(self, backend: Backend) -> Backend:
        """The back end for work on a few whole matrices: the host if they are small."""
        return backend.for_exact_matrix(self.side)

    def as_undirected(self, packed: Array, backend: Backend, dtype: Any = None) -> list[Any]:
        """A symmetric matrix for each row, on a back end that `holder_of_matrices` gave.

        They are in float32 by default, which is enough for a basis. A directed or bipartite network
        gets a node for each row, and then one for each column.
        """
        xp = backend.xp
        dtype = xp.float32 if dtype is None else dtype
        matrices = self.unpack(
            self._without_loops(backend.asarray(packed, dtype), backend), backend
        )
        if not self.is_triangle:
            size = self.rows + self.columns
            whole = backend.zeros((matrices.shape[0], size, size), dtype)
            whole[:, : self.rows, self.rows :] = matrices
            matrices = whole + whole.mT
        return [matrices[k, ...] for k in range(matrices.shape[0])]

    def main_part(self, packed: Array, backend: Backend) -> tuple[list[Any], np.ndarray]:
        """`as_undirected` among the nodes that matter to a basis, and a mask of those nodes."""
        matrices = self.as_undirected(packed, backend)
        return matrices, np.ones(matrices[0].shape[0], bool)

    def degrees(self, packed: Array, backend: Backend) -> Array:
        """The row sums of `as_undirected`, as floats."""
        if self.is_triangle:
            return backend.kernels.degrees(packed)
        xp = backend.xp
        matrices = self.unpack(packed, backend, backend.real)
        return xp.concat([xp.sum(matrices, axis=2), xp.sum(matrices, axis=1)], axis=1)

    def profiles(self, basis: np.ndarray, packed: Array, backend: Backend) -> Array:
        """For each A of `as_undirected`: U^T A U flattened, and then the degrees of A.

        U is `basis`, which has a row for each node of A.
        """
        if self.is_triangle:
            return backend.kernels.profiles(self._without_loops(packed, backend), basis)
        xp = backend.xp
        U = backend.asarray(basis, backend.real)
        half = U[: self.rows, :].T @ self.unpack(packed, backend, backend.real) @ U[self.rows :, :]
        cores = xp.reshape(half + half.mT, (packed.shape[0], -1))
        return xp.concat([cores, self.degrees(packed, backend)], axis=1)


@dataclass(frozen=True)
class SparseLayout(Layout):
    """A row holds only the pairs that occur in the population. Batches of rows are SciPy CSR."""

    keys: np.ndarray = field(compare=False)
    """Each pair as row * columns + column, ascending. Of an undirected pair, row <= column."""

    @property
    def is_sparse(self) -> bool:
        return True

    @property
    def whole(self) -> Layout:
        return Layout(self.kind, self.rows, self.columns, has_loops=self.has_loops)

    @property
    def width(self) -> int:
        return len(self.keys)

    @property
    def pairs(self) -> int:
        return self.whole.pairs

    @property
    def side(self) -> int:
        return math.isqrt(self.width) + 1

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(self.keys, self.columns)

    def _undirected_ends(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The two nodes of each pair in `as_undirected`, and how many nodes that has."""
        i, j = self.ends()
        offset = 0 if self.is_triangle else self.rows
        return i, j + offset, offset + self.columns

    def widened(self, rows: np.ndarray, wider: Layout) -> np.ndarray:
        assert isinstance(wider, SparseLayout)
        if wider.width == self.width:
            return rows
        wide_rows = np.zeros((len(rows), wider.width))
        wide_rows[:, np.searchsorted(wider.keys, self.keys)] = rows
        return wide_rows

    def matrix(self, row: np.ndarray) -> Any:
        """One dense stored row as a SciPy matrix."""
        from scipy.sparse import csr_array, triu

        i, j = self.ends()
        used = row != 0
        matrix = csr_array((row[used], (i[used], j[used])), shape=(self.rows, self.columns))
        return matrix + triu(matrix, 1).T if self.is_triangle else matrix

    def sizes(self, packed: Array, backend: Backend) -> Array:
        return 2 * np.column_stack([np.diff(packed.indptr), squared_norms(packed)])

    def holder_of_matrices(self, backend: Backend) -> Backend:
        return backend.host

    def as_undirected(self, packed: Array, backend: Backend, dtype: Any = None) -> list[Any]:
        """SciPy matrices, from dense stored rows."""
        from scipy.sparse import csr_array

        i, j, size = self._undirected_ends()
        rows = np.asarray(to_host(packed), np.float32 if dtype is None else dtype)
        used = np.flatnonzero(rows.any(axis=0) & (i != j))
        # All the matrices share one pattern of entries, so it is built once. Each of its entries
        # says where a stored row has that pair, counting from 1 since SciPy would drop a 0.
        starts = np.searchsorted(i[used], np.arange(size + 1)).astype(np.int32)
        places = csr_array((used + 1, j[used].astype(np.int32), starts), (size, size))
        places = places + places.T
        return [
            csr_array((row[places.data - 1], places.indices, places.indptr), places.shape)
            for row in rows
        ]

    def main_part(self, packed: Array, backend: Backend) -> tuple[list[Any], np.ndarray]:
        """Only the pairs with the largest entries are kept. All would take longer than the fit."""
        rows = to_host(packed)
        squares = np.einsum("kp,kp->p", rows, rows)
        least = np.partition(squares, -_MAIN_PAIRS)[-_MAIN_PAIRS] if self.width > _MAIN_PAIRS else 0
        # Many pairs can tie, and rounding must not choose among them.
        main = np.flatnonzero(squares >= least * (1 - 1e-6))
        i, j, size = replace(self, keys=self.keys[main])._undirected_ends()
        has_edges = np.zeros(size, bool)
        has_edges[i] = has_edges[j] = True
        nodes = np.flatnonzero(has_edges)
        keys = nodes.searchsorted(i) * len(nodes) + nodes.searchsorted(j)
        among_those = SparseLayout(UNDIRECTED, len(nodes), len(nodes), keys)
        return among_those.as_undirected(rows[:, main], backend), has_edges

    def degrees(self, packed: Array, backend: Backend) -> Array:
        """The row sums of `as_undirected`, as a SciPy matrix with a column for each node."""
        from scipy.sparse import csr_array

        i, j, size = self._undirected_ends()
        weights = packed.data.astype(np.float64)
        shape = packed.shape[0], size
        # Each weight counts at both ends of its pair. SciPy adds up the entries that repeat.
        at_first_end = csr_array((weights, i[packed.indices], packed.indptr), shape)
        at_second_end = csr_array((weights, j[packed.indices], packed.indptr), shape)
        return at_first_end + at_second_end

    def profiles(self, basis: np.ndarray, packed: Array, backend: Backend) -> Array:
        """U^T A U alone, since the degrees would take a column for each node."""
        from scipy.sparse import csr_array

        packed = csr_array(packed)
        offset = 0 if self.is_triangle else self.rows

        def core(entries: slice) -> np.ndarray:
            i, j = np.divmod(self.keys[packed.indices[entries]], self.columns)
            weights = packed.data[entries]
            if self.has_loops:
                weights = weights * (i != j + offset)
            half = (basis.take(i, axis=0).T * weights) @ basis.take(j + offset, axis=0)
            return (half + half.T).ravel()

        networks = [slice(start, stop) for start, stop in pairwise(packed.indptr.tolist())]
        return np.array(backend.map(core, networks))
