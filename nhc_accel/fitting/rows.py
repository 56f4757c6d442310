"""For people who hold tensors: the rows that the default compares, and distances between rows.

Both return arrays on the input's back end, or on that of `backend` and `device`.
"""

from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.intake.checking import NOT_FINITE, refuse_entries
from nhc_accel.intake.raw import RawInput, is_one_matrix
from nhc_accel.kernels import choose_backend
from nhc_accel.maths.distances import distances_across, distances_from_gram
from nhc_accel.pipeline.jobs import compared_rows
from nhc_accel.pipeline.settings import FitOptions, Smoother
from nhc_accel.readers.opening import opened


def prepare(
    W: Any,
    *,
    weights: str = "auto",
    directed: bool | None = None,
    smoother: Smoother = "auto",
    backend: str | None = None,
    device: Any = None,
) -> Array:
    """The (m, entries) rows that the default rule compares, with the options of `fit`.

    Their `pairwise_distances` are the fit's `distances`. Smoothed 0/1 networks are float64, and
    all others float32. Gradients are not kept.

    >>> W = nhc_accel.simulation.simulate(n=30, cluster_size=2).adjacency
    >>> rows = nhc_accel.prepare(W)
    >>> nhc_accel.pairwise_distances(rows[:3], rows).shape
    (3, 8)
    """
    options = FitOptions(
        weights=weights, directed=directed, smoother=smoother, backend=backend, device=device
    )
    return compared_rows(W, options)


def pairwise_distances(
    P: Any, Y: Any = None, *, backend: str | None = None, device: Any = None
) -> Array:
    """D[r, s] = ||P_r - P_s||_F / n for a stack of real matrices, at m^2 n^2.

    For (m, entries) rows, as from `prepare`, it is likewise the root mean square difference. With
    `Y`, it is between each of P and each of Y. Equal ones give exactly 0. One flag leaves the
    device, to report values that are not finite.
    """
    raws = [_opened(each) for each in ((P,) if Y is None else (P, Y))]
    shapes = [(raw.n, raw.n_columns) for raw in raws]
    if shapes[0] != shapes[-1]:
        raise ValueError(
            f"Each of P has shape {shapes[0]} and each of Y {shapes[1]}. Prepare both together."
        )
    chosen, entries = (
        choose_backend(backend, device, like=raws[0].like),
        shapes[0][0] * shapes[0][1],
    )
    xp, flats = chosen.xp, [_flat(raw, chosen) for raw in raws]

    def read(which: int, columns: slice) -> Array:
        first = chosen.asarray(flats[0][:1, columns], chosen.real)
        return chosen.asarray(flats[which][:, columns], chosen.real) - first

    with chosen.activate(), np.errstate(invalid="ignore", over="ignore"):
        if Y is None:
            products = chosen.kernels.gram(lambda columns: read(0, columns), (raws[0].m, entries))
            is_finite = xp.all(xp.isfinite(xp.linalg.diagonal(products)))
            found = distances_from_gram(products, entries**-0.5, chosen)
        else:
            found, is_finite = distances_across(read, (raws[0].m, raws[1].m), entries, chosen)
        if not to_host(is_finite):
            for raw in raws:
                for r in range(raw.m):
                    matrix = raw.host_batch(slice(r, r + 1))[0]
                    refuse_entries(raw, r, matrix, ~np.isfinite(matrix), NOT_FINITE)
            raise ValueError("The entries are too large to square. Rescale them.")
        return found


def _opened(given: Any) -> RawInput:
    are_rows = is_one_matrix(given) and hasattr(given, "__dlpack__")
    return RawInput.of_batch(given[:, None, :]) if are_rows else opened(given, min_nodes=1)


def _flat(raw: RawInput, backend: Backend) -> Array:
    """Where the input lies, so that a large one on the host goes up a block at a time."""
    if backend.owns(raw.like):
        return backend.xp.reshape(raw.batch(slice(0, raw.m), backend), (raw.m, -1))
    return raw.host_batch(slice(0, raw.m)).reshape(raw.m, -1)
