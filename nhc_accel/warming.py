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
    """Compile the CPU kernels and keep them for later processes; at once if that is done.

    With a GPU `backend`, its kernels are compiled and checked too. `competitors` adds those of
    `baselines`. Ctrl-C ends the wait.
    """
    readiness.compile_now()
    choose_backend(backend, device)
    if competitors:
        subprocess.run(**python_child("-c", _COMPETITORS), check=True)
