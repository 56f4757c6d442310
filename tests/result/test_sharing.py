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
    with pytest.raises(ValueError, match="does not hold"):
        shared.why(0)
    with pytest.raises(ValueError, match="finely enough"):
        shared.at(48).mean_network(0)

    alone = result.at(40)
    alone.save(tmp_path / "b.npz", networks=False)
    shared = load(tmp_path / "b.npz")
    with pytest.raises(ValueError, match="single network or person"):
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
    (methods,) = re.findall(r'id="methods">(.*?)</p>', (tmp_path / "r.html").read_text())
    assert re.search("60 samples.*most similar.*inverted.*same norm", methods)
