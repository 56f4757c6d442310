"""Ward's tree of the networks, a score for each of its cuts, and the clustering at a cut."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import (
    CLEAR_EVENNESS,
    FINEST_SHARE,
    LEADING_COMPONENTS,
    MOST_AGREEMENT,
    MOST_LEVELS,
    NOISE_FLOOR,
    RARE_FEWEST,
    RARE_LOOSEST,
    RARE_SEPARATION,
    RESIDUAL_POWER,
    SMALLEST_GROUP,
    UNUSUAL_SHARE,
)
from nhc_accel.method.clusters import nearest_among, numbered
from nhc_accel.method.distances import residual_distances, squared_residuals
from nhc_accel.method.empty_space import has_empty_space
from nhc_accel.method.ward import Dendrogram, ward
from nhc_accel.options import Options
from nhc_accel.rules.clustering import Clustering, Cuts, assembled
from nhc_accel.rules.tree import Decider, StopReason, Verdict, untested

_LEAST_MEASURE = 1e-3


class ScoredCuts:
    """The cuts of Ward's tree of at least two networks. Entry k of a score is for k + 2 clusters.

    A network's residual is the network less the mean of all. The tree is grown on damped residuals,
    each divided by the root of its length. A residual's direction is the residual at length 1.

    Attributes:
        effects: how much each cut shows: its silhouette times its Hubert's gamma, by directions.
        measures: four measures of each cut, each of which alone favours few clusters or many.
            "silhouette" is by the damped residuals. "evenness" is the mean silhouette by directions
            over its standard deviation. "share parted" is that of the pairs of networks. "jump" is
            the height of the cut's last split over that of the next.
    """

    def __init__(
        self, distances: Array, is_isolated: np.ndarray, least_size: int, backend: Backend
    ) -> None:
        size = distances.shape[0]
        self._distances = distances
        self._is_isolated = is_isolated
        self._least_size = least_size
        self._backend = backend
        most_clusters = max(2, min(int(FINEST_SHARE * size), size - 1))
        count = most_clusters - 1

        # One matrix serves in turn for the damped residuals, their squares, and the directions'.
        among_residuals = partial(
            residual_distances, distances, squared_residuals(distances, backend)
        )
        matrix = among_residuals(RESIDUAL_POWER, backend, squared=False)
        self.dendrogram = ward(matrix, backend)
        damped = among_residuals(RESIDUAL_POWER, backend, squared=True, room=matrix)
        silhouettes, _, _ = self.dendrogram.silhouettes(damped, most_clusters, backend)
        directions = among_residuals(1, backend, squared=True, room=matrix)
        means, mean_squares, within = self.dendrogram.silhouettes(
            directions, most_clusters, backend
        )
        parted = self.dendrogram.shares_parted()[:count]

        # A cut that only sets a few odd networks apart says nothing of the rest.
        self._full_clusters, shares = self.dendrogram.full_clusters(least_size, is_isolated)
        self._weights = np.where(self._full_clusters > 1, shares, 0)[:count]
        gammas = _huberts_gammas(directions, within, parted, backend)
        self.effects = np.where(self._weights > 0, np.maximum(means, 0) * np.clip(gammas, 0, 1), 0)

        heights = np.append(self.dendrogram.heights, 0)[: count + 1]
        self.measures = {
            "silhouette": silhouettes,
            "evenness": means / np.sqrt(np.maximum(mean_squares - means**2, _LEAST_MEASURE**2)),
            "share parted": parted,
            "jump": heights[:-1] / np.maximum(heights[1:], _LEAST_MEASURE * heights[0] + 1e-300),
        }

    @cached_property
    def scores(self) -> np.ndarray:
        """The geometric mean of the measures, times the share of networks in full clusters."""
        measures = np.maximum(list(self.measures.values()), _LEAST_MEASURE)
        return np.exp(np.log(measures).mean(axis=0)) * self._weights

    @property
    def cuts(self) -> Cuts:
        points = np.arange(len(self.dendrogram.order))
        scores = np.where(self.effects > 0, self.scores, 0)
        return Cuts(points, self._distances, self.dendrogram, scores, self._is_isolated)

    @property
    def best(self) -> int:
        """The number of clusters of the best-supported cut."""
        return 2 + int(self.scores.argmax())

    @property
    def effect(self) -> float:
        return float(self.effects.max())

    def above_noise(self) -> int | None:
        """The number of clusters, if there plainly are some that hold nothing but noise.

        Merges of noise are all about as high. Those above must stand clear of the highest of them,
        and leave clusters that are large enough to have shown any structure of their own, with
        empty space between.
        """
        heights = self.dendrogram.heights
        count = 1 + int((heights > NOISE_FLOOR * np.median(heights)).sum())
        if count == 1 or self._full_clusters[count - 2] < count:
            return None
        stands_clear = heights[count - 2] > NOISE_FLOOR * heights[count - 1]
        smallest = self.dendrogram.branch_sizes[: count - 1].min()
        if not stands_clear or smallest < SMALLEST_GROUP:
            return None
        labels = self.dendrogram.labels(count)
        return count if has_empty_space(self._distances, labels, self._backend) else None

    def has_many_small_groups(self) -> bool:
        """Whether the best cut has empty space, and more clusters than a few components could show.

        Such a cut parts nearly all pairs of networks, so its effect is small however clear it is.
        """
        if self.best <= LEADING_COMPONENTS // 2:
            return False
        if self.measures["evenness"][self.best - 2] < CLEAR_EVENNESS:
            return False
        return has_empty_space(self._distances, self.dendrogram.labels(self.best), self._backend)

    def with_rare_groups(self, count: int) -> tuple[Cuts, int]:
        """The tree and its number of clusters, once rare groups are added to the cut into `count`.

        A rare group is a few networks that are as distinct as those clusters are. It parts too few
        pairs to show in the scores.
        """
        dendrogram = self.dendrogram
        labels = dendrogram.labels(count)
        for split in self._splits_of_rare_groups(count):
            rare = dendrogram.smaller_branch(split)
            first_point = dendrogram.order[dendrogram.splits[split, 0]]
            rest = np.setdiff1d(np.flatnonzero(labels == labels[first_point]), rare)
            # Unusual networks are far out together too, but also far from each other.
            if self._mean_square(rare) > RARE_LOOSEST * self._mean_square(rest):
                continue
            rearranged = dendrogram.brought_forward(split, count)
            if has_empty_space(self._distances, rearranged.labels(count + 1), self._backend):
                dendrogram = rearranged
                count += 1
        return replace(self.cuts, dendrogram=dendrogram), count

    def _splits_of_rare_groups(self, count: int) -> list[int]:
        """The splits below the cut into `count` that set a few distinct networks apart."""
        dendrogram = self.dendrogram
        sizes = dendrogram.branch_sizes
        heights = dendrogram.heights
        # The squared distance between the branches' means, less what noise adds to it.
        apart = (heights**2 - np.median(heights) ** 2) * (1 / sizes).sum(axis=1) / 2
        labels = dendrogram.labels(count)
        first_points = dendrogram.order[dendrogram.splits[:, 0]]
        size_of_its_cluster = np.bincount(labels)[labels[first_points]]

        smaller = sizes.min(axis=1)
        is_rare = smaller >= max(RARE_FEWEST, self._least_size)
        is_rare &= smaller <= UNUSUAL_SHARE * size_of_its_cluster
        is_rare &= apart >= RARE_SEPARATION * np.median(apart[: count - 1])
        is_rare[: count - 1] = False
        return np.flatnonzero(is_rare).tolist()

    def _mean_square(self, members: np.ndarray) -> float:
        """The mean squared distance between two of these networks."""
        block = self._backend.kernels.gather(self._distances, members, members)
        total = float(to_host(self._backend.xp.sum(block * block)))
        return total / len(members) / (len(members) - 1)


def _huberts_gammas(
    distances: Array, within: np.ndarray, parted: np.ndarray, backend: Backend
) -> np.ndarray:
    """For each cut, the correlation over pairs of points between being parted and their distance.

    Args:
        within: for each cut, a point's mean summed distance to the members of its own cluster.
        parted: for each cut, the share of the pairs that it parts.
    """
    xp = backend.xp
    size = distances.shape[0]
    entries = xp.reshape(distances, (-1,))
    sums = to_host(xp.stack([xp.sum(entries), entries @ entries])).astype(float)
    mean, mean_square = sums / (size * (size - 1))
    covariances = mean * (1 - parted) - within / (size - 1)
    spreads = np.sqrt(max(mean_square - mean**2, 0) * parted * (1 - parted))
    return covariances / np.maximum(spreads, 1e-12)


def offered_counts(dendrogram: Dendrogram, scores: np.ndarray, count: int) -> list[int]:
    """The levels' numbers of clusters: `count`, and then other cuts in turn.

    Each is the best by score^2 (1 - a), where a is its highest agreement with a level so far.
    """
    counts = [count]
    agreement = np.zeros(len(scores))
    while len(counts) < MOST_LEVELS:
        if counts[-1] > 1:
            agreement = np.maximum(agreement, dendrogram.agreement(counts[-1])[: len(scores)])
        worth = np.where(agreement <= MOST_AGREEMENT, scores**2 * (1 - agreement), 0)
        if not worth.any():
            break
        counts.append(2 + int(worth.argmax()))
    return counts


def clustering_at(
    cuts: Cuts, count: int, options: Options, backend: Backend, verdict_if_whole: Verdict
) -> Clustering:
    """The cut into `count` clusters, and its levels. It marks no outliers.

    The points of clusters that are too small, or all isolated, follow their nearest other point at
    every level, so the levels stay nested. If one cluster is left, it records `verdict_if_whole`.
    """
    dendrogram = cuts.dendrogram
    assert dendrogram is not None
    assert cuts.scores is not None
    stand_ins = _stand_ins(cuts, dendrogram.labels(count), options.min_cluster_size, backend)

    def paths_at(clusters: int) -> np.ndarray:
        paths = dendrogram.paths(clusters)[0][stand_ins[cuts.points]]
        if options.max_depth is None:
            return paths
        return np.array([path[: options.max_depth] for path in paths], object)

    level_with: dict[int, np.ndarray] = {}
    for clusters in offered_counts(dendrogram, cuts.scores, count):
        level = numbered(paths_at(clusters))
        sizes = np.bincount(level)
        if len(sizes) == 1 or sizes.min() >= options.min_cluster_size:
            level_with[len(sizes)] = level

    paths = paths_at(count)
    _, heights = dendrogram.paths(count)
    verdicts = {path: Verdict(True, Decider.WARD, height) for path, height in heights.items()}
    leaves = set(paths)
    for leaf in leaves:
        verdicts[leaf] = untested(
            StopReason.MAX_DEPTH if leaf in heights else StopReason.AT_THE_CUT
        )
    if len(leaves) == 1:
        verdicts[paths[0]] = verdict_if_whole
    clustering = assembled(paths, verdicts, [level_with[k] for k in sorted(level_with)])
    return replace(clustering, cuts=cuts)


def _stand_ins(cuts: Cuts, labels: np.ndarray, least_size: int, backend: Backend) -> np.ndarray:
    """For each point, the one whose place in the tree it takes: itself, if its cluster is full."""
    assert cuts.is_isolated is not None
    is_full = (np.bincount(labels) >= least_size) & (np.bincount(labels, ~cuts.is_isolated) > 0)
    stays = is_full[labels]
    stand_ins = np.arange(len(labels))
    if stays.any() and not stays.all():
        distances = backend.asarray(cuts.distances, backend.real)
        stand_ins[~stays] = nearest_among(distances, stand_ins[~stays], stand_ins[stays], backend)
    return stand_ins
