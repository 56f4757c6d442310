"""Stopping rules: given a group of networks, should it be split?"""

from collections.abc import Callable
from dataclasses import dataclass

from nhc_accel.stopping.interface import Group, Sample, StoppingRule, Verdict
from nhc_accel.stopping.robust import robust_rule
from nhc_accel.stopping.spike import auto_rule, spike_rule
from nhc_accel.stopping.trace import prepare_trace, trace_rule

__all__ = ["RULES", "Group", "Rule", "Sample", "StoppingRule", "Verdict"]


@dataclass(frozen=True)
class Rule:
    """A stopping rule and the defaults of `fit` that follow from it."""

    decide: StoppingRule
    smoother: str | None = "nbs"
    refine: bool | None = False
    weighted: bool = False
    thread_safe: bool = True
    prepare: Callable[[Group], object] | None = None
    """The rule's many small steps, if what follows them is a few long kernel calls. Running these
    first for a whole level lets threads pay off on small networks too."""


RULES = {
    "auto": Rule(auto_rule, refine=None, prepare=prepare_trace),
    "trace": Rule(trace_rule, prepare=prepare_trace),
    "spike": Rule(spike_rule, refine=True),
    "robust": Rule(robust_rule, smoother=None, refine=True, weighted=True),
}
