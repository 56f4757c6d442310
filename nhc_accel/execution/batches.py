"""Runs a step over all networks in batches."""

from collections.abc import Callable

from nhc_accel.backends import Backend
from nhc_accel.backends.backend import spans
from nhc_accel.backends.memory import retry_smaller

# On a CPU a batch should stay in a core's cache through all the stages.
_CACHED_BYTES = 1_600_000
# Enough to fill a GPU, and few enough that the host checks the next batch in the meantime.
_DEVICE_ENTRIES = 2**23
# From here on the kernels share one network's rows among threads, which takes less memory.
_NODES_TO_SHARE = 2500


def even_size(m: int, largest: int, threads: int, least_rounds: int = 1) -> int:
    """The size of equal batches, as many for each thread, so that none is left to finish alone."""
    rounds = max(least_rounds, -(-m // (max(1, largest) * threads)))
    return -(-m // (rounds * threads))


def for_each_batch(
    work: Callable[[slice, Backend], None],
    m: int,
    n: int,
    backend: Backend,
    *,
    parallel: bool = True,
    itemsize: int = 4,
) -> None:
    """Call `work(span, backend)` over range(m). If memory runs out, the rest goes in halves."""
    finished = 0

    def run(backend: Backend) -> None:
        size = backend.work_bytes // (backend.kernels.entry_bytes * n * n)
        if backend.on_host:
            size *= backend.kernels.binary_per_room if itemsize == 1 else 1
            size = even_size(m, min(size, _CACHED_BYTES // (itemsize * n * n)), backend.threads)
        else:
            size = min(size, _DEVICE_ENTRIES // (n * n))
        done: dict[int, int] = {}

        def step(span: slice) -> None:
            work(span, backend)
            done[span.start] = span.stop

        nonlocal finished
        batches = [slice(s.start + finished, s.stop + finished) for s in spans(m - finished, size)]
        try:
            backend.map(step, batches, parallel=parallel and n < _NODES_TO_SHARE)
        finally:
            while finished in done:
                finished = done[finished]

    retry_smaller(run, backend)
