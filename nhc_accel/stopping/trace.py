"""The published rule: split when the trace test tells the two branches apart."""

import math

import numpy as np

from nhc_accel.maths.tails import log_normal_two_sided
from nhc_accel.maths.two_sample import RECURSION_VARIANCE, trace_of_cube
from nhc_accel.stopping.interface import Group, Verdict


def prepare_trace(group: Group) -> None:
    group.branch_sums(group.side)


def trace_rule(group: Group) -> Verdict:
    side = group.side
    ones = int(np.count_nonzero(side))
    cube = trace_of_cube(group.branch_sums(side), (group.size - ones, ones), group.backend)
    theta = cube / math.sqrt(RECURSION_VARIANCE)
    log_p = log_normal_two_sided(theta)
    return Verdict(log_p < math.log(group.alpha), "trace", theta, log_p, side)
