"""Three whitened views of a group's networks, for the spike test.

Each is linear in the edges, so its covariance under one population follows from the edges'
variances V. After whitening, the features of g networks are close to g x d white noise.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.maths.diagonals import level_diagonal
from nhc_accel.maths.eigen import leading_eigenpairs
from nhc_accel.trees.interface import Group

BASIS_SIZE = 6
_COMPONENTS = 8


class Spectrum(NamedTuple):
    """The top of one feature set's Gram matrix, on the host."""

    values: np.ndarray
    scores: np.ndarray
    """(g, len(values)): the networks along the principal components."""
    dimension: float
    kurtosis: float
    """Mean excess kurtosis of a feature; rare edges make it large."""


def _mean_and_variance(group: Group) -> tuple[Array, Array]:
    """Packed; the variance is unbiased, and exactly 0 where all networks agree."""
    size = group.size
    counts = group.backend.xp.astype(group.edge_sum(), group.backend.real)
    return counts / size, counts * (size - counts) / (size * (size - 1))


def node_spectra(group: Group) -> dict[str, Spectrum]:
    """Of U^T A U, U the leading eigenvectors of the group's mean, and of the degrees."""
    backend, n = group.backend, group.n_nodes
    mean, variance = (backend.kernels.unpack(x[None, :])[0, ...] for x in _mean_and_variance(group))
    _, basis = leading_eigenpairs(
        mean @ mean,
        min(BASIS_SIZE, n),
        backend,
        seed=group.data.options.random_state,
        tolerance=1e-4,
    )
    del mean
    found = group.data.edges.profiles(group.data.layout, group.members, to_host(basis), backend)
    cores, degrees = (backend.asarray(features, backend.real) for features in found)
    return {
        "low-rank": _spectrum(cores, *_whiten_projections(basis, variance, backend), group),
        "degrees": _spectrum(degrees, *_whiten_degrees(variance, backend), group),
    }


def _fourth_cumulant(variance: Array, leverage: Array, backend: Backend) -> Array:
    """Summed over the whitened features; an edge's leverage is its squared length among them."""
    return backend.xp.sum(variance * (1 - 6 * variance) * leverage**2) / 2


def _regrouped(matrix: Array, backend: Backend) -> Array:
    """Entry [ac, bd] to [ab, cd]."""
    xp, k = backend.xp, math.isqrt(matrix.shape[0])
    return xp.reshape(xp.permute_dims(xp.reshape(matrix, (k,) * 4), (0, 2, 1, 3)), (k * k, k * k))


def core_whitener(basis: Array, variance: Array, backend: Backend) -> tuple[Array, Array, Array]:
    """What whitens U^T A U, the dimensions that it keeps, and the products of U's columns."""
    xp = backend.xp
    n, k = basis.shape
    products = xp.reshape(basis[:, :, None] * basis[:, None, :], (n, k * k))
    one_way = xp.reshape(_regrouped(products.T @ variance @ products, backend), (k * k, k, k))
    values, vectors = backend.linalg("eigh", xp.reshape(one_way + one_way.mT, (k * k, k * k)))
    # A direction that no varying edge reaches has only rounding in it.
    kept = values > backend.epsilon**0.5 * xp.max(variance)
    scales = xp.astype(kept, backend.real) / xp.sqrt(xp.where(kept, values, xp.ones_like(values)))
    return vectors * scales, xp.sum(xp.astype(kept, backend.real)), products


def _whiten_projections(
    basis: Array, variance: Array, backend: Backend
) -> tuple[Array, Array, Array]:
    whitener, dimension, products = core_whitener(basis, variance, backend)
    leverage = 4 * (products @ _regrouped(whitener @ whitener.T, backend)) @ products.T
    return whitener, dimension, _fourth_cumulant(variance, leverage, backend)


def _whiten_degrees(variance: Array, backend: Backend) -> tuple[Array, Array, Array]:
    xp = backend.xp
    by_node = xp.sum(variance, axis=1)
    varies = xp.astype(by_node > 0, backend.real)
    # The ridge serves bipartite networks, whose degrees are linearly dependent.
    diagonal = by_node * (1 + 4 * backend.epsilon**0.5) + (1 - varies)
    covariance = variance + backend.eye(by_node.shape[0]) * diagonal
    whitener = backend.linalg("inv", backend.linalg("cholesky", covariance)).T
    del covariance
    leverage = whitener @ whitener.T
    precision = xp.asarray(xp.linalg.diagonal(leverage), copy=True)
    leverage = 2 * leverage + precision[:, None] + precision[None, :]
    return whitener, xp.sum(varies), _fourth_cumulant(variance, leverage, backend)


def _spectrum(
    features: Array, whitener: Array, dimension: Array, cumulant: Array, group: Group
) -> Spectrum:
    backend, xp = group.backend, group.backend.xp
    white = (features - xp.mean(features, axis=0)) @ whitener
    count = min(_COMPONENTS, *white.shape)
    wide = white.shape[0] <= white.shape[1]
    values, vectors = leading_eigenpairs(
        white @ white.T if wide else white.T @ white,
        count,
        backend,
        seed=group.data.options.random_state,
        tolerance=1e-6,
    )
    scores = vectors * xp.sqrt(xp.abs(values)) if wide else white @ vectors
    summary = to_host(xp.concat([xp.stack([dimension, cumulant]), values])).astype(np.float64)
    kurtosis = max(0.0, summary[1] / max(summary[0], 1))
    return Spectrum(summary[2:], to_host(scores), summary[0], kurtosis)


def _whitened(mean: Array, scale: Array, block: Array, columns: slice, backend: Backend) -> Array:
    block = backend.xp.astype(block, backend.real)
    block -= backend.asarray(mean[columns])
    block *= backend.asarray(scale[columns])
    return block


def edge_spectrum(group: Group) -> Spectrum:
    """Of the edges themselves. Costs g^2 n^2."""
    backend, xp, edges = group.backend, group.backend.xp, group.data.edges
    mean, variance = _mean_and_variance(group)
    varies = xp.astype(variance > 0, backend.real)
    precision = varies / (variance + (1 - varies))
    products = edges.gram(group.members, partial(_whitened, mean, xp.sqrt(precision)), backend)
    # A rare edge inflates only its own network's norm. Equal norms remove that heavy tail, and
    # the networks' agreement with each other stays.
    level_diagonal(products, 1.0, backend)
    values, vectors = leading_eigenpairs(
        products, 1, backend, seed=group.data.options.random_state, tolerance=1e-6
    )
    totals = xp.stack([values[0], xp.sum(varies), xp.sum(precision)])
    top, dimension, precisions = to_host(totals).tolist()
    kurtosis = max(0.0, precisions / max(dimension, 1) - 6)
    return Spectrum(np.array([top]), to_host(vectors) * abs(top) ** 0.5, dimension, kurtosis)
