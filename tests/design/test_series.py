"""What an ordered fit finds, and groups that dependence alone must not make."""

import numpy as np
import pytest
from numpy.random import default_rng

from benchmarks.designs import band_passed, counts_with, effects, steady_series
from benchmarks.populations import population
from nhc_accel import fit, from_time_series
from nhc_accel.metrics import ari

WEEKENDS = np.arange(84) % 7 // 5


def with_states(states, seed=0, size=0.3):
    generator = default_rng(seed)
    return counts_with(effects(generator, states, size), generator)


@pytest.mark.parametrize(
    "states",
    [
        WEEKENDS,
        np.arange(70) % 7 // 6,
        np.arange(40) % 2,
        np.repeat([0, 1, 0], 3),
        np.repeat([0, 1, 0], 7),
        WEEKENDS + np.repeat([0, 2], 42),
    ],
    ids=["weekends", "Sundays", "turns", "ABA of 9", "ABA of 21", "weekends in two eras"],
)
def test_short_states_and_short_series_come_out(states):
    assert ari(fit(with_states(states), ordered=True).labels, states) == 1


@pytest.mark.parametrize("options", [{}, {"sample_size": 40}, {"sample_size": 40, "n_clusters": 2}])
def test_weekends_come_out_on_every_back_end_and_from_samples(target, options):
    W = with_states(WEEKENDS)
    result = fit(target.put(W), ordered=True, **options)
    assert ari(result.labels, WEEKENDS) == 1
    assert result.stability(W, runs=2).clusters.min() > 0.9


@pytest.mark.parametrize("rho", [0.1, 0.5, 0.8])
def test_a_steady_series_has_no_eras(rho):
    results = [fit(steady_series(default_rng(seed), 80, rho), ordered=True) for seed in range(6)]
    assert [result.n_clusters for result in results] == [1] * 6
    assert "own autocorrelation" in repr(results[0])


def test_band_passed_noise_has_no_states():
    for seed in range(3):
        windows = from_time_series(band_passed(default_rng(seed), 10, 156), window=30, step=5)
        assert len(fit(windows).segments) == 10


@pytest.mark.parametrize("strength", [1, 2])
def test_an_episode_in_overlapping_windows_is_found(strength):
    for generator in map(default_rng, range(4)):
        x = generator.normal(size=(900, 8))
        x[300:600, :4] += strength * generator.normal(size=(300, 1))
        assert fit(from_time_series(x, window=50, step=10)).segments["cluster"].tolist() == [
            0,
            1,
            0,
        ]


def test_steady_recordings_of_two_kinds_are_two_clusters():
    generator = default_rng(0)
    mixing = np.eye(10) + 0.5 * generator.normal(size=(2, 10, 10))
    x = [generator.normal(size=(600, 10)) @ mixing[k % 2] for k in range(8)]
    result = fit(from_time_series(x, window=60, step=30))
    assert result.segments["cluster"].tolist() == [0, 1] * 4
    assert "The recordings differ" in repr(result)
    assert result.at(3).n_clusters == 3


def test_a_jump_on_a_yearly_cycle_starts_a_segment():
    generator, days = default_rng(0), np.arange(450)[:, None]
    season, jump = generator.normal(size=(2, 190))
    logs = 3 + 0.25 * np.sin(2 * np.pi * days / 365) * season + 0.3 * (days >= 426) * jump
    assert 426 in fit(counts_with(logs, generator), ordered=True).segments["first"].tolist()


@pytest.mark.parametrize("name", ["bikeshare", "metro", "school", "ants", "un_votes"])
def test_order_loses_nothing_on_real_series(name, data):
    A, (labels, *_) = population(name)
    assert ari(fit(A, ordered=True).labels, labels) > ari(fit(A).labels, labels) - 0.05


def paired(seed, condition):
    generator, subjects = default_rng(seed), np.arange(20) // 2
    logs = effects(generator, subjects, 0.3) + effects(generator, np.arange(20) % 2, condition)
    return counts_with(logs, generator), {"subject": subjects.astype(str)}


def test_pairs_less_their_subjects_are_groups_only_if_a_condition_differs():
    for seed in range(5):
        W, known = paired(seed, 0)
        assert fit(W, adjust=known).structure == "one population"
        asked = fit(W, adjust=known, n_clusters=2)
        assert (asked.structure, asked.n_clusters) == ("one population", 2)
        W, known = paired(seed, 0.2)
        assert ari(fit(W, adjust=known).labels, np.arange(20) % 2) == 1


def test_subjects_are_not_grouped_by_their_number_of_scans():
    subjects = np.repeat(range(30), [1] * 15 + [10] * 15)
    for generator in map(default_rng, range(20)):
        loadings = generator.normal(0, 0.5, (20, 4))
        x = [
            loadings @ generator.normal(size=(4, 100)) + generator.normal(size=(20, 100))
            for _ in subjects
        ]
        assert fit(np.array(list(map(np.corrcoef, x))), subjects=subjects).n_clusters == 1
