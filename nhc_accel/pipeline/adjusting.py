"""Takes nuisances out of the prepared networks, by least squares.

Correlations are first whitened by the mean of their batch, and replaced by their logarithms. That
moves each batch to the same place on the manifold of such matrices (Zanini et al. 2018), where
differences can be added and subtracted.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import WHITENING_SHRINKAGE
from nhc_accel.execution.store import RowStore
from nhc_accel.intake.preparation import Preparation
from nhc_accel.pipeline.study import Nuisances


class Adjustment(NamedTuple):
    """What a fit took out. The effects have a row for each column of the design."""

    effects: np.ndarray
    given_effects: np.ndarray
    """In the user's units."""
    batch_means: np.ndarray | None = None
    """Of correlations: a packed row for each level of the finest category."""


class Batches(NamedTuple):
    """Which mean each correlation matrix is whitened by."""

    numbers: np.ndarray
    known_means: np.ndarray | None = None
    """Those of the first batches, from an earlier fit."""

    @classmethod
    def of(
        cls, fitted: Nuisances, new: Nuisances, known_means: np.ndarray | None = None
    ) -> "Batches":
        if (name := fitted.finest) is None:
            return cls(np.zeros(len(next(iter(new.values.values()))), np.int64), known_means)
        levels = [*fitted.categories[name], *np.setdiff1d(new.values[name], fitted.values[name])]
        number_of = {level: k for k, level in enumerate(levels)}
        return cls(np.array([number_of[level] for level in new.values[name]]), known_means)

    def means(
        self, packed: RowStore, preparation: Preparation, odd: np.ndarray, backend: Backend
    ) -> np.ndarray:
        count = max(
            self.numbers.max() + 1, 0 if self.known_means is None else len(self.known_means)
        )
        members = (self.numbers == np.arange(count)[:, None]) & ~odd
        shares = members / np.maximum(members.sum(axis=1, keepdims=True), 1)
        convert = partial(_correlations, preparation)
        means = np.array(
            to_host(packed.converted_combinations(convert, odd, shares, backend)), float
        )
        if self.known_means is not None:
            means[: len(self.known_means)] = self.known_means
        return means


def _correlations(preparation: Preparation, rows: Array, _: np.ndarray, backend: Backend) -> Array:
    xp, found = backend.xp, backend.xp.astype(preparation.correlations(rows, backend), backend.real)
    # Weights that are not finite are refused once all are read.
    return xp.where(xp.isfinite(found), found, 0.0)


def _shrunk(packed: Array, backend: Backend) -> Array:
    pairs = backend.kernels.unpack(packed)
    return (1 - WHITENING_SHRINKAGE) * pairs + backend.eye(pairs.shape[-1])


def _of_eigenvalues(matrices: Array, power: float | None, backend: Backend) -> Array:
    """This power of each matrix, or with None its logarithm."""
    xp, (values, vectors) = backend.xp, backend.linalg("eigh", matrices)
    least = WHITENING_SHRINKAGE / (matrices.shape[-1] if power is None else 1)
    values = xp.where(values > least, values, least)
    return (vectors * (xp.log(values) if power is None else values**power)[:, None, :]) @ vectors.mT


def whiteners_of(means: np.ndarray, backend: Backend) -> np.ndarray:
    return to_host(
        _of_eigenvalues(_shrunk(backend.asarray(means, backend.real), backend), -0.5, backend)
    )


def whitened(
    preparation: Preparation, whiteners: np.ndarray, rows: Array, backend: Backend
) -> Array:
    """The packed logarithm of W C W without its diagonal, for each row C and its own W."""
    W = backend.asarray(whiteners, backend.real)
    moved = W @ _shrunk(_correlations(preparation, rows, whiteners, backend), backend) @ W
    logarithms = backend.kernels.pack(_of_eigenvalues(moved, None, backend))
    logarithms[:, preparation.layout.pairs :] = 0
    return backend.xp.astype(logarithms, backend.xp.float32)


def least_squares(design: np.ndarray, odd: np.ndarray) -> np.ndarray:
    """The weights that give the effects from the rows. The `odd` networks have no say."""
    weights = np.zeros(design.shape[::-1])
    weights[:, ~odd] = np.linalg.pinv(design[~odd] - design[~odd].mean(axis=0), rtol=1e-9)
    return weights
