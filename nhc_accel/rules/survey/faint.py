"""Faint groups: k-means in the leading principal components, with a test for empty space there.

K groups differ in K - 1 components. All the others are noise, which drowns the groups in D.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.constants import (
    COMPONENTS,
    DRIFT_SHARE,
    LEADING_COMPONENTS,
    MARGIN_PER_NETWORK,
    MOST_COMPONENTS,
    MOST_MARGIN,
    PATIENCE,
    SURCHARGE,
    UNUSUAL_SHARE,
)
from nhc_accel.kernels import Layout
from nhc_accel.method.clusters import cluster_means, numbered
from nhc_accel.method.distances import squares_apart
from nhc_accel.method.eigen import DENSE_LIMIT
from nhc_accel.method.empty_space import neighbours_have_empty_space, shares_between
from nhc_accel.method.k_means import nearest_centres
from nhc_accel.method.ward import ward_of_clusters
from nhc_accel.method.wilks import log_p_of_partition, log_partitions, most_components
from nhc_accel.options import Options
from nhc_accel.rows.interface import Rows
from nhc_accel.rules.clustering import GROUPS, ONE_POPULATION, Clustering, assembled
from nhc_accel.rules.survey.artefacts import artefacts_among
from nhc_accel.rules.survey.component_cuts import CutsInComponents
from nhc_accel.rules.survey.components import ScaledComponents, components_of_cores
from nhc_accel.rules.tree import Decider, StopReason, Verdict

Doubt: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Given labels, it marks the clusters that are artefacts of the noise, however clear they look."""

# Among fewer networks, as many groups would be small, which Ward's cuts show.
_ROOM_FOR_MANY = 4 * MOST_COMPONENTS


class _Candidate(NamedTuple):
    """A partition, with its test by Wilks' lambda as in the gap rule."""

    labels: np.ndarray
    log_p: float
    strength: float
    """The evidence, over the cost of choosing the partition. Above 1 it is better than chance."""
    components_used: int

    @classmethod
    def of(cls, labels: np.ndarray, components: ScaledComponents) -> "_Candidate":
        sizes = np.bincount(labels)
        most = most_components(len(labels), len(sizes), max(COMPONENTS, components.above_noise))
        log_chance, used = log_p_of_partition(components.unit_columns[:, :most], labels)
        log_choices = log_partitions(tuple(sizes.tolist()))
        # The number of clusters K was chosen too. The shares 1 / (K (K - 1)) of alpha add up to 1.
        log_p = log_chance + SURCHARGE * log_choices + math.log(len(sizes) * (len(sizes) - 1))
        return cls(labels, log_p, -log_chance / log_choices, used)

    @property
    def n_clusters(self) -> int:
        return int(self.labels.max()) + 1

    def verdict(self, stop_reason: StopReason | None = None) -> Verdict:
        found = Verdict(True, Decider.GAP_IN_COMPONENTS, self.strength, min(0.0, self.log_p))
        return replace(found, split=False, stop_reason=stop_reason) if stop_reason else found


