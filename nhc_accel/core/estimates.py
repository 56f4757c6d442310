"""The one pass over the input: check, upload, smooth and store each batch."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from nhc_accel import kernels
from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.store import RowStore
from nhc_accel.core.batches import for_each_batch
from nhc_accel.core.gate import Gate, is_asymmetric
from nhc_accel.maths.smoothing import nbs

Smoother: TypeAlias = str | Callable[[Array], Array] | None


def fill_stores(
    gate: Gate,
    smoother: Smoother,
    edges: RowStore,
    estimates: RowStore,
    backend: Backend,
    advance: Callable[[int], None],
) -> None:
    """Without a smoother, `estimates` is `edges`."""
    population = gate.population
    faulty = backend.zeros((population.m,), backend.xp.bool) if callable(smoother) else None

    def fill(span: slice, backend: Backend) -> None:
        batch = gate.load(span, backend)
        edges.write(span.start, batch)
        if callable(smoother):
            packed, faulty[span] = _apply(smoother, kernels.unpack(batch, backend), backend)  # type: ignore[index]
            estimates.write(span.start, packed)
        elif smoother is not None:
            place = estimates.host_rows
            packed = nbs(batch, backend, room=None if place is None else place[span])
            estimates.write(span.start, packed)
        advance(span.stop - span.start)

    # A user's function need not be safe on threads.
    for_each_batch(fill, population.m, population.n, backend, parallel=not callable(smoother))
    if faulty is not None and (flags := to_host(faulty)).any():
        raise ValueError(
            f"{population.label(int(flags.argmax()))}: the smoother's estimate is not finite and "
            "symmetric. Return a matrix with no NaN, such as (P + P.T) / 2."
        )


def _apply(
    smoother: Callable[[Array], Array], batch: Array, backend: Backend
) -> tuple[Array, Array]:
    """Packed estimates, and which are faulty, for the caller to read after the last batch."""
    xp = backend.xp
    count, n, _ = batch.shape
    estimates = backend.empty((count, n, n))
    for k in range(count):
        estimate = smoother(xp.astype(batch[k, ...], backend.real))
        if (shape := tuple(getattr(estimate, "shape", ()))) != (n, n):
            raise ValueError(
                f"The smoother must return one {(n, n)} array for each network it is given; "
                f"got {type(estimate).__name__} of shape {shape}."
            )
        estimates[k, ...] = backend.asarray(estimate, backend.real)
    with np.errstate(invalid="ignore"):
        faulty = xp.any(~xp.isfinite(estimates) | is_asymmetric(estimates, xp), axis=(1, 2))
    return kernels.pack(estimates, backend), faulty
