"""What the files carry, and what they must not lack."""

import base64
import gzip
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nhc_accel
from benchmarks.designs import multi_site
from nhc_accel import Networks, fit, from_time_series, load
from nhc_accel.cli import main
from nhc_accel.report.methods import methods
from tests.helpers import SAMPLES

A, GROUPS, KNOWN = multi_site(0, m=48, n=10, subtype=0.6, sites=2)
NAMES = [f"scan-Q{k:02}" for k in range(48)]
NETWORKS = Networks(A, NAMES, range(10))
TABLE = pd.DataFrame(
    {
        "scan": NAMES,
        "full_name": [f"Ann Other{k // 2}" for k in range(48)],
        "birth_year": 1950 + np.arange(48) % 37,
        "kind": np.array(["alpha-kind", "beta-kind"])[GROUPS],
        "site": KNOWN["site"],
    }
)


def all_text(page):
    text = page.read_text(encoding="utf-8")
    (data,) = re.findall(r'type="application/gzip">([^<]*)', text)
    return text + gzip.decompress(base64.b64decode(data)).decode()


def test_the_report_leaves_out_who_people_are_and_lists_what_it_holds(tmp_path):
    result = fit(NETWORKS)
    nhc_accel.write_report(result, tmp_path / "r.html", explanation=result.explain(TABLE))
    text = all_text(tmp_path / "r.html")
    assert "Ann Other" not in text
    assert '"birth_year"' not in text
    assert "alpha-kind" in text
    assert re.search(r'id="holds".*kind.*site.*but not.*full_name.*birth_year', text)


def test_a_result_without_networks_keeps_its_means_and_says_what_it_cannot_do(tmp_path):
    result = fit(NETWORKS, n_clusters=2)
    result.save(tmp_path / "a.npz", networks=False)
    shared = load(tmp_path / "a.npz")
    assert_allclose(shared.mean_network(1), result.mean_network(1), rtol=1e-5)
    assert (shared.predict(A) == result.predict(A)).all()
    with pytest.raises(ValueError, match=r"networks=False.*lacks that network"):
        shared.why(0)
    with pytest.raises(ValueError, match="finely enough"):
        shared.at(48).mean_network(0)

    alone = result.at(40)
    alone.save(tmp_path / "b.npz", networks=False)
    shared = load(tmp_path / "b.npz")
    with pytest.raises(ValueError, match="under three people"):
        shared.mean_network(int(np.bincount(alone.labels).argmin()))
    with pytest.raises(ValueError, match="networks=False"):
        shared.predict(A)
    rows = np.load(tmp_path / "b.npz")["kept_given"][:, :45]
    assert np.abs(rows[:, None] - A[:, *np.triu_indices(10, 1)]).max(axis=2).min() > 0.5


def test_the_flag_writes_no_name_or_value_and_without_it_the_command_warns(tmp_path, capsys):
    np.savez(tmp_path / "Q-study.npz", W=A, names=NAMES)
    TABLE.assign(person=[f"Qp{k // 2}" for k in range(48)]).to_csv(tmp_path / "t.csv", index=False)
    known = "--metadata", tmp_path / "t.csv", "--adjust", "site", "--subjects", "person"
    command = ["fit", tmp_path / "Q-study.npz", *known, "--out", tmp_path / "out", "--force"]
    assert main(list(map(str, command))) == 0
    assert (
        "result.npz holds every network, the subjects' ids, the values of 'site'"
        in capsys.readouterr().out
    )

    assert main(list(map(str, [*command, "--no-networks"]))) == 0
    out = tmp_path / "out"
    texts = (
        all_text(out / "report.html"),
        (out / "labels.csv").read_text(),
        (out / "result.npz").read_bytes().decode("latin-1"),
    )
    assert not re.search('scan-Q|Q-study|"Qp\\d|alpha-kind|site [01]|Ann Other', "".join(texts))
    with pytest.raises(ValueError, match="cannot adjust"):
        load(out / "result.npz").predict(A, adjust=KNOWN["site"])


