"""A split of 0/1 networks that only the paper's model can confirm.

With independent edges the noise is known, so a spike above it shows in groups too small for the
gap test. Individuals that vary make spikes too. So a split is made only if its two branches,
along the spike, are no wider than the noise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Backend, to_host
from nhc_accel.constants import (
    CHANCE_PEAKS_SIZE,
    MAX_DENSITY_SHARE,
    MEAN_BASIS,
    P_TO_DOUBT,
    P_TO_REFUSE,
    SMALL_GROUP,
    SPIKES,
    WITHIN_LARGE,
    WITHIN_SMALL,
)
from nhc_accel.maths.clusters import cluster_means
from nhc_accel.maths.eigen import DENSE_LIMIT, dominant_basis, is_bounded_by
from nhc_accel.maths.splits import best_cuts
from nhc_accel.maths.tails import log_tracy_widom, wishart_edge
from nhc_accel.trees.features import core_whitener
from nhc_accel.trees.gap.candidates import polished
from nhc_accel.trees.gap.views import Cloud, Views, products_of
from nhc_accel.trees.interface import FitData, Verdict


class _Spike(NamedTuple):
    statistic: float
    log_p: float
    scores: np.ndarray
    """The members along it, in units of the noise."""


def model_split(
    members: np.ndarray, views: Views, data: FitData, backend: Backend
) -> Verdict | None:
    from scipy.special import chdtrc

    size = len(members)
    sets, densities = _whitened_sets(members, views, data, backend)
    log_alpha = math.log(data.options.alpha / max(1, len(sets)))
    spikes = [x for make, dimension in sets for x in _spikes(make(), dimension, log_alpha)]
    if not spikes:
        return None
    points = np.stack([spike.scores for spike in spikes], axis=1)
    best, least = (
        None,
        WITHIN_LARGE + (WITHIN_SMALL - WITHIN_LARGE) * min(1, SMALL_GROUP / size),
    )
    for start in best_cuts(points):
        labels = polished(points, start.astype(np.int64))
        means = cluster_means(points, labels)
        residuals, direction = points - means[labels], means[1] - means[0]
        within = np.sum((residuals @ direction) ** 2) / np.sum((points @ direction) ** 2)
        along = int(np.abs(direction).argmax())
        by_noise = chdtrc(size - 2, np.sum(residuals[:, along] ** 2))
        by_density = np.ptp(cluster_means(densities, labels)) ** 2 / direction[along] ** 2
        doubtful = by_density >= MAX_DENSITY_SHARE or by_noise < P_TO_DOUBT
        clean = within < least * (1 - CHANCE_PEAKS_SIZE / size * doubtful)
        if by_noise > P_TO_REFUSE and clean and np.bincount(labels).min() > 1:
            log_p = spikes[along].log_p + math.log(len(sets))
            best, least = Verdict(True, "spike", spikes[along].statistic, log_p, labels > 0), within
    return best


def fits_the_model(members: np.ndarray, views: Views, data: FitData, backend: Backend) -> bool:
    """Whether these networks vary no more than independent edges would, in any direction."""
    sets, _ = _whitened_sets(members, views, data, backend)
    log_alpha = math.log(data.options.alpha / max(1, len(sets)))
    return not any(_spikes(make(), dimension, log_alpha) for make, dimension in sets)


def _whitened_sets(
    members: np.ndarray, views: Views, data: FitData, backend: Backend
) -> tuple[list[tuple[Callable[[], Cloud], float]], np.ndarray]:
    """Sets of features with unit noise and their dimensions; and the densities in such units.

    Each set is made when it is called for, so that one m x m matrix is held at a time.
    """
    size, host = len(members), backend.host
    counts = to_host(data.edges.sums([members], backend)).astype(np.float32)
    packed = counts * (size - counts) / (size * (size - 1))
    variance = data.layout.as_undirected(packed, backend)[0].astype(np.float64)
    by_nodes = variance.sum(axis=1)
    if not by_nodes.any():
        return [], np.zeros(size)
    mean, seed = data.layout.as_undirected(counts, backend), data.options.random_state
    basis = dominant_basis(mean, MEAN_BASIS, seed, backend, by_position=views.by_position)
    cores, degrees = data.edges.profiles(data.layout, members, basis, backend)

    whitener, dimension, _ = core_whitener(basis, variance, host)
    spread, pairs = np.sqrt(by_nodes), by_nodes.sum() ** 2 / (variance * variance).sum() / 2

    def low_rank() -> Cloud:
        return Cloud(*products_of(cores @ whitener, backend))

    def by_node() -> Cloud:
        products, where = products_of(degrees * (1 / np.where(spread > 0, spread, np.inf)), backend)
        # An edge adds to two degrees, which doubles the variance along `spread`.
        totals = degrees @ (spread > 0).astype(np.float64)
        doubled = where.asarray(totals / np.linalg.norm(spread))
        products -= doubled[:, None] * (doubled / 2)
        return Cloud(products, where)

    def by_pair() -> Cloud:
        cloud = views.edges.of(members)
        cloud.products *= pairs * (size - 1) / max(cloud.scatter(), 1e-300)
        return cloud

    sets = [(low_rank, dimension), (by_node, np.count_nonzero(spread)), (by_pair, pairs)]
    densities = degrees.sum(axis=1)[:, None] / math.sqrt(2 * by_nodes.sum())
    return [(make, float(dimension)) for make, dimension in sets if dimension > 1], densities


def _spikes(cloud: Cloud, dimension: float, log_alpha: float) -> list[_Spike]:
    """The components that stand above the edge of a Wishart(size - 1, dimension) matrix."""
    free, scatter = cloud.size - 1, cloud.scatter()
    centre, scale = wishart_edge(free, dimension)
    freedom = (free - 1) * (dimension - 1)
    if cloud.size > DENSE_LIMIT:
        # Whatever `rest` turns out to be, an eigenvalue up to this is not above the edge.
        edge = centre * max(1, (scatter - centre * max(1, scatter / freedom)) / freedom)
        if is_bounded_by(cloud.products, edge, cloud.backend):
            return []
    values, vectors = cloud.components(SPIKES)
    if not len(values):
        return []
    # Individuals that vary in many ways raise all the eigenvalues, and that is no spike.
    rest = (scatter - values[0]) / freedom
    spikes = []
    for value, vector in zip(values, vectors.T, strict=True):
        statistic = (value / max(1, rest) - centre) / scale
        if statistic <= 0 or (log_p := log_tracy_widom(statistic)) >= log_alpha:
            break
        # The spike's true size, and the share of its eigenvector that is noise (Paul 2007).
        excess = value - dimension - free
        signal = (excess + math.sqrt(max(0, excess**2 - 4 * dimension * free))) / 2
        noise = min(1, free * (signal + dimension) / (signal * (signal + free)))
        spikes.append(_Spike(statistic, log_p, vector * math.sqrt(free / noise)))
    return spikes
