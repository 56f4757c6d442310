"""Groups that only the principal components show."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse import coo_array
from scipy.spatial.distance import pdist, squareform
from sklearn.cluster import KMeans

import nhc_accel
from benchmarks.faint import KINDS, k_means_on_components
from benchmarks.populations import faint, one_population
from nhc_accel import InputWarning, fit
from nhc_accel.kernels import choose_backend
from nhc_accel.method.k_means import best_centres, nearest_centres
from nhc_accel.metrics import ari
from nhc_accel.rows.local import LocalRows
from nhc_accel.rules.survey import components
from nhc_accel.rules.survey import faint as route
from tests.helpers import SAMPLES, partition
from tests.rules.populations import as_networks, blobs
from tests.rules.test_survey import assert_nested

FOUR = (1, 1, 1, 1)
CLEAR, CLEAR_TRUTH = faint("counts", 300, 40, FOUR, 6.5, 0)
WEAK, WEAK_TRUTH = faint("counts", 600, 30, FOUR, 3.5, 0)


def naive_directions(points, count):
    residuals = points - points.mean(axis=0)
    directions = residuals / np.linalg.norm(residuals, axis=1, keepdims=True)
    return np.linalg.svd(directions - directions.mean(axis=0), full_matrices=False)[0][:, :count]


def assert_same_space(found, expected, least=0.999):
    cosines = np.linalg.svd(found.unit_columns[:, : expected.shape[1]].T @ expected)[1]
    assert cosines.min() > least


@pytest.mark.parametrize("size", [20, 200])
def test_the_components_are_those_of_the_directions(target, size):
    """Four groups of 200 are too many for an exact decomposition."""
    points = 3 + blobs([size] * 4, 0.4, 0)[0]
    expected, backend = naive_directions(points, 3), target.backend
    with backend.activate():
        D = target.put(squareform(pdist(points)))
        from_distances = components.components_from_distances(D, 0, backend, 24)
        rows = LocalRows.around(target.put(points.astype(np.float32)), backend)
        from_rows = components.components_from_rows(rows, np.arange(4 * size), 0, backend, 24)
    for found in (from_distances, from_rows):
        assert_same_space(found, expected)
        assert found.above_noise == 3


def test_among_very_many_the_axes_come_from_some(monkeypatch):
    monkeypatch.setattr(components, "MOST_PROFILES", 600)
    edges = (blobs([300] * 4, 0.8, 0)[0] > 0).astype(np.uint8)
    backend = choose_backend()
    rows = LocalRows.around(edges, backend)
    found = components.components_from_rows(rows, np.arange(1200), 0, backend, 24)
    at_one_norm = edges / np.sqrt(edges.sum(axis=1, keepdims=True))
    assert_same_space(found, naive_directions(at_one_norm, 3), least=0.99)


def test_k_means_is_as_good_as_scikit_learns():
    points = blobs([40, 30, 20, 20, 10], 1.5, 0, dimensions=4)[0]
    centres = best_centres(points, 5, 0)
    scatter = np.sum((points - centres[nearest_centres(points, centres)]) ** 2)
    assert scatter <= 1.001 * KMeans(5, n_init=20, random_state=0).fit(points).inertia_


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{}, {"sample_size": 100}])
def test_told_k_it_keeps_up_with_k_means(kind, options):
    W, truth = faint(kind, 600, 30, (3, 3, 2, 2), 4, 1)
    peer = ari(truth, k_means_on_components(W, kind, 4))
    result, told = fit(W, **options), fit(W, n_clusters=4, **options)
    assert ari(truth, told.labels) > peer - 0.05
    assert max(ari(truth, level) for level in result.levels) > peer - 0.1
    assert_array_equal(result.at(4).labels, told.labels)
    assert_nested(result)
    assert_nested(told)


def test_clear_groups_are_found_on_every_back_end(target):
    result = fit(target.put(CLEAR))
    assert (result.structure, result.tree[""].test) == ("groups", "gap in components")
    assert ari(CLEAR_TRUTH, result.labels) > 0.95
    assert_array_equal(result.labels, fit(CLEAR).labels)


def test_samples_give_the_exact_answer():
    exact, sampled = fit(CLEAR), fit(CLEAR, sample_size=40)
    assert (sampled.paths, sampled.structure) == (exact.paths, exact.structure)
    for count in (2, 3, 6):
        assert_array_equal(sampled.at(count).labels, exact.at(count).labels)
        assert_array_equal(
            fit(CLEAR, sample_size=40, n_clusters=count).labels, exact.at(count).labels
        )


def test_one_population_keeps_a_guess_and_says_what_was_tested():
    result = fit(WEAK)
    assert (result.structure, [level.max() + 1 for level in result.levels]) == (
        "one population",
        [1, 4],
    )
    assert ari(WEAK_TRUTH, result.levels[1]) > 0.6
    assert "The p-value tests the best split against" in repr(result)
    assert "only the best guess" in repr(result.at(4))
    assert "p-value" not in repr(result.at(4)) + repr(fit(CLEAR))


@pytest.mark.parametrize("stop", ["trace", "spike", "robust"])
def test_the_other_rules_say_what_they_tested_too(stop):
    result = fit(one_population("fixed", 12, 0), stop=stop)
    assert (result.n_clusters, "The p-value tests whether" in repr(result)) == (1, True)


def test_every_cut_lies_within_the_clusters_or_merges_them():
    result = fit(CLEAR)
    for count in (1, 2, 3, 5, 9, 24, 60):
        cut = result.at(count)
        assert cut.n_clusters == count
        assert len(set(zip(cut.labels, result.labels, strict=True))) == max(count, 4)
        assert_nested(cut)
    assert_array_equal(result.cut(n_clusters=3), result.at(3).labels)


@pytest.mark.parametrize("options", [{}, {"sample_size": 60}])
def test_limits_on_size_and_depth_hold(options):
    assert fit(CLEAR, max_depth=1, **options).n_clusters == 2
    for least in (70, 100):
        result = fit(CLEAR, min_cluster_size=least, **options)
        assert min(np.bincount(level).min() for level in result.levels) >= least
    with pytest.raises(ValueError, match="cannot be reached"):
        fit(CLEAR, max_depth=2, **options).at(5)


def test_neither_the_order_of_the_networks_nor_that_of_the_nodes_matters():
    generator = np.random.default_rng(0)
    order, nodes = generator.permutation(600), generator.permutation(30)
    shuffled = fit(WEAK[order][:, nodes][:, :, nodes], n_clusters=4)
    assert partition(shuffled.labels) == partition(fit(WEAK, n_clusters=4).labels[order])


def test_it_works_with_subjects_nuisances_and_odd_networks():
    site = np.arange(300) % 2
    at_sites = CLEAR * np.where(site[:, None, None], 1, 1 + np.add.outer(*[np.arange(40) < 9] * 2))
    for options in ({}, {"sample_size": 60}):
        adjusted = fit(at_sites, adjust={"site": site.astype(str)}, **options)
        assert ari(CLEAR_TRUTH, adjusted.labels) > 0.9
        with_empty = fit(np.concatenate([0 * CLEAR[:1], CLEAR]), **options)
        assert partition(with_empty.at(5).labels[1:]) == partition(fit(CLEAR).at(5).labels)

    order = np.argsort(WEAK_TRUTH, kind="stable")
    by_subject = fit(WEAK[order], subjects=np.arange(600) // 2).at(6).labels
    assert_array_equal(by_subject[::2], by_subject[1::2])


def test_the_components_are_saved(tmp_path):
    for result in (fit(WEAK), fit(WEAK, sample_size=60, n_clusters=3)):
        result.save(tmp_path / "result", overwrite=True)
        for again in (nhc_accel.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
            assert_array_equal(again.at(5).labels, result.at(5).labels)


def test_format_5_sample_opens():
    result = nhc_accel.load(SAMPLES / "result-v5.npz")
    assert partition(result.labels) == partition(np.arange(40) // 20)
    assert (result.tree[""].test, result.at(3).n_clusters) == ("gap in components", 3)
    assert result.mean_network(0).diagonal().min() > 0


def test_options_of_the_gap_tests_are_named_as_unused():
    with pytest.warns(InputWarning, match="split and refine played no part"):
        assert "alpha=0.01" in repr(fit(CLEAR, alpha=0.01, split="laplacian", refine=False))


@pytest.mark.parametrize("sparse", [False, True])
def test_a_difference_among_a_few_nodes_shows_in_the_cores(monkeypatch, sparse):
    generator, truth = np.random.default_rng(0), np.arange(24) % 2
    block = np.outer(*[np.arange(300) < 30] * 2)
    W = np.triu(generator.poisson(0.015 + 0.11 * block * truth[:, None, None]), 1) * 2
    given = list(map(coo_array, W)) if sparse else W
    assert partition(fit(given).labels) == partition(truth)
    monkeypatch.setattr(route, "components_of_cores", lambda of_edges, *_: of_edges)
    assert partition(fit(given).labels) != partition(truth)


def test_many_faint_pairs_are_found():
    points, truth = blobs([2] * 100, 0.5, 0, dimensions=1000)
    assert ari(truth, fit(as_networks(points)).labels) > 0.95


@pytest.mark.filterwarnings("ignore:Self-loops")
@pytest.mark.parametrize("seed", [1, 3, 5])
def test_a_faint_random_walk_is_not_groups(seed):
    assert fit(one_population("random walk", 600, seed)).structure != "groups"


@pytest.mark.parametrize("seed", range(4))
def test_single_edges_make_no_groups(seed):
    generator = np.random.default_rng(seed)
    W = np.triu(generator.random((300, 60, 60)) < 0.01 * generator.lognormal(0, 1, (60, 60)), 1)
    assert fit(W * (1 + generator.poisson(2, W.shape))).n_clusters == 1


@pytest.mark.filterwarnings("ignore::nhc_accel.InputWarning")
@pytest.mark.parametrize("empty", [[17], range(0, 60, 6)])
def test_an_empty_network_is_not_the_most_typical(empty):
    generator = np.random.default_rng(0)
    W = generator.poisson(generator.gamma(1, 0.15, (40, 40)), (60, 40, 40))
    W[empty] = 0
    assert fit(W, n_clusters=1).typical[0] not in empty


@pytest.mark.parametrize("options", [{}, {"sample_size": 250}])
def test_more_groups_than_the_usual_components_are_found(options):
    points, truth = blobs([30] * 30, 0.27, 0, dimensions=780)
    assert ari(truth, fit(as_networks(points), **options).labels) > 0.9


def test_two_far_networks_hide_no_groups():
    far = CLEAR[:2] * np.where(np.minimum.outer(*[np.arange(40)] * 2) < 5, 20, 1)
    result = fit(np.concatenate([CLEAR, far]))
    assert ari(CLEAR_TRUTH, result.labels[:-2]) > 0.9
    assert np.bincount(result.labels)[result.labels[-1]] == 2
    assert_nested(result)


def test_copies_are_no_groups_in_a_fit_from_samples():
    W = faint("counts", 600, 50, (1,), 0, 0)[0]
    assert fit(np.concatenate([W, W[:20]]), sample_size=200).n_clusters == 1


def test_a_cut_that_stands_out_but_is_faint_is_polished():
    """Ward's top merge is well above the noise here, and yet misplaces seven networks."""
    W, truth = faint("correlations", 200, 60, (1, 1), 5.4, 600_122)
    assert partition(fit(W).labels) == partition(truth)