@pytest.mark.parametrize(
    "name", ["new", "result-v4-ordered.npz", "result-v4-whitened.npz", "result-v4-counted.npz"]
)
def test_a_result_that_lacks_an_array_is_refused(name, tmp_path):
    fit(NETWORKS, ordered=True).save(tmp_path / "new")
    arrays = dict(np.load(tmp_path / name if name == "new" else SAMPLES / name))
    # Release 0.4 also wrote correlations with no totals, where it kept sums by cluster.
    optional = {"kept_totals"} if "whitened" in name else set()
    for lost in set(arrays) - {"header"} - optional:
        np.savez(tmp_path / "less.npz", **{key: x for key, x in arrays.items() if key != lost})
        with pytest.raises(ValueError, match="damaged"):
            load(tmp_path / "less.npz")


def test_the_methods_name_the_steps(tmp_path):
    x = np.random.default_rng(0).normal(size=(12, 60, 6))
    x[3, :, 2] = 0
    with pytest.warns(nhc_accel.InputWarning):
        networks = from_time_series(x, missing="similar")
    nhc_accel.write_report(fit(networks), tmp_path / "r.html")
    (paragraph,) = re.findall(r'id="methods">(.*?)</p>', (tmp_path / "r.html").read_text())
    assert re.search("60 samples.*most similar.*inverted.*same norm", paragraph)


def test_no_mean_of_a_single_recording_is_shared(tmp_path):
    generator = np.random.default_rng(0)
    people = {x: generator.normal(size=(300, 6)) @ generator.normal(size=(6, 6)) for x in "AB"}
    fit(from_time_series(people, window=25)).save(tmp_path / "a.npz", networks=False)
    with pytest.raises(ValueError, match="under three people"):
        load(tmp_path / "a.npz").mean_network(0)


def test_the_nearest_relatives_stand_in_for_a_small_cluster(tmp_path):
    generator = np.random.default_rng(0)
    far, near, nudge = generator.uniform(1, 30, (3, 8, 8)) * (1 - np.eye(8))
    rates = np.array([far] * 6 + [near] * 6 + [near + nudge / 3] * 2)
    result = fit(generator.poisson(50 * rates), n_clusters=3)
    result.save(tmp_path / "a.npz", networks=False)
    shared = load(tmp_path / "a.npz")
    relative = result.paths[6]
    assert result.paths[12][:-1] == relative[:-1] != ""
    assert_allclose(shared.mean_network(relative[:-1]), result.mean_network(relative), rtol=1e-5)
    assert "stand in" in shared.notes[1]


@pytest.mark.parametrize(
    "name", ["cohort_dob", "device_owner_email", "site_patient_id", "study_id"]
)
def test_a_word_for_a_thing_does_not_excuse_a_personal_column(name, tmp_path):
    result = fit(NETWORKS)
    table = TABLE[["scan"]].assign(site_name=TABLE["site"], **{name: 1000 + np.arange(48) // 2})
    nhc_accel.write_report(result, tmp_path / "r.html", explanation=result.explain(table))
    assert re.search(f'id="holds".*site_name.*but not.*{name}', all_text(tmp_path / "r.html"))


@pytest.mark.filterwarnings("ignore::nhc_accel.InputWarning")
@pytest.mark.parametrize(
    ("missing", "said"),
    [
        ("zero", "given no correlations"),
        ("mean", "filled with their mean"),
        ("drop-rows", "Samples with a gap"),
        ("drop-nodes", "dropped from all"),
        ("drop-networks", "Incomplete networks"),
    ],
)
def test_the_methods_name_each_repair_and_no_person_even_when_shared(missing, said, tmp_path):
    x = np.random.default_rng(0).normal(size=(8, 60, 6))
    x[3, 5, 2] = np.nan
    people = {f"Alice{k}": samples for k, samples in enumerate(x)}
    result = fit(from_time_series(people, window=20, missing=missing))
    result.save(tmp_path / "a.npz", networks=False)
    assert "a window of 20 samples" in methods(result, None)
    for text in (methods(result, None), methods(load(tmp_path / "a.npz"), None)):
        assert said in text
        assert "Alice" not in text


def test_a_table_joins_a_shared_result_by_order_alone_and_the_report_says_so(tmp_path):
    fit(NETWORKS).save(tmp_path / "a.npz", networks=False)
    shared, table = load(tmp_path / "a.npz"), TABLE[["kind"]].assign(id=range(48))
    with pytest.raises(ValueError, match="lacks the names"):
        shared.explain(table)
    explanation = shared.explain(table, on="row number")
    nhc_accel.write_report(shared, tmp_path / "r.html", explanation=explanation)
    assert re.search('id="holds".*numbers.*kind', all_text(tmp_path / "r.html"))
