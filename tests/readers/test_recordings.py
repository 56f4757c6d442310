"""Recordings through the reader of tables, missing nodes, and order and ids."""

import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import savemat

from nhc_accel import InputWarning, MemoryLimitError, fit, from_time_series, read_networks
from nhc_accel.metrics import ari
from nhc_accel.readers.request import Request
from nhc_accel.readers.text import table_of_text

X = default_rng(0).normal(size=(40, 4)).round(3)
FRAME = pd.DataFrame(X, columns=list("abcd"))
DATES = pd.date_range("2021-01-01", periods=40)
NUMBERS = list("0123")


def savetxt(**options):
    return lambda path: np.savetxt(path, X, **options)


WRITERS = {
    "plain.csv": (lambda path: FRAME.to_csv(path, index=False), list("abcd")),
    "indexed.csv": (FRAME.to_csv, list("abcd")),
    "commas.csv": (
        lambda path: FRAME.to_csv(path, sep=";", decimal=",", index=False),
        list("abcd"),
    ),
    "clock.tsv": (
        lambda path: FRAME.assign(**{"Time (s)": 0.8 * np.arange(40)}).to_csv(
            path, sep="\t", index=False
        ),
        list("abcd"),
    ),
    "dated.csv": (FRAME.set_index(DATES).to_csv, list("abcd")),
    "ids.csv": (
        savetxt(delimiter=",", header="1001,17,2002,53", comments=""),
        ["1001", "17", "2002", "53"],
    ),
    "comment.txt": (savetxt(header="made by a tool\na b c d"), list("abcd")),
    "afni.1D": (savetxt(delimiter="\t", header="#1\t#2\t#3\t#4", comments=""), list("1234")),
    "bare.txt": (savetxt(), NUMBERS),
    "array.npy": (lambda path: np.save(path, X), NUMBERS),
    "array.npz": (lambda path: np.savez(path, x=X, channels=list("abcd")), list("abcd")),
    "array.mat": (lambda path: savemat(path, {"ts": X, "TR": 2.0}), NUMBERS),
    "frame.parquet": (FRAME.to_parquet, list("abcd")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_tool_s_file_gives_the_same_correlations(name, tmp_path):
    write, nodes = WRITERS[name]
    write(tmp_path / name)
    found = from_time_series(tmp_path / name)
    assert found.nodes == nodes
    assert_allclose(found.adjacency[0], np.corrcoef(X.T), atol=1e-6)
    assert "40 samples on 4 channels" in found.notes[-1]


def test_a_clock_dates_the_windows_of_any_frame():
    polars = pytest.importorskip("polars")
    dated = FRAME.assign(day=DATES)
    for frame in (dated, dated.set_index("day"), polars.from_pandas(dated)):
        found = from_time_series(frame, window=20)
        assert (found.names, found.nodes) == (["2021-01-01", "2021-01-21"], list("abcd"))
    with pytest.warns(InputWarning, match="columns of text were left out: 'state'"):
        from_time_series(FRAME.assign(state="calm"))
    assert from_time_series(FRAME.assign(t=np.arange(40)), time=False).nodes[-1] == "t"


def test_channels_are_matched_and_picked_by_name():
    found = from_time_series([FRAME, FRAME[list("dcba")]], nodes=list("cab"), drop_nodes="d")
    assert_allclose(found.adjacency, [FRAME[list("cab")].corr()] * 2, atol=1e-6)
    assert from_time_series(FRAME, nodes=list("wxyz")).nodes == list("wxyz")


def test_the_axis_is_asked_for_when_samples_are_the_fewer(tmp_path):
    with pytest.warns(InputWarning, match="time-axis columns"):
        from_time_series(X.T)
    FRAME.T.to_csv(tmp_path / "rows.csv", header=False)
    for given in (X.T, FRAME.T, tmp_path / "rows.csv"):
        found = from_time_series(given, time_axis="columns")
        assert_allclose(found.adjacency[0], np.corrcoef(X.T), atol=1e-6)
    assert found.nodes == list("abcd")


@pytest.mark.filterwarnings("ignore::nhc_accel.InputWarning")
@pytest.mark.parametrize(
    "spoilt",
    [
        FRAME.assign(c=0),
        FRAME.assign(c="n/a"),
        FRAME.drop(columns="c"),
        FRAME.assign(c=[np.nan, *X[1:, 2]]),
    ],
    ids=["flat", "empty", "absent", "gap"],
)
def test_a_missing_channel_is_named_and_each_rule_works(spoilt):
    recordings = {"good": FRAME, "bad": spoilt, "also good": FRAME}
    with pytest.raises(
        ValueError, match=r"(?s)'bad': 1 of 4 channels .*\('c'\).*\n  --missing similar"
    ):
        from_time_series(recordings)
    assert from_time_series(recordings, missing="drop-nodes").nodes == list("abd")
    assert from_time_series(recordings, missing="drop-networks").names == ["good", "also good"]
    filled = from_time_series(recordings, missing="similar")
    assert_allclose(filled.adjacency[1], FRAME.corr(), atol=1e-6)
    assert filled.measures["missing nodes"] == [0, 1, 0]
    assert fit(filled).typical.tolist() != [1]


def test_what_cannot_fit_is_refused_in_our_own_words():
    with pytest.raises(MemoryLimitError, match="longer step"):
        from_time_series(np.ones((10**5, 3)) * X[0, :3], window=5, step=1, memory_limit="1MiB")


def test_unequal_lengths_are_said_and_are_a_plain_cause():
    generator = default_rng(0)
    mixing = generator.normal(size=(12, 12))
    x = [generator.normal(size=(length, 12)) @ mixing for length in (13, 200) * 8]
    result = fit(from_time_series(x), n_clusters=2)
    assert "13 to 200 samples" in repr(result)
    assert "samples" in set(result.explain().checks["column"])
    with pytest.warns(InputWarning, match="about 13 samples"):
        fit(from_time_series(x[1::2])).predict(from_time_series(x[::2]))


@pytest.mark.filterwarnings("ignore::nhc_accel.InputWarning")
def test_similar_networks_fill_in_without_making_clusters():
    generator, groups = default_rng(0), np.arange(90) % 3
    loadings = generator.normal(0, 0.5, (60, 8)) + generator.normal(0, 0.1, (3, 60, 8))
    x = loadings[groups] @ generator.normal(size=(90, 8, 300))
    W = np.array(list(map(np.corrcoef, x + generator.normal(size=x.shape))))
    W[::2, :6] = W[::2, :, :6] = np.nan
    assert ari(fit(read_networks(W, missing="similar")).labels, groups) == 1
    assert ari(fit(read_networks(W, missing="mean")).labels, groups) < 0.8


@pytest.mark.filterwarnings("ignore::nhc_accel.InputWarning")
def test_a_node_that_a_sparse_matrix_masks_is_missing():
    whole = sparse.coo_array(([1.0, 2, 3], ([0, 7, 7], [1, 20, 30])), shape=(300, 300))
    masked = sparse.coo_array(([1, np.nan, np.nan], whole.coords), shape=(300, 300))
    given = [x + x.T for x in (whole, masked, whole)]
    for options in ({"missing": "drop-nodes"}, {"drop_nodes": [7]}):
        assert set(map(str, range(300))) - set(read_networks(given, **options).nodes) == {"7"}
    with pytest.raises(ValueError, match="from '7' to '20'"):
        read_networks(given, drop_nodes=[5])


def edges(names):
    pairs = [("a", "b"), ("b", "a"), ("b", "c"), ("c", "b"), ("a", "c"), ("c", "a")]
    rows = [
        (name, *pair, 1 + k + j // 2)
        for k, name in enumerate(names)
        for j, pair in enumerate(pairs)
    ]
    return pd.DataFrame(rows, columns=["network", "source", "target", "weight"])


def test_time_is_never_our_own_sorting(tmp_path):
    seasons = ["spring", "summer", "autumn", "winter"]
    result = fit(read_networks(edges(seasons)), ordered=True)
    assert [result.names[r] for r in result.study_design.series.order] == seasons
    assert fit(read_networks(edges(["t10", "t2", "t1"])), ordered=True).segments["first"][0] == "t1"
    for name, table in edges(seasons).groupby("network"):
        table.drop(columns="network").to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.raises(ValueError, match="order in time is unknown"):
        fit(read_networks(tmp_path), ordered=True)


@pytest.mark.filterwarnings("ignore::nhc_accel.InputWarning")
@pytest.mark.parametrize("period", ["1D", "1W"])
def test_files_of_events_that_follow_one_another_are_one_series(period, tmp_path):
    days = pd.date_range("2024-01-01", "2024-04-30").repeat(20) + pd.Timedelta("12h")
    ends = default_rng(0).integers(5, size=(2, len(days)))
    events = pd.DataFrame({"time": days, "source": ends[0], "target": ends[1]})
    for month, table in events.groupby(days.month_name()):
        table.to_csv(tmp_path / f"{month}.csv", index=False)
    from_files = read_networks(tmp_path, period=period)
    assert_allclose(from_files.adjacency, read_networks(events, period=period).adjacency)
    assert not fit(from_files, ordered=True).study_design.series.recordings.any()


def test_whole_numbers_with_a_point_zero_are_the_same_nodes(tmp_path):
    text = "network,source,target\n" + "".join(
        f"{k},{a},{b}.0\n" for k in "xy" for a, b in ("12", "21", "23", "32")
    )
    (tmp_path / "edges.csv").write_text(text)
    assert read_networks(tmp_path / "edges.csv").nodes == ["1", "2", "3"]


@pytest.mark.parametrize("separator", [",", "\t", ";", "  "])
def test_a_short_wide_table_is_split_as_a_long_one_is(separator):
    rows = [["# a title"], [], *([f" {r}.{k}" for k in range(30 - r % 2)] for r in range(40))]
    lines = [separator.join(row) + "\n" for row in rows]
    short, long = (table_of_text("".join(x), "here", Request()) for x in (lines[:9], lines))
    assert short.first_rows == long.first_rows[:8]
    assert short.row_numbers.tolist() == long.row_numbers[:8].tolist()


def three_channels(**columns):
    return pd.DataFrame(default_rng(0).normal(size=(100, 3)), columns=list("abc")).assign(**columns)


def test_a_clock_may_repeat_and_an_index_is_never_a_channel():
    assert from_time_series(three_channels(time=np.arange(100) // 2)).nodes == list("abc")
    shuffled = default_rng(0).permutation(100)
    assert from_time_series(three_channels(trial=shuffled).set_index("trial")).nodes == list("abc")
    timed = three_channels(time=np.arange(100) / 2).set_index("time")
    assert from_time_series(timed, time=False).nodes == list("abc")
    assert from_time_series(timed, window=50).names == ["t0", "t25"]
    with pytest.warns(InputWarning, match="'time' does not rise"):
        from_time_series(three_channels(time=shuffled))


def test_windows_are_named_by_the_clock_asked_for_and_by_their_true_start():
    frame = three_channels(year=np.arange(1900, 2000), day=pd.date_range("2020", periods=100))
    assert from_time_series(frame, window=50, time="year").names == ["t1900", "t1950"]
    frame = three_channels()
    frame.loc[10:49, "a"] = np.nan
    with pytest.warns(InputWarning, match="joined"):
        names = from_time_series(frame, window=20, missing="drop-rows").names
    assert names == ["t000", "t060", "t080"]


def test_units_and_totals_are_no_samples(tmp_path):
    frame = three_channels().set_index(pd.date_range("2020", periods=100, name="day"))
    header, *rows = frame.to_csv().splitlines()
    (tmp_path / "a.csv").write_text("\n".join([header, ",mV,mV,mV", *rows, "Total,90,80,70"]))
    with pytest.warns(InputWarning, match="row of"):
        found = from_time_series(tmp_path / "a.csv")
    assert_allclose(found.adjacency[0], frame.corr(), atol=1e-6)


@pytest.mark.parametrize(
    ("frame", "warning"),
    [
        (three_channels(epoch=np.arange(100) // 10), "'epoch' rises in steps"),
        (pd.concat({"a": three_channels(), "b": three_channels()}), "read as one recording"),
        (three_channels(time=np.r_[:50, 5000:5050]), "jumps after sample 50"),
    ],
)
def test_several_recordings_in_one_table_are_warned_of(frame, warning):
    with pytest.warns(InputWarning, match=warning):
        from_time_series(frame, window=20)


@pytest.mark.filterwarnings("ignore::nhc_accel.InputWarning")
@pytest.mark.parametrize("top", ["1.0,2.0,3.0", "1,2,3", "a,b,c\nuV,uV,uV", "a,b,c\n-,-,-"])
def test_the_lines_above_the_samples_are_no_sample(top, tmp_path):
    frame = three_channels() / 100
    (tmp_path / "a.csv").write_text(f"{top}\n{frame.to_csv(header=False, index=False)}")
    found = from_time_series(tmp_path / "a.csv")
    assert found.nodes in (list("123"), list("abc"))
    assert_allclose(found.adjacency[0], frame.corr(), atol=1e-6)
