"""Euclidean distances from inner products, and inner products from distances."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans

_STRIP_ROWS = 256


def distances_from_gram(
    gram: Array, scale: float, backend: Backend, *, single_precision: bool = False
) -> Array:
    """D[r, s] = scale * sqrt(G[r, r] + G[s, s] - 2 G[r, s]), in place of G.

    `gram` is (..., m, m). Pass `single_precision` if its products were taken in float32.
    """
    xp = backend.xp
    norms = xp.asarray(xp.linalg.diagonal(gram), copy=True)
    rounding = _rounding(backend, single_precision)

    def convert(strip: slice) -> None:
        # BLAS need not round the two halves of a diagonal block alike.
        gram[..., strip, strip] = (gram[..., strip, strip] + gram[..., strip, strip].mT) / 2
        both_norms = norms[..., strip, None] + norms[..., None, :]
        squares = both_norms - 2 * gram[..., strip, :]
        squares = xp.where(squares > rounding * both_norms, squares, backend.zeros(()))
        gram[..., strip, :] = xp.sqrt(squares) * scale

    backend.map(convert, backend.strips(gram.shape[-1]))
    return gram


def distances_across(
    read_columns: Callable[[slice], tuple[Array, Array]],
    sizes: tuple[int, int],
    width: int,
    backend: Backend,
) -> tuple[Array, Array]:
    """D[r, s] = sqrt(mean((X[r] - Y[s])^2)), and whether every entry was finite.

    X and Y have `sizes` rows of `width` entries. `read_columns` gives some columns of both.
    """
    xp = backend.xp
    products = backend.zeros(sizes)
    x_norms = backend.zeros((sizes[0],))
    y_norms = backend.zeros((sizes[1],))
    for columns in spans(width, backend.work_bytes // (32 * sum(sizes))):
        X, Y = read_columns(columns)
        products += X @ Y.T
        x_norms += xp.vecdot(X, X)
        y_norms += xp.vecdot(Y, Y)
    both_norms = x_norms[:, None] + y_norms
    squares = both_norms - 2 * products
    squares = xp.where(squares > _rounding(backend) * both_norms, squares, 0.0)
    return xp.sqrt(squares / width), xp.all(xp.isfinite(both_norms))


def _rounding(backend: Backend, single_precision: bool = False) -> float:
    """A squared distance below this share of the two norms is set to 0, as equal rows must give."""
    if backend.has_float64 and not single_precision:
        return 2.0**-42
    return 2.0**-18


def squares_apart(gram: np.ndarray) -> np.ndarray:
    """Squared distances from a (K, K) Gram matrix. The diagonal is infinite, to find nearests."""
    norms = gram.diagonal()
    squares = norms[:, None] + norms - 2 * gram
    np.fill_diagonal(squares, np.inf)
    return squares


def gram_of_points(points: Any, backend: Backend) -> tuple[Array, Backend]:
    """X X^T for the rows of a NumPy or SciPy matrix, and the back end that holds it."""
    backend = backend.for_exact_matrix(points.shape[0])
    if not isinstance(points, np.ndarray):
        return backend.kernels.sparse_gram(points), backend
    X = backend.asarray(points, backend.real)
    return X @ X.T, backend


def classical_scaling(distances: Array, backend: Backend) -> Array:
    """G = -J (D * D) J / 2 with J = I - 11^T / m, in place of the (..., m, m) `distances`.

    G is the Gram matrix of points that have these distances and a mean of zero (Gower 1968).
    """
    xp = backend.xp
    distances *= distances
    means = xp.mean(distances, axis=-2)
    grand_mean = xp.mean(means, axis=-1, keepdims=True)
    distances -= means[..., :, None]
    distances -= (means - grand_mean)[..., None, :]
    distances *= -0.5
    return distances


def squared_residuals(distances: Array, backend: Backend) -> np.ndarray:
    """Each point's squared distance from the mean of all: (m,) NumPy from (m, m) `distances`.

    That is its mean squared distance to the points, less half the mean of those (Gower 1968).
    """
    xp = backend.xp
    strips = backend.strips(distances.shape[0])
    sums = backend.map(lambda strip: xp.vecdot(distances[strip, :], distances[strip, :]), strips)
    means = np.asarray(to_host(xp.concat(sums)), np.float64) / distances.shape[0]
    return means - means.mean() / 2


def residual_distances(
    distances: Array,
    squared_lengths: np.ndarray,
    power: float,
    backend: Backend,
    *,
    squared: bool,
    room: Array = None,
) -> Array:
    """The distances among the y = x / ||x||^power, for the residuals x of points at `distances`.

    A network's residual is the network less the mean of all. At `power` 1, only its direction
    counts. A residual of length zero stays zero.

    Args:
        squared_lengths: from `squared_residuals`.
        room: an (m, m) array to overwrite with the result, which spares a new one.
    """
    # Wide enough for long sums in float64, and too narrow to erase real distances in float32.
    rounding = max(2.0**-40, 16 * backend.epsilon)
    is_nonzero = squared_lengths > rounding * squared_lengths.max()
    scales = np.where(is_nonzero, squared_lengths, np.inf) ** (-power / 2)
    if room is None:
        room = backend.empty(tuple(distances.shape))
    backend.kernels.rescale_residuals(distances, squared_lengths, scales, rounding, squared, room)
    return room


def cosines_from_distances(distances: Array, norms: np.ndarray, backend: Backend) -> Array:
    """cos[r, s] = (N_r + N_s - D[r, s]^2) / (2 sqrt(N_r N_s)), in place of the (m, m) `distances`.

    N holds the points' squared `norms`. Points at the origin have a cosine of 1 with each other,
    and of 0 with all others.
    """
    xp = backend.xp
    is_zero = norms == 0
    position = backend.arange(len(norms))
    lengths = backend.asarray(norms)
    scales = backend.asarray(~is_zero / np.sqrt(norms + is_zero))
    # All points at the origin share the number -1, so each counts as the same point as the others.
    identity = xp.where(backend.asarray(is_zero), -1, position)

    def convert(strip: slice) -> None:
        block = distances[strip, :] * distances[strip, :] - lengths[strip, None] - lengths
        block *= scales[strip, None] / -2
        distances[strip, :] = xp.where(identity[strip, None] == identity, 1.0, block * scales)

    backend.map(convert, backend.strips(len(norms)))
    return distances


def add_to_diagonal(matrix: Array, values: Array, backend: Backend) -> None:
    """Adds (..., m) `values` to the diagonal of an (..., m, m) `matrix`, in place."""
    for strip in spans(matrix.shape[-1], _STRIP_ROWS):
        identity = backend.eye(strip.stop - strip.start)
        matrix[..., strip, strip] += identity * values[..., None, strip]


def level_diagonal(gram: Array, strength: float, backend: Backend) -> None:
    """Gives all points of a centred (g, g) Gram matrix the same norm, and centres it again.

    Centring puts 2 / g of the differences back. A `strength` of g / (g - 2) makes up for that.
    """
    xp = backend.xp
    size = gram.shape[0]
    excess = (xp.linalg.diagonal(gram) - xp.mean(xp.linalg.diagonal(gram))) * strength
    add_to_diagonal(gram, -excess, backend)
    gram += excess[:, None] / size
    gram += excess[None, :] / size
