"""Rows that rest on the host as one SciPy CSR matrix. Functions get blocks of them in that form."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.kernels.portable.sparse_gram import squared_norms
from nhc_accel.method.clusters import members_of
from nhc_accel.rows.interface import Block, Conversion, RowFunction, Store
from nhc_accel.rows.memory_plan import Plan
from nhc_accel.support.progress import Advance, no_progress


def sparse_sums(matrix: Any, sets: Sequence[np.ndarray]) -> Any:
    """The sum of each set of a SciPy matrix's rows, as another SciPy matrix."""
    from scipy.sparse import csr_array

    members = np.concatenate(sets)
    starts = np.cumsum([0, *map(len, sets)])
    ones = np.ones(len(members), np.float64 if matrix.dtype.kind == "f" else np.int32)
    return csr_array((ones, members, starts), (len(sets), matrix.shape[0])) @ matrix


class SparseRows(Store):
    def __init__(self, matrix: Any) -> None:
        self.shape = matrix.shape
        self.dtype = matrix.dtype
        self._matrix = matrix

    @property
    def resident(self) -> Any:
        return self._matrix

    def _of(self, members: np.ndarray) -> Any:
        return self._matrix if len(members) == self.shape[0] else self._matrix[members]

    def take(self, members: np.ndarray, backend: Backend) -> Array:
        return backend.asarray(self._of(members).toarray())

    def sums(self, sets: Sequence[np.ndarray], backend: Backend) -> Array:
        sums = np.empty(
            (len(sets), self.shape[1]), np.float64 if self.dtype.kind == "f" else np.int32
        )
        for total, members in zip(sums, sets, strict=True):
            rows = self._of(members)
            total[:] = np.bincount(rows.indices, rows.data, self.shape[1])
        return backend.asarray(sums)

    def combine(self, weights: np.ndarray, members: np.ndarray, backend: Backend) -> Array:
        return backend.asarray(weights @ self._of(members), backend.real)

    def map(
        self,
        function: RowFunction,
        members: np.ndarray,
        backend: Backend,
        *,
        is_linear: bool = False,
    ) -> Any:
        return function(self._of(members), backend.host)

    def gram(
        self,
        off_diagonal: int,
        backend: Backend,
        *,
        single_precision: bool = False,
        advance: Advance = no_progress,
    ) -> Array:
        """The origin is zero, since any other would fill the rows. No column is a diagonal's."""
        gram = backend.kernels.sparse_gram(self._matrix)
        advance(self.shape[1])
        return gram

    def products(self, directions: np.ndarray, members: np.ndarray, backend: Backend) -> np.ndarray:
        rows = self._of(members)
        return np.column_stack([rows @ np.asarray(directions.T, np.float64), squared_norms(rows)])

    def subset(self, members: np.ndarray, plan: Plan) -> "SparseRows":
        return SparseRows(self._of(members))

    def means(self, sets: Sequence[np.ndarray], plan: Plan) -> "SparseRows":
        means = sparse_sums(self._matrix, sets)
        means.data /= np.repeat(list(map(len, sets)), np.diff(means.indptr))
        return SparseRows(means.astype(np.float32))

    def _converted(self, conversion: Conversion, values: np.ndarray, backend: Backend) -> Any:
        return conversion(Block(self._matrix, values, backend.host))

    def converted(
        self,
        conversion: Conversion,
        values: np.ndarray,
        dtype: Any,
        plan: Plan,
        *,
        thread_safe: bool = True,
        advance: Advance = no_progress,
    ) -> "SparseRows":
        matrix = self._converted(conversion, values, plan.backend).astype(dtype)
        advance(self.shape[0])
        return SparseRows(matrix)

    def converted_sums(
        self, conversion: Conversion, values: np.ndarray, labels: np.ndarray, backend: Backend
    ) -> Any:
        """They stay a SciPy matrix."""
        return sparse_sums(self._converted(conversion, values, backend), members_of(labels))

    def converted_combination(
        self, conversion: Conversion, values: np.ndarray, weights: np.ndarray, backend: Backend
    ) -> Array:
        return backend.asarray(weights @ self._converted(conversion, values, backend), backend.real)

    def close(self) -> None:
        self._matrix = None
