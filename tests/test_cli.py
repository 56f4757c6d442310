import base64
import csv
import re
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import nhc_accel
from nhc_accel import Networks, fit, plots
from nhc_accel.cli import commands, main
from nhc_accel.cli.arguments import build_parser
from nhc_accel.plots.style import literal
from nhc_accel.support import progress
from tests.helpers import random_networks, run_python

HOSTILE = ["=1+1", "<script>alert(1)</script>", r"$\broken{$", 'a,"b"', "東京", "-3"]


@pytest.fixture
def stack(population, tmp_path):
    names = HOSTILE + [f"n{r}" for r in range(18)]
    nodes = [f"<b>${i}^$" for i in range(120)]
    np.savez(tmp_path / "in.npz", A=population.adjacency, names=names, nodes=nodes)
    return tmp_path / "in.npz"


def run(*arguments):
    return main([str(argument) for argument in arguments])


def test_fit_writes_a_run_in_which_text_stays_text(stack, population, tmp_path, capsys):
    out = tmp_path / "deep" / "out"
    assert run("fit", stack, "--out", out) == 0
    assert re.search(r"24 networks in 2 parts \(gap in .*, p [=<] ", capsys.readouterr().out)
    with (out / "labels.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["network", "cluster", "path", "outlier"]
    assert [row[0] for row in rows[:6]] == ["'=1+1", *HOSTILE[1:]]
    assert [row[2] for row in rows] == population.paths
    assert nhc_accel.load(out / "result.npz").names[:6] == HOSTILE

    tags, texts, page = [], [], HTMLParser()
    page.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    page.handle_data = texts.append
    page.feed((out / "report.html").read_text(encoding="utf-8"))
    assert not {"b", "link"} & {tag for tag, _ in tags}
    assert [tag for tag, _ in tags].count("script") == 3
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(sources) == 5
    assert all(source.startswith("data:image/svg") for source in sources)
    assert "alpha" in texts
    assert any(text.startswith("<b>$") for text in texts)


def test_an_unwritable_folder_is_found_before_the_fit(stack, tmp_path, capsys, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("tempfile.mkdtemp", refuse)
    assert run("fit", stack, "--out", tmp_path / "out") == 2
    said = capsys.readouterr()
    assert (said.out, f"Cannot write in {tmp_path}" in said.err) == ("", True)


def test_a_full_disk_leaves_the_earlier_run_whole_and_the_tree_printed(
    stack, tmp_path, capsys, monkeypatch
):
    out = tmp_path / "out"
    assert run("fit", stack, "--out", out, "--max-depth", 0) == 0
    before, flushed = {path: path.read_bytes() for path in out.iterdir()}, []

    def full_by_the_third(descriptor):
        flushed.append(descriptor)
        if len(flushed) == 3:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_by_the_third)
    assert run("fit", stack, "--out", out, "--force") == 2
    said = capsys.readouterr()
    assert "4 clusters" in said.out
    assert f"Cannot write {out / 'report.html'}: No space left" in said.err
    assert {path: path.read_bytes() for path in out.iterdir()} == before


def test_an_earlier_run_needs_force(stack, tmp_path, capsys):
    (tmp_path / "labels.csv").write_text("mine")
    assert run("fit", stack, "--out", tmp_path) == 2
    assert "--force" in capsys.readouterr().err
    assert (tmp_path / "labels.csv").read_text() == "mine"
    assert run("fit", stack, "--out", tmp_path, "--force", "--max-depth", 0) == 0
    assert (tmp_path / "labels.csv").read_text(encoding="utf-8").startswith("network,")


def test_warnings_and_progress_reach_the_user(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    np.save(tmp_path / "A.npy", random_networks(4, 9) + np.eye(9))
    assert run("fit", tmp_path / "A.npy", "--out", tmp_path) == 0
    said = capsys.readouterr().err
    assert said.count("note: Self-loops") == 1
    assert "smoothing: 100%" in said
    assert "Self-loops" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--device", "cuda"], "CPU only"),
        (["--quantile", 7], "quantile"),
        (["--rank", "--stop", "trace"], "--stop robust"),
        (["--memory-limit", "1kB"], "--memory-limit"),
    ],
)
def test_errors_are_one_message_and_write_nothing(stack, tmp_path, capsys, flags, message):
    assert run("fit", stack, "--out", tmp_path / "out", *flags) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_papers_rule_is_doubted_where_it_fails(tmp_path, capsys):
    stars = np.zeros((16, 40, 40), np.uint8)
    stars[:8, 0, 4:], stars[8:, 1, 4:] = np.random.default_rng(0).random((2, 8, 36)) < 0.6
    for A, doubt in (
        (stars | stars.mT, "plainly not one"),
        (random_networks(30, 9), "only 9 nodes"),
    ):
        np.save(tmp_path / "A.npy", A)
        assert run("fit", tmp_path / "A.npy", "--stop", "trace", "--out", tmp_path, "--force") == 0
        assert doubt in capsys.readouterr().err


def test_demo_as_a_module():
    assert "40 of 40 networks are on their true path" in run_python("-m", "nhc_accel", "demo")


