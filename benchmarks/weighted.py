"""The default on weighted networks beside a skilled user's scripts, taking turns.

With --stages, each stage's time on the back end stands beside NumPy's.
"""

import time
import warnings
from collections import Counter
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np

import nhc_accel
from benchmarks import script
from benchmarks.common import header, parser, placement, ratio, row, timed
from benchmarks.populations import GROUPS, correlations, counts, faint_counts
from nhc_accel import metrics
from nhc_accel.backends import select_backend
from nhc_accel.design.study_design import Design
from nhc_accel.fitting import api
from nhc_accel.rows import loading
from nhc_accel.rules import survey
from nhc_accel.rules.survey import cuts

SIZES = [(1000, 200), (3000, 100), (1000, 400)]
# Idle BLAS threads spin for a while, on the cores that the next turn needs.
PAUSE_SECONDS = 0.2
STAGES = {
    "read and prepare": (loading, "load"),
    "distances": (api, "with_distances"),
    "grow the tree": (Design, "cluster"),
    "of which Ward's merges": (cuts, "ward"),
    "of which faint groups": (survey, "faint_clustering"),
}


def clocked(work, places, where=None):
    """The seconds that `work` takes, and those spent in each of the named `places`."""
    spent, backend = Counter(), select_backend(*where.values()) if where else select_backend()

    def wrapped(name, original):
        def wrapper(*arguments, **options):
            backend.synchronize()
            start = time.perf_counter()
            result = original(*arguments, **options)
            backend.synchronize()
            spent[name] += time.perf_counter() - start
            return result

        return wrapper

    with ExitStack() as stack:
        for name, (owner, attribute) in places.items():
            stack.enter_context(
                patch.object(owner, attribute, wrapped(name, getattr(owner, attribute)))
            )
        return timed(work, where)[0], spent


def in_turns(turns, rounds):
    def paused(turn):
        time.sleep(PAUSE_SECONDS)
        return turn()

    return np.transpose([[paused(turn) for turn in turns] for _ in range(rounds + 1)][1:])


def compare(make, m, n, where, rounds):
    W, truth = make(m, n)
    roots = W.min() >= 0
    rows = script.unit_rows(W, roots)
    works = [
        lambda: script.gram_and_ward(W, roots, GROUPS),
        lambda: script.components_and_ward(W, roots, GROUPS),
        lambda: script.limit(W, rows),
        lambda: nhc_accel.fit(W, **where).labels,
    ]
    *peers, ours = in_turns([lambda x=work: timed(x, where)[0] for work in works], rounds)
    gram, components, _, found = (work() for work in works)
    row(
        make.__name__.replace("_", " "),
        f"{m}, {n}",
        f"{np.median(ours):.2f}",
        *(ratio(ours, peer) for peer in peers),
        "; ".join(f"{metrics.ari(truth, labels):.2f}" for labels in (found, gram, components)),
    )


def stages(make, m, n, where):
    W, on_numpy = make(m, n)[0], {"backend": "numpy", "device": None}
    header(f"{make.__name__} ({m}, {n}): ms", "NumPy", f"{where['backend']}, {where['device']}")
    columns = []
    for place in (on_numpy, where):
        runs = [clocked(lambda x=place: nhc_accel.fit(W, **x), STAGES, place) for _ in range(4)][1:]
        columns.append([spent | Counter(total=total) for total, spent in runs])
    for name in (*STAGES, "total"):
        row(name, *(f"{1e3 * np.median([run[name] for run in runs]):.0f}" for runs in columns))


def main():
    options = parser(__doc__)
    options.add_argument("--rounds", type=int, default=5)
    options.add_argument("--stages", action="store_true")
    arguments = options.parse_args()
    nhc_accel.warm_up()
    warnings.simplefilter("ignore")
    if arguments.stages:
        for make in (counts, correlations):
            for size in SIZES[:2]:
                stages(make, *size, placement(arguments))
        return
    peers = "over Gram and Ward", "over PCA and Ward", "over the limit"
    header("weights", "m, n", "fit, s", *peers, "ARI: fit; Gram; PCA")
    cases = [(make, size) for make in (counts, correlations) for size in SIZES]
    for make, size in [*cases, *((faint_counts, size) for size in SIZES[:2])]:
        compare(make, *size, placement(arguments), arguments.rounds)


if __name__ == "__main__":
    main()
