from itertools import combinations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.special import betaln, gammaln

from nhc_accel import baselines, metrics, simulation
from nhc_accel.baselines import alternating, hicl, icl, nested, spectral
from nhc_accel.baselines.blocks import bit_rows
from tests.helpers import partition, random_networks


@pytest.fixture(scope="module")
def mixture():
    """Three SBMs, of two and three blocks, with five networks each."""
    two, three = np.arange(70) * 2 // 70, np.arange(70) * 3 // 70
    leaves = {
        "00": np.array([[0.7, 0.1], [0.1, 0.3]])[np.ix_(two, two)],
        "01": np.array([[0.05, 0.5], [0.5, 0.9]])[np.ix_(two, two)],
        "1": (0.02 + np.diag([0.9, 0.6, 0.3]))[np.ix_(three, three)],
    }
    return simulation.from_tree(leaves, cluster_size=5)


def shuffled_nodes(A):
    orders = [np.random.default_rng(r).permutation(A.shape[1]) for r in range(len(A))]
    return np.stack([a[np.ix_(order, order)] for a, order in zip(A, orders, strict=True)])


@pytest.mark.parametrize("method", [baselines.ncge, baselines.nclm, baselines.alma])
def test_methods_given_k_recover_a_mixture(mixture, method):
    assert_array_equal(method(mixture.adjacency, n_clusters=3).labels, mixture.labels)
    with pytest.raises(ValueError, match="more than the 15"):
        method(mixture.adjacency, n_clusters=16)


def test_the_elbow_finds_k(mixture):
    assert baselines.ncge(mixture.adjacency).n_clusters == 3


def test_moments_match_powers_and_are_floored():
    A = random_networks(1, 12, 0.5)[0]
    expected = [np.trace(np.linalg.matrix_power(A / 12, k)) for k in range(2, 11)]
    assert_allclose(spectral.log_moments(A, 10), np.log(expected))
    assert np.isfinite(spectral.log_moments(np.kron([[0, 1], [1, 0]], np.ones((3, 3))), 10)).all()


def test_almas_objective_never_rises():
    A = simulation.simulate("sbm", n=40, cluster_size=5).adjacency
    objective = baselines.alma(A, n_clusters=4, n_blocks=3).details["objective"]
    assert len(objective) > 10
    assert np.diff(objective).max() < 1e-9
    assert objective[-1] < objective[0]


def test_alma_tracks_the_full_eigen_solve(mixture):
    A, (i, j) = mixture.adjacency.astype(float), np.triu_indices(70, 1)
    W = start = np.eye(3)[np.roll(mixture.labels, 1)] / np.sqrt(5)
    bases = np.stack([baselines.common.by_magnitude(np.tensordot(w, A, 1))[1] for w in start.T])
    expected = []
    for _ in range(3):
        pairs = [baselines.common.by_magnitude(np.tensordot(w, A, 1)) for w in W.T]
        G = np.stack([(U[:, :2] * values[:2]) @ U[:, :2].T for values, U in pairs])
        left, _, right = np.linalg.svd(np.einsum("lij,kij->lk", A, G), full_matrices=False)
        W = left @ right
        expected.append(np.linalg.norm(A - np.tensordot(W, G, 1)))
    weights, objective = alternating._alternate(A[:, i, j], start, bases, 2, 3)
    assert_allclose(objective, expected, rtol=1e-4)
    assert_allclose(weights, W, atol=0.01)


def naive_score(networks, labels, a=0.5):
    Q = labels.max() + 1
    edges, pairs = np.zeros((2, Q, Q))
    for network, own in zip(networks, labels, strict=True):
        for s, t in combinations(range(len(own)), 2):
            block = min(own[s], own[t]), max(own[s], own[t])
            edges[block] += network[s, t]
            pairs[block] += 1
    value = np.triu(betaln(a + edges, a + pairs - edges) - betaln(a, a)).sum()
    return value + naive_dirichlet(np.bincount(labels.ravel()))


def naive_dirichlet(counts, a=0.5):
    size = len(counts) * a
    return gammaln(size) + np.sum(gammaln(a + counts) - gammaln(a)) - gammaln(size + counts.sum())


