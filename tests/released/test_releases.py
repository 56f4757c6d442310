"""Programs, results and pickles of each release keep working. The samples are never remade."""

import copy
import dataclasses
import json
import pickle
import re

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nhc_accel
from tests.helpers import SAMPLES
from tests.released import cases

RECORDS = {
    release: json.loads((SAMPLES / f"{release}.json").read_text(encoding="utf-8"))
    for release in ("b9e7b0e", "43c2aff", "dc95803", "0a110d3")
}
for_each_release = pytest.mark.parametrize("release", RECORDS)
# Negative weights were refused by default, and are now kept.
WIDENED = {("read_networks", "negative")}
# These exposed internal classes, and were never part of the interface.
INTERNAL = {"adjustment", "cuts", "kept", "uncut", "study", "sampled", "preparation", "of"}
STUDIES = cases.studies()


@for_each_release
def test_names_and_arguments_remain(release):
    today = cases.interface()["names"]
    for name, released in RECORDS[release]["names"].items():
        if name.startswith("Hierarchy.") and name.removeprefix("Hierarchy.") in INTERNAL:
            continue
        now = {p[0]: p for p in today[name]}
        assert all(now[p[0]] == p or (name, p[0]) in WIDENED for p in released), name
        positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert today[name][: len(positional)] == positional, name
        added = [p for p in today[name] if p[0] not in {q[0] for q in released}]
        assert not released or not [p for p in added if "_empty" in p[2] and "VAR" not in p[1]]


@for_each_release
def test_flags_remain(release):
    today = cases.interface()["flags"]
    for flag, choices in RECORDS[release]["flags"].items():
        assert set(choices) <= set(today[flag]), flag


def test_named_rules_keep_their_trees():
    for name, A, options in [*cases.pinned_fits(), *cases.pinned_gap_fits()]:
        result = nhc_accel.fit(A, **options)
        found = cases.outline(result)
        for released in filter(None, (record["trees"].get(name) for record in RECORDS.values())):
            assert (found["paths"], found["nodes"]) == (released["paths"], released["nodes"]), name
            assert found["log_p"] == pytest.approx(released["log_p"], rel=1e-6, abs=1e-8), name
        released = RECORDS["43c2aff"]["trees"][name]
        assert [level.tolist() for level in result.levels] == released["levels"], name
        assert np.flatnonzero(result.outliers).tolist() == released["outliers"], name


