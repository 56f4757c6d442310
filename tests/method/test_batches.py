"""The mathematics gives for a batch of populations what it gives for each alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nhc_accel.backends import to_host
from nhc_accel.method.clusters import padded_blocks
from nhc_accel.method.distances import (
    classical_scaling,
    distances_from_gram,
    residual_distances,
    squared_residuals,
)
from nhc_accel.method.splits import SPLITS, spectral_split, spectral_splits

POINTS = np.random.default_rng(0).normal(size=(2, 3, 11, 5))
CENTRED = POINTS - POINTS.mean(axis=-2, keepdims=True)


def distances_of(points):
    return np.linalg.norm(points[..., :, None, :] - points[..., None, :, :], axis=-1)


def test_distances_from_gram(target):
    found = distances_from_gram(target.put(POINTS @ POINTS.mT), 0.5, target.backend)
    assert_allclose(to_host(found), distances_of(POINTS) / 2, atol=1e-12)


def test_classical_scaling(target):
    found = classical_scaling(target.put(distances_of(POINTS)), target.backend)
    assert_allclose(to_host(found), CENTRED @ CENTRED.mT, atol=1e-12)


@pytest.mark.parametrize("squared", [False, True])
def test_residual_distances(target, squared):
    """This one takes no batch."""
    damped = CENTRED / np.sqrt(np.linalg.norm(CENTRED, axis=-1, keepdims=True))
    D, backend = target.put(distances_of(POINTS)[0, 0]), target.backend
    found = residual_distances(D, squared_residuals(D, backend), 0.5, backend, squared=squared)
    assert_allclose(to_host(found), distances_of(damped)[0, 0] ** (1 + squared), atol=1e-12)


@pytest.mark.parametrize("split", SPLITS)
def test_spectral_split(target, split):
    D = distances_of(POINTS)
    matrices = -D
    if split == "laplacian":
        matrices += np.eye(11) * D.sum(axis=-1, keepdims=True)
    vectors = np.linalg.eigh(matrices)[1][..., -1]
    expected = np.sign(vectors) != np.sign(vectors[..., :1])
    assert_array_equal(spectral_split(target.put(D.copy()), split, target.backend), expected)
    assert_array_equal(spectral_split(target.put(D[1, 2]), split, target.backend), expected[1, 2])


@pytest.mark.parametrize("split", SPLITS)
def test_padded_groups_split_as_each_alone(target, split):
    backend = target.backend
    D = distances_of(POINTS[0])
    # The third population's distances are all equal, so its top eigenvalue is repeated.
    D[2] = 1 - np.eye(11)
    places = np.array([1, 0, 1, 2])
    members = [np.arange(11), np.array([2, 9]), np.array([0, 3, 4, 7, 10]), np.arange(6)]
    blocks, is_member = padded_blocks(target.put(D), places, members, backend)
    sides, is_settled = spectral_splits(blocks, is_member, split, backend)
    assert is_settled.tolist() == [True, True, True, False]
    for place, own, side in zip(places[:3], members, sides, strict=False):
        block = target.put(D[place][np.ix_(own, own)])
        assert_array_equal(side[: len(own)], spectral_split(block, split, backend))
        assert not side[len(own) :].any()
