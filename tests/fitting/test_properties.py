import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import nhc_accel
from nhc_accel import metrics, simulation
from tests.helpers import partition, random_networks

seeds = st.integers(0, 2**32)
rules = st.sampled_from(["trace", "spike", "robust"])


@given(seeds, st.integers(3, 70), st.floats(0, 1))
def test_smoothing_commutes_with_relabelling(seed, n, density):
    A = random_networks(3, n, density, seed)
    order = np.random.default_rng(seed).permutation(n)
    for smooth in (nhc_accel.nbs, nhc_accel.mnbs):
        assert_array_equal(smooth(A[:, order][:, :, order]), smooth(A)[..., order, :][..., order])


@given(seeds, rules)
def test_node_labels_do_not_matter(seed, stop):
    A = simulation.simulate(n=60, cluster_size=4, random_state=seed).adjacency
    order = np.random.default_rng(seed).permutation(60)
    plain, shuffled = (nhc_accel.fit(X, stop=stop) for X in (A, A[:, order][:, :, order]))
    assert plain.paths == shuffled.paths
    assert_allclose(plain.tree[""].statistic, shuffled.tree[""].statistic, rtol=1e-6)


@given(seeds, rules)
def test_network_order_does_not_matter(seed, stop):
    A = simulation.simulate(n=60, cluster_size=4, random_state=seed).adjacency
    order = np.random.default_rng(seed).permutation(16)
    plain, shuffled = (nhc_accel.fit(X, stop=stop) for X in (A, A[order]))
    assert partition(plain.labels[order]) == partition(shuffled.labels)
    expected = metrics.tree_distances(plain.paths)[np.ix_(order, order)]
    assert_array_equal(metrics.tree_distances(shuffled.paths), expected)
    assert "1" not in shuffled.paths[0]


def hierarchical_matrix(seed, growth):
    """A population-level D on a random tree; each level up is `growth(m)` times the one below."""
    generator = np.random.default_rng(seed)
    leaves = ["0", "1"]
    for _ in range(generator.integers(4)):
        leaf = leaves.pop(generator.integers(len(leaves)))
        leaves += [leaf + "0", leaf + "1"]
    cluster = generator.permutation(
        np.repeat(range(len(leaves)), generator.integers(1, 5, len(leaves)))
    )
    levels = metrics.tree_distances(leaves)
    jitter = np.triu(generator.uniform(1, 1.05, levels.shape), 1)
    between = growth(len(cluster)) ** levels.astype(float) * (jitter + jitter.T)
    return between[np.ix_(cluster, cluster)], [leaves[k] for k in cluster]


def recovered_paths(D, split):
    side = nhc_accel.bipartition(D, split=split)
    paths = np.full(len(D), "", object)
    for branch in (0, 1) if side.any() else ():
        members = np.flatnonzero(side == branch)
        paths[members] = [
            str(branch) + p for p in recovered_paths(D[np.ix_(members, members)], split)
        ]
    return paths.tolist()


@given(seeds)
def test_theorem_1_the_laplacian_recovers_any_hierarchical_matrix(seed):
    D, paths = hierarchical_matrix(seed, lambda m: 1.06)
    assert metrics.check_hierarchical(D, paths)
    found = recovered_paths(D, "laplacian")
    assert_array_equal(metrics.tree_distances(found), metrics.tree_distances(paths))


@given(seeds)
def test_theorem_2_the_distance_split_recovers_a_well_separated_one(seed):
    # A ratio above 1 + m^2 meets both of the theorem's separation conditions.
    D, paths = hierarchical_matrix(seed, lambda m: 1.05 * (2 + m * m))
    found = recovered_paths(D, "distance")
    assert_array_equal(metrics.tree_distances(found), metrics.tree_distances(paths))
