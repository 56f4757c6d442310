"""A Dask cluster: connecting to it, and which device each of its workers has."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from nhc_accel.backends import Backend, select_backend
from nhc_accel.kernels import choose_backend
from nhc_accel.support.extras import require

_CONNECT_SECONDS = 10
LOST = "The Dask scheduler at {} went away. Restart it and run again."


def device_list(devices: str | Sequence[str] | None) -> list[str]:
    listed = [devices] if isinstance(devices, str) else devices or ()
    return [device for text in listed for device in str(text).split(",")]


def assign_devices(
    addresses: Sequence[str], devices: Sequence[str], earlier: dict[str, str]
) -> dict[str, str]:
    """Give each worker one of its own host's devices; those still there keep theirs."""
    assigned = {address: earlier[address] for address in addresses if address in earlier}
    for address in sorted(set(addresses) - set(assigned)):
        host = address.rpartition(":")[0]
        free = list(devices)
        for other, device in assigned.items():
            if other.rpartition(":")[0] == host:
                free.remove(device)
        if not free:
            raise ValueError(
                f"{host} runs more Dask workers than the {len(devices)} device(s) given. Start "
                "one worker for each GPU, or list more devices."
            )
        assigned[address] = free[0]
    return assigned


class Placement(NamedTuple):
    """Goes with each task, and tells a worker where to compute."""

    backend: str | None
    devices: Sequence[str | None]
    assigned: dict[str, str]

    def device(self) -> str | None:
        from distributed import get_client, get_worker

        if not self.assigned:
            return self.devices[0]
        address = get_worker().address
        if address in self.assigned:
            return self.assigned[address]
        # It has joined since, perhaps in the place of one that died.
        devices = [str(device) for device in self.devices]
        return assign_devices(list(get_client().nthreads()), devices, self.assigned)[address]

    def here(self) -> Backend:
        """Dask runs a task on each of a worker's threads, so each task takes one."""
        return choose_backend(self.backend, self.device(), n_jobs=1)


def check_devices(backend: str | None, devices: Sequence[str | None]) -> None:
    for device in devices:
        select_backend(backend, device)


@contextmanager
def connected(
    scheduler: Any, backend: str | None, devices: Sequence[str], device: str | None = None
) -> Iterator[tuple[Any, Placement]]:
    """A client whose workers have the back end. With no scheduler, a thread for each device."""
    distributed = require("distributed", "dask", "Running on Dask or on several devices")
    with ExitStack() as stack:
        if scheduler is None:
            check_devices(backend, devices)
            loopback = dict.fromkeys(
                ("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0"
            )
            loopback |= {"host": "127.0.0.1", "protocol": "tcp://"}
            scheduler = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=len(devices), threads_per_worker=1, processes=False, **loopback
                )
            )
        client = scheduler
        if not isinstance(client, distributed.Client):
            try:
                client = distributed.Client(
                    scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
                )
            except OSError as error:
                raise ConnectionError(
                    f"No Dask scheduler answered at {scheduler} ({error}). Start one with `dask "
                    "scheduler`, or leave out --scheduler to run on this machine."
                ) from None
            stack.enter_context(_closing(client))
        address = client.scheduler.address
        each: Sequence[str | None] = devices or (device,)
        try:
            client.run(check_devices, backend, each)
            assigned = assign_devices(list(client.nthreads()), devices, {}) if devices else {}
            yield client, Placement(backend, each, assigned)
        except (Exception, distributed.client.FutureCancelledError) as error:
            lost = isinstance(error, distributed.comm.CommClosedError) or "connection-lost" in str(
                getattr(error, "reason", "")
            )
            if lost or client.status != "running":
                raise ConnectionError(LOST.format(address)) from None
            if isinstance(error, distributed.KilledWorker):
                raise MemoryError(
                    "A task killed each Dask worker that ran it, most likely for lack of memory. "
                    "Give the workers more, or the input smaller chunks."
                ) from None
            raise


@contextmanager
def _closing(client: Any) -> Iterator[None]:
    """Not the client's own context, which would make it the process's default."""
    try:
        yield
    finally:
        client.close()
