"""Splits and tests the groups of one level of the tree, in batches that fit the memory plan."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.execution.batches import map_groups
from nhc_accel.maths.splits import oriented
from nhc_accel.trees.interface import FitData, Group, Verdict
from nhc_accel.trees.tree import Node


class Pending(NamedTuple):
    """A group that is still to be tested."""

    data: FitData
    path: str
    members: np.ndarray


Outcome: TypeAlias = tuple[Node, list[Pending]]
TestGroups: TypeAlias = Callable[[Sequence[Group]], Sequence[Verdict | bool]]
"""It gets several groups at once when networks are small, so that they share kernel calls."""


def split_and_test(
    level: list[Pending], test: TestGroups, thread_safe: bool, backend: Backend
) -> list[Outcome]:
    """For each group, its node, and its two branches if the recursion goes on."""
    reasons = [each.data.reason_not_to_test(each.path, each.members, backend) for each in level]
    testable = [each for each, reason in zip(level, reasons, strict=True) if not reason]
    decided = iter(_decide(testable, test, thread_safe, backend) if testable else ())
    return [
        (Node(each.path, each.members, stop_reason=reason), []) if reason else next(decided)
        for each, reason in zip(level, reasons, strict=True)
    ]


def _decide(
    level: list[Pending], test: TestGroups, thread_safe: bool, backend: Backend
) -> list[Outcome]:
    def decide(batch: list[Pending], backend: Backend) -> list[Outcome]:
        groups = [Group(each.members, each.data, backend) for each in batch]
        answers = test(groups)
        return [
            _outcome(each.path, group, _as_verdict(answer))
            for each, group, answer in zip(batch, groups, answers, strict=True)
        ]

    return map_groups(decide, level, level[0].data.edges.shape[1], backend, parallel=thread_safe)


def _outcome(path: str, group: Group, verdict: Verdict) -> Outcome:
    statistic, log_p = float(verdict.statistic), float(verdict.log_p_value)
    reason = None if verdict.split else str(verdict.stop_reason)
    node = Node(path, group.members, verdict.test, statistic, log_p, reason)
    if not (verdict.split or verdict.look_below):
        return node, []
    side = _checked_side(group.side if verdict.side is None else verdict.side, group.size)
    branches = group.members[~side], group.members[side]
    if min(map(len, branches)) < group.data.options.min_cluster_size:
        return replace(node, stop_reason=reason or "min_cluster_size"), []
    return node, [Pending(group.data, path + str(k), branches[k]) for k in (0, 1)]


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
