"""A RowStore whose rows stay on Dask workers.

Each chunk is a future, so Dask places the work on it, spills it, and makes it again from the input
if its worker dies. Results that come back are small, and are combined in a fixed order.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, select_backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.execution.placement import DeviceChunk, Placement, rows_of
from nhc_accel.execution.store import Convert, MemoryBudget, RowStore

# A Gram matrix is summed over slabs of columns of about this size, and over at least this many.
_SLAB_BYTES, _LEAST_SLABS = 2**26, 4
# Chunks' sums are added on their workers, this many at a time, before they travel.
_FAN_IN = 16


def _on_chunk(
    placement: Placement, work: Callable[..., Array], chunk: np.ndarray, *rest: Any
) -> Any:
    backend = placement.here()
    with backend.activate():
        return to_host(work(RowStore.around(rows_of(chunk), backend), *rest, backend=backend))


def _take(chunk: Array, rows: np.ndarray, columns: slice) -> np.ndarray:
    with select_backend(like=(chunk := rows_of(chunk))).activate():
        return np.ascontiguousarray(to_host(chunk[rows, columns]))


def _on_slab(placement: Placement, work: Callable[..., Array], first: int, *pieces: Any) -> Any:
    return _on_chunk(placement, work, np.concatenate(pieces), first)


def _prepared_gram(
    prepare: Callable[..., Array], slab: RowStore, first: int, backend: Backend
) -> Array:
    def read(in_slab: slice) -> Array:
        return prepare(
            slab.read(None, in_slab), slice(first + in_slab.start, first + in_slab.stop), backend
        )

    return backend.kernels.gram(read, slab.shape)


def _centred_gram(pairs: int, single: bool, slab: RowStore, first: int, backend: Backend) -> Array:
    return slab.centred_gram(max(0, pairs - first), backend, lambda columns: None, single)


def _filled(
    placement: Placement, fill: Callable[..., None], dtype: np.dtype, chunk: Array, offset: int
) -> Array:
    """The new rows rest where the old ones do."""
    backend, share = placement.here(), sys.maxsize if isinstance(chunk, np.ndarray) else 0
    with backend.activate():
        target = placement.chunk(tuple(rows_of(chunk).shape), dtype, share, backend)
        stores = RowStore.around(rows_of(chunk), backend, offset), RowStore.around(target, backend)
        fill(*stores, backend, lambda count: None)
    return DeviceChunk.of(target)


def _converted_sums(
    convert: Convert,
    values: np.ndarray,
    labels: np.ndarray,
    count: int,
    chunk: RowStore,
    backend: Backend,
) -> Array:
    present, places = np.unique(labels, return_inverse=True)
    sums = np.zeros((count, chunk.shape[1]))
    sums[present] = to_host(chunk.converted_sums(convert, values, places, backend))
    return sums


def _added(*parts: np.ndarray) -> np.ndarray:
    return sum(parts[1:], parts[0])


class RemoteRows(RowStore):
    def __init__(
        self,
        client: Any,
        placement: Placement,
        chunks: Sequence[Any],
        sizes: Sequence[int],
        width: int,
        dtype: np.dtype,
        backend: Backend,
    ) -> None:
        """`backend` is this process's own, to which results come."""
        self._backend, self._tiers, self._file = backend, [], None
        self._client, self._placement, self._chunks = client, placement, list(chunks)
        self._borders = list(accumulate(sizes, initial=0))
        self.shape, self.dtype, self.first, self._whole = (self._borders[-1], width), dtype, 0, None

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._client.submit(function, *arguments, pure=False)

    def _run(self, work: Callable[..., Array], chunk: Any, *rest: Any) -> Any:
        return self._submit(partial(_on_chunk, self._placement, work), chunk, *rest)

    def _among(self, rows: np.ndarray | None) -> Iterator[tuple[Any, np.ndarray, slice]]:
        """Each chunk with some of the ascending `rows`: those in it, and their place in `rows`."""
        rows = np.arange(self.shape[0]) if rows is None else rows
        ends = np.searchsorted(rows, self._borders).tolist()
        for chunk, first, low, high in zip(
            self._chunks, self._borders, ends, ends[1:], strict=False
        ):
            if low < high:
                yield chunk, rows[low:high] - first, slice(low, high)

    def _total(self, parts: dict[Any, Any]) -> Array:
        """The sum of the values, each made from the chunk that is its key."""
        holders = self._client.who_has(list(parts))
        by_worker: dict[str, list[Any]] = {}
        for chunk, part in parts.items():
            by_worker.setdefault(min(holders.get(chunk.key) or [""]), []).append(part)
        totals = []
        for held in by_worker.values():
            while len(held) > 1:
                held = [self._submit(_added, *held[span]) for span in spans(len(held), _FAN_IN)]
            totals += held
        return self._backend.asarray(_added(*self._client.gather(totals)))

    def _like(self, chunks: Sequence[Any], sizes: Sequence[int], dtype: np.dtype) -> "RemoteRows":
        return RemoteRows(
            self._client, self._placement, chunks, sizes, self.shape[1], dtype, self._backend
        )

    def subset(self, rows: np.ndarray, plan: MemoryBudget) -> "RemoteRows":
        parts = list(self._among(rows))
        chunks = [
            self._submit(_take, chunk, local_rows, slice(None)) for chunk, local_rows, _ in parts
        ]
        return self._like(chunks, [len(local_rows) for _, local_rows, _ in parts], self.dtype)

    @contextmanager
    def transformed(
        self,
        fill: Callable[..., None],
        plan: MemoryBudget,
        advance: Callable[[int], None],
        dtype: Any = np.float64,
    ) -> Iterator["RemoteRows"]:
        """Each chunk's new rows stay where it is."""
        task = partial(_filled, self._placement, fill, np.dtype(dtype))
        chunks = [self._submit(task, *x) for x in zip(self._chunks, self._borders, strict=False)]
        sizes = np.diff(self._borders).tolist()
        with closing(self._like(chunks, sizes, np.dtype(dtype))) as target:
            del chunks
            yield target

    def read(self, rows: np.ndarray | None, columns: slice) -> Array:
        parts = [
            self._submit(_take, chunk, local_rows, columns)
            for chunk, local_rows, _ in self._among(rows)
        ]
        return self._backend.asarray(np.concatenate(self._client.gather(parts)))

    def sums(self, sets: Sequence[np.ndarray], backend: Backend) -> Array:
        parts = {}
        for chunk, first, stop in zip(self._chunks, self._borders, self._borders[1:], strict=False):
            local_rows = [
                rows[slice(*np.searchsorted(rows, (first, stop)))] - first for rows in sets
            ]
            if any(map(len, local_rows)):
                parts[chunk] = self._run(RowStore.sums, chunk, local_rows)
        return self._total(parts)

    def converted_sums(
        self, convert: Convert, values: np.ndarray, labels: np.ndarray, backend: Backend
    ) -> Array:
        count, parts = labels.max() + 1, {}
        for chunk, _, place in self._among(None):
            work = partial(_converted_sums, convert, values[place], labels[place], count)
            parts[chunk] = self._run(work, chunk)
        return self._total(parts)

    def converted_combinations(
        self, convert: Convert, values: np.ndarray, weights: np.ndarray, backend: Backend
    ) -> Array:
        work, among = RowStore.converted_combinations, self._among(None)
        return self._total(
            {x: self._run(work, x, convert, values[y], weights[:, y]) for x, _, y in among}
        )

    def map(
        self, function: Callable[[Array, Backend], Array], rows: np.ndarray, backend: Backend
    ) -> np.ndarray:
        # The function may hold large arrays, and then goes to each worker only once.
        shared = self._submit(partial(lambda held: held, function))
        parts = [
            self._run(RowStore.map, chunk, shared, local_rows)
            for chunk, local_rows, _ in self._among(rows)
        ]
        return np.concatenate(self._client.gather(parts))

    def combinations(self, weights: np.ndarray, rows: np.ndarray, backend: Backend) -> Array:
        among = self._among(rows)
        return self._total(
            {
                x: self._run(RowStore.combinations, x, weights[:, place], local_rows)
                for x, local_rows, place in among
            }
        )

    def _over_slabs(self, rows: np.ndarray | None, work: Callable[..., Array]) -> Array:
        """The sum of `work(slab, its first column, backend)` over slabs of columns.

        An entry crosses between workers at most once.
        """
        parts, (count, width) = list(self._among(rows)), self.shape
        slab_bytes = self._placement.within_limit(_SLAB_BYTES)
        step = min(-(-width // _LEAST_SLABS), slab_bytes // (self.dtype.itemsize * count))
        totals = []
        for columns in spans(width, step):
            pieces = [
                self._submit(_take, chunk, local_rows, columns) for chunk, local_rows, _ in parts
            ]
            task = partial(_on_slab, self._placement, work, columns.start)
            totals.append(self._submit(task, *pieces))
        del pieces
        while len(totals) > 1:
            totals = [
                self._submit(_added, *totals[span]) for span in spans(len(totals), _LEAST_SLABS)
            ]
        return self._backend.asarray(np.array(totals[0].result()))

    def gram(self, rows: np.ndarray, prepare: Callable[..., Array], backend: Backend) -> Array:
        return self._over_slabs(rows, partial(_prepared_gram, prepare))

    def centred_gram(
        self, pairs: int, backend: Backend, advance: Callable[[int], None], single: bool
    ) -> Array:
        products = self._over_slabs(None, partial(_centred_gram, pairs, single))
        advance(self.shape[1])
        return products

    def close(self) -> None:
        self._chunks = []
