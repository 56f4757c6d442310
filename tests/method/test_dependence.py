"""Holding out, shuffling, and the least squares of `adjust`, against naive versions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from benchmarks.designs import autoregressive
from nhc_accel.method.autocorrelation import innovations, period_of, persistence, recoloured
from nhc_accel.method.clusters import members_of
from nhc_accel.method.dependence import Dependence
from nhc_accel.result.held_out import _without_each_part
from nhc_accel.rows.adjusting import Nuisances


def one_series(length, memory=1):
    return Dependence(np.zeros(length, int), np.zeros(length, int), np.arange(length), memory)


def test_independent_networks_are_permuted():
    values = np.arange(8.0)[:, None]
    copies = Dependence.of_units(np.arange(8)).shuffled(values, 50, np.random.default_rng(0))
    assert (np.sort(copies, axis=1) == values).all()
    assert len(np.unique(copies[:, :, 0], axis=0)) > 45


def test_subjects_swap_their_means_and_keep_their_own_deviations():
    units = np.array([0, 1, 2, 0, 1, 2])
    values = np.array([9.0, 18, 27, 11, 22, 33])[:, None]
    for copy in Dependence.of_units(units).shuffled(values, 20, np.random.default_rng(0)):
        pairs = copy.reshape(2, 3)
        assert sorted(pairs.mean(axis=0)) == [10, 20, 30]
        assert np.ptp(pairs, axis=0).tolist() == [2, 4, 6]


@pytest.mark.parametrize("rho", [0, 0.5, 0.9])
def test_a_shuffled_series_keeps_its_autocorrelation_in_any_order(rho):
    generator = np.random.default_rng(1)
    steps = generator.permutation(3000)
    values = autoregressive(generator, 3000, rho, 1)[steps]
    dependence = Dependence(np.zeros(3000, int), np.zeros(3000, int), steps)
    copy = dependence.shuffled(values, 1, generator)[0, :, 0]
    in_order = copy[steps.argsort()]
    assert np.corrcoef(in_order[1:], in_order[:-1])[0, 1] == pytest.approx(rho, abs=0.08)
    assert abs(np.corrcoef(copy, values[:, 0])[0, 1]) < 0.2


def test_recolouring_undoes_the_innovations():
    courses, rho = np.random.default_rng(0).normal(size=(30, 2)), np.array([0, 0.7])
    assert_allclose(recoloured(innovations(courses, np.array([0]), rho)[None], rho)[0], courses)


def test_a_slow_wave_under_noise_counts_as_slow():
    generator = np.random.default_rng(0)
    noisy = autoregressive(generator, 5000, 0.95, 1) + generator.normal(size=(5000, 1))
    assert persistence(noisy - noisy.mean(), np.zeros(5000, int))[0] > 0.85


def test_one_recording_is_held_out_in_stretches():
    dependence = one_series(12, memory=3)
    assert np.flatnonzero(~dependence.are_independent()[5]).tolist() == [3, 4, 5, 6, 7]
    drawn = dependence.subsample(0.5, np.random.default_rng(0))
    assert sorted(np.bincount(drawn // 3, minlength=4)) == [0, 0, 3, 3]


def test_the_variogram_shows_a_week_through_gaps():
    steps = np.delete(np.arange(70), [3, 20, 21, 50])
    points = np.eye(7)[steps % 7] + (steps[:, None] % 7 > 4)
    dependence = Dependence(0 * steps, 0 * steps, steps)
    assert period_of(dependence.variogram(cdist(points, points))) == 7


@pytest.fixture
def model():
    """Sites, subjects that are nested in them, and a quantity."""
    generator, subjects = np.random.default_rng(0), np.arange(36) // 3
    values = {
        "site": (subjects // 4).astype(str),
        "subject": subjects.astype(str),
        "motion": generator.normal(size=36),
    }
    return values, generator.normal(size=(36, 5))


def dense_design(values):
    return pd.get_dummies(pd.DataFrame(values)).assign(mean=1).to_numpy(float)


@pytest.mark.parametrize("names", [["site", "subject", "motion"], ["motion"], ["site"]])
def test_least_squares_within_batches_equal_the_dense_ones(model, names):
    values, X = {name: model[0][name] for name in names}, model[1]
    nuisances, Z = Nuisances(values), dense_design(values)
    hat = Z @ np.linalg.pinv(Z)
    effects = nuisances.least_squares_weights(np.zeros(36, bool)) @ X
    assert_allclose(X - nuisances.covariates() @ effects, X - hat @ X + X.mean(axis=0), atol=1e-9)
    assert_allclose(nuisances.hat_matrix(np.arange(36)), hat, atol=1e-9)
    assert nuisances.rank == np.linalg.matrix_rank(Z)


def test_held_out_residuals_equal_those_of_refits(model):
    values, X = model
    Z = dense_design({name: values[name] for name in ("site", "motion")})
    hat = Z @ np.linalg.pinv(Z)
    residuals, parts = X - hat @ X, members_of(np.arange(36) // 3)
    found = _without_each_part(residuals @ residuals.T, hat, parts)
    for part in parts:
        rest = np.setdiff1d(range(36), part)
        refitted = X - Z @ np.linalg.lstsq(Z[rest], X[rest])[0]
        naive = cdist(refitted[part], refitted[rest], "sqeuclidean")
        assert_allclose(found[np.ix_(part, rest)], naive, atol=1e-9)
