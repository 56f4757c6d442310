"""The fit that is linear in m: split a seeded sample of a group, place the rest, and recurse."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.backends.backend import spans
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.constants import (
    MOST_GUESSED_CLUSTERS,
    MOST_LEVELS,
    MOST_PLACED_CLUSTERS,
    NOISE_FLOOR,
    PROBES,
    RARE_SEPARATION,
    SMALLEST_GROUP,
)
from nhc_accel.execution.store import RowStore
from nhc_accel.kernels import Layout
from nhc_accel.maths.clusters import members_of
from nhc_accel.support.progress import progress_bar
from nhc_accel.trees.assembly import GROUPS, ONE_POPULATION, Clustering, assembled
from nhc_accel.trees.interface import TreeOptions, Verdict
from nhc_accel.trees.outliers import unusual_above
from nhc_accel.trees.placing import Members
from nhc_accel.trees.rule import Rule
from nhc_accel.trees.tree import StopReason, leaves_of

ExactFit = Callable[[np.ndarray, TreeOptions], Clustering]
"""The exact fit of some of the stored networks."""

# So that pictures show them, however small a share they are.
_SHOWN_OF_A_CLUSTER, _SHOWN_OUTLIERS = 20, 50
# A cluster that ends for one of these reasons was seen to divide further, and left whole.
_LEFT_WHOLE = (StopReason.FINER_LEVEL, StopReason.AT_THE_CUT)


class SampledFit:
    def __init__(
        self,
        edges: RowStore,
        layout: Layout,
        options: TreeOptions,
        backend: Backend,
        rule: Rule,
        sample_size: int,
        odd: np.ndarray,
    ) -> None:
        """The `odd` networks are placed once all else is decided."""
        self._edges, self._layout, self._options, self._backend = edges, layout, options, backend
        m, self._size, self._rule, self._odd = edges.shape[0], sample_size, rule, odd
        self._paths, self._outliers = np.full(m, "", object), np.zeros(m, bool)
        self._verdicts: dict[str, Verdict] = {}
        self._coarser: list[np.ndarray] = []
        self._finer = np.zeros(m, np.int64)
        self._structure: str | None = None
        self._has_small_groups = False
        self._least_apart, self._scores = np.inf, np.ones(m)

    def run(self, exact: ExactFit) -> Clustering:
        usual = np.flatnonzero(~self._odd)
        if (self._options.n_clusters or 0) > self._size:
            raise ValueError(
                f"n_clusters={self._options.n_clusters} is more than the {self._size} networks of "
                "a sample. Raise sample_size."
            )
        pending = [("", usual)]
        with progress_bar("splitting", len(usual), "networks", self._options.progress) as advance:
            while pending:
                path, members = pending.pop()
                self._paths[members] = path
                branches = self._branches(path, members, exact)
                pending += branches
                advance(len(members) - sum(len(part) for _, part in branches))
        labels = np.unique(self._paths[usual], return_inverse=True)[1]
        finer = labels * (self._finer.max() + 1) + self._finer[usual]
        levels = [*self._coarser, labels]
        if (finer := np.unique(finer, return_inverse=True)[1]).max() > labels.max():
            levels.append(finer)
        structure = self._structure
        if structure == ONE_POPULATION and labels.any() and not self._options.n_clusters:
            structure = GROUPS
        outliers, levels = self._outliers[usual], levels[-MOST_LEVELS:]
        found = assembled(self._paths[usual], self._verdicts, outliers, levels, structure)
        if self._odd.any():
            found = found.spread(self._stand_ins(usual))._replace(
                outliers=self._outliers | self._odd
            )
        self._scores[self._odd] = 2 * self._scores.max()
        return found._replace(outlier_scores=self._scores)

    def _stand_ins(self, usual: np.ndarray) -> np.ndarray:
        """For each network, its own position among the `usual`, or that of a near one."""
        stand_ins, odd = np.cumsum(~self._odd) - 1, np.flatnonzero(self._odd)
        some = self._drawn(np.arange(len(usual)), self._size, "")
        for span in spans(len(odd), PROBES):
            squares = self._on_all(usual[some], Members.squares_from, odd[span])
            stand_ins[odd[span]] = some[squares.argmin(axis=0)]
        return stand_ins

    def anchors(self) -> np.ndarray:
        """A sample of all the usual networks."""
        return self._drawn(np.flatnonzero(~self._odd), self._size, "")

    def misses_small_groups(self, found: Clustering) -> bool:
        """Whether most of a few networks have close kin, too few to be a cluster of a sample."""
        everyone, labels = np.arange(len(self._paths)), found.labels
        if not self._rule.sets_odd_aside or self._options.n_clusters:
            return False
        probes, most = (
            self._drawn(everyone, PROBES, "probes"),
            SMALLEST_GROUP * len(labels) // self._size,
        )
        squares = self._on_all(everyone, Members.squares_from, probes).T
        most = min(most, len(labels) - 1)
        nearest = np.sort(np.partition(squares, most, axis=1)[:, : most + 1])[:, 1:]
        jumps = nearest[:, 1:] / np.maximum(nearest[:, :-1], 1e-6 * squares.mean() + 1e-300)
        kin = 2 + jumps.argmax(axis=1)
        is_lumped = np.bincount(labels)[labels[probes]] > kin
        return bool(np.mean((jumps.max(axis=1) > NOISE_FLOOR) & is_lumped) >= 1 / 2)

    def _drawn(self, among: np.ndarray, count: int, purpose: str) -> np.ndarray:
        """The stream depends on the place in the tree alone, not on what ran before."""
        generator = np.random.default_rng(
            [self._options.random_state, zlib.crc32(purpose.encode())]
        )
        return np.sort(generator.choice(among, min(count, len(among)), replace=False))

    def _on_all(self, members: np.ndarray, step: Callable[..., Any], *arguments: Any) -> Any:
        return retry_smaller(
            lambda b: step(Members(self._edges, self._layout, members, b), *arguments),
            self._backend,
        )

    def _branches(
        self, path: str, members: np.ndarray, exact: ExactFit
    ) -> list[tuple[str, np.ndarray]]:
        """Records what is decided about a group, and returns the parts still to be looked at."""
        options, size = self._options, len(members)
        depth = None if options.max_depth is None else options.max_depth - len(path)
        if not options.n_clusters and (depth == 0 or size < 2 * options.min_cluster_size):
            reason = "max_depth" if depth == 0 else "min_cluster_size"
            self._verdicts[path] = Verdict(False, None, stop_reason=reason)
            return []
        # A cluster that was seen to divide, and left whole, is not sampled again. But if the first
        # sample missed whole groups, they are in these clusters.
        if self._is_left_whole(path) and not self._has_small_groups:
            if size > self._size:
                return self._rare_group(path, members)
            self._score(members, 0 * members)
            return []

        sample = self._drawn(np.arange(size), self._size, path)
        least = max(1, int(options.min_cluster_size * len(sample) / size))
        found = exact(
            members[sample],
            replace(options, max_depth=depth, min_cluster_size=least, progress=False),
        )
        leaves, labels = leaves_of(found.tree), found.labels
        if not path:
            self._structure = found.structure
            # A sample that holds only a few of each group has missed other groups altogether.
            has_several = len(leaves) > 1 and found.structure != ONE_POPULATION
            self._has_small_groups = bool(
                found.structure and np.median(np.bincount(labels)) < SMALLEST_GROUP
            )
            if self._rule.sets_odd_aside and has_several and not self._has_small_groups:
                apart = self._on_all(members[sample], Members.usual_separation, labels)
                self._least_apart = RARE_SEPARATION * apart
        if len(sample) < size and len(leaves) > 1:
            labels = self._on_all(members, Members.placed, sample, labels)
        elif len(sample) < size:
            labels = np.zeros(size, np.int64)
        if np.bincount(labels).min() < options.min_cluster_size and not options.n_clusters:
            self._verdicts[path] = Verdict(False, None, stop_reason="min_cluster_size")
            return []
        self._verdicts |= {path + below: verdict for below, verdict in found.verdicts.items()}
        self._paths[members] = np.array([path + leaf for leaf in leaves], object)[labels]
        if not path or found.structure != ONE_POPULATION:
            self._keep_levels(path, members, sample, found, labels)
        if len(sample) == size or options.n_clusters:
            self._outliers[members[sample]] = False if found.outliers is None else found.outliers
            self._score(members, labels)
            return []
        if len(leaves) == 1:
            return self._rare_group(path, members)
        return [(path + leaf, members[labels == k]) for k, leaf in enumerate(leaves)]

    def _score(self, members: np.ndarray, labels: np.ndarray) -> None:
        """Each network's distance from its cluster's mean, over the usual one there."""
        for rows in members_of(labels):
            if len(rows) >= SMALLEST_GROUP:
                apart = self._on_all(members[rows], Members.from_the_mean)[1]
                self._scores[members[rows]] = apart / np.median(apart)

    def _is_left_whole(self, path: str) -> bool:
        return path in self._verdicts and self._verdicts[path].stop_reason in _LEFT_WHOLE

    def _keep_levels(
        self,
        path: str,
        members: np.ndarray,
        sample: np.ndarray,
        found: Clustering,
        labels: np.ndarray,
    ) -> None:
        """The root sample's coarser levels, and any sample's finest one."""
        for level in found.levels or ():
            if not path and level.max() < labels.max():
                coarse = np.zeros(labels.max() + 1, np.int64)
                coarse[labels[sample]] = level
                self._coarser.append(coarse[labels])
        if found.levels and found.levels[-1].max() > labels.max():
            finest = found.levels[-1]
            if found.structure == ONE_POPULATION and len(sample) < len(members):
                largest = np.argsort(-np.bincount(finest), kind="stable")[:MOST_GUESSED_CLUSTERS]
                kept = np.isin(finest, largest)
                sample, finest = sample[kept], np.unique(finest[kept], return_inverse=True)[1]
            elif (
                found.structure
                and finest.max() >= MOST_PLACED_CLUSTERS
                and len(sample) < len(members)
            ):
                return
            self._finer[members] = self._on_all(members, Members.placed, sample, finest)

    def _rare_group(self, path: str, members: np.ndarray) -> list[tuple[str, np.ndarray]]:
        options = self._options
        rare, apart = self._on_all(
            members, Members.misfits, options, self._least_apart, self._rule.sets_odd_aside
        )
        if rare is None or np.bincount(rare.side).min() < options.min_cluster_size:
            self._scores[members] = apart / np.median(apart)
            self._outliers[members] = (apart > unusual_above(apart)) & (self._rule.marks_outliers)
            return []
        if self._is_left_whole(path):
            self._verdicts[path + "0"] = self._verdicts[path]
        self._verdicts[path] = rare
        return [(path + "0", members[~rare.side]), (path + "1", members[rare.side])]

    def sample_to_show(self, found: Clustering) -> np.ndarray:
        """Networks from every cluster, among which D is kept for heights and pictures."""
        labels, draw = found.labels, partial(self._drawn, purpose="sketch")
        count = labels.max() + 1
        each = max(1, min(_SHOWN_OF_A_CLUSTER, self._size // (4 * count)))
        shown = [draw(members, each) for members in members_of(labels)]
        shown += [
            draw(x, 1) for x in members_of((found.levels or [labels])[-1]) if self._rule.keeps_kinds
        ]
        shown.append(draw(np.flatnonzero(self._outliers), min(_SHOWN_OUTLIERS, self._size // 8)))
        shown.append(draw(np.arange(len(labels)), max(0, self._size - sum(map(len, shown)))))
        return np.unique(np.concatenate(shown))
