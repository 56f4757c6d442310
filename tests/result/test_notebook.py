"""What results show in a notebook, and the size of the tree's figure."""

import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import nhc_accel
from nhc_accel import Networks, fit, plots
from nhc_accel.plots.tree import tree_size
from nhc_accel.report.notebook import html_of
from nhc_accel.result.differences import Differences
from nhc_accel.result.replication import Replication
from nhc_accel.result.stability import Stability

MARKUP = "<img src=x onerror=alert(1)>"
MATH = "$x^$"
TAGS = {"div", "p", "em", "strong", "img", "details", "summary", "pre"}
TAGS |= {"table", "thead", "tbody", "tr", "th", "td"}
STUDY = """
def failing(A, note):
    raise RuntimeError(note)
"""


class Shown(HTMLParser):
    """A result's text, rows and pictures' text. It refuses whatever could run or fetch."""

    def __init__(self, result):
        super().__init__()
        self.text, self.rows, self.pictures = "", [], []
        self.feed(result._repr_html_())
        assert "array(" not in self.text

    def handle_starttag(self, tag, attrs):
        attributes = dict(attrs)
        assert tag in TAGS
        assert set(attributes) <= {"class", "style", "src", "alt"}
        if tag == "tr":
            self.rows.append([])
        if tag == "img":
            kind, data = attributes["src"].split(",")
            assert kind == "data:image/svg+xml;base64"
            self.pictures.append(" ".join(ElementTree.XML(base64.b64decode(data)).itertext()))

    def handle_data(self, data):
        self.text += f"{data}\n"
        if self.lasttag in ("td", "th"):
            self.rows[-1].append(data)


def counts(size=10, shape=(12, 12), *, effect=8, symmetric=True):
    """Two groups of this size, which differ among the first four nodes."""
    means = np.full((2 * size, *shape), 5.0)
    means[size:, :4, :4] += effect
    W = np.random.default_rng(0).poisson(means)
    return np.triu(W, 1) + np.triu(W, 1).mT if symmetric else W


@pytest.fixture(scope="module")
def networks():
    nodes = [MARKUP, MATH, "a\x1bb", *map(str, range(9))]
    return Networks(counts(), [f"{k}{MARKUP}{MATH}{k}" for k in range(20)], nodes)


@pytest.fixture(scope="module")
def result(networks):
    return fit(networks)


@pytest.fixture(scope="module")
def explanation(result):
    table = pd.DataFrame({MARKUP: np.repeat([MATH, "<b>"], 10), MATH: np.arange(20) / 3})
    return result.explain(table, on="row number")


def test_a_hierarchy_shows_its_finding_a_map_and_its_tree(result):
    before = plt.get_fignums()
    shown = Shown(result)
    assert shown.text.startswith("20 networks on 12 nodes form 2 clusters of 10 networks.")
    assert MARKUP in shown.text
    assert "similar ones close together" in shown.pictures[0]
    assert "cluster 1: 10" in shown.pictures[1]
    assert plt.get_fignums() == before


def test_cautions_are_in_plain_sight(result):
    text = Shown(replace(result, cautions=(MARKUP,))).text
    assert f"\n{MARKUP}\n" in text.partition("As text")[0]


def test_one_population_points_to_its_best_guess():
    result = fit(counts(effect=0))
    (count,) = re.findall(r"best guess, see result.at\((\d+)\)", Shown(result).text)
    assert len(Shown(result.at(int(count))).pictures) == 2


FITS = {
    "one cluster": lambda: fit(counts(effect=0)),
    "two networks": lambda: fit(counts(1)),
    "identical networks": lambda: fit(counts(1)[[0] * 6]),
    "series": lambda: fit(counts(15), ordered=True),
    "sparse": lambda: fit([sparse.csr_array(x) for x in counts()]),
    "directed": lambda: fit(counts(symmetric=False) * ~np.eye(12, dtype=bool)),
    "bipartite": lambda: fit(counts(shape=(8, 12), symmetric=False)),
    "sampled": lambda: fit(counts(300), sample_size=250),
}


