"""Grows the tree level by level, so that depth is no limit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.core.tree import Node
from nhc_accel.maths.splits import oriented
from nhc_accel.stopping import Group, Rule, Sample, Verdict

# Below this (n = 128) a tree node is mostly Python, and threads would only queue for the GIL. Such
# nodes are decided in batches instead, and the kernels share those among threads.
_PAIRS_WORTH_THREADS = 2**13
# A batch's bounds: groups, and the bytes for each pair that one group's test may take.
_GROUPS_AT_ONCE, _GROUP_BYTES = 16, 256


class _Pending(NamedTuple):
    path: str
    members: np.ndarray
    edge_sum: Array = None


_Outcome: TypeAlias = tuple[Node, list[_Pending]]


@dataclass(frozen=True)
class Recursion:
    sample: Sample
    rule: Rule
    min_cluster_size: int
    max_depth: int | None

    def grow(self, backend: Backend, advance: Callable[[int], None]) -> dict[str, Node]:
        """Every node by its path, in sorted order. `advance` counts networks that reach a leaf."""
        tree: dict[str, Node] = {}
        level = [_Pending("", np.arange(self.sample.edges.shape[0]))]
        while level:
            testable = []
            for pending in level:
                reason = self._reason_not_to_test(pending.path, pending.members)
                if reason:
                    tree[pending.path] = Node(pending.path, pending.members, stop_reason=reason)
                    advance(len(pending.members))
                else:
                    testable.append(pending)
            level = []
            for node, branches in self._decide_level(testable, backend):
                tree[node.path] = node
                level += branches
                advance(0 if branches else node.size)
        return _pruned(tree, self.sample.alpha)

    def _decide_level(self, level: list[_Pending], backend: Backend) -> list[_Outcome]:
        width = self.sample.edges.shape[1]
        # Sums kept for a whole level save time, but a wide level's would outgrow the memory plan.
        keep_sums = 16 * len(level) * width <= backend.work_bytes // 4
        small = width < _PAIRS_WORTH_THREADS

        def decide(batch: list[_Pending], backend: Backend) -> list[_Outcome]:
            groups = [Group(each.members, self.sample, backend, each.edge_sum) for each in batch]
            answers = self.rule.decide(groups)
            return [
                self._outcome(each.path, group, _as_verdict(answer), keep_sums)
                for each, group, answer in zip(batch, groups, answers, strict=True)
            ]

        at_once = min(_GROUPS_AT_ONCE, backend.work_bytes // (_GROUP_BYTES * width)) if small else 1
        batches = backend.map(
            lambda span: retry_smaller(partial(decide, level[span]), backend),
            spans(len(level), at_once),
            parallel=self.rule.thread_safe and not small,
        )
        return [outcome for batch in batches for outcome in batch]

    def _outcome(self, path: str, group: Group, verdict: Verdict, keep_sums: bool) -> _Outcome:
        statistic, log_p = float(verdict.statistic), float(verdict.log_p_value)
        reason = None if verdict.split else str(verdict.stop_reason)
        node = Node(path, group.members, verdict.test, statistic, log_p, reason)
        if not (verdict.split or verdict.look_below):
            return node, []
        side = _checked_side(group.side if verdict.side is None else verdict.side, group.size)
        branches = group.members[~side], group.members[side]
        if min(map(len, branches)) < self.min_cluster_size:
            return replace(node, stop_reason=reason or "min_cluster_size"), []
        sums = group.known_sums(side) if keep_sums else (None, None)
        return node, [_Pending(path + str(k), branches[k], sums[k]) for k in (0, 1)]

    def _reason_not_to_test(self, path: str, members: np.ndarray) -> str | None:
        if len(members) == 1:
            return "single network"
        if self.max_depth is not None and len(path) >= self.max_depth:
            return "max_depth"
        if len(members) < 2 * self.min_cluster_size:
            return "min_cluster_size"
        from_first = to_host(self.sample.distances[int(members[0]), :])
        return None if from_first[members].any() else "identical networks"


def _as_verdict(answer: object) -> Verdict:
    if isinstance(answer, Verdict):
        return answer
    if isinstance(answer, bool) or str(getattr(answer, "dtype", "")).endswith("bool"):
        return Verdict(bool(answer))
    raise TypeError(
        f"A stopping rule must return True, False or a Verdict; got {type(answer).__name__}."
    )


def _checked_side(side: Array, size: int) -> np.ndarray:
    side = to_host(side)
    if side.shape != (size,) or side.dtype != bool or side.all() or not side.any():
        raise ValueError(
            f"Verdict.side must be {size} booleans, one for each member, with both values present."
        )
    return oriented(side)


def _pruned(tree: dict[str, Node], alpha: float) -> dict[str, Node]:
    """Keep branches that were only looked into if a split below vouches for them."""
    # Of the splits at or below each node: the least log p, and the least log (p / size).
    least: dict[str, tuple[float, float]] = {}
    for path in reversed(tree):
        node = tree[path]
        if path + "0" not in tree:
            least[path] = (math.inf, math.inf)
            continue
        log_p, per_network = map(min, least[path + "0"], least[path + "1"])
        if not node.is_leaf:
            own = -math.inf if math.isnan(node.log_p_value) else node.log_p_value
            log_p, per_network = min(log_p, own), min(per_network, own - math.log(node.size))
        elif (per_network if path else log_p) < math.log(alpha / node.size):
            tree[path] = replace(node, stop_reason=None, kept_for_descendant=True)
        least[path] = (log_p, per_network)
    kept = {"": tree[""]}
    for path, node in tree.items():
        if path and path[:-1] in kept and not kept[path[:-1]].is_leaf:
            kept[path] = node
    return {path: kept[path] for path in sorted(kept)}