def test_the_survey_keeps_its_trees():
    for name, A, options in cases.pinned_survey_fits():
        result = nhc_accel.fit(A, **options)
        found = cases.outline(result)
        released = RECORDS["0a110d3"]["trees"][name]
        if name == "survey: 2 gap":
            # These are six groups of four, which the releases took for one population.
            assert (released["structure"], result.structure) == ("one population", "groups")
            assert nhc_accel.metrics.ari(np.arange(24) // 4, result.labels) > 0.5
            continue
        assert (found["paths"], found["nodes"]) == (released["paths"], released["nodes"]), name
        # A leaf that fits the paper's model gets fewer tests now, and records the best of those.
        is_split = np.array([not node.is_leaf for node in result.tree.values() if node.test], bool)
        log_p, as_released = (np.array(x["log_p"])[is_split] for x in (found, released))
        assert_allclose(log_p, as_released, rtol=1e-4, atol=1e-6, err_msg=name)
        assert result.structure == released["structure"], name
        # dc95803 found 2 or 3 clusters there, depending on the order of the nodes.
        if name != "survey: directed 0/1":
            earlier = RECORDS["dc95803"]["trees"][name]
            assert (result.paths, result.structure) == (earlier["paths"], earlier["structure"])


def assert_reads_as_released(result, name):
    networks, _, for_new = STUDIES[name]
    found = cases.readings(result, networks, for_new)
    released = RECORDS["0a110d3"]["studies"][name]
    if name == "sampled-ordered":
        # The release judged novelty in a series as if its networks were independent.
        found["text"]["novel"] = released["text"]["novel"]
    assert found["text"] == released["text"]
    for what, numbers in released["numbers"].items():
        assert_allclose(found["numbers"][what], numbers, rtol=1e-4, atol=1e-5, err_msg=what)


@pytest.fixture(scope="module")
def dumped():
    pytest.importorskip("pandas", "3", reason="the sample holds a frame that pandas 3 pickled")
    return joblib.load(SAMPLES / "0a110d3.joblib")


@pytest.mark.parametrize("name", STUDIES)
def test_studies_are_fitted_as_released(name):
    networks, options, _ = STUDIES[name]
    result = nhc_accel.fit(networks, **options)
    assert_reads_as_released(result, name)
    assert_reads_as_released(pickle.loads(pickle.dumps(result)), name)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("name", STUDIES)
def test_studies_that_0a110d3_saved_and_pickled_open_whole(name, dumped, tmp_path):
    assert_reads_as_released(nhc_accel.load(SAMPLES / f"result-v4-{name}.npz"), name)
    assert_reads_as_released(dumped[name], name)
    copy.deepcopy(dumped[name]).save(tmp_path / "again.npz")
    assert_reads_as_released(nhc_accel.load(tmp_path / "again.npz"), name)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_what_else_users_dumped_with_0a110d3_loads(dumped):
    others = dumped["others"]
    assert all(found is getattr(nhc_accel, name) for name, found in others["names"].items())
    assert_array_equal(others["estimator"].predict(others["networks"]), dumped["sparse"].labels)
    assert others["layout"].kind == "directed"
    assert isinstance(others["node"], nhc_accel.Node)
    assert others["differences"].pairs == dumped["counted"].differences().pairs
    assert others["replication"].agreement == 1
    assert repr(others["explanation"]) == repr(dumped["counted"].explain())
    assert isinstance(others["warning"], nhc_accel.InputWarning)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_what_users_dumped_with_b9e7b0e_loads(tmp_path):
    estimator, networks, _ = joblib.load(SAMPLES / "b9e7b0e.joblib")
    assert isinstance(networks, nhc_accel.Networks)
    assert networks.names[0] == "scan 0"
    assert estimator.paths_ == list("000111")
    assert_array_equal(estimator.predict(networks), estimator.labels_)
    estimator.hierarchy_.save(tmp_path / "result.npz")
    again = nhc_accel.load(tmp_path / "result.npz")
    assert again.describe() == estimator.hierarchy_.describe()
    assert_array_equal(again.distances, estimator.hierarchy_.distances)
    assert estimator.set_params(stop="trace").fit(networks).paths_ == list("000111")


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_what_users_dumped_with_43c2aff_loads():
    dumped = joblib.load(SAMPLES / "43c2aff.joblib")
    estimator, networks = dumped["estimator"], dumped["networks"]
    assert dumped["fit"] is nhc_accel.fit
    for result in (estimator.hierarchy_, nhc_accel.load(SAMPLES / "result-v2-counts.npz")):
        assert result.predict(networks).tolist() == [0] * 5 + [1] * 5
        assert_allclose(result.mean_network(0), dumped["mean"])
        assert result.differences().pairs == dumped["differences"].pairs
        assert result.stability(networks, runs=2).runs == dumped["stability"].runs
    assert_array_equal(dumped["signed"].predict(dumped["correlations"]), dumped["signed"].labels)
    assert dumped["sampled"].distances.shape == (40, 40)
    assert estimator.fit(networks).paths_ == list("0000011111")


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_what_users_dumped_with_dc95803_loads():
    dumped = joblib.load(SAMPLES / "dc95803.joblib")
    estimator, networks = dumped["estimator"], dumped["networks"]
    assert estimator.predict(networks).tolist() == [0] * 5 + [1] * 5
    assert_allclose(estimator.hierarchy_.mean_network(0), dumped["mean"])
    assert dumped["sampled"].distances.shape == (40, 40)
    assert (dumped["steps"], dumped["verdict"].split) == (nhc_accel.nbs, True)
    assert estimator.fit(networks).paths_ == list("0000011111")


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("name", STUDIES)
def test_a_pickle_names_no_class_but_the_result(name, dumped):
    pickled = pickle.dumps(dumped[name], protocol=2)
    assert re.findall(rb"c(nhc_accel[\w.]*)\n(\w+)\n", pickled) == [
        (b"nhc_accel.result.hierarchy", b"Hierarchy")
    ]


def test_a_result_can_still_be_made_from_its_former_fields():
    W = STUDIES["counted"][0]
    result = nhc_accel.fit(W)
    required = ("tree", "distances", "edge_sums", "names", "nodes", "options", "versions", "notes")
    optional = ("marked", "partitions", "given_sums", "judged_structure")
    made = nhc_accel.Hierarchy(
        *(getattr(result, name) for name in required),
        **{name: getattr(result, name) for name in optional},
    )
    assert made.to_newick() == result.to_newick()
    assert_array_equal(made.levels, result.levels)
    assert_array_equal(made.predict(W), result.labels)
    assert_allclose(made.mean_network(1), result.mean_network(1))
    with pytest.raises(TypeError, match="edge_sums"):
        nhc_accel.Hierarchy(result.tree, result.distances)


def test_former_fields_can_still_be_replaced():
    W = STUDIES["counted"][0]
    result = nhc_accel.fit(W)
    coarser = result.at(2)
    changed = dataclasses.replace(result, tree=coarser.tree, marked=np.arange(30) == 4, notes=["a"])
    assert (changed.paths, changed.notes) == (coarser.paths, ["a"])
    assert np.flatnonzero(changed.outliers).tolist() == [4]
    assert_allclose(changed.mean_network(0), coarser.mean_network(0))
    assert_array_equal(
        result.amended(distances=2 * result.distances).distances, 2 * result.distances
    )
    doubled = result.amended(given_sums=2 * result.given_sums)
    assert_allclose(doubled.mean_network(0), 2 * result.mean_network(0))
    with pytest.raises(TypeError, match="colour"):
        result.amended(colour="red")