@pytest.mark.parametrize("kind", FITS)
def test_every_kind_of_fit_is_shown(kind):
    result = FITS[kind]()
    shown = Shown(result)
    assert shown.text.startswith(f"{len(result.names)} networks on")
    assert len(shown.pictures) == 1 + (result.n_clusters > 1) + (kind == "series")
    assert ("The map has a sample of" in shown.text) == (kind == "sampled")
    assert Shown(result.explain()).text
    assert Shown(result.why(0)).text
    if result.n_clusters > 1:
        assert Shown(result.differences()).rows


@pytest.mark.parametrize("count", [2, 12])
def test_a_result_without_its_networks_is_shown(result, count, tmp_path):
    result.at(count).save(tmp_path / "shared", networks=False)
    loaded = nhc_accel.load(tmp_path / "shared")
    for shown in map(Shown, (loaded, loaded.at(5))):
        assert shown.text.startswith("20 networks on")
        assert len(shown.pictures) == 2


def test_an_explanation_keeps_names_as_text(explanation):
    shown = Shown(explanation)
    assert str(explanation) in shown.text
    assert {row[1] for row in shown.rows[1:]} == {MARKUP, MATH}
    assert shown.rows[1][0] == "cluster 1 against cluster 0"


def test_nodes_keep_their_names_as_text(result):
    strange = counts()[0]
    strange[:3, :3] *= 20
    for each in (result.differences(), result.why(strange)):
        cells = {cell for row in Shown(each).rows for cell in row}
        assert {MARKUP, MATH, "a\\x1bb"} <= cells
        assert "mathjax_ignore" in html_of(each)


def test_a_table_of_differences_is_whole_and_starts_with_the_largest_of_either_sign():
    pairs = [("a", str(k), 12.0 - k) for k in range(12)] + [("a", "last", -5000.0)]
    shown = Shown(Differences(np.zeros((2, 2)), pairs, []))
    assert shown.rows[1] == ["a", "last", "-5,000"]
    assert len(shown.rows) == 1 + 13


def test_the_worst_clusters_come_first():
    jaccard = np.r_[np.ones(10), 0.5]
    shown = Shown(Stability(jaccard, np.ones(99), 20))
    assert "10 of 11 clusters" in shown.text
    assert shown.rows[1] == ["10", "0.5", "no"]
    assert "1 more row not shown." in shown.text
    shown = Shown(Replication(0.8, np.r_[jaccard, np.nan], 0.1, "groups"))
    assert shown.rows[1:3] == [["11", "none"], ["10", "0.5"]]


def test_stability_and_replication_are_shown(result, networks):
    assert "2 of 2 clusters" in Shown(result.stability(networks, runs=3)).text
    replication = result.replication(networks)
    assert str(replication) in Shown(replication).text


def test_differences_print_the_largest_of_either_sign():
    pairs = [("a", "b", 2.0), ("a", "c\x1b", -5.0)]
    lines = repr(Differences(None, pairs, [("b", 2.0), ("a", -3.0)])).splitlines()
    assert lines[1] == "Nodes that differ most: a (-3); b (+2)"
    assert lines[2].endswith("(-5); a - b (+2)")
    assert "\x1b" not in lines[2]
    assert repr(Differences(None, [], [])) == "The two mean networks are the same."


def test_differences_say_which_cluster_was_subtracted(result):
    assert "of cluster 1 minus that of cluster 0." in Shown(result.differences()).text
    assert "of cluster 0 minus that of cluster 1." in repr(result.differences((0, 1)))
    matrix, _, _ = result.differences((0, 1))
    assert np.allclose(matrix, result.mean_network(0) - result.mean_network(1))


def test_the_strips_tell_close_numbers_and_all_categories_apart(result):
    columns = {"year": 2019 + np.arange(20) / 10, "a": list("xy") * 10, "dose": np.arange(20) / 7}
    table = pd.DataFrame(columns | {"b": list("uuvv") * 5, "c": list("ppppp" + "qqqqq") * 2})
    ax = plots.plot_tree(result, explanation=result.explain(table, on="row number"))
    colours = {x.get_label().strip(): x.get_facecolor() for x in ax.get_legend().get_patches()}
    plt.close(ax.figure)
    assert {"year: 2019", "year: 2021"} <= set(colours)
    assert len({colour for text, colour in colours.items() if text[1] == ":"}) == 6


