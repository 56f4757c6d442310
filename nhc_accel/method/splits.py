"""Dividing a group of networks. A split in two is a NumPy mask that is True on branch 1."""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.method.distances import add_to_diagonal
from nhc_accel.method.eigen import leading_vector, leading_vectors_by_squaring
from nhc_accel.method.ward import ward

SPLITS = ("distance", "laplacian")
_TWO_MEANS_STEPS = 12


def oriented(side: np.ndarray) -> np.ndarray:
    """The same split with the first network on branch 0."""
    return side != side[0]


def spectral_split(distances: Array, split: str, backend: Backend, *, seed: int = 0) -> np.ndarray:
    """The paper's split: (..., m) masks from (..., m, m) `distances`, which are overwritten.

    It takes the signs of the eigenvector of the largest eigenvalue: of -D for "distance", and of
    diag(D 1) - D for "laplacian".
    """
    distances *= -1.0
    if split == "laplacian":
        add_to_diagonal(distances, -backend.xp.sum(distances, axis=-1), backend)
    return _sides(leading_vector(distances, backend, seed=seed), backend)


def spectral_splits(
    distances: Array, is_member: Array, split: str, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """`spectral_split` of (b, g, g) `distances` that are padded with zeros, by products alone.

    `is_member` is (b, g), and False for padding. Returns the (b, g) masks, and whether each is
    settled. One is not if its two largest eigenvalues are too close to be told apart that way.
    """
    xp = backend.xp
    # Both matrices are made positive semidefinite, which the Laplacian is already. Adding the
    # largest row sum to the diagonal of -D does that (Gershgorin), and moves no eigenvector.
    diagonal = xp.sum(distances, axis=-1)
    if split == "distance":
        diagonal = xp.where(is_member, xp.max(diagonal, axis=-1, keepdims=True), 0.0)
    matrices = backend.eye(distances.shape[-1]) * diagonal[:, None, :] - distances
    vectors, is_settled = leading_vectors_by_squaring(matrices, backend)
    return _sides(vectors, backend), is_settled


def _sides(vectors: np.ndarray, backend: Backend) -> np.ndarray:
    # A solver may give either sign. Branch 0 gets the first entry that is clearly not zero, and
    # any that are zero but for rounding.
    sizes = np.abs(vectors)
    rounding = sizes.max(axis=-1, keepdims=True) * max(1e-9, 8 * backend.epsilon)
    first_clear = (sizes > rounding).argmax(axis=-1, keepdims=True)
    signs = np.sign(np.take_along_axis(vectors, first_clear, axis=-1))
    return signs * vectors < -rounding


def ward_split(distances: Array, backend: Backend) -> np.ndarray:
    """The two groups that Ward's method merges last."""
    return oriented(ward(distances, backend).labels(2) > 0)


def two_means(
    points: Array, starts: np.ndarray, backend: Backend, *, is_gram: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Lloyd's k-means steps for two clusters, from each of the (s, g) splits in `starts`.

    `points` is (g, d) with a mean of zero or, with `is_gram`, their (g, g) Gram matrix. Returns the
    (s, g) splits and their between-branch sums of squares. The number of steps is fixed, so that
    a device is never waited for between them.
    """
    xp = backend.xp
    size = starts.shape[1]

    def with_branch_one(sides: Array) -> tuple[Array, Array, Array]:
        """For the sum S of branch 1's points: each <x, S>, then ||S||^2, then the branch's size."""
        products = sides @ points if is_gram else (sides @ points) @ points.T
        norm = xp.sum(products * sides, axis=1, keepdims=True)
        return products, norm, xp.sum(sides, axis=1, keepdims=True)

    sides = backend.asarray(starts, backend.real)
    for _ in range(_TWO_MEANS_STEPS):
        products, norm, count = with_branch_one(sides)
        # The two means are S / count and -S / (size - count), and this is their midpoint.
        midpoint = norm * (1 / count - 1 / (size - count)) / 2
        moved = xp.astype(products > midpoint, backend.real)
        new_count = xp.sum(moved, axis=1, keepdims=True)
        sides = xp.where((new_count > 0) & (new_count < size), moved, sides)
    _, norm, count = with_branch_one(sides)
    between = norm * size / (count * (size - count))
    both = to_host(xp.concat([sides, between], axis=1))
    return both[:, :-1] > 0, both[:, -1]


def best_thresholds(scores: np.ndarray) -> np.ndarray:
    """For each column of centred (g, c) `scores`, its best 2-means split; as (c, g) masks.

    With S the sum of the k lowest scores, the between-branch scatter goes as S^2 / (k (g - k)).
    """
    columns = scores.T
    below = np.arange(1.0, len(scores))
    above = below[::-1]
    sums = np.sort(columns)[:, :-1].cumsum(axis=1)
    last_below = (sums * sums / (below * above)).argmax(axis=1)
    ranks = columns.argsort(kind="stable").argsort()
    return ranks > last_below[:, None]


def first_best(scores: np.ndarray) -> int:
    """The first position that reaches the maximum but for rounding, so that back ends agree."""
    return int(np.argmax(scores >= scores.max() - 1e-6 * abs(scores.max())))
