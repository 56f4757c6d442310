"""A RowStore of sparse rows, which rest on the host as one SciPy CSR matrix."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.execution.store import Convert, MemoryBudget, RowStore
from nhc_accel.kernels import Layout


def sums_of_sets(matrix: Any, sets: Sequence[np.ndarray]) -> Any:
    """The sum of each set of a SciPy matrix's rows, as another."""
    from scipy.sparse import csr_array

    members, starts = np.concatenate(sets), np.cumsum([0, *map(len, sets)])
    ones = np.ones(len(members), np.float64 if matrix.dtype.kind == "f" else np.int32)
    return csr_array((ones, members, starts), (len(sets), matrix.shape[0])) @ matrix


class SparseRows(RowStore):
    def __init__(self, matrix: Any) -> None:
        self.matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.dtype
        self.first, self._whole, self._tiers, self._file = 0, None, [], None

    def _rows(self, rows: np.ndarray) -> Any:
        return self.matrix if len(rows) == self.shape[0] else self.matrix[rows]

    def sums(self, sets: Sequence[np.ndarray], backend: Backend) -> Array:
        return backend.asarray(sums_of_sets(self.matrix, sets).toarray())

    def centred_gram(
        self, pairs: int, backend: Backend, advance: Callable[[int], None], single: bool
    ) -> Array:
        """About zero, since any other origin would fill the rows."""
        products = backend.kernels.sparse_gram(self.matrix)
        advance(self.shape[1])
        return products

    def subset(self, rows: np.ndarray, plan: MemoryBudget) -> "SparseRows":
        return SparseRows(self._rows(rows))

    def averaged(self, sets: Sequence[np.ndarray], plan: MemoryBudget) -> "SparseRows":
        means = sums_of_sets(self.matrix, sets)
        means.data /= np.repeat(list(map(len, sets)), np.diff(means.indptr))
        return SparseRows(means.astype(np.float32))

    def converted_combinations(
        self, convert: Convert, values: np.ndarray, weights: np.ndarray, backend: Backend
    ) -> Array:
        return weights @ convert(self.matrix, values, backend)

    def map(
        self, function: Callable[[Array, Backend], Array], rows: np.ndarray, backend: Backend
    ) -> np.ndarray:
        """`function` must take SciPy rows, as the methods of SparseLayout do."""
        return np.asarray(function(self._rows(rows), backend.host), np.float64)

    def profiles(
        self, layout: Layout, rows: np.ndarray, basis: np.ndarray, backend: Backend
    ) -> tuple[np.ndarray, Any]:
        some = self._rows(rows)
        return layout.profiles(basis, some, backend), layout.degrees(some, backend)

    def products(self, directions: np.ndarray, rows: np.ndarray, backend: Backend) -> np.ndarray:
        some = self._rows(rows).astype(np.float64)
        return np.column_stack([*(some @ x for x in directions), (some * some).sum(axis=1)])

    def combinations(self, weights: np.ndarray, rows: np.ndarray, backend: Backend) -> Array:
        return backend.asarray(weights @ self._rows(rows), backend.real)
