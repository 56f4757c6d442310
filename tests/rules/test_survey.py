"""The default rule on fixed seeds. Each of its parts has a test that fails without it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist, squareform
from sklearn.metrics import silhouette_samples

from nhc_accel import constants, fit, metrics
from nhc_accel.rules import clustering, survey
from nhc_accel.rules.gap.search import Search
from nhc_accel.rules.survey import cuts, faint
from tests.helpers import partition
from tests.rules.populations import CASES, as_networks, blobs, drift, one_cloud
from tests.rules.test_gap import counts


def assert_nested(result):
    assert 1 <= len(result.levels) <= 3
    assert any(np.array_equal(level, result.labels) for level in result.levels)
    for coarse, fine in zip(result.levels, result.levels[1:], strict=False):
        assert len(set(zip(coarse, fine, strict=True))) == len(set(fine)) > len(set(coarse))


def test_auto_is_the_survey_on_every_back_end(target):
    W, truth = counts(4, 7)
    result = fit(target.put(W))
    assert (result.options["rule"], result.structure) == ("survey", "groups")
    assert partition(result.labels) == partition(truth)
    assert_array_equal(result.levels, fit(W, stop="survey").levels)
    assert_nested(result)


def test_the_measures_match_their_definitions(target):
    points = blobs([9, 6, 5], 1.0, seed=3, dimensions=12)[0]
    D, backend = squareform(pdist(points)), target.backend
    scored = cuts.ScoredCuts(target.put(D), np.zeros(20, bool), 1, backend)
    residuals = points - points.mean(axis=0)
    lengths = np.linalg.norm(residuals, axis=1, keepdims=True)
    damped, units = (pdist(residuals / lengths**power, "sqeuclidean") for power in (0.5, 1))
    for k in range(len(scored.scores)):
        labels = scored.dendrogram.labels(k + 2)
        parted = pdist(labels[:, None]) > 0
        of_damped, of_units = (
            silhouette_samples(squareform(x), labels, metric="precomputed") for x in (damped, units)
        )
        heights = scored.dendrogram.heights
        expected = [of_damped.mean(), of_units.mean() / of_units.std(), parted.mean()]
        expected.append(heights[k] / heights[k + 1])
        assert_allclose([values[k] for values in scored.measures.values()], expected, rtol=1e-6)
        assert scored.effects[k] == pytest.approx(
            of_units.mean() * np.corrcoef(units, parted)[0, 1]
        )
        assert scored.dendrogram.agreement(3)[k] == pytest.approx(
            metrics.ari(labels, scored.dendrogram.labels(3))
        )


def without_measure(name):
    def switch_off(monkeypatch):
        original = cuts.ScoredCuts.__init__

        def lacking(self, *arguments):
            original(self, *arguments)
            del self.measures[name]

        monkeypatch.setattr(cuts.ScoredCuts, "__init__", lacking)

    return switch_off


def replaced(owner, name, value):
    return lambda monkeypatch: monkeypatch.setattr(owner, name, value)


SWITCHES = {
    **{x: without_measure(x) for x in ("silhouette", "evenness", "share parted", "jump")},
    "damped residuals": replaced(cuts, "RESIDUAL_POWER", 0),
    "fine cuts": replaced(cuts, "FINEST_SHARE", 0.3),
    "noise floor": replaced(cuts.ScoredCuts, "above_noise", lambda self: None),
    "least effect": replaced(survey, "LEAST_EFFECT", 0),
    "chance effect": replaced(survey, "CHANCE_EFFECT", 0),
    "chance overlaps": replaced(survey, "is_chance_overlap", lambda *_: False),
    "isolated networks": replaced(survey, "isolated", lambda D, _: np.zeros(D.shape[0], bool)),
    "tests of faint groups": replaced(faint, "DRIFT_SHARE", -1),
    "margin": replaced(faint, "MARGIN_PER_NETWORK", 0),
    "limit of the margin": replaced(faint, "MOST_MARGIN", np.inf),
    "the paper's model": replaced(Search, "fits_the_model", lambda *_: False),
    "doubt of the model": replaced(Search, "fits_the_model", lambda *_: True),
    "empty space": replaced(clustering, "has_empty_space", lambda *_: True),
}


@pytest.mark.parametrize("part", SWITCHES)
def test_each_part_is_needed(monkeypatch, part):
    """The case comes out right, and wrong once the part is switched off."""
    make, seed = CASES[part]
    W, is_right = make(seed)
    assert is_right(fit(W))
    SWITCHES[part](monkeypatch)
    assert not is_right(fit(W))


def test_the_three_structures_are_said():
    groups, gradient, single = fit(counts(3, 8)[0]), fit(drift(40)), fit(one_cloud(40))
    assert "form distinct groups" in repr(groups)
    assert (gradient.structure, gradient.n_clusters > 1) == ("gradient", True)
    assert "borders are somewhat arbitrary" in repr(gradient)
    assert (single.structure, single.n_clusters) == ("one population", 1)
    assert "look like one population" in repr(single)
    assert single.levels[-1].max() > 0
    for result in (groups, gradient, single):
        assert_nested(result)
    # Scores chose these cuts, and no test.
    assert "p =" not in repr(groups) + repr(gradient)
    assert "p <" not in repr(groups) + repr(gradient)


def test_levels_differ_and_hold_both_scales(monkeypatch):
    truth = np.repeat(range(12), 4)
    generator = np.random.default_rng(0)
    points = generator.normal(size=(3, 300))[truth // 4] + generator.normal(size=(12, 300))[truth]
    W = as_networks(points + generator.normal(size=points.shape))
    found = fit(W).levels
    assert {frozenset(partition(x)) for x in (truth, truth // 4)} <= {
        frozenset(partition(x)) for x in found
    }
    assert max(map(metrics.ari, found, found[1:])) <= constants.MOST_AGREEMENT


def test_a_step_before_a_slow_recovery_is_among_the_levels():
    generator, weeks = np.random.default_rng(0), np.arange(52)
    depth = np.where(weeks < 11, 0, np.exp(-(weeks - 11) / 25))
    rates = 20 * np.exp(
        generator.normal(size=(30, 30)) - depth[:, None, None] * generator.random((30, 30)) * 2
    )
    W = generator.poisson(rates) * ~np.eye(30, dtype=bool)
    assert any(len(set(x[:11])) == 1 and x[10] != x[11] for x in fit(W).levels)


def test_the_papers_tests_find_its_nested_tree(population):
    result = fit(population.adjacency)
    assert result.paths == population.paths
    assert all(node.p_value < 0.01 for node in result.tree.values() if not node.is_leaf)


@pytest.mark.parametrize("stop", ["auto", "gap", "trace"])
def test_n_clusters_is_exact(population, stop):
    for count in (1, 2, 4, 7, 24):
        result = fit(population.adjacency, n_clusters=count, stop=stop)
        assert result.n_clusters == len(set(result.labels)) == count
        assert_nested(result)
    assert_array_equal(
        fit(population.adjacency, n_clusters=2, stop=stop).labels, population.labels // 2
    )
    with pytest.raises(ValueError, match="only 24 networks"):
        fit(population.adjacency, n_clusters=25, stop=stop)
    with pytest.raises(ValueError, match="min_cluster_size"):
        fit(population.adjacency, n_clusters=9, min_cluster_size=5, stop=stop)


def test_n_clusters_cuts_the_same_tree():
    W, _ = counts(5, 6)
    free = fit(W)
    assert_array_equal(fit(W, n_clusters=3).labels, free.cut(n_clusters=3))
    finer = fit(W, n_clusters=8).labels
    assert len(set(zip(finer, free.labels, strict=True))) == 8
    assert fit(one_cloud(30), n_clusters=3).n_clusters == 3
    assert fit(counts(3, 40)[0], n_clusters=2, sample_size=40).n_clusters == 2
    assert fit(np.repeat(W[:1], 5, axis=0), n_clusters=2).n_clusters == 2


@pytest.mark.parametrize(
    "make", [lambda: counts(5, 6)[0], lambda: drift(30), lambda: one_cloud(30)]
)
def test_limits_on_size_and_depth_hold(make):
    for least in (7, 12, 15, 16):
        result = fit(make(), min_cluster_size=least)
        assert min(np.bincount(level).min() for level in result.levels) >= least
        assert_nested(result)
    assert max(level.max() for level in fit(make(), max_depth=1).levels) <= 1


def test_a_failed_scan_is_marked_and_makes_no_cluster():
    W, truth = counts(2, 12)
    W[5] = counts(1, 1, seed=9)[0][0]
    result = fit(W)
    assert np.flatnonzero(result.outliers).tolist() == [5]
    assert partition(np.delete(result.labels, 5)) == partition(np.delete(truth, 5))
    assert result.n_clusters == 2


def test_a_sampled_fit_keeps_many_small_groups():
    W, truth = counts(60, 2)
    result = fit(W, sample_size=60)
    assert metrics.ari(truth, result.labels) > 0.8
    assert result.n_clusters >= 52


def test_the_order_of_the_networks_plays_no_part_in_an_exact_fit():
    W, order = drift(30), np.random.default_rng(0).permutation(30)
    assert partition(fit(W[order]).labels) == partition(fit(W).labels[order])


def test_tiny_and_degenerate_inputs():
    for m in (1, 2, 3):
        assert fit(counts(m, 1)[0]).n_clusters == 1
    assert fit(np.zeros((6, 5, 5))).tree[""].stop_reason == "identical networks"
    copies = np.repeat(counts(3, 1)[0], 4, axis=0)
    assert partition(fit(copies).labels) == partition(np.repeat(range(3), 4))


def test_a_sampled_fit_of_one_population_offers_a_short_guess():
    result = fit(one_cloud(400), sample_size=100)
    assert (result.structure, result.n_clusters) == ("one population", 1)
    assert 1 < result.levels[-1].max() + 1 <= 8
