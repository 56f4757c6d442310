"""Launch counts are exact, so unlike times they can be held by tests."""

import pytest

from nhc_accel import fit, simulation
from tests.gpu.counting import on_cupy, on_torch
from tests.helpers import run_python
from tests.trees.test_gap import correlations, counts


@pytest.mark.parametrize("library", [on_cupy, on_torch])
@pytest.mark.parametrize(
    ("stop", "populations", "launches", "waits"),
    [("trace", 1, 60, 8), ("auto", 1, 150, 20), ("trace", 32, 10, 3)],
)
def test_launches_for_each_population(library, stop, populations, launches, waits):
    stacks = [simulation.simulate(random_state=seed).adjacency for seed in range(populations)]
    results, ledger = library(stacks, stop=stop)
    assert [x.paths for x in results] == [fit(A, stop=stop).paths for A in stacks]
    assert 0 < ledger["launches"] <= launches * populations
    assert 0 < ledger["waits"] <= waits * populations


@pytest.mark.parametrize("library", [on_cupy, on_torch])
@pytest.mark.parametrize(("make", "launches", "waits"), [(counts, 40, 6), (correlations, 60, 8)])
def test_launches_of_the_weighted_default(library, make, launches, waits):
    W, _ = make(4, 10)
    (result,), ledger = library([W])
    assert result.paths == fit(W).paths
    assert 0 < ledger["launches"] <= launches
    assert 0 < ledger["waits"] <= waits


@pytest.mark.parametrize("library", [on_cupy, on_torch])
def test_the_cuts_of_many_networks_are_scored_on_the_device(library):
    W, _ = counts(4, 140, n=12)
    (result,), ledger = library([W])
    assert result.paths == fit(W).paths
    assert 100 < ledger["launches"] <= 400
    assert ledger["waits"] <= 20


def test_a_first_fit_compiles_few_kernels():
    script = """
from tests.gpu.emulator import SOURCES
import nhc_accel
nhc_accel.fit(nhc_accel.simulation.simulate().adjacency, backend="cupy", stop="trace")
print(len(SOURCES))
"""
    assert 0 < int(run_python("-c", script)) <= 25
