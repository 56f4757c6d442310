"""The leading eigenpairs of a symmetric matrix: dense when small, block Lanczos when large."""

from functools import lru_cache, partial, reduce
from operator import add
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.maths.diagonals import add_to_diagonal

DENSE_LIMIT = 200
# Basis sizes at which the residual is read. Each reading waits for the device.
_CHECKPOINTS = (16, 32, 64, 128, 192, 288, 432)
_SUBSPACE_STEPS, _SPARE_VECTORS = 5, 4
# Radians for each standard deviation of a node's traits.
_WAVES = 10
_NODES_WORTH_THREADS = 512


@lru_cache(maxsize=64)
def _start_vectors(size: int, count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((count, size))


def leading_eigenpairs(
    matrix: Array, count: int, backend: Backend, *, seed: int = 0, tolerance: float = 1e-10
) -> tuple[Array, Array]:
    """The `count` largest eigenvalues, descending, and their vectors as columns."""

    def solve(placed: Array, where: Backend) -> tuple[Array, Array]:
        return _lanczos(placed, count, where, seed, tolerance) or _dense(placed, count, where)

    values, vectors = backend.with_matrix(solve, matrix)
    return values, vectors


def _dense(matrix: Array, count: int, backend: Backend) -> tuple[Array, Array]:
    if isinstance(matrix, np.ndarray) and len(matrix) > DENSE_LIMIT:
        return few_eigenpairs(matrix, count)
    values, vectors = backend.linalg("eigh", matrix)
    return backend.xp.flip(values[-count:]), backend.xp.flip(vectors[:, -count:], axis=1)


def few_eigenpairs(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`leading_eigenpairs` of a NumPy matrix, straight from LAPACK, for speed."""
    import scipy.linalg

    lapack, size = scipy.linalg.lapack, len(matrix)
    if size > 4 * count > 0:
        values, vectors, found, _, failed = lapack.dsyevx(
            matrix.T, range="I", il=size - count + 1, iu=size
        )
        if found == count and not failed:
            return values[count - 1 :: -1], vectors[:, count - 1 :: -1]
    values, vectors, failed = lapack.dsyevd(matrix.T)
    if failed:
        values, vectors = np.linalg.eigh(matrix)
    return values[: -count - 1 : -1], vectors[:, : -count - 1 : -1]


def is_bounded_by(matrix: Array, bound: float, backend: Backend) -> bool:
    """Whether all eigenvalues are surely below `bound`. That takes one factorisation, where finding
    the largest among many that are alike takes dozens of steps."""
    shifted = -matrix
    add_to_diagonal(shifted, backend.zeros(matrix.shape[:1]) + float(bound), backend)
    try:
        backend.linalg("cholesky", shifted)
    except (np.linalg.LinAlgError, RuntimeError):
        # The second is how Torch says that a matrix is not definite.
        return False
    return True


def leading_vector(matrix: Array, backend: Backend, *, seed: int = 0) -> np.ndarray:
    """An eigenvector of the largest eigenvalue, on the host.

    For a repeated eigenvalue it is the start vector's projection on the eigenspace, which is
    what Lanczos finds too, so the answer does not depend on the solver.
    """
    matrix = backend.asarray(matrix, backend.real)
    pairs = _lanczos(matrix, 1, backend, seed, 1e-10)
    if pairs is not None:
        return to_host(pairs[1][:, 0])
    return backend.kernels.top_vector(matrix, _start_vectors(matrix.shape[0], 1, seed)[0])


def _next_block(image: Array, basis: Array, backend: Backend) -> Array:
    """Orthonormal rows for what `image` adds to the span of `basis`."""
    columns = basis.T
    # Twice: once the Krylov space is exhausted, the first pass leaves only rounding noise.
    for _ in range(2):
        image = backend.kernels.orthonormal(image - (image @ columns) @ basis)
    return image


def _lanczos(
    matrix: Array, count: int, backend: Backend, seed: int, tolerance: float
) -> tuple[Array, Array] | None:
    """None if the matrix is small, or the residual stays above `tolerance` x its norm."""
    xp, kernels, size = backend.xp, backend.kernels, matrix.shape[0]
    most = min(_CHECKPOINTS[-1], size // 2) // count * count
    if size <= DENSE_LIMIT or most < 3 * count:
        return None
    tolerance = max(tolerance, 64 * backend.epsilon)
    basis = kernels.orthonormal(backend.asarray(_start_vectors(size, count, seed), backend.real))
    images = [image := kernels.times_symmetric(basis, matrix)]
    for target in sorted({min(most, max(target, 3 * count)) for target in _CHECKPOINTS}):
        while basis.shape[0] < target:
            block = _next_block(image, basis, backend)
            basis = xp.concat([basis, block], axis=0)
            images.append(image := kernels.times_symmetric(block, matrix))
        images = [xp.concat(images, axis=0)]
        projected = np.asarray(to_host(basis @ images[0].T), np.float64)
        values, rotation = few_eigenpairs(projected, count)
        top, mixing = (backend.asarray(x, backend.real) for x in (values[:, None], rotation.T))
        vectors = mixing @ basis
        both = xp.stack([mixing @ images[0] - top * vectors, vectors])
        residuals, lengths = to_host(xp.linalg.vector_norm(both, axis=2))
        # The diagonal shows a large negative eigenvalue, which is not worth solving for.
        norm = max(values[0], -projected.diagonal().min())
        if residuals.max() <= tolerance * norm and lengths.min() > 0.5:
            return top[:, 0], vectors.T
    return None


def _start_from_the_nodes(matrices: Any, count: int, seed: int) -> np.ndarray:
    """Random waves over what each node's edges add up to, and so the same in any order of nodes."""
    squares = reduce(add, (matrix * matrix for matrix in matrices)).astype(np.float64)
    strengths = squares.sum(axis=1)
    traits = np.stack([np.sqrt(strengths), squares @ strengths], axis=1)
    spreads = traits.std(axis=0) + 1e-6 * traits.max(axis=0) + 1e-300
    draws = _start_vectors(3, count, seed)
    return np.cos(
        _WAVES * (traits - traits.mean(axis=0)) / spreads @ draws[:, :2].T + np.pi * draws[:, 2]
    )


def _times_twice(basis: np.ndarray, matrix: Any) -> np.ndarray:
    return matrix @ (matrix @ basis)


def dominant_basis(
    matrices: Any, count: int, seed: int, backend: Backend, *, by_position: bool = True
) -> np.ndarray:
    """Orthonormal columns near the top eigenvectors of the sum of symmetric matrices' squares.

    `matrices` are float32, dense or sparse. A few steps of subspace iteration find the vectors that
    stand out. The others are noise, and depend on the start. Unless that is drawn `by_position`, it
    follows the nodes wherever they stand.
    """
    from scipy.linalg.lapack import dgeqrf, dorgqr

    size = matrices[0].shape[0]
    count = min(count, size)
    width = min(size, count + _SPARE_VECTORS)
    basis = (
        _start_vectors(size, width, seed).T
        if by_position
        else _start_from_the_nodes(matrices, width, seed)
    )
    for _ in range(_SUBSPACE_STEPS):
        squared = partial(_times_twice, basis.astype(np.float32))
        parts = backend.map(squared, matrices, parallel=size >= _NODES_WORTH_THREADS)
        images = np.sum(parts, axis=0, dtype=np.float64)
        # A little of the old basis keeps the new one whole where the rank is lower.
        factors, scales, _, _ = dgeqrf(images + (1e-7 * np.abs(images).max() + 1e-30) * basis)
        basis = dorgqr(factors, scales)[0]
    mapped = np.vstack([matrix @ basis.astype(np.float32) for matrix in matrices])
    return basis @ few_eigenpairs(mapped.T @ mapped, count)[1]
