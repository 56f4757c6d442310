"""The default on large sparse networks, beside the script that a user would write."""

import argparse
import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

import nhc_accel
from benchmarks.common import DATA, header, ratio, row, timed
from benchmarks.script import sparse_ward
from benchmarks.weighted import in_turns
from nhc_accel.metrics import ari

GROUPS = 4


def real(name):
    data = dict(np.load(DATA / "sparse" / f"{name}.npz"))
    masks = (data["network"] == r for r in range(len(data["labels"])))
    edges = ((data["weight"][x].astype(float), (data["row"][x], data["col"][x])) for x in masks)
    return [coo_array(each, (int(data["n"]),) * 2) for each in edges], data["labels"]


def planted(m=100, edges=50_000, n=1_000_000):
    """Directed counts. Half of a network's edges are from its group's pool, and half its own."""
    generator, labels = np.random.default_rng(0), np.arange(m) % GROUPS
    pools, matrices = generator.integers(n, size=(GROUPS, 2, edges)), []
    for label in labels:
        shared = pools[label][:, generator.choice(edges, edges // 2, replace=False)]
        i, j = np.hstack([shared, generator.integers(n, size=(2, edges // 2))])
        matrices.append(coo_array((1.0 + generator.poisson(2, len(i)), (i, j)), (n, n)))
    return matrices, labels


def speed():
    header("networks", "script, s", "fit / script", "ARI", "told K", "the script told K")
    cases = {"100 of 50,000 edges on a million nodes": planted()}
    if DATA.is_dir():
        cases |= {name: real(name) for name in ("dengue_genomes", "union_addresses")}
        cases["30 of those addresses"] = tuple(x[40:70] for x in cases["union_addresses"])
    for name, (W, truth) in cases.items():
        works = sparse_ward, nhc_accel.fit
        script, ours = in_turns([lambda x=x, W=W: timed(lambda: x(W))[0] for x in works], 5)
        count, result = len(set(truth)), nhc_accel.fit(W)
        told = nhc_accel.fit(W, n_clusters=count).labels, sparse_ward(W, count)
        scores = (f"{ari(truth, labels):.2f}" for labels in (result.labels, *told))
        row(name, f"{np.median(script):.2f}", ratio(ours, script), *scores)


def growth():
    header("networks, edges of each", "time over the first's", "peak memory over the first's")
    found = []
    for m, edges in ((100, 5000), (100, 50_000), (1000, 5000)):
        W = planted(m, edges, n=100_000)[0]
        seconds = min(timed(lambda W=W: nhc_accel.fit(W))[0] for _ in range(3))
        tracemalloc.start()
        nhc_accel.fit(W)
        found.append(np.array([seconds, tracemalloc.get_traced_memory()[1]]))
        tracemalloc.stop()
        row(f"{m:,}, {edges:,}", *(f"{x:.1f}" for x in found[-1] / found[0]))


def write_table(path):
    frames = (
        pd.DataFrame({"network": r, "source": x.row, "target": x.col, "weight": x.data.astype(int)})
        for r, x in enumerate(planted()[0])
    )
    pd.concat(frames).to_csv(path, index=False)


def command():
    header("from an edge table to the report", "s", "peak GiB")
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "edges.csv")
        # In a process of its own, since a child's peak starts from its parent's size.
        script = f"from benchmarks.sparse import write_table; write_table({str(table)!r})"
        subprocess.run([sys.executable, "-c", script], check=True)
        arguments = [sys.executable, "-m", "nhc_accel", "fit", table, "--out", Path(folder, "out")]
        child = subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        seconds, (_, status, usage) = timed(lambda: os.wait4(child.pid, 0))
        assert status == 0
        row("5 million rows, a million nodes", f"{seconds:.0f}", f"{usage.ru_maxrss / 2**20:.2f}")


def main():
    known = {part.__name__: part for part in (command, speed, growth)}
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("parts", nargs="*", help=f"any of {', '.join(known)}; default: all")
    nhc_accel.warm_up()
    warnings.simplefilter("ignore")
    for name in options.parse_args().parts or known:
        known[name]()


if __name__ == "__main__":
    main()
