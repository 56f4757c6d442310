"""With `self_loops`, the diagonal counts as one more pair for each node."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_array
from scipy.spatial.distance import pdist, squareform

import nhc_accel
from nhc_accel import InputWarning, fit
from nhc_accel.backends import to_host
from nhc_accel.cli import main
from tests.helpers import partition
from tests.released.cases import weighted_groups

N = 210
TRUTH = np.arange(16) % 2
SHAPES = ("directed", "undirected", "lower triangle")


def transitions(shape):
    """Sparse counts whose two groups differ only in how long they stay at each node."""
    generator = np.random.default_rng(0)
    W = generator.poisson(4, (16, N, N)) * (generator.random((N, N)) < 0.005)
    if shape != "directed":
        W = np.tril(W) + np.tril(W).mT * (shape == "undirected")
    W[:, range(N), range(N)] = generator.poisson(generator.gamma(2, 5, (2, N))[TRUTH])
    return W.astype(float)


def as_given(W, sparse):
    return list(map(coo_array, W)) if sparse else W


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_diagonal_counts(shape, sparse, tmp_path):
    W = transitions(shape)
    result = fit(as_given(W, sparse), self_loops=True)
    assert partition(result.labels) == partition(TRUTH)

    counted = W if shape == "directed" else np.tril(W)
    shares = counted.reshape(16, -1) / counted.sum(axis=(1, 2))[:, None]
    expected = squareform(pdist(np.sqrt(shares)))
    assert_allclose(result.distances / result.distances.max(), expected / expected.max(), atol=1e-4)

    result.save(tmp_path / "result")
    again = nhc_accel.load(tmp_path / "result")
    mean = counted[::2].mean(axis=0)
    whole = mean if shape == "directed" else mean + np.tril(mean, -1).T
    assert_allclose(again.mean_network(0), whole, rtol=1e-4)
    assert_allclose(again.given_sums, fit(W, self_loops=True).given_sums, rtol=1e-4)
    assert_allclose(again.link_probabilities(0).diagonal(), mean.diagonal(), rtol=1e-4)
    assert np.triu(again.link_probabilities(0), 1).max() < 1
    rows = nhc_accel.prepare(W, self_loops=True)
    assert_allclose(nhc_accel.pairwise_distances(rows), result.distances, rtol=1e-3)
    assert_array_equal(again.predict(as_given(W, not sparse)), TRUTH)
    assert again.stability(W, runs=2).clusters.min() == again.replication(W).agreement == 1


def test_every_back_end_and_samples_agree(target):
    W = np.concatenate([transitions("undirected")[:, :30, :30]] * 2)
    W += np.eye(30) * np.random.default_rng(1).poisson(1, (32, 30, 1))
    expected = fit(W, self_loops=True)
    assert_allclose(
        to_host(fit(target.put(W), self_loops=True).distances), expected.distances, 1e-3
    )
    assert_array_equal(fit(target.put(W), self_loops=True, sample_size=16).labels, expected.labels)


def test_the_note_on_ignored_loops_names_the_option():
    with pytest.warns(InputWarning, match=r"Self-loops were ignored.*self_loops=True"):
        assert fit(transitions("directed")).n_clusters == 1


@pytest.mark.parametrize("sparse", [False, True])
def test_the_diagonal_is_checked_like_any_entry(sparse):
    W = transitions("directed")
    W[3] *= np.eye(N)
    assert "no edge" not in repr(fit(as_given(W, sparse), self_loops=True))
    W[:, range(N), range(N)] *= -1
    assert fit(as_given(W, sparse), self_loops=True).options["weights"] == "signed"
    W[5, 7, 7] = np.nan
    with pytest.raises(ValueError, match=r"Network 5, entry \[7, 7\] is NaN"):
        fit(as_given(W, sparse), self_loops=True)


def test_it_refuses_or_warns_where_it_cannot_apply():
    W = transitions("undirected")
    for option in ({"stop": "trace"}, {"smoother": "nbs"}):
        with pytest.raises(ValueError, match=f"Leave out `self_loops` or `{min(option)}`"):
            fit(W, self_loops=True, **option)
    with pytest.raises(ValueError, match="self_loops does not apply to correlations"):
        fit(weighted_groups("correlations", [6, 6], 0), self_loops=True)
    with pytest.warns(InputWarning, match="self_loops played no part"):
        fit(W * (1 - np.eye(N)), self_loops=True)


def test_the_flag(tmp_path, capsys):
    np.save(tmp_path / "W.npy", transitions("directed")[:, :30, :30])
    assert (
        main(["fit", str(tmp_path / "W.npy"), "--self-loops", "--out", str(tmp_path / "out")]) == 0
    )
    assert "2 clusters" in capsys.readouterr().out
    out = str(tmp_path / "ranks")
    assert main(["fit", str(tmp_path / "W.npy"), "--self-loops", "--rank", "--out", out]) != 0
    assert "leave the diagonal out" in capsys.readouterr().err


@pytest.mark.parametrize(("shape", "pairs"), [("directed", 16), ("undirected", 10)])
def test_groups_of_nodes_count_their_loops(shape, pairs):
    W = transitions(shape)[:, :8, :8]
    W[:, 0, 1:] += shape == "directed"
    result = fit(W, self_loops=True, directed=shape == "directed", n_clusters=2)
    table = result.group_differences(pd.DataFrame({"group": list("aaaabbbb")}))
    assert set(table[table["from"] == table["to"]]["pairs"]) == {pairs}
