"""The published rule: split when the trace test tells the two branches apart."""

import math
from collections.abc import Sequence

import numpy as np

from nhc_accel.maths.tails import log_normal_two_sided
from nhc_accel.maths.two_sample import RECURSION_VARIANCE, Branches, traces_of_cubes
from nhc_accel.stopping.interface import Group, Verdict


def trace_verdicts(groups: Sequence[Group]) -> list[Verdict]:
    cubes = traces_of_cubes(list(map(_branches, groups)), groups[0].backend)
    return list(map(_verdict, groups, cubes))


def _branches(group: Group) -> Branches:
    ones = int(np.count_nonzero(group.side))
    return Branches(group.branch_sums(group.side), (group.size - ones, ones))


def _verdict(group: Group, cube: float) -> Verdict:
    theta = cube / math.sqrt(RECURSION_VARIANCE)
    log_p = log_normal_two_sided(theta)
    return Verdict(log_p < math.log(group.alpha), "trace", theta, log_p, group.side)
