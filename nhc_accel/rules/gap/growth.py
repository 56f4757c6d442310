"""Grows the tree of supported partitions, the largest differences first, and picks its levels."""

import heapq
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import (
    MOST_LEVELS,
    RESOLVED_SHARE,
    SILHOUETTE_TIE,
    SMALLEST_GROUP,
    STRENGTH_BELOW,
    UNUSUAL_SHARE,
)
from nhc_accel.method.clusters import block_of, cluster_means, mean_rows, numbered, silhouette
from nhc_accel.method.distances import squares_apart
from nhc_accel.method.ward import ward_of_clusters
from nhc_accel.rules.gap.search import Finding, Search
from nhc_accel.rules.gap.views import Cloud
from nhc_accel.rules.tree import StopReason, Verdict, untested

# Below these (n = 512) a search is mostly Python, and threads would only queue for the GIL.
_PAIRS_WORTH_THREADS = 2**17
_NETWORKS_WORTH_THREADS = 200


class _Division(NamedTuple):
    """A group whose partition is found, and waits for its turn. The queue gives the least first."""

    negated_scatter: float
    """Minus the scatter between its clusters, for each split that it makes."""
    path: str
    members: np.ndarray
    labels: np.ndarray


class Growth:
    """A tree as it grows. One step makes all the binary splits of one group's partition.

    Attributes:
        is_aside: marks the networks that take no part. More are marked as the tree grows.
        paths: each network's leaf. One that is set aside stays where it was when that happened.
        verdicts: for each group, by its path.
        step_of_split: for each path that is split, the number of the step that split it.
        is_supported: for each step, whether its own test was significant.
    """

    def __init__(self, search: Search, is_aside: np.ndarray) -> None:
        self.is_aside = is_aside
        self.paths = np.full(len(is_aside), "", object)
        self.verdicts: dict[str, Verdict] = {}
        self.step_of_split: dict[str, int] = {}
        self.is_supported: list[bool] = []
        self._search = search
        self._population = search.population
        self._options = search.population.options
        self._queue: list[_Division] = []
        self._findings: dict[bytes, Finding] = {}

    def grow(self) -> None:
        self._visit("", np.flatnonzero(~self.is_aside))
        while self._queue:
            division = heapq.heappop(self._queue)
            leaves = self._divide(division)
            self._search_ahead(leaves)
            for path, members in leaves.items():
                self._visit(path, members)

    def _finding(self, members: np.ndarray) -> Finding:
        key = members.tobytes()
        if key not in self._findings:
            self._findings[key] = self._search(members)
        return self._findings[key]

    def _search_ahead(self, leaves: dict[str, np.ndarray]) -> None:
        """Searches new leaves side by side, where they are large enough for threads to gain."""
        testable = [x for path, x in leaves.items() if not self._reason_not_to_test(path, x)]
        has_long_rows = self._population.rows.shape[1] >= _PAIRS_WORTH_THREADS
        has_many_rows = sum(map(len, leaves.values())) > _NETWORKS_WORTH_THREADS * len(leaves)
        self._population.backend.map(
            self._finding, testable, parallel=has_long_rows or has_many_rows
        )

    def _reason_not_to_test(self, path: str, members: np.ndarray) -> StopReason | None:
        reason = self._population.reason_not_to_test(path, members)
        if reason is None and len(members) < SMALLEST_GROUP:
            return StopReason.TOO_FEW
        return reason

    def _visit(self, path: str, members: np.ndarray) -> None:
        """Records the verdict on a group, and queues its partition if it is to be divided."""
        while True:
            reason = self._reason_not_to_test(path, members)
            if reason:
                self.verdicts[path] = untested(reason)
                return
            verdict, labels = self._finding(members)
            self.verdicts[path] = verdict
            if labels is None or not (verdict.split or self._has_gap_below(members, labels)):
                return

            cloud = self._search.views.cosines.cloud(members)
            merged = self._without_small_clusters(labels, cloud)
            if merged.any():
                between = np.bincount(merged) @ cloud.gram_of_means(merged).diagonal()
                # Rounded, so that ties fall alike on every back end.
                scatter = round(between / merged.max(), 9)
                heapq.heappush(self._queue, _Division(-scatter, path, members, merged))
                return
            sizes = np.bincount(labels)
            if np.count_nonzero(sizes > 1) > 1:
                reason = StopReason.MIN_CLUSTER_SIZE
                self.verdicts[path] = replace(verdict, split=False, stop_reason=reason)
                return
            # One network is no cluster, but would hide those among the rest. So look again.
            is_alone = sizes[labels] == 1
            self.is_aside[members[is_alone]] = True
            members = members[~is_alone]

    def _has_gap_below(self, members: np.ndarray, labels: np.ndarray) -> bool:
        """Overlapping clusters can fill each other's gaps, which then show in one of two halves."""
        log_level = math.log(self._options.level / len(self.is_aside))
        for half in (members[labels == 0], members[labels == 1]):
            if len(half) < 2 * SMALLEST_GROUP:
                continue
            verdict, parts = self._finding(half)
            if not verdict.split or parts is None:
                continue
            is_strong = verdict.log_p_value < log_level and verdict.statistic > STRENGTH_BELOW
            if is_strong and np.bincount(parts).min() >= SMALLEST_GROUP:
                return True
        return False

    def _without_small_clusters(self, labels: np.ndarray, cloud: Cloud) -> np.ndarray:
        """They join the nearest other. Among pairs and triples, one network is a cluster too."""
        sizes = np.bincount(labels)
        of_several = sizes[sizes > 1]
        are_all_small = len(of_several) > 2 and np.median(of_several) < SMALLEST_GROUP
        stays = sizes >= max(self._options.min_cluster_size, 1 if are_all_small else 2)
        if stays.all():
            return labels
        gram = cloud.gram_of_means(labels)
        # The nearest mean y to a mean x has the largest <x, y> - ||y||^2 / 2.
        nearness = np.where(stays, gram - gram.diagonal() / 2, -np.inf)
        targets = np.where(stays, np.arange(len(sizes)), nearness.argmax(axis=1))
        return numbered(targets[labels])

    def _divide(self, division: _Division) -> dict[str, np.ndarray]:
        """Makes one step, and gives the members of the new leaves.

        Many clusters become binary splits in the order of Ward's merges of their means.
        """
        _, path, members, labels = division
        verdict = self.verdicts[path]
        nested_cuts = [labels]
        if labels.max() > 1:
            gram = self._search.views.cosines.cloud(members).gram_of_means(labels)
            dendrogram = ward_of_clusters(squares_apart(gram), np.bincount(labels))
            nested_cuts = [dendrogram.labels(k)[labels] for k in range(2, labels.max() + 2)]

        # Each cut divides one of the leaves so far. Positions here count among `members`.
        leaves = {path: np.arange(len(members))}
        for cut in nested_cuts:
            for leaf, positions in leaves.items():
                side = cut[positions] != cut[positions[0]]
                if side.any() and len(leaf) != self._options.max_depth:
                    del leaves[leaf]
                    leaves[leaf + "0"] = positions[~side]
                    leaves[leaf + "1"] = positions[side]
                    self.verdicts[leaf] = verdict
                    self.step_of_split[leaf] = len(self.is_supported)
                    break
        self.is_supported.append(verdict.split)
        for leaf, positions in leaves.items():
            self.paths[members[positions]] = leaf
        return {leaf: members[positions] for leaf, positions in leaves.items()}

    def group_after(self, steps: int, leaf: str) -> str:
        """The path of the group that holds `leaf` once this many steps are made."""
        for depth in range(len(leaf)):
            if self.step_of_split.get(leaf[:depth], steps) >= steps:
                return leaf[:depth]
        return leaf


