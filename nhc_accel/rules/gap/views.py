"""A view is the networks as points in one space. The gap tests look for clusters in three:

    edges       the rows, each scaled to length 1
    distances   points at the distances D, if that is between smoothed or 0/1 networks
    contrasts   the cores U^T A U, in the directions along which the networks differ most

Whatever is m x m stays on the back end, and the host gets a few numbers for each network.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import SMALL_MATRIX, spans
from nhc_accel.constants import COMPONENTS, CONTRASTS
from nhc_accel.method.clusters import block_means, block_of
from nhc_accel.method.distances import cosines_from_distances
from nhc_accel.method.eigen import DENSE_LIMIT, few_eigenpairs, leading_eigenpairs
from nhc_accel.rows.measures import cores_in_contrasts, distances_among
from nhc_accel.rules.population import Population
from nhc_accel.rules.tree import Decider
from nhc_accel.support.records import computed_once

# Scatter below this share of the largest, or of the points' own size, is rounding.
_ROUNDING = 1e-7


class Components(NamedTuple):
    """The leading principal components of g points."""

    values: np.ndarray
    """The scatter along each, descending."""
    vectors: np.ndarray
    """(g, len(values)): the points' scores, as unit columns."""

    def points(self, count: int) -> np.ndarray:
        """The points' coordinates along the first `count`."""
        return self.vectors[:, :count] * np.sqrt(self.values[:count])


