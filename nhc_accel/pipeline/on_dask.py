"""Dask workers as the place where networks rest. They run the same passes, a chunk each."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.execution.chunks import Chunks, chunks_of
from nhc_accel.execution.placement import Placement
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.remote import RemoteRows
from nhc_accel.execution.store import RowStore
from nhc_accel.intake import loading
from nhc_accel.intake.preparation import Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.pipeline.places import LocalExecution, description_of

_CHUNK_BYTES = 2**28


def _prepared(
    placement: Placement, preparation: Preparation, chunk: Any
) -> tuple[np.ndarray, np.ndarray]:
    raw = RawInput.of_batch(chunk)
    backend = placement.here((raw.m, preparation.layout.side))
    rows = np.empty((raw.m, preparation.layout.width), preparation.dtype)
    store = RowStore.around(rows, backend)
    with backend.activate():
        tallies = loading.load([raw], preparation, backend, lambda x, y, _: store.write(x.start, y))
    return rows, tallies


def _sums(
    placement: Placement, preparation: Preparation, labels: np.ndarray, chunk: Any
) -> tuple[np.ndarray, np.ndarray]:
    present, places = np.unique(labels, return_inverse=True)
    backend, sums = placement.here(), np.zeros((len(present), preparation.layout.width))
    with backend.activate():
        loading.add_in_given_units(RawInput.of_batch(chunk), places, preparation, backend, sums)
    return present, sums


def _description(placement: Placement) -> dict[str, Any]:
    return description_of(placement.here())


class OnDask(LocalExecution):
    """`backend` is this process's own, for the work on D."""

    stores_here = False

    def __init__(self, backend: Backend, client: Any, placement: Placement) -> None:
        super().__init__(backend)
        self._client, self._placement = client, placement

    def _chunks(self, raw: RawInput) -> Chunks:
        most = self._placement.within_limit(_CHUNK_BYTES) // (8 * raw.n * raw.n_columns)
        return chunks_of(raw.source, raw.host_batch, raw.m, most, self._client)

    def store(
        self,
        raws: Sequence[RawInput],
        preparation: Preparation,
        plan: Plan,
        advance: Callable[[int], None],
    ) -> tuple[RowStore, np.ndarray]:
        (raw,), client = raws, self._client
        sizes, chunk = self._chunks(raw)
        task = partial(_prepared, self._placement, preparation)
        both = [client.submit(task, chunk(k), pure=False) for k in range(len(sizes))]
        rows, parts = (client.map(itemgetter(k), both, pure=False) for k in (0, 1))
        tallies = []
        for part in parts:
            tallies.append(part.result())
            advance(len(tallies[-1]))
        width, dtype = preparation.layout.width, preparation.dtype
        return RemoteRows(client, self._placement, rows, sizes, width, dtype), np.vstack(tallies)

    def add_in_given_units(
        self,
        raw: RawInput,
        labels: np.ndarray,
        preparation: Preparation,
        plan: Plan,
        sums: np.ndarray,
    ) -> None:
        sizes, chunk = self._chunks(raw)
        task = partial(_sums, self._placement, preparation)
        parts = [
            self._client.submit(partial(task, labels[start:stop]), chunk(k), pure=False)
            for k, (start, stop) in enumerate(pairwise(accumulate(sizes, initial=0)))
        ]
        while parts:
            present, chunk_sums = parts.pop(0).result()
            sums[present] += chunk_sums

    def description(self) -> dict[str, Any]:
        found = self._client.submit(partial(_description, self._placement), pure=False).result()
        device = next(iter(self._placement.devices), found["device"])
        return found | {"device": device, "workers": len(self._client.nthreads())}
