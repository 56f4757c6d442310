"""How the matrix of a network lies in one row of a store."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.kernels.portable.layout import packed_width

UNDIRECTED, DIRECTED, BIPARTITE = "undirected", "directed", "bipartite"


@dataclass(frozen=True)
class Layout:
    """An undirected network is a packed triangle; any other is its whole matrix, row by row.

    The diagonal of an undirected or directed network is stored too, as zeros.
    """

    kind: str
    rows: int
    columns: int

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

    def edge_mask(self) -> np.ndarray:
        """Marks each pair of nodes in the matrix, once."""
        everything = np.ones((self.rows, self.columns), bool)
        if self.kind == BIPARTITE:
            return everything
        return np.triu(everything, 1) if self.is_triangle else ~np.eye(self.rows, dtype=bool)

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

    def as_undirected(self, packed: Array, backend: Backend) -> np.ndarray:
        """Symmetric NumPy matrices in float32, which is enough for a basis or a noise level.

        A directed or bipartite network gets a node for each row, and then one for each column.
        """
        matrices = self.unpack(np.asarray(to_host(packed), np.float32), backend.host)
        if self.is_triangle:
            return matrices
        size = self.rows + self.columns
        whole = np.zeros((len(matrices), size, size), np.float32)
        whole[:, : self.rows, self.rows :] = matrices
        return whole + whole.mT

    def degrees(self, packed: Array, backend: Backend) -> Array:
        """The row sums of `as_undirected`, as floats."""
        if self.is_triangle:
            return backend.kernels.degrees(packed)
        xp, matrices = backend.xp, self.unpack(packed, backend, backend.real)
        return xp.concat([xp.sum(matrices, axis=2), xp.sum(matrices, axis=1)], axis=1)

    def profiles(self, basis: np.ndarray, packed: Array, backend: Backend) -> Array:
        """For each A of `as_undirected`: U^T A U flattened, and then its degrees."""
        if self.is_triangle:
            return backend.kernels.profiles(packed, basis)
        xp, U = backend.xp, backend.asarray(basis, backend.real)
        half = U[: self.rows, :].T @ self.unpack(packed, backend, backend.real) @ U[self.rows :, :]
        cores = xp.reshape(half + half.mT, (packed.shape[0], -1))
        return xp.concat([cores, self.degrees(packed, backend)], axis=1)
