"""Where tasks run: local processes or a Dask cluster, behind one small interface."""

import os
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import contextmanager
from typing import Any, Protocol

from nhc_accel.backends import select_backend
from nhc_accel.backends.threads import usable_cores
from nhc_accel.execution.cluster import assign_devices, check_devices
from nhc_accel.support.extras import require
from nhc_accel.support.options import whole_number
from nhc_accel.sweeps.methods import Task, run_task

_ONE_THREAD = {
    f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "BLIS")
}


class Workers(Protocol):
    def window(self) -> int:
        """How many tasks to keep submitted."""

    def submit(self, task: Task) -> Future:
        """A future of the task's rows."""

    def should_retry(self, error: BaseException) -> bool:
        """Whether a task that ended in `error` was merely unlucky. Raises if no task can run."""

    def close(self) -> None: ...


def _exit_with(driver: int) -> None:
    """A worker whose driver was killed would otherwise wait for work for ever."""
    import psutil

    def watch() -> None:
        try:
            process = psutil.Process(driver)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class LocalWorkers:
    """One single-process pool for each worker, so a crash costs one task and keeps its device."""

    def __init__(self, devices: Sequence[str | None]) -> None:
        self._devices = devices
        self._pools = [self._start() for _ in devices]
        self._running: list[Future | None] = [None] * len(devices)

    @staticmethod
    def _start() -> Any:
        # Unlike multiprocessing, loky needs no `if __name__ == "__main__"` in the user's script.
        import loky

        return loky.ProcessPoolExecutor(
            1, initializer=_exit_with, initargs=(os.getpid(),), env=_ONE_THREAD
        )

    def window(self) -> int:
        return len(self._pools)

    def submit(self, task: Task) -> Future:
        slot = next(k for k, future in enumerate(self._running) if future is None or future.done())
        try:
            future = self._pools[slot].submit(run_task, task, self._devices[slot])
        except BrokenExecutor:
            self._pools[slot].shutdown(kill_workers=True)
            self._pools[slot] = self._start()
            future = self._pools[slot].submit(run_task, task, self._devices[slot])
        self._running[slot] = future
        return future

    def should_retry(self, error: BaseException) -> bool:
        return isinstance(error, BrokenExecutor)

    def close(self) -> None:
        for pool in self._pools:
            pool.shutdown(kill_workers=True)


class _NoDeviceYet(RuntimeError):
    """The task reached a worker that joined after the devices were handed out."""


def _run_on_own_device(task: Task, devices: dict[str, str]) -> list[dict[str, Any]]:
    from distributed import get_worker

    address = get_worker().address
    if address not in devices:
        raise _NoDeviceYet(address)
    return run_task(task, devices[address])


class DaskWorkers:
    def __init__(self, address: str, backend: str, devices: Sequence[str]) -> None:
        distributed = require("distributed", "dask", "A sweep on a Dask scheduler")
        try:
            self._client = distributed.Client(address, timeout=10, set_as_default=False)
        except OSError as error:
            raise ConnectionError(
                f"No Dask scheduler answered at {address} ({error}). Start one with `dask "
                "scheduler`, or leave out --scheduler to run on local processes."
            ) from None
        self._executor = self._client.get_executor(pure=False)
        self._devices = devices
        self._assigned: dict[str, str] = {}
        try:
            self._client.run(check_devices, backend, [*devices] or (None,))
            self.window()
        except BaseException:
            self.close()
            raise

    def window(self) -> int:
        self._check_connection()
        threads = self._client.nthreads()
        if self._devices:
            self._assigned = assign_devices(list(threads), self._devices, self._assigned)
        return 2 * max(1, sum(threads.values()))

    def submit(self, task: Task) -> Future:
        if self._devices:
            return self._executor.submit(_run_on_own_device, task, dict(self._assigned))
        return self._executor.submit(run_task, task, None)

    def should_retry(self, error: BaseException) -> bool:
        # Dask itself reruns a killed worker's tasks, and gives up only on one that keeps killing.
        self._check_connection()
        return isinstance(error, _NoDeviceYet | CancelledError)

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise ConnectionError("The Dask scheduler went away. Restart it and rerun to resume.")

    def close(self) -> None:
        self._client.close()


@contextmanager
def started(
    backend: str, count: int | None, scheduler: str | None, devices: Sequence[str]
) -> Iterator[Workers]:
    """Workers whose back end and devices are known to exist."""
    workers: Workers
    if scheduler is not None:
        if count is not None:
            raise ValueError("With a scheduler, the cluster sets the workers: leave `workers` out.")
        workers = DaskWorkers(scheduler, backend, devices)
    else:
        if devices and count not in (None, len(devices)):
            raise ValueError(f"{count} workers need {count} devices; got {len(devices)}.")
        if count is None:
            # Without devices of their own, workers would crowd onto the default GPU.
            count = len(devices) or (usable_cores() if select_backend(backend).on_host else 1)
        slots: Sequence[str | None] = devices or [None] * whole_number("workers", count, 1)
        check_devices(backend, slots)
        workers = LocalWorkers(slots)
    try:
        yield workers
    finally:
        workers.close()
