"""Start-up, a large table from CSV to report, recordings, and a sweep on one worker and on two."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import permutations, product
from pathlib import Path
from string import ascii_uppercase

import numpy as np
import pandas as pd

from benchmarks.common import header, ratio, row, timed
from nhc_accel import from_time_series, warm_up
from nhc_accel.sweeps import run_sweep

SMALL_JOB = (
    "from nhc_accel import fit, simulation; print(fit(simulation.simulate().adjacency).paths)"
)
IMPORTS = (
    "import nhc_accel.cli, nhc_accel.readers, nhc_accel.report, nhc_accel.kernels.cpu, "
    "scipy.linalg, matplotlib.backends.backend_agg"
)


def python(*arguments, **variables):
    """Seconds for a whole process, and its output."""
    start = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, check=True, env=os.environ | variables)
    return time.perf_counter() - start, done.stdout.decode()


def start_up(folder):
    """Whole processes; each cold one has an empty cache of its own."""
    job = ("-c", SMALL_JOB)
    caches = (str(folder / f"cache-{turn}") for turn in range(5))
    runs = [(python(*job, NUMBA_CACHE_DIR=cache), python(*job)) for cache in caches]
    cold, warm = np.array([[seconds for seconds, _ in pair] for pair in runs]).T
    trees = {tree for pair in runs for _, tree in pair}
    header("whole process", "seconds")
    row("`import nhc_accel`", f"{min(python('-c', 'import nhc_accel')[0] for _ in range(3)):.2f}")
    row("a fit at (40, 150), empty cache", f"{np.median(cold):.2f}")
    row("the same, compiled", f"{np.median(warm):.2f}")
    compiling = python("-c", "import nhc_accel; nhc_accel.warm_up()", NUMBA_CACHE_DIR=str(folder))
    row("`warm_up()`, empty cache", f"{compiling[0]:.0f}")
    print(f"\nEmpty / compiled: {ratio(cold, warm)}; {len(trees)} tree(s).")


def migration_table(path):
    """The layout and size of the paper's data: 181 countries, 48 months, and a shock midway."""
    generator = np.random.default_rng(0)
    codes = ["NA", *map("".join, product(ascii_uppercase[:10], ascii_uppercase[:18]))]
    pairs = np.array(list(permutations(range(181), 2)))
    size = generator.lognormal(0, 1.5, 181)
    rate = size[pairs].prod(axis=1) * generator.lognormal(0, 1.5, len(pairs))
    shock = np.ones((len(pairs), 48))
    shock[:, 15:27] = generator.uniform(0.05, 1, 181)[pairs].prod(axis=1, keepdims=True)
    months = pd.period_range("2019-01", periods=48, freq="M").astype(str)
    origins, destinations = np.repeat(np.array(codes)[pairs], 48, axis=0).T
    columns = {
        "country_from": origins,
        "country_to": destinations,
        "migration_month": np.tile(months, len(pairs)),
        "num_migrants": generator.poisson(rate[:, None] * shock).ravel(),
    }
    pd.DataFrame(columns).to_csv(path, index=False)
    return 48 * len(pairs)


def table_to_report(folder):
    path = folder / "flows.csv"
    count = migration_table(path)
    ours = ["-m", "nhc_accel", "fit", path, "--quantile", 0.7, "--out", folder / "out", "--force"]
    reading = f"import pandas; pandas.read_csv({str(path)!r})"
    runs = [ours, ["-c", f"{IMPORTS}; {reading}"], ["-c", reading]]
    python(*ours)
    times = np.median([[python(*run)[0] for run in runs] for _ in range(5)], axis=0)
    header(f"{count:,} rows", "seconds", "CSV to report / this")
    names = ["CSV to report", "the same imports + read_csv", "import pandas + read_csv"]
    for name, seconds in zip(names, times, strict=True):
        row(name, f"{seconds:.2f}", f"{times[0] / seconds:.2f}")


def recordings(folder):
    """Our time includes making the networks, which `loadtxt` does not do."""
    header("files", "`from_time_series`, seconds", "`numpy.loadtxt`, seconds", "ratio (range)")
    generator = np.random.default_rng(0)
    for count, samples, channels, delimiter in [
        (100, 200, 100, ","),
        (20, 1200, 200, " "),
        (2, 100_000, 32, "\t"),
    ]:
        paths = [folder / f"recording-{samples}-{k}.txt" for k in range(count)]
        for path in paths:
            np.savetxt(path, generator.normal(size=(samples, channels)), "%.6f", delimiter)
        ours, plain = partial(from_time_series, paths), partial(load_each, paths, delimiter)
        ours()
        times = np.array([[timed(work)[0] for work in (ours, plain)] for _ in range(5)]).T
        name = f"{count} of {samples:,} samples x {channels} channels"
        row(name, *np.median(times, axis=1).round(2), ratio(*times))


def load_each(paths, delimiter):
    return [np.loadtxt(path, delimiter=delimiter) for path in paths]


def sweep_rate(folder):
    """Start-up is the time of a sweep of one row for each worker."""
    config = {"design": "graphon", "n": 150, "cluster_size": 10, "method": "trace-distance"}
    rows, rounds = 500, 3

    def seconds(turn, workers, replicates):
        out, start = folder / f"sweep-{turn}-{workers}-{replicates}", time.perf_counter()
        run_sweep(config | {"replicates": replicates}, out, workers=workers, progress=False)
        return time.perf_counter() - start

    running, overall = np.empty((2, rounds, 2))
    for turn, workers in product(range(rounds), (1, 2)):
        start_up, whole = (seconds(turn, workers, count) for count in (workers, rows))
        running[turn, workers - 1] = (rows - workers) / (whole - start_up)
        overall[turn, workers - 1] = rows / whole
    header("rows a second", "1 worker", "2 workers", "ratio (range)")
    for name, rates in (("once started", running), ("start-up included", overall)):
        row(name, *np.median(rates, axis=0).round(1), ratio(rates[:, 1], rates[:, 0]))


def main():
    parts = {part.__name__: part for part in (start_up, table_to_report, recordings, sweep_rate)}
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        for name in options.parse_args().parts or parts:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