class Cloud:
    """Some points, as their Gram matrix about their own mean."""

    def __init__(self, gram: Array, backend: Backend) -> None:
        """`gram` may be about any origin. It is centred in place, and kept."""
        xp = backend.xp
        self.size = gram.shape[0]
        largest = xp.maximum(xp.max(gram), -xp.min(gram))
        self._least_square = _ROUNDING**1.5 * float(to_host(largest))
        # Means as products, which for a small cloud take a fraction of the time of `mean`.
        shares = backend.zeros((self.size,), gram.dtype) + 1 / self.size
        means = shares @ gram
        gram -= means
        gram -= (means - means @ shares)[:, None]
        self.gram = gram
        self.backend = backend

    def among(self, members: np.ndarray) -> "Cloud":
        return Cloud(*block_of(self.gram, members, self.backend))

    def scatter(self) -> float:
        """The sum of the points' squared distances from their mean."""
        xp = self.backend.xp
        return float(to_host(xp.sum(xp.linalg.diagonal(self.gram))))

    @computed_once
    def distances(self) -> Array:
        backend = self.backend
        xp = backend.xp
        norms = xp.asarray(xp.linalg.diagonal(self.gram), copy=True)
        distances = backend.empty((self.size, self.size))

        def fill(strip: slice) -> None:
            squares = norms[strip, None] - (self.gram[:, strip].T + self.gram[strip, :])
            squares += norms
            distances[strip, :] = xp.sqrt(xp.where(squares < self._least_square, 0.0, squares))

        backend.map(fill, spans(self.size, backend.block_bytes // (8 * self.size)))
        return distances

    def forget_distances(self) -> None:
        """Frees their memory. They are formed again if they are needed."""
        vars(self).pop("distances", None)

    def gram_of_means(self, labels: np.ndarray) -> np.ndarray:
        """(K, K): the inner products of the clusters' means."""
        return block_means(self.gram, labels, self.backend)

    def components(self, count: int) -> Components:
        """At most `count` of them. Those that are only rounding are left out."""
        count = min(count, self.size - 1)
        if self.size <= DENSE_LIMIT and count <= COMPONENTS:
            values, vectors = self._usual_eigenpairs
        elif self.size <= DENSE_LIMIT:
            values, vectors = few_eigenpairs(to_host(self.gram), count)
        else:
            # Lanczos vectors are as uniformly random as exact ones, so they may be rough.
            pairs = leading_eigenpairs(self.gram, count, self.backend, tolerance=1e-2)
            values, vectors = map(to_host, pairs)
        return _beyond_rounding(values[:count], vectors, self._least_square * self.size)

    @computed_once
    def _usual_eigenpairs(self) -> tuple[np.ndarray, np.ndarray]:
        return few_eigenpairs(to_host(self.gram), min(COMPONENTS, self.size - 1))


class FlatCloud:
    """`Cloud` for (g, d) NumPy points in a few dimensions, which need no g x g matrix."""

    def __init__(self, points: np.ndarray) -> None:
        self.size = len(points)
        self._least_square = _ROUNDING**1.5 * np.vecdot(points, points).max()
        self._points = points - points.sum(axis=0) / self.size

    def among(self, members: np.ndarray) -> "FlatCloud":
        return FlatCloud(self._points[members])

    def scatter(self) -> float:
        return float(np.vdot(self._points, self._points))

    def components(self, count: int) -> Components:
        points = self._points
        count = min(count, self.size - 1, points.shape[1])
        is_tall = self.size > points.shape[1]
        values, vectors = few_eigenpairs(points.T @ points if is_tall else points @ points.T, count)
        found = _beyond_rounding(values, vectors, self._least_square * self.size)
        if not is_tall:
            return found
        return Components(found.values, points @ found.vectors / np.sqrt(found.values))


def _beyond_rounding(values: np.ndarray, vectors: np.ndarray, least: float) -> Components:
    count = int(np.count_nonzero(values > max(_ROUNDING * values.max(initial=0), least)))
    return Components(values[:count], vectors[:, :count].copy())


class View(NamedTuple):
    test: str
    """What a node records of a split that was found here."""
    cloud: Callable[[np.ndarray], Cloud | FlatCloud]
    """Gives these networks as points."""
    is_of_estimates: bool = False
    """Whether it is D, which the paper splits by an eigenvector."""


@dataclass(frozen=True, eq=False)
class Cosines:
    """The Gram matrix of the networks, with each scaled to length 1."""

    gram: Array
    backend: Backend
    edge_counts: np.ndarray | None
    norms: np.ndarray | None
    """Twice each network's sum of squared weights. Both are None where only D is known."""

    _small_clouds: dict[bytes, Cloud] = field(default_factory=dict)

    def cloud(self, members: np.ndarray | None = None) -> Cloud:
        """Several steps look at each group, so small clouds are kept. Do not write to one."""
        if members is None:
            members = np.arange(self.gram.shape[0])
        key = members.tobytes()
        cloud = self._small_clouds.get(key) or Cloud(*block_of(self.gram, members, self.backend))
        if len(members) <= SMALL_MATRIX:
            self._small_clouds[key] = cloud
        return cloud

    def distances(self) -> tuple[Array, Backend]:
        """D between the scaled networks, and the back end that holds it."""
        cloud = self.cloud()
        return cloud.distances, cloud.backend

    def among(self, members: np.ndarray) -> "Cosines":
        if len(members) == self.gram.shape[0]:
            return self
        gram, backend = block_of(self.gram, members, self.backend)
        if self.edge_counts is None or self.norms is None:
            return Cosines(gram, backend, None, None)
        return Cosines(gram, backend, self.edge_counts[members], self.norms[members])


class Views(NamedTuple):
    cosines: Cosines
    others: list[View]
    by_position: bool
    """How `dominant_basis` starts. The gap rule's released trees need True."""

    @property
    def edges(self) -> View:
        return View(Decider.GAP_IN_EDGES, self.cosines.cloud)


def cosines_of(population: Population) -> Cosines:
    layout = population.layout
    backend = population.backend.for_exact_matrix(population.size)
    if population.only_distances:
        D = backend.asarray(population.distances, backend.real)
        return Cosines(D * D / -2, backend, None, None)

    sizes = population.rows.map(layout.sizes, np.arange(population.size), population.backend)
    edge_counts = sizes[:, 0] / 2
    norms = sizes[:, -1]
    D = population.distances
    if population.is_smoothed:
        D = distances_among(population.rows, layout, population.backend)
    # On the scale of `norms`, where each entry of a row counts twice.
    distances = backend.asarray(D, backend.real) * (2**0.5 / layout.distance_scale)
    return Cosines(cosines_from_distances(distances, norms, backend), backend, edge_counts, norms)


def views_of(cosines: Cosines, population: Population, *, by_position: bool) -> Views:
    if cosines.norms is None:
        return Views(cosines, [], by_position)
    backend = cosines.backend
    others = []
    if population.is_smoothed or population.is_binary:
        D = backend.asarray(population.distances, backend.real)
        cloud = partial(_cloud_from_distances, D, backend)
        others.append(View("gap in distances", cloud, is_of_estimates=True))

    # Most groups are decided before this view's turn, so its points wait until they are needed.
    points = cache(partial(_cores_in_contrasts, cosines, population, by_position))
    others.append(View(Decider.GAP_IN_CONTRASTS, lambda members: FlatCloud(points()[members])))
    return Views(cosines, others, by_position)


def _cores_in_contrasts(cosines: Cosines, population: Population, by_position: bool) -> np.ndarray:
    assert cosines.norms is not None
    scores = cosines.cloud().components(CONTRASTS).vectors
    if not scores.size:
        return np.zeros((population.size, 1))
    lengths = np.sqrt(np.where(cosines.norms > 0, cosines.norms, 1))
    cores = cores_in_contrasts(
        scores.T / lengths,
        population.rows,
        population.layout,
        np.arange(population.size),
        population.options.random_state,
        population.backend,
        by_position=by_position,
    )
    # A 0/1 network's squared norm is its density, which varies among any individuals.
    return cores / lengths[:, None] ** 2


def _cloud_from_distances(D: Array, backend: Backend, members: np.ndarray) -> Cloud:
    """Centring turns -D * D / 2 into a Gram matrix."""
    block, backend = block_of(D, members, backend)
    block *= block
    block /= -2
    return Cloud(block, backend)
