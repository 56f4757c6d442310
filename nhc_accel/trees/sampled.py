"""The fit that is linear in m: split a seeded sample of a group, place the rest, and recurse."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.constants import MOST_GUESSED_CLUSTERS, MOST_LEVELS, SMALLEST_GROUP
from nhc_accel.execution.store import RowStore
from nhc_accel.kernels import Layout
from nhc_accel.support.progress import progress_bar
from nhc_accel.trees.assembly import GROUPS, ONE_POPULATION, Clustering, assembled, verdict_of
from nhc_accel.trees.interface import TreeOptions, Verdict
from nhc_accel.trees.placing import Members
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
        *,
        sample_size: int,
        marks_outliers: bool,
    ) -> None:
        self._edges, self._layout, self._options, self._backend = edges, layout, options, backend
        m, self._size, self._marks_outliers = edges.shape[0], sample_size, marks_outliers
        self._paths, self._outliers = np.full(m, "", object), np.zeros(m, bool)
        self._verdicts: dict[str, Verdict] = {}
        self._coarser: list[np.ndarray] = []
        self._finer = np.zeros(m, np.int64)
        self._structure: str | None = None
        self._has_small_groups = False

    def run(self, exact: ExactFit) -> Clustering:
        m = len(self._paths)
        if (self._options.n_clusters or 0) > self._size:
            raise ValueError(
                f"n_clusters={self._options.n_clusters} is more than the {self._size} networks of "
                "a sample. Raise sample_size."
            )
        pending = [("", np.arange(m))]
        with progress_bar("splitting", m, "networks", self._options.progress) as advance:
            while pending:
                path, members = pending.pop()
                self._paths[members] = path
                branches = self._branches(path, members, exact)
                pending += branches
                advance(len(members) - sum(len(part) for _, part in branches))
        labels = np.unique(self._paths, return_inverse=True)[1]
        finer = np.unique(labels * (self._finer.max() + 1) + self._finer, return_inverse=True)[1]
        levels = [*self._coarser, labels]
        if finer.max() > labels.max():
            levels.append(finer)
        structure = self._structure
        if structure == ONE_POPULATION and labels.any() and not self._options.n_clusters:
            structure = GROUPS
        return assembled(
            self._paths, self._verdicts, self._outliers, levels[-MOST_LEVELS:], structure
        )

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
        if self._is_left_whole(path) and not self._has_small_groups:
            return self._rare_group(path, members) if size > self._size else []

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
            self._has_small_groups = bool(
                found.structure and np.median(np.bincount(labels)) < SMALLEST_GROUP
            )
        if len(sample) < size and len(leaves) > 1:
            labels = self._on_all(members, Members.placed, sample, labels)
        elif len(sample) < size:
            labels = np.zeros(size, np.int64)
        if np.bincount(labels).min() < options.min_cluster_size and not options.n_clusters:
            self._verdicts[path] = Verdict(False, None, stop_reason="min_cluster_size")
            return []
        self._verdicts |= {path + below: verdict_of(node) for below, node in found.tree.items()}
        self._paths[members] = np.array([path + leaf for leaf in leaves], object)[labels]
        if not path or found.structure != ONE_POPULATION:
            self._keep_levels(path, members, sample, found, labels)
        if len(sample) == size or options.n_clusters:
            self._outliers[members[sample]] = False if found.outliers is None else found.outliers
            return []
        if len(leaves) == 1:
            return self._rare_group(path, members)
        return [(path + leaf, members[labels == k]) for k, leaf in enumerate(leaves)]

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
            self._finer[members] = self._on_all(members, Members.placed, sample, finest)

    def _rare_group(self, path: str, members: np.ndarray) -> list[tuple[str, np.ndarray]]:
        options = self._options
        rare, unusual = self._on_all(members, Members.misfits, options.alpha, options.random_state)
        if rare is None or np.bincount(rare.side).min() < options.min_cluster_size:
            self._outliers[members] = unusual & (self._marks_outliers)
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
        shown = [draw(np.flatnonzero(labels == k), each) for k in range(count)]
        shown.append(draw(np.flatnonzero(self._outliers), min(_SHOWN_OUTLIERS, self._size // 8)))
        shown.append(draw(np.arange(len(labels)), max(0, self._size - sum(map(len, shown)))))
        return np.unique(np.concatenate(shown))
