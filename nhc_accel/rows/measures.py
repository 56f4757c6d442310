"""What is measured on any `Rows` whose layout is known: distances, and features of each network."""

from functools import partial
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.constants import CONTRAST_BASIS
from nhc_accel.kernels import Layout
from nhc_accel.method.distances import distances_from_gram
from nhc_accel.method.eigen import dominant_basis
from nhc_accel.rows.interface import Rows
from nhc_accel.support.progress import Advance, no_progress


def distances_among(
    rows: Rows,
    layout: Layout,
    backend: Backend,
    *,
    single_precision: bool = False,
    advance: Advance = no_progress,
) -> Array:
    """D[r, s] = ||P_r - P_s||_F / n for the matrices P that the rows stand for, at m^2 n^2.

    With `single_precision`, dense float32 rows are multiplied in float32.
    """
    in_float32 = single_precision and rows.dtype == np.float32 and not layout.is_sparse
    gram = rows.gram(_counted_whole(layout), backend, single_precision=in_float32, advance=advance)

    converter = backend.for_matrix(rows.shape[0])
    distances = distances_from_gram(
        converter.asarray(gram, converter.real),
        layout.distance_scale,
        converter,
        # The products keep float32's rounding, wherever they are converted.
        single_precision=in_float32 or not backend.has_float64,
    )
    return backend.asarray(distances, backend.real)


def distances_within_each(stack: Array, layout: Layout, backend: Backend) -> Array:
    """`distances_among` for a (b, m, width) stack of float64 rows: (b, m, m), in a few launches."""
    grams = backend.kernels.centred_grams(stack, _counted_whole(layout))
    return distances_from_gram(grams, layout.distance_scale, backend)


def _counted_whole(layout: Layout) -> int:
    """How many of a row's first entries count whole.

    The diagonal of a smoothed triangle counts half, as in its matrix. A self-loop counts as a pair.
    """
    return layout.pairs if layout.is_triangle and not layout.has_loops else layout.width


def rough_products(
    rows: Rows, directions: np.ndarray, members: np.ndarray, backend: Backend
) -> np.ndarray:
    """X[members] @ directions.T, in float32. That takes under half the time of `Rows.products`."""
    columns = np.ascontiguousarray(directions.T, np.float32)
    return rows.map(partial(_times_columns, columns), members, backend, is_linear=True)


def _times_columns(columns: np.ndarray, block: Array, backend: Backend) -> Array:
    if not backend.owns(block):  # It is SciPy's.
        return block @ columns
    precision = backend.real if backend.rounds_float32_products else backend.xp.float32
    return backend.asarray(block, precision) @ backend.asarray(columns, precision)


def cores(
    rows: Rows, layout: Layout, members: np.ndarray, basis: np.ndarray, backend: Backend
) -> np.ndarray:
    """The core U^T A U of each member A in an (n, k) `basis` U, flattened: (members, k^2)."""
    return rows.map(partial(_cores_of_block, layout, basis), members, backend, is_linear=True)


def cores_in_contrasts(
    weights: np.ndarray,
    rows: Rows,
    layout: Layout,
    members: np.ndarray,
    seed: int,
    backend: Backend,
    *,
    by_position: bool,
) -> np.ndarray:
    """The members' `cores`, in the basis that their top principal components point to.

    A difference among a few nodes drowns among all the edges. But each component is itself a
    network, a contrast, whose leading eigenvectors point to those nodes. `weights` is (c, members):
    the scores on those components. `by_position` is as for `dominant_basis`.
    """
    holder = layout.holder_of_matrices(backend)
    contrasts, has_edges = layout.main_part(rows.combine(weights, members, backend), holder)
    of_those = dominant_basis(contrasts, CONTRAST_BASIS, seed, holder, by_position=by_position)
    basis = np.zeros((len(has_edges), of_those.shape[1]))
    basis[has_edges] = of_those
    return cores(rows, layout, members, basis, backend)


def _cores_of_block(layout: Layout, basis: np.ndarray, block: Array, backend: Backend) -> Array:
    return layout.profiles(basis, block, backend)[:, : basis.shape[1] ** 2]


def cores_and_degrees(
    rows: Rows, layout: Layout, members: np.ndarray, basis: np.ndarray, backend: Backend
) -> tuple[np.ndarray, Any]:
    """The members' `cores`, and their (members, n) degrees: a SciPy matrix if they are sparse."""
    profiles = rows.map(partial(layout.profiles, basis), members, backend)
    if layout.is_sparse:
        return profiles, rows.map(layout.degrees, members, backend)
    core_width = basis.shape[1] ** 2
    return profiles[:, :core_width], profiles[:, core_width:]
