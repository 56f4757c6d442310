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
    MARGIN_PER_NETWORK,
    MOST_MARGIN,
    PATIENCE,
    SURCHARGE,
)
from nhc_accel.kernels import Layout
from nhc_accel.method.clusters import cluster_means, numbered
from nhc_accel.method.empty_space import neighbours_have_empty_space, shares_between
from nhc_accel.method.k_means import nearest_centres
from nhc_accel.method.wilks import log_p_of_partition, log_partitions, most_components
from nhc_accel.options import Options
from nhc_accel.rows.interface import Rows
from nhc_accel.rules.clustering import GROUPS, ONE_POPULATION, Clustering, assembled
from nhc_accel.rules.survey.artefacts import artefacts_among
from nhc_accel.rules.survey.component_cuts import CutsInComponents
from nhc_accel.rules.survey.components import Components, components_of_cores
from nhc_accel.rules.tree import Decider, StopReason, Verdict

Doubt: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Given labels, it marks the clusters that are artefacts of the noise, however clear they look."""


class _Candidate(NamedTuple):
    """A partition, with its test by Wilks' lambda as in the gap rule."""

    labels: np.ndarray
    log_p: float
    strength: float
    components_used: int

    @classmethod
    def of(cls, labels: np.ndarray, components: Components) -> "_Candidate":
        sizes = np.bincount(labels)
        most = most_components(len(labels), len(sizes), max(COMPONENTS, components.above_noise))
        log_chance, used = log_p_of_partition(components.unit_columns[:, :most], labels)
        log_choices = log_partitions(tuple(sizes.tolist()))
        return cls(labels, log_chance + SURCHARGE * log_choices, -log_chance / log_choices, used)

    @property
    def n_clusters(self) -> int:
        return int(self.labels.max()) + 1

    def verdict(self, stop_reason: StopReason | None = None) -> Verdict:
        found = Verdict(True, Decider.GAP_IN_COMPONENTS, self.strength, min(0.0, self.log_p))
        return replace(found, split=False, stop_reason=stop_reason) if stop_reason else found


class _Search(NamedTuple):
    """The two partitions that matter, of those that k-means gives in one view."""

    components: Components
    best: _Candidate
    """The most significant."""
    guess: _Candidate
    """The strongest that has as many clusters as the components above the noise imply, or more."""

    @classmethod
    def of(cls, components: Components, seed: int) -> "_Search":
        """Tries 2, 3, ... clusters, until more no longer show more."""
        size, dimensions = components.points.shape
        tried: list[_Candidate] = []
        last_worth_trying = components.above_noise + 1 + PATIENCE
        for count in range(2, min(dimensions + 1, size // 2) + 1):
            if count > last_worth_trying:
                break
            candidate = _Candidate.of(components.rough_partition(count, seed), components)
            if all(candidate.strength > other.strength for other in tried):
                last_worth_trying = max(last_worth_trying, count + PATIENCE)
            tried.append(candidate)
        fine_enough = [each for each in tried if each.n_clusters > components.above_noise] or tried
        best = min(tried, key=lambda candidate: candidate.log_p)
        return cls(components, best, max(fine_enough, key=lambda candidate: candidate.strength))


def faint_clustering(
    of_edges: Components,
    rows: Rows | None,
    layout: Layout,
    members: np.ndarray,
    options: Options,
    backend: Backend,
) -> Clustering:
    """The groups among the `members` that pass the test, or one cluster and a best guess.

    They are sought in the components of the edges, and in those of the cores, which share alpha.
    `rows` is None where the components are of distances that the rows would not give.
    """
    seed = options.random_state
    views = [of_edges]
    doubt = None
    if rows is not None:
        views.append(components_of_cores(of_edges, rows, layout, members, seed, backend))
        doubt = partial(artefacts_among, rows, layout, members, backend)
    searches = [_Search.of(components, seed) for components in views]

    # The most significant partition that is believed stands.
    refusals = []
    for search in sorted(searches, key=lambda search: search.best.log_p):
        verdict, labels = _believed(
            search, doubt, options.level / len(views), options.min_cluster_size
        )
        if verdict.split:
            return _clustering(search, verdict, labels, options)
        refusals.append(verdict)
    # The cores were chosen to vary, so they give the guess only if it is better than chance.
    believable = [each for each in searches if each is searches[0] or each.guess.strength > 1]
    strongest = max(believable, key=lambda search: search.guess.strength)
    return _clustering(strongest, refusals[0], np.zeros(len(members), np.int64), options)


def shows_more(in_components: Clustering, other: Clustering) -> bool:
    """Whether to prefer it. The gap tests' clusters stand, unless the components show more."""
    root = other.tree[""]
    is_by_gap_tests = not root.is_leaf and root.test != Decider.GAP_IN_COMPONENTS
    return not is_by_gap_tests or len(in_components.clusters) > len(other.clusters)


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
    cluster_of_part = _joined(shares_between(points, parts))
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


def _joined(shares: np.ndarray) -> np.ndarray:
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
