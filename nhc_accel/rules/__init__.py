"""The rules. Each goes from a `Population`, which is rows and their D, to a `Clustering`.

`recursion` is the paper's Algorithm 1, and `survey` is the default. To add a rule, write it in
this folder and enter it in RULES.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

from nhc_accel.backends import Backend
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.options import Options
from nhc_accel.rows.needs import Needs
from nhc_accel.rows.preparation import WEIGHTS, AsGiven, Binary
from nhc_accel.rules.clustering import Clustering
from nhc_accel.rules.gap import gap_rule
from nhc_accel.rules.group import Group, StoppingRule
from nhc_accel.rules.population import Population
from nhc_accel.rules.recursion import recurse, trace_test
from nhc_accel.rules.robust import robust_test
from nhc_accel.rules.spike import spike_test
from nhc_accel.rules.survey import survey_rule
from nhc_accel.rules.tree import Verdict
from nhc_accel.support.checks import one_of

__all__ = ["DEFAULT_RULE", "RULES", "Group", "Rule", "StoppingRule", "Verdict", "rule_for"]

Grow: TypeAlias = Callable[[Sequence[Population]], list[Clustering]]
"""The signature of every rule. It gets a batch of populations, so they can share kernel calls."""


@dataclass(frozen=True, kw_only=True)
class Rule(Needs):
    """A way to grow a tree, with what it needs of the rows."""

    grow: Grow
    refine: bool = True
    """The default of the option."""
    takes_any_layout: bool = False
    """Whether it can work on rows that are not packed triangles."""
    marks_outliers: bool = False
    grows_small_trees_on_the_host: bool = True
    """Whether a batch of small populations should leave the device once their D is formed. That
    suits a rule that takes many small steps for each group, and waits for the device after each."""
    is_default: bool = False
    """Only the default rule takes what the user knows of the study, and can work from D alone. Its
    results also give means in the units of the input, and advice on options."""

    def completed(self, options: Options, n: int) -> Options:
        """The options, with the defaults that depend on the rule and on the number of nodes."""
        alpha = 1 / n if options.alpha is None else options.alpha
        refine = self.refine if options.refine is None else options.refine
        return replace(options, alpha=alpha, refine=refine)


def one_by_one(rule: Callable[[Population], Clustering]) -> Grow:
    """For a rule that shapes the whole tree of one population at a time."""

    def within(population: Population, backend: Backend) -> Clustering:
        if backend is not population.backend:
            population = replace(population, backend=backend)
        return rule(population)

    def grow(batch: Sequence[Population]) -> list[Clustering]:
        return [retry_smaller(partial(within, each), each.backend) for each in batch]

    return grow


def recursive(test: StoppingRule, *, thread_safe: bool = True) -> Grow:
    """For a test of one group, which takes the trace test's place in the paper's recursion."""

    def test_each(groups: Sequence[Group]) -> list[Verdict | bool]:
        return [test(group) for group in groups]

    return partial(recurse, test=test_each, thread_safe=thread_safe)


DEFAULT_RULE = "survey"
"""What `stop="auto"` stands for in this release."""
_GAP = Rule(
    grow=one_by_one(gap_rule),
    weights=None,
    square_matrices=7,
    samples_by_itself=True,
    takes_any_layout=True,
    marks_outliers=True,
)
_SURVEY = replace(
    _GAP,
    grow=one_by_one(survey_rule),
    takes_all_kinds=True,
    sets_odd_aside=True,
    single_precision=True,
    is_default=True,
)
RULES = {
    "auto": _SURVEY,
    "survey": _SURVEY,
    "gap": _GAP,
    "trace": Rule(
        grow=partial(recurse, test=trace_test), refine=False, grows_small_trees_on_the_host=False
    ),
    "spike": Rule(grow=recursive(spike_test)),
    "robust": Rule(grow=recursive(robust_test), weights=AsGiven, smoother=None),
}


def rule_for(options: Options) -> Rule:
    """The rule that `options.stop` names. Other options that it could not honour are refused."""
    if callable(options.stop):
        weights = AsGiven if getattr(options.stop, "weighted", False) else Binary
        # A user's function need not be safe on threads, and expects the chosen back end.
        grow = recursive(options.stop, thread_safe=False)
        rule = Rule(grow=grow, weights=weights, refine=False, grows_small_trees_on_the_host=False)
    else:
        rule = RULES[one_of("stop", options.stop, RULES, " or a function")]

    if one_of("weights", options.weights, WEIGHTS) != "auto" and rule.weights is not None:
        raise ValueError(
            f"weights={options.weights!r} is for the default rule, since this one prepares no "
            "weights. Leave out one of `weights` and `stop`."
        )
    # The other rules test the networks as they are, and smoothing would undo these options.
    for name in ("adjust", "subjects", "ordered", "keep_scale", "self_loops"):
        value = getattr(options, name)
        is_given = value is not None and value is not False
        if is_given and (not rule.is_default or options.asks_for_smoothing):
            other = "smoother" if rule.is_default else "stop"
            raise ValueError(
                f"{name} is for the default rule with no smoother. Leave out `{name}` or `{other}`."
            )
    return rule