def best_levels(
    paths: np.ndarray, growth: Growth, distances: Array, backend: Backend
) -> tuple[list[np.ndarray], int]:
    """Up to three levels as each network's path, coarse to fine, and the best one's position.

    A level is the partition after a supported step. They are ranked by their silhouettes.
    """
    leaves, leaf_of = np.unique(paths, return_inverse=True)
    # A candidate has the path of each leaf's group.
    candidates: list[np.ndarray] = []
    clusters_so_far = 1
    for step, is_supported in enumerate(growth.is_supported):
        groups = np.array([growth.group_after(step + 1, leaf) for leaf in leaves], object)
        # Joining leaves can undo a step.
        if is_supported and len(set(groups)) > clusters_so_far:
            candidates.append(groups)
            clusters_so_far = len(set(groups))
    if len(candidates) < 2:
        return [paths], 0

    counted = np.flatnonzero(~growth.is_aside)
    scores = _silhouettes(candidates, leaf_of[counted], *block_of(distances, counted, backend))
    best = int(scores.round(9).argmax())
    sizes = np.bincount(leaf_of[counted])
    is_plain = np.array([growth.verdicts[x].stop_reason != StopReason.NO_GAP for x in leaves])
    if sizes[is_plain & (sizes >= SMALLEST_GROUP)].sum() >= RESOLVED_SHARE * len(counted):
        best = len(scores) - 1
    while best + 1 < len(scores) and scores[best + 1] > scores.max() - SILHOUETTE_TIE:
        best += 1

    # Beside it come the best coarser level and the best finer one, and then whichever are next.
    ranked = np.argsort(-scores.round(9), kind="stable").tolist()
    coarser = [k for k in ranked if k < best]
    finer = [k for k in ranked if k > best]
    preferred = list(dict.fromkeys([best, *coarser[:1], *finer[:1], *ranked]))
    offered = sorted(preferred[:MOST_LEVELS])
    return [candidates[k][leaf_of] for k in offered], offered.index(best)


def _silhouettes(
    candidates: list[np.ndarray], leaf_of: np.ndarray, distances: Array, backend: Backend
) -> np.ndarray:
    """The mean silhouette of each way to group the leaves; less 1 if it is lopsided.

    Setting a few unusual networks apart always scores well, and says little of the rest.
    """
    sizes = np.bincount(leaf_of)
    summed_to_leaves = to_host(mean_rows(distances, leaf_of, backend)) * sizes[:, None]
    scores = np.empty(len(candidates))
    for k, groups in enumerate(candidates):
        group_of_leaf = numbered(groups)
        summed = cluster_means(summed_to_leaves, group_of_leaf).T * np.bincount(group_of_leaf)
        scores[k] = silhouette(summed, group_of_leaf[leaf_of])
        if np.bincount(group_of_leaf, sizes).max() > (1 - UNUSUAL_SHARE) * len(leaf_of):
            scores[k] -= 1
    return scores
