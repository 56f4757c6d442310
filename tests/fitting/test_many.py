import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nhc_accel import fit, fit_many, simulation
from nhc_accel.backends import to_host
from tests.helpers import random_networks, random_weights


@pytest.mark.parametrize("stop", ["auto", "trace", "spike", "robust"])
def test_each_result_equals_its_own_fit(target, stop):
    sizes = [(60, 3), (60, 5), (60, (4, 1, 2, 3)), (45, 4)]
    stacks = [target.put(simulation.simulate(n=n, cluster_size=g).adjacency) for n, g in sizes]
    for together, A in zip(fit_many(iter(stacks), stop=stop), stacks, strict=True):
        alone = fit(A, stop=stop)
        assert (together.describe(), together.options) == (alone.describe(), alone.options)
        assert_array_equal(to_host(together.distances), to_host(alone.distances))
        assert_array_equal(together.edge_sums, alone.edge_sums)


def test_populations_of_different_kinds_and_a_tight_limit():
    stacks = [random_networks(30, 20), random_weights(6, 20), random_networks(30, 20, seed=1)]
    assert [x.options["weights"] for x in fit_many(stacks)] == ["0/1", "square roots", "0/1"]
    found = fit_many(stacks[::2], stop="trace", memory_limit="170kB")
    assert_array_equal(found[1].edge_sums, fit(stacks[2], stop="trace").edge_sums)
    assert fit_many([]) == []


def test_errors_name_the_population_or_the_option():
    A = random_networks(4, 9)
    with pytest.raises(ValueError, match=r"In population 1: Network 0, entry"):
        fit_many([A, A * np.nan])
    with pytest.raises(TypeError, match="'distances'"):
        fit_many([A], distances=np.zeros((4, 4)))
