"""What follows a fit of subjects or of a series: novelty, `why`, recordings and the timeline."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.random import default_rng
from scipy import sparse

import nhc_accel
from benchmarks.designs import autoregressive, counts_with, effects, multi_site, steady_series
from nhc_accel import InputWarning, Networks, fit
from nhc_accel.cli import main
from nhc_accel.plots import plot_timeline

DAYS = pd.date_range("2024-01-01", periods=196).strftime("%Y-%m-%d").tolist()
NODES = [f"n{k}" for k in range(20)]
FITTED = 168


@pytest.fixture(scope="module")
def flows():
    """Days from a Monday on. Weekends have another pattern, and half the weight."""
    generator, is_weekend = default_rng(0), np.arange(196) % 7 // 5
    logs = 1 + effects(generator, is_weekend, 0.3) - 0.7 * is_weekend[:, None]
    return counts_with(logs + 0.1 * autoregressive(generator, 196, 0.7, 190), generator)


def dated(W, first=0):
    return Networks(W, DAYS[first : first + W.shape[0]], NODES)


@pytest.fixture(scope="module")
def weeks(flows, tmp_path_factory):
    path = tmp_path_factory.mktemp("weeks") / "result.npz"
    fit(dated(flows[:FITTED]), ordered=True).save(path)
    return nhc_accel.load(path)


def test_new_subjects_are_seldom_novel_and_the_rate_can_be_chosen():
    generator, subjects = default_rng(0), np.arange(400) // 2
    W = counts_with(effects(generator, subjects, 0.3), generator)
    result = fit(W[:200], subjects=subjects[:200])
    usual, loose = result.assign(W[200:]), result.assign(W[200:], false_alarm_rate=0.5)
    assert 0.03 < usual["is_novel"].mean() < 0.2
    assert 0.3 < loose["is_novel"].mean() < 0.65
    assert usual["score"].median() == pytest.approx(1, abs=0.03)
    with pytest.raises(ValueError, match="false_alarm_rate"):
        result.assign(W[:2], false_alarm_rate=5)


@pytest.mark.parametrize("kept_bytes", [2**27, 2**14], ids=["nearest", "means"])
def test_new_networks_of_small_sites_are_seldom_novel(kept_bytes, monkeypatch):
    monkeypatch.setattr("nhc_accel.result.network_sums.KEPT_BYTES", kept_bytes)
    generator, sites = default_rng(0), np.arange(600) % 60 // 4
    W = counts_with(effects(generator, sites, 0.25), generator)
    result = fit(W[:60], adjust={"site": sites[:60].astype(str)})
    new = result.assign(W[60:], adjust={"site": sites[60:].astype(str)})
    assert 0.02 < new["is_novel"].mean() < 0.25


def test_a_steady_series_goes_on_as_usual():
    draws = [steady_series(default_rng(seed), 240, 0.9) for seed in range(6)]
    shares = [fit(W[:200], ordered=True).assign(W[200:])["is_novel"].mean() for W in draws]
    assert 0.02 < np.mean(shares) < 0.2


def test_too_few_units_are_said_to_be():
    W = multi_site(0, m=12)[0]
    result = fit(W, subjects=np.arange(12) // 6)
    with pytest.warns(InputWarning, match="only 2 independent"):
        result.assign(W[:1])
    with pytest.warns(InputWarning, match="only 2 independent"):
        result.stability(W, runs=2)
    table = pd.DataFrame({"id": result.names, "dx": list("aaaaaabbbbbb")})
    assert "too few independent units" in repr(result.explain(table))


def test_the_monitor_knows_the_weekday(weeks, flows, target):
    new = flows[FITTED:].copy()
    new[2] = flows[FITTED + 5]  # A Saturday on a Wednesday.
    new[10] = new[10] // 2
    table = weeks.assign(dated(target.put(new), FITTED))
    assert table["score"].idxmax() == DAYS[FITTED + 2]
    assert table["weight_ratio"].iloc[10] == pytest.approx(0.5, abs=0.05)
    assert table["weight_fell"].iloc[[2, 10]].all()
    weekends = table[np.arange(28) % 7 >= 5]
    assert weekends["weight_ratio"].between(0.9, 1.1).all()
    assert weekends["is_novel"].mean() < 0.4


def test_times_come_from_names_or_values_and_else_from_the_pattern(weeks, flows):
    later = flows[FITTED + 3 :]
    by_names = weeks.assign(dated(later, FITTED + 3))
    assert np.allclose(weeks.assign(later, ordered=DAYS[FITTED + 3 :])["score"], by_names["score"])
    assert np.allclose(weeks.assign(later)["score"], by_names["score"])
    assert "weight_fell" not in weeks.assign(later, ordered=False)
    with pytest.raises(ValueError, match="are dates"):
        weeks.assign(later, ordered=range(len(later)))
    with pytest.raises(ValueError, match="not of one series"):
        fit(flows).assign(later, ordered=True)


def test_single_undated_days_and_compact_dates_keep_their_weekday(weeks, flows):
    singly = pd.concat([weeks.assign([day]) for day in flows[FITTED:]])
    assert singly["is_novel"].mean() < 0.25
    assert singly["weight_ratio"].between(0.85, 1.15).all()
    compact = fit(flows[:FITTED], ordered=[int(day.replace("-", "")) for day in DAYS[:FITTED]])
    assert compact.study_design.series.times.tolist() == list(range(FITTED))
    with pytest.warns(InputWarning, match="do not come after"):
        weeks.assign(dated(flows[:3]))
    with pytest.raises(ValueError, match="'latest' do not"):
        weeks.assign(Networks(flows[:2], [DAYS[-1], "latest"], NODES))


def test_empty_and_identical_networks_do_not_break_the_monitor(flows):
    W = flows[:56].copy()
    W[-8:] = 0
    assert fit(W, ordered=True).assign(flows[56:70] // 10)["weight_fell"].all()
    same = fit(np.stack([flows[0]] * 20), ordered=True).assign(flows[:2])
    assert same["is_novel"].tolist() == [False, True]


def test_one_cluster_has_nothing_to_replicate():
    W = multi_site(0, sites=1, subtype=0)[0]
    found = fit(W[:60], n_clusters=1).replication(W[60:])
    assert np.isnan(found.agreement)
    assert "no partition to replicate" in repr(found)


@pytest.mark.parametrize("kind", ["dense", "sparse", "adjusted"])
def test_why_names_what_was_planted_in_a_fitted_or_a_new_network(flows, kind):
    W = flows.copy()
    W[[30, 180], 4, :] *= 3
    W[[30, 180], :, 4] *= 3
    W[[30, 180], 7, 9] = W[[30, 180], 9, 7] = 900
    if kind == "sparse":
        W = [sparse.block_diag([x, sparse.csr_array((280, 280))], "csr") for x in W]
    known, of_new = {}, {}
    if kind == "adjusted":
        known, of_new = ({"adjust": {"x": np.cos(r)}} for r in (np.arange(FITTED), np.zeros(1)))
    result = fit(W[:FITTED], ordered=True, **known)
    for why in (result.why(30), result.why("30"), result.why(W[180], **of_new)):
        assert why.pairs[0][:2] == ("7", "9")
        assert why.pairs[0][2] == pytest.approx(880, abs=60)
        assert {node for node, _ in why.nodes[:3]} == {"4", "7", "9"}
        assert "7 - 9" in repr(why)
    assert {int(name) % 7 for name in result.why(30).peers} == {30 % 7}


def test_why_gives_a_directed_pair_its_direction():
    W = np.random.default_rng(0).poisson(20, (30, 12, 12)) * (1 - np.eye(12, dtype=int))
    W[4, 9, 7] = 900
    assert "9 to 7 (+8" in repr(fit(W).why(4))


def test_why_refuses_what_it_cannot_find(weeks, flows):
    with pytest.raises(ValueError, match="No fitted network is named"):
        weeks.why("1999-01-01")
    with pytest.raises(ValueError, match="one network"):
        weeks.why(flows[:2])


@pytest.fixture(scope="module")
def people():
    """Patients spend 15 of their 20 windows in the second state, and controls about 5."""
    generator, subjects = default_rng(0), np.repeat(range(16), 20)
    in_first = np.where(np.arange(16) % 2, 5, generator.integers(13, 18, 16))
    states = (np.arange(320) % 20 >= in_first[subjects]).astype(int)
    W = counts_with(effects(generator, states, 0.5), generator)
    table = pd.DataFrame({"person": [f"p{k}" for k in subjects], "row": range(320)})
    table["dx"] = np.where(subjects % 2, "patient", "control")
    table["luck"] = generator.normal(size=16)[subjects]
    return W, table


def test_each_recording_has_its_dynamics_and_they_are_tested(people):
    W, table = people
    result = fit(W, ordered=True, subjects=table["person"].tolist())
    expected = {"share_0": 0.25, "share_1": 0.75, "stay_0": 5, "stay_1": 15}
    expected |= {"switches_0": 0, "switches_1": 1, "switches": 1}
    assert result.by_recording.loc["p1"].to_dict() == expected
    explanation = result.explain(table.drop(columns="person"), on="row number")
    significant = explanation.of_recordings.query("p_adjusted <= 0.05")
    assert set(significant["column"]) == {"dx"}
    assert "goes with dx" in explanation.dynamics()
    with pytest.raises(ValueError, match="ordered=True"):
        fit(W).by_recording  # noqa: B018


def test_a_smooth_column_is_seldom_tied_to_eras_and_a_weekday_is_tied_to_weekends(weeks):
    generator = default_rng(0)
    eras = fit(counts_with(effects(generator, np.arange(90) // 30, 0.5), generator), ordered=True)
    columns = (autoregressive(generator, 90, 0.9, 1)[:, 0] for _ in range(20))
    tables = (pd.DataFrame({"id": eras.names, "x": x}) for x in columns)
    assert sum(eras.explain(table).tests["p_adjusted"].min() <= 0.05 for table in tables) <= 2
    calendar = pd.DataFrame({"day": DAYS, "weekday": pd.to_datetime(DAYS).day_name()})
    assert weeks.explain(calendar).best()["column"] == "weekday"


def test_adjusted_columns_are_no_tests():
    A, _, known = multi_site(0)
    explanation = fit(A, adjust=known).explain(pd.DataFrame(known), on="row number")
    assert not len(explanation.shares)
    assert "the fit took them out: 'site', 'motion'" in repr(explanation)


def test_replication_asks_for_the_times_and_uses_them():
    generator = default_rng(0)
    times = generator.permutation(60)
    W = counts_with(effects(generator, times // 20, 0.2), generator)
    result = fit(W, ordered=times)
    with pytest.raises(ValueError, match="ordered="):
        result.replication(W)
    assert result.replication(W, ordered=times).agreement == 1


def test_the_timeline_has_its_panels_and_marks(weeks):
    rain = pd.Series(np.arange(196.0), DAYS, name="$rain$")[::-1]
    figure = Figure()
    plot_timeline(
        weeks, covariate=rain, events={"2024-02-01 12:00": "strike"}, ax=figure.subplots()
    )
    panels = {ax.get_ylabel(): ax for ax in figure.axes}
    assert set(panels) == {"$rain$", "cluster", "unusualness", "total weight"}
    assert panels["$rain$"].lines[0].get_ydata().tolist() == list(range(FITTED))
    assert [(x.get_text(), x.xy[0]) for x in panels["$rain$"].texts] == [("strike", 31.5)]
    with pytest.raises(ValueError, match="no time within"):
        plot_timeline(weeks, events=["2030-01-01"])


def test_the_timeline_of_a_drift_shows_the_position_along_it():
    generator = default_rng(0)
    logs = np.linspace(-0.4, 0.4, 80)[:, None] * generator.normal(size=190)
    figure = Figure()
    plot_timeline(fit(counts_with(logs, generator), ordered=True), ax=figure.subplots())
    (panel,) = (ax for ax in figure.axes if "drift" in ax.get_ylabel())
    assert np.corrcoef(panel.lines[0].get_ydata(), range(80))[0, 1] > 0.95


def run(*arguments):
    assert main(list(map(str, arguments))) == 0


def test_a_monitor_from_the_command_line(flows, tmp_path, capsys):
    new = flows[FITTED:].copy()
    new[3, 7, 9] = new[3, 9, 7] = 2000
    for name, W, days in (("old", flows[:FITTED], DAYS[:FITTED]), ("new", new, DAYS[FITTED:])):
        np.save(tmp_path / f"{name}.npy", W)
        table = pd.DataFrame({"date": days, "rain": np.cos(np.arange(len(days)))})
        table.to_csv(tmp_path / f"{name}.csv", index=False)

    def with_table(name):
        table = "--metadata", tmp_path / f"{name}.csv", "--metadata-id", "row number"
        return tmp_path / f"{name}.npy", *table, "--ordered", "date"

    marks = "--covariate", "rain", "--event", "2024-02-01=strike", "--figures"
    run("fit", *with_table("old"), *marks, "--out", tmp_path / "out")
    assert "strike" in (tmp_path / "out/figures/timeline.svg").read_text()
    flags = "--false-alarm-rate", 0.02, "--why", "--out", tmp_path / "alarms.csv"
    run("predict", tmp_path / "out", *with_table("new"), *flags)
    alarms = pd.read_csv(tmp_path / "alarms.csv")
    assert alarms["unusual_pairs"][3].startswith("7 - 9")
    assert alarms["is_novel"].sum() <= 3
    run("predict", tmp_path / "out", *with_table("new"), "--replication")
    run("why", tmp_path / "out", 5)
    assert "Most unusual nodes" in capsys.readouterr().out


def test_recordings_get_their_own_file(people, tmp_path, capsys):
    np.save(tmp_path / "W.npy", people[0])
    people[1].to_csv(tmp_path / "t.csv", index=False)
    table = "--metadata", tmp_path / "t.csv", "--metadata-id", "row number"
    run("fit", tmp_path / "W.npy", *table, "--ordered", "--subjects", "person", "--out", tmp_path)
    assert pd.read_csv(tmp_path / "recordings.csv")["share_1"][1] == 0.75
    assert "goes with dx" in capsys.readouterr().out
    assert 'id="recordings"' in (tmp_path / "report.html").read_text()
