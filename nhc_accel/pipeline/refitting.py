"""Takes fitted networks through the pipeline again: for stability, or to form all of D."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.memory import free_host_bytes
from nhc_accel.constants import ENOUGH_FOR_A_SPREAD
from nhc_accel.execution.store import RowStore
from nhc_accel.execution.views import AdjustedRows
from nhc_accel.intake.checking import SUMMARIES, checked, refuse_other_kinds, summaries
from nhc_accel.intake.deciding import odd_networks
from nhc_accel.intake.lazy import LazyStack
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import Layout, choose_backend
from nhc_accel.kernels.layouts import SparseLayout
from nhc_accel.maths.distances import packed_distances
from nhc_accel.pipeline.adjusting import Batches
from nhc_accel.pipeline.places import LocalExecution
from nhc_accel.pipeline.planning import Planner
from nhc_accel.pipeline.reading import read
from nhc_accel.pipeline.record import FitRecord, SampledDistances
from nhc_accel.pipeline.settings import Settings, recorded_settings
from nhc_accel.pipeline.sparse import read_sparse
from nhc_accel.pipeline.stored import Stored
from nhc_accel.pipeline.study import Nuisances


def subsample_labels(
    record: FitRecord, raw: RawInput, draws: list[np.ndarray], settings: Settings, backend: Backend
) -> Generator[np.ndarray, None, None]:
    """The labels of a fit of each of `draws`, which are positions in `record.sample`."""
    sample, study, D = record.sample, record.study, record.sample_distances
    # Half of the memory holds all the networks, and half a subsample.
    raw, settings = raw.picked(sample), replace(settings, sample_size=len(sample), progress=False)
    values = study.nuisances and Nuisances(
        {k: x[sample] for k, x in study.nuisances.values.items()}
    )
    with _read_alike(record, raw, settings, backend, values) as (stored, tallies):
        checked(raw, tallies, record.preparation, stored.odd)
        _refuse_others(record, summaries(tallies, record.layout))
        units, series = study.units, study.series and study.series.among(sample)
        stored = stored._replace(units=None if units is None else units[sample], series=series)
        for rows in draws:
            size = len(rows) if units is None else len(set(units[sample[rows]]))
            options = replace(
                settings, n_clusters=settings.n_clusters and min(settings.n_clusters, size)
            )
            block, is_foreign = (
                backend.asarray(D[np.ix_(rows, rows)], backend.real),
                "own_distances" in record.options,
            )
            yield stored.cluster(rows, options, block, is_foreign=is_foreign).labels


@contextmanager
def stored_alike(
    record: FitRecord, raw: RawInput, backend: Backend, values: Nuisances | None
) -> Iterator[tuple[Stored, np.ndarray]]:
    """New networks on the fitted nodes, prepared and adjusted alike; and their tallies."""
    settings = recorded_settings(record.options, stop="trace", memory_limit=None, progress=False)
    with _read_alike(record, raw, settings, backend, values) as (stored, tallies):
        # The fitted networks themselves may be passed, with any that were set aside.
        fitted, usual = record.summaries, tallies
        if fitted is not None and np.array_equal(fitted, summaries(tallies, record.layout)):
            usual = tallies * ~(odd_networks(tallies) & record.outliers)[:, None]
        checked(raw, usual, record.preparation)
        refuse_other_kinds(raw, usual, record.preparation)
        yield stored, tallies


def in_layout(rows: np.ndarray, record: FitRecord, layout: Layout) -> np.ndarray:
    """Rows of the fitted networks, with zeros for any pairs that only new networks have."""
    fitted = record.layout
    if layout.width == fitted.width:
        return rows
    assert isinstance(layout, SparseLayout)
    assert isinstance(fitted, SparseLayout)
    wider = np.zeros((len(rows), layout.width))
    wider[:, np.searchsorted(layout.keys, fitted.keys)] = rows
    return wider


@contextmanager
def _read_alike(
    record: FitRecord, raw: RawInput, settings: Settings, backend: Backend, values: Nuisances | None
) -> Iterator[tuple[Stored, np.ndarray]]:
    place, preparation, fitted = LocalExecution(backend), record.preparation, record.study.nuisances
    if record.layout.is_sparse and (sparse := read_sparse(raw, settings, place, preparation)):
        place, preparation = sparse, sparse.preparation
    planner, adjustment = Planner(preparation, backend), record.adjustment
    batches = (
        Batches.of(fitted, values, adjustment.batch_means)
        if fitted and values and adjustment
        else None
    )
    plan = planner.beside_samples(raw.m, settings)
    with (
        backend.activate(),
        read([raw], place, planner, plan, settings, batches) as (stored, (tallies,)),
    ):
        if fitted and values and adjustment:
            effects = in_layout(adjustment.effects, record, stored.layout)
            edges = AdjustedRows(stored.edges, fitted.design(values), effects)
            stored = stored._replace(edges=_with_new_levels(edges, record, values, stored))
        yield stored, tallies


def _with_new_levels(
    edges: AdjustedRows, record: FitRecord, values: Nuisances, stored: Stored
) -> RowStore:
    """The networks of a level that the fit never saw are moved to the fitted networks' mean."""
    assert record.study.nuisances is not None
    members = []
    for name, known in record.study.nuisances.categories.items():
        for level in np.setdiff1d(values.values[name], known).tolist():
            members.append(values.values[name] == level)
            if members[-1].sum() < ENOUGH_FOR_A_SPREAD:
                raise ValueError(
                    f"{name!r} is {level!r} for {members[-1].sum()} new network(s), and the fit "
                    "never saw that. Its effect is taken from them, so pass "
                    f"{ENOUGH_FOR_A_SPREAD} or more."
                )
    if not members:
        return edges
    design, everyone = np.array(members, float).T, np.arange(edges.shape[0])
    weights, mean = np.linalg.pinv(design), record.prepared_sums.sum(axis=0) / len(record.names)
    effects = to_host(edges.combinations(weights, everyone, stored.plan.backend))
    centre = in_layout(np.asarray(mean)[None], record, stored.layout)
    return AdjustedRows(edges, design, effects - weights.sum(axis=1, keepdims=True) * centre)


