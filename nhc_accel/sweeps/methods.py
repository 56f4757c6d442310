"""The methods that a sweep can run, and the work on one replicate."""

import hashlib
import json
import math
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

from nhc_accel import metrics
from nhc_accel.backends import Array, select_backend
from nhc_accel.fitting.api import fit
from nhc_accel.simulation import DESIGNS, Simulation, simulate

_FIT_OPTIONS: dict[str, dict[str, Any]] = {
    "trace-distance": {"stop": "trace", "split": "distance"},
    "trace-laplacian": {"stop": "trace", "split": "laplacian"},
    "auto": {"stop": "auto"},
    "gap": {"stop": "gap"},
    "spike": {"stop": "spike"},
    "robust": {"stop": "robust"},
}
METHODS = (*_FIT_OPTIONS, "ncge", "nclm", "alma", "hicl_sbm", "nsbm")
GIVEN_K = ("ncge", "nclm", "alma")
"""These are told the true number of clusters."""
_USE_NBS_DISTANCES = ("trace-distance", "trace-laplacian", "auto", "gap", "spike", "ncge")
_SBM_BLOCKS = 3

_warm: set[tuple[str, str, str | None]] = set()


class Replicate(NamedTuple):
    """One simulated population. `cluster_size` is text: "10", or "30-3-10-10"."""

    design: str
    regime: str
    n: int
    cluster_size: str
    replicate: int


@dataclass(frozen=True)
class Task:
    replicate: Replicate
    methods: tuple[str, ...]
    base_seed: int
    alpha: float | None
    backend: str

    @property
    def seed(self) -> int:
        """From the replicate's own parameters, so it is the same in any order, on any worker."""
        digest = hashlib.sha256(json.dumps([self.base_seed, *self.replicate]).encode()).digest()
        return int.from_bytes(digest[:6], "big")

    def row(self, method: str, **outcome: Any) -> dict[str, Any]:
        return {**self.replicate._asdict(), "method": method, "seed": self.seed, **outcome}

    def failed(self, method: str, error: BaseException) -> dict[str, Any]:
        return self.row(method, error=f"{type(error).__name__}: {error}")


def run_task(task: Task, device: str | None) -> list[dict[str, Any]]:
    """Generate the networks, and run each method on them on one thread. One row for each."""
    design, regime, n, size_text, _ = task.replicate
    sizes = [int(size) for size in size_text.split("-")]
    truth = simulate(
        design,
        n=n,
        cluster_size=sizes if len(sizes) > 1 else sizes[0],
        regime=regime,
        random_state=task.seed,
    )
    trial = _Trial(task, device, truth)
    rows = []
    for method in task.methods:
        try:
            if (method, task.backend, device) not in _warm:
                # Imports and compilation must not count as the method's time.
                _Trial(task, device, simulate(design, n=40, cluster_size=3)).run(method)
                _warm.add((method, task.backend, device))
            rows.append(task.row(method, **trial.run(method)))
        except Exception as error:
            rows.append(task.failed(method, error))
    return rows


class _Trial:
    def __init__(self, task: Task, device: str | None, truth: Simulation) -> None:
        self._task, self._truth = task, truth
        self._where: dict[str, Any] = {"backend": task.backend, "device": device, "n_jobs": 1}
        self._shared: tuple[Array, float] | None = None

    def run(self, method: str) -> dict[str, Any]:
        truth = self._truth
        networks = truth.adjacency
        distances, seconds = self._nbs_distances() if method in _USE_NBS_DISTANCES else (None, 0.0)
        start = time.perf_counter()
        result = self._cluster(method, networks, distances)
        seconds += time.perf_counter() - start
        cpcc = math.nan
        if method in _FIT_OPTIONS:
            cpcc = metrics.cpcc(truth.paths, result.paths)
        elif result.linkage is not None:
            cpcc = metrics.cpcc(truth.paths, result.cophenetic_distances())
        return {
            "nmi": metrics.nmi(truth.labels, result.labels),
            "ari": metrics.ari(truth.labels, result.labels),
            "n_clusters": result.n_clusters,
            "cpcc": cpcc,
            "seconds": seconds,
        }

    def _nbs_distances(self) -> tuple[Array, float]:
        """Computed once, and charged in full to every method that uses them."""
        if self._shared is None:
            start = time.perf_counter()
            result = fit(
                self._truth.adjacency, stop="trace", max_depth=0, progress=False, **self._where
            )
            self._shared = result.distances, time.perf_counter() - start
        return self._shared

    def _cluster(self, method: str, networks: Array, distances: Array) -> Any:
        task = self._task
        options: dict[str, Any] = {"random_state": task.seed}
        if distances is not None:
            options["distances"] = distances
        if method in _FIT_OPTIONS:
            options |= _FIT_OPTIONS[method] | self._where
            return fit(networks, alpha=task.alpha, progress=False, **options)
        from nhc_accel import baselines

        if method in GIVEN_K:
            options["n_clusters"] = len(DESIGNS[task.replicate.design])
        if method == "alma" and task.replicate.design == "sbm":
            options["n_blocks"] = _SBM_BLOCKS
        with select_backend(n_jobs=1).activate():
            return getattr(baselines, method)(networks, **options)