class _Search(NamedTuple):
    """The two partitions that matter, of those that k-means gives in one view."""

    components: ScaledComponents
    best: _Candidate
    """The most significant."""
    guess: _Candidate
    """The strongest that has as many clusters as the components above the noise imply, or more."""

    @classmethod
    def of(cls, components: ScaledComponents, seed: int) -> "_Search":
        """Tries 2, 3, ... clusters, until more no longer show more."""
        size, dimensions = components.points.shape
        tried: list[_Candidate] = []
        last_worth_trying = components.above_noise + 1 + PATIENCE
        most = min(dimensions + 1, size // 2)
        for count in range(2, most + 1):
            # Very many groups leave no gap among the leading eigenvalues, so that is tried too.
            if count > last_worth_trying and not (count == most and size >= _ROOM_FOR_MANY):
                continue
            candidate = _Candidate.of(components.rough_partition(count, seed), components)
            if candidate.log_p < 0:
                candidate = _Candidate.of(components.polished(candidate.labels), components)
            if all(candidate.strength > other.strength for other in tried):
                last_worth_trying = max(last_worth_trying, count + PATIENCE)
            tried.append(candidate)
        best = _with_fewer_clusters(min(tried, key=lambda each: each.log_p), components)
        fine_enough = [
            each for each in [*tried, best] if each.n_clusters > components.above_noise
        ] or tried
        return cls(components, best, max(fine_enough, key=lambda candidate: candidate.strength))


def _with_fewer_clusters(best: _Candidate, components: ScaledComponents) -> _Candidate:
    """Makes Ward's merges of the clusters for as long as that lowers the p-value.

    Among many groups, k-means parts them all only with clusters to spare, which cut some in two.
    """
    if best.log_p >= 0 or best.n_clusters == 2:
        return best
    labels = best.labels
    means = cluster_means(components.points, labels)
    dendrogram = ward_of_clusters(squares_apart(means @ means.T), np.bincount(labels))
    for count in range(best.n_clusters - 1, 1, -1):
        merged = _Candidate.of(dendrogram.labels(count)[labels], components)
        if merged.log_p >= best.log_p:
            break
        best = merged
    return best


def faint_clustering(
    components_of_edges: Callable[[int], ScaledComponents],
    rows: Rows | None,
    layout: Layout,
    members: np.ndarray,
    options: Options,
    backend: Backend,
) -> Clustering:
    """The groups among the `members` that pass the test, or one cluster and a best guess.

    They are sought in the components of the edges, and in those of the cores, which share alpha.

    Args:
        components_of_edges: gives this many of the leading ones.
        rows: None where those are of distances that the rows would not give.
    """
    seed = options.random_state
    in_edges = _Search.of(components_of_edges(LEADING_COMPONENTS), seed)
    # The last third of the components should be noise.
    has_too_many = in_edges.best.n_clusters > 2 * LEADING_COMPONENTS // 3
    needs_more = has_too_many and in_edges.best.strength > 1
    if needs_more and len(members) >= _ROOM_FOR_MANY:
        in_edges = _Search.of(components_of_edges(MOST_COMPONENTS), seed)
    searches = [in_edges]
    doubt = None
    if rows is not None:
        of_cores = components_of_cores(in_edges.components, rows, layout, members, seed, backend)
        searches.append(_Search.of(of_cores, seed))
        doubt = partial(artefacts_among, rows, layout, members, backend)

    # The most significant partition that is believed stands, unless it only sets a few apart.
    refusals = []
    lopsided = None
    alpha = options.level / len(searches)
    for search in sorted(searches, key=lambda search: search.best.log_p):
        verdict, labels = _believed(search, doubt, alpha, options.min_cluster_size)
        if not verdict.split:
            refusals.append(verdict)
        elif is_lopsided(labels):
            # A few far networks rule the cores, so the finer cuts go by the edges.
            lopsided = lopsided or _clustering(in_edges, verdict, labels, options)
        else:
            return _clustering(search, verdict, labels, options)
    if lopsided is not None:
        return lopsided

    # If none is, the root records the most significant, and `levels` gets the strongest guess.
    # The cores were chosen to vary, so they give the guess only if it is better than chance.
    believable = [each for each in searches if each is in_edges or each.guess.strength > 1]
    strongest = max(believable, key=lambda search: search.guess.strength)
    return _clustering(strongest, refusals[0], np.zeros(len(members), np.int64), options)


def is_lopsided(labels: np.ndarray) -> bool:
    """Whether all but an unusual few are in one cluster."""
    return bool(np.bincount(labels).max() > (1 - UNUSUAL_SHARE) * len(labels))


def with_groups_in_the_largest(
    lopsided: Clustering, in_components: Clustering, options: Options
) -> Clustering:
    """The `lopsided` clustering, with its largest cluster divided if the components divide it."""
    if is_lopsided(in_components.labels):
        return lopsided
    cuts = in_components.cuts
    assert isinstance(cuts, CutsInComponents)
    is_in_largest = lopsided.labels == np.bincount(lopsided.labels).argmax()
    labels = np.where(is_in_largest, in_components.labels, 0)
    divided = cuts.divided(lopsided, labels, options, in_components.verdicts[""])
    too_small = np.bincount(divided.labels).min() < options.min_cluster_size
    if too_small or len(divided.clusters) == len(lopsided.clusters):
        return lopsided
    divided = assembled(divided.paths, divided.verdicts, [lopsided.labels, divided.labels])
    return replace(divided, structure=GROUPS, cuts=cuts)


def prefers_components(in_components: Clustering, other: Clustering) -> bool:
    """True unless `other` was split by other means, into more clusters.

    With as many, k-means places the networks better if they are many, and else the gap tests do.
    """
    root = other.tree[""]
    if root.is_leaf or root.test == Decider.GAP_IN_COMPONENTS:
        return True
    if len(in_components.clusters) == len(other.clusters):
        return root.size > DENSE_LIMIT
    return len(in_components.clusters) > len(other.clusters)


def _clustering(
    search: _Search, verdict: Verdict, labels: np.ndarray, options: Options
) -> Clustering:
    cuts = CutsInComponents(np.arange(len(labels)), None, components=search.components)
    whole = assembled([""] * len(labels), {"": verdict}, [])
    clustering = cuts.divided(whole, labels, options, verdict)
    levels = [*cuts.coarser_levels(clustering), clustering.labels]
    guessed = cuts.finer(clustering, search.guess.n_clusters, options)
    if guessed is not None:
        levels.append(guessed.labels)
    structure = GROUPS if len(clustering.clusters) > 1 else ONE_POPULATION
    return replace(clustering, levels=levels, structure=structure, cuts=cuts)


def _believed(
    search: _Search, doubt: Doubt | None, alpha: float, least_size: int
) -> tuple[Verdict, np.ndarray]:
    """What remains of the most significant partition once all that is doubtful is merged."""
    components, best, _ = search
    unsplit = np.zeros_like(best.labels)
    if best.log_p >= math.log(alpha):
        return best.verdict(StopReason.NOT_SIGNIFICANT), unsplit

    points = components.points[:, : best.components_used]
    parts = components.polished(best.labels)
    cluster_of_part = _merged_without_gaps(shares_between(points, parts))
    labels = cluster_of_part[parts]
    if not labels.any():
        return best.verdict(StopReason.NO_GAP), unsplit

    # The members of artefacts, and of clusters that are too small, go to the nearest other part.
    sizes = np.bincount(labels)
    is_real = sizes > 1
    if doubt is not None:
        is_real &= ~doubt(labels)
    if np.count_nonzero(is_real) < 2:
        return best.verdict(StopReason.TOO_FAINT), unsplit
    stays = is_real & (sizes >= least_size)
    if np.count_nonzero(stays) < 2:
        return best.verdict(StopReason.MIN_CLUSTER_SIZE), unsplit
    staying_parts = np.flatnonzero(stays[cluster_of_part])
    nearest = staying_parts[nearest_centres(points, cluster_means(points, parts)[staying_parts])]
    labels = numbered(np.where(stays[labels], labels, cluster_of_part[nearest]))

    # Real weights have skewed tails with small gaps in them, so a lopsided split needs more.
    remaining = _Candidate.of(labels, components)
    imbalance = max(0, 2 * np.bincount(labels).max() - len(labels))
    if remaining.log_p >= math.log(alpha) - min(MARGIN_PER_NETWORK * imbalance, MOST_MARGIN):
        return best.verdict(StopReason.TOO_FAINT), unsplit
    if not neighbours_have_empty_space(points, labels):
        return best.verdict(StopReason.NO_GAP), unsplit
    return remaining.verdict(), labels


def _merged_without_gaps(shares: np.ndarray) -> np.ndarray:
    """A cluster for each part, from the (K, K) shares of their members that lie between them.

    Slices of one cloud or of a drift run into each other, and so become one cluster.
    """
    from scipy.sparse.csgraph import connected_components

    run_together = shares > DRIFT_SHARE
    count, labels = connected_components(run_together)
    if 2 * count <= len(shares):
        # A drift of many slices is thin somewhere by chance, so a gap in it must be far emptier.
        usual = np.median(shares[run_together])
        _, labels = connected_components(shares > min(DRIFT_SHARE, usual / 3))
    return labels.astype(np.int64)
