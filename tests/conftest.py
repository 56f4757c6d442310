import importlib.util
import os
from dataclasses import dataclass
from typing import Any

import array_api_strict
import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import nhc_accel
from nhc_accel import simulation
from nhc_accel.kernels import choose_backend
from tests.helpers import DATA

matplotlib.use("Agg")
settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure(config):
    nhc_accel.warm_up()


def gpu_targets():
    import torch

    found = ["torch-cuda"] * torch.cuda.is_available()
    if importlib.util.find_spec("cupy"):
        import cupy

        found += ["cupy"] * cupy.cuda.is_available()
    return found


# A back end named in NHC_ACCEL_TEST_BACKENDS that is missing fails; it is never skipped.
TARGETS = os.environ.get("NHC_ACCEL_TEST_BACKENDS", "").split() or [
    *("numpy", "numpy-uncompiled", "torch", "torch-portable", "strict"),
    *gpu_targets(),
]


@dataclass
class Target:
    backend: Any

    def put(self, array):
        return self.backend.asarray(np.asarray(array))


@pytest.fixture(params=TARGETS)
def target(request, monkeypatch):
    """Each back end in turn; `put` moves an array there."""
    library, _, variant = request.param.partition("-")
    if variant in ("portable", "uncompiled"):
        monkeypatch.setenv("NHC_ACCEL_KERNELS", variant)
    if library == "strict":
        like = array_api_strict.empty(0, device=array_api_strict.Device("device1"))
        return Target(choose_backend(like=like))
    on_gpu = library == "cupy" or variant == "cuda"
    return Target(choose_backend(library, "cuda" if on_gpu else "cpu"))


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip(f"the public data sets are not in {DATA}")
    return DATA


@pytest.fixture(scope="session")
def population():
    """Four well-separated clusters of six."""
    return simulation.simulate("graphon", n=120, cluster_size=6, random_state=1)


@pytest.fixture(scope="session")
def result(population):
    names = [f"net {r}" for r in range(24)]
    nodes = [f"v{i}" for i in range(120)]
    return nhc_accel.fit(nhc_accel.Networks(population.adjacency, names, nodes), stop="trace")
