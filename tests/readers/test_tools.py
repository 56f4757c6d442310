"""What this field's tools write, as files and as objects."""

import shlex
from types import SimpleNamespace

import igraph
import numpy as np
import pandas as pd
import polars
import pytest
import sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_array

import nhc_accel
from nhc_accel import MemoryLimitError, fit, rank_transform, read_networks
from nhc_accel.cli import main, reading
from nhc_accel.cli.arguments import build_parser
from nhc_accel.readers.lazy import LazyStack
from tests.helpers import random_weights
from tests.readers import toy
from tests.readers.toy import LONG, MIDNIGHT, NODES, PAIRS, TOY

pytestmark = pytest.mark.filterwarnings("ignore::nhc_accel.InputWarning")


def by_flags(source, flags=""):
    return reading.read(build_parser().parse_args(["inspect", str(source), *shlex.split(flags)]))


def advice(source, flags=""):
    """The readings that a refusal offers, one on each indented line."""
    with pytest.raises(ValueError, match="\n  ") as caught:
        by_flags(source, flags)
    return [line.strip() for line in str(caught.value).splitlines() if line.startswith("  ")]


@pytest.mark.parametrize("layout", toy.PLAIN)
def test_read_with_no_option(tmp_path, layout):
    networks = read_networks(toy.PLAIN[layout](tmp_path))
    assert_array_equal(networks.adjacency, TOY)
    assert networks.nodes[1:] in (NODES[1:], list("1234"), list("2345"))


@pytest.mark.parametrize("layout", toy.UNCLEAR)
def test_the_advice_of_one_message_leads_to_the_right_networks(tmp_path, layout):
    write, choice = toy.UNCLEAR[layout]
    source = write(tmp_path)
    assert_array_equal(by_flags(source, advice(source)[choice]).adjacency, TOY)


SCANS, FROM_0 = ["s1", "s2", "s3"], list("01234")


@pytest.mark.parametrize(
    ("layout", "names", "nodes", "notes"),
    [
        ("fsl", ["sub-1", "sub-2", "sub-3"], FROM_0, ["waytotal"]),
        ("sheets", ["2001", "2002", "2003"], NODES, ["'key'"]),
        ("gephi", [f"{x}-edges" for x in SCANS], NODES, ["Columns", "s1-nodes.csv", "mirrored"]),
        ("muxviz", list("123"), list("12345"), ["Columns", "join two layers", "mirrored"]),
        ("dsi studio mat", SCANS, NODES, []),
        ("dsi studio text", [f"{x}.connectogram" for x in SCANS], NODES, []),
        ("conn", list("012"), NODES, []),
        ("cifti", SCANS, NODES, []),
        ("names in a mat file", list("012"), NODES, []),
        ("rds list", list("xyz"), FROM_0, []),
        ("rows titled by pair", SCANS, NODES, []),
    ],
)
def test_names_and_notes(tmp_path, layout, names, nodes, notes):
    networks = read_networks(toy.PLAIN[layout](tmp_path))
    assert (networks.names, networks.nodes) == (names, nodes)
    assert all(words in note for words, note in zip(notes, networks.notes, strict=True))


def test_several_folders_and_several_measures_in_each(tmp_path):
    toy.each("sub-#/count.csv", np.savetxt)(tmp_path)
    assert read_networks(sorted(tmp_path.iterdir())).names == ["sub-1", "sub-2", "sub-3"]
    toy.each("sub-#/length.csv", lambda path, w: np.savetxt(path, w / 7))(tmp_path)
    patterns = sorted(shlex.split(line)[0] for line in advice(tmp_path))
    assert_array_equal(read_networks(patterns[0]).adjacency, TOY)


def test_parts_of_an_id_are_kept_apart_and_carriers_are_summed():
    scans = pd.concat(
        [LONG.assign(session="pre"), LONG.assign(session="post", weight=LONG.weight + 1)]
    )
    networks = read_networks(scans.rename(columns={"subject": "subject_id"}))
    weights = dict(zip(networks.names, networks.adjacency, strict=True))
    assert (len(weights), weights["s1-pre"][0, 1], weights["s3-post"][3, 4]) == (6, 112, 346)
    assert_array_equal(read_networks(scans, where={"session": "pre"}).adjacency, TOY)
    with pytest.raises(ValueError, match=r"holds 'pre', 'post'"):
        read_networks(scans, where={"session": "Pre"})
    flights = read_networks(pd.concat([LONG.assign(carrier="AA"), LONG.assign(carrier="UA")]))
    assert_array_equal(flights.adjacency, 2 * TOY)
    assert "summed over 'carrier'" in " ".join(flights.notes)


@pytest.mark.parametrize("columns", [{}, {"source": 2, "target": 3}])
@pytest.mark.parametrize("start", [MIDNIGHT, 1000 * MIDNIGHT])
def test_times_are_neither_nodes_nor_weights(tmp_path, columns, start):
    rows = [(start + 20 * k, i + 1, j + 1) for k, (i, j) in enumerate([PAIRS[0], *PAIRS])]
    for day in "12":
        toy.text(f"day{day}.txt", rows)(tmp_path)
    first = read_networks(tmp_path, **columns).adjacency[0]
    assert (first.shape, first[0, 1], first.sum()) == ((5, 5), 2, 22)


