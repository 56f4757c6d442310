"""Keeps a bounded window of tasks on the workers and stores rows as they arrive."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import replace
from pathlib import Path
from typing import Any

from nhc_accel.rows.on_dask.placement import device_list
from nhc_accel.support.checks import one_of
from nhc_accel.support.progress import progress_bar
from nhc_accel.sweeps import batching
from nhc_accel.sweeps.config import SweepConfig, load_config
from nhc_accel.sweeps.folder import RowLog, SweepResult, open_sweep, writing
from nhc_accel.sweeps.methods import metric, prepared
from nhc_accel.sweeps.provenance import IF_CHANGED
from nhc_accel.sweeps.tasks import Task
from nhc_accel.sweeps.workers import Workers, started

_ATTEMPTS = 3
# How often to look for workers that have joined, or a scheduler that has gone.
_POLL_SECONDS = 5


def run_sweep(
    config: str | os.PathLike | Mapping[str, Any] | SweepConfig,
    out: str | os.PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    devices: Sequence[str] = (),
    retry_failed: bool = False,
    if_changed: str = "refuse",
    redo: Sequence[str] = (),
    drop: Sequence[str] = (),
    progress: bool | None = None,
) -> SweepResult:
    """Run, resume or extend a simulation study.

    Its grid has a row for each design, regime, n, cluster size, method and replicate.

    On a GPU, your own design runs with the worker's as the current device, and a metric finds
    `result.distances` there. Your own methods get NumPy networks, unless your design gave others. A
    GPU in exclusive mode gets one worker, with a warning, unless `workers` asked for more.

    Takes one fit for each row that `out` does not hold yet, shared among the workers.

    Args:
        config: a TOML file, or a dictionary with the same keys.
        out: the folder for sweep.sqlite, results.csv and summary.csv.
        workers: local single-threaded processes; by default one for each core, as far as a GPU has
            room for them.
        scheduler: the address of a Dask scheduler, to run there instead.
        devices: such as "cuda:0". Local workers take them in turn. On Dask, give one for each
            worker of a host.
        retry_failed: run again the rows that an earlier run recorded as failed.
        if_changed: for rows whose design, method or metrics have been edited since: "refuse" to go
            on, "redo" them, or "keep" them beside the new ones.
        redo: methods or designs whose rows are to be run again, by name or by whole call.
        drop: methods, no longer in the configuration, whose rows are to be forgotten.
        progress: show a bar; by default on a terminal.

    Returns:
        A SweepResult.

    Example:
        >>> grid = dict(design="sbm", n=60, cluster_size=5, method="spike", replicates=2)
        >>> study = nhc_accel.sweeps.run_sweep(grid, "study", workers=1)
        >>> len(study.table())
        2
        >>> len(nhc_accel.sweeps.run_sweep(grid | {"replicates": 3}, "study", workers=1).table())
        3
    """
    checked = load_config(config)
    one_of("if_changed", if_changed, IF_CHANGED)
    redo, drop = ([x] if isinstance(x, str) else x for x in (redo, drop))
    devices = device_list(devices)
    if checked.backend == "numpy" and set(devices) - {"cpu"}:
        raise ValueError('GPU devices need backend = "cupy" or "torch" in the configuration.')
    beside = [Path(config).resolve().parent] if isinstance(config, str | os.PathLike) else []
    folders = tuple(map(str, [*beside, Path.cwd()]))
    for task in checked.first_tasks():
        replace(task, folders=folders).design()
        for method in task.methods:
            prepared(method, replace(task, folders=folders))
        for text in task.metrics:
            metric(text, replace(task, folders=folders))
    task_bytes = batching.largest_task_bytes(checked)
    with (
        started(checked.backend, workers, scheduler, devices, task_bytes) as pool,
        writing(Path(out), checked, if_changed, redo, drop) as log,
    ):
        if retry_failed:
            log.forget_failures()
        with progress_bar(
            "sweep", checked.n_rows, "rows", progress, initial=log.count()
        ) as advance:
            drive(batching.batches(checked, log, folders, pool.window()), pool, log, advance)
    return open_sweep(out)


def drive(
    batches: Iterator[list[Task]], pool: Workers, log: RowLog, advance: Callable[[int], None]
) -> None:
    running: dict[Future, tuple[list[Task], int]] = {}
    again: deque[tuple[list[Task], int]] = deque()
    rows: list[dict[str, Any]] = []
    while True:
        try:
            # New tasks go out first, so that no worker waits for the disk.
            for _ in range(pool.window() - len(running)):
                batch, attempt = again.popleft() if again else (next(batches, None), 1)
                if batch is None:
                    break
                running[pool.submit(batch)] = batch, attempt
        finally:
            log.add(rows)
        advance(len(rows))
        rows = []
        if not running:
            return
        wait(running, _POLL_SECONDS, FIRST_COMPLETED)
        for future in [future for future in running if future.done()]:
            batch, attempt = running.pop(future)
            error = CancelledError() if future.cancelled() else future.exception()
            if error is None:
                rows += future.result()
                continue
            was_unlucky = pool.should_retry(error)
            if len(batch) > 1:
                # One replicate may be what kills its worker, and must not take the others along.
                again.extend(([task], 1) for task in batch)
            elif was_unlucky and attempt < _ATTEMPTS:
                again.append((batch, attempt + 1))
            else:
                rows += [task.failed(method, error) for task in batch for method in task.methods]
