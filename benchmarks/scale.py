"""Time and peak host memory at large m and n, each case in a fresh process. Linux only."""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import nhc_accel
from benchmarks.common import header, parser, placement, row, timed
from nhc_accel import metrics, simulation

# m, n, options of fit, and whether the input is memory-mapped.
CASES = [
    (4000, 150, {}, False),
    (4000, 150, {"stop": "spike", "memory_limit": "512MiB"}, False),
    (4000, 150, {"stop": "robust", "memory_limit": "512MiB"}, False),
    (2500, 100, {}, False),
    (10_000, 100, {}, False),
    (10_000, 100, {"stop": "spike"}, False),
    (1000, 1000, {"memory_limit": "1GiB"}, True),
    (1000, 1000, {}, True),
    (12, 1250, {}, False),
    (12, 2500, {}, False),
    (12, 5000, {}, False),
]


def child(path, mapped, options):
    A = np.load(path, mmap_mode="r" if mapped else None)
    where = {key: options[key] for key in ("backend", "device")}
    seconds, result = timed(lambda: nhc_accel.fit(A, progress=False, **options), where)
    peak = status_bytes("self", "VmHWM")
    print(json.dumps([seconds, peak, result.labels.tolist()]))


def status_bytes(process, field):
    found = re.search(rf"{field}:\s+(\d+) kB", Path(f"/proc/{process}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def measure(path, mapped, options):
    """Seconds, the kernel's record of peak resident memory, sampled anonymous memory, labels."""
    command = [
        sys.executable,
        "-m",
        "benchmarks.scale",
        "--child",
        json.dumps([path, mapped, options]),
    ]
    anonymous = 0
    with tempfile.TemporaryFile() as output, subprocess.Popen(command, stdout=output) as process:
        while process.poll() is None:
            anonymous = max(anonymous, status_bytes(process.pid, "RssAnon"))
            time.sleep(0.01)
        output.seek(0)
        seconds, peak, labels = json.load(output)
    return seconds, peak, anonymous, labels


def written(truth, path):
    if not path.exists():
        stack = np.lib.format.open_memmap(path, "w+", np.uint8, truth.shape)
        for r, batch in enumerate(truth.batches(4)):
            stack[4 * r : 4 * r + 4] = batch
        stack.flush()
    return str(path)


def main():
    options = parser(__doc__)
    options.add_argument("--child", type=json.loads, help="internal: run one case")
    arguments = options.parse_args()
    if arguments.child:
        return child(*arguments.child)
    # Compile both kinds of kernel before any clock runs.
    for stop in ("auto", "spike", "robust"):
        nhc_accel.fit(
            simulation.simulate(n=40, cluster_size=300).adjacency, stop=stop, **placement(arguments)
        )
    header(
        "m",
        "n",
        "options",
        "seconds",
        "ps / (m n³ + m² n²)",
        "peak GiB",
        "anonymous GiB",
        "K",
        "NMI",
    )
    mapped_labels = []
    with tempfile.TemporaryDirectory() as folder:
        for m, n, settings, mapped in CASES:
            truth = simulation.simulate("graphon", n=n, cluster_size=m // 4, random_state=100_000)
            path = written(truth, Path(folder) / f"{m}-{n}.npy")
            seconds, peak, anonymous, labels = measure(
                path, mapped, settings | placement(arguments)
            )
            mapped_labels += [labels] * mapped
            described = ", ".join(["mapped"] * mapped + list(settings.values()))
            pace = f"{1e12 * seconds / (m * n**3 + m * m * n * n):.1f}"
            sizes = (f"{size / 2**30:.2f}" for size in (peak, anonymous))
            nmi = f"{metrics.nmi(truth.labels, labels):.3f}"
            row(
                f"{m:,}", f"{n:,}", described, f"{seconds:.1f}", pace, *sizes, len(set(labels)), nmi
            )
    print(f"\nSame labels with and without the limit: {mapped_labels[0] == mapped_labels[1]}")


if __name__ == "__main__":
    main()
