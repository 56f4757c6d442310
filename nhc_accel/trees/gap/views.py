"""A view is the networks as points in one space.

Whatever is m x m stays on the back end, and the host gets a few numbers for each network.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.constants import CONTRAST_BASIS, CONTRASTS
from nhc_accel.maths.clusters import block_means, block_of
from nhc_accel.maths.distances import packed_distances
from nhc_accel.maths.eigen import DENSE_LIMIT, dominant_basis, few_eigenpairs, leading_eigenpairs
from nhc_accel.trees.interface import FitData
from nhc_accel.trees.tree import Decider

# Scatter below this share of the largest, or of the points' own size, is rounding.
_NOISE = 1e-7


class Components(NamedTuple):
    """Principal components: the scatter along each, descending, and unit scores as columns."""

    values: np.ndarray
    vectors: np.ndarray

    def points(self, count: int) -> np.ndarray:
        return self.vectors[:, :count] * np.sqrt(self.values[:count])


class Cloud:
    """Some points, as their inner products about their mean. It takes over `products`."""

    def __init__(self, products: Array, backend: Backend) -> None:
        xp, self.size, self.backend = backend.xp, products.shape[0], backend
        largest = xp.maximum(xp.max(products), -xp.min(products))
        self._floor = _NOISE**1.5 * float(to_host(largest))
        means = xp.mean(products, axis=0)
        products -= means
        products -= (means - xp.mean(means))[:, None]
        self.products = products

    def of(self, members: np.ndarray) -> "Cloud":
        return Cloud(*block_of(self.products, members, self.backend))

    def scatter(self) -> float:
        xp = self.backend.xp
        return float(to_host(xp.sum(xp.linalg.diagonal(self.products))))

    @cached_property
    def distances(self) -> Array:
        backend, xp, products = self.backend, self.backend.xp, self.products
        norms = xp.asarray(xp.linalg.diagonal(products), copy=True)
        distances = backend.empty((self.size, self.size))

        def fill(strip: slice) -> None:
            squares = norms[strip, None] - (products[:, strip].T + products[strip, :])
            squares += norms
            distances[strip, :] = xp.sqrt(xp.where(squares < self._floor, 0.0, squares))

        backend.map(fill, spans(self.size, backend.block_bytes // (8 * self.size)))
        return distances

    def forget_distances(self) -> None:
        """To free their memory. They are formed again if they are needed."""
        vars(self).pop("distances", None)

    def among_means(self, labels: np.ndarray) -> np.ndarray:
        """The inner products of the clusters' means."""
        return block_means(self.products, labels, self.backend)

    def components(self, count: int) -> Components:
        """Lanczos vectors are as uniformly random as exact ones, so they may be rough."""
        count = min(count, self.size - 1)
        if self.size <= DENSE_LIMIT:
            values, vectors = few_eigenpairs(to_host(self.products), count)
        else:
            pairs = leading_eigenpairs(self.products, count, self.backend, tolerance=1e-2)
            values, vectors = map(to_host, pairs)
        least = max(_NOISE * values[0] if count else 0, self._floor * self.size)
        kept = np.count_nonzero(values > least)
        return Components(values[:kept], vectors[:, :kept].copy())


class View(NamedTuple):
    test: str
    """What a node records of a split that was found here."""
    products: Callable[[np.ndarray], tuple[Array, Backend]]
    """A new matrix of inner products among these networks, about any origin, and where it is."""
    is_of_estimates: bool = False
    """Whether it is D, which the paper splits by an eigenvector."""

    def of(self, members: np.ndarray) -> Cloud:
        return Cloud(*self.products(members))


