"""Programs, results and pickles of release b9e7b0e keep working. Its samples are never remade."""

import json

import joblib
import pytest
from numpy.testing import assert_array_equal

import nhc_accel
from tests.helpers import SAMPLES
from tests.released import cases

RECORD = json.loads((SAMPLES / "b9e7b0e.json").read_text(encoding="utf-8"))
# Negative weights were refused by default, and are now kept.
WIDENED = {("read_networks", "negative")}


def test_names_and_arguments_remain():
    today = cases.interface()["names"]
    for name, released in RECORD["names"].items():
        now = {p[0]: p for p in today[name]}
        assert all(now[p[0]] == p or (name, p[0]) in WIDENED for p in released), name
        positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert today[name][: len(positional)] == positional, name
        added = [p for p in today[name] if p[0] not in {q[0] for q in released}]
        assert not released or not [p for p in added if "_empty" in p[2] and "VAR" not in p[1]]


def test_flags_remain():
    today = cases.interface()["flags"]
    for flag, choices in RECORD["flags"].items():
        assert set(choices) <= set(today[flag]), flag


def test_named_rules_keep_their_trees():
    for name, A, options in cases.pinned_fits():
        found, released = cases.outline(nhc_accel.fit(A, **options)), RECORD["trees"][name]
        assert (found["paths"], found["nodes"]) == (released["paths"], released["nodes"]), name
        assert found["log_p"] == pytest.approx(released["log_p"], rel=1e-6, abs=1e-8), name


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_what_users_dumped_with_joblib_loads(tmp_path):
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
