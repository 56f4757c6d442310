"""Time and peak host memory at large m and n, each case in a fresh process. Linux only."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import nhc_accel
from benchmarks.common import header, parser, placement, ratio, row, timed
from nhc_accel import metrics, simulation
from nhc_accel.backends.backend import spans

SEED = 100_000
CHILD = """
import json, sys, time, numpy, nhc_accel
path, options = json.loads(sys.argv[1])
A = numpy.load(path, mmap_mode="r")
for count in (12, 300):
    nhc_accel.fit(A[:count, :30, :30], stop=options.get("stop", "auto"))
start = time.perf_counter()
result = nhc_accel.fit(A, progress=False, **options)
print(json.dumps([time.perf_counter() - start, result.labels.tolist()]))
"""


def anonymous_bytes(process):
    found = re.search(r"RssAnon:\s+(\d+) kB", Path(f"/proc/{process}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def measure(path, options):
    """Seconds, anonymous memory sampled every 10 ms, and labels."""
    command, peak = [sys.executable, "-c", CHILD, json.dumps([str(path), options])], 0
    with (
        tempfile.TemporaryFile() as output,
        subprocess.Popen(command, stdout=output) as process,
    ):
        while process.poll() is None:
            peak = max(peak, anonymous_bytes(process.pid))
            time.sleep(0.01)
        output.seek(0)
        seconds, labels = json.load(output)
    return seconds, peak, labels


def written(truth, path):
    stack, step = (
        np.lib.format.open_memmap(path, "w+", np.uint8, truth.shape),
        2**22 // truth.shape[1] ** 2 + 1,
    )
    for k, batch in enumerate(truth.batches(step)):
        stack[step * k : step * (k + 1)] = batch
    stack.flush()
    return truth.labels


def graphon(m, n, rare=0, groups=4):
    """The dense graphon design; a rare group is its first, with 0.3 more among 20 nodes."""
    leaves = dict(
        list(simulation.link_probabilities("graphon", n, random_state=SEED).items())[:groups]
    )
    sizes = [(m - rare) // groups] * groups
    if rare:
        first = leaves.pop("00")
        leaves |= {"000": first + 0.3 * np.outer(*[np.arange(n) < 20] * 2), "001": first}
        sizes.insert(0, rare)
    return lambda path: written(
        simulation.from_tree(leaves, cluster_size=sizes, random_state=SEED), path
    )


def weighted(path, m, n=100):
    """Counts in three groups; each network has its own depth and node strengths."""
    generator, labels = np.random.default_rng(SEED), np.arange(m) % 3
    means = 40 * np.array(
        list(simulation.individuals(n=n, random_state=SEED).probabilities.values())
    )
    stack = np.lib.format.open_memmap(path, "w+", np.uint16, (m, n, n))
    i, j = np.triu_indices(n, 1)
    for span in spans(m, 2**22 // n**2):
        shape = (span.stop - span.start, n)
        own = np.exp(generator.normal(0, 0.1, shape) + generator.normal(0, 0.15, (shape[0], 1)))
        counts = generator.poisson(means[:, i, j][labels[span]] * own[:, i] * own[:, j])
        stack[span, i, j] = stack[span, j, i] = counts
    stack.flush()
    return labels


def large(folder, where):
    cases = {
        "10,000 x 100": (graphon(10_000, 100), [{}]),
        "100,000 x 100": (graphon(100_000, 100), [{}]),
        "the same, with a group of 200": (graphon(100_000, 100, rare=200), [{}]),
        "the same, one population": (graphon(100_000, 100, groups=1), [{}]),
        **{
            f"{m:,} x 100, counts": (partial(weighted, m=m), [{"memory_limit": "1.5GiB"}, {}])
            for m in (25_000, 50_000, 100_000)
        },
        **{
            f"{m:,} x 50, counts": (partial(weighted, m=m, n=50), [{}])
            for m in (250_000, 500_000, 1_000_000)
        },
        "1,000 x 1,000": (graphon(1000, 1000), [{"memory_limit": "1GiB"}]),
        "12 x 5,000": (graphon(12, 5000), [{"stop": "trace"}]),
    }
    header(
        "networks x nodes", "options", "seconds", "anonymous GiB", "ARI", "K", "smallest cluster"
    )
    for name, (write, runs) in cases.items():
        truth = write(folder / "stack.npy")
        for options in runs:
            seconds, peak, labels = measure(folder / "stack.npy", where | options)
            text = ", ".join(f"{k}={v}" for k, v in options.items())
            sizes = np.bincount(labels)
            row(
                name,
                text,
                f"{seconds:.1f}",
                f"{peak / 2**30:.2f}",
                f"{metrics.ari(truth, labels):.4f}",
                len(sizes),
                sizes.min(),
            )


def on_dask(folder, where, m=400, n=1000, rounds=3):
    """Clusters of one and of two workers take turns. Local threads show what a second core adds."""
    import distributed
    import psutil

    graphon(m, n)(folder / "stack.npy")
    os.environ["OMP_NUM_THREADS"] = "1"
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    times, travelled, threaded = np.empty((3, 2, rounds))
    stack, trees = np.load(folder / "stack.npy", mmap_mode="r"), set()
    with (
        distributed.LocalCluster(n_workers=1, **local) as one,
        distributed.LocalCluster(n_workers=2, **local) as two,
    ):
        addresses = [one.scheduler_address, two.scheduler_address]
        for address in addresses:
            nhc_accel.fit(simulation.simulate().adjacency, scheduler=address, **where)
        for turn, k in np.ndindex(rounds, 2):
            before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
            times[k, turn], result = timed(
                lambda k=k: nhc_accel.fit(folder / "stack.npy", scheduler=addresses[k], **where)
            )
            travelled[k, turn] = psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before
            threaded[k, turn], own = timed(
                lambda k=k: nhc_accel.fit(stack, n_jobs=k + 1, progress=False, **where)
            )
            trees |= {tuple(result.paths), tuple(own.paths)}
    header(f"{m} x {n:,}", "1 worker", "2 workers", "ratio (range)")
    row("seconds", *np.median(times, axis=1).round(1), ratio(*times))
    row("seconds with local threads", *np.median(threaded, axis=1).round(1), ratio(*threaded))
    row("MB over loopback", *(np.median(travelled, axis=1) / 1e6).round(), "")
    size = m * n * n / 1e6
    print(f"\nThe stack is {size:.0f} MB, its estimates {4 * size:.0f} MB; {len(trees)} tree(s).")


def main():
    parts = {part.__name__: part for part in (large, on_dask)}
    options = parser(__doc__)
    options.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    arguments = options.parse_args()
    nhc_accel.warm_up()
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.parts or parts:
            parts[name](Path(folder), placement(arguments))


if __name__ == "__main__":
    main()
