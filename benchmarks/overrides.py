"""What the CPU's overrides gain, where the kernel that they replace already runs in a library.

Each is timed in a whole fit, in turns with the method that CpuKernels would otherwise inherit.
"""

import argparse
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np

import nhc_accel
from benchmarks.common import header, ratio, row, timed
from benchmarks.populations import counts, faint_counts
from benchmarks.speed import population
from nhc_accel.kernels.cpu.kernel_set import CpuKernels
from nhc_accel.kernels.uncompiled import UncompiledKernels

SECONDS_IN_A_TURN = 0.5
CASES = [
    ("ward_merges", "counts", 3000, 30),
    ("rescale_residuals", "counts", 3000, 30),
    ("centred_gram", "trace", 128, 150),
    ("top_vector", "trace", 200, 60),
    ("times_symmetric", "faint counts", 3000, 40),
]


def fit_of(kind, m, n):
    if kind == "trace":
        return partial(nhc_accel.fit, population(m, n), stop="trace", progress=False)
    W, _ = (counts if kind == "counts" else faint_counts)(m, n)
    return partial(nhc_accel.fit, W, progress=False)


def median_seconds(fit):
    taken = []
    while sum(taken) < SECONDS_IN_A_TURN:
        taken.append(timed(fit)[0])
    return np.median(taken)


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--rounds", type=int, default=21)
    rounds = options.parse_args().rounds
    nhc_accel.warm_up()
    warnings.simplefilter("ignore")
    header("override", "fit", "time without it, over time with it")
    for method, kind, m, n in CASES:
        fit = fit_of(kind, m, n)
        fit()
        with_it, without_it = [], []
        for _ in range(rounds):
            with_it.append(median_seconds(fit))
            with patch.object(CpuKernels, method, getattr(UncompiledKernels, method)):
                without_it.append(median_seconds(fit))
        row(f"`{method}`", f"{kind} ({m}, {n})", ratio(np.array(without_it), np.array(with_it)))


if __name__ == "__main__":
    main()
