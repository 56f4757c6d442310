"""What goes with a split, what differs across it, and how stable it is."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import pdist, squareform

import nhc_accel
from nhc_accel import Networks, fit, simulation
from nhc_accel.cli import main
from nhc_accel.method.dependence import Dependence
from nhc_accel.result.maps import by_scaling
from nhc_accel.rows import prepared
from nhc_accel.tables.association import association, holm
from nhc_accel.tables.joining import joined
from tests.helpers import SAMPLES, random_networks
from tests.rules.test_gap import counts


def values_for(names, **columns):
    found = joined(pd.DataFrame(columns), names, None, None)
    return found.table["value"].tolist(), " ".join(found.notes)


def test_an_id_matches_a_whole_part_of_a_name():
    names = ["sub-01_ses-1_bold", "sub-010_ses-1_bold", "sub-02_ses-1_bold", "sub-03_ses-1_bold"]
    ids = ["sub-01", "sub-02", "sub-03", "sub-03", "sub-99"]
    values, notes = values_for(names, value=list("abcde"), participant_id=ids)
    assert values == ["a", "", "b", ""]
    assert "1 network(s) have no row, and were left out: 'sub-010" in notes
    assert "1 network(s) match several rows, and were left out: 'sub-03" in notes
    assert "1 row(s) match no network, and were left out: 'sub-99'" in notes
    assert values_for(names, id=[3, 2, 1], value=list("cba"))[0] == ["a", "", "b", "c"]
    with pytest.raises(ValueError, match="No column of the table"):
        values_for(names, id=list("xyz"), value=list("abc"))


def test_a_second_column_tells_a_subjects_rows_apart():
    names = [f"sub-{s}_ses-{v}" for s in "abc" for v in ("pre", "post")]
    table = {
        "subject": np.repeat(list("abc"), 2),
        "session": ["post", "pre"] * 3,
        "value": range(10, 16),
    }
    assert values_for(names, **table)[0] == ["11", "10", "13", "12", "15", "14"]


def test_effects_and_p_values_match_scipy():
    generator = np.random.default_rng(0)
    side, numbers, codes = (
        generator.random(80) < 0.4,
        generator.normal(size=80),
        generator.integers(3, size=80),
    )
    found = association(side, numbers, False, Dependence.of_units(np.arange(80)))
    assert found.effect == pytest.approx(abs(stats.spearmanr(side, numbers).statistic))
    assert found.p_value == pytest.approx(stats.kruskal(numbers[side], numbers[~side]).pvalue)
    table = stats.contingency.crosstab(side, codes).count
    assert association(
        side, codes, True, Dependence.of_units(np.arange(80))
    ).effect == pytest.approx(stats.contingency.association(table))
    assert_allclose(holm(np.array([0.03, 0.01, 0.5, 0.012])), [0.06, 0.04, 0.5, 0.04])


@pytest.mark.parametrize("jitter", [0, 1e-3])
def test_repeated_scans_add_no_evidence(jitter):
    side, age = np.arange(12) < 6, np.array([1, 2, 3, 7, 8, 9, 4, 5, 6, 10, 11, 12.0])
    once = association(side, age, False, Dependence.of_units(np.arange(12))).p_value
    ages = np.repeat(age, 20) + jitter * np.random.default_rng(0).random(240)
    often = association(
        np.repeat(side, 20), ages, False, Dependence.of_units(np.repeat(range(12), 20))
    ).p_value
    assert often == pytest.approx(once, rel=0.3)
    assert (
        association(np.repeat(side, 20), ages, False, Dependence.of_units(np.arange(240))).p_value
        < 1e-9
    )


def test_each_split_finds_its_column(population, result):
    generator = np.random.default_rng(0)
    table = {
        "name": result.names,
        "family": np.where(population.labels < 2, "old", "new"),
        "dose": population.labels % 2 + generator.normal(0, 0.1, 24),
        "noise": generator.normal(size=24),
        "remark": [f"seen on day x{r}" for r in range(24)],
    }
    found = result.explain(pd.DataFrame(table).sample(frac=1, random_state=0))
    assert [found.best(path)["column"] for path in ("", "0", "1")] == ["family", "dose", "dose"]
    assert "clusters 0 and 1 goes with family (Cramér's V 1.00" in found.sentence("")
    assert "new in 100% of clusters 2 and 3, and old in 100% of clusters 0 and 1" in repr(found)
    assert "Column 'remark': not tested, as nearly every value differs" in repr(found)


def test_a_sorted_frame_is_joined_by_id_and_not_by_its_old_index(population):
    names = [f"scan {r}" for r in range(24)]
    result = fit(
        nhc_accel.Networks(population.adjacency, names=names, nodes=[*map(str, range(120))])
    )
    table = pd.DataFrame({"name": names, "age": np.arange(24.0)})
    found = result.explain(table.sort_values("age", ascending=False))
    assert found.table["age"].tolist() == list(range(24))


def test_a_split_by_density_alone_is_said_to_be():
    A = np.concatenate([random_networks(10, 40, 0.2), random_networks(10, 40, 0.4, seed=1)])
    result = fit(A)
    assert_allclose(result.summaries[:2], [A.mean(axis=(1, 2)) * 40 / 39, A.sum(axis=(1, 2)) / 2])
    assert "cluster 0 may be little more than density" in result.explain().cautions[0]
    assert not fit(simulation.individuals("density").adjacency).explain().cautions
    assert "too old" in repr(nhc_accel.load(SAMPLES / "result-v1.npz").explain())


def test_summaries_of_weights(target):
    W = counts(1, 4)[0].astype(float)
    W[2, :3] = W[2, :, :3] = 0
    both = W + W.mT
    expected = [(both > 0).sum(axis=(1, 2)) / 870, both.sum(axis=(1, 2)) / 4, [0, 0, 3, 0]]
    assert_allclose(fit(target.put(W), directed=False).summaries, expected)
    expected[:2] = (W > 0).sum(axis=(1, 2)) / 870, W.sum(axis=(1, 2))
    assert_allclose(fit(target.put(W)).summaries, expected)


def test_differences_go_both_ways(population, result):
    A, found = population.adjacency, result.differences("0", top=3)
    matrix = A[6:12].mean(axis=0) - A[:6].mean(axis=0)
    assert_allclose(found.matrix, matrix)
    assert_allclose([x for _, x in found.nodes], np.sort(matrix.sum(axis=1))[[-1, -2, -3, 2, 1, 0]])
    assert [np.sign(x) for *_, x in found.pairs] == [1, 1, 1, -1, -1, -1]
    assert all(matrix[int(a[1:]), int(b[1:])] == pytest.approx(x) for a, b, x in found.pairs)
    with pytest.raises(ValueError, match="No split at '00'"):
        result.differences("00")


def test_the_map_keeps_plane_distances_also_for_those_that_set_no_axis():
    D = squareform(pdist(np.random.default_rng(0).normal(size=(30, 2))))
    assert_allclose(squareform(pdist(by_scaling(D, np.arange(30) < 20, 2))), D, atol=1e-9)


def test_separate_populations_are_stable_and_nothing_is_smoothed_again(
    target, population, monkeypatch
):
    result = fit(population.adjacency)
    monkeypatch.setattr(prepared, "nbs", None)
    found = result.stability(target.put(population.adjacency), runs=4)
    assert found.clusters.min() > 0.8
    assert np.nanmean(found.networks) > 0.95


def test_a_forced_cut_of_one_cloud_is_not(tmp_path):
    A = random_networks(60, 40)
    result = fit(A, stop=lambda group: True, max_depth=2)
    found = result.stability(A, runs=20)
    assert found.clusters.max() < 0.6
    assert_array_equal(result.stability(A, runs=20).networks, found.networks)
    with pytest.raises(ValueError, match="same order"):
        result.stability(A[::-1])
    result.save(tmp_path / "result")
    with pytest.raises(ValueError, match="Pass it as stop="):
        nhc_accel.load(tmp_path / "result").stability(A)


def test_stability_of_weights_and_of_a_sampled_fit():
    W, _ = counts(3, 50)
    result = fit(Networks(W, range(150), range(30)), sample_size=60)
    found = result.stability(W, runs=8)
    assert found.clusters.min() > 0.95
    assert_array_equal(np.flatnonzero(np.isfinite(found.networks)), result.sample)


def test_the_mice_are_explained_by_genotype(data, tmp_path, capsys):
    flags = ["--metadata", data / "mice" / "participants.csv", "--stability", 5, "--out", tmp_path]
    assert main(list(map(str, ["fit", data / "mice" / "edgelists", *flags]))) == 0
    assert capsys.readouterr().out.count("goes with genotype") == 3
    assert pd.read_csv(tmp_path / "labels.csv")["stability"].mean() > 0.8