def test_seconds_from_the_start_are_not_taken_for_nodes(tmp_path):
    toy.text("day.txt", [(20 * k + 40, i, j) for k, (i, j) in enumerate(PAIRS * 2)])(tmp_path)
    assert_array_equal(by_flags(tmp_path, advice(tmp_path)[0]).adjacency[0], 2 - 2 * np.eye(5))


@pytest.mark.parametrize(
    "row",
    [lambda t, i, j: (t, i, j, "1A", "1B"), lambda t, i, j: (i, j, t)],
    ids=["sociopatterns", "snap"],
)
def test_events_become_a_network_for_each_period(tmp_path, row):
    times = [
        (MIDNIGHT + 86_400 * day + 20 * k, *pair)
        for day in (0, 1, 3)
        for k, pair in enumerate(PAIRS)
    ]
    path = toy.text("events.dat", [row(*each) for each in times])(tmp_path)
    days = by_flags(path, next(line for line in advice(path) if "1D" in line))
    assert days.names == ["2020-09-14", "2020-09-15", "2020-09-17"]
    assert_array_equal(days.adjacency, np.broadcast_to(1 - np.eye(5), (3, 5, 5)))
    assert "1 period(s) with no event" in " ".join(days.notes)
    kept = read_networks(path, period="1D", empty_periods="keep", timezone="America/Lima")
    assert (kept.names[0], kept.adjacency.sum(axis=(1, 2)).tolist()) == (
        "2020-09-13",
        [20, 20, 0, 20],
    )
    named = [read_networks(path, period=x).names[0] for x in ("1h", "1W", "1M", "1Q", "1Y")]
    assert named == ["2020-09-14T00:00", "2020-09-14", "2020-09", "2020-07", "2020"]


@pytest.mark.parametrize(
    "times",
    [
        ("2020-01-31 23:30", "2020-02-01 00:10"),
        ("2020-02-01T00:30+01:00", "2020-02-01T00:10Z"),
        ("31/01/2020 11:30 pm", "01/02/2020 12:10 am"),
    ],
)
def test_dated_events(times):
    events = pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"], "sent": times})
    assert read_networks(events, period="1M").names == ["2020-01", "2020-02"]


def test_nearly_empty_networks_bring_a_hint_and_then_a_refusal():
    def events(count):
        return pd.DataFrame({"from": 0, "to": 1 + np.arange(count) % 3, "time": range(count)})

    assert "--period" in " ".join(read_networks(events(600)).notes)
    with pytest.raises(ValueError, match=r"60,000 networks.*--period"):
        read_networks(events(60_000))


