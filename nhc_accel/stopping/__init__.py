"""Stopping rules: given a group of networks, should it be split?"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from nhc_accel.stopping.interface import FitData, Group, StoppingRule, Verdict
from nhc_accel.stopping.robust import robust_rule
from nhc_accel.stopping.spike import auto_verdicts, spike_rule
from nhc_accel.stopping.trace import trace_verdicts

__all__ = ["RULES", "FitData", "Group", "Rule", "StoppingRule", "Verdict", "one_by_one"]

Decide: TypeAlias = Callable[[Sequence[Group]], Sequence[Verdict | bool]]


@dataclass(frozen=True)
class Rule:
    """A stopping rule and the defaults of `fit` that follow from it."""

    decide: Decide
    """It gets several groups at once when networks are small, so that they share kernel calls."""
    smoother: str | None = "nbs"
    refine: bool | None = False
    weighted: bool = False
    thread_safe: bool = True


def one_by_one(rule: StoppingRule) -> Decide:
    return lambda groups: [rule(group) for group in groups]


RULES = {
    "auto": Rule(auto_verdicts, refine=None),
    "trace": Rule(trace_verdicts),
    "spike": Rule(one_by_one(spike_rule), refine=True),
    "robust": Rule(one_by_one(robust_rule), smoother=None, refine=True, weighted=True),
}
