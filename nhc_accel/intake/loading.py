"""Passes over the input, a batch at a time."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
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
    raws: Sequence[RawInput], parts: list[slice], span: slice
) -> Iterator[tuple[RawInput, slice]]:
    """The networks of `span`, by population."""
    for raw, part in zip(raws, parts, strict=True):
        first, stop = max(span.start, part.start), min(span.stop, part.stop)
        if first < stop:
            yield raw, slice(first - part.start, stop - part.start)


def load(
    raws: Sequence[RawInput],
    preparation: Preparation,
    backend: Backend,
    take: Callable[[slice, Array, Backend], None],
    *,
    parallel: bool = True,
) -> np.ndarray:
    """Hands each batch of packed rows to `take`, and returns the tallies of all the networks.

    A batch goes to the device as it is, and is checked and packed there. Nothing waits for it, so
    the host stages the next batch meanwhile. The tallies come back at the end.
    """
    parts, xp = parts_of(raws), backend.xp
    tallies: dict[int, Array] = {}

    def step(span: slice, backend: Backend) -> None:
        pieces = [raw.batch(within, backend) for raw, within in _pieces(raws, parts, span)]
        if len({piece.dtype for piece in pieces}) > 1:
            pieces = [xp.astype(piece, backend.real) for piece in pieces]
        matrices = pieces[0] if len(pieces) == 1 else xp.concat(pieces, axis=0)
        rows, tallies[span.start] = preparation.packed(matrices, backend)
        take(span, rows, backend)

    m, itemsize = parts[-1].stop, min(4, preparation.dtype.itemsize)
    for_each_batch(step, m, preparation.layout.side, backend, parallel=parallel, itemsize=itemsize)
    # After a shortage of memory, smaller batches may have replaced some.
    batches, start = [], 0
    while start < m:
        batches.append(tallies[start])
        start += batches[-1].shape[0]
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
