"""Runs a fit: picks the back end, the weights' preparation and the memory; gathers results."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.backends.memory import MemoryLimitError, retry_smaller
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.fitting.algorithm import nhc_tst
from nhc_accel.fitting.assembly import Clustering
from nhc_accel.fitting.settings import Settings, checked_settings
from nhc_accel.intake.feed import Feed
from nhc_accel.intake.gate import Gate, checked_distances
from nhc_accel.intake.preparation import UnfitError, stored_type
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import choose_backend
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.tree import Tree
from nhc_accel.support.versions import library_versions

# Populations share launches up to this many entries in all, which keeps any GPU busy.
_SHARED_ENTRIES = 2**26


def _backend_for(raw: RawInput, given: dict[str, Any]) -> Backend:
    return choose_backend(given["backend"], given["device"], like=raw.like, n_jobs=given["n_jobs"])


def fit_one(raw: RawInput, given: dict[str, Any]) -> Hierarchy:
    *optimistic, last = checked_settings(raw.n, **given)
    backend, D = _backend_for(raw, given), given["distances"]
    with backend.activate():
        D = None if D is None else checked_distances(D, backend, size=raw.m)
        # Nearly always the first batch shows which kind of weights these are.
        for settings in optimistic:
            with suppress(UnfitError):
                return _fit([raw], settings, backend, D)[0]
        return _fit([raw], last, backend, D)[0]


def fit_each(populations: Iterable[Any], given: dict[str, Any]) -> Iterator[Hierarchy]:
    done = 0
    for run in _runs(populations):
        settings, backend = checked_settings(run[0].n, **given)[0], _backend_for(run[0], given)
        try:
            with backend.activate():
                results = _fit(run, settings, backend, None)
        except (ValueError, MemoryLimitError):
            # Alone, each finds its own kind of weights, its own room, or its own error.
            results = [_numbered(done + k, fit_one, raw, given) for k, raw in enumerate(run)]
        done += len(run)
        yield from results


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


def _fit(
    raws: Sequence[RawInput], settings: Settings, backend: Backend, D: Array
) -> list[Hierarchy]:
    edge_type = stored_type(settings.weights)
    plan = Plan(
        sum(raw.m for raw in raws),
        raws[0].n,
        backend,
        settings.memory_limit,
        square_entries=settings.rule.matrices * sum(raw.m**2 for raw in raws),
        stored_bytes=edge_type.itemsize + 8 * (settings.smoother is not None and D is None),
    )
    with closing(plan.store(edge_type)) as edges:
        gates = [Gate(raw, plan.backend, settings.weights) for raw in raws]
        feed = Feed(gates)
        found = nhc_tst(feed, edges, settings, plan, D)
        sums = _cluster_sums([each.tree for each in found], feed.parts, edges, plan)
    return [_result(*each, settings, backend) for each in zip(gates, found, sums, strict=True)]


def _result(
    gate: Gate, found: Clustering, edge_sums: np.ndarray, settings: Settings, backend: Backend
) -> Hierarchy:
    raw = gate.raw
    options = settings.recorded() | {
        "weights": gate.preparation_found(),
        "named_nodes": raw.nodes is not None,
        "backend": backend.name,
        "device": backend.device_name,
        "kernels": backend.kernels.name,
    }
    return Hierarchy(
        tree=found.tree,
        distances=found.distances,
        edge_sums=edge_sums,
        names=list(raw.names or map(str, range(raw.m))),
        nodes=list(raw.nodes or map(str, range(raw.n))),
        options=options,
        versions=library_versions(),
        notes=raw.notes + gate.finish(),
        marked=found.outliers,
        partitions=found.levels,
    )


def _cluster_sums(
    trees: list[Tree], parts: list[slice], edges: RowStore, plan: Plan
) -> list[np.ndarray]:
    """For each tree, the sum of each leaf's networks."""
    leaves = [
        [node.members + part.start for node in tree.values() if node.is_leaf]
        for tree, part in zip(trees, parts, strict=True)
    ]
    sums, width = [], edges.shape[1]
    for own in leaves:
        counts = np.min_scalar_type(max(map(len, own)))
        sums.append(plan.host_array((len(own), width), "f8" if edges.dtype.kind == "f" else counts))
    sets, rows = [x for own in leaves for x in own], [row for own in sums for row in own]
    for span in spans(len(sets), plan.backend.batch_size(32 * width)):
        totals = to_host(retry_smaller(partial(edges.sums, sets[span]), plan.backend))
        for row, total in zip(rows[span], totals, strict=True):
            row[:] = total
    return sums
