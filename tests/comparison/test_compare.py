"""`compare` against SciPy and naive permutations, and with the other options."""

from itertools import combinations

import networkx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy import sparse, stats

import nhc_accel
from nhc_accel import InputWarning, compare, fit
from nhc_accel.cli import main
from nhc_accel.comparison.observations import Column, Observations
from nhc_accel.plots import plot_subnetworks

N = 12
UPPER = np.triu_indices(N, 1)
RAW = {"weights": "plain", "keep_scale": True, "permutations": 199}
GROUP = np.array(["control", "patient"] * 20)
PLANTED = {(str(a), str(b)) for a, b in combinations(range(4), 2)}


def networks(effect=0.0, m=40, seed=0):
    """Nodes 0 to 3 are linked more strongly in every other network."""
    W = np.triu(default_rng(seed).normal(5, 1, (m, N, N)), 1)
    W[1::2, :4, :4] += effect * np.triu(np.ones((4, 4)), 1)
    return W + W.mT


def by_pair(found, column):
    edges = found.edges.astype({"source": int, "target": int}).sort_values(["source", "target"])
    return edges[column].to_numpy()


def test_two_groups_give_scipy_s_t_and_the_difference_of_means():
    X = networks(2)[:, *UPPER]
    found = compare(networks(2), by=GROUP, **RAW)
    assert_allclose(by_pair(found, "statistic"), stats.ttest_ind(X[1::2], X[::2])[0], atol=1e-4)
    assert_allclose(by_pair(found, "difference"), X[1::2].mean(0) - X[::2].mean(0), atol=1e-5)
    assert found.contrast == "patient minus control"
    assert found.p_value == 1 / 200
    assert set(found.subnetworks["pairs"][0]) == PLANTED
    by_law = stats.false_discovery_control(stats.ttest_ind(X[1::2], X[::2])[1])
    assert (by_pair(found, "q_value") >= by_law * 0.999).all()
    assert (found.edges["q_value"] <= 0.05).sum() in (6, 7)


def test_several_groups_give_scipy_s_f():
    W, groups = networks(2), np.arange(40) % 4
    found = compare(W, by={"arm": groups}, **RAW)
    by_group = [W[groups == k][:, *UPPER] for k in range(4)]
    assert_allclose(by_pair(found, "statistic"), stats.f_oneway(*by_group)[0], rtol=1e-4)
    assert_allclose(by_pair(found, "difference"), np.ptp(np.mean(by_group, 1), 0), atol=1e-5)


