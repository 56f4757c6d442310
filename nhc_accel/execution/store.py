"""A matrix with one row per network, spilling from device to host to a temporary file."""

import copy
import mmap
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import pairwise
from typing import IO, Any, Protocol

import numpy as np

from nhc_accel.backends.backend import Array, Backend, spans, to_host
from nhc_accel.backends.memory import is_out_of_memory, release_pool
from nhc_accel.kernels import Layout
from nhc_accel.support.files import temporary_file_error

Convert = Callable[[Array, np.ndarray, Backend], Array]

_WINDOW_BYTES = 2**26
_BATCHES_IN_A_SHARE = 8


class MemoryBudget(Protocol):
    """Memory that is set aside for some networks: a `plan.Plan`."""

    backend: Backend

    def store(self, dtype: Any) -> "RowStore": ...


class _DeviceRows:
    def __init__(self, rows: Array, backend: Backend) -> None:
        self.rows, self._backend = rows, backend

    def write(self, start: int, rows: Array) -> None:
        self.rows[start : start + rows.shape[0], :] = rows

    def read(self, rows: np.ndarray | None, columns: slice) -> Array:
        block = self.rows[:, columns]
        if rows is None:
            return block
        return self._backend.xp.take(block, self._backend.asarray(rows), axis=0)


class _HostRows:
    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows

    def write(self, start: int, rows: Array) -> None:
        target, source = self.rows[start : start + rows.shape[0]], to_host(rows)
        if not np.may_share_memory(target, source):
            target[:] = source

    def read(self, rows: np.ndarray | None, columns: slice) -> Array:
        return self.rows[slice(None) if rows is None else rows, columns]


