"""The fit that is linear in m: cluster a seeded sample of a group, place the rest, and recurse.

Each cluster is then sampled again, until its sample no longer divides. Last, all its members are
searched for a group that is too rare for a sample. Faint groups are beyond a sample too, so the
default rule seeks those in the principal components of all the members.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.backends.backend import spans
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.constants import (
    MOST_LEVELS,
    MOST_PLACED_CLUSTERS,
    NOISE_FLOOR,
    PROBES,
    RARE_SEPARATION,
    SMALLEST_GROUP,
)
from nhc_accel.design import placing
from nhc_accel.design.exact import Clusterer, left_aside
from nhc_accel.design.n_clusters import cut_in_components
from nhc_accel.design.rare_groups import rare_group
from nhc_accel.method.clusters import intersection, members_of, numbered
from nhc_accel.method.outliers import unusual_above
from nhc_accel.options import Options
from nhc_accel.rows.prepared import PreparedNetworks, with_distances
from nhc_accel.rules import Rule
from nhc_accel.rules.clustering import GROUPS, ONE_POPULATION, Clustering, Cuts, assembled
from nhc_accel.rules.survey.component_cuts import CutsInComponents
from nhc_accel.rules.survey.components import components_from_rows
from nhc_accel.rules.survey.faint import faint_clustering, prefers_components
from nhc_accel.rules.tree import StopReason, Verdict, untested
from nhc_accel.support.progress import progress_bar

Branches: TypeAlias = list[tuple[str, np.ndarray]]
"""The path and the members of each group that is still to be looked at."""

# So that pictures show them, however small a share they are.
_SHOWN_OF_A_CLUSTER = 20
_SHOWN_OUTLIERS = 50


def from_samples(
    cluster: Clusterer, rule: Rule, prepared: PreparedNetworks, options: Options
) -> Clustering:
    """`cluster` of all the networks or, if they are to be fitted so, of samples of them."""
    if prepared.sample_size is None:
        return cluster(prepared, options)
    if (options.n_clusters or 0) > prepared.sample_size:
        raise ValueError(
            f"n_clusters={options.n_clusters} is more than the {prepared.sample_size} networks of "
            "a sample. Raise sample_size."
        )
    return _SampledFit(cluster, rule, prepared, prepared.sample_size, options).run()


def draw(among: np.ndarray, count: int, seed: int, purpose: str) -> np.ndarray:
    """Up to `count` of these positions, ascending.

    Each purpose, such as a path in the tree, has its own stream. So no draw depends on another.
    """
    generator = np.random.default_rng([seed, zlib.crc32(purpose.encode())])
    return np.sort(generator.choice(among, min(count, len(among)), replace=False))


def sample_to_show(
    clustering: Clustering, outliers: np.ndarray, size: int, seed: int, *, by_level: bool
) -> np.ndarray:
    """About `size` networks, among which a result keeps D for its heights and pictures.

    They have some of every cluster and of these `outliers`. With `by_level` they also have one of
    each cluster of the finest level.
    """
    some_of = partial(draw, seed=seed, purpose="sketch")
    clusters = members_of(clustering.labels)
    of_each = max(1, min(_SHOWN_OF_A_CLUSTER, size // (4 * len(clusters))))
    shown = [some_of(members, of_each) for members in clusters]
    if by_level:
        finest = clustering.levels[-1] if clustering.levels else clustering.labels
        shown += [some_of(members, 1) for members in members_of(finest)]
    shown.append(some_of(outliers, min(_SHOWN_OUTLIERS, size // 8)))
    still_wanted = max(0, size - sum(map(len, shown)))
    shown.append(some_of(np.arange(len(clustering.labels)), still_wanted))
    return np.unique(np.concatenate(shown))


class _SampledFit:
    """The tree as it grows. Odd networks take no part, and are placed once all else is decided."""

    def __init__(
        self,
        cluster: Clusterer,
        rule: Rule,
        prepared: PreparedNetworks,
        sample_size: int,
        options: Options,
    ) -> None:
        self._cluster = cluster
        self._rule = rule
        self._prepared = prepared
        self._sample_size = sample_size
        self._options = options
        self._is_odd = left_aside(prepared)

        m = prepared.size
        self._paths = np.full(m, "", object)
        self._verdicts: dict[str, Verdict] = {}
        self._is_outlier = np.zeros(m, bool)
        self._outlier_scores = np.ones(m)
        self._coarser_levels: list[np.ndarray] = []
        self._finer_labels = np.zeros(m, np.int64)

        # What the first sample, which is of all the networks, has shown.
        self._structure: str | None = None
        self._cuts: Cuts | None = None
        self._has_small_groups = False
        self._plain_separation = np.inf

    def run(self) -> Clustering:
        usual = np.flatnonzero(~self._is_odd)
        pending = [("", usual)]
        with progress_bar("splitting", len(usual), "networks", self._options.progress) as advance:
            while pending:
                path, members = pending.pop()
                self._paths[members] = path
                branches = self._look_at(path, members)
                pending += branches
                advance(len(members) - sum(len(branch) for _, branch in branches))

        clustering = self._clustering_of(usual)
        if self._is_odd.any():
            clustering = clustering.reindexed(self._stand_ins(usual))
            self._outlier_scores[self._is_odd] = 2 * self._outlier_scores.max()
        return replace(
            clustering,
            outliers=self._is_outlier | self._is_odd,
            outlier_scores=self._outlier_scores,
            cautions=self._cautions(clustering.labels),
        )

    def _look_at(self, path: str, members: np.ndarray) -> Branches:
        """Records what is decided about one group."""
        options = self._options
        size = len(members)
        if not options.n_clusters and len(path) == options.max_depth:
            return self._stop(path, StopReason.MAX_DEPTH)
        if not options.n_clusters and size < 2 * options.min_cluster_size:
            return self._stop(path, StopReason.MIN_CLUSTER_SIZE)
        # A cluster that was seen to divide, and left whole, is not sampled again. But if the first
        # sample missed whole groups, they are in these clusters.
        if self._was_left_whole(path) and not self._has_small_groups:
            if size > self._sample_size:
                return self._split_off_rare_group(path, members)
            self._score_outliers(members, np.zeros(size, np.int64))
            return []

        # `sample` counts among the members.
        sample = draw(np.arange(size), self._sample_size, options.random_state, path)
        is_whole_group = len(sample) == size
        found = self._cluster_sample(path, members[sample], size)
        of_all = None if is_whole_group else self._faint_groups(path, members, found)
        if of_all is not None:
            # From here on, the sample is all the members.
            sample = np.arange(size)
            found = of_all
            if path == "":
                self._cuts = of_all.cuts
        if path == "":
            self._learn_from_first_sample(members[sample], found)
        labels = self._placed(members, sample, found.labels)
        if not options.n_clusters and np.bincount(labels).min() < options.min_cluster_size:
            return self._stop(path, StopReason.MIN_CLUSTER_SIZE)

        leaves = [path + leaf for leaf in found.clusters]
        self._verdicts |= {path + below: verdict for below, verdict in found.verdicts.items()}
        self._paths[members] = np.array(leaves, object)[labels]
        if path == "":
            self._keep_coarser_levels(found, labels)
        if path == "" or found.structure != ONE_POPULATION:
            self._keep_finer_level(members, sample, found)

        if is_whole_group or options.n_clusters:
            if found.outliers is not None:
                self._is_outlier[members[sample]] = found.outliers
            self._score_outliers(members, labels)
            return []
        if len(leaves) == 1:
            return self._split_off_rare_group(path, members)
        return [(leaf, members[labels == k]) for k, leaf in enumerate(leaves)]

    def _stop(self, path: str, reason: StopReason) -> Branches:
        self._verdicts[path] = untested(reason)
        return []

    def _was_left_whole(self, path: str) -> bool:
        reasons = StopReason.FINER_LEVEL, StopReason.AT_THE_CUT
        return path in self._verdicts and self._verdicts[path].stop_reason in reasons

    def _pass_over(self, step: Callable[..., Any], members: np.ndarray, *arguments: Any) -> Any:
        """A step of `placing` on these members, with smaller batches if memory runs out."""
        work = partial(step, self._prepared.rows, members, *arguments)
        return retry_smaller(work, self._prepared.backend)

    def _cluster_sample(self, path: str, sample: np.ndarray, group_size: int) -> Clustering:
        """The exact fit of a sample of the group at `path`."""
        least_size = max(1, int(self._options.min_cluster_size * len(sample) / group_size))
        for_sample = replace(self._options_below(path), min_cluster_size=least_size)
        with self._prepared.subset(sample) as subset:
            return self._cluster(with_distances([subset])[0], for_sample)

    def _options_below(self, path: str) -> Options:
        depth = self._options.max_depth
        depth_left = None if depth is None else depth - len(path)
        return replace(self._options, max_depth=depth_left, progress=False)

    def _faint_groups(
        self, path: str, members: np.ndarray, of_sample: Clustering
    ) -> Clustering | None:
        """Where the sample's cuts are faint, all the members together can show what it cannot.

        None if the sample's answer stands.
        """
        if not isinstance(of_sample.cuts, CutsInComponents):
            return None
        prepared = self._prepared
        options = self._options_below(path)

        def search(backend: Backend) -> Clustering:
            rows = prepared.rows
            components = partial(components_from_rows, rows, members, options.random_state, backend)
            return faint_clustering(components, rows, prepared.layout, members, options, backend)

        of_all = retry_smaller(search, prepared.backend)
        if not prefers_components(of_all, of_sample.own_answer or of_sample):
            return None
        if options.n_clusters is None:
            return of_all
        return cut_in_components(of_all, options)

    def _learn_from_first_sample(self, sample: np.ndarray, of_sample: Clustering) -> None:
        self._structure = of_sample.structure
        if not self._rule.is_default:
            return
        # A sample that holds only a few of each group has missed other groups altogether.
        sizes = np.bincount(of_sample.labels)
        self._has_small_groups = bool(of_sample.structure and np.median(sizes) < SMALLEST_GROUP)
        if len(sizes) > 1 and of_sample.structure != ONE_POPULATION and not self._has_small_groups:
            separation = self._pass_over(placing.usual_separation, sample, of_sample.labels)
            self._plain_separation = RARE_SEPARATION * separation

    def _placed(self, members: np.ndarray, sample: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """A label for every member, from the `labels` of the sample."""
        if len(sample) == len(members):
            return labels
        if not labels.any():
            return np.zeros(len(members), np.int64)
        return self._pass_over(placing.place, members, sample, labels)

    def _keep_coarser_levels(self, of_sample: Clustering, labels: np.ndarray) -> None:
        """Each cluster of such a level is a union of the clusters that `labels` has for all."""
        for level in of_sample.levels or ():
            if level.max() < labels.max():
                coarser_of_cluster = np.zeros(labels.max() + 1, np.int64)
                coarser_of_cluster[of_sample.labels] = level
                self._coarser_levels.append(coarser_of_cluster[labels])

    def _keep_finer_level(
        self, members: np.ndarray, sample: np.ndarray, of_sample: Clustering
    ) -> None:
        """Places the members in the sample's finest level, unless that has too many clusters."""
        if not of_sample.levels or of_sample.levels[-1].max() <= of_sample.labels.max():
            return
        finest = of_sample.levels[-1]
        if (
            of_sample.structure
            and len(sample) < len(members)
            and finest.max() >= MOST_PLACED_CLUSTERS
        ):
            return
        self._finer_labels[members] = self._placed(members, sample, finest)

    def _score_outliers(self, members: np.ndarray, labels: np.ndarray) -> None:
        """A network's score is its distance from its cluster's mean, over the median one there."""
        for cluster in members_of(labels):
            if len(cluster) >= SMALLEST_GROUP:
                distances = self._pass_over(placing.spread_of, members[cluster]).distances
                self._outlier_scores[members[cluster]] = distances / np.median(distances)

    def _split_off_rare_group(self, path: str, members: np.ndarray) -> Branches:
        """If there is none, the group is a leaf, and its outliers are marked."""
        prepared = self._prepared
        spread = self._pass_over(placing.spread_of, members)
        search = partial(
            rare_group,
            prepared.rows,
            prepared.layout,
            members,
            spread,
            self._options,
            plain_separation=self._plain_separation,
            doubts_tails=self._rule.is_default and prepared.rows.dtype.kind == "f",
        )
        verdict = retry_smaller(search, prepared.backend)
        side = None if verdict is None else verdict.side
        if (
            verdict is None
            or side is None
            or np.bincount(side).min() < self._options.min_cluster_size
        ):
            self._outlier_scores[members] = spread.distances / np.median(spread.distances)
            if self._rule.marks_outliers:
                self._is_outlier[members] = spread.distances > unusual_above(spread.distances)
            return []
        if self._was_left_whole(path):
            self._verdicts[path + "0"] = self._verdicts[path]
        self._verdicts[path] = verdict
        return [(path + "0", members[~side]), (path + "1", members[side])]

    def _clustering_of(self, usual: np.ndarray) -> Clustering:
        labels = numbered(self._paths[usual])
        levels = [*self._coarser_levels, labels]
        finer = intersection(labels, self._finer_labels[usual])
        if finer.max() > labels.max():
            levels.append(finer)
        structure = self._structure
        if structure == ONE_POPULATION and labels.any() and not self._options.n_clusters:
            # The first sample missed a rare group.
            structure = GROUPS
        clustering = assembled(self._paths[usual], self._verdicts, levels[-MOST_LEVELS:])
        return replace(clustering, structure=structure, cuts=self._cuts)

    def _stand_ins(self, usual: np.ndarray) -> np.ndarray:
        """For each network, a position among the `usual`: its own, or its nearest's in a sample."""
        stand_ins = np.cumsum(~self._is_odd) - 1
        odd = np.flatnonzero(self._is_odd)
        sample = draw(np.arange(len(usual)), self._sample_size, self._options.random_state, "")
        for span in spans(len(odd), PROBES):
            squares = self._pass_over(placing.squared_distances, usual[sample], odd[span])
            stand_ins[odd[span]] = sample[squares.argmin(axis=0)]
        return stand_ins

    def _cautions(self, labels: np.ndarray) -> tuple[str, ...]:
        if not self._rule.is_default or self._options.n_clusters:
            return ()
        if not self._misses_small_groups(labels):
            return ()
        return (
            "The networks seem to form many small groups, which samples of "
            f"{self._sample_size:,} cannot resolve. Pass sample_size={len(labels)} "
            "(--sample-size) for the exact fit.",
        )

    def _misses_small_groups(self, labels: np.ndarray) -> bool:
        """Whether most of a few probes have close kin, who are too few to be a sample's cluster.

        A probe's kin are the networks up to the largest jump in its sorted distances.
        """
        m = len(labels)
        everyone = np.arange(m)
        probes = draw(everyone, PROBES, self._options.random_state, "probes")
        squares = self._pass_over(placing.squared_distances, everyone, probes).T
        # A group with more members than this has enough of them in a sample.
        largest_missed = min(SMALLEST_GROUP * m // self._sample_size, m - 1)
        # (probes, largest_missed): each probe's least squared distances, without that to itself.
        nearest = np.partition(squares, largest_missed, axis=1)[:, : largest_missed + 1]
        nearest = np.sort(nearest)[:, 1:]
        jumps = nearest[:, 1:] / np.maximum(nearest[:, :-1], 1e-6 * squares.mean() + 1e-300)
        # A jump at index j follows j + 1 neighbours, and the probe is one more.
        size_of_kin = 2 + jumps.argmax(axis=1)
        has_kin = jumps.max(axis=1) > NOISE_FLOOR
        is_lumped_with_others = np.bincount(labels)[labels[probes]] > size_of_kin
        return bool(np.mean(has_kin & is_lumped_with_others) >= 1 / 2)
