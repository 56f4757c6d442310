"""Dask workers as the place where networks rest. They run the same passes, a chunk each."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.execution.chunks import Chunks, chunks_of
from nhc_accel.execution.placement import DeviceChunk, Placement
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.remote import RemoteRows
from nhc_accel.execution.store import RowStore
from nhc_accel.intake import loading
from nhc_accel.intake.preparation import Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.pipeline.places import LocalExecution, description_of

_CHUNK_BYTES = 2**28


def _prepared(
    placement: Placement, preparation: Preparation, share: int, chunk: Any
) -> tuple[Array, np.ndarray]:
    """`share` is how many bytes of rows each worker will hold in the end."""
    raw = RawInput.of_batch(chunk)
    backend = placement.here((raw.m, preparation.layout.side))
    with backend.activate():
        rows = placement.chunk((raw.m, preparation.layout.width), preparation.dtype, share, backend)
        store = RowStore.around(rows, backend)
        tallies = loading.load([raw], preparation, backend, lambda x, y, _: store.write(x.start, y))
    return DeviceChunk.of(rows), tallies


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
        width, dtype = preparation.layout.width, preparation.dtype
        share = raw.m * width * dtype.itemsize // max(1, len(client.nthreads()))
        task = partial(_prepared, self._placement, preparation, share)
        both = [client.submit(task, chunk(k), pure=False) for k in range(len(sizes))]
        rows, parts = (client.map(itemgetter(k), both, pure=False) for k in (0, 1))
        tallies = []
        for part in parts:
            tallies.append(part.result())
            advance(len(tallies[-1]))
        return RemoteRows(
            client, self._placement, rows, sizes, width, dtype, self.backend
        ), np.vstack(tallies)

    def description(self) -> dict[str, Any]:
        found = self._client.submit(partial(_description, self._placement), pure=False).result()
        device = next(iter(self._placement.devices), found["device"])
        return found | {"device": device, "workers": len(self._client.nthreads())}
