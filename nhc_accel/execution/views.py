"""Stores that are another store, seen in some way. They are only for reading."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.execution.store import MemoryBudget, RowStore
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

    def cores(
        self, layout: Layout, rows: np.ndarray, basis: np.ndarray, backend: Backend
    ) -> np.ndarray:
        return self._store.cores(layout, self._rows[rows], basis, backend)

    def products(self, directions: np.ndarray, rows: np.ndarray, backend: Backend) -> np.ndarray:
        return self._store.products(directions, self._rows[rows], backend)

    def combinations(self, weights: np.ndarray, rows: np.ndarray, backend: Backend) -> Array:
        return self._store.combinations(weights, self._rows[rows], backend)


class AdjustedRows(RowStore):
    """Each row x of any store as x - z B: less the `effects` B of its row z of the `design`.

    Those rows are never formed, so sparse ones stay sparse.
    """

    def __init__(self, store: RowStore, design: np.ndarray, effects: np.ndarray) -> None:
        self.store, self._design, self._effects = store, design, effects
        self.shape, self.dtype = store.shape, store.dtype

    def _less(self, found: Array, weights: np.ndarray, backend: Backend) -> Array:
        return backend.asarray(found, backend.real) - backend.asarray(
            weights @ self._effects, backend.real
        )

    def sums(self, sets: Sequence[np.ndarray], backend: Backend) -> Array:
        weights = np.array([self._design[members].sum(axis=0) for members in sets])
        return self._less(self.store.sums(sets, backend), weights, backend)

    def combinations(self, weights: np.ndarray, rows: np.ndarray, backend: Backend) -> Array:
        found = self.store.combinations(weights, rows, backend)
        return self._less(found, weights @ self._design[rows], backend)

    def products(self, directions: np.ndarray, rows: np.ndarray, backend: Backend) -> np.ndarray:
        Z, B, count = self._design[rows], self._effects, len(directions)
        found = self.store.products(np.vstack([directions, B]), rows, backend)
        norms = found[:, -1] - np.vecdot(Z, 2 * found[:, count:-1] - Z @ (B @ B.T))
        return np.column_stack([found[:, :count] - Z @ (B @ directions.T), norms])

    def centred_gram(
        self, pairs: int, backend: Backend, advance: Callable[[int], None], single: bool
    ) -> Array:
        """Its origin differs from row to row by terms that cancel in any distance."""
        Z, B = self._design, self._effects
        with_effects = self.store.products(B, np.arange(len(Z)), backend)[:, :-1]
        halves = with_effects - with_effects.mean(axis=0) - Z @ (B @ B.T) / 2
        left, right = (
            backend.asarray(np.hstack(x), backend.real) for x in ([Z, halves], [halves, Z])
        )
        return self.store.centred_gram(pairs, backend, advance, single) - left @ right.T

    def map(
        self, function: Callable[[Array, Backend], Array], rows: np.ndarray, backend: Backend
    ) -> np.ndarray:
        """Of the rows as they are stored, which is enough for their sizes and for first guesses."""
        return self.store.map(function, rows, backend)

    def cores(
        self, layout: Layout, rows: np.ndarray, basis: np.ndarray, backend: Backend
    ) -> np.ndarray:
        of_effects = layout.profiles(basis, layout.as_stored(self._effects), backend.host)
        found = self.store.cores(layout, rows, basis, backend)
        return found - self._design[rows] @ of_effects[:, : found.shape[1]]

    def subset(self, rows: np.ndarray, plan: MemoryBudget) -> "AdjustedRows":
        return AdjustedRows(self.store.subset(rows, plan), self._design[rows], self._effects)

    def averaged(self, sets: Sequence[np.ndarray], plan: MemoryBudget) -> "AdjustedRows":
        design = np.array([self._design[members].mean(axis=0) for members in sets])
        return AdjustedRows(self.store.averaged(sets, plan), design, self._effects)

    def close(self) -> None:
        self.store.close()
