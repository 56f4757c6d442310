"""`warm_up`: compile now, and not when it would first pay."""

import subprocess

from nhc_accel.kernels import choose_backend, readiness
from nhc_accel.support.processes import python_child

_COMPETITORS = """
from nhc_accel import baselines, simulation
A = simulation.simulate(n=12, cluster_size=1).adjacency
baselines.hicl_sbm(A), baselines.nsbm(A, sweeps=2)
"""


def warm_up(
    *, backend: str | None = None, device: object = None, competitors: bool = False
) -> None:
    """Compile the CPU kernels now, and keep them for later processes.

    Takes up to a minute the first time, and little time after that. Ctrl-C ends the wait.

    Args:
        backend, device: as for `fit`. A GPU's kernels are compiled and checked too.
        competitors: also compile the kernels of `baselines`.

    Example:
        >>> nhc_accel.warm_up()
        >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
        >>> nhc_accel.fit(W).n_clusters  # This does not wait for the compiler.
        4
    """
    readiness.compile_now()
    choose_backend(backend, device)
    if competitors:
        subprocess.run(**python_child("-c", _COMPETITORS), check=True)
