"""Stopping rules: given a group of networks, should it be split?"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from nhc_accel.backends import Backend
from nhc_accel.stopping.assembly import Clustering
from nhc_accel.stopping.gap import gap_rule
from nhc_accel.stopping.interface import FitData, Group, StoppingRule, Verdict
from nhc_accel.stopping.robust import robust_rule
from nhc_accel.stopping.spike import spike_rule
from nhc_accel.stopping.survey import survey_rule
from nhc_accel.stopping.trace import trace_verdicts

__all__ = ["RULES", "FitData", "Group", "Rule", "StoppingRule", "Verdict", "one_by_one"]

Decide: TypeAlias = Callable[[Sequence[Group]], Sequence[Verdict | bool]]


@dataclass(frozen=True)
class Rule:
    """A stopping rule and the defaults of `fit` that follow from it."""

    decide: Decide | None = None
    """It gets several groups at once when networks are small, so that they share kernel calls."""
    whole: Callable[[FitData, Backend], Clustering] | None = None
    """In place of `decide`, for a rule that also revises its splits."""
    smoother: str | None = "nbs"
    refine: bool = False
    weighted: bool | None = False
    """None takes 0/1 networks as they are, and prepares any others."""
    keeps_kinds: bool = False
    """Whether it takes directed, bipartite and correlation networks for what they are."""
    single_precision: bool = False
    """Whether D between scaled weights may come from float32 products."""
    matrices: int = 2
    """How many m x m matrices it holds at once, D included."""
    thread_safe: bool = True


def one_by_one(rule: StoppingRule) -> Decide:
    return lambda groups: [rule(group) for group in groups]


DEFAULT_RULE = "survey"
"""What `stop="auto"` stands for in this release."""
_GAP = Rule(whole=gap_rule, refine=True, weighted=None, matrices=7)
_SURVEY = replace(_GAP, whole=survey_rule, keeps_kinds=True, single_precision=True)
RULES = {
    "auto": _SURVEY,
    "survey": _SURVEY,
    "gap": _GAP,
    "trace": Rule(trace_verdicts),
    "spike": Rule(one_by_one(spike_rule), refine=True),
    "robust": Rule(one_by_one(robust_rule), smoother=None, refine=True, weighted=True),
}
