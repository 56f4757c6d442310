"""Opens the input and chooses where to work, here or on Dask; `steps` does the rest."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from nhc_accel.backends import Array, Backend
from nhc_accel.backends.memory import parse_bytes
from nhc_accel.constants import EXACT_UP_TO
from nhc_accel.execution.chunks import refuse_unseen_stores
from nhc_accel.execution.cluster import connected
from nhc_accel.execution.placement import device_list
from nhc_accel.intake.checking import checked_distances
from nhc_accel.intake.lazy import chunk_by_chunk
from nhc_accel.intake.networks import Networks
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import choose_backend
from nhc_accel.pipeline import steps
from nhc_accel.pipeline.on_dask import OnDask
from nhc_accel.pipeline.places import LocalExecution
from nhc_accel.pipeline.record import FitRecord
from nhc_accel.pipeline.settings import FitOptions, checked_settings, with_study
from nhc_accel.readers.opening import is_paths, opened, read_streaming

# Populations share launches up to this many entries in all, which keeps any GPU busy.
_SHARED_ENTRIES = 2**26


def _backend_for(raws: list[RawInput], given: FitOptions) -> Backend:
    raw, shape = raws[0], (sum(each.m for each in raws), raws[0].side)
    return choose_backend(
        given.backend, given.device, like=raw.like, n_jobs=given.n_jobs, shape=shape
    )


def fit_one(A: Any, given: FitOptions) -> FitRecord:
    devices = device_list(given.devices)
    if given.scheduler is None and not devices:
        return _fit_here([opened(A)], given)[0]
    if devices and given.device is not None:
        raise ValueError("Pass either device, or devices with one for each worker.")
    library = given.backend or ("auto" if set(devices) - {"cpu"} else None)
    limit = None if given.memory_limit is None else parse_bytes(given.memory_limit)
    cluster = connected(given.scheduler, library, devices, given.device, limit)
    with cluster as (client, placement):
        raw = opened(_computed_by(client, read_streaming(A) if is_paths(A) else A))
        # With no scheduler the devices are this machine's, and the first also works on D.
        own = (library, devices[0]) if given.scheduler is None else (None, None)
        place = OnDask(choose_backend(*own, n_jobs=given.n_jobs), client, placement)
        return _fit([raw], place, given)[0]


def _computed_by(client: Any, A: Any) -> Any:
    """Only the workers may be able to compute a Dask array, so any look at it goes through them."""
    if isinstance(A, Networks):
        return replace(A, adjacency=_computed_by(client, A.adjacency))
    if hasattr(A, "to_delayed"):
        refuse_unseen_stores(A, client)
        return chunk_by_chunk(A, lambda part: client.compute(part).result())
    return A


def _fit_here(raws: list[RawInput], given: FitOptions) -> list[FitRecord]:
    return _fit(raws, LocalExecution(_backend_for(raws, given)), given)


def _fit(raws: list[RawInput], place: LocalExecution, given: FitOptions) -> list[FitRecord]:
    settings, D = with_study(checked_settings(raws[0].side, given), raws[0], given), given.distances
    if (settings.n_clusters or 0) > (m := min(raw.m for raw in raws)):
        raise ValueError(f"n_clusters={settings.n_clusters}, but there are only {m} networks.")
    with place.backend.activate():
        D = None if D is None else checked_distances(D, place.backend, size=raws[0].m)
        return steps.run(raws, settings, place, D)


def compared_rows(A: Any, given: FitOptions) -> Array:
    raw = opened(A)
    place = LocalExecution(_backend_for([raw], given))
    with place.backend.activate():
        return steps.compared_rows(raw, checked_settings(raw.side, given), place)


def fit_each(populations: Iterable[Any], given: FitOptions) -> Iterator[FitRecord]:
    done = 0
    for run in _runs(populations):
        results = []
        # Sampled fits share nothing, nor do those that know more of each population.
        has_study = any(x is not None for x in (given.adjust, given.subjects, given.ordered))
        if (
            len(run) > 1
            and not has_study
            and max(raw.m for raw in run) <= (given.sample_size or EXACT_UP_TO)
        ):
            with suppress(ValueError):
                results = _fit_here(run, given)
        # Alone, each has all the memory, and an error can name its population.
        yield from results or [
            _numbered(done + k, _fit_here, [raw], given)[0] for k, raw in enumerate(run)
        ]
        done += len(run)


def _numbered(position: int, work: Any, *arguments: Any) -> Any:
    try:
        return work(*arguments)
    except ValueError as error:
        raise type(error)(f"In population {position}: {error}") from None


def _runs(populations: Iterable[Any]) -> Iterator[list[RawInput]]:
    """Consecutive populations that can share their batches."""
    run: list[RawInput] = []
    for position, population in enumerate(populations):
        raw = _numbered(position, opened, population)
        entries = (raw.m + sum(each.m for each in run)) * raw.n * raw.n_columns
        if run and (entries > _SHARED_ENTRIES or _kind(raw) != _kind(run[0])):
            yield run
            run = []
        run.append(raw)
    if run:
        yield run


def _kind(raw: RawInput) -> tuple[Any, ...]:
    return (
        # Sparse populations have pairs of their own, and windows their own order.
        (raw.is_sparse or bool(raw.networks and raw.networks.recordings)) and id(raw),
        raw.n,
        raw.n_columns,
        raw.is_bipartite,
        type(raw.like),
        str(getattr(raw.like, "device", None)),
    )
