"""The leading eigenpairs of a symmetric matrix: dense when small, block Lanczos when large."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.method.distances import add_to_diagonal

DENSE_LIMIT = 200
"""Up to this size, a full decomposition is faster than Lanczos' method."""
# Basis sizes at which the residual is read. Each reading waits for the device.
_CHECKPOINTS = (16, 32, 64, 128, 192, 288, 432)
# With a trace of 1, the top eigenvalue is at least 1 / g, and its 64th power cannot underflow.
_SQUARINGS_IN_A_ROUND = 6
# The power 2^24 parts eigenvalues that differ by two millionths.
_ROUNDS_OF_SQUARINGS = 4
_SETTLED = 1e-12
# Of a squared length, where the products were in float32.
_SINGLE_ROUNDING = 1e-10
_TIE_NOISE = 1e-4
_SHARED_DRAW = 200
_SUBSPACE_STEPS = 5
_SPARE_VECTORS = 4
# Radians for each standard deviation of a node's traits.
_WAVES = 10
_NODES_WORTH_THREADS = 512


def _start_vectors(size: int, count: int, seed: int) -> np.ndarray:
    """(count, size) standard normal numbers. They are shared, so never write to them."""
    # A shorter draw is the start of a longer one, so all the small ones of a fit share a draw.
    return _normals(max(size * count, _SHARED_DRAW), seed)[: size * count].reshape(count, size)