def test_the_tree_refuses_what_is_not_its_explanation(result, explanation):
    with pytest.raises(ValueError, match=r"pass result\.explain\(table\)"):
        plots.plot_tree(result, explanation=explanation.table)
    with pytest.raises(ValueError, match="of 20 networks, but the result has 12"):
        plots.plot_tree(fit(counts(6)), explanation=explanation)


def test_a_series_shows_its_timeline_and_one_cluster_has_no_differences():
    assert "in time order" in Shown(fit(counts(), ordered=True)).pictures[-1]
    with pytest.raises(ValueError, match=r"one cluster.*result\.at\(2\)"):
        fit(counts(effect=0)).differences()


def test_the_share_by_chance_counts_each_subject_once():
    people = counts(15, effect=0)
    scans = np.repeat(20 * people, 3, axis=0) + counts(45, effect=0)
    result = fit(scans, subjects=np.arange(90) // 3)
    shares = result.explain({"group": np.repeat(list("ab"), 45)}).shares
    assert shares["by_chance"].item() == pytest.approx(1 / 29, rel=0.1)


def test_stability_prints_its_weakest_cluster():
    printed = repr(Stability(np.array([1.0, np.nan, 0.4]), np.ones(6), 10))
    assert printed.startswith("Stable on 10 subsamples")
    assert printed.endswith("1 of 3 clusters. The lowest index is cluster 2's, 0.40.")


def test_a_comparison_draws_its_subnetworks_if_it_has_any(networks):
    found = nhc_accel.compare(networks, by={MATH: np.repeat([MARKUP, MATH], 10)}, permutations=199)
    shown = Shown(found)
    assert str(found) in shown.text
    assert f"differ with {MATH}" in shown.pictures[0]
    assert "56 more rows not shown." in shown.text
    assert not Shown(nhc_accel.compare(networks, by={"x": [0, 1] * 10}, permutations=199)).pictures


def test_a_sweep_marks_its_failures(tmp_path, monkeypatch):
    (tmp_path / "notebook_study.py").write_text(STUDY, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    methods = ["spike", {"call": "notebook_study:failing", "note": MARKUP + MATH}]
    grid = {"design": "sbm", "n": 20, "cluster_size": 3, "method": methods, "replicates": 2}
    swept = nhc_accel.sweep(grid, tmp_path / "<b>", workers=1, progress=False)
    shown = Shown(swept)
    header, means, _, failure = shown.rows
    assert MARKUP + MATH in header[2]
    assert re.fullmatch(r"[\d.]+ \([\d.]+\)", means[1])
    assert means[2] == "2 of 2 failed"
    assert MARKUP + MATH in failure[1]
    assert "2 rows failed." in shown.text
    assert not Shown(replace(swept, n_rows=0, n_failed=0)).rows


def test_other_things_are_refused():
    with pytest.raises(TypeError, match="list has no view"):
        html_of([])


def test_the_trees_figure_grows_with_the_tree(result):
    small, large = tree_size(result), tree_size(result.at(12))
    assert small[0] < 5 < large[0]
    assert small[1] < 2 < large[1]


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("with_table", [False, True])
def test_nothing_falls_off_the_trees_figure(result, explanation, count, with_table):
    figure = plots.plot_tree(
        result.at(count), explanation=explanation if with_table else None
    ).figure
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    plt.close(figure)
    assert (drawn.min >= 0).all()
    assert (drawn.max <= figure.get_size_inches()).all()


@pytest.mark.parametrize("count", [2, 4])
def test_a_small_tree_has_room_for_its_p_values(count):
    W = nhc_accel.simulation.simulate(cluster_size=6).adjacency
    ax = plots.plot_tree(fit(W, stop="trace", n_clusters=count))
    plt.close(ax.figure)
    assert ["p " in text.get_text() for text in ax.texts] == [True] * (count - 1)
    assert ax.title.get_window_extent().x0 >= 0
