"""What a fit asks of a GPU, counted without one. Needs what `make gpu-checks` installs."""

from tests.gpu.emulator import SOURCES  # isort: skip

from benchmarks.common import header, row
from nhc_accel import simulation
from tests.gpu.counting import on_cupy, on_torch

CASES = [
    ("trace", 1, 40, 150),
    ("auto", 1, 40, 150),
    ("trace", 32, 40, 150),
    ("trace", 1, 40, 1000),
    ("trace", 1, 4000, 150),
]


def main():
    titles = ("launches", "uploads", "waits", "float64 GFLOP")
    header("for each fit: CuPy / Torch", *titles, "GB (Torch)", "CuPy kernels so far")
    for stop, count, m, n in CASES:
        truths = (
            simulation.simulate(n=n, cluster_size=m // 4, random_state=k) for k in range(count)
        )
        stacks = [truth.adjacency for truth in truths]
        ledgers = [library(stacks, stop=stop)[1] for library in (on_cupy, on_torch)]
        units = {"launches": count, "uploads": count, "waits": count, "float64 flops": 1e9 * count}
        cells = (" / ".join(f"{x[key] / unit:.4g}" for x in ledgers) for key, unit in units.items())
        name = f"`{stop}`, ({m}, {n})" + f", `fit_many` of {count}" * (count > 1)
        row(name, *cells, f"{ledgers[1]['bytes'] / 1e9 / count:.2f}", len(SOURCES))


if __name__ == "__main__":
    main()
