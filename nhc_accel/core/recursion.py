"""Grows the tree level by level, so that depth is no limit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.core.tree import Node
from nhc_accel.maths.splits import oriented
from nhc_accel.stopping import Group, Sample, StoppingRule, Verdict


class _Pending(NamedTuple):
    path: str
    members: np.ndarray
    edge_sum: Array = None


@dataclass(frozen=True)
class Recursion:
    sample: Sample
    rule: StoppingRule
    min_cluster_size: int
    max_depth: int | None
    parallel: bool

    def grow(self, backend: Backend, advance: Callable[[int], None]) -> dict[str, Node]:
        """Every node by its path, parents first. `advance` counts networks that reach a leaf."""
        count, width = self.sample.edges.shape
        tree: dict[str, Node] = {}
        level = [_Pending("", np.arange(count))]
        while level:
            # Inherited sums save time, but a wide level's would outgrow the memory plan.
            inherit = 8 * len(level) * width <= backend.work_bytes // 4

            def visit(pending: _Pending, inherit: bool = inherit) -> tuple[Node, list[_Pending]]:
                node, branches = retry_smaller(lambda b: self._decide(pending, b), backend)
                if not branches:
                    advance(node.size)
                return node, [b if inherit else b._replace(edge_sum=None) for b in branches]

            outcomes = backend.map(visit, level, parallel=self.parallel)
            tree.update((node.path, node) for node, _ in outcomes)
            level = [branch for _, branches in outcomes for branch in branches]
        return _pruned(tree, self.sample.alpha)

    def _decide(self, pending: _Pending, backend: Backend) -> tuple[Node, list[_Pending]]:
        path, members, edge_sum = pending
        reason = self._reason_not_to_test(path, members, backend)
        if reason:
            return Node(path, members, stop_reason=reason), []
        group = Group(members, self.sample, backend, edge_sum)
        verdict = _as_verdict(self.rule(group))
        node = Node(
            path, members, verdict.test, float(verdict.statistic), float(verdict.log_p_value)
        )
        if not verdict.split:
            node = replace(node, stop_reason=str(verdict.stop_reason))
            if not verdict.look_below:
                return node, []
        side = _checked_side(group.side if verdict.side is None else verdict.side, len(members))
        branches = members[~side], members[side]
        if min(map(len, branches)) < self.min_cluster_size:
            return replace(node, stop_reason=node.stop_reason or "min_cluster_size"), []
        sums = group.known_sums(side)
        return node, [_Pending(path + str(k), branches[k], sums[k]) for k in (0, 1)]

    def _reason_not_to_test(self, path: str, members: np.ndarray, backend: Backend) -> str | None:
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
