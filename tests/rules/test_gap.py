"""The gap rule on fixed seeds. Its level and power are measured in benchmarks/default.py."""

import copy
import math
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist, squareform
from scipy.stats import special_ortho_group
from sklearn.metrics import silhouette_score

import nhc_accel
from nhc_accel import Networks, metrics, simulation
from nhc_accel.backends import to_host
from nhc_accel.kernels import choose_backend
from nhc_accel.method.eigen import few_eigenpairs
from nhc_accel.method.ward import ward
from nhc_accel.method.wilks import log_p_of_partition
from nhc_accel.rules.gap import growth, model, search
from nhc_accel.rules.gap.views import Cloud
from tests.helpers import partition, random_networks
from tests.rules.populations import as_networks, blobs

fit = partial(nhc_accel.fit, stop="gap")


def counts(groups, size, seed=0, n=30, apart=0.5):
    """Directed counts, with a depth and node strengths of each network's own."""
    generator, truth = np.random.default_rng(seed), np.repeat(range(groups), size)
    logs = generator.normal(size=(n, n)) + apart * generator.normal(size=(groups, n, n))[truth]
    logs += generator.normal(0, 0.3, (len(truth), 1, 1)) + generator.normal(
        0, 0.1, (len(truth), n, 1)
    )
    return generator.poisson(8 * np.exp(logs)) * ~np.eye(n, dtype=bool), truth


def correlations(groups, size, seed=0, n=25):
    generator, truth = np.random.default_rng(seed), np.repeat(range(groups), size)
    mixing = generator.normal(size=(groups, n, 4))[truth] + generator.normal(size=(n, 4))
    series = mixing @ generator.normal(size=(len(truth), 4, 200))
    return np.array([np.corrcoef(x + generator.normal(size=x.shape)) for x in series]), truth


@pytest.mark.parametrize("kind", ["0/1", "square roots", "signed"])
def test_every_kind_of_weight_on_every_back_end(target, population, kind):
    makers = {"square roots": counts, "signed": correlations}
    W, truth = makers[kind](3, 8) if kind in makers else (population.adjacency, population.labels)
    result = fit(target.put(W))
    assert partition(result.labels) == partition(truth)
    assert result.options["weights"] == kind
    assert any("scaled" in note for note in result.notes) == (kind != "0/1")
    assert result.tree[""].log_p_value == pytest.approx(fit(W).tree[""].log_p_value, rel=1e-4)
    assert_array_equal(result.predict(target.put(W if kind == "0/1" else 7.0 * W)), result.labels)


def test_distances_are_nbs_for_0_1_networks_and_of_the_roots_for_counts(population, result):
    assert_array_equal(fit(population.adjacency, stop="gap").distances, result.distances)
    W, _ = counts(2, 3)
    roots = np.sqrt(W + W.mT)
    roots /= np.sqrt((roots**2).sum(axis=(1, 2), keepdims=True) / (30 * 29))
    assert_allclose(to_host(fit(W).distances), nhc_accel.pairwise_distances(roots), rtol=1e-5)


@pytest.mark.parametrize("variation", ["none", "density", "nodes", "positions"])
def test_individuals_form_their_groups_and_one_group_stays_whole(variation):
    truth = simulation.individuals(variation)
    assert metrics.ari(truth.labels, fit(truth.adjacency).labels) > 0.94
    assert (
        fit(simulation.individuals(variation, groups=1, cluster_size=60).adjacency).n_clusters == 1
    )


def test_a_drift_is_not_sliced():
    generator = np.random.default_rng(0)
    walk = np.cumsum(generator.normal(0, 0.15, (80, 30, 30)), axis=0)
    root = fit(generator.poisson(20 * np.exp(walk)) * ~np.eye(30, dtype=bool)).tree[""]
    assert root.stop_reason == "varies, but with no gap"


def test_the_model_vouches_for_what_is_too_small_for_a_gap():
    truth = simulation.simulate("sbm", cluster_size=3, regime="dense")
    result = fit(truth.adjacency)
    assert result.paths == truth.paths
    assert result.tree["0"].test == "spike"


def test_a_clean_difference_of_density_is_split():
    leaves = {"0": np.full((60, 60), 0.2), "1": np.full((60, 60), 0.25)}
    truth = simulation.from_tree(leaves)
    result = fit(truth.adjacency)
    assert (result.paths, result.tree[""].test) == (truth.paths, "spike")


