"""Every method that a kernel set overrides gives the portable result on NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import linkage
from scipy.sparse import csc_array
from scipy.spatial.distance import pdist, squareform

from nhc_accel.backends import select_backend, to_host
from nhc_accel.kernels import Kernels, Recipe, choose_backend
from nhc_accel.kernels.portable.ward import unmerged
from nhc_accel.method.ward import Dendrogram, ward
from nhc_accel.rows.local import LocalRows
from nhc_accel.rows.tiers import allocate_tiers
from tests.helpers import random_networks, random_weights

PORTABLE = replace(select_backend(), kernel_set=Kernels, host_kernel_set=Kernels)
N = 37
PAIRS = N * (N - 1) // 2
A, W = random_networks(9, N), random_weights(5, N)
PACKED, PACKED_WEIGHTS = map(PORTABLE.kernels.pack, (A, W))
SIZES = [1, 3, 5, 300]
SUMS = np.stack([PACKED[np.arange(g) % 9].sum(axis=0, dtype=np.int32) for g in SIZES])
RECIPES = [Recipe(3 + k, g, g) for k, g in enumerate(SIZES)]
SETS = [np.array([0, 2, 3]), np.array([4]), np.arange(5)]
POINTS = np.random.default_rng(0).normal(size=(1100, 5))
# Directed and signed, with loops, rounding noise, an isolated node and an empty network.
ODD = np.stack([np.triu(W[0]) - W[1] + np.eye(N), A[0] + 1e-9 * W[2], W[3], 0 * W[0]])
ODD[2, 4] = ODD[2, :, 4] = 0
# The least eigenvalues are 0, -0.1, -0.25 and -2: two are raised, and one has no Cholesky factor.
SINGULAR = np.corrcoef(np.random.default_rng(0).normal(size=(131, 130)))
CORRELATIONS = PORTABLE.kernels.pair_means(np.multiply.outer([1, 1.1, 1.25, 3], SINGULAR))
SHRUNK = (np.multiply.outer([0.75, 9], SINGULAR[:50, :50] - np.eye(50)) + np.eye(50)).astype("f4")
WARD = ward(W[0], PORTABLE)
CLUSTERS = unmerged(1 + np.arange(90) % 3)
SPARSE = POINTS.reshape(50, -1) * (
    np.random.default_rng(1).random((50, 110)) < np.linspace(0, 0.2, 110)
)
WORDS = np.random.default_rng(0).integers(2**64, size=(3, 4), dtype=np.uint64)
APART = squareform(pdist(POINTS[:90]))


def stored(rows, backend):
    room = {"device_bytes": 0 if backend.on_host else 2**30, "host_bytes": 2**30}
    store = LocalRows(
        allocate_tiers(rows.shape, rows.dtype, backend, **room), rows.shape, rows.dtype, backend
    )
    store.write(0, backend.asarray(rows))
    return store


def cuts_of(dendrogram):
    """The heights, and who shares a cluster with the first point at some cuts."""
    together = [(x := dendrogram.labels(count)) == x[0] for count in (2, 5, 40)]
    return np.concatenate([dendrogram.heights, *together])


def rescaled(kernels, put, squared):
    lengths, out = (POINTS[:90] ** 2).sum(axis=1), put(np.empty((90, 90)))
    kernels.rescale_residuals(put(APART), lengths, lengths**-0.25, 1e-12, squared, out)
    return out


def unit(vector):
    return vector / np.linalg.norm(vector)


# Each method's calls, given a set `k` and a function that moves an array to its back end.
CALLS = {
    "pack": lambda k, put: [k.pack(put(A)), k.pack(put(W))],
    "unpack": lambda k, put: [k.unpack(put(x)) for x in (PACKED, PACKED_WEIGHTS, SUMS)],
    "pack_simple": lambda k, put: [
        PACKED if (rows := k.pack_simple(put(A.astype(float)))) is None else rows,
        k.pack_simple(put(W)) is None,
    ],
    "draw_edges": lambda k, put: [k.draw_edges(WORDS, put(PACKED_WEIGHTS / W.max()), SETS[0])],
    "small_inverses": lambda k, put: [k.small_inverses(put(SHRUNK))],
    "max_difference": lambda k, put: [k.max_difference(put(x @ x)) for x in (W, A.astype("f4"))],
    "smooth": lambda k, put: [
        k.smooth(put(PACKED), [Recipe(7, 1)] * 9),
        k.smooth(put(SUMS[:3]), RECIPES[:3]),
        k.smooth(put(SUMS), RECIPES),
        k.smooth(put(PACKED_WEIGHTS), [Recipe(N - 2, None, 2)] * 5),
    ],
    "traces": lambda k, put: [k.traces(put(SUMS), RECIPES), k.traces(put(SUMS[:2]), RECIPES[:2])],
    "sums": lambda k, put: [k.sums(stored(x, k.backend), SETS) for x in (PACKED, PACKED_WEIGHTS)],
    "centred_gram": lambda k, put: [
        k.centred_gram(stored(x, k.backend), pairs, lambda count: None)
        for x, pairs in ((PACKED, PAIRS), (PACKED_WEIGHTS, PAIRS), (POINTS.T[:, :99].copy(), 70))
    ],
    "degrees": lambda k, put: [k.degrees(put(x)) for x in (PACKED, PACKED_WEIGHTS)],
    "profiles": lambda k, put: [
        k.profiles(put(x), POINTS[:N, :4]) for x in (PACKED, PACKED_WEIGHTS)
    ],
    "combinations": lambda k, put: [
        k.combinations(stored(x, k.backend), SETS[0], POINTS[:2, :3])
        for x in (PACKED, PACKED_WEIGHTS)
    ],
    "tally": lambda k, put: [
        *(y for x in (A, W, ODD, ODD[:, :8, :8], ODD[:, :3, :3]) for y in k.tally(put(x), False)),
        *(k.tally(put(x), True)[0] for x in (ODD, ODD[:, :5], ODD[:, :, :5])),
    ],
    "scaled": lambda k, put: [
        k.scaled(put(ODD[:, 1] * size), roots, 30) for roots in (True, False) for size in (1, 1e200)
    ],
    "shrunk_inverses": lambda k, put: [
        k.shrunk_inverses(put(CORRELATIONS[:count])) for count in (2, 4)
    ],
    "running_minimum": lambda k, put: [k.running_minimum(put(W[0].copy() - W[1]))],
    "cut_silhouettes": lambda k, put: [k.cut_silhouettes(put(W[0]), WARD.order, WARD.splits[:30])],
    "rescale_residuals": lambda k, put: [rescaled(k, put, squared) for squared in (False, True)],
    "ward_merges": lambda k, put: [cuts_of(Dendrogram(k.ward_merges(put(APART))))],
    "ward_rounds": lambda k, put: k.ward_rounds(put(APART**2), put(CLUSTERS.copy()), 3),
    "rare_products": lambda k, put: [k.rare_products(csc_array(SPARSE))],
    "order_statistic": lambda k, put: [k.order_statistic(put(W), 30)],
    "gather": lambda k, put: [k.gather(put(W[0]), SETS[0], SETS[2])],
    "times_symmetric": lambda k, put: [k.times_symmetric(put(POINTS.T), put(POINTS @ POINTS.T))],
    "orthonormal": lambda k, put: [abs(k.orthonormal(put(POINTS.T[:count]))) for count in (1, 5)],
    "top_vector": lambda k, put: [unit(k.top_vector(put(x), W[1, 0])) for x in (W[0], np.eye(N))],
}


@pytest.mark.filterwarnings("ignore:.* encountered in:RuntimeWarning")
@pytest.mark.parametrize("method", CALLS)
def test_a_set_gives_the_portable_result(target, method):
    with target.backend.activate():
        found = CALLS[method](target.backend.kernels, target.put)
    for value, expected in zip(found, CALLS[method](PORTABLE.kernels, np.asarray), strict=True):
        single = method in ("scaled", "shrunk_inverses", "small_inverses")
        rtol, atol = (1e-3, 1e-4) if single else (1e-9, 1e-11)
        assert_allclose(to_host(value), expected, rtol=rtol, atol=atol)


def test_shrunk_inverses_match_their_definition(target):
    values, vectors = np.linalg.eigh(PORTABLE.kernels.unpack(CORRELATIONS) + np.eye(131))
    expected = -(vectors / (0.75 * np.maximum(values, -0.2) + 0.25)[:, None]) @ vectors.mT
    with target.backend.activate():
        found = to_host(target.backend.kernels.shrunk_inverses(target.put(CORRELATIONS)))
    assert_allclose(found, PORTABLE.kernels.pair_means(expected), atol=2e-4)


def test_the_sparse_gram_matrix_is_the_dense_one(target):
    with target.backend.activate():
        found = target.backend.kernels.sparse_gram(csc_array(SPARSE).tocsr())
    assert_allclose(to_host(found), SPARSE @ SPARSE.T, atol=1e-12)


def test_no_override_goes_unchecked(target):
    own_classes = [x for x in type(target.backend.kernels).__mro__[:-1] if x is not Kernels]
    overridden = {
        name for x in own_classes for name in vars(x) if callable(vars(Kernels).get(name))
    }
    assert overridden <= CALLS.keys() | {"__init__"}


@pytest.mark.parametrize(("n", "density"), [(3, 0.7), (64, 0.5), (65, 0.5), (130, 0.5), (300, 1)])
def test_degrees_and_profiles_at_the_ends_of_vectors_and_bytes(n, density):
    kernels, basis = choose_backend().kernels, np.random.default_rng(n).normal(size=(n, 7))
    for stack in (random_networks(2, n, density), -random_weights(2, n).astype(np.float32)):
        cores = (basis.T @ stack @ basis).reshape(2, -1)
        expected = np.hstack([cores, stack.sum(axis=2, dtype=float)])
        assert_allclose(kernels.profiles(kernels.pack(stack), basis), expected, atol=1e-8)


@pytest.mark.parametrize("size", [2, 3, 70, 301])
@pytest.mark.parametrize("values", [2, 4, 1000])
def test_wards_merges_are_scipys_even_among_ties(size, values):
    apart = pdist(np.random.default_rng(size).integers(values, size=(size, 4)))
    expected = Dendrogram(linkage(apart, "ward")[:, :3])
    found = Dendrogram(choose_backend().kernels.ward_merges(np.triu(squareform(apart))))
    assert_array_equal(found.heights, expected.heights)
    assert_array_equal(found.order, expected.order)
    assert_array_equal(found.splits, expected.splits)


@pytest.mark.parametrize("values", [1, 3, 10**6])
def test_merges_in_rounds_keep_the_scatter_even_among_ties(target, values):
    """Half the squared heights of Ward's merges add up to the scatter within any cut."""
    points = np.random.default_rng(0).integers(values, size=(60, 3)).astype(float)
    with target.backend.activate():
        merges = Kernels.ward_merges(target.backend.kernels, target.put(squareform(pdist(points))))
    for count in (1, 5, 30):
        labels = Dendrogram(merges).labels(count)
        within = sum(
            np.var(points[labels == k], axis=0).sum() * (labels == k).sum() for k in range(count)
        )
        assert np.sum(merges[: 60 - count, 2] ** 2) / 2 == pytest.approx(
            within, rel=1e-12, abs=1e-9
        )
