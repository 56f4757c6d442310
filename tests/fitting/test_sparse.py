"""The sparse layout gives what the dense one does, and makes nothing of n x n."""

import tracemalloc

import networkx
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_array

import nhc_accel
from benchmarks.sparse import planted, real
from nhc_accel import MemoryLimitError, fit, plots, read_networks
from nhc_accel.cli import main
from nhc_accel.metrics import ari
from tests.helpers import partition

pytestmark = pytest.mark.filterwarnings("ignore::nhc_accel.InputWarning")
N = 210


def drawn(weights, shape, apart=0.8, m=24):
    """Dense arrays of three groups, with edges on 1% of the pairs."""
    generator, columns = np.random.default_rng(0), N + 9 * (shape == "bipartite")
    pool = generator.random((N, columns)) < 0.012
    chances = 0.5 + apart * (generator.random((3, N, columns)) - 0.5)
    W = (generator.random((m, N, columns)) < pool * chances[np.arange(m) % 3]).astype(float)
    if weights != "0/1":
        W *= 1 + generator.poisson(3, W.shape)
    if weights == "signed":
        W *= generator.choice([-1, 1], (N, columns))
    if shape == "undirected":
        return np.triu(W, 1) + np.triu(W, 1).mT
    return np.triu(W, 1) if shape == "one triangle" else W


def listed(W):
    return list(map(coo_array, W))


@pytest.mark.parametrize("weights", ["0/1", "counts", "signed"])
@pytest.mark.parametrize("shape", ["undirected", "one triangle", "directed", "bipartite"])
@pytest.mark.parametrize("apart", [0.95, 0.6])
def test_it_gives_the_dense_result(weights, shape, apart):
    W = drawn(weights, shape, apart)
    dense, sparse = fit(W, smoother=None), fit(listed(W), smoother=None)
    assert (sparse.layout.is_sparse, dense.layout.is_sparse) == (True, False)
    assert (sparse.paths, sparse.structure, sparse.notes) == (
        dense.paths,
        dense.structure,
        dense.notes,
    )
    assert sparse.tree[""].log_p_value == pytest.approx(
        dense.tree[""].log_p_value, 1e-3, nan_ok=True
    )
    assert_allclose(sparse.distances, dense.distances, rtol=1e-4)
    assert_allclose(sparse.summaries, dense.summaries)
    assert_allclose(sparse.mean_network(0), dense.mean_network(0))
    assert_allclose(sparse.edge_sums, dense.edge_sums, rtol=1e-5, atol=1e-4)
    assert_array_equal(sparse.predict(W[::-1]), dense.predict(listed(W[::-1])))
    assert sparse.anomalous_edges(0, top=3) == dense.anomalous_edges(0, top=3)


def test_every_back_end_and_samples_agree(target):
    W, backend = listed(drawn("counts", "directed", m=60)), target.backend
    if backend.name in ("numpy", "torch", "cupy"):
        for options in ({}, {"sample_size": 30}):
            result = fit(W, backend=backend.name, device=backend.device_name, **options)
            assert partition(result.labels) == partition(np.arange(60) % 3)
            assert backend.owns(result.distances)


def test_every_form_of_input_takes_the_sparse_layout(tmp_path):
    W = drawn("counts", "undirected")
    r, i, j = np.nonzero(np.triu(W))
    table = pd.DataFrame({"network": r, "source": i, "target": j, "weight": W[r, i, j]})
    table.to_csv(tmp_path / "edges.csv", index=False)
    assert isinstance(read_networks(tmp_path / "edges.csv").adjacency, np.ndarray)
    tensor = torch.asarray(W).to_sparse()
    forms = [tensor, [torch.asarray(x).to_sparse() for x in W], coo_array(W)]
    forms += [list(map(networkx.from_numpy_array, W))]
    forms += [read_networks(tmp_path / "edges.csv", sparse=True, nodes=range(N))]
    for given in forms:
        result = fit(given)
        assert result.layout.is_sparse
        assert_allclose(result.mean_network(0), W[::3].mean(axis=0))


def test_small_binary_networks_are_still_smoothed():
    assert fit(listed(drawn("0/1", "undirected"))).options["smoother"] == "nbs"


def test_a_bad_entry_is_named():
    W = drawn("counts", "directed")
    W[3, 7, 2] = np.nan
    with pytest.raises(ValueError, match=r"Network 3, entry \[7, 2\] is NaN"):
        fit(listed(W))


def test_huge_networks_go_all_the_way_in_little_memory(tmp_path):
    W, truth = planted(24, 400, 200_000)
    binary = [((x + x.T) > 0).astype(np.uint8) for x in W]
    tracemalloc.start()
    fit(binary[:20]).save(tmp_path / "result")
    result = nhc_accel.load(tmp_path / "result")
    assert partition(result.labels) == partition(truth[:20])
    assert "Smoothing is out of reach" in result.notes[0]
    assert_array_equal(result.predict(binary[20:]), result.labels[:4])
    assert result.stability(binary[:20], runs=2).clusters.min() > 0.7
    assert result.differences().matrix.shape == (200_000, 200_000)
    plots.plot_chords(result)
    nhc_accel.write_report(result, tmp_path / "report.html")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**29
    with pytest.raises(ValueError, match="out of reach"):
        result.link_probabilities(0)
    for option in ({"stop": "trace"}, {"smoother": "nbs"}):
        with pytest.raises(MemoryLimitError, match=f"default rule.*leave out `{min(option)}`"):
            fit(binary, **option)
    with pytest.raises(MemoryLimitError, match="entries in all"):
        fit(binary, memory_limit="100kB")


def test_the_command_reads_a_huge_edge_table(tmp_path, capsys):
    frames = [
        pd.DataFrame({"network": r, "source": x.row, "target": x.col, "weight": x.data})
        for r, x in enumerate(planted(16, 4000, 10**6)[0])
    ]
    pd.concat(frames).to_csv(tmp_path / "edges.csv", index=False)
    assert main(["fit", str(tmp_path / "edges.csv"), "--out", str(tmp_path / "out")]) == 0
    assert "4 clusters" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "least"), [("dengue_genomes", 0.95), ("union_addresses", 0.7)])
def test_the_real_sets(data, name, least):
    W, truth = real(name)
    assert ari(truth, fit(W, n_clusters=len(set(truth))).labels) >= least
