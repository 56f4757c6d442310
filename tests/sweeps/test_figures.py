"""Tables and figures for a paper: failures show, intervals hold, and power is adjusted."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import binomtest, norm

import nhc_accel
from nhc_accel import study
from nhc_accel.cli import main
from nhc_accel.sweeps import load_config, open_sweep
from nhc_accel.sweeps.folder import writing
from nhc_accel.sweeps.power import adjusted_power

REPLICATES = 40
EFFECTS = [0, 1, 2]
# For each method and effect: how many replicates were split, and how many of the last failed.
OUTCOMES = {
    "auto": [(2, 0), (20, 0), (40, 0)],
    "gap": [(16, 0), (30, 0), (40, 0)],
    "spike": [(0, 0), (2, 38), (0, 40)],
}


def filled(folder, designs, outcomes, **settings):
    grid = {"design": designs, "n": 20, "cluster_size": 5, "method": list(outcomes)}
    config = load_config(grid | {"replicates": REPLICATES, "alpha": 0.05} | settings)
    rows = []
    for task in config.tasks():
        k, replicate = config.design.index(task.replicate.design), task.replicate.replicate
        for method, by_effect in outcomes.items():
            splits, failures = by_effect[k % len(by_effect)]
            scores = {"nmi": replicate < splits, "n_clusters": 1 + (replicate < splits)}
            scores |= {"true_k": 1 + bool(k % len(by_effect)), "seconds": len(method)}
            has_failed = replicate >= REPLICATES - failures
            rows.append(
                task.failed(method, OSError()) if has_failed else task.row(method, **scores)
            )
    with writing(folder, config) as log:
        log.add(rows)
    return open_sweep(folder)


@pytest.fixture(scope="module")
def power(tmp_path_factory):
    return filled(tmp_path_factory.mktemp("power"), {"call": "a:b", "effect": EFFECTS}, OUTCOMES)


def test_every_table_marks_failures(power):
    for table in (power.to_markdown(), power.to_latex(), (power.folder / "summary.md").read_text()):
        assert "1.000 (0.000); 38 of 40 failed" in table
        assert table.count("40 of 40 failed") == 1
    assert power.paired().query("method == 'spike'")["failed"].tolist() == [0, 38, 40]
    assert power.paired("spike").query("method == 'gap'")["failed"].tolist() == [0, 38, 40]


def test_names_digits_bold_and_booktabs(power):
    names = {"auto": "Ours & co", "effect": "Size", 0: "none"}
    assert power.to_markdown("splits", names=names, digits=2, bold=True).splitlines() == [
        r"| Size | Ours \& co | gap | spike |",
        "| --- | --- | --- | --- |",
        "| none | 0.05 (0.03) | 0.40 (0.08) | **0.00 (0.00)** |",
        "| 1 | 0.50 (0.08) | **0.75 (0.07)** | 1.00 (0.00); 38 of 40 failed |",
        "| 2 | **1.00 (0.00)** | **1.00 (0.00)** | 40 of 40 failed |",
    ]
    lines = power.to_latex("seconds", digits=0, bold=True, booktabs=True).splitlines()
    assert (lines[1], lines[3], lines[-2]) == (r"\toprule", r"\midrule", r"\bottomrule")
    assert lines[4] == r"0 & 4 (0) & \textbf{3 (0)} & 5 (0) \\"
    with pytest.raises(ValueError, match="'atuo', which is no method"):
        power.to_markdown(names={"atuo": "Ours"})


def test_a_method_that_is_told_k_is_not_the_best_at_finding_it(tmp_path):
    designs = {"call": "a:b", "effect": [0, 0.5]}
    result = filled(tmp_path, designs, {"auto": [(2, 0), (20, 0)], "ncge": [(0, 0), (40, 0)]})
    lines = result.to_markdown("right_k", digits=1, bold=True, names={0: "none"}).splitlines()
    assert lines[2:] == [
        "| none | **0.9 (0.0)** | 1.0 (0.0) |",
        "| 0.5 | **0.5 (0.1)** | 1.0 (0.0) |",
    ]


def test_a_figure_of_methods_that_are_told_k_says_why_it_has_no_power(tmp_path):
    result = filled(tmp_path, {"call": "a:b", "effect": [0, 1]}, {"ncge": [(2, 0), (20, 0)]})
    with pytest.raises(ValueError, match="are told the number of clusters"):
        nhc_accel.plot_sweep(result, "power")


def test_an_interval_counts_only_the_rows_with_a_value(tmp_path):
    result = filled(tmp_path, "a:b", {"auto": [(2, 0)]})
    with writing(tmp_path, result.config) as log, log._database as database:
        database.execute("UPDATE rows SET cpcc = replicate / 100.0 WHERE replicate < 2")
    (bar,) = nhc_accel.plot_sweep(result, "cpcc").axes[0].containers[0].lines[2][0].get_segments()
    assert bar[:, 1] == pytest.approx([0.005 - 12.706 / 200, 0.005 + 12.706 / 200], abs=1e-5)


def test_an_unrelated_design_is_no_null(tmp_path):
    outcomes = {"auto": [(2, 0), (20, 0), (20, 0)]}
    summary = filled(tmp_path, ["a:null", "a:other", "b:other"], outcomes).summary()
    assert summary["adjusted_power"].notna().tolist() == [False, True, False]


def test_a_line_break_in_a_parameter_stays_in_its_cell(tmp_path):
    filled(tmp_path, {"call": "a:b", "kind": ["x\n\ny|z", "w"]}, {"auto": [(1, 0)]})
    assert (tmp_path / "summary.md").read_text().splitlines()[2].startswith(r"| x\\n\\ny\|z |")
    assert "\n\n" not in (tmp_path / "summary.tex").read_text()


def test_power_is_adjusted_to_each_methods_own_level(power):
    adjusted = power.summary().set_index(["method", "effect"])["adjusted_power"]
    assert adjusted["auto"].tolist() == pytest.approx([np.nan, 0.5, 1], nan_ok=True)
    expected = norm.cdf(norm.ppf(0.75) - norm.ppf(0.4) + norm.ppf(0.05))
    assert adjusted["gap", 1] == pytest.approx(expected)
    assert adjusted_power(1, 40, 1, 40, 0.05)[0] == pytest.approx(0.05)
    assert adjusted_power(0.5, 10, 0, 10, 0.001)[0] == pytest.approx(0.5)


def test_a_liberal_alpha_gains_no_adjusted_power(tmp_path):
    outcomes = {"spike": [(2, 0), (20, 0)], "spike(alpha=0.5)": [(20, 0), (38, 0)]}
    summary = filled(tmp_path, {"call": "a:b", "effect": [0, 1]}, outcomes).summary()
    assert summary["nominal_alpha"].tolist() == [0.05, 0.5] * 2
    assert summary["adjusted_power"].dropna().tolist() == pytest.approx([0.5, 0.5])


def test_adjusted_power_recovers_that_of_a_z_test_which_cuts_too_low():
    generator, count = np.random.default_rng(0), 400
    levels, powers = generator.binomial(count, norm.sf([1, 1 - 2])[:, None], (2, 500)) / count
    found, errors = np.transpose(
        [adjusted_power(p, count, a, count, 0.05) for p, a in zip(powers, levels, strict=True)]
    )
    truth = norm.cdf(2 + norm.ppf(0.05))
    assert found.mean() == pytest.approx(truth, abs=0.01)
    assert 0.92 < np.mean(np.abs(found - truth) < 1.96 * errors) < 0.98


def test_the_null_is_the_one_with_the_same_other_parameters(tmp_path):
    designs = {"call": "a:b", "noise": [1, 2], "effect": [0, 1]}
    result = filled(tmp_path, designs, {"auto": [(2, 0), (20, 0)]})
    with writing(tmp_path, result.config) as log, log._database as database:
        database.execute("UPDATE rows SET n_clusters = 1 + replicate % 2 WHERE design LIKE '%2)'")
    adjusted = result.summary().query("effect == 1").set_index("noise")["adjusted_power"]
    assert adjusted.to_dict() == pytest.approx({1: 0.5, 2: 0.05})


def test_one_call_draws_a_power_curve(power, tmp_path):
    path = tmp_path / "power.pdf"
    figure = nhc_accel.plot_sweep(power.folder, "splits", path, names={"auto": "Ours $1"})
    assert path.read_bytes().startswith(b"%PDF")
    (ax,) = figure.axes
    bars = ax.containers[0].lines[2][0].get_segments()
    for bar, (splits, _) in zip(bars, OUTCOMES["auto"], strict=True):
        expected = binomtest(splits, REPLICATES).proportion_ci(method="wilson")
        assert bar[:, 1] == pytest.approx(expected, abs=1e-6)
    assert [list(x.get_ydata()) for x in ax.lines if "alpha" in x.get_label()] == [[0.05, 0.05]]
    assert [text.get_text() for text in ax.texts] == ["38/40", "40/40 failed"]
    legend = [text.get_text() for text in figure.legends[0].texts]
    assert legend == [
        r"Ours \$1",
        "gap",
        "spike (78 of 120 failed)",
        "failed / all replicates",
        r"$\alpha$ = 0.05",
    ]
    with pytest.raises(FileExistsError, match="overwrite=True"):
        nhc_accel.plot_sweep(power, "splits", path)


def test_a_figure_of_one_panel_goes_on_a_given_axis(power):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    right.set_title("mine")
    assert nhc_accel.plot_sweep(power, "splits", ax=right) is figure
    assert right.get_title() == "mine"
    with pytest.raises(ValueError, match="ax must be one matplotlib axis"):
        nhc_accel.plot_sweep(power, "splits", ax=np.array([left, right]))
    assert (len(left.containers), len(right.containers)) == (0, 3)
    assert right.get_legend().texts[2].get_text() == "spike (78 of 120 failed)"


def test_a_sweep_whose_folder_is_gone_says_so(tmp_path):
    result = filled(tmp_path / "here", {"call": "a:b"}, {"auto": [(2, 0)]})
    (tmp_path / "here").rename(tmp_path / "there")
    with pytest.raises(FileNotFoundError, match="open that where it now is"):
        result.table()


def test_each_measure_can_be_drawn_or_says_why_not(power):
    for measure in ("nmi", "level", "power", "adjusted_power", "right_k", "log10_seconds"):
        assert len(nhc_accel.plot_sweep(power, measure, methods="gap").axes[0].containers) == 1
    with pytest.raises(ValueError, match=r"No row .* has a value of cpcc"):
        nhc_accel.plot_sweep(power, "cpcc", methods="gap")
    with pytest.raises(ValueError, match="x must be one of"):
        nhc_accel.plot_sweep(power, "nmi", x="size")


def test_alpha_follows_n_and_other_settings_get_panels(tmp_path):
    designs = {"call": "a:b", "effect": [0, 1]}
    result = filled(tmp_path, designs, {"auto": [(2, 0), (20, 0)]}, n=[10, 20, 50], alpha=None)
    figure = nhc_accel.plot_sweep(result, "splits", x="n")
    assert [ax.get_title() for ax in figure.axes] == ["effect = 0", "effect = 1"]
    (line,) = (x for x in figure.axes[0].lines if "alpha" in x.get_label())
    assert line.get_xydata().tolist() == [[10, 0.1], [20, 0.05], [50, 0.02]]
    with pytest.raises(ValueError, match="takes 2 panels, and ax= is one"):
        nhc_accel.plot_sweep(result, "splits", x="n", ax=Figure().subplots())


def test_the_other_pictures_mark_failures_too(power, monkeypatch):
    design = power.config.design[1]
    ax = study.plot_panel(
        power.summary(), "splits", design=design, regime="dense", ax=Figure().subplots()
    )
    assert [text.get_text() for text in ax.texts] == ["38/40"]
    assert "spike (38 of 40 failed)" in ax.get_legend_handles_labels()[1]
    pages = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: pages.append(figure))
    study.draw_panels(power)
    assert all("38/40" in [text.get_text() for text in ax.texts] for ax in pages[0].axes)


def test_the_command_writes_figures(tmp_path, capsys):
    config = tmp_path / "grid.toml"
    config.write_text('design="sbm"\nn=30\ncluster_size=[2, 3]\nmethod="auto"\nreplicates=2')
    command = ["sweep", str(config), "--out", str(tmp_path / "out"), "--workers", "1", "--figures"]
    assert main([*command, "nmu"]) == 2
    assert "--figures must be one of" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert main([*command, "splits"]) == 0
    assert (tmp_path / "out" / "figure-splits.pdf").read_bytes().startswith(b"%PDF")
