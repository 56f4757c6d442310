"""A split of 0/1 networks that only the paper's model can confirm.

With independent edges the noise is known, so a spike above it shows in groups too small for the
gap test. Individuals that vary make spikes too. So a split is made only if its two branches,
along the spike, are no wider than the noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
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
from nhc_accel.method.clusters import cluster_means
from nhc_accel.method.distances import gram_of_points
from nhc_accel.method.eigen import DENSE_LIMIT, dominant_basis, is_bounded_by
from nhc_accel.method.k_means import k_means
from nhc_accel.method.splits import best_thresholds
from nhc_accel.method.tails import log_tracy_widom, wishart_edge
from nhc_accel.method.whitening import column_products, core_whitener
from nhc_accel.rows.measures import cores_and_degrees
from nhc_accel.rules.gap.views import Cloud, FlatCloud, Views
from nhc_accel.rules.population import Population
from nhc_accel.rules.tree import Verdict
from nhc_accel.support.records import computed_once

_FEATURE_SETS = 3


class _Spike(NamedTuple):
    """An eigenvalue above the edge of the noise."""

    statistic: float
    log_p: float
    scores: np.ndarray
    """The members along its eigenvector, in units of the noise."""


class _Noise(NamedTuple):
    """What independent edges imply for a group. Both arrays are (1, width), in float32."""

    counts: Array
    """How many members have each edge."""
    variances: Array
    holder: Backend


class _OfNodes(NamedTuple):
    spikes: list[list[_Spike] | None]
    """Of the cores, and of the degrees; None for a set that has too few features to test."""
    densities: np.ndarray
    """(g, 1): each member's density, in units of its noise."""


class ModelTest:
    """Holds one group of 0/1 networks against the model. Each part is worked out on first use.

    It looks for spikes in three sets of features: the members' cores, degrees and edges. Each set
    is whitened, so that its noise has unit variance.
    """

    def __init__(self, members: np.ndarray, views: Views, population: Population) -> None:
        self._members = members
        self._views = views
        self._population = population
        self._log_alpha = math.log(population.options.level)

    def fits(self) -> bool:
        """Whether the members vary no more than independent edges would, in any direction."""
        # Most differences show in the edges, often before any row is read or device waited for.
        if len(self._members) <= DENSE_LIMIT and self._is_clear(self._spikes_of_widest_noise()):
            return False
        return not (self._is_clear(self._spikes_of_edges) or self._significant_spikes)

    def _is_clear(self, spikes: list[_Spike] | None) -> bool:
        """Whether the first is significant, however many sets of features can be tested."""
        return any(
            spike.log_p + math.log(_FEATURE_SETS) < self._log_alpha for spike in spikes or ()
        )

    def _spikes_of_widest_noise(self) -> list[_Spike] | None:
        """Those of the edges if each varying pair had a variance of 1/4, and so the pairs were few.

        That is the most noise that the members' scatter allows.
        """
        edge_counts = self._views.cosines.edge_counts
        assert edge_counts is not None
        cloud = self._views.cosines.cloud(self._members)
        total_variance = edge_counts[self._members].mean() * cloud.scatter() / cloud.size
        return _spikes_among_pairs(cloud, 4 * total_variance)

    def split(self) -> Verdict | None:
        """The cleanest 2-means split along the group's spikes; None if none is clean enough."""
        from scipy.special import chdtrc

        spikes = self._significant_spikes
        if not spikes:
            return None
        size = len(self._members)
        points = np.stack([spike.scores for spike in spikes], axis=1)
        densities = self._of_nodes.densities
        best = None
        share_to_beat = WITHIN_LARGE + (WITHIN_SMALL - WITHIN_LARGE) * min(1, SMALL_GROUP / size)
        for start in best_thresholds(points):
            labels = k_means(points, start.astype(np.int64))
            means = cluster_means(points, labels)
            residuals = points - means[labels]
            direction = means[1] - means[0]
            share_within = np.sum((residuals @ direction) ** 2) / np.sum((points @ direction) ** 2)

            # Along the spike that the split follows most, residuals should be chi-squared noise.
            main = int(np.abs(direction).argmax())
            p_of_noise = chdtrc(size - 2, np.sum(residuals[:, main] ** 2))
            density_share = np.ptp(cluster_means(densities, labels)) ** 2 / direction[main] ** 2
            limit = share_to_beat
            if density_share >= MAX_DENSITY_SHARE or p_of_noise < P_TO_DOUBT:
                limit *= 1 - CHANCE_PEAKS_SIZE / size

            if p_of_noise > P_TO_REFUSE and share_within < limit and np.bincount(labels).min() > 1:
                best = Verdict(
                    True, "spike", spikes[main].statistic, spikes[main].log_p, labels > 0
                )
                share_to_beat = share_within
        return best

    @computed_once
    def _significant_spikes(self) -> list[_Spike]:
        """Of all the sets that can be tested, which share alpha. The p-values allow for that."""
        of_each_set = [*self._of_nodes.spikes, self._spikes_of_edges]
        tested = [spikes for spikes in of_each_set if spikes is not None]
        corrected = (
            spike._replace(log_p=spike.log_p + math.log(len(tested)))
            for spikes in tested
            for spike in spikes
        )
        return [spike for spike in corrected if spike.log_p < self._log_alpha]

    @computed_once
    def _noise(self) -> _Noise:
        population = self._population
        size = len(self._members)
        holder = population.layout.holder_of_matrices(population.backend)
        xp = holder.xp
        counts = holder.asarray(population.rows.sums([self._members], population.backend))
        counts = xp.astype(counts, xp.float32)
        variances = counts * (size - counts) / (size * (size - 1))
        return _Noise(counts, variances, holder)

    @computed_once
    def _spikes_of_edges(self) -> list[_Spike] | None:
        """Significant or not. None if too few pairs vary for a test."""
        _, variances, holder = self._noise
        xp = holder.xp
        wide = xp.astype(variances[0, :], holder.real)
        total, of_squares = to_host(xp.stack([xp.sum(wide), wide @ wide])).tolist()
        # Satterthwaite's effective number of pairs, since their variances are unequal.
        pairs = total**2 / max(of_squares, 1e-300)
        return _spikes_among_pairs(self._views.cosines.cloud(self._members), pairs)

    @computed_once
    def _of_nodes(self) -> _OfNodes:
        population = self._population
        layout = population.layout
        backend = population.backend
        counts, packed_variances, holder = self._noise
        (variances,) = layout.as_undirected(packed_variances, holder, holder.real)
        degree_variances = to_host(variances @ (holder.zeros(variances.shape[:1]) + 1))
        if not degree_variances.any():
            return _OfNodes([], np.zeros((len(self._members), 1)))

        total = layout.as_undirected(counts, holder)
        seed = population.options.random_state
        basis = dominant_basis(total, MEAN_BASIS, seed, holder, by_position=self._views.by_position)
        cores, degrees = cores_and_degrees(population.rows, layout, self._members, basis, backend)
        whitener = core_whitener(column_products(holder.asarray(basis), holder), variances, holder)

        of_cores = of_degrees = None
        dimension = float(to_host(whitener.dimension))
        if dimension > 1:
            whitened = cores @ to_host(whitener.matrix)
            of_cores = _spikes(FlatCloud(whitened), dimension)
        varying_nodes = int(np.count_nonzero(degree_variances))
        if varying_nodes > 1:
            of_degrees = _spikes(
                _cloud_of_degrees(degrees, degree_variances, backend), varying_nodes
            )
        densities = degrees.sum(axis=1)[:, None] / math.sqrt(2 * degree_variances.sum())
        return _OfNodes([of_cores, of_degrees], densities)


