"""Splits and tests the groups of one level of the tree, in batches that fit the memory plan."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.maths.splits import oriented
from nhc_accel.pipeline.settings import Settings
from nhc_accel.stopping import FitData, Group, Verdict
from nhc_accel.stopping.tree import Node

# A batch's bounds: groups on a CPU, and the bytes for each pair that one group's test may take.
_GROUPS_AT_ONCE, _GROUP_BYTES = 16, 256
# Below this (n = 128) a tree node is mostly Python, and threads would only queue for the GIL.
_PAIRS_WORTH_THREADS = 2**13


class Pending(NamedTuple):
    """A group that is still to be tested."""

    data: FitData
    path: str
    members: np.ndarray


Outcome: TypeAlias = tuple[Node, list[Pending]]


def split_and_test(level: list[Pending], settings: Settings, backend: Backend) -> list[Outcome]:
    """For each group, its node, and its two branches if the recursion goes on."""
    reasons = [each.data.reason_not_to_test(each.path, each.members, backend) for each in level]
    testable = [each for each, reason in zip(level, reasons, strict=True) if not reason]
    decided = iter(_decide(testable, settings, backend) if testable else ())
    return [
        (Node(each.path, each.members, stop_reason=reason), []) if reason else next(decided)
        for each, reason in zip(level, reasons, strict=True)
    ]


def _decide(level: list[Pending], settings: Settings, backend: Backend) -> list[Outcome]:
    width = level[0].data.edges.shape[1]
    small = width < _PAIRS_WORTH_THREADS

    def decide(batch: list[Pending], backend: Backend) -> list[Outcome]:
        groups = [Group(each.members, each.data, backend) for each in batch]
        assert settings.rule.decide is not None
        answers = settings.rule.decide(groups)
        return [
            _outcome(each.path, group, _as_verdict(answer), settings)
            for each, group, answer in zip(batch, groups, answers, strict=True)
        ]

    at_once = backend.work_bytes // (_GROUP_BYTES * width)
    if backend.on_host:
        at_once = min(at_once, _GROUPS_AT_ONCE if small else 1)
    batches = backend.map(
        lambda span: retry_smaller(partial(decide, level[span]), backend),
        spans(len(level), at_once),
        parallel=settings.rule.thread_safe and not small,
    )
    return [outcome for batch in batches for outcome in batch]


def _outcome(path: str, group: Group, verdict: Verdict, settings: Settings) -> Outcome:
    statistic, log_p = float(verdict.statistic), float(verdict.log_p_value)
    reason = None if verdict.split else str(verdict.stop_reason)
    node = Node(path, group.members, verdict.test, statistic, log_p, reason)
    if not (verdict.split or verdict.look_below):
        return node, []
    side = _checked_side(group.side if verdict.side is None else verdict.side, group.size)
    branches = group.members[~side], group.members[side]
    if min(map(len, branches)) < settings.min_cluster_size:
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
