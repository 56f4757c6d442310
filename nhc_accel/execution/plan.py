"""Divides `memory_limit` among D, the tasks' temporaries and the stored networks."""

import math
import shutil
import tempfile
from dataclasses import replace
from typing import Any

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.backends.memory import (
    DEFAULT_SHARE,
    MemoryLimitError,
    format_bytes,
    free_bytes,
    free_host_bytes,
    parse_bytes,
)
from nhc_accel.execution.store import RowStore
from nhc_accel.kernels import Layout

# The eigen-solver's basis and its image, for each network.
_SOLVER_BYTES = 2 * 432 * 8
_AMPLE_HOST_TASK, _AMPLE_DEVICE_TASK = 2**27, 2**31
# Asking the system what is free would take longer than a job of this size is worth.
_SMALL_JOB = 2**26


class Plan:
    """Refuses a job that cannot fit; otherwise sizes `backend` and hands out stores."""

    def __init__(
        self,
        m: int,
        layout: Layout,
        backend: Backend,
        memory_limit: float | str | None,
        *,
        square_entries: int | None = None,
        stored_bytes: int = 9,
        share: float = 1,
        solver: bool = True,
    ) -> None:
        """For m networks, within this `share` of the limit.

        Args:
            square_entries: how many entries the m x m matrices have in all; by default 2 m^2.
            stored_bytes: the bytes that all the stores together take for one entry of a network.
            solver: whether to leave room for the eigen-solver.
        """
        self._shape, n = (m, layout.width), layout.side
        resident = 8 * (2 * m * m if square_entries is None else square_entries)
        task = backend.kernels.entry_bytes * n * n + min(_SOLVER_BYTES, 64 * m) * m * solver
        stored = self._stored = stored_bytes * m * self._shape[1]
        if memory_limit is not None:
            limit = parse_bytes(memory_limit)
        elif backend.on_host and resident + stored + backend.threads * task < _SMALL_JOB:
            limit = 4 * _SMALL_JOB
        else:
            limit = int(DEFAULT_SHARE * free_bytes(backend))
        self.limit = limit
        _refuse_if_short(
            m, n, int(resident / share), int(task / share), limit, memory_limit, backend
        )

        room = int(limit * share) - resident
        tasks = backend.threads if backend.on_host else 1
        ample = _AMPLE_HOST_TASK if backend.on_host else _AMPLE_DEVICE_TASK
        work = max(task, min(ample, room // (4 * tasks)))
        tasks = min(tasks, room // work)
        self.backend = replace(
            backend, work_bytes=work, threads=tasks if backend.on_host else backend.threads
        )
        room -= tasks * work
        self._device_room = 0 if backend.on_host else room
        self._host_room = (
            room if backend.on_host else int(share * DEFAULT_SHARE * free_host_bytes())
        )
        _refuse_if_disk_is_short(stored - self._device_room - self._host_room)

    def hold_at_most(self, size: int) -> None:
        """Keep only so many bytes of the stores in host memory, if the disk has room to spare."""
        if size < min(self._stored, self._host_room) and 2 * self._stored < _free_disk_bytes():
            self._host_room = size

    def store(self, dtype: Any) -> RowStore:
        """A store of m packed networks, in the fastest memory that earlier stores have left."""
        dtype = np.dtype(dtype if self.backend.has_float64 or dtype == np.uint8 else np.float32)
        store = RowStore(
            self._shape,
            dtype,
            self.backend,
            device_bytes=self._device_room,
            host_bytes=self._host_room,
        )
        size = self._shape[0] * self._shape[1] * dtype.itemsize
        on_device = min(size, self._device_room)
        self._device_room -= on_device
        self._host_room = max(0, self._host_room - (size - on_device))
        return store

    def host_array(self, shape: tuple[int, int], dtype: Any) -> np.ndarray:
        """For a result: in memory if there is room, else mapped from an unnamed file."""
        size = shape[0] * shape[1] * np.dtype(dtype).itemsize
        if size <= max(self._host_room, self.backend.work_bytes // 4):
            return np.empty(shape, dtype)
        _refuse_if_disk_is_short(size)
        with tempfile.TemporaryFile(prefix="nhc_accel-") as file:
            return np.memmap(file, dtype, "w+", shape=shape)


def _refuse_if_short(
    m: int, n: int, resident: int, task: int, limit: int, asked: object, backend: Backend
) -> None:
    need = resident + task
    if need <= limit and (asked is None or need <= _SMALL_JOB):
        return
    free = free_bytes(backend)
    if need <= min(limit, free):
        return
    if need <= free:
        have = (
            "memory_limit"
            if asked
            else f"the default memory_limit, {DEFAULT_SHARE:.0%} of what is free,"
        )
        way_out = (
            f"Raise memory_limit (--memory-limit) to {math.ceil(1.01 * need / 2**20)}MiB or more."
        )
    else:
        have, limit = "free memory, whatever memory_limit says,", free
        way_out = "Use a machine or device with more, or fewer nodes"
        square = resident >= 8 * m * m
        way_out += (
            ", or a smaller sample_size with a built-in rule."
            if square and resident > task
            else " or networks."
        )
    raise MemoryLimitError(
        f"{m:,} networks on {n:,} nodes need about {format_bytes(need)} on {backend.device_name} "
        f"({format_bytes(resident)} to compare them, {format_bytes(task)} to work on one), but "
        f"{have} is {format_bytes(limit)}. {way_out}"
    )


def _free_disk_bytes() -> int:
    return shutil.disk_usage(tempfile.gettempdir()).free


def _refuse_if_disk_is_short(spill: int) -> None:
    if spill > 0 and spill > (free := _free_disk_bytes()):
        raise MemoryLimitError(
            f"About {format_bytes(spill)} does not fit in memory and would go to a temporary "
            f"file, but {tempfile.gettempdir()} has {format_bytes(free)} free. Point TMPDIR at "
            "a larger disk."
        )
