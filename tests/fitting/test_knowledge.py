"""Sites, subjects and time."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import nhc_accel
from benchmarks.designs import multi_site, recording, repeated_scans
from nhc_accel import Networks, fit, from_time_series
from nhc_accel.backends import to_host
from nhc_accel.metrics import ari


@pytest.fixture(scope="module")
def sites():
    return multi_site(0)


def reloaded(result, folder):
    result.save(folder / "result.npz")
    return nhc_accel.load(folder / "result.npz")


def test_adjusting_finds_the_subtypes_on_every_back_end(sites, target):
    A, labels, known = sites
    assert ari(fit(target.put(A), adjust=known).labels, labels) > 0.9


def test_adjusted_distances_are_those_of_the_residuals(sites):
    A, labels, known = sites
    design = np.column_stack([pd.get_dummies(known["site"]), known["motion"]]).astype(float)
    rows = np.asarray(nhc_accel.prepare(A), float)
    naive = squareform(pdist(rows - design @ np.linalg.lstsq(design, rows)[0]))
    found = fit(A, adjust=known).distances
    assert np.allclose(found / found.mean(), naive / naive.mean(), atol=2e-3)
    assert ari(fit(A).labels, labels) < 0.3


@pytest.mark.parametrize("options", [{"sample_size": 80}, {"memory_limit": "2MiB"}])
def test_adjusting_works_with_samples_and_limits(sites, options):
    A, labels, known = sites
    assert ari(fit(A, adjust=known, **options).labels, labels) > 0.9


def test_adjusting_sparse_networks_equals_adjusting_dense_ones(sites):
    A, _, known = sites
    padded = [sparse.block_diag([x, sparse.csr_array((280, 280))], "csr") for x in A]
    result = fit(padded, adjust=known)
    assert result.layout.is_sparse
    assert ari(result.labels, fit(A, adjust=known).labels) == 1
    assert (result.predict(padded, adjust=known) == result.labels).all()


def test_a_saved_result_predicts_a_new_site_and_is_stable(sites, tmp_path):
    A, labels, known = sites
    table, new = pd.DataFrame(known), np.array(known["site"]) == "site 3"
    named = {"metadata_id": "row number"}
    result = fit(A[~new], metadata=table[~new], adjust=["site", "motion"], **named)
    result = reloaded(result, tmp_path)
    with pytest.warns(nhc_accel.InputWarning, match="never saw the 'site' 'site 3'"):
        assert ari(result.predict(A[new], metadata=table[new], **named), labels[new]) > 0.85
    assert result.stability(A[~new], runs=5).clusters.min() > 0.8
    with pytest.raises(ValueError, match="never saw"):
        result.predict(A[new][:2], metadata=table[new][:2], **named)
    with pytest.raises(ValueError, match="site"):
        result.predict(A[new])


def test_the_estimator_predicts_with_its_own_table_and_id_column(sites):
    A, _, known = sites
    names = [f"scan {k}" for k in range(len(A))]
    table = pd.DataFrame({"twin": names[::-1], "own": names} | known)
    options = {"metadata": table, "metadata_id": "own", "adjust": ["site"]}
    networks = Networks(A, names, [f"node {k}" for k in range(A.shape[1])])
    estimator = nhc_accel.NetworkHierarchicalClustering(**options).fit(networks)
    assert ari(estimator.predict(networks), estimator.labels_) > 0.9


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([np.nan, *range(119)], "no value for 1 network"),
        ([f"id{k}" for k in range(120)], "nothing to compare"),
        (["lone"] + ["rest"] * 119, "single network at"),
        (["a", "b"], "2 values for 120"),
    ],
)
def test_a_column_that_cannot_be_taken_out_is_refused(sites, values, message):
    with pytest.raises(ValueError, match=message):
        fit(sites[0], adjust={"x": values})


def test_explain_names_the_nuisance_and_suggests_adjusting(sites):
    A, _, known = sites
    table = pd.DataFrame(known | {"noise": np.random.default_rng(0).normal(size=120)})
    explanation = fit(A, n_clusters=1).explain(table, on="row number")
    assert list(explanation.leading_columns()["column"]) == ["site", "motion"]
    assert "adjust=['site', 'motion']" in repr(explanation)
    rows = pd.DataFrame(np.asarray(nhc_accel.prepare(A), float))
    between = rows.groupby(table["site"]).transform("mean").var().sum() / rows.var().sum()
    assert explanation.shares["share"][0] == pytest.approx(between, rel=1e-3)


def test_shares_are_tested_among_subjects():
    p_values = []
    for seed in range(20):
        A, sex, people = repeated_scans(seed, people=12, scans=4, n=12, diagnosis=0)
        table = pd.DataFrame({"person": people.astype(str), "sex": np.array(["f", "m"])[sex]})
        explanation = fit(A, n_clusters=1).explain(table, on="row number", subject="person")
        p_values.append(explanation.shares["p_value"][0])
    assert 0.25 < np.median(p_values) < 0.75


def test_subjects_are_clustered_by_their_kind(target, tmp_path):
    A, labels, subjects = repeated_scans(0)
    result = reloaded(fit(target.put(A), subjects=subjects), tmp_path)
    assert ari(result.labels, labels) == 1
    assert (result.at(5).labels.reshape(40, 4) == result.at(5).labels[::4, None]).all()
    assert result.stability(A, runs=3).clusters.min() > 0.8


def test_subjects_alone_are_one_population():
    A, _, subjects = repeated_scans(1, diagnosis=0)
    assert fit(A, subjects=subjects).n_clusters == 1 < fit(A).n_clusters


def test_windows_are_numpy_s_correlations(target):
    x = recording(0, visits=1)[0]
    found = to_host(from_time_series(target.put(x), window=50, step=30).adjacency)
    assert np.allclose(found, [np.corrcoef(x[t : t + 50].T) for t in range(0, 151, 30)], atol=1e-5)


def test_states_recur_in_overlapping_windows(target, tmp_path):
    x, labels = recording(0)
    networks = from_time_series(target.put(x), window=60, step=5)
    result = reloaded(fit(networks), tmp_path)
    assert ari(result.labels, labels[30::5][: len(networks)]) > 0.8
    assert result.dwell_times["visits"].tolist() == [3, 3, 3]
    assert result.transitions.to_numpy().sum() == len(networks) - 1
    assert result.at(4).n_clusters == 4
    assert "9 segments" in repr(result)


def test_steady_recordings_show_no_change_and_are_not_run_together():
    x = {name: recording(seed, states=1, visits=3)[0] for seed, name in enumerate("ab")}
    result = fit(from_time_series(x, window=60, step=5))
    assert "no change" in repr(result)
    assert result.segments["recording"].tolist() == ["a", "b"]


def test_dated_names_give_the_order(sites):
    A, labels, _ = multi_site(1, m=60, sites=1, subtype=0.3)
    days = np.argsort(np.argsort(labels, kind="stable"))
    names = [f"x_{day:%Y_%m_%d}" for day in pd.Timestamp("2019-01-01") + pd.to_timedelta(days, "D")]
    result = fit(Networks(A, names, range(20)), ordered=True)
    assert result.segments["size"].tolist() == np.bincount(labels).tolist()
    assert result.segments["first"][0] == "x_2019_01_01"


def test_the_weeks_of_a_lockdown(data):
    weeks = np.load(data / "series/state_weeks.npz")
    networks = Networks(weeks["A"] * ~np.eye(52, dtype=bool), weeks["names"], range(52))
    assert "ordered=True" in repr(fit(networks))
    result = fit(networks, ordered=True)
    borders = pd.to_datetime(result.segments["first"]) - pd.Timestamp("2020-03-16")
    assert len(borders) <= 6
    assert borders.abs().min().days <= 14
    assert "2021-02-15" in weeks["names"][np.argsort(-result.outlier_scores)[:10]]


@pytest.mark.parametrize("options", [{"ordered": True}, {"subjects": list(range(120))}])
def test_other_rules_refuse_by_name(sites, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit(sites[0] > 8, stop="trace", **options)