def test_pairs_give_scipy_s_paired_t_by_subjects_or_by_adjusting():
    W, subjects = networks(2) + networks(seed=1)[np.arange(40) // 2], np.arange(40) // 2
    expected = stats.ttest_rel(W[1::2, *UPPER], W[::2, *UPPER])[0]
    for known in ({"subjects": subjects}, {"adjust": {"subject": subjects}}):
        assert_allclose(
            by_pair(compare(W, by=GROUP, **known, **RAW), "statistic"), expected, atol=1e-4
        )


def test_repeated_scans_are_tested_by_their_subjects_means():
    W, subjects = networks(), np.arange(40) // 4
    means = W[:, *UPPER].reshape(10, 4, -1).mean(axis=1)
    found = compare(W, by=GROUP[subjects], subjects=subjects, **RAW)
    expected = stats.ttest_ind(means[1::2], means[::2])[0]
    assert_allclose(by_pair(found, "statistic"), expected, atol=1e-4)


def test_correlations_are_tested_as_fisher_z_and_differ_as_r():
    W = np.array([np.corrcoef(x) for x in default_rng(0).normal(size=(40, N, 30))])
    found, R = compare(W, by=GROUP, permutations=39), W[:, *UPPER]
    expected = stats.ttest_ind(np.arctanh(R[1::2]), np.arctanh(R[::2]))[0]
    assert_allclose(by_pair(found, "statistic"), expected, atol=1e-4)
    assert_allclose(by_pair(found, "difference"), R[1::2].mean(0) - R[::2].mean(0), atol=1e-6)


def test_all_p_values_equal_those_of_a_naive_freedman_lane():
    generator = default_rng(3)
    dose, age = generator.normal(size=(2, 40))
    dose += age
    W, known = networks(seed=3), {"adjust": {"age": age}}
    found = compare(W, by={"dose": dose}, threshold=2, **known, **RAW)

    X, reduced, full = W[:, *UPPER], np.c_[np.ones(40), age], np.c_[np.ones(40), age, dose]
    residuals = X - reduced @ np.linalg.lstsq(reduced, X)[0]

    def statistics(Y):
        slopes, left = np.linalg.lstsq(full, Y)[:2]
        t = slopes[-1] / np.sqrt(left / 37 * np.linalg.inv(full.T @ full)[-1, -1])
        graph = networkx.Graph(np.transpose(UPPER)[np.abs(t) > 2].tolist())
        sizes = [graph.subgraph(x).size() for x in networkx.connected_components(graph)]
        share = 1 - left.sum() / np.linalg.lstsq(reduced, Y)[1].sum()
        return t, sorted(sizes, reverse=True), share

    design = fit(W, **known).study_design
    observations = Observations.of(Column("dose", dose), design, np.arange(40))
    own, copies = observations.model.tested[:, 0], observations.shuffled(199, default_rng(0))
    # Each copy of the column shows its permutation, whose inverse moves the residuals.
    moves = [x[:, -1].argsort()[own.argsort().argsort()] for x in copies]
    t, sizes, share = statistics(X)
    by_chance = [statistics(residuals[move]) for move in moves]

    def p_values(values, null):
        return (1 + (np.array(null) >= np.array(values)[..., None]).sum(axis=-1)) / 200

    assert_allclose(by_pair(found, "statistic"), t, atol=1e-4)
    assert found.share == pytest.approx(share, rel=1e-4)
    assert found.p_value == p_values(share, [x[2] for x in by_chance])
    largest = [np.abs(x[0]).max() for x in by_chance]
    assert_allclose(by_pair(found, "p_adjusted"), p_values(np.abs(t), largest))
    assert found.subnetworks["size"].tolist() == sizes
    largest = [max(x[1], default=0) for x in by_chance]
    assert_allclose(found.subnetworks["p_adjusted"], p_values(sizes, largest))


@pytest.mark.parametrize("options", [{}, {"memory_limit": "200KiB"}])
def test_a_seed_gives_the_same_p_values_on_every_back_end_and_limit(target, options):
    W, known = np.rint(networks(1)), {"adjust": {"age": np.cos(np.arange(40))}, "permutations": 299}
    expected, found = (
        compare(W, by=GROUP, **known),
        compare(target.put(W), by=GROUP, **known, **options),
    )
    assert found.p_value == expected.p_value
    assert_allclose(by_pair(found, "p_adjusted"), by_pair(expected, "p_adjusted"))
    assert_allclose(found.subnetworks["p_adjusted"], expected.subnetworks["p_adjusted"])


@pytest.mark.parametrize("binary", [False, True])
def test_sparse_networks_equal_dense_ones(binary):
    W = (networks(2) > 6) * 1 if binary else np.rint(networks(2))
    padded = [sparse.block_diag([x, sparse.csr_array((288, 288))], "csr") for x in W]
    expected, found = (compare(x, by=GROUP, permutations=99) for x in (W, padded))
    for column in ("statistic", "difference", "p_adjusted"):
        assert_allclose(by_pair(found, column), by_pair(expected, column), atol=1e-4)


def test_a_bipartite_row_and_column_of_one_number_are_two_nodes():
    W = default_rng(0).normal(5, 1, (40, 5, 7))
    W[1::2, 0, 1] += 3
    W[1::2, 1, 2] += 3
    assert compare(W, by=GROUP, **RAW).subnetworks["size"].tolist() == [1, 1]
    directed = W[:, :, :5] * ~np.eye(5, dtype=bool)
    assert compare(directed, by=GROUP, **RAW).subnetworks["size"].tolist() == [2]


def test_explain_has_the_same_share_and_points_here():
    W, table = np.rint(networks(2)), pd.DataFrame({"dx": GROUP, "age": np.cos(np.arange(40))})
    explanation = fit(W, adjust=["age"], metadata=table).explain(table)
    found = compare(W, by="dx", adjust=["age"], metadata=table, permutations=39)
    assert explanation.shares["share"][0] == pytest.approx(found.share, rel=1e-3)
    assert "compare(..., by='dx')" in repr(explanation)


def test_a_fit_s_own_clusters_and_unequal_spread_are_warned_of():
    W = networks()
    result = fit(W, n_clusters=2)
    with pytest.warns(InputWarning, match="another measure of the same people"):
        compare(W, by={"group": result.labels}, **RAW)
    with pytest.raises(ValueError, match="by construction"):
        compare(W, by=result)
    W[:8] = 2 * W[:8] - 5 * ~np.eye(N, dtype=bool)
    with pytest.warns(InputWarning, match="unequal spread"):
        compare(W, by=np.arange(40) < 8, **RAW)


def test_a_test_that_says_less_than_it_seems_to_is_warned_of():
    W, subjects = networks(), np.arange(40) // 4
    mislabelled = np.append("patient", GROUP[subjects][1:])
    cases = {
        "varies within only 1 of 10": {"by": mislabelled, "subjects": subjects},
        "With only 5 subjects": {"by": GROUP, "subjects": np.arange(40) // 8},
        "no p-value can be below": {"by": GROUP, "permutations": 9},
    }
    for message, options in cases.items():
        with pytest.warns(InputWarning) as caught:
            compare(W, **RAW | options)
        assert any(message in str(each.message) for each in caught)
    with pytest.raises(ValueError, match="No pair of nodes varies"):
        compare(W[[0] * 40], by=GROUP)


def test_an_ordered_category_sets_the_direction_and_scaling_is_said():
    phase = pd.Categorical(["pre", "post"] * 20, ["pre", "post"], ordered=True)
    found = compare(networks(2), by=phase, permutations=99)
    assert found.contrast == "post minus pre"
    assert "6 relatively stronger in post" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"by": {"dx": GROUP}, "adjust": {"ward": np.arange(40) % 4}},
            "'dx' is determined by .*'ward'",
        ),
        ({"by": ["a"] * 40}, "same for all"),
        ({"by": np.arange(40) // 20, "subjects": np.arange(40) // 20}, "only 2 independent"),
        ({"by": GROUP, "threshold": 0.01}, "no p-value"),
        ({"by": ["a"] + ["b"] * 39}, "single network"),
        ({"by": ["n/a", "n/a", *GROUP[2:]]}, "no value for 2"),
        ({"by": "dx"}, "no table"),
        ({"by": True}, "got bool"),
    ],
)
def test_what_cannot_be_tested_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        compare(networks(), **options)


