"""A view is the networks as points in one space.

The networks are read on the back end. What is left is m x m or smaller, and stays on the host.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.constants import CONTRAST_BASIS, CONTRASTS
from nhc_accel.kernels import Layout
from nhc_accel.maths.distances import packed_distances
from nhc_accel.maths.eigen import DENSE_LIMIT, dominant_basis, few_eigenpairs, leading_eigenpairs
from nhc_accel.trees.features import projections
from nhc_accel.trees.interface import FitData
from nhc_accel.trees.tree import Decider

# Scatter below this share of the largest, or of the points' own size, is rounding.
_NOISE = 1e-7
_STRIP_ENTRIES = 2**16


class Components(NamedTuple):
    """Principal components: the scatter along each, descending, and unit scores as columns."""

    values: np.ndarray
    vectors: np.ndarray

    def points(self, count: int) -> np.ndarray:
        return self.vectors[:, :count] * np.sqrt(self.values[:count])


def cluster_means(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    sizes = np.bincount(labels)
    return np.dot(np.arange(len(sizes))[:, None] == labels, points) / sizes[:, None]


def squares_apart(products: np.ndarray) -> np.ndarray:
    """Squared distances from inner products; infinite from a point to itself."""
    squares = products.diagonal()[:, None] + products.diagonal() - 2 * products
    np.fill_diagonal(squares, np.inf)
    return squares


class Cloud:
    """Some points, as their inner products about their mean. It takes over `products`."""

    def __init__(self, products: np.ndarray) -> None:
        self._floor = _NOISE**1.5 * max(products.max(), -products.min())
        shares = np.full(len(products), 1 / len(products))
        means = products.dot(shares)
        products -= means
        products -= (means - means.dot(shares))[:, None]
        self.products = products

    def distances(self) -> np.ndarray:
        norms, distances = self.products.diagonal().copy(), np.empty_like(self.products)
        # In strips, so that the transposed entries stay in the cache.
        for strip in spans(len(norms), _STRIP_ENTRIES // len(norms)):
            squares = np.ascontiguousarray(self.products[:, strip]).T + self.products[strip]
            np.subtract(norms[strip, None], squares, out=squares)
            squares += norms
            squares[squares < self._floor] = 0
            np.sqrt(squares, out=distances[strip])
        return distances

    def among_means(self, labels: np.ndarray) -> np.ndarray:
        """The inner products of the clusters' means."""
        return cluster_means(cluster_means(self.products, labels).T, labels)

    def components(self, count: int, host: Backend) -> Components:
        """Lanczos vectors are as uniformly random as exact ones, so they may be rough."""
        count = min(count, len(self.products) - 1)
        if len(self.products) <= DENSE_LIMIT:
            values, vectors = few_eigenpairs(self.products, count)
        else:
            values, vectors = leading_eigenpairs(self.products, count, host, tolerance=1e-2)
        least = max(_NOISE * values[0] if count else 0, self._floor * len(self.products))
        kept = np.count_nonzero(values > least)
        return Components(values[:kept], vectors[:, :kept].copy())


class View(NamedTuple):
    test: str
    """What a node records of a split that was found here."""
    size: int
    products: Callable[[np.ndarray], np.ndarray]
    """A new matrix of inner products among these networks, about any origin."""
    is_of_estimates: bool = False
    """Whether it is D, which the paper splits by an eigenvector."""

    def of(self, members: np.ndarray) -> Cloud:
        return Cloud(self.products(members))

    def everyone(self) -> Cloud:
        return self.of(np.arange(self.size))


class Views(NamedTuple):
    edges: View
    """Every pair of nodes, with each network scaled to length 1."""
    others: list[View]
    edge_counts: np.ndarray
    squares: np.ndarray
    """Each network's sum of squared weights, over its edges."""


def views_of(data: FitData, backend: Backend) -> Views:
    m, layout = data.edges.shape[0], data.layout
    host, everyone = backend.host, np.arange(m)
    counts, norms = data.edges.map(partial(_sizes, layout), everyone, backend)[:, [0, -1]].T
    D = data.host_distances
    raw = to_host(packed_distances(data.edges, layout, backend)) if data.smoothed else D
    cosines = _cosines(raw * (2**0.5 / layout.distance_scale), norms)
    edges = View(
        Decider.GAP_IN_EDGES, m, lambda members: host.kernels.gather(cosines, members, members)
    )
    others = []
    if data.smoothed or data.is_binary:
        gather = partial(host.kernels.gather, D)
        others.append(View("gap in distances", m, lambda x: gather(x, x) ** 2 / -2, True))

    # A difference among a few nodes drowns among all the edges. The top components point to it.
    scores = edges.everyone().components(CONTRASTS, host).vectors
    if scores.size:
        lengths = np.sqrt(np.where(norms > 0, norms, 1))
        contrasts = data.edges.combinations(scores.T / lengths, everyone, backend)
        basis = dominant_basis(
            layout.as_undirected(contrasts, backend), CONTRAST_BASIS, data.options.random_state
        )
        # A 0/1 network's squared norm is its density, which varies among any individuals.
        cores = projections(data.edges, layout, everyone, basis, backend)[0] / lengths[:, None] ** 2
        others.append(
            View("gap in contrasts", m, lambda members: cores[members] @ cores[members].T)
        )
    return Views(edges, others, counts / 2, norms / 2)


def _sizes(layout: Layout, packed: Array, backend: Backend) -> Array:
    """Twice each row's non-zero entries and its squared norm; one column if they are equal."""
    xp = backend.xp
    if packed.dtype == xp.uint8:
        return xp.sum(layout.degrees(packed, backend), axis=1, keepdims=True)
    weights = xp.astype(packed, backend.real)
    counts = xp.sum(xp.astype(packed != 0, xp.uint8), axis=1, dtype=xp.int32)
    return 2 * xp.stack(
        [xp.astype(counts, backend.real), xp.sum(weights * weights, axis=1)], axis=1
    )


def _cosines(distances: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """From Frobenius distances, which are overwritten. Empty networks resemble only each other."""
    products = np.asarray(distances, np.float64)
    products *= products
    products -= norms[:, None]
    products -= norms
    empty = norms == 0
    scale = ~empty / np.sqrt(norms + empty)
    products *= scale[:, None] / -2
    products *= scale
    products[np.ix_(empty, empty)] = 1
    np.fill_diagonal(products, 1)
    return products