class _FileRows:
    """Written, not mapped for writing: a full disk is then an OSError and not a crash."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype, file: IO[bytes]) -> None:
        self._shape, self._dtype = shape, dtype
        self._file: Any = file
        self._lock = threading.Lock()

    def _offset(self, row: int, column: int) -> int:
        return (row * self._shape[1] + column) * self._dtype.itemsize

    def write(self, start: int, rows: Array) -> None:
        host = np.ascontiguousarray(to_host(rows), self._dtype)
        with self._lock:
            try:
                self._file.seek(self._offset(start, 0))
                self._file.write(host.data)
                self._file.flush()
            except OSError as error:
                raise temporary_file_error(error) from None

    def read(self, rows: np.ndarray | None, columns: slice) -> Array:
        wanted = np.arange(self._shape[0]) if rows is None else rows
        block = np.empty((len(wanted), columns.stop - columns.start), self._dtype)
        # A window at a time, which bounds the address space and the pages that count as resident.
        windows = wanted // max(1, _WINDOW_BYTES // self._offset(1, 0))
        starts = np.flatnonzero(np.diff(windows, prepend=-1)).tolist()
        for start, stop in pairwise([*starts, len(wanted)]):
            self._read_into(block[start:stop], wanted[start:stop], columns)
        return block

    def _read_into(self, target: np.ndarray, rows: np.ndarray, columns: slice) -> None:
        first, count = int(rows.min()), int(rows.max() - rows.min()) + 1
        start, stop = self._offset(first, 0), self._offset(first + count, 0)
        skipped = start % mmap.ALLOCATIONGRANULARITY
        length, offset = stop - start + skipped, start - skipped
        window = mmap.mmap(self._file.fileno(), length, access=mmap.ACCESS_READ, offset=offset)
        # The window is unmapped when this array goes.
        matrix = np.frombuffer(window, self._dtype, offset=skipped).reshape(count, -1)
        if target.shape[1] == matrix.shape[1]:
            # Any other mode would copy by way of a buffer.
            np.take(matrix, rows - first, axis=0, out=target, mode="clip")
        else:
            target[:] = matrix[rows - first, columns]


class ResidentRows:
    """A matrix of floats on the back end, as the kernels take rows."""

    spilled, dtype = False, np.dtype(np.float64)

    def __init__(self, matrix: Array, backend: Backend) -> None:
        self.resident, self.shape, self._backend = matrix, tuple(matrix.shape), backend

    def read(self, rows: np.ndarray | None, columns: slice) -> Array:
        block, backend = self.resident[:, columns], self._backend
        return block if rows is None else backend.xp.take(block, backend.asarray(rows), axis=0)


class RowStore:
    """The first rows on the device, the next on the host, the rest in a file.

    The file has no name in the file system, so nothing is left however the process ends.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: np.dtype,
        backend: Backend,
        *,
        device_bytes: int,
        host_bytes: int,
    ) -> None:
        self.shape, self.dtype, self.first = shape, dtype, 0
        self.offset = 0
        self._whole: RowStore | None = None
        self._backend = backend
        self._file: IO[bytes] | None = None
        self._tiers: list[tuple[int, int, _DeviceRows | _HostRows | _FileRows]] = []
        count, width = shape
        row_bytes = width * dtype.itemsize
        on_device = self._claim_device(min(count, device_bytes // row_bytes))
        in_memory = min(count, on_device + host_bytes // row_bytes)
        if in_memory > on_device:
            host = _HostRows(np.empty((in_memory - on_device, width), dtype))
            self._tiers.append((on_device, in_memory, host))
        if count > in_memory:
            self._file = tempfile.TemporaryFile(prefix="nhc_accel-")  # noqa: SIM115
            spilled = _FileRows((count - in_memory, width), dtype, self._file)
            self._tiers.append((in_memory, count, spilled))

    @classmethod
    def around(cls, rows: Array, backend: Backend, offset: int = 0) -> "RowStore":
        """A store that is this array, whose row 0 is network `offset` of a larger store."""
        dtype = np.dtype(str(rows.dtype).rpartition(".")[2])
        store = cls((0, rows.shape[1]), dtype, backend, device_bytes=0, host_bytes=0)
        on_device = backend.owns(rows) and not backend.on_host
        tier = _DeviceRows(rows, backend) if on_device else _HostRows(to_host(rows))
        store.shape, store._tiers = tuple(rows.shape), [(0, rows.shape[0], tier)]
        store.offset = offset
        return store

    def _claim_device(self, count: int) -> int:
        while count > 0:
            try:
                dtype = getattr(self._backend.xp, self.dtype.name)
                rows = _DeviceRows(
                    self._backend.empty((count, self.shape[1]), dtype), self._backend
                )
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
                release_pool(self._backend)
                count //= 2
            else:
                self._tiers.append((0, count, rows))
                break
        return count

    def part(self, span: slice) -> "RowStore":
        """A view for reading, whose row 0 is row `first` of `whole`."""
        if span.stop - span.start == self.shape[0]:
            return self
        part = copy.copy(self)
        part.shape, part.first, part._whole = (
            (span.stop - span.start, self.shape[1]),
            span.start,
            self,
        )
        return part

    @property
    def whole(self) -> "RowStore":
        return self._whole or self

    @property
    def spilled(self) -> bool:
        return self._file is not None

    @property
    def resident(self) -> Array:
        """The whole matrix, if it lies where the back end computes, for kernels to use in place."""
        here = _HostRows if self._backend.on_host else _DeviceRows
        if len(self._tiers) != 1 or not isinstance(tier := self._tiers[0][2], here):
            return None
        return self._backend.asarray(tier.rows[self.first : self.first + self.shape[0], :])

    def write(self, start: int, rows: Array) -> None:
        for first, stop, tier in self._tiers:
            low, high = max(start, first), min(start + rows.shape[0], stop)
            if low < high:
                tier.write(low - first, rows[low - start : high - start, :])

    def read(self, rows: np.ndarray | None, columns: slice) -> Array:
        """The ascending `rows` (None for all), on the device. It may be a view: do not write."""
        if self._whole is not None:
            if rows is None and self.resident is not None:
                return self.resident[:, columns]
            wanted = np.arange(self.shape[0]) if rows is None else rows
            return self._whole.read(wanted + self.first, columns)
        parts = []
        for first, stop, tier in self._tiers:
            local = rows
            if rows is not None and len(self._tiers) > 1:
                local = rows[(rows >= first) & (rows < stop)] - first
            if local is None or len(local):
                parts.append(self._backend.asarray(tier.read(local, columns)))
        return parts[0] if len(parts) == 1 else self._backend.xp.concat(parts, axis=0)

    def sums(self, sets: Sequence[np.ndarray], backend: Backend) -> Array:
        """The sum of each set of rows."""
        return backend.kernels.sums(self, sets)

    def converted_sums(
        self, convert: Convert, values: np.ndarray, labels: np.ndarray, backend: Backend
    ) -> Array:
        """For each label, the sum of its rows after `convert`, which gets their `values` too."""
        order, width = np.argsort(labels, kind="stable"), self.shape[1]
        totals, step = backend.zeros((labels.max() + 1, width)), backend.batch_size(24 * width)

        def add_up(share: np.ndarray) -> Array:
            lowest = labels[share[0]]
            own = backend.zeros((int(labels[share[-1]] - lowest) + 1, width))
            for span in spans(len(share), step):
                rows = np.sort(share[span])
                block = convert(self.read(rows, slice(0, width)), values[rows], backend)
                present = np.unique(labels[rows])
                sets = [np.flatnonzero(labels[rows] == label) for label in present]
                first = int(present[0] - lowest)
                own[first : first + len(sets), :] += backend.kernels.sums(
                    ResidentRows(block, backend), sets
                )
            return own

        size = max(step, min(_BATCHES_IN_A_SHARE * step, backend.work_bytes // (64 * width)))
        shares = [order[span] for span in spans(len(order), size)]
        # A few shares at a time, added in order, so that threads change no bit.
        for wave in spans(len(shares), 2 * backend.threads if backend.on_host else 1):
            for share, sums in zip(shares[wave], backend.map(add_up, shares[wave]), strict=True):
                first = int(labels[share[0]])
                totals[first : first + sums.shape[0], :] += sums
        return totals

    def gram(self, rows: np.ndarray, prepare: Callable[..., Array], backend: Backend) -> Array:
        """X X^T, where `prepare(block, columns, backend)` makes X from these rows."""
        return backend.kernels.gram(
            lambda columns: prepare(self.read(rows, columns), columns, backend),
            (len(rows), self.shape[1]),
            slow_reads=self.spilled,
        )

    def centred_gram(
        self, pairs: int, backend: Backend, advance: Callable[[int], None], single: bool
    ) -> Array:
        return backend.kernels.centred_gram(self, pairs, advance, single)

    def batch(self, span: slice) -> Array:
        """These whole rows, on the device. It may be a view: do not write."""
        return self.part(span).read(None, slice(0, self.shape[1]))

    def subset(self, rows: np.ndarray, plan: MemoryBudget) -> "RowStore":
        """A copy of the ascending `rows`, in room that is planned for them."""
        target, width = plan.store(self.dtype), self.shape[1]
        for span in spans(len(rows), plan.backend.batch_size(2 * width * self.dtype.itemsize)):
            target.write(span.start, self.read(rows[span], slice(0, width)))
        return target

    @contextmanager
    def transformed(
        self,
        fill: Callable[..., None],
        plan: MemoryBudget,
        advance: Callable[[int], None],
        dtype: Any = np.float64,
    ) -> Iterator["RowStore"]:
        """A store of floats of the same shape, filled by `fill(self, it, backend, advance)`."""
        with closing(plan.store(dtype)) as target:
            fill(self, target, plan.backend, advance)
            yield target

    def map(
        self, function: Callable[[Array, Backend], Array], rows: np.ndarray, backend: Backend
    ) -> np.ndarray:
        """What `function` gives for batches of these rows, a row for each, on the host."""

        def apply(span: slice) -> Array:
            return function(self.read(rows[span], slice(0, self.shape[1])), backend)

        size = backend.batch_size(backend.kernels.mapped_bytes * self.shape[1])
        parts = backend.map(apply, spans(len(rows), size))
        return np.asarray(to_host(backend.xp.concat(parts, axis=0)), np.float64)

    def profiles(
        self, layout: Layout, rows: np.ndarray, basis: np.ndarray, backend: Backend
    ) -> tuple[np.ndarray, Any]:
        """For each of these networks A: U^T A U flattened, and its degrees."""
        found = self.map(partial(layout.profiles, basis), rows, backend)
        return found[:, : basis.shape[1] ** 2], found[:, basis.shape[1] ** 2 :]

    def cores(
        self, layout: Layout, rows: np.ndarray, basis: np.ndarray, backend: Backend
    ) -> np.ndarray:
        """The first of those alone."""
        return self.map(partial(_cores, layout, basis), rows, backend)

    def averaged(self, sets: Sequence[np.ndarray], plan: MemoryBudget) -> "RowStore":
        """A new store with the mean of each set of rows."""
        target, backend = plan.store(np.float32), plan.backend
        for span in spans(len(sets), backend.batch_size(24 * self.shape[1])):
            sizes = backend.asarray(np.array([[len(x)] for x in sets[span]]), backend.real)
            target.write(
                span.start,
                backend.xp.astype(self.sums(sets[span], backend) / sizes, backend.xp.float32),
            )
        return target

    def converted_combinations(
        self, convert: Convert, values: np.ndarray, weights: np.ndarray, backend: Backend
    ) -> Array:
        """weights @ the rows after `convert`, which gets their `values` too."""
        total = backend.zeros((len(weights), self.shape[1]))
        for span in spans(self.shape[0], backend.work_bytes // (32 * self.shape[1])):
            block = convert(self.batch(span), values[span], backend)
            total += backend.asarray(weights[:, span], backend.real) @ block
        return total

    def products(self, directions: np.ndarray, rows: np.ndarray, backend: Backend) -> np.ndarray:
        """The inner product of each of these rows with each direction, and last with itself."""
        return self.map(partial(inner_products, directions), rows, backend)

    def combinations(self, weights: np.ndarray, rows: np.ndarray, backend: Backend) -> Array:
        """weights @ these rows."""
        return backend.kernels.combinations(self, rows, weights)

    def close(self) -> None:
        self._tiers = []
        if self._file is not None:
            # After a full disk, closing would try the same write again.
            with suppress(OSError):
                self._file.close()


def _cores(layout: Layout, basis: np.ndarray, packed: Array, backend: Backend) -> Array:
    return layout.profiles(basis, packed, backend)[:, : basis.shape[1] ** 2]


def inner_products(directions: Array, packed: Array, backend: Backend) -> Array:
    """Of each packed network with each of the `directions`, and last with itself."""
    xp = backend.xp
    rows = xp.astype(packed, backend.real)
    norms = xp.sum(rows, axis=1) if packed.dtype == xp.uint8 else xp.vecdot(rows, rows)
    return xp.concat([rows @ backend.asarray(directions, backend.real).T, norms[:, None]], axis=1)
