"""Every way from D to a Clustering: the rules, the recursion that some share, and sampling."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from nhc_accel.backends import Backend
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.trees.assembly import Clustering
from nhc_accel.trees.gap import gap_rule
from nhc_accel.trees.interface import FitData, Group, StoppingRule, TreeOptions, Verdict
from nhc_accel.trees.recursion import recurse
from nhc_accel.trees.robust import robust_rule
from nhc_accel.trees.rule import Grow, Rule
from nhc_accel.trees.spike import spike_rule
from nhc_accel.trees.survey import survey_rule
from nhc_accel.trees.trace import trace_verdicts

__all__ = ["RULES", "FitData", "Group", "Rule", "StoppingRule", "TreeOptions", "Verdict"]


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
_SURVEY = replace(
    _GAP, grow=in_turn(survey_rule), keeps_kinds=True, sets_odd_aside=True, single_precision=True
)
RULES = {
    "auto": _SURVEY,
    "survey": _SURVEY,
    "gap": _GAP,
    "trace": Rule(partial(recurse, trace_verdicts, True)),
    "spike": Rule(recursive(spike_rule), refine=True),
    "robust": Rule(recursive(robust_rule), smoother=None, refine=True, weighted=True),
}
