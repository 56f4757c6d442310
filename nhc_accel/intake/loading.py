"""Passes over the input, a batch at a time."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.execution.batches import for_each_batch
from nhc_accel.intake.checking import checked
from nhc_accel.intake.deciding import WeightOptions, plainest
from nhc_accel.intake.preparation import Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import Tally


def parts_of(raws: Sequence[RawInput]) -> list[slice]:
    """Where each population lies when they follow one another."""
    return [slice(*ends) for ends in pairwise(accumulate((raw.m for raw in raws), initial=0))]


def _pieces(
    raws: Sequence[RawInput], parts: list[slice], span: slice, shares: int
) -> Iterator[tuple[RawInput, slice]]:
    """The networks of `span`, by population, and each population's in `shares` pieces."""
    for raw, part in zip(raws, parts, strict=True):
        first = max(span.start, part.start) - part.start
        if (count := min(span.stop, part.stop) - part.start - first) > 0:
            for piece in spans(count, -(-count // shares)):
                yield raw, slice(first + piece.start, first + piece.stop)


def load(
    raws: Sequence[RawInput],
    preparation: Preparation,
    backend: Backend,
    take: Callable[[slice, Array, Backend], None],
    *,
    parallel: bool = True,
) -> np.ndarray:
    """Hands each batch of prepared rows to `take`, and returns the tallies of all the networks.

    Networks on the host are tallied and packed there by its threads, so that a batch needs one
    small upload. The tallies of networks on a device come back with one wait.
    """
    parts, on_device = parts_of(raws), all(raw.is_on_device(backend) for raw in raws)
    tallies: dict[int, Array] = {}

    def step(span: slice, backend: Backend) -> None:
        where = backend if on_device else backend.host

        def pack(piece: tuple[RawInput, slice]) -> tuple[Array, Array]:
            raw, within = piece
            matrices = raw.device_batch(within, backend) if on_device else raw.host_batch(within)
            return preparation.packed(matrices, where)

        shares = 1 if backend.on_host or on_device else backend.threads
        packed = where.map(pack, list(_pieces(raws, parts, span, shares)), parallel=shares > 1)
        rows, batch_tallies = (
            x[0] if len(x) == 1 else where.xp.concat(x, axis=0) for x in zip(*packed, strict=True)
        )
        take(span, preparation.finished(backend.asarray(rows), backend), backend)
        tallies[span.start] = batch_tallies

    m, itemsize = parts[-1].stop, min(4, preparation.dtype.itemsize)
    for_each_batch(step, m, preparation.layout.side, backend, parallel=parallel, itemsize=itemsize)
    # After a shortage of memory, smaller batches may have replaced some.
    batches, start = [], 0
    while start < m:
        batches.append(tallies[start])
        start += batches[-1].shape[0]
    xp = backend.xp if on_device else np
    return np.asarray(to_host(xp.concat(batches, axis=0)), np.float64).reshape(m, len(Tally))


def load_binary(
    raw: RawInput,
    backend: Backend,
    take: Callable[[slice, Array, Backend], None],
    *,
    parallel: bool = True,
) -> None:
    """`load` for the methods that take undirected 0/1 networks, and refuse any others."""
    preparation = plainest(raw, WeightOptions())
    checked(raw, load([raw], preparation, backend, take, parallel=parallel), preparation)


def add_in_given_units(
    raw: RawInput, labels: np.ndarray, preparation: Preparation, backend: Backend, sums: np.ndarray
) -> None:
    """Adds each network, in the user's own units, to the row of `sums` that is its label."""
    on_device = raw.is_on_device(backend)
    where = backend if on_device else backend.host

    def add(part: RawInput, part_labels: np.ndarray, label: int) -> None:
        total = where.zeros((1, raw.n, raw.n_columns))
        # A diagonal may hold anything, and is left out afterwards.
        with np.errstate(invalid="ignore", over="ignore"):
            for r in np.flatnonzero(part_labels == label).tolist():
                if on_device:
                    total += where.asarray(part.device_batch(slice(r, r + 1), where), where.real)
                else:
                    total += part.host_batch(slice(r, r + 1))
            sums[label] += to_host(preparation.in_given_units(total, where))[0]

    # Networks that are at hand are taken a cluster at a time; lazy ones must come in order.
    for span in spans(raw.m, where.batch_size(8 * raw.n * raw.n_columns) if raw.is_lazy else raw.m):
        part = RawInput.of_batch(raw.host_batch(span)) if raw.is_lazy else raw
        where.map(partial(add, part, labels[span]), np.unique(labels[span]).tolist())