def fitted_rows(record: FitRecord, backend: Backend) -> RowStore | None:
    """The networks as they were compared, before any smoothing; None if the result lacks them."""
    if record.kept is None or not record.kept.has_each_network:
        return None
    rows, design, adjustment = record.kept.store(backend), record.design, record.adjustment
    return (
        rows
        if design is None or adjustment is None
        else AdjustedRows(rows, design, adjustment.effects)
    )


def _refuse_others(record: FitRecord, found: np.ndarray) -> None:
    if record.summaries is None:
        return
    differs = ~np.isclose(found, record.summaries[:, record.sample], rtol=1e-4, atol=0)
    if differs.any():
        position, summary = np.argwhere(differs.T)[0]
        raise ValueError(
            f"Network {record.sample[position]} has another {SUMMARIES[summary]} than the one "
            "that was fitted. Pass the fitted networks, in the same order."
        )


def all_distances(record: FitRecord, sampled: SampledDistances) -> Array:
    """D among all the networks of a sampled fit."""
    m, layout, bits = len(record.names), record.layout, sampled.bits
    backend = choose_backend(*sampled.place)
    rows = fitted_rows(record, backend) if bits is None and not record.options["smoother"] else None
    if rows is not None and 16 * m * m < min(
        free_host_bytes(), record.options["memory_limit"] or np.inf
    ):
        with backend.activate():
            return packed_distances(rows, layout, backend)
    if bits is None:
        raise ValueError(
            f"This fit worked from samples, so the distances among all {m:,} networks were "
            "never formed. result.sample and result.sample_distances hold those among "
            f"{len(sampled.sample):,} of them. For any others, fit just those networks with "
            "max_depth=0 and take that result's distances."
        )

    def fetch(span: slice) -> np.ndarray:
        return layout.unpack(
            np.unpackbits(bits[span], axis=1, count=layout.width), choose_backend()
        )

    raw = RawInput.of_batch(LazyStack((m, layout.rows, layout.columns), np.uint8, fetch))
    raw.is_bipartite = record.columns is not None
    # The paper's rule holds little but D.
    settings = recorded_settings(record.options, stop="trace", progress=False)
    planner = Planner(record.preparation, backend)
    plan = planner.exact([m], settings)
    with (
        backend.activate(),
        read([raw], LocalExecution(backend), planner, plan, settings) as (stored, _),
    ):
        return stored.distances()[0]
