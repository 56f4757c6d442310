"""One fit on a real scheduler with two worker processes, on loopback."""

import os
import signal

import dask.array
import distributed
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import nhc_accel
from nhc_accel import fit, simulation
from nhc_accel.cli import main
from nhc_accel.execution.remote import RemoteRows
from tests.stopping.test_gap import counts

A = simulation.simulate(n=70, cluster_size=12).adjacency
LOOPBACK = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(n_workers=2, **LOOPBACK) as running:
        yield running


def assert_same(found, expected):
    assert found.describe() == expected.describe()
    assert_allclose(found.sample_distances, expected.sample_distances, rtol=1e-9)
    assert_allclose(found.edge_sums, expected.edge_sums)
    assert_allclose(found.summaries, expected.summaries)


@pytest.mark.parametrize(
    ("options", "chunks"),
    [
        ({}, (7, 35, -1)),
        ({"stop": "trace"}, (48, -1, -1)),
        ({"stop": "spike"}, (20, -1, -1)),
        ({"stop": "robust"}, (5, -1, -1)),
        ({"sample_size": 32}, (11, -1, -1)),
    ],
    ids=str,
)
def test_the_tree_is_the_local_one_whatever_the_chunks(cluster, options, chunks):
    found = fit(dask.array.from_array(A, chunks), scheduler=cluster.scheduler_address, **options)
    assert_same(found, fit(A, **options))
    assert found.options["workers"] == 2


@pytest.mark.slow
def test_stores_files_and_weights(cluster, tmp_path):
    W, _ = counts(3, 6)
    expected = fit(W)
    np.save(tmp_path / "W.npy", W)
    zarr.save_array(tmp_path / "W.zarr", W)
    (tmp_path / "files").mkdir()
    for r, w in enumerate(W):
        pd.DataFrame(w).to_csv(tmp_path / "files" / f"{r}.csv")
    for source in ("W.npy", "W.zarr", "files"):
        assert_same(fit(tmp_path / source, scheduler=cluster.scheduler_address), expected)
    flags = ["--scheduler", cluster.scheduler_address, "--quantile", "0.5", "--out", str(tmp_path)]
    assert main(["fit", str(tmp_path / "files"), *flags]) == 0
    assert_same(nhc_accel.load(tmp_path / "result.npz"), fit(nhc_accel.binarize(W, quantile=0.5)))


def test_a_bad_entry_is_named_by_its_place_among_all(cluster):
    bad = A.astype(float)
    bad[41, 2, 3] = np.nan
    with pytest.raises(ValueError, match=r"Network 41, entry \[2, 3\] is NaN"):
        fit(bad, scheduler=cluster.scheduler_address)


def test_a_worker_killed_midway_changes_nothing(cluster, monkeypatch):
    victims, original = [cluster.workers[0].pid], RemoteRows.combinations

    def killing(*arguments):
        while victims:
            os.kill(victims.pop(), signal.SIGKILL)
        return original(*arguments)

    monkeypatch.setattr(RemoteRows, "combinations", killing)
    options = {"scheduler": cluster.scheduler_address, "devices": ["cpu", "cpu"]}
    assert_same(fit(dask.array.from_array(A, (6, -1, -1)), **options), fit(A))
    assert not victims


def test_devices_without_a_scheduler():
    assert_array_equal(fit(A, devices=["cpu", "cpu"]).labels, fit(A).labels)
    with pytest.raises(nhc_accel.BackendError, match="cuda:99"):
        fit(A, devices=["cuda:99"])


def test_a_lost_scheduler_is_one_message(monkeypatch):
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", **LOOPBACK
    ) as doomed:
        original = RemoteRows.sums
        monkeypatch.setattr(RemoteRows, "sums", lambda *x: doomed.close() or original(*x))
        with pytest.raises(ConnectionError, match="went away"):
            fit(A, scheduler=doomed.scheduler_address, stop="trace")
