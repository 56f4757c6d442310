import csv
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure

import nhc_accel
from nhc_accel import Networks, fit, plots
from nhc_accel.cli import main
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
    assert re.search(r"root: 24 networks \(gap in .*, p = ", capsys.readouterr().out)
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
    assert not {"script", "b", "link"} & {tag for tag, _ in tags}
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(sources) == 7
    assert all(source.startswith("data:image/png") for source in sources)
    assert {*HOSTILE, "alpha"} <= set(texts)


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
    return fit(Networks(A, range(600), range(12)), stop=lambda group: group.size > 4)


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


def test_plots_show_the_result(result):
    tree = plots.plot_tree(result)
    assert tree.get_yticklabels()[1].get_text().startswith("1 (path 01): 6, p = ")
    assert len(tree.texts) == 3
    assert plots.plot_distances(result).images[0].get_array().tolist() == result.distances.tolist()
    assert len(plots.plot_timeline(result).collections[0].get_paths()) == 4
    nodes = {node for edge in result.anomalous_edges(2) for node in edge[:2]}
    assert {text.get_text() for text in plots.plot_chords(result, 2).texts} == nodes


def test_one_network_has_a_report(tmp_path):
    single = fit(random_networks(1, 5))
    nhc_accel.write_report(single, tmp_path / "one.html")
    assert "1 cluster<" in (tmp_path / "one.html").read_text(encoding="utf-8")
    assert "No edge" in plots.plot_chords(single).texts[0].get_text()