@pytest.mark.parametrize(("pairs", "clusters"), [(1, 1), (6, 2)])
def test_one_edge_that_comes_and_goes_is_no_cluster(pairs, clusters):
    A = random_networks(600, 24, 0.03)
    A[:, 0, 1 : 1 + pairs] = A[:, 1 : 1 + pairs, 0] = (np.arange(600) % 2)[:, None]
    assert fit(A).n_clusters == clusters


@pytest.mark.parametrize("top", [1, 3])
def test_networks_that_share_an_edge_by_chance_are_no_cluster(top):
    A = random_networks(60, 100, 0.004)
    assert fit(A * np.random.default_rng(0).integers(1, top + 1, A.shape)).n_clusters == 1


def test_groups_that_share_no_edge():
    A = np.zeros((16, 40, 40), np.uint8)
    leaves = np.random.default_rng(0).random((16, 36)) < 0.6
    A[:8, 0, 4:], A[8:, 1, 4:] = leaves[:8], leaves[8:]
    assert fit(A | A.mT).paths == list("0" * 8 + "1" * 8)


def test_many_networks_on_few_nodes():
    truth = simulation.simulate(n=50, cluster_size=250)
    assert metrics.ari(truth.labels, fit(truth.adjacency).labels) > 0.99


@pytest.mark.parametrize(("groups", "size"), [(20, 2), (15, 4)])
def test_many_small_groups(groups, size):
    for W, truth in (counts(groups, size), correlations(groups, size)):
        assert partition(fit(W).labels) == partition(truth)


def test_failed_scans_are_marked_and_a_coherent_few_are_a_cluster():
    W, truth = counts(4, [15, 15, 15, 3], apart=0.3)
    generator = np.random.default_rng(1)
    W[45:] = W[45:, ::-1, ::-1]
    for r in (4, 20):
        order = generator.permutation(30)
        W[r] = W[r][np.ix_(order, order)]
    result = fit(Networks(W, [f"scan {r}" for r in range(48)], range(30)))
    assert np.flatnonzero(result.outliers).tolist() == [4, 20]
    assert partition(result.labels[~result.outliers]) == partition(truth[~result.outliers])
    assert result.n_clusters == 4
    assert "2 outliers: 'scan 4', 'scan 20'" in repr(result)
    assert result.to_frame()["outlier"].sum() == 2


