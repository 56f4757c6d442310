"""Grows the whole tree of supported partitions, the largest differences first."""

import heapq
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nhc_accel.constants import SMALLEST_GROUP, STRENGTH_BELOW
from nhc_accel.maths.clusters import squares_apart
from nhc_accel.maths.ward import ward_of_clusters
from nhc_accel.trees.gap.search import Finding, Search
from nhc_accel.trees.gap.views import Cloud
from nhc_accel.trees.interface import Verdict

# Below these (n = 512) a search is mostly Python, and threads would only queue for the GIL.
_PAIRS_WORTH_THREADS, _NETWORKS_WORTH_THREADS = 2**17, 200


class Step(NamedTuple):
    """The splits that one finding made. The partition after it is a level if it is `supported`."""

    splits: list[str]
    supported: bool


class Growth:
    """Attributes:
    paths: each network's leaf; those set `aside` stay where they were when that happened.
    splits: for each path that is split, the position of its step.
    """

    def __init__(self, search: Search, aside: np.ndarray) -> None:
        self._search, self._data, self.aside = search, search.data, aside
        self.paths = np.full(len(aside), "", object)
        self.verdicts: dict[str, Verdict] = {}
        self.steps: list[Step] = []
        self.splits: dict[str, int] = {}
        self._queue: list[tuple[float, str, np.ndarray, np.ndarray]] = []
        self._found: dict[bytes, Finding] = {}

    def grow(self) -> None:
        self._visit("", np.flatnonzero(~self.aside))
        while self._queue:
            _, path, members, labels = heapq.heappop(self._queue)
            leaves = self._divide(path, members, labels)
            testable = [
                in_leaf for leaf, in_leaf in leaves if not self._reason_not_to_test(leaf, in_leaf)
            ]
            large = self._data.edges.shape[1] >= _PAIRS_WORTH_THREADS
            large |= len(members) > _NETWORKS_WORTH_THREADS * len(leaves)
            self._search.backend.map(self._find, testable, parallel=large)
            for leaf, its_members in leaves:
                self._visit(leaf, its_members)

    def _find(self, members: np.ndarray) -> Finding:
        if (key := members.tobytes()) not in self._found:
            self._found[key] = self._search(members)
        return self._found[key]

    def _visit(self, path: str, members: np.ndarray) -> None:
        while not (reason := self._reason_not_to_test(path, members)):
            verdict, labels = self._find(members)
            self.verdicts[path] = verdict
            if labels is None or not (verdict.split or self._has_gap_below(members, labels)):
                return
            cloud = self._search.views.edges.of(members)
            merged = self._without_small_clusters(labels, cloud)
            if merged.any():
                sizes = np.bincount(merged)
                between = sizes @ cloud.among_means(merged).diagonal() / merged.max()
                heapq.heappush(self._queue, (-round(between, 9), path, members, merged))
                return
            if np.sort(np.bincount(labels))[-2] > 1:
                self.verdicts[path] = replace(verdict, split=False, stop_reason="min_cluster_size")
                return
            # One network is no cluster, but would hide those among the rest.
            alone = np.bincount(labels)[labels] == 1
            self.aside[members[alone]], members = True, members[~alone]
        self.verdicts[path] = Verdict(False, None, stop_reason=reason)

    def _reason_not_to_test(self, path: str, members: np.ndarray) -> str | None:
        few = "too few to test" if len(members) < SMALLEST_GROUP else None
        return self._data.reason_not_to_test(path, members, self._search.backend) or few

    def _has_gap_below(self, members: np.ndarray, labels: np.ndarray) -> bool:
        """Overlapping clusters can fill each other's gaps, which then show in a slice."""
        for half in (members[labels == 0], members[labels == 1]):
            if len(half) >= 2 * SMALLEST_GROUP:
                verdict, parts = self._find(half)
                clear = verdict.log_p_value < math.log(self._data.options.alpha / len(self.aside))
                strong = verdict.split and clear and verdict.statistic > STRENGTH_BELOW
                if strong and parts is not None and np.bincount(parts).min() >= SMALLEST_GROUP:
                    return True
        return False

    def _without_small_clusters(self, labels: np.ndarray, cloud: Cloud) -> np.ndarray:
        """They join the nearest other. Among pairs and triples, one network is a cluster too."""
        sizes = np.bincount(labels)
        several = sizes[sizes > 1]
        of_small_groups = len(several) > 2 and np.median(several) < SMALLEST_GROUP
        kept = sizes >= max(self._data.options.min_cluster_size, 1 if of_small_groups else 2)
        if kept.all():
            return labels
        among = cloud.among_means(labels)
        nearness = np.where(kept, among - among.diagonal() / 2, -np.inf)
        target = np.where(kept, np.arange(len(sizes)), nearness.argmax(axis=1))
        return np.unique(target[labels], return_inverse=True)[1]

    def _divide(
        self, path: str, members: np.ndarray, labels: np.ndarray
    ) -> list[tuple[str, np.ndarray]]:
        """Many clusters become binary splits in the order of Ward's merges of their means."""
        verdict, leaves, made = self.verdicts[path], {path: np.arange(len(members))}, []
        cuts = [labels]
        if labels.max() > 1:
            cloud = self._search.views.edges.of(members)
            ward = ward_of_clusters(squares_apart(cloud.among_means(labels)), np.bincount(labels))
            cuts = [ward.labels(count)[labels] for count in range(2, labels.max() + 2)]
        for cut in cuts:
            for leaf, rows in leaves.items():
                side = cut[rows] != cut[rows[0]]
                if side.any() and len(leaf) != self._data.options.max_depth:
                    del leaves[leaf]
                    leaves |= {leaf + "0": rows[~side], leaf + "1": rows[side]}
                    self.verdicts[leaf], self.splits[leaf] = verdict, len(self.steps)
                    made.append(leaf)
                    break
        self.steps.append(Step(made, verdict.split))
        for leaf, rows in leaves.items():
            self.paths[members[rows]] = leaf
        return [(leaf, members[rows]) for leaf, rows in leaves.items()]
