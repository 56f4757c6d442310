"""Runs a fit: here or on Dask, exactly or from samples, alone or with others."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.execution.cluster import Placement, connected, device_list
from nhc_accel.execution.plan import Plan
from nhc_accel.fitting import on_dask
from nhc_accel.fitting.algorithm import nhc_tst
from nhc_accel.fitting.assembly import Clustering
from nhc_accel.fitting.estimates import smoothed
from nhc_accel.fitting.gathering import cluster_sums, place_of, result_of
from nhc_accel.fitting.planning import EXACT_UP_TO, exact_plan, planned
from nhc_accel.fitting.sampled import SampledFit
from nhc_accel.fitting.settings import Settings, checked_settings
from nhc_accel.intake.feed import Feed, StoredFeed
from nhc_accel.intake.gate import Gate, checked_distances
from nhc_accel.intake.preparation import BINARY, UnfitError, stored_type
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import choose_backend
from nhc_accel.result.hierarchy import Hierarchy

# Populations share launches up to this many entries in all, which keeps any GPU busy.
_SHARED_ENTRIES = 2**26


def _backend_for(raw: RawInput, given: dict[str, Any]) -> Backend:
    return choose_backend(
        given["backend"],
        given["device"],
        like=raw.like,
        n_jobs=given["n_jobs"],
        shape=(raw.m, raw.n),
    )


def fit_one(A: Any, given: dict[str, Any]) -> Hierarchy:
    devices = device_list(given["devices"])
    if given["scheduler"] is None and not devices:
        raw = A if isinstance(A, RawInput) else RawInput(A)
        return _first_that_fits(partial(_fit_here, raw), raw, _backend_for(raw, given), given)
    if devices and given["device"] is not None:
        raise ValueError("Pass either device, or devices with one for each worker.")
    library = given["backend"] or ("auto" if set(devices) - {"cpu"} else None)
    with connected(given["scheduler"], library, devices, given["device"]) as (client, placement):
        shards = on_dask.sharded(A, client)
        work = partial(_fit_on_dask, shards, client, placement)
        return _first_that_fits(work, shards.raw, choose_backend(n_jobs=given["n_jobs"]), given)


def _first_that_fits(
    work: Callable[..., Hierarchy], raw: RawInput, backend: Backend, given: dict[str, Any]
) -> Hierarchy:
    """Tries each preparation of the weights. Nearly always the first batch settles it."""
    *optimistic, last = checked_settings(raw.n, **given)
    with backend.activate():
        D = given["distances"]
        D = None if D is None else checked_distances(D, backend, size=raw.m)
        for settings in optimistic:
            with suppress(UnfitError):
                return work(settings, backend, D)
        return work(last, backend, D)


def _fit_here(raw: RawInput, settings: Settings, backend: Backend, D: Array) -> Hierarchy:
    settings, plan = planned(raw.m, raw.n, settings, backend, has_distances=D is not None)
    if settings.sample_size is None:
        return _fit_exactly([raw], settings, plan, D)[0]
    gate = Gate(raw, plan.backend, settings.weights, summarise=True)

    def exact(rows: np.ndarray, own: Settings) -> Clustering:
        room, feed = exact_plan([len(rows)], raw.n, own, backend), StoredFeed(edges, rows)
        with closing(room.store(edges.dtype)) as sample:
            return nhc_tst(sample, smoothed(feed, sample, own, room), feed.parts, own, room)[0]

    with closing(plan.store(stored_type(settings.weights))) as edges:
        with smoothed(Feed([gate]), edges, settings, plan, skip=True):
            found = SampledFit(edges, exact, settings, plan.backend).run()
        if settings.weights == BINARY and not callable(settings.smoother):
            found.distances.keep_networks(edges, plan)
        (sums,) = cluster_sums([found.tree], [slice(0, raw.m)], edges, plan)
    return result_of(raw, gate.findings(), found, sums, settings, place_of(backend))


def _fit_exactly(
    raws: Sequence[RawInput], settings: Settings, plan: Plan, D: Array
) -> list[Hierarchy]:
    with closing(plan.store(stored_type(settings.weights))) as edges:
        gates = [Gate(raw, plan.backend, settings.weights, summarise=True) for raw in raws]
        feed = Feed(gates)
        smoothing = smoothed(feed, edges, settings, plan, skip=D is not None)
        found = nhc_tst(edges, smoothing, feed.parts, settings, plan, D)
        sums = cluster_sums([each.tree for each in found], feed.parts, edges, plan)
    return [
        result_of(gate.raw, gate.findings(), own, total, settings, place_of(plan.backend))
        for gate, own, total in zip(gates, found, sums, strict=True)
    ]


def _fit_on_dask(
    shards: on_dask.Shards,
    client: Any,
    placement: Placement,
    settings: Settings,
    backend: Backend,
    D: Array,
) -> Hierarchy:
    m, n = shards.raw.m, shards.raw.n
    settings, plan = planned(m, n, settings, backend, has_distances=D is not None, stores=False)
    edges, findings = on_dask.stored(shards, settings.weights, client, placement)

    def exact(rows: np.ndarray, own: Settings) -> Clustering:
        room = exact_plan([len(rows)], n, own, backend, stores=False)
        with closing(edges.subset(rows)) if len(rows) < m else nullcontext(edges) as sample:
            smoothing = on_dask.smoothed_remotely(sample, own.smoother if D is None else None)
            return nhc_tst(sample, smoothing, [slice(0, len(rows))], own, room, D)[0]

    with closing(edges):
        sampled = SampledFit(edges, exact, settings, plan.backend)
        found = sampled.run() if settings.sample_size else exact(np.arange(m), settings)
        (sums,) = cluster_sums([found.tree], [slice(0, m)], edges, plan)
    place = client.submit(lambda: place_of(placement.here()), pure=False).result()
    place |= {
        "device": str(placement.devices[0] or place["device"]),
        "workers": len(client.nthreads()),
    }
    return result_of(shards.raw, findings, found, sums, settings, place)


def fit_each(populations: Iterable[Any], given: dict[str, Any]) -> Iterator[Hierarchy]:
    done = 0
    for run in _runs(populations):
        try:
            results = _fit_together(run, given)
        except ValueError:
            # Alone, each finds its own kind of weights, its own room, or its own error.
            results = [_numbered(done + k, fit_one, raw, given) for k, raw in enumerate(run)]
        done += len(run)
        yield from results


def _fit_together(raws: list[RawInput], given: dict[str, Any]) -> list[Hierarchy]:
    settings, backend = checked_settings(raws[0].n, **given)[0], _backend_for(raws[0], given)
    sizes = [raw.m for raw in raws]
    if max(sizes) > (settings.sample_size or EXACT_UP_TO):
        raise UnfitError("Sampled fits share nothing.")
    settings = replace(settings, sample_size=None)
    with backend.activate():
        return _fit_exactly(raws, settings, exact_plan(sizes, raws[0].n, settings, backend), None)


def _numbered(position: int, work: Any, *arguments: Any) -> Any:
    try:
        return work(*arguments)
    except ValueError as error:
        raise type(error)(f"In population {position}: {error}") from None


def _runs(populations: Iterable[Any]) -> Iterator[list[RawInput]]:
    """Consecutive populations that can share their batches."""
    run: list[RawInput] = []
    for position, population in enumerate(populations):
        raw = _numbered(position, RawInput, population)
        entries = (raw.m + sum(each.m for each in run)) * raw.n**2
        if run and (entries > _SHARED_ENTRIES or _kind(raw) != _kind(run[0])):
            yield run
            run = []
        run.append(raw)
    if run:
        yield run


def _kind(raw: RawInput) -> tuple[Any, ...]:
    return raw.n, type(raw.like), str(getattr(raw.like, "device", None))
