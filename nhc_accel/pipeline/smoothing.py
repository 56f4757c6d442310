"""Smooths stored networks, with NBS or with the user's function."""

from collections.abc import Callable

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.execution.batches import for_each_batch
from nhc_accel.execution.store import RowStore
from nhc_accel.kernels import nodes_of
from nhc_accel.kernels.portable.weights import is_asymmetric
from nhc_accel.maths.smoothing import nbs
from nhc_accel.pipeline.settings import Smoother


def smooth(
    smoother: Smoother,
    edges: RowStore,
    estimates: RowStore,
    backend: Backend,
    advance: Callable[[int], None],
) -> None:
    """Fills `estimates` with a row for each of `edges`."""
    m, n = estimates.shape[0], nodes_of(estimates.shape[1])
    faulty = backend.zeros((m,), backend.xp.bool) if callable(smoother) else None

    def fill(span: slice, backend: Backend) -> None:
        batch = edges.batch(span)
        if callable(smoother):
            packed, faulty[span] = _apply(smoother, backend.kernels.unpack(batch), backend)  # type: ignore[index]
            estimates.write(span.start, packed)
        else:
            place = estimates.resident
            room = None if place is None else place[span, :]
            if (packed := nbs(batch, backend, room=room)) is not room:
                estimates.write(span.start, packed)
        advance(span.stop - span.start)

    itemsize = 4 if callable(smoother) else min(4, edges.dtype.itemsize)
    # A user's function need not be safe on threads.
    for_each_batch(fill, m, n, backend, parallel=not callable(smoother), itemsize=itemsize)
    if faulty is not None and (flags := to_host(faulty)).any():
        raise ValueError(
            f"Network {edges.offset + int(flags.argmax())}: the smoother's estimate is not finite "
            "and symmetric. Return a matrix with no NaN, such as (P + P.T) / 2."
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
    return backend.kernels.pack(estimates), faulty