def _spikes_among_pairs(cloud: Cloud, pairs: float) -> list[_Spike] | None:
    """For edges that vary like this many pairs of one variance; None if those are too few."""
    if pairs <= 1:
        return None
    return _spikes(cloud, pairs, max(cloud.scatter(), 1e-300) / (pairs * (cloud.size - 1)))


def _cloud_of_degrees(degrees: Any, variances: np.ndarray, backend: Backend) -> Cloud:
    """The (g, n) degrees, whitened. `variances` has that of each node's degree."""
    spreads = np.sqrt(variances)
    gram, holder = gram_of_points(degrees * (1 / np.where(spreads > 0, spreads, np.inf)), backend)
    # An edge adds to two degrees, which doubles the variance along `spreads`.
    totals = degrees @ (spreads > 0).astype(np.float64)
    doubled = holder.asarray(totals / np.linalg.norm(spreads))
    gram -= doubled[:, None] * (doubled / 2)
    return Cloud(gram, holder)


def _spikes(cloud: Cloud | FlatCloud, dimension: float, variance: float = 1) -> list[_Spike]:
    """The components that stand above the edge of a Wishart(g - 1, dimension) matrix.

    `variance` is that of the noise in each feature.
    """
    free = cloud.size - 1
    scatter = cloud.scatter() / variance
    centre, scale = wishart_edge(free, dimension)
    residual_freedom = (free - 1) * (dimension - 1)
    if isinstance(cloud, Cloud) and cloud.size > DENSE_LIMIT:
        # Whatever `noise_level` turns out to be, an eigenvalue up to this is not above the edge.
        highest_edge = centre * max(1, scatter / residual_freedom)
        lowest_edge = centre * max(1, (scatter - highest_edge) / residual_freedom)
        if is_bounded_by(cloud.gram, lowest_edge * variance, cloud.backend):
            return []
    values, vectors = cloud.components(SPIKES)
    if not len(values):
        return []
    values = values / variance

    # Individuals that vary in many ways raise all the eigenvalues, and that is no spike.
    noise_level = max(1, (scatter - values[0]) / residual_freedom)
    spikes = []
    for value, vector in zip(values, vectors.T, strict=True):
        statistic = (value / noise_level - centre) / scale
        if statistic <= 0:
            break
        # The spike's true size, and the share of its eigenvector that is noise (Paul 2007).
        excess = value - dimension - free
        signal = (excess + math.sqrt(max(0, excess**2 - 4 * dimension * free))) / 2
        noise_share = min(1, free * (signal + dimension) / (signal * (signal + free)))
        scores = vector * math.sqrt(free / noise_share)
        spikes.append(_Spike(statistic, log_tracy_widom(statistic), scores))
    return spikes
