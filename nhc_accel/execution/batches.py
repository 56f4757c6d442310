"""Runs a step over all networks in batches."""

from collections.abc import Callable
from functools import partial

from nhc_accel.backends import Backend
from nhc_accel.backends.backend import Item, Result, spans
from nhc_accel.backends.memory import retry_smaller

# On a CPU a batch should stay in a core's cache through all the stages.
_CACHED_BYTES = 1_600_000
# Enough to fill a GPU, and few enough that the host checks the next batch in the meantime.
_DEVICE_ENTRIES = 2**24
# From here on the kernels share one network's rows among threads, which takes less memory.
_NODES_TO_SHARE = 2500
# A batch of tree nodes: how many on a CPU, and the bytes for each pair that one's test may take.
_GROUPS_AT_ONCE, _GROUP_BYTES = 16, 256
# Below this (n = 128) a tree node is mostly Python, and threads would only queue for the GIL.
_PAIRS_WORTH_THREADS = 2**13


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


def map_groups(
    work: Callable[[list[Item], Backend], list[Result]],
    groups: list[Item],
    width: int,
    backend: Backend,
    *,
    parallel: bool,
) -> list[Result]:
    """`work` on batches of tree nodes, whose networks are rows of this `width`."""
    small, at_once = width < _PAIRS_WORTH_THREADS, backend.work_bytes // (_GROUP_BYTES * width)
    if backend.on_host:
        at_once = min(at_once, _GROUPS_AT_ONCE if small else 1)
    batches = backend.map(
        lambda span: retry_smaller(partial(work, groups[span]), backend),
        spans(len(groups), at_once),
        parallel=parallel and not small,
    )
    return [result for batch in batches for result in batch]
