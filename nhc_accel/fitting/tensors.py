"""For people who hold tensors: the rows that the default compares, and distances between rows.

Both return arrays on the input's back end, or on that of `backend` and `device`.
"""

from functools import partial
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.kernels import Layout, choose_backend
from nhc_accel.method.distances import distances_across, distances_from_gram
from nhc_accel.options import Options, Smoother
from nhc_accel.readers.input import InputNetworks, is_one_matrix
from nhc_accel.readers.opening import opened
from nhc_accel.rows.checking import NOT_FINITE, refuse_entries
from nhc_accel.rows.interface import Rows
from nhc_accel.rows.loading import InProcess
from nhc_accel.rows.prepared import smoothed_rows
from nhc_accel.rows.preparer import Preparer
from nhc_accel.rules import rule_for


def prepare(
    W: Any,
    *,
    weights: str = "auto",
    directed: bool | None = None,
    smoother: Smoother = "auto",
    self_loops: bool = False,
    backend: str | None = None,
    device: Any = None,
) -> Array:
    """Turn networks into the rows of numbers that the default rule compares.

    Their `pairwise_distances` are the fit's `distances`. Gradients are not kept.

    Takes time and memory m n^2, and time n^3 more for each network that is smoothed or is a
    correlation matrix.

    Args:
        W: the networks, as for `fit`.
        weights, directed, smoother, self_loops: as for `fit`.
        backend, device: as for `fit`.

    Returns:
        An (m, entries) array. It is float64 for smoothed 0/1 networks, and otherwise float32.

    Example:
        >>> W = nhc_accel.simulation.simulate(n=30, cluster_size=2).adjacency
        >>> rows = nhc_accel.prepare(W)
        >>> nhc_accel.pairwise_distances(rows[:3], rows).shape
        (3, 8)
    """
    given = {
        "weights": weights,
        "directed": directed,
        "smoother": smoother,
        "self_loops": self_loops,
    }
    options = Options.checked(given | {"backend": backend, "device": device})
    networks = opened(W)
    # The rows are returned as one dense array, so sparse networks are read as whole matrices too.
    networks.is_sparse = False
    place = InProcess.for_batch([networks], options)
    with (
        Preparer.fit_transform([networks], rule_for(options), None, options, place) as (_, batch),
        smoothed_rows(batch, options.progress) as (rows,),
    ):
        return _on_the_scale_of_distances(rows, batch[0].layout, batch[0].backend)


def _on_the_scale_of_distances(rows: Rows, layout: Layout, backend: Backend) -> Array:
    """An array of floats in which the root mean square difference of two rows is their D."""
    xp = backend.xp
    array = rows.take(np.arange(rows.shape[0]), backend)
    if array.dtype == xp.uint8:
        array = xp.astype(array, xp.float32)
    array *= layout.distance_scale * layout.width**0.5
    if layout.is_triangle and not layout.has_loops:
        # A pair stands twice in its matrix, and an entry of a smoothed diagonal once.
        array[:, layout.pairs :] *= 0.5**0.5
    return array


def pairwise_distances(
    P: Any, Y: Any = None, *, backend: str | None = None, device: Any = None
) -> Array:
    """Find the distance between each two matrices of a stack.

    It is the root mean square difference of their entries, `||P_r - P_s||_F / n`. Equal ones give
    exactly 0. Only one flag leaves the device, to report values that are not finite.

    Takes time m^2 n^2.

    Args:
        P: a stack of real matrices, or (m, entries) rows as from `prepare`.
        Y: a second stack. The distances are then between each of P and each of Y.
        backend, device: as for `fit`.

    Returns:
        The (m, m) distances, or (len(P), len(Y)), on the back end that did the work.

    Example:
        >>> P = np.stack([np.zeros((4, 4)), np.full((4, 4), 0.5)])
        >>> nhc_accel.pairwise_distances(P).tolist()
        [[0.0, 0.5], [0.5, 0.0]]
    """
    first = _matrices_or_rows(P)
    second = first if Y is None else _matrices_or_rows(Y)
    if (first.n, first.n_columns) != (second.n, second.n_columns):
        raise ValueError(
            f"Each of P has shape {(first.n, first.n_columns)} and each of Y "
            f"{(second.n, second.n_columns)}. Prepare both together."
        )
    chosen = choose_backend(backend, device, like=first.like)
    xp = chosen.xp
    entries = first.n * first.n_columns
    first_rows = _flattened(first, chosen)

    def read(rows: Array, columns: slice) -> Array:
        """These columns less those of P's first, so that what all share does not cost digits."""
        origin = chosen.asarray(first_rows[:1, columns], chosen.real)
        return chosen.asarray(rows[:, columns], chosen.real) - origin

    with chosen.activate(), np.errstate(invalid="ignore", over="ignore"):
        if Y is None:
            gram = chosen.kernels.gram(partial(read, first_rows), (first.m, entries))
            is_finite = xp.all(xp.isfinite(xp.linalg.diagonal(gram)))
            distances = distances_from_gram(gram, entries**-0.5, chosen)
        else:
            second_rows = _flattened(second, chosen)
            distances, is_finite = distances_across(
                lambda columns: (read(first_rows, columns), read(second_rows, columns)),
                (first.m, second.m),
                entries,
                chosen,
            )
        if not to_host(is_finite):
            _refuse_not_finite(first)
            _refuse_not_finite(second)
            raise ValueError("The entries are too large to square. Rescale them.")
        return distances


def _matrices_or_rows(given: Any) -> InputNetworks:
    """A row is taken as a matrix of one row."""
    if is_one_matrix(given) and hasattr(given, "__dlpack__"):
        return InputNetworks.of_batch(given[:, None, :])
    return opened(given, min_nodes=1)


def _flattened(matrices: InputNetworks, backend: Backend) -> Array:
    """A row for each matrix. They stay where they lie, so a large input goes up block by block."""
    everything = slice(0, matrices.m)
    if backend.owns(matrices.like):
        return backend.xp.reshape(matrices.batch(everything, backend), (matrices.m, -1))
    return matrices.host_batch(everything).reshape(matrices.m, -1)


def _refuse_not_finite(matrices: InputNetworks) -> None:
    for r in range(matrices.m):
        matrix = matrices.host_batch(slice(r, r + 1))[0]
        refuse_entries(matrices, r, matrix, ~np.isfinite(matrix), NOT_FINITE)
