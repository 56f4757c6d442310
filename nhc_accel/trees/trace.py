"""The published rule: split when the trace test tells the two branches apart."""

import math
from collections.abc import Sequence

from nhc_accel.maths.tails import log_normal_two_sided
from nhc_accel.maths.two_sample import RECURSION_VARIANCE, traces_of_cubes
from nhc_accel.trees.interface import Group, Verdict


def trace_verdicts(groups: Sequence[Group]) -> list[Verdict]:
    backend, edges = groups[0].backend, groups[0].data.edges.whole
    branches = [
        group.members[side] + group.data.edges.first
        for group in groups
        for side in (~group.side, group.side)
    ]
    sums, sizes = edges.sums(branches, backend), list(map(len, branches))
    return list(map(_verdict, groups, traces_of_cubes(sums, sizes, backend)))


def _verdict(group: Group, cube: float) -> Verdict:
    theta = cube / math.sqrt(RECURSION_VARIANCE)
    log_p = log_normal_two_sided(theta)
    return Verdict(log_p < math.log(group.alpha), "trace", theta, log_p, group.side)
