"""Readers that ask: unused options, tried advice, doubts, leaving out, and containers."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import nhc_accel
from nhc_accel import InputWarning, fit, read_networks
from nhc_accel.cli import main
from tests.helpers import random_weights

pytestmark = pytest.mark.filterwarnings("ignore::nhc_accel.InputWarning")
W = random_weights(4, 5)


def flows():
    rows = [(year, a, b) for year in (2019, 2020, 2021) for a, b in permutations("ABCD", 2)]
    frame = pd.DataFrame(rows, columns=["year", "origin", "destination"])
    return frame.assign(count=np.random.default_rng(0).integers(10, 99, len(frame)))


def test_an_option_that_plays_no_part_is_named():
    with pytest.warns(InputWarning, match="--triangle played no part"):
        read_networks(W, triangle="upper")


def test_a_category_of_totals_is_not_added_to_its_parts():
    parts = [flows().assign(sex=x, count=k * flows()["count"]) for k, x in enumerate("FMT", 1)]
    with pytest.raises(ValueError, match="--where sex=T"):
        read_networks(pd.concat(parts))
    found = read_networks(pd.concat(parts), where_not={"sex": "T"})
    assert np.array_equal(found.adjacency, 3 * read_networks(flows()).adjacency)


def test_a_node_of_totals_is_refused_and_can_be_dropped():
    totals = flows().groupby(["year", "origin"], as_index=False)["count"].sum()
    frame = pd.concat([flows(), totals.assign(destination="ZZ")])
    with pytest.raises(ValueError, match="--drop-nodes ZZ"):
        read_networks(frame)
    found = read_networks(frame, drop_nodes="ZZ")
    assert np.array_equal(found.adjacency, read_networks(flows()).adjacency)


def test_a_last_row_of_totals_is_no_network():
    total = pd.DataFrame([["Total", "x", "y", 999]], columns=flows().columns)
    with pytest.warns(InputWarning, match="rows of totals were left out"):
        assert read_networks(pd.concat([flows(), total])).names == ["2019", "2020", "2021"]


def test_several_columns_name_one_node():
    frame = flows().assign(a="x", b="x")
    assert (
        read_networks(frame, source=["a", "origin"], target=["b", "destination"]).nodes[0] == "x:A"
    )


def test_ids_that_are_written_differently_are_named():
    with pytest.warns(InputWarning, match="look like one node"):
        read_networks(flows().assign(destination="to_" + flows()["destination"]))


def test_one_negative_code_is_named():
    with pytest.warns(InputWarning, match="Every negative weight is -9"):
        read_networks(flows().assign(count=flows()["count"].where(flows().index % 7 > 0, -9)))


def test_incomplete_rows_and_networks_can_be_left_out():
    frame = flows().astype({"count": float})
    frame.loc[0, "origin"], frame.loc[1, "count"] = None, np.nan
    assert read_networks(frame, missing="drop-rows").adjacency.sum() == frame["count"][2:].sum()
    gaps = W.copy()
    gaps[1] = np.nan
    assert read_networks(gaps, missing="drop-networks").names == ["0", "2", "3"]
    for rule in ("mean", "zero"):
        with pytest.raises(ValueError, match="never filled in"):
            read_networks(gaps, missing=rule)


def test_new_networks_can_lose_the_nodes_that_the_fit_lacks():
    found = read_networks(flows(), nodes=["C", "A", "E"], other_nodes="drop")
    assert found.nodes == ["C", "A", "E"]
    assert found.adjacency[0, 1, 0] == flows()["count"][1]


def visits(days, columns):
    """Bipartite counts whose rows and columns are both numbered."""
    cells = [(day, i, j) for day in days for i in range(1, 5) for j in columns]
    table = pd.DataFrame(cells, columns=["network", "source", "target"])
    return table.assign(weight=np.random.default_rng(0).poisson(30, len(table)))


def test_a_row_that_is_left_out_does_not_take_the_column_of_its_name():
    table = visits(range(3), range(1, 7))
    found = read_networks(table, bipartite=True, nodes=[2, 1], other_nodes="drop")
    assert (found.nodes, found.columns) == (["2", "1"], list("123456"))


@pytest.mark.parametrize("sparse", [False, True])
def test_the_advice_for_new_bipartite_networks_on_other_columns_works(sparse, tmp_path, capsys):
    result = fit(read_networks(visits(range(12), range(1, 7)), bipartite=True))
    new = visits(range(12, 15), range(2, 9))
    with pytest.raises(ValueError, match=r"column_nodes=result\.columns"):
        result.assign(read_networks(new, bipartite=True))
    lists = {"nodes": result.nodes, "column_nodes": result.columns}
    with pytest.raises(ValueError, match="Add them to --column-nodes"):
        read_networks(new, bipartite=True, **lists)
    found = read_networks(new, sparse=sparse, other_nodes="drop", **lists)
    assert "do not mention all 6 column nodes (such as '12', with 5)" in " ".join(found.notes)
    expected = np.zeros((3, 4, 6))
    expected[..., 1:] = new["weight"].to_numpy().reshape(3, 4, 7)[..., :5]
    assert np.array_equal(found.adjacency[:], expected)
    assert result.assign(found)["is_novel"].all()

    result.save(tmp_path / "result.npz")
    new.to_csv(tmp_path / "new.csv", index=False)
    paths = [str(tmp_path / name) for name in ("result.npz", "new.csv")]
    assert main(["predict", *paths]) == 2
    assert "do not share the nodes '1', '7', '8'." in capsys.readouterr().err
    assert main(["predict", *paths, "--other-nodes", "drop"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 1 + 3


def test_column_nodes_name_unlabelled_columns_of_bipartite_networks_alone():
    assert read_networks(W[:, :, :2], column_nodes=["x", "y"]).columns == ["x", "y"]
    with pytest.raises(ValueError, match="2 columns but the list given has 1"):
        read_networks(W[:, :, :2], column_nodes=["x"])
    with pytest.raises(ValueError, match="Leave out bipartite=False"):
        read_networks(W, column_nodes=["x"], bipartite=False)


@pytest.mark.parametrize("listed_by", ["nodes", "column_nodes"])
def test_dropping_the_other_nodes_never_leaves_none(listed_by):
    table = visits(range(3), range(1, 7))
    with pytest.raises(ValueError, match="none of the nodes to keep, such as 'x'"):
        read_networks(table, bipartite=True, other_nodes="drop", **{listed_by: ["x", "y"]})


def test_a_list_of_nodes_is_not_read_from_the_letters_of_a_files_name(tmp_path):
    (tmp_path / "nodes.txt").write_text("A\nB\n")
    with pytest.raises(ValueError, match="nodes takes a list of names, not a file"):
        read_networks(flows(), nodes=str(tmp_path / "nodes.txt"))


def test_a_column_of_totals_is_settled_by_the_list_of_columns():
    table = visits(range(3), "xyz")
    sums = table.groupby(["network", "source"], as_index=False)["weight"].sum()
    table = pd.concat([table, sums.assign(target="w")])
    with pytest.raises(ValueError, match="list it with --column-nodes"):
        read_networks(table, bipartite=True, nodes=[1, 2, 3, 4], other_nodes="drop")
    assert read_networks(table, column_nodes=list("wxyz")).columns == list("wxyz")
    assert read_networks(table, column_nodes=list("xyz"), other_nodes="drop").columns == list("xyz")


def test_an_extra_axis_is_picked_from():
    bands = np.stack([W, 2 * W], axis=-1)
    with pytest.raises(ValueError, match="--pick"):
        read_networks(bands)
    assert np.allclose(read_networks(bands, pick=2).adjacency, 2 * W)
    assert np.allclose(read_networks(bands[..., :1]).adjacency, W)


def test_a_key_is_a_path_into_containers(tmp_path):
    h5py, zarr = pytest.importorskip("h5py"), pytest.importorskip("zarr")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["study/fc"], file["study/sc"] = W, 2 * W
    group = zarr.open_group(tmp_path / "a.zarr").create_group("study")
    group["fc"], group["sc"] = W, 2 * W
    savemat(tmp_path / "a.mat", {"study": {"fc": W, "sc": 2 * W}})
    for name in ("a.h5", "a.zarr", "a.mat"):
        with pytest.raises(ValueError, match="--key study/sc"):
            read_networks(tmp_path / name)
        assert np.allclose(read_networks(tmp_path / name, key="study/sc").adjacency, 2 * W)


def test_stacked_matrices(tmp_path):
    frames = {f"m{r}": pd.DataFrame(x, list("abcde"), list("abcde")) for r, x in enumerate(W)}
    pd.concat(frames).to_csv(tmp_path / "all.csv")
    assert np.allclose(read_networks(tmp_path / "all.csv", kind="stacked").adjacency, W)


def test_unnamed_nodes_need_a_table_of_their_own_size():
    table = pd.DataFrame({"index": range(6), "name": ["background", *"abcde"]})
    with pytest.raises(ValueError, match="6 rows for 5 nodes"):
        nhc_accel.fit(W, n_clusters=2).differences(node_table=table)


def test_a_dask_array_of_unknown_size_is_refused():
    array = pytest.importorskip("dask.array").from_array(W)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        nhc_accel.fit(array[array.sum(axis=(1, 2)) > 0])
