import sys

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse

from nhc_accel import MemoryLimitError, read_networks
from tests.helpers import random_weights

pytestmark = pytest.mark.filterwarnings("ignore::nhc_accel.InputWarning")

W = random_weights(3, 6, seed=2).round(2)
LABELS = ["007", "7", "a", "b", "NA", "x"]
NUMBERS = list("012345")


def labelled(w, labels=LABELS):
    return pd.DataFrame(w, labels, labels)


def graph(w):
    return nx.relabel_nodes(nx.from_numpy_array(w), dict(enumerate(LABELS)))


def titled(path, text):
    path.write_text("Connectivity of one subject, as exported on some day\n\n" + text)


def cells(matrices):
    array = np.empty(len(matrices), object)
    for k, matrix in enumerate(matrices):
        array[k] = matrix
    return array


WRITERS = {
    "plain.txt": (NUMBERS, lambda p, w: np.savetxt(p, w, header="a comment")),
    "upper.csv": (NUMBERS, lambda p, w: np.savetxt(p, np.triu(w), delimiter=",")),
    "rounded.csv": (
        NUMBERS,
        lambda p, w: np.savetxt(p, w + 1e-11 * np.tri(6, k=-1), delimiter=","),
    ),
    "numbered.csv": (NUMBERS, lambda p, w: pd.DataFrame(w).to_csv(p)),
    "numbered top.csv": (NUMBERS, lambda p, w: pd.DataFrame(w).to_csv(p, index=False)),
    "labelled.csv": (LABELS, lambda p, w: labelled(w).to_csv(p)),
    "corner.tsv": (LABELS, lambda p, w: labelled(w).to_csv(p, sep="\t", index_label="region")),
    "r.txt": (LABELS, lambda p, w: labelled(w).to_csv(p, sep=" ", index_label=False)),
    "top.csv": (LABELS, lambda p, w: labelled(w).to_csv(p, index=False)),
    "side.csv": (LABELS, lambda p, w: labelled(w).to_csv(p, header=False)),
    "shuffled.csv": (LABELS, lambda p, w: labelled(w)[LABELS[::-1]].to_csv(p)),
    "german.csv": (LABELS, lambda p, w: titled(p, labelled(w).to_csv(sep=";", decimal=","))),
    "titled.txt": (
        NUMBERS,
        lambda p, w: titled(p, pd.DataFrame(w).to_csv(sep=" ", header=False, index=False)),
    ),
    "blank half.csv": (LABELS, lambda p, w: labelled(w).where(np.tri(6, k=-1) > 0).to_csv(p)),
    "sheet.xlsx": (LABELS, lambda p, w: labelled(w).to_excel(p)),
    "plain.edgelist": (LABELS, lambda p, w: nx.write_weighted_edgelist(graph(w), p)),
    "dicts.edgelist": (LABELS, lambda p, w: nx.write_edgelist(graph(w), p)),
    "edges.csv.gz": (LABELS, lambda p, w: nx.to_pandas_edgelist(graph(w)).to_csv(p)),
    "odd header.csv": (
        LABELS,
        lambda p, w: nx.to_pandas_edgelist(graph(w)).to_csv(
            p, index=False, header=["r1", "r2", "fibres"]
        ),
    ),
    "g.graphml": (LABELS, lambda p, w: nx.write_graphml(graph(w), p)),
    "one.npy": (NUMBERS, np.save),
    "sparse.npz": (NUMBERS, lambda p, w: sparse.save_npz(p, sparse.csr_array(w))),
    "one.mat": (NUMBERS, lambda p, w: io.savemat(p, {"W": w, "age": 31})),
    "one.mtx": (NUMBERS, lambda p, w: io.mmwrite(p, sparse.coo_array(w))),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_folder_of_each_format(tmp_path, name):
    nodes, write = WRITERS[name]
    for number, w in zip((1, 2, 10), W, strict=True):
        write(tmp_path / f"{number}-{name}", w)
    for other in (".DS_Store", f"._1-{name}", "README.txt", "figure.png"):
        (tmp_path / other).write_bytes(b"\0")
    for source in (tmp_path, tmp_path / f"*-{name}"):
        networks = read_networks(source)
        assert [each.split("-")[0] for each in networks.names] == ["1", "2", "10"]
        assert networks.nodes == nodes
        assert_allclose(networks.adjacency, W, rtol=1e-8, atol=0)
        assert_array_equal(networks.adjacency, networks.adjacency.mT)


def folder_of(tmp_path, *contents):
    for k, content in enumerate(contents):
        (tmp_path / f"{k}.csv").write_text(content)
    return tmp_path


SQUARE = "0,1,0,1\n1,0,1,0\n0,1,0,0\n1,0,0,0\n"


@pytest.mark.parametrize(
    ("contents", "message", "remedy"),
    [
        (["0,1,1\n1,0,2\n1,2,0\n"], "--kind", {"kind": "matrix"}),
        (["a,b\nb,c\n", ""], r"1\.csv is empty.*--kind", {"kind": "edges"}),
        (["r1,r2\na,b\nb,c\n", "r1,r2\nc,a\n"], "--no-header", {"header": True}),
        (["from,to,time\na,b,1\nb,c,2\n"], "--network", {"network": False, "weight": False}),
        ([SQUARE, SQUARE.replace("0,1,0,0", "0,NaN,0,0")], r"1\.csv, row 3, column 2.*NaN", None),
        ([SQUARE.replace("0,1,0,0", "0,,0,0")], "row 3, column 2", None),
        (
            [",a,b,c\na,0,1,0\nb,1,0,0\nc,0,0,0\nTotal,1,7,0\n"],
            "'Total' does not hold the sums",
            None,
        ),
        (["0,1.5,2\n1.5,0,3\n2,3,0\n0,4,7\n"], "node named '1.5'", None),
        (["target,weight\na,1\nb,2\n"], "no source column", None),
        ([SQUARE + "2,2,1,1\n"], "neither a square matrix", None),
        ([SQUARE, "0,0,0,0,0\n" * 5], r"1\.csv has 5 nodes", None),
        ([SQUARE, "1,2\n2,3\n"], "no node labels", None),
        ([",a,b,c\na,0,1,0\nb,1,0,0\nd,0,0,0\n"], "'c', 'd' label", None),
        ([",a,a,c\na,0,1,0\na,1,0,0\nc,0,0,0\n"], "two nodes named 'a'", None),
        (["0 1 oops\n1 2 3\n2 3 4\n3 4 5\n"], "row 1: the weight 'oops'", None),
    ],
)
def test_what_is_unclear_in_a_folder(tmp_path, contents, message, remedy):
    with pytest.raises(ValueError, match=message):
        read_networks(folder_of(tmp_path, *contents))
    if remedy:
        assert read_networks(tmp_path, **remedy).adjacency.shape == (len(contents), 3, 3)


def test_three_edges_are_told_from_a_matrix_by_the_other_files(tmp_path):
    networks = read_networks(folder_of(tmp_path, "0 1 5\n1 2 6\n0 3 7\n", "0 1 1\n"))
    assert networks.adjacency[0, 3, 0] == 7


def test_directed_networks_are_not_mirrored(tmp_path):
    networks = read_networks(folder_of(tmp_path, "a b 1\nb a 2\n", "a b 3\n"))
    assert networks.adjacency.tolist() == [[[0, 1], [2, 0]], [[0, 3], [0, 0]]]


def test_npy_is_mapped_with_the_network_axis_at_either_end(tmp_path):
    for array in (W, np.moveaxis(W, 0, -1)):
        np.save(tmp_path / "W.npy", array)
        adjacency = read_networks(tmp_path / "W.npy").adjacency
        assert isinstance(adjacency, np.memmap)
        assert_array_equal(adjacency, W)
    cube = random_weights(6, 6)
    np.save(tmp_path / "cube.npy", np.moveaxis(np.triu(cube), 0, -1))
    with pytest.raises(ValueError, match="--network-axis"):
        read_networks(tmp_path / "cube.npy")
    assert_array_equal(read_networks(tmp_path / "cube.npy", network_axis="last").adjacency, cube)


def test_npz(tmp_path):
    path = tmp_path / "W.npz"
    np.savez(path, A=W, names=list("xyz"), nodes=LABELS, labels=[0, 0, 1])
    networks = read_networks(path)
    assert (networks.names, networks.nodes) == (list("xyz"), LABELS)
    with pytest.raises(MemoryLimitError):
        read_networks(path, memory_limit=100)
    np.savez(path, s10=W[2], s1=W[0], s2=W[1])
    assert_array_equal(read_networks(path).adjacency, W)
    np.savez(path, A=W, B=np.where(W > 3, np.nan, W))
    with pytest.raises(ValueError, match="--key"):
        read_networks(path)
    with pytest.raises(ValueError, match=r"network 0, entry \[\d, \d\].*--missing"):
        read_networks(path, key="B")


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", cells(W))
    np.savez(tmp_path / "a.npz", A=cells(W))
    (tmp_path / "a.pkl").write_bytes(b"")
    for name in ("a.npy", "a.npz", "a.pkl"):
        with pytest.raises(ValueError, match="unpickled"):
            read_networks(tmp_path / name)


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat", "mtx", "xlsx", "parquet", "graphml"])
def test_a_damaged_file_is_named(tmp_path, suffix):
    (tmp_path / f"bad.{suffix}").write_text("nonsense")
    with pytest.raises(ValueError, match=f"bad.{suffix} is damaged"):
        read_networks(tmp_path / f"bad.{suffix}")


@pytest.mark.parametrize(
    "value", [np.moveaxis(W, 0, -1), cells(W), cells([sparse.csc_array(w) for w in W])]
)
def test_matlab(tmp_path, value):
    io.savemat(tmp_path / "W.mat", {"nets": value, "names": cells(["x", "yy", "z"]), "tr": 2.0})
    networks = read_networks(tmp_path / "W.mat")
    assert networks.names == ["x", "yy", "z"]
    assert_array_equal(networks.adjacency, W)


def test_matlab_73(tmp_path):
    directed, path = W + np.triu(W), tmp_path / "W.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["stack"] = np.moveaxis(directed, 0, -1).T
        file["#refs#/a"], file["#refs#/b"] = directed[0].T, directed[1].T
        last, group = sparse.csc_array(directed[2]), file.create_group("#refs#/c")
        group.attrs["MATLAB_sparse"] = 6
        group["data"], group["ir"], group["jc"] = last.data, last.indices, last.indptr
        references = [[file[f"#refs#/{k}"].ref] for k in "abc"]
        file.create_dataset("cell", data=references, dtype=h5py.ref_dtype)
        file["names"] = np.array([list(b"x1"), list(b"y2"), list(b"z3")], np.uint16).T
        file["names"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    for key in ("stack", "cell"):
        networks = read_networks(path, key=key)
        assert_array_equal(networks.adjacency, directed)
        assert networks.names == ["x1", "y2", "z3"]


def test_objects_in_memory():
    for items in ([graph(w) for w in W], [sparse.csr_array(w) for w in W], map(labelled, W), W):
        assert_array_equal(read_networks(items).adjacency, W)
    lonely = nx.Graph([("b", "a", {"fibres": 4})])
    lonely.add_node("c")
    with pytest.raises(ValueError, match=r"'fibres'.*--weight"):
        read_networks([lonely])
    networks = read_networks({"one": lonely, "two": nx.empty_graph("ab")}, weight="fibres")
    assert (networks.names, networks.nodes) == (["one", "two"], list("abc"))
    assert networks.adjacency[0, 0, 1] == 4


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    (tmp_path / "a.xlsx").touch()
    with pytest.raises(ImportError, match="`formats` extra"):
        read_networks(tmp_path / "a.xlsx")


@pytest.mark.parametrize("name", ["mice", "hnu1"])
def test_real_folders_equal_their_stacks(data, name):
    networks, stack = (
        read_networks(data / name / "edgelists"),
        np.load(data / name / "stack.npz")["A"],
    )
    assert networks.adjacency.shape == stack.shape
    assert_allclose(
        *(sorted(x.sum(axis=1).tolist()) for x in (networks.adjacency, stack)), rtol=1e-6
    )
