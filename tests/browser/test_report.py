"""The report in headless Chromium."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

import nhc_accel
from nhc_accel import Networks, fit, simulation
from tests.helpers import random_networks

MARKUP = '<img src=x onerror="window.broken=1"><b>&amp;</script>'


@pytest.fixture(scope="module")
def browser():
    program = shutil.which(os.environ.get("CHROMIUM", "chromium"))
    assert program, "Chromium is missing; `make browser-checks` installs it."
    with sync_playwright() as playwright:
        # The browser's own background calls must not leave the machine either.
        yield playwright.chromium.launch(
            executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )


@pytest.fixture
def opened(browser):
    """Opens a report. Any console error or request for anything else fails the test."""
    page, faults = browser.new_page(), []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", faults.append)

    def open_report(path):
        own = (path.as_uri(), "data:")
        page.on("request", lambda x: x.url.startswith(own) or faults.append(x.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        return page

    yield open_report
    assert (faults, page.evaluate("window.broken")) == ([], None)
    page.close()


def test_hover_search_and_recolour_with_markup_in_names_and_cells(opened, population, tmp_path):
    names = [f"{MARKUP} scan {r}" for r in range(23)] + ["東京"]
    result = fit(Networks(population.adjacency, names, [f"{MARKUP}{i}" for i in range(120)]))
    sites = np.where(population.labels < 2, f"north{MARKUP}", "south")
    table = pd.DataFrame(
        {"id": names, f"site{MARKUP}": sites, "age": [np.nan, *np.arange(23) % 6 * 7.5]}
    )
    path, stability = tmp_path / "report.html", result.stability(population.adjacency, runs=3)
    nhc_accel.write_report(
        result, path, title=MARKUP, explanation=result.explain(table), stability=stability
    )
    page = opened(path)
    assert f"match the column 'site{MARKUP}'" in page.inner_text("#finding")
    assert page.locator("#map .point").count() == 24

    page.locator("#map .point").first.hover(force=True)
    hovered = page.wait_for_selector("#map .hovertext").text_content()
    assert hovered.startswith(f"{MARKUP} scan ")
    assert hovered.endswith("cluster 0")

    page.select_option("#colour", label=f"site{MARKUP}")
    page.wait_for_function("document.querySelectorAll('#map .legendtext').length == 2")
    assert page.locator("#map .legendtext").all_text_contents() == [f"north{MARKUP}", "south"]
    page.select_option("#colour", label="age")
    page.wait_for_selector("#map .colorbar")
    page.select_option("#colour", label="level of 3 clusters")
    page.wait_for_function("document.querySelectorAll('#map .legendtext').length == 3")

    page.select_option("#view", label="distances, axes 3 and 4")
    page.wait_for_function("document.getElementById('map').layout.uirevision.endsWith('3 and 4')")

    first_cells = page.locator("#networks td:first-child")
    for words, expected in (
        ("東京", names[23:]),
        ("cluster=1", names[6:12]),
        ("south scan", names[12:23]),
    ):
        page.fill("#search", words)
        assert first_cells.all_text_contents() == expected
    assert page.locator("b, body > img:not([alt]), td img, #map img").count() == 0


def test_a_hundred_thousand_networks_stay_under_ten_megabytes(opened, tmp_path):
    truth = simulation.from_tree(
        {"0": np.full((14, 14), 0.1), "1": np.full((14, 14), 0.8)}, cluster_size=500
    )
    generator, m = np.random.default_rng(0), 100_000
    names = [f"sub-{k:07}_ses-1_relmat" for k in generator.permutation(10**6)[:m]]
    result = fit(Networks(np.tile(truth.adjacency, (100, 1, 1)), names, range(14)), max_depth=1)
    table = pd.DataFrame(generator.normal(size=(m, 12)), names).add_prefix("score ")
    nhc_accel.write_report(result, tmp_path / "report.html", explanation=result.explain(table))
    assert (tmp_path / "report.html").stat().st_size < 10**7
    page = opened(tmp_path / "report.html")
    page.fill("#search", names[-1][:11])
    assert page.inner_text("#count") == "1 of 100,000"


def test_one_network(opened, tmp_path):
    nhc_accel.write_report(fit(random_networks(1, 5)), tmp_path / "report.html")
    assert opened(tmp_path / "report.html").locator("#map .point").count() == 1