def test_the_picture_and_the_command_keep_text_as_text(tmp_path, capsys):
    nodes = pd.DataFrame({"id": range(N), "system": ["<b>$motor$"] * 4 + ["rest"] * 8})
    found = compare(networks(2), by=GROUP, **RAW)
    ax = plot_subnetworks(found, node_table=nodes, ax=Figure().subplots())
    assert len(ax.collections[1].get_paths()) == 6
    assert [text.get_text() for text in ax.texts] == ["<b>$motor$", "rest"]
    with pytest.raises(ValueError, match="takes only"):
        nhc_accel.write_report(found, tmp_path / "x.html", timeline=True)

    np.save(tmp_path / "W.npy", networks(2))
    nodes.to_csv(tmp_path / "nodes.csv", index=False)
    pd.DataFrame({"dx": GROUP}).assign(x=1).to_csv(tmp_path / "t.csv", index=False)
    flags = "--metadata", tmp_path / "t.csv", "--node-table", tmp_path / "nodes.csv", "--keep-scale"
    command = ["compare", tmp_path / "W.npy", "--by", "dx", *flags, "--out", tmp_path / "out"]
    assert main(list(map(str, command))) == 0
    assert "A subnetwork of 6 pairs" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out/edges.csv")["subnetwork"].eq(0).sum() == 6
    page = (tmp_path / "out/report.html").read_text()
    assert "Freedman and Lane" in page
    assert "&lt;b&gt;$motor$" in page
    assert main(list(map(str, command))) == 2