@pytest.mark.parametrize("form", ["%d.%m.%y", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p"])
def test_dates_come_in_time_order(form):
    dates = list(pd.date_range("2019-11-01", periods=4, freq="MS").strftime(form))
    assert read_networks(pd.DataFrame({"from": "a", "to": "b", "date": dates[::-1]})).names == dates


def test_a_missing_parcel_makes_no_cluster(tmp_path):
    generator, nodes = np.random.default_rng(0), [f"P{i}" for i in range(40)]
    mixing = generator.normal(size=(40, 5))
    for r in range(24):
        z = np.corrcoef(mixing @ generator.normal(size=(5, 200)) + generator.normal(size=(40, 200)))
        if r < 6:
            z[0] = z[:, 0] = np.nan
        pd.DataFrame(z, nodes, nodes).to_csv(tmp_path / f"sub-{r}.tsv", sep="\t", na_rep="n/a")
    similar, dropped, fewer, filled, zero = (by_flags(tmp_path, x) for x in advice(tmp_path))
    assert fewer.names == [f"sub-{r}" for r in range(6, 24)]
    assert (dropped.adjacency.shape, dropped.nodes) == ((24, 39, 39), nodes[1:])
    assert_allclose(filled.adjacency[0, 0, 1:], zero.adjacency[6:, 0, 1:].mean(axis=0))
    assert [fit(x, stop="gap").n_clusters for x in (dropped, filled, zero)] == [1, 1, 2]
    assert fit(dropped).n_clusters == fit(filled).n_clusters == fit(similar).n_clusters == 1


def test_nodes_that_a_labelled_matrix_leaves_out_are_missing_too():
    frames = [toy.labelled(TOY[0]).iloc[1:, 1:], *map(toy.labelled, TOY[1:])]
    assert_array_equal(read_networks(frames, missing="drop-nodes").adjacency, TOY[:, 1:, 1:])
    assert read_networks(frames, missing="mean").adjacency[0, 0, 1] == 262


def test_networks_on_other_nodes_are_pointed_out():
    frames = [toy.labelled(TOY[0]), pd.DataFrame(TOY[1])]
    assert "share almost no nodes" in " ".join(read_networks(frames).notes)


def geometric(w):
    ends = np.nonzero(w)
    return SimpleNamespace(
        edge_index=torch.asarray(np.array(ends)),
        edge_attr=torch.asarray(w[ends][:, None]),
        num_nodes=5,
    )


OBJECTS = {
    "networkx": lambda: map(toy.graph, TOY),
    "dictionary": lambda: dict(zip("xyz", map(toy.labelled, TOY), strict=True)),
    "igraph": lambda: [igraph.Graph.DataFrame(toy.edges(w), False, use_vids=False) for w in TOY],
    "edge_index": lambda: list(map(geometric, TOY)),
    "xarray": toy.as_xarray,
    "xarray, turned": lambda: toy.as_xarray(("from", "to", "subject")).isel(to=[4, 0, 1, 2, 3]),
    "pandas": lambda: LONG,
    "polars": lambda: polars.DataFrame(LONG.to_dict("list")),
    "groupby": lambda: LONG.groupby("subject"),
    "series": lambda: LONG.set_index(["subject", "source", "target"])["weight"],
    "stacked frames": lambda: pd.concat(dict(zip("xyz", map(toy.labelled, TOY), strict=True))),
    "scipy 3-D": lambda: coo_array(TOY),
    "pydata 3-D": lambda: sparse.COO.from_numpy(np.moveaxis(TOY, 0, -1)),
}


@pytest.mark.parametrize("kind", OBJECTS)
def test_objects_are_read_alike_by_all(kind):
    networks = read_networks(OBJECTS[kind]())
    assert_array_equal(networks.adjacency, TOY)
    assert networks.nodes == (list("01234") if "3-D" in kind or kind == "edge_index" else NODES)
    result = fit(OBJECTS[kind]())
    assert (result.names, result.nodes) == (networks.names, networks.nodes)
    assert_allclose(result.distances, fit(TOY).distances)
    assert_array_equal(rank_transform(OBJECTS[kind]()), rank_transform(TOY))


@pytest.mark.parametrize("use", [fit, rank_transform, read_networks])
def test_a_graphs_other_attribute_is_never_dropped(use):
    with pytest.raises(ValueError, match="--weight number_of_fibers"):
        use([toy.graph(w, "number_of_fibers") for w in TOY])


def test_fit_accepts_the_rounding_that_the_reader_does():
    W = (TOY / 1000).astype(np.float32)
    W[:, 0, 1], W[:, 1, 0] = 0.001, 0.001 + 6e-9
    assert_allclose(
        fit(W, stop="robust").distances, fit(read_networks(W), stop="robust").distances, rtol=1e-6
    )
    assert not [note for note in fit(W).notes if "directed" in note]


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5"),
        (bytes(range(256)) * 4, "binary file"),
        (b"%PDF-1.4", "PDF"),
    ],
)
def test_a_binary_file_is_named_and_gets_no_encoding_advice(tmp_path, content, named):
    (tmp_path / "scan.xyz").write_bytes(content)
    with pytest.raises(ValueError, match=named) as caught:
        read_networks(tmp_path / "scan.xyz")
    assert "encoding" not in str(caught.value).replace(str(tmp_path), "")


@pytest.mark.parametrize(
    ("given", "named"), [(3.5, "float"), ([object()], "object"), (b"x", "bytes")]
)
def test_an_unknown_object_is_named(given, named):
    with pytest.raises(ValueError, match=named):
        read_networks(given)


def test_inspect_says_what_was_read(tmp_path, capsys):
    assert main(["inspect", str(toy.table(LONG)(tmp_path))]) == 0
    said = capsys.readouterr().out
    assert "3 networks on 5 nodes: density 1 to 1, weights 112 to 345" in said
    assert "'s1', 's2', 's3'" in said


@pytest.fixture(scope="module")
def many_scans(tmp_path_factory):
    W, folder = random_weights(110, 40).round(2), tmp_path_factory.mktemp("scans")
    for r, w in enumerate(W):
        np.savetxt(folder / f"{r}.txt", np.triu(w), "%.2f")
    return W, folder


def test_what_is_too_large_for_a_dense_stack_is_streamed(many_scans):
    W, folder = many_scans
    with pytest.raises(MemoryLimitError, match="stream=True"):
        read_networks(folder, memory_limit="1.3MB")
    streamed = read_networks(folder, memory_limit="1.3MB", stream=True).adjacency
    assert isinstance(streamed, LazyStack)
    assert_array_equal(streamed, W)


@pytest.mark.parametrize("flags", [[], ["--rank"], ["--quantile", "0.5"]])
def test_the_command_streams_to_the_same_result(many_scans, tmp_path, flags):
    _, folder = many_scans
    for out, limit in (("tight", "1.3MB"), ("ample", "1GB")):
        limits = ["--memory-limit", limit, "--stop", "auto" if not flags else "robust"]
        assert main(["fit", str(folder), "--out", str(tmp_path / out), *limits, *flags]) == 0
    tight, ample = (nhc_accel.load(tmp_path / out / "result.npz") for out in ("tight", "ample"))
    assert_allclose(tight.edge_sums, ample.edge_sums)