def test_levels_nest_and_survive_saving(population, tmp_path):
    fit(population.adjacency).save(tmp_path / "result")
    result = nhc_accel.load(tmp_path / "result")
    assert [level.max() + 1 for level in result.levels] == [2, 3, 4]
    assert_array_equal(result.levels[0], population.labels // 2)
    assert_array_equal(result.levels[-1], result.labels)


def force_first_split(monkeypatch, labels):
    original = search.Search.__call__

    def forced(self, members):
        finding = original(self, members)
        return finding._replace(labels=labels) if len(members) == len(labels) else finding

    monkeypatch.setattr(search.Search, "__call__", forced)


def test_a_network_on_the_wrong_side_is_moved_back(monkeypatch):
    W, truth = counts(2, 20, apart=0.15)
    force_first_split(monkeypatch, (np.arange(40) > 20).astype(int))
    monkeypatch.setattr(growth.Growth, "_reason_not_to_test", lambda _, path, __: path and "stop")
    assert_array_equal(fit(W).labels, truth)


def test_the_halves_of_a_cluster_that_was_cut_are_joined(monkeypatch):
    W, truth = counts(3, 20)
    force_first_split(monkeypatch, np.arange(60) // 30)
    assert partition(fit(W).labels) == partition(truth)


def test_the_order_of_the_networks_does_not_matter():
    W, _ = counts(6, [2, 9, 3, 12, 5, 5])
    order = np.random.default_rng(0).permutation(len(W))
    assert partition(fit(W).labels[order]) == partition(fit(W[order]).labels)


def test_options_keep_working(population):
    A, (W, _) = population.adjacency, counts(10, 3)
    for options in ({"refine": False}, {"split": "laplacian"}, {"smoother": None}, {"alpha": 1e-3}):
        assert fit(A, **options).paths == population.paths
    assert fit(A, distances=fit(A).distances).paths == population.paths
    assert max(map(len, fit(W, max_depth=2).paths)) == 2
    assert np.bincount(fit(W, min_cluster_size=4).labels).min() >= 4
    assert fit(W, smoother="nbs").n_clusters == 10


def test_ward_cuts_match_scipy_and_scikit_learn(target):
    generator = np.random.default_rng(0)
    points = np.repeat(generator.normal(size=(23, 9)), 3, axis=0) + generator.normal(
        0, 0.1, (69, 9)
    )
    D, merges = squareform(pdist(points)), hierarchy.linkage(points, "ward")
    cuts = ward(D, target.backend.host)
    for k, score in enumerate(cuts.silhouettes(target.put(D), 46, target.backend)[0], 2):
        labels = hierarchy.fcluster(merges, k, "maxclust")
        assert partition(cuts.labels(k)) == partition(labels)
        assert score == pytest.approx(silhouette_score(points, labels))


@pytest.mark.parametrize(("size", "count"), [(1, 0), (2, 1), (9, 8), (60, 8)])
def test_few_eigenpairs_match_numpy(size, count):
    matrix = np.cov(np.random.default_rng(0).normal(size=(size, 99))).reshape(size, size)
    values, vectors = few_eigenpairs(matrix, count)
    assert_allclose(values, np.linalg.eigvalsh(matrix)[::-1][:count])
    assert_allclose(vectors.T @ matrix @ vectors, np.diag(values), atol=1e-12)


@pytest.mark.parametrize("clusters", [2, 4])
def test_the_chance_of_a_fixed_partition_is_a_p_value(clusters):
    frames = special_ortho_group.rvs(15, 1500, random_state=0)[:, :, :4]
    centred = np.linalg.svd(np.eye(16) - 1 / 16)[0][:, :15]
    labels = np.arange(16) % clusters
    logs = [log_p_of_partition(centred @ x, labels)[0] for x in frames]
    assert 0.01 < np.mean(np.array(logs) < math.log(0.1)) < 0.1


def test_predict_prepares_or_refuses():
    W, _ = counts(3, 10)
    on_ranks = fit(nhc_accel.rank_transform(W), stop="robust")
    assert on_ranks.options["weights"] == "ranks"
    assert_array_equal(on_ranks.predict(W), on_ranks.predict(nhc_accel.rank_transform(W)))
    # A result of format 1 does not say what its weights were.
    del on_ranks.options["weights"]
    with pytest.raises(ValueError, match="look like ranks"):
        copy.copy(on_ranks).predict(W + W.mT)
    with pytest.raises(ValueError, match="no negative weight"):
        fit(W).predict(-W)
    on_edges = fit(nhc_accel.binarize(W, quantile=0.5))
    with pytest.raises(ValueError, match="needs 0/1"):
        on_edges.predict(W)
    on_edges.options["quantile"] = 0.5
    assert_array_equal(on_edges.predict(W), on_edges.labels)


@pytest.mark.parametrize(("name", "least"), [("mice", 1), ("flights", 1), ("hnu1", 0.8)])
def test_real_populations(data, name, least):
    stack = np.load(data / name / "stack.npz")
    W = stack["A"] * ~np.eye(stack["A"].shape[1], dtype=bool)
    assert metrics.ari(stack["labels"], fit(W).labels) >= least


def test_a_split_with_no_gap_is_kept_for_a_clear_one_below():
    """Two groups lie side by side at one end of a drift."""
    generator, (points, truth) = np.random.default_rng(2), blobs([15, 15, 30], 0, seed=2)
    along = np.concatenate([np.zeros(30), np.linspace(0, 6, 30)])
    points += np.outer(along, 0.6 * generator.normal(size=300))
    points += np.outer(np.array([-1, 1, 0])[truth], 0.5 * generator.normal(size=300))
    result = fit(as_networks(points))
    assert result.tree[""].kept_for_descendant
    assert result.labels[0] != result.labels[15]


@pytest.mark.parametrize("noise", [1, 1.2])
def test_the_bound_on_eigenvalues_hides_no_spike(monkeypatch, noise):
    generator, backend = np.random.default_rng(0), choose_backend()
    points, signs = noise * generator.normal(size=(240, 300)), generator.choice([-1, 1], (240, 1))

    def statistics():
        moved = [points + shift * signs for shift in np.linspace(0, 0.12, 13)]
        found = (model._spikes(Cloud(x @ x.T, backend), 300) for x in moved)
        return [[spike.statistic for spike in spikes] for spikes in found]

    with_bound = statistics()
    monkeypatch.setattr(model, "is_bounded_by", lambda *_: False)
    assert with_bound == statistics()
    assert {bool(spikes) for spikes in with_bound} == {False, True}
