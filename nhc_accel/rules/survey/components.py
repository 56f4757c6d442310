"""The networks as points in their leading principal components, from D or from passes over rows.

The components are those of the residuals' directions: each network less the mean of all, at length
1. Otherwise a few noisy networks would have a component each.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import SMALL_MATRIX, spans
from nhc_accel.constants import (
    CLEAR_GAP,
    CONTRASTS,
    LANCZOS_STEPS,
    LANCZOS_STEPS_IF_TALL,
    MOST_PROFILES,
    REPRESENTATIVES,
)
from nhc_accel.kernels import Layout
from nhc_accel.method.clusters import members_of, numbered
from nhc_accel.method.distances import squared_residuals
from nhc_accel.method.eigen import few_eigenpairs, leading_pairs_by_products, start_from_a_trait
from nhc_accel.method.k_means import best_centres, k_means, nearest_centres
from nhc_accel.rows.interface import Rows
from nhc_accel.rows.measures import cores_in_contrasts, rough_products

# Squares below this share of the largest are rounding.
_ROUNDING = 1e-7
# Points that must not share a cluster are moved apart by this many times the cloud's radius.
_FAR = 100
# Above this many networks for each pair of nodes, fewer steps of Lanczos' method will do.
_TALL = 4


@dataclass(frozen=True, eq=False)
class ScaledComponents:
    """m networks in q components.

    Each component is scaled by the fourth root of how far its eigenvalue lies above the next after
    the last. So those that stand out count more, but a strong one does not drown the others.
    """

    points: np.ndarray
    """(m, q), with columns that are centred and orthogonal."""

    @classmethod
    def of(cls, values: np.ndarray, vectors: np.ndarray) -> "ScaledComponents":
        """From descending eigenvalues and their unit vectors. The last only sets the floor."""
        excess = values - max(values[-1], 0)
        count = max(1, int(np.count_nonzero(excess > _ROUNDING * values[0])))
        scales = np.maximum(excess[:count], _ROUNDING) ** (1 / 4)
        return cls(vectors[:, :count] * scales)

    @cached_property
    def _scales(self) -> np.ndarray:
        return np.sqrt(np.einsum("rk,rk->k", self.points, self.points))

    @cached_property
    def unit_columns(self) -> np.ndarray:
        return self.points / np.maximum(self._scales, 1e-300)

    @cached_property
    def true_to_scale(self) -> np.ndarray:
        """The points as far apart as the networks are, less the noise: for how clusters nest."""
        return self.points * self._scales

    @cached_property
    def above_noise(self) -> int:
        """How many components stand above the noise, by the last clear gap (after Onatski 2010).

        The j-th eigenvalue of noise is about a - b j^(2/3), so its gaps are seldom wider than b.
        """
        values = self._scales**4
        count = len(values)
        signal_at_most = count * 2 // 3
        if count - signal_at_most < 2:
            return 0
        span = count ** (2 / 3) - (signal_at_most + 1) ** (2 / 3)
        b = (values[signal_at_most] - values[-1]) / span
        clear = np.flatnonzero(-np.diff(values)[:signal_at_most] > CLEAR_GAP * b)
        return int(clear[-1]) + 1 if len(clear) else 0

    @cached_property
    def _by_distance_from_the_mean(self) -> np.ndarray:
        """An order of the networks that does not depend on the one they were given in."""
        leading = self.leading(2)
        return np.argsort(np.vecdot(leading, leading), kind="stable")

    def leading(self, clusters: int) -> np.ndarray:
        """The points in the components above the noise, or in as many as these clusters need."""
        return self.points[:, : max(clusters - 1, self.above_noise)]

    def rough_partition(
        self, count: int, seed: int, within: np.ndarray | None = None
    ) -> np.ndarray:
        """Labels by k-means in the `leading` components.

        There can be fewer than `count` clusters. None has members from two clusters of `within`.
        """
        points = _kept_apart(self.leading(count), within)
        order = self._by_distance_from_the_mean
        step = math.ceil(len(order) / REPRESENTATIVES)
        clusters = [order] if within is None else [order[x] for x in members_of(within[order])]
        representatives = np.concatenate([members[::step] for members in clusters])
        centres = best_centres(points[representatives], count, seed)
        return numbered(nearest_centres(points, centres))

    def polished(self, labels: np.ndarray, within: np.ndarray | None = None) -> np.ndarray:
        """More steps of k-means, in all the components: a weak signal leaks into the later ones."""
        return k_means(_kept_apart(self.points, within), labels)


def _kept_apart(points: np.ndarray, labels: np.ndarray | None) -> np.ndarray:
    """With a further axis, on which the clusters of `labels` lie far apart."""
    if labels is None or not labels.any():
        return points
    far = _FAR * np.sqrt(np.vecdot(points, points).max())
    return np.column_stack([points, far * labels])


def components_from_distances(
    distances: Array, seed: int, backend: Backend, count: int
) -> ScaledComponents:
    """The residuals' Gram matrix is -J (D * D) J / 2, where J takes out means (Gower 1968)."""
    squares = distances * distances

    def times_gram(rows: np.ndarray) -> np.ndarray:
        product = backend.kernels.times_symmetric(backend.asarray(rows, backend.real), squares)
        return to_host(product) / -2

    squared_lengths = squared_residuals(distances, backend)
    return ScaledComponents.of(
        *_of_directions(times_gram, squared_lengths, count, LANCZOS_STEPS, seed)
    )


