"""The one pass over the input, which checks, stores and smooths each batch; and then D."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.execution.batches import for_each_batch
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.fitting.settings import Settings, Smoother
from nhc_accel.intake.feed import Feed, StoredFeed
from nhc_accel.intake.gate import is_asymmetric
from nhc_accel.kernels import nodes_of
from nhc_accel.maths.distances import packed_distances
from nhc_accel.maths.smoothing import nbs
from nhc_accel.support.progress import progress_bar


@contextmanager
def smoothed(
    feed: Feed | StoredFeed, edges: RowStore, settings: Settings, plan: Plan, *, skip: bool = False
) -> Iterator[RowStore]:
    """Fills `edges`, and yields the estimates: `edges` itself with no smoother, or with `skip`."""
    smoother = None if skip else settings.smoother
    estimates = edges if smoother is None else plan.store(np.float64)
    try:
        stage = "smoothing" if smoother else "reading"
        with progress_bar(stage, edges.shape[0], "networks", settings.progress) as advance:
            smooth_into(feed, smoother, edges, estimates, plan.backend, advance)
        yield estimates
    finally:
        if estimates is not edges:
            estimates.close()


def distances_between(estimates: RowStore, settings: Settings, plan: Plan) -> Array:
    with progress_bar("distances", estimates.shape[1], "pairs", settings.progress) as advance:
        return retry_smaller(lambda b: packed_distances(estimates, b, advance), plan.backend)


def smooth_into(
    feed: Feed | StoredFeed,
    smoother: Smoother,
    edges: RowStore | None,
    estimates: RowStore,
    backend: Backend,
    advance: Callable[[int], None],
) -> None:
    m, n = estimates.shape[0], nodes_of(estimates.shape[1])
    faulty = backend.zeros((m,), backend.xp.bool) if callable(smoother) else None

    def fill(span: slice, backend: Backend) -> None:
        batch = feed.load(span, backend)
        if edges is not None:
            edges.write(span.start, batch)
        if callable(smoother):
            packed, faulty[span] = _apply(smoother, backend.kernels.unpack(batch), backend)  # type: ignore[index]
            estimates.write(span.start, packed)
        elif smoother is not None:
            place = estimates.resident
            room = None if place is None else place[span, :]
            if (packed := nbs(batch, backend, room=room)) is not room:
                estimates.write(span.start, packed)
        advance(span.stop - span.start)

    itemsize = 4 if edges is None or callable(smoother) else min(4, edges.dtype.itemsize)
    # A user's function need not be safe on threads.
    for_each_batch(fill, m, n, backend, parallel=not callable(smoother), itemsize=itemsize)
    if faulty is not None and (flags := to_host(faulty)).any():
        raise ValueError(
            f"{feed.label(int(flags.argmax()))}: the smoother's estimate is not finite and "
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
    return backend.kernels.pack(estimates), faulty
