"""Stores that are another store, seen in some way. They are only for reading."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.execution.store import RowStore
from nhc_accel.kernels import Layout


class PickedRows(RowStore):
    """Some ascending rows of any store."""

    def __init__(self, store: RowStore, rows: np.ndarray) -> None:
        self._store, self._rows, self.dtype = store, rows, store.dtype
        self.shape = len(rows), store.shape[1]

    def read(self, rows: np.ndarray | None, columns: slice) -> Array:
        return self._store.read(self._rows if rows is None else self._rows[rows], columns)

    def sums(self, sets: Sequence[np.ndarray], backend: Backend) -> Array:
        return self._store.sums([self._rows[members] for members in sets], backend)

    def map(
        self, function: Callable[[Array, Backend], Array], rows: np.ndarray, backend: Backend
    ) -> np.ndarray:
        return self._store.map(function, self._rows[rows], backend)

    def profiles(
        self, layout: Layout, rows: np.ndarray, basis: np.ndarray, backend: Backend
    ) -> tuple[np.ndarray, Any]:
        return self._store.profiles(layout, self._rows[rows], basis, backend)

    def products(self, directions: np.ndarray, rows: np.ndarray, backend: Backend) -> np.ndarray:
        return self._store.products(directions, self._rows[rows], backend)

    def combinations(self, weights: np.ndarray, rows: np.ndarray, backend: Backend) -> Array:
        return self._store.combinations(weights, self._rows[rows], backend)