def components_from_rows(
    rows: Rows, members: np.ndarray, seed: int, backend: Backend, count: int
) -> ScaledComponents:
    """Each product takes two passes. Among very many members, only some set the axes."""
    drawn = np.random.default_rng(seed).permutation(members)[:MOST_PROFILES]
    anchors = _Residuals(rows, np.sort(drawn), backend)
    # Many networks for each pair of nodes leave a wide gap below any component that shows groups.
    is_tall = len(members) > _TALL * rows.shape[1]
    steps = LANCZOS_STEPS_IF_TALL if is_tall else LANCZOS_STEPS
    values, vectors = _of_directions(
        anchors.times_gram, anchors.squared_lengths, count, steps, seed
    )
    if len(vectors) == len(members):
        return ScaledComponents.of(values, vectors)

    # Project the directions of all the members on those axes.
    everyone = _Residuals(rows, members, backend)
    weights = _centred(vectors.T * _inverse_lengths(anchors.squared_lengths))
    along_axes = _centred(anchors.times_gram(weights, everyone))
    along_axes = _centred(along_axes * _inverse_lengths(everyone.squared_lengths))
    return ScaledComponents.of(values, np.linalg.qr(along_axes.T)[0])


def components_of_cores(
    of_edges: ScaledComponents,
    rows: Rows,
    layout: Layout,
    members: np.ndarray,
    seed: int,
    backend: Backend,
) -> ScaledComponents:
    """Those of the members' cores in the contrasts, which show a difference among a few nodes."""
    weights = of_edges.unit_columns[:, :CONTRASTS].T
    points = cores_in_contrasts(weights, rows, layout, members, seed, backend, by_position=False)
    points -= points.mean(axis=0)
    values, axes = few_eigenpairs(points.T @ points, points.shape[1])
    return ScaledComponents.of(values, points @ axes * _inverse_lengths(values))


class _Residuals:
    """Some networks about their mean. Those that are 0/1 are first brought to one norm."""

    def __init__(self, rows: Rows, members: np.ndarray, backend: Backend) -> None:
        self._rows = rows
        self._backend = backend
        self.members = members
        self.scales = np.ones(len(members))
        if rows.dtype.kind == "u":
            norms = rows.products(np.zeros((1, rows.shape[1])), members, backend)[:, -1]
            self.scales = _inverse_lengths(norms)

        mean = to_host(rows.combine(self.scales[None] / len(members), members, backend))
        with_mean, norms = rows.products(mean, members, backend).T
        with_mean = with_mean * self.scales
        self.squared_lengths = norms * self.scales**2 - 2 * with_mean + with_mean.mean()

    def times_gram(self, weights: np.ndarray, others: "_Residuals | None" = None) -> np.ndarray:
        """weights @ X Y^T, where X is these networks, and Y the `others` or these again."""
        others = others or self
        rows = self._rows
        backend = self._backend
        products = np.empty((len(weights), len(others.members)))
        for span in spans(len(weights), backend.work_bytes // (96 * rows.shape[1])):
            rough_weights = (weights[span] * self.scales).astype(np.float32)
            sums = to_host(rows.combine(rough_weights, self.members, backend))
            products[span] = rough_products(rows, sums, others.members, backend).T
        return products * others.scales


def _of_directions(
    times_gram: Callable[[np.ndarray], np.ndarray],
    squared_lengths: np.ndarray,
    count: int,
    steps: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenpairs of the centred Gram matrix of the residuals' directions.

    Args:
        times_gram: gives rows @ G for a Gram matrix G of the networks, about any origin.
        squared_lengths: those of the residuals.
    """
    size = len(squared_lengths)
    scales = _inverse_lengths(squared_lengths)

    def times(rows: np.ndarray) -> np.ndarray:
        weights = _centred(_centred(rows) * scales)
        return _centred(_centred(times_gram(weights)) * scales)

    count = min(count, size)
    if size <= SMALL_MATRIX:
        return few_eigenpairs(times(np.eye(size)), count)
    return leading_pairs_by_products(times, start_from_a_trait(squared_lengths, count, seed), steps)


def _inverse_lengths(squared_lengths: np.ndarray) -> np.ndarray:
    """A network at the mean has no direction, and gets 0."""
    is_nonzero = squared_lengths > _ROUNDING * squared_lengths.max()
    return np.where(is_nonzero, squared_lengths, np.inf) ** -0.5


def _centred(rows: np.ndarray) -> np.ndarray:
    return rows - rows.mean(axis=1, keepdims=True)
