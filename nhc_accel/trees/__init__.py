"""Every way from D to a Clustering: the rules, the recursion that some share, and sampling."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

from nhc_accel.backends import Backend
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.trees.assembly import Clustering
from nhc_accel.trees.gap import gap_rule
from nhc_accel.trees.interface import FitData, Group, StoppingRule, TreeOptions, Verdict
from nhc_accel.trees.recursion import recurse
from nhc_accel.trees.robust import robust_rule
from nhc_accel.trees.spike import spike_rule
from nhc_accel.trees.survey import survey_rule
from nhc_accel.trees.trace import trace_verdicts

__all__ = ["RULES", "FitData", "Group", "Rule", "StoppingRule", "TreeOptions", "Verdict"]

Grow: TypeAlias = Callable[[Sequence[FitData], Backend], list[Clustering]]
"""The signature of every rule. It gets several populations so that they can share kernel calls."""


@dataclass(frozen=True)
class Rule:
    """A way to grow a tree, and the defaults of `fit` that follow from it."""

    grow: Grow
    smoother: str | None = "nbs"
    refine: bool = False
    weighted: bool | None = False
    """None takes 0/1 networks as they are, and prepares any others."""
    keeps_kinds: bool = False
    """Whether directed, bipartite and correlation networks are prepared as what they are."""
    takes_any_layout: bool = False
    """Whether it can work on stored rows that are not packed triangles."""
    samples_by_itself: bool = False
    """Whether it works from samples when there are many networks, without being asked."""
    marks_outliers: bool = False
    single_precision: bool = False
    """Whether D between scaled weights may come from float32 products."""
    matrices: int = 2
    """How many m x m matrices it holds at once, D included."""


def in_turn(rule: Callable[[FitData, Backend], Clustering]) -> Grow:
    """For a rule that shapes the whole tree of one population."""
    return lambda populations, backend: [
        retry_smaller(partial(rule, data), backend) for data in populations
    ]


def recursive(test: StoppingRule, *, thread_safe: bool = True) -> Grow:
    """The paper's recursion, with this test of each group."""
    return partial(recurse, lambda groups: list(map(test, groups)), thread_safe)


DEFAULT_RULE = "survey"
"""What `stop="auto"` stands for in this release."""
_GAP = Rule(
    in_turn(gap_rule),
    refine=True,
    weighted=None,
    takes_any_layout=True,
    samples_by_itself=True,
    marks_outliers=True,
    matrices=7,
)
_SURVEY = replace(_GAP, grow=in_turn(survey_rule), keeps_kinds=True, single_precision=True)
RULES = {
    "auto": _SURVEY,
    "survey": _SURVEY,
    "gap": _GAP,
    "trace": Rule(partial(recurse, trace_verdicts, True)),
    "spike": Rule(recursive(spike_rule), refine=True),
    "robust": Rule(recursive(robust_rule), smoother=None, refine=True, weighted=True),
}
