"""The fit that is linear in m: split a seeded sample of a group, place the rest, and recurse."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nhc_accel.backends import Backend, to_host
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.execution.store import RowStore
from nhc_accel.fitting.assembly import Clustering, assembled
from nhc_accel.fitting.settings import Settings
from nhc_accel.result.sketch import Sketch
from nhc_accel.result.tree import Node, labels_of
from nhc_accel.stopping import RULES, Grouping, Verdict
from nhc_accel.stopping.gap import FINER_LEVEL
from nhc_accel.stopping.placing import Members
from nhc_accel.support.progress import progress_bar

Exact = Callable[[np.ndarray, Settings], Clustering]
"""The exact fit of some of the stored networks."""

# So that pictures show them, however small a share they are.
_SHOWN_OF_A_CLUSTER, _SHOWN_OUTLIERS = 20, 50


class SampledFit:
    def __init__(self, edges: RowStore, exact: Exact, settings: Settings, backend: Backend) -> None:
        self._edges, self._exact, self._settings, self._backend = edges, exact, settings, backend
        m, self._size = edges.shape[0], settings.sample_size or 0
        self._paths, self._outliers = np.full(m, "", object), np.zeros(m, bool)
        self._verdicts: dict[str, Verdict] = {}
        self._coarser: list[np.ndarray] = []
        self._finer = np.zeros(m, np.int64)

    def run(self) -> Clustering:
        m = len(self._paths)
        pending = [("", np.arange(m))]
        with progress_bar("splitting", m, "networks", self._settings.progress) as advance:
            while pending:
                path, members = pending.pop()
                self._paths[members] = path
                branches = self._branches(path, members)
                pending += branches
                advance(len(members) - sum(len(own) for _, own in branches))
        labels = np.unique(self._paths, return_inverse=True)[1]
        finer = np.unique(labels * (self._finer.max() + 1) + self._finer, return_inverse=True)[1]
        levels = [*self._coarser, labels, *[finer] * int(finer.max() > labels.max())]
        grouping = Grouping(list(self._paths), self._verdicts, self._outliers, levels[-3:])
        return assembled(grouping, self._sketch(labels))

    def _drawn(self, among: np.ndarray, count: int, purpose: str) -> np.ndarray:
        """The stream depends on the place in the tree alone, not on what ran before."""
        generator = np.random.default_rng(
            [self._settings.random_state, zlib.crc32(purpose.encode())]
        )
        return np.sort(generator.choice(among, min(count, len(among)), replace=False))

    def _fitted(self, members: np.ndarray, depth: int | None, share: float = 1) -> Clustering:
        least = max(1, int(self._settings.min_cluster_size * share))
        changes = {"max_depth": depth, "min_cluster_size": least, "progress": False}
        return self._exact(members, replace(self._settings, **changes))  # type: ignore[arg-type]

    def _on_all(self, members: np.ndarray, step: Callable[..., Any], *arguments: Any) -> Any:
        return retry_smaller(
            lambda b: step(Members(self._edges, members, b), *arguments), self._backend
        )

    def _branches(self, path: str, members: np.ndarray) -> list[tuple[str, np.ndarray]]:
        """Records what is decided about a group, and returns the parts still to be looked at."""
        settings, size = self._settings, len(members)
        depth = None if settings.max_depth is None else settings.max_depth - len(path)
        if depth == 0 or size < 2 * settings.min_cluster_size:
            reason = "max_depth" if depth == 0 else "min_cluster_size"
            self._verdicts[path] = Verdict(False, None, stop_reason=reason)
            return []
        known = self._verdicts.get(path)
        if known is not None and known.stop_reason == FINER_LEVEL:
            return self._rare_group(path, members) if size > self._size else []

        sample = self._drawn(np.arange(size), self._size, path)
        found = self._fitted(members[sample], depth, len(sample) / size)
        leaves = [own for own, node in found.tree.items() if node.is_leaf]
        labels = sampled = labels_of(found.tree, leaves)
        if len(sample) < size:
            placed = len(leaves) > 1
            labels = (
                self._on_all(members, Members.placed, sample, sampled) if placed else 0 * members
            )
        if np.bincount(labels).min() < settings.min_cluster_size:
            self._verdicts[path] = Verdict(False, None, stop_reason="min_cluster_size")
            return []
        self._verdicts |= {path + own: _verdict(node) for own, node in found.tree.items()}
        self._paths[members] = np.array([path + leaf for leaf in leaves], object)[labels]
        self._keep_levels(path, members, sample, found, labels)
        if len(sample) == size:
            self._outliers[members] = False if found.outliers is None else found.outliers
            return []
        if len(leaves) == 1:
            return self._rare_group(path, members)
        return [(path + leaf, members[labels == k]) for k, leaf in enumerate(leaves)]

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
            self._finer[members] = self._on_all(members, Members.placed, sample, finest)

    def _rare_group(self, path: str, members: np.ndarray) -> list[tuple[str, np.ndarray]]:
        settings = self._settings
        rare, unusual = self._on_all(
            members, Members.misfits, settings.alpha, settings.random_state
        )
        if rare is None or np.bincount(rare.side).min() < settings.min_cluster_size:
            self._outliers[members] = unusual & (settings.rule.whole is not None)
            return []
        if self._verdicts[path].stop_reason == FINER_LEVEL:
            self._verdicts[path + "0"] = self._verdicts[path]
        self._verdicts[path] = rare
        return [(path + "0", members[~rare.side]), (path + "1", members[rare.side])]

    def _sketch(self, labels: np.ndarray) -> Sketch:
        """D among a sample that has some of every cluster, for heights and pictures."""
        count, draw = labels.max() + 1, partial(self._drawn, purpose="sketch")
        each = max(1, min(_SHOWN_OF_A_CLUSTER, self._size // (4 * count)))
        shown = [draw(np.flatnonzero(labels == k), each) for k in range(count)]
        shown.append(draw(np.flatnonzero(self._outliers), min(_SHOWN_OUTLIERS, self._size // 8)))
        shown.append(draw(np.arange(len(labels)), max(0, self._size - sum(map(len, shown)))))
        sample = np.unique(np.concatenate(shown))
        plain = replace(self._settings, rule=RULES["trace"], max_depth=0, progress=False)
        found = self._exact(sample, plain)
        return Sketch(sample, to_host(found.distances))


def _verdict(node: Node) -> Verdict:
    split = not (node.is_leaf or node.kept_for_descendant)
    return Verdict(
        split, node.test, node.statistic, node.log_p_value, stop_reason=node.stop_reason or ""
    )