class Cosines(NamedTuple):
    """The networks with each scaled to length 1, as their inner products on `backend`."""

    products: Array
    backend: Backend
    edge_counts: np.ndarray | None
    norms: np.ndarray | None
    """Twice each one's sum of squared weights. Both are None where only D is known."""

    @property
    def view(self) -> View:
        return View(Decider.GAP_IN_EDGES, partial(block_of, self.products, backend=self.backend))

    def everyone(self) -> Cloud:
        return self.view.of(np.arange(self.products.shape[0]))

    def among(self, members: np.ndarray) -> "Cosines":
        if len(members) == self.products.shape[0]:
            return self
        sizes = (None if x is None else x[members] for x in (self.edge_counts, self.norms))
        return Cosines(*block_of(self.products, members, self.backend), *sizes)


class Views(NamedTuple):
    cosines: Cosines
    others: list[View]
    by_position: bool
    """As for `dominant_basis`."""

    @property
    def edges(self) -> View:
        """Every pair of nodes, with each network scaled to length 1."""
        return self.cosines.view


def cosines_of(data: FitData, backend: Backend) -> Cosines:
    where, layout = backend.for_exact_matrix(data.size), data.layout
    if data.only_distances:
        D = where.asarray(data.distances, where.real)
        return Cosines(D * D / -2, where, None, None)
    everyone = np.arange(data.size)
    counts, norms = data.edges.map(layout.sizes, everyone, backend)[:, [0, -1]].T
    D = packed_distances(data.edges, layout, backend) if data.smoothed else data.distances
    frobenius = where.asarray(D, where.real) * (2**0.5 / layout.distance_scale)
    return Cosines(_cosines(frobenius, norms, where), where, counts / 2, norms)


def views_of(cosines: Cosines, data: FitData, backend: Backend, *, by_position: bool) -> Views:
    if cosines.norms is None:
        return Views(cosines, [], by_position)
    where, layout, everyone, others = cosines.backend, data.layout, np.arange(data.size), []
    if data.smoothed or data.is_binary:
        D = where.asarray(data.distances, where.real)
        others.append(View("gap in distances", partial(_from_distances, D, where), True))

    # A difference among a few nodes drowns among all the edges. The top components point to it.
    scores = cosines.everyone().components(CONTRASTS).vectors
    if scores.size:
        lengths = np.sqrt(np.where(cosines.norms > 0, cosines.norms, 1))
        contrasts = data.edges.combinations(scores.T / lengths, everyone, backend)
        matrices, seed = layout.as_undirected(contrasts, backend), data.options.random_state
        basis = dominant_basis(matrices, CONTRAST_BASIS, seed, backend, by_position=by_position)
        # A 0/1 network's squared norm is its density, which varies among any individuals.
        cores = data.edges.cores(layout, everyone, basis, backend) / lengths[:, None] ** 2
        others.append(View("gap in contrasts", lambda x: products_of(cores[x], where)))
    return Views(cosines, others, by_position)


def products_of(points: Any, backend: Backend) -> tuple[Array, Backend]:
    """`points` is a NumPy or a SciPy matrix."""
    where = backend.for_exact_matrix(points.shape[0])
    if not isinstance(points, np.ndarray):
        return where.kernels.sparse_gram(points), where
    placed = where.asarray(points, where.real)
    return placed @ placed.T, where


def _from_distances(D: Array, backend: Backend, members: np.ndarray) -> tuple[Array, Backend]:
    block, where = block_of(D, members, backend)
    block *= block
    block /= -2
    return block, where


def _cosines(products: Array, norms: np.ndarray, backend: Backend) -> Array:
    """From Frobenius distances, which are overwritten. Empty networks resemble only each other."""
    xp, empty, position = backend.xp, norms == 0, backend.arange(len(norms))
    lengths, scales = (backend.asarray(x) for x in (norms, ~empty / np.sqrt(norms + empty)))
    # All the empty networks go by one number.
    identity = xp.where(backend.asarray(empty), -1, position)

    def convert(strip: slice) -> None:
        block = products[strip, :] * products[strip, :] - lengths[strip, None] - lengths
        block *= scales[strip, None] / -2
        products[strip, :] = xp.where(identity[strip, None] == identity, 1.0, block * scales)

    backend.map(convert, backend.strips(len(norms)))
    return products