@lru_cache(maxsize=256)
def _normals(count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(count)


def leading_eigenpairs(
    matrix: Array, count: int, backend: Backend, *, seed: int = 0, tolerance: float = 1e-10
) -> tuple[Array, Array]:
    """The `count` largest eigenvalues of an (m, m) matrix, descending, and (m, count) vectors."""
    solver = backend.for_matrix(matrix.shape[0])
    matrix = solver.asarray(matrix, solver.real)
    pairs = _lanczos(matrix, count, solver, seed, tolerance)
    if pairs is None:
        pairs = _dense(matrix, count, solver)
    values, vectors = pairs
    return backend.asarray(values), backend.asarray(vectors)


def _dense(matrix: Array, count: int, backend: Backend) -> tuple[Array, Array]:
    if isinstance(matrix, np.ndarray) and len(matrix) > DENSE_LIMIT:
        return few_eigenpairs(matrix, count)
    values, vectors = backend.linalg("eigh", matrix)
    return backend.xp.flip(values[-count:]), backend.xp.flip(vectors[:, -count:], axis=1)


def few_eigenpairs(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`leading_eigenpairs` of a NumPy matrix, straight from LAPACK, for speed."""
    from scipy.linalg import lapack

    size = len(matrix)
    if 0 < 4 * count < size:
        values, vectors, found, _, failed = lapack.dsyevx(
            matrix.T, range="I", il=size - count + 1, iu=size
        )
        if found == count and not failed:
            return values[:count][::-1], vectors[:, :count][:, ::-1]
    values, vectors, failed = lapack.dsyevd(matrix.T)
    if failed:
        values, vectors = np.linalg.eigh(matrix)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def is_bounded_by(matrix: Array, bound: float, backend: Backend) -> bool:
    """Whether all eigenvalues are below `bound`, which is when bound I - matrix is definite.

    That takes one Cholesky factorisation. Finding the largest among many eigenvalues that are
    alike takes dozens of Lanczos steps.
    """
    shifted = -matrix
    add_to_diagonal(shifted, backend.zeros(matrix.shape[:1]) + float(bound), backend)
    try:
        factor = backend.linalg("cholesky", shifted)
    except (np.linalg.LinAlgError, RuntimeError):
        # Torch raises a RuntimeError for a matrix that is not definite.
        return False
    # Some releases of CUDA raise nothing, and leave NaN or the failed pivot on the diagonal.
    return bool(to_host(backend.xp.all(backend.xp.linalg.diagonal(factor) > 0)))


def leading_vector(matrix: Array, backend: Backend, *, seed: int = 0) -> np.ndarray:
    """An eigenvector of the largest eigenvalue: (..., m) NumPy from (..., m, m).

    For a repeated eigenvalue it is the start vector's projection on the eigenspace. Lanczos'
    method finds that too, so the answer does not depend on the solver.
    """
    matrix = backend.asarray(matrix, backend.real)
    if matrix.ndim == 2:
        pairs = _lanczos(matrix, 1, backend, seed, 1e-10)
        if pairs is not None:
            return to_host(pairs[1][:, 0])
    start = _start_vectors(matrix.shape[-1], 1, seed)[0]
    return backend.kernels.top_vector(matrix, start)


def are_worth_stacking(sizes: Sequence[int], backend: Backend) -> bool:
    """Whether the D of populations of these sizes are best formed and solved as one stack."""
    are_alike = len(sizes) > 1 and len(set(sizes)) == 1
    return are_alike and sizes[0] <= DENSE_LIMIT and backend.gains_from_stacking(sum(sizes))


def leading_vectors_by_squaring(matrices: Array, backend: Backend) -> tuple[np.ndarray, np.ndarray]:
    """A top eigenvector of each positive semidefinite matrix, and whether it is settled.

    `matrices` is (b, g, g) in float64, and the vectors are (b, g) NumPy. A high power of a matrix,
    divided by its trace, is v v^T for the top eigenvector v. That takes only products, whereas the
    libraries' batched solvers are slow beyond 32 x 32, and wait for the device.
    """
    xp = backend.xp

    def with_unit_trace(powers: Array) -> Array:
        return powers / xp.sum(xp.linalg.diagonal(powers), axis=-1)[:, None, None]

    powers = with_unit_trace(matrices)
    for _ in range(_ROUNDS_OF_SQUARINGS):
        for _ in range(_SQUARINGS_IN_A_ROUND):
            powers = powers @ powers
        powers = with_unit_trace(powers)

    # The squares of the eigenvalues add up to 1 only if one of them is all that is left.
    remainders = 1 - xp.sum(powers * powers, axis=(1, 2))
    # Each column is a multiple of v, and the one with the largest diagonal entry is the longest.
    longest = xp.argmax(xp.linalg.diagonal(powers), axis=-1)
    is_longest = backend.arange(powers.shape[-1]) == longest[:, None]
    vectors = xp.sum(xp.where(is_longest[:, None, :], powers, 0.0), axis=-1)
    both = to_host(xp.concat([vectors, remainders[:, None]], axis=1))
    return both[:, :-1], np.abs(both[:, -1]) < _SETTLED


def _next_block(image: Array, basis: Array, backend: Backend) -> Array:
    """Orthonormal rows for what `image` adds to the span of `basis`, by Gram-Schmidt."""
    columns = basis.T
    # Twice: once the Krylov space is exhausted, the first pass leaves only rounding noise.
    for _ in range(2):
        image = backend.kernels.orthonormal(image - (image @ columns) @ basis)
    return image


def _lanczos(
    matrix: Array, count: int, backend: Backend, seed: int, tolerance: float
) -> tuple[Array, Array] | None:
    """Block Lanczos with full reorthogonalisation, and Rayleigh-Ritz at each checkpoint.

    None if the matrix is small, or if a residual stays above `tolerance` times its norm.
    """
    xp = backend.xp
    kernels = backend.kernels
    size = matrix.shape[0]
    largest_basis = min(_CHECKPOINTS[-1], size // 2) // count * count
    if size <= DENSE_LIMIT or largest_basis < 3 * count:
        return None
    tolerance = max(tolerance, 64 * backend.epsilon)
    checkpoints = sorted({min(largest_basis, max(x, 3 * count)) for x in _CHECKPOINTS})

    # The basis is held as rows, and `images` is basis @ matrix in pieces.
    basis = kernels.orthonormal(backend.asarray(_start_vectors(size, count, seed), backend.real))
    image = kernels.times_symmetric(basis, matrix)
    images = [image]
    for checkpoint in checkpoints:
        while basis.shape[0] < checkpoint:
            block = _next_block(image, basis, backend)
            basis = xp.concat([basis, block], axis=0)
            image = kernels.times_symmetric(block, matrix)
            images.append(image)
        all_images = xp.concat(images, axis=0)
        images = [all_images]

        projected = np.asarray(to_host(basis @ all_images.T), np.float64)
        host_values, rotation = few_eigenpairs(projected, count)
        values = backend.asarray(host_values[:, None], backend.real)
        mixing = backend.asarray(rotation.T, backend.real)
        vectors = mixing @ basis
        errors = mixing @ all_images - values * vectors
        residuals, lengths = to_host(xp.linalg.vector_norm(xp.stack([errors, vectors]), axis=2))
        # The diagonal shows a large negative eigenvalue, which is not worth solving for.
        norm = max(host_values[0], -projected.diagonal().min())
        if residuals.max() <= tolerance * norm and lengths.min() > 0.5:
            return values[:, 0], vectors.T
    return None


def leading_pairs_by_products(
    times: Callable[[np.ndarray], np.ndarray], start: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Nearly the q largest eigenvalues of a symmetric (m, m) M, and their (m, q) vectors.

    This is block Lanczos from a (q, m) `start` (Musco and Musco 2015). Eigenvalues that stand out
    converge within a few `steps`, each of which calls `times` once for rows @ M.
    """
    count, size = start.shape
    block = start
    # Single precision halves the basis, and is far finer than a few steps can get.
    basis = np.empty((steps * count, size), np.float32)
    projected = np.zeros((steps * count, steps * count))
    for step in range(steps):
        own = slice(step * count, (step + 1) * count)
        block = _orthonormal_beside(block, basis[: own.start])
        basis[own] = block
        block = times(block)
        projected[own, : own.stop] = block.astype(np.float32) @ basis[: own.stop].T
    projected = np.tril(projected) + np.tril(projected, -1).T
    values, rotation = few_eigenpairs(projected, count)
    return values, (rotation.T.astype(np.float32) @ basis).T.astype(np.float64)


def start_from_a_trait(trait: np.ndarray, count: int, seed: int) -> np.ndarray:
    """(count, m) start vectors that are the same in any order of the m points.

    They are cosine waves over a `trait` of each point. A little noise parts points that tie.
    """
    low, middle, high = np.quantile(trait, [0.25, 0.5, 0.75])
    standardised = (trait - middle) / (high - low or 1)
    generator = np.random.default_rng(seed)
    frequencies = 2 * np.arange(1, count + 1)[:, None]
    waves = np.cos(frequencies * standardised + 2 * np.pi * generator.random((count, 1)))
    return waves + _TIE_NOISE * generator.standard_normal(waves.shape)


def _orthonormal_beside(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Orthonormal rows for what `rows` add to the span of `basis`; zeros where they add nothing."""
    for _ in range(2):
        rounding = _SINGLE_ROUNDING * np.vecdot(rows, rows).max()
        rows = rows - (rows.astype(np.float32) @ basis.T) @ basis
        squares, axes = np.linalg.eigh(rows @ rows.T)
        rows = (axes / np.sqrt(np.where(squares > rounding, squares, np.inf))).T @ rows
    return rows


def _start_from_the_nodes(
    matrices: list[Any], count: int, seed: int, backend: Backend
) -> np.ndarray:
    """(n, count) start vectors that are the same in any order of the nodes.

    Each is a random cosine wave over two traits of a node: its strength, and its neighbours'.
    """
    first, *others = (matrix * matrix for matrix in matrices)
    squares = sum(others, first)
    if backend.owns(squares):  # SciPy widens its matrices by itself.
        squares = backend.asarray(squares, backend.real)
    n = squares.shape[0]
    strengths = squares @ (backend.zeros((n,)) + 1)
    traits = to_host(backend.xp.stack([backend.xp.sqrt(strengths), squares @ strengths]))
    centred = traits - traits.sum(axis=1, keepdims=True) / n
    spreads = np.sqrt(np.vecdot(centred, centred) / n) + 1e-6 * traits.max(axis=1) + 1e-300
    draws = _start_vectors(3, count, seed)
    angles = (draws[:, :2] * (_WAVES / spreads)) @ centred
    return np.cos(angles + np.pi * draws[:, 2:]).T


def _times_twice(basis: Array, matrix: Any) -> Array:
    return matrix @ (matrix @ basis)


def dominant_basis(
    matrices: list[Any], count: int, seed: int, backend: Backend, *, by_position: bool = True
) -> np.ndarray:
    """(n, count) orthonormal NumPy columns near the top eigenvectors of the sum of M @ M.

    The `matrices` M are symmetric, (n, n) and float32: on the back end, or SciPy's if that is the
    host. A few steps of subspace iteration find the vectors that stand out. The others are noise,
    and depend on the start. With `by_position` that is drawn for each position, and otherwise it
    follows the nodes wherever they stand.
    """
    from scipy.linalg.lapack import dgeqrf, dorgqr

    size = matrices[0].shape[0]
    count = min(count, size)
    width = min(size, count + _SPARE_VECTORS)
    if by_position:
        basis = _start_vectors(size, width, seed).T
    else:
        basis = _start_from_the_nodes(matrices, width, seed, backend)
    for _ in range(_SUBSPACE_STEPS):
        times_square = partial(_times_twice, backend.asarray(basis.astype(np.float32)))
        parts = backend.map(times_square, matrices, parallel=size >= _NODES_WORTH_THREADS)
        images = to_host(sum(parts[1:], backend.asarray(parts[0], backend.real)))
        # A little of the old basis keeps the new one whole where the rank is lower.
        factors, scales, _, _ = dgeqrf(images + (1e-7 * np.abs(images).max() + 1e-30) * basis)
        basis = dorgqr(factors, scales)[0]
    narrow = backend.asarray(basis.astype(np.float32))
    mapped = to_host(backend.xp.concat([matrix @ narrow for matrix in matrices]))
    return basis @ few_eigenpairs(mapped.T @ mapped, count)[1]
