"""The published rule: split when the trace test tells the two branches apart."""

import math
from collections.abc import Sequence

import numpy as np

from nhc_accel.maths.tails import log_normal_two_sided
from nhc_accel.maths.two_sample import RECURSION_VARIANCE, traces_of_cubes
from nhc_accel.stopping.interface import Group, Verdict


def trace_verdicts(groups: Sequence[Group]) -> list[Verdict]:
    backend = groups[0].backend
    sums = backend.xp.stack([total for group in groups for total in group.branch_sums(group.side)])
    sizes = [int(size) for group in groups for size in np.bincount(group.side)]
    return list(map(_verdict, groups, traces_of_cubes(sums, sizes, backend)))


def _verdict(group: Group, cube: float) -> Verdict:
    theta = cube / math.sqrt(RECURSION_VARIANCE)
    log_p = log_normal_two_sided(theta)
    return Verdict(log_p < math.log(group.alpha), "trace", theta, log_p, group.side)