@pytest.mark.slow
def test_doctor(capsys):
    assert run("doctor") == 0
    assert re.search(
        r"numpy on cpu: .* free.*\n  numba kernels, checks passed", capsys.readouterr().out
    )


def test_sweep_command(tmp_path, capsys):
    (tmp_path / "c.toml").write_text(
        'design="sbm"\nn=30\ncluster_size=2\nmethod="auto"\nreplicates=1'
    )
    assert run("sweep", tmp_path / "c.toml", "--out", tmp_path / "out", "--workers", 1) == 0
    assert "1 rows" in capsys.readouterr().out


def test_scan_on_flights(data, capsys):
    assert (
        run("scan", data / "flights" / "flights.csv.gz", "--quantiles", 0.2, 0.7, "--stop", "trace")
        == 0
    )
    assert capsys.readouterr().out.splitlines()[2].split()[::2] == ["0.7", "2"]


def test_robust_on_the_mice(data, tmp_path, capsys):
    assert (
        run("fit", data / "mice" / "edgelists", "--stop", "robust", "--rank", "--out", tmp_path)
        == 0
    )
    assert "32 networks on 332 nodes: 4 clusters" in capsys.readouterr().out


@pytest.fixture(scope="module")
def crowded():
    A = random_networks(600, 12)
    networks = Networks(A, range(600), range(12))
    return fit(networks, stop=lambda group: nhc_accel.Verdict(group.size > 4, "size", group.size))


@pytest.mark.parametrize("plot", [plots.plot_tree, plots.plot_distances, plots.plot_timeline])
def test_tick_labels_never_overlap(crowded, plot):
    assert crowded.n_clusters > 150
    ax = Figure((7, 5), layout="constrained").subplots()
    assert plot(crowded, ax=ax) is ax
    ax.figure.draw_without_rendering()
    for labels in (ax.get_xticklabels(), ax.get_yticklabels()):
        boxes = [label.get_window_extent() for label in labels]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert len(ax.get_yticklabels()) > 5


def test_the_trees_labels_touch_no_line(crowded):
    ax = plots.plot_tree(crowded)
    ax.figure.draw_without_rendering()
    lines = [path.transformed(ax.transData) for path in ax.collections[0].get_paths()]
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) > 5
    assert not [1 for box in boxes for line in lines if line.intersects_bbox(box, filled=False)]


def test_the_users_font_comes_first_and_another_fills_its_gaps(result, tmp_path):
    with matplotlib.rc_context({"font.family": "DejaVu Serif"}):
        families = literal("\N{SNOWMAN}")["fontfamily"]
        nhc_accel.write_report(result, tmp_path / "report.html")
    assert (families[0], len(families)) == ("DejaVu Serif", 2)
    picture = re.search(r"svg\+xml;base64,([^\"]*)", (tmp_path / "report.html").read_text("utf-8"))
    assert b"DejaVu Serif" in base64.b64decode(picture[1])


@pytest.mark.parametrize(
    ("name", "shown"), [("2020-{:02}", True), ("day{}", True), ("sub-{}", False), ("{}", False)]
)
def test_the_timeline_is_for_networks_in_time(tmp_path, name, shown):
    networks = Networks(random_networks(5, 9), map(name.format, range(1, 6)), range(9))
    nhc_accel.write_report(fit(networks), tmp_path / "report.html")
    assert ("<h2>Timeline" in (tmp_path / "report.html").read_text("utf-8")) == shown


def test_plots_show_the_result(result):
    tree = plots.plot_tree(result)
    assert tree.get_yticklabels()[1].get_text().startswith("cluster 1: 6, p = ")
    assert len(tree.texts) == 3
    assert plots.plot_distances(result).images[0].get_array().tolist() == result.distances.tolist()
    assert len(plots.plot_timeline(result).collections[0].get_paths()) == 4
    colours = {x.get_facecolor() for x in plots.plot_chords(result, 2).patches[-20:]}
    assert {red > blue for red, _, blue, _ in colours} == {True, False}
    assert_array_equal(
        plots.plot_difference(result).images[0].get_array(), result.differences().matrix
    )
    assert [len(x.get_offsets()) for x in plots.plot_map(result).collections] == [6] * 4


def test_one_network_has_a_report(tmp_path):
    single = fit(random_networks(1, 5))
    nhc_accel.write_report(single, tmp_path / "one.html")
    assert "1 cluster." in (tmp_path / "one.html").read_text(encoding="utf-8")
    assert "No edge" in plots.plot_chords(single).texts[0].get_text()


def test_the_later_of_two_runs_into_one_folder_is_refused(tmp_path, monkeypatch, capsys):
    def finishing_first(*arguments, **options):
        (tmp_path / "labels.csv").write_text("the other run's")
        return original(*arguments, **options)

    original = commands.fitting.fit
    monkeypatch.setattr(commands.fitting, "fit", finishing_first)
    assert main(["demo", "--out", str(tmp_path)]) == 2
    assert "already holds labels.csv" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["the other run's"]


@pytest.mark.parametrize("command", build_parser()._subparsers._group_actions[0].choices.values())
def test_every_command_has_its_help(command):
    assert "usage: nhc-accel" in command.format_help()
