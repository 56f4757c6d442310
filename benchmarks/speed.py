"""A whole warm fit beside the plain NumPy version, in alternating rounds of one run."""

import time
from functools import partial

import numpy as np

import nhc_accel
from benchmarks import plain
from benchmarks.common import header, parser, placement, ratio, row, timed
from nhc_accel import metrics, simulation

# Idle BLAS threads spin for a while after the plain version, on the cores that the next one needs.
PAUSE_SECONDS = 0.2


def population(m, n, density=None):
    probabilities = simulation.link_probabilities("graphon", n)
    scale = 1 if density is None else density / 0.5
    scaled = {path: scale * matrix for path, matrix in probabilities.items()}
    return simulation.from_tree(scaled, cluster_size=m // 4).adjacency


def alternate(contenders, where, rounds, seconds=0.5):
    """Median seconds of each contender in each round, and its last result."""
    times, results = np.empty((len(contenders), rounds)), [None] * len(contenders)
    for turn in range(rounds):
        for k, work in enumerate(contenders):
            time.sleep(PAUSE_SECONDS)
            taken = []
            while sum(taken) < seconds:
                elapsed, results[k] = timed(work, where)
                taken.append(elapsed)
            times[k, turn] = np.median(taken)
    return times, results


def milliseconds(times):
    return f"{np.median(times) * 1e3:,.1f}"


def main():
    options = parser(__doc__)
    options.add_argument("--rounds", type=int, default=9)
    options.add_argument("--quick", action="store_true", help="leave out the two slowest cases")
    arguments = options.parse_args()
    where = placement(arguments)
    cases = [(40, 100, None, "auto"), (80, 300, None, "auto"), (80, 300, 0.02, "auto")]
    cases += [(80, 300, None, "spike"), (80, 300, None, "robust")]
    if not arguments.quick:
        cases += [(40, 1000, None, "auto"), (4000, 150, None, "auto")]

    header("m, n", "density", "stop", "plain ms", "fit ms", "speed-up (range)", "NMI with plain")
    for m, n, density, stop in cases:
        A = population(m, n, density)
        ours = partial(nhc_accel.fit, A, stop=stop, progress=False, **where)
        ours()
        rounds = min(3, arguments.rounds) if m * n * n > 10**7 else arguments.rounds
        times, (paths, result) = alternate(
            [partial(plain.fit, A.astype(float)), ours], where, rounds
        )
        agreement = f"{metrics.nmi(paths, result.paths):.2f}"
        row(f"{m}, {n}", density or 0.5, stop, *map(milliseconds, times), ratio(*times), agreement)

    try:
        import torch
    except ImportError:
        return
    header("m, n", "NumPy ms", "Torch CPU ms", "Torch / NumPy (range)")
    for m, n in [(40, 100), (80, 300)] + [(40, 1000)] * (not arguments.quick):
        A = population(m, n)
        fits = [partial(nhc_accel.fit, X, progress=False) for X in (A, torch.asarray(A))]
        fits[1]()
        times, _ = alternate(fits, None, arguments.rounds)
        row(f"{m}, {n}", *map(milliseconds, times), ratio(times[1], times[0]))


if __name__ == "__main__":
    main()
