"""What a fit asks of a GPU, counted without one. Needs what `make gpu-checks` installs."""

from tests.gpu.emulator import SOURCES  # isort: skip

from benchmarks import weighted
from benchmarks.common import header, row
from nhc_accel import simulation
from tests.gpu.counting import on_cupy, on_torch


def graphon(m, n, seed):
    return simulation.simulate(n=n, cluster_size=m // 4, random_state=seed).adjacency


def counts(m, n, seed):
    return weighted.counts(m, n, seed=seed)[0]


def correlations(m, n, seed):
    return weighted.correlations(m, n, seed)[0]


CASES = [
    ("trace", graphon, 1, 40, 150),
    ("auto", graphon, 1, 40, 150),
    ("trace", graphon, 32, 40, 150),
    ("trace", graphon, 1, 40, 1000),
    ("auto", counts, 1, 40, 150),
    ("auto", counts, 1, 1000, 200),
    ("auto", counts, 1, 3000, 100),
    ("auto", correlations, 1, 1000, 200),
]


def main():
    titles = ("launches", "uploads", "waits", "float64 GFLOP")
    header("for each fit: CuPy / Torch", *titles, "GB (Torch)", "CuPy kernels so far")
    for stop, make, count, m, n in CASES:
        stacks = [make(m, n, seed) for seed in range(count)]
        ledgers = [library(stacks, stop=stop)[1] for library in (on_cupy, on_torch)]
        units = {"launches": count, "uploads": count, "waits": count, "float64 flops": 1e9 * count}
        cells = (" / ".join(f"{x[key] / unit:.4g}" for x in ledgers) for key, unit in units.items())
        name = f"`{stop}`, {make.__name__} ({m}, {n})" + f", `fit_many` of {count}" * (count > 1)
        row(name, *cells, f"{ledgers[1]['bytes'] / 1e9 / count:.2f}", len(SOURCES))


if __name__ == "__main__":
    main()
