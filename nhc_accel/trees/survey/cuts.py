"""Ward's tree of the networks, and a score for each of its cuts."""

from functools import cached_property

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import (
    FINEST_SHARE,
    NOISE_FLOOR,
    RARE_FEWEST,
    RARE_LOOSEST,
    RARE_SEPARATION,
    RESIDUAL_POWER,
    SMALLEST_GROUP,
    UNUSUAL_SHARE,
)
from nhc_accel.maths.splits import classical_scaling
from nhc_accel.maths.ward import Dendrogram, ward
from nhc_accel.trees.assembly import Cuts
from nhc_accel.trees.survey.space import has_empty_space

_LEAST_MEASURE = 1e-3


def residual_squares(products: Array, power: float, backend: Backend) -> Array:
    """Squared distances between residuals, each divided by this power of its length."""
    xp, size = backend.xp, products.shape[0]
    lengths = xp.asarray(xp.linalg.diagonal(products), copy=True)
    # Wide enough for long sums in float64, and too narrow to erase real distances in float32.
    noise = max(2.0**-40, 16 * backend.epsilon)
    scales = xp.where(lengths > noise * xp.max(lengths), lengths, xp.inf) ** (-power / 2)
    norms, squares = lengths * scales * scales, backend.empty((size, size))

    def fill(strip: slice) -> None:
        both = norms[strip, None] + norms
        block = both - (2 * scales[strip, None]) * scales * products[strip, :]
        squares[strip, :] = xp.where(block > noise * both, block, 0.0)

    backend.map(fill, backend.strips(size))
    return squares


def shares_parted(dendrogram: Dendrogram) -> np.ndarray:
    """The share of the pairs of points that each cut puts in different clusters."""
    size = len(dendrogram.order)
    return np.cumsum(2 * np.diff(dendrogram.runs).prod(axis=1)) / (size * (size - 1))


def full_clusters(
    dendrogram: Dendrogram, least: int, isolated: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For every cut, how many clusters have at least this size and a point that is not isolated;
    and their share of those points."""
    runs, usual = dendrogram.runs, np.append(0, np.cumsum(~isolated[dendrogram.order]))
    # A split replaces the cluster in the last column by those in the first two.
    first, stop, change = runs[:, [0, 1, 0]], runs[:, [1, 2, 2]], np.array([1, 1, -1])
    members = np.where(stop - first >= least, usual[stop] - usual[first], 0)
    count = (members[0, 2] > 0) + np.cumsum((members > 0) @ change)
    return count, (members[0, 2] + np.cumsum(members @ change)) / usual[-1]


class ScoredCuts:
    """The cuts of Ward's tree of at least two networks. Entry k of a score is for k + 2 clusters.

    A network's residual is the network less the mean of all.

    Attributes:
        effects: each cut's silhouette times its Hubert's gamma, by the residuals' directions.
        measures: four of them, each of which alone favours few clusters or many.
        scores: their geometric mean.
    """

    def __init__(
        self, distances: Array, isolated: np.ndarray, least_size: int, backend: Backend
    ) -> None:
        xp, size = backend.xp, distances.shape[0]
        self._distances, self._least_size, self._backend = distances, least_size, backend
        self._isolated = isolated
        products = classical_scaling(xp.asarray(distances, copy=True), backend)
        cuts = max(1, min(int(FINEST_SHARE * size), size - 1) - 1)

        squares = residual_squares(products, RESIDUAL_POWER, backend)
        self.ward = ward(xp.sqrt(squares), backend)
        silhouettes = self.ward.silhouettes(squares, cuts + 1, backend)[0]
        del squares
        directions = residual_squares(products, 1, backend)
        means, mean_squares, within = self.ward.silhouettes(directions, cuts + 1, backend)

        pairs, parted = size * (size - 1), shares_parted(self.ward)[:cuts]
        flat = xp.reshape(directions, (-1,))
        mean, mean_square = to_host(xp.stack([xp.sum(flat), flat @ flat])).astype(float) / pairs
        spread = np.sqrt(max(mean_square - mean**2, 0) * parted * (1 - parted))
        gammas = (mean * (1 - parted) - within / (size - 1)) / np.maximum(spread, 1e-12)
        self._counts, shares = full_clusters(self.ward, least_size, isolated)
        # A cut that only sets a few odd networks apart says nothing of the rest.
        self._weights = (shares * (self._counts > 1))[:cuts]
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

    @property
    def cuts(self) -> Cuts:
        everyone = np.arange(len(self.ward.order))
        return Cuts(
            everyone, self._distances, self.ward, self.scores * (self.effects > 0), self._isolated
        )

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
        if count == 1 or self._counts[count - 2] < count:
            return None
        stands_clear = heights[count - 2] > NOISE_FLOOR * heights[count - 1]
        smallest = np.diff(self.ward.runs[: count - 1]).min()
        return count if stands_clear and smallest >= SMALLEST_GROUP else None

    def _scatter(self, members: np.ndarray) -> float:
        block = self._backend.kernels.gather(self._distances, members, members)
        return (
            float(to_host(self._backend.xp.sum(block * block))) / len(members) / (len(members) - 1)
        )

    def with_rare_groups(self, count: int) -> tuple[Cuts, int]:
        """The tree and a cut of it, after setting apart any few networks that are as distinct as
        the `count` clusters are. They part too few pairs to show in the scores."""
        cuts, ward, least = self.cuts, self.ward, max(RARE_FEWEST, self._least_size)
        sizes, labels = np.diff(ward.runs), ward.labels(count)
        # The squared distance between the branches' means, less what noise adds to it.
        apart = (ward.heights**2 - np.median(ward.heights) ** 2) * (1 / sizes).sum(axis=1) / 2
        cluster_sizes, smaller = (
            np.bincount(labels)[labels[ward.order[ward.runs[:, 0]]]],
            sizes.min(1),
        )
        is_rare = (smaller >= least) & (smaller <= UNUSUAL_SHARE * cluster_sizes)
        is_rare &= apart >= RARE_SEPARATION * np.median(apart[: count - 1])
        for split in (np.flatnonzero(is_rare[count - 1 :]) + count - 1).tolist():
            tried = ward.brought_forward(split, count)
            rare, host = (
                ward.smaller_branch(split),
                np.flatnonzero(labels == labels[ward.order[ward.runs[split, 0]]]),
            )
            # Unusual networks are far out together too, but also far from each other.
            if self._scatter(rare) > RARE_LOOSEST * self._scatter(np.setdiff1d(host, rare)):
                continue
            if has_empty_space(self._distances, tried.labels(count + 1), self._backend):
                ward, count = tried, count + 1
        return cuts._replace(dendrogram=ward), count
