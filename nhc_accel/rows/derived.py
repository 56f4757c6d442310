"""Rows that are other rows, seen in some way. Nothing is copied."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.rows.interface import ColumnFunction, RowFunction, Rows
from nhc_accel.rows.sparse_rows import sparse_sums
from nhc_accel.support.progress import Advance, no_progress


class PickedRows(Rows):
    """The rows at some ascending positions of `rows`."""

    def __init__(self, rows: Rows, positions: np.ndarray) -> None:
        self.shape = len(positions), rows.shape[1]
        self.dtype = rows.dtype
        self._rows = rows
        self._positions = positions

    def take(self, members: np.ndarray, backend: Backend) -> Array:
        return self._rows.take(self._positions[members], backend)

    def sums(self, sets: Sequence[np.ndarray], backend: Backend) -> Array:
        return self._rows.sums([self._positions[members] for members in sets], backend)

    def combine(self, weights: np.ndarray, members: np.ndarray, backend: Backend) -> Array:
        return self._rows.combine(weights, self._positions[members], backend)

    def map(
        self,
        function: RowFunction,
        members: np.ndarray,
        backend: Backend,
        *,
        is_linear: bool = False,
    ) -> Any:
        return self._rows.map(function, self._positions[members], backend, is_linear=is_linear)

    def gram(
        self,
        off_diagonal: int,
        backend: Backend,
        *,
        single_precision: bool = False,
        advance: Advance = no_progress,
    ) -> Array:
        whole = self._rows.gram(
            off_diagonal, backend, single_precision=single_precision, advance=advance
        )
        return backend.kernels.gather(whole, self._positions, self._positions)

    def products(self, directions: np.ndarray, members: np.ndarray, backend: Backend) -> np.ndarray:
        return self._rows.products(directions, self._positions[members], backend)

    def gram_of(self, function: ColumnFunction, members: np.ndarray, backend: Backend) -> Array:
        return self._rows.gram_of(function, self._positions[members], backend)


class AdjustedRows(Rows):
    """The residuals X - Z B of a linear model of `rows` X. They are never formed, so that sparse
    rows stay sparse.

    Args:
        covariates: Z, (m, c), which may be a SciPy matrix.
        effects: B, (c, width).
    """

    def __init__(self, rows: Rows, covariates: Any, effects: np.ndarray) -> None:
        self.shape = rows.shape
        self.dtype = rows.dtype
        self._rows = rows
        self._covariates = covariates
        self._effects = effects

    def _less_effects(self, rows: Array, covariates: Any, backend: Backend) -> Array:
        fitted = backend.asarray(covariates @ self._effects, backend.real)
        return backend.asarray(rows, backend.real) - fitted

    def take(self, members: np.ndarray, backend: Backend) -> Array:
        rows = self._rows.take(members, backend)
        return self._less_effects(rows, self._covariates[members], backend)

    def sums(self, sets: Sequence[np.ndarray], backend: Backend) -> Array:
        covariates = sparse_sums(self._covariates, sets)
        return self._less_effects(self._rows.sums(sets, backend), covariates, backend)

    def combine(self, weights: np.ndarray, members: np.ndarray, backend: Backend) -> Array:
        combined = self._rows.combine(weights, members, backend)
        return self._less_effects(combined, weights @ self._covariates[members], backend)

    def map(
        self,
        function: RowFunction,
        members: np.ndarray,
        backend: Backend,
        *,
        is_linear: bool = False,
    ) -> Any:
        values = self._rows.map(function, members, backend, is_linear=is_linear)
        if not is_linear:
            return values
        of_effects = to_host(function(self._effects, backend.host))
        return values - self._covariates[members] @ of_effects

    def gram(
        self,
        off_diagonal: int,
        backend: Backend,
        *,
        single_precision: bool = False,
        advance: Advance = no_progress,
    ) -> Array:
        """(X - Z B)(X - Z B)^T = X X^T - Z H^T - H Z^T, with H = X B^T - Z B B^T / 2.

        Centring X B^T adds terms that go with one row alone, and those cancel in any distance.
        """
        Z = self._covariates
        B = self._effects
        XB = self._rows.products(B, np.arange(self.shape[0]), backend)[:, :-1]
        H = XB - XB.mean(axis=0) - self._products_of_effects(Z) / 2
        ZH = backend.asarray(Z @ H.T, backend.real)
        gram = self._rows.gram(
            off_diagonal, backend, single_precision=single_precision, advance=advance
        )
        return gram - (ZH + ZH.T)

    def products(self, directions: np.ndarray, members: np.ndarray, backend: Backend) -> np.ndarray:
        """||x - z B||^2 = ||x||^2 - <z, 2 x B^T - z B B^T>."""
        Z = self._covariates[members]
        B = self._effects
        count = len(directions)
        products = self._rows.products(np.vstack([directions, B]), members, backend)
        with_directions = products[:, :count] - Z @ (B @ directions.T)
        taken_out = (Z * (2 * products[:, count:-1] - self._products_of_effects(Z))).sum(axis=1)
        return np.column_stack([with_directions, products[:, -1] - taken_out])

    def _products_of_effects(self, covariates: Any) -> np.ndarray:
        """Z B B^T."""
        return np.asarray(covariates @ (self._effects @ self._effects.T))
