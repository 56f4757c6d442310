"""Ward's tree of the networks, and a score for each of its cuts."""

from functools import cached_property

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import FINEST_SHARE, NOISE_FLOOR, RESIDUAL_POWER, SMALLEST_GROUP
from nhc_accel.maths.splits import classical_scaling
from nhc_accel.maths.ward import WardCuts

_LEAST_MEASURE = 1e-3


def residual_squares(products: Array, power: float, backend: Backend) -> Array:
    """Squared distances between residuals, each divided by this power of its length."""
    xp, size = backend.xp, products.shape[0]
    lengths = xp.asarray(xp.linalg.diagonal(products), copy=True)
    noise = 4096 * backend.epsilon
    scales = xp.where(lengths > noise * xp.max(lengths), lengths, xp.inf) ** (-power / 2)
    norms, squares = lengths * scales * scales, backend.empty((size, size))

    def fill(strip: slice) -> None:
        both = norms[strip, None] + norms
        block = both - (2 * scales[strip, None]) * scales * products[strip, :]
        squares[strip, :] = xp.where(block > noise * both, block, 0.0)

    backend.map(fill, backend.strips(size))
    return squares


class ScoredCuts:
    """The cuts of Ward's tree of at least two networks. Entry k of a score is for k + 2 clusters.

    A network's residual is the network less the mean of all. Ward's merges run on the host, and
    the rest of the m x m work on the back end.

    Attributes:
        parted: the share of the pairs of networks that each cut puts in different clusters.
        effects: each cut's silhouette times its Hubert's gamma, by the residuals' directions.
        measures: four of them, each of which alone favours few clusters or many.
        scores: their geometric mean.
        solid: how many of a cut's clusters are large enough, and not all isolated networks.
    """

    def __init__(
        self, distances: Array, isolated: np.ndarray, least_size: int, backend: Backend
    ) -> None:
        """`distances` is overwritten."""
        xp, size = backend.xp, distances.shape[0]
        self._backend, self._products = backend, classical_scaling(distances, backend)
        cuts = max(1, min(int(FINEST_SHARE * size), size - 1) - 1)

        squares = residual_squares(self._products, RESIDUAL_POWER, backend)
        self.ward = WardCuts(np.asarray(to_host(xp.sqrt(squares)), np.float64))
        silhouettes = self.ward.silhouettes(squares, cuts + 1, backend)[0]
        del squares
        directions = residual_squares(self._products, 1, backend)
        means, mean_squares, within = self.ward.silhouettes(directions, cuts + 1, backend)

        pairs, halves = size * (size - 1), np.diff(self.ward.runs)
        self.parted = np.cumsum(2 * halves.prod(axis=1)) / pairs
        parted = self.parted[:cuts]
        flat = xp.reshape(directions, (-1,))
        mean, mean_square = to_host(xp.stack([xp.sum(flat), flat @ flat])).astype(float) / pairs
        spread = np.sqrt(max(mean_square - mean**2, 0) * parted * (1 - parted))
        gammas = (mean * (1 - parted) - within / (size - 1)) / np.maximum(spread, 1e-12)
        self.solid, solid_share = self._solid_clusters(isolated, least_size)
        # A cut that only sets a few odd networks apart says nothing of the rest.
        self._weights = (solid_share * (self.solid > 1))[:cuts]
        self.effects = np.maximum(means, 0) * np.clip(gammas, 0, 1) * (self._weights > 0)

        evenness = means / np.sqrt(np.maximum(mean_squares - means**2, _LEAST_MEASURE**2))
        heights = np.append(self.ward.heights, 0)[: cuts + 1]
        jumps = heights[:-1] / np.maximum(heights[1:], _LEAST_MEASURE * heights[0] + 1e-300)
        self.measures = {
            "silhouette": silhouettes,
            "evenness": evenness,
            "share parted": parted,
            "jump": jumps,
        }

    @cached_property
    def scores(self) -> np.ndarray:
        measures = np.maximum(list(self.measures.values()), _LEAST_MEASURE)
        return np.exp(np.log(measures).mean(axis=0)) * self._weights

    def _solid_clusters(self, isolated: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
        """For every cut, their number and their share of the networks that are not isolated."""
        runs, usual = self.ward.runs, np.append(0, np.cumsum(~isolated[self.ward.order]))
        # A split replaces the cluster in the last column by those in the first two.
        first, stop, change = runs[:, [0, 1, 0]], runs[:, [1, 2, 2]], np.array([1, 1, -1])
        members = np.where(stop - first >= least, usual[stop] - usual[first], 0)
        count = (members[0, 2] > 0) + np.cumsum((members > 0) @ change)
        return count, (members[0, 2] + np.cumsum(members @ change)) / usual[-1]

    @property
    def best(self) -> int:
        """The number of clusters of the best-supported cut."""
        return 2 + int(self.scores.argmax())

    @property
    def effect(self) -> float:
        return float(self.effects.max())

    def above_noise(self) -> int | None:
        """The number of clusters that hold nothing but noise, if there plainly are such.

        Merges of noise are all about as high. Those above must stand clear of the highest of them,
        and leave clusters that are large enough to have shown any structure of their own.
        """
        heights = self.ward.heights
        count = 1 + int((heights > NOISE_FLOOR * np.median(heights)).sum())
        if count == 1 or self.solid[count - 2] < count:
            return None
        stands_clear = heights[count - 2] > NOISE_FLOOR * heights[count - 1]
        smallest = np.diff(self.ward.runs[: count - 1]).min()
        return count if stands_clear and smallest >= SMALLEST_GROUP else None

    def agreement(self, clusters: int) -> np.ndarray:
        """The adjusted Rand index of each cut with this one.

        The cuts are nested, so it depends only on the shares of pairs that they keep together.
        """
        together, in_given = 1 - self.parted[: len(self.scores)], 1 - self.parted[clusters - 2]
        finer, coarser = np.minimum(together, in_given), np.maximum(together, in_given)
        return 2 * finer * (1 - coarser) / np.maximum(finer + coarser - 2 * finer * coarser, 1e-12)

    def to_cluster_means(self, labels: np.ndarray) -> np.ndarray:
        """Each residual's mean inner product with each cluster's members, itself left out."""
        backend, sizes, at_home = (
            self._backend,
            np.bincount(labels),
            (np.arange(len(labels)), labels),
        )
        members = backend.asarray(labels[:, None] == np.arange(len(sizes)), backend.real)
        sums = np.array(to_host(self._products @ members), np.float64)
        lengths = to_host(backend.xp.linalg.diagonal(self._products))
        means = sums / sizes
        alone = sizes[labels] == 1
        means[at_home] = np.where(
            alone, lengths, (sums[at_home] - lengths) / (sizes[labels] - 1 + alone)
        )
        return means