def test_hicl_needs_no_alignment_and_its_gains_add_up_to_the_icl(mixture):
    A = shuffled_nodes(mixture.adjacency)
    found = baselines.hicl_sbm(A)
    assert partition(found.labels) == partition(mixture.labels)
    recomputed = sum(naive_score(A[members], labels) for members, labels in found.details["blocks"])
    recomputed += naive_dirichlet(np.bincount(found.labels))
    assert found.details["icl"][-1] == pytest.approx(recomputed, rel=1e-10)
    assert (np.diff(found.details["icl"]) > 0).all()
    assert hierarchy.is_valid_linkage(found.linkage)
    assert found.linkage[-1, 2] == pytest.approx(1.2 * found.linkage[-3, 2])
    assert metrics.cpcc(mixture.paths, found.cophenetic_distances()) > 0.5


@pytest.mark.parametrize("table_size", [5, 1000])
def test_icl_sweeps_end_where_no_move_helps(table_size):
    A = random_networks(2, 12, 0.05)
    A[:, :6, :6] = random_networks(2, 6, 0.95)
    start = np.random.default_rng(0).integers(2, size=(2, 12))
    model = icl.ascend(bit_rows(A), np.arange(2), start, 50, icl.log_gamma_table(table_size))
    assert model.labels.max() == 1
    assert model.score == pytest.approx(naive_score(A, model.labels))
    for position in product(range(2), range(12)):
        moved = model.labels.copy()
        moved[position] ^= 1
        assert naive_score(A, moved) <= model.score + 1e-6


def test_the_closest_run_is_the_one_that_was_split():
    coarse = np.array([[0.1, 0.2, 0.1], [0.2, 0.5, 0.3], [0.1, 0.3, 0.9]])
    for block in range(3):
        index = np.sort([0, 1, 2, block, block])
        shares = np.where(index == block, 1 / 9, 1 / 3)
        assert (
            hicl._closest_run(np.full(3, 1 / 3), coarse, shares, coarse[np.ix_(index, index)])
            == block
        )


def test_nsbm_sampler_matches_the_exact_posterior():
    A = np.zeros((2, 3, 3), np.uint8)
    A[0, 0, 1] = A[0, 1, 0] = 1
    A[1] = 1 - np.eye(3)
    concentrations = 0.7, 1.6

    def stick(counts, concentration):
        return betaln(1 + counts[0], concentration + counts[1]) - betaln(1, concentration)

    def features(z, xi):
        return [z[0] == z[1], z[0], xi[0, 0] == xi[0, 1], xi[0, 2], xi[1, 0] == xi[1, 2]]

    states, logs = [], []
    for state in product((0, 1), repeat=8):
        z, xi = np.array(state[:2]), np.reshape(state[2:], (2, 3))
        log = stick(np.bincount(z, minlength=2), concentrations[0])
        edges, pairs = np.zeros((2, 2, 3))
        for j, (s, t) in product(range(2), combinations(range(3), 2)):
            edges[z[j], xi[j, s] + xi[j, t]] += A[j, s, t]
            pairs[z[j], xi[j, s] + xi[j, t]] += 1
        log += sum(
            stick(np.bincount(xi[z == k].ravel(), minlength=2), concentrations[1]) for k in (0, 1)
        )
        states.append(features(z, xi))
        logs.append(log + betaln(1 + edges, 1 + pairs - edges).sum())
    exact = np.average(np.array(states, float), axis=0, weights=np.exp(logs))

    start = np.zeros(2, int), np.zeros((2, 3), int)
    sampler = nested.Sampler(bit_rows(A), *start, 2, 2, *concentrations, np.random.default_rng(0))
    draws = [features(sampler.sweep(), sampler.labels) for _ in range(12_000)]
    assert_allclose(np.mean(draws, axis=0), exact, atol=0.025)


def test_nsbm_is_seeded_and_recovers_two_block_models_without_alignment(mixture):
    A = shuffled_nodes(mixture.adjacency[:10])
    found, again = (baselines.nsbm(A, max_blocks=2, sweeps=60) for _ in range(2))
    assert_array_equal(found.labels, mixture.labels[:10])
    assert_array_equal(found.details["draws"], again.details["draws"])


def test_least_variation_picks_the_central_draw():
    draws = np.array([[0, 0, 0, 1], [5, 5, 2, 2], [0, 1, 1, 1], [1, 1, 0, 0], [0, 1, 2, 3]])
    assert_array_equal(nested.least_variation(draws), [0, 0, 1, 1])
