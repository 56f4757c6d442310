"""Takes fitted networks through the pipeline again: for stability, or to form all of D."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.backends.memory import free_host_bytes
from nhc_accel.intake.checking import SUMMARIES, checked, refuse_other_kinds, summaries
from nhc_accel.intake.deciding import odd_networks
from nhc_accel.intake.lazy import LazyStack
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import choose_backend
from nhc_accel.maths.distances import packed_distances
from nhc_accel.pipeline import steps
from nhc_accel.pipeline.places import LocalExecution
from nhc_accel.pipeline.planning import Planner
from nhc_accel.pipeline.record import FitRecord, SampledDistances
from nhc_accel.pipeline.settings import Settings, recorded_settings
from nhc_accel.pipeline.sparse import read_sparse
from nhc_accel.pipeline.stored import Stored


def subsample_labels(
    record: FitRecord, raw: RawInput, draws: list[np.ndarray], settings: Settings, backend: Backend
) -> Generator[np.ndarray, None, None]:
    """The labels of a fit of each of `draws`, which are positions in `record.sample`."""
    raw, D = raw.picked(record.sample), record.sample_distances
    # Half of the memory holds all the networks, and half a subsample.
    settings = replace(settings, sample_size=raw.m, progress=False)
    place, planner = _place_for(record, raw, settings, backend)
    plan = planner.exact([raw.m], replace(settings, smoother=None))
    reading = steps.read([raw], place, planner, plan, settings)
    with backend.activate(), reading as (stored, (tallies,)):
        checked(raw, tallies, record.preparation, stored.odd)
        _refuse_others(record, summaries(tallies, record.layout))
        for rows in draws:
            count = settings.n_clusters and min(settings.n_clusters, len(rows))
            block = backend.asarray(D[np.ix_(rows, rows)], backend.real)
            options, is_foreign = (
                replace(settings, n_clusters=count),
                "own_distances" in record.options,
            )
            yield stored.cluster(rows, options, block, is_foreign=is_foreign).labels


@contextmanager
def stored_alike(record: FitRecord, raw: RawInput, backend: Backend) -> Iterator[Stored]:
    """New networks, checked and prepared as the fitted ones were."""
    settings = recorded_settings(record.options, stop="trace", memory_limit=None, progress=False)
    place, planner = _place_for(record, raw, settings, backend)
    reading = steps.read([raw], place, planner, planner.beside_samples(raw.m, settings), settings)
    with backend.activate(), reading as (stored, (tallies,)):
        # The fitted networks themselves may be passed, with any that were set aside.
        fitted = record.summaries
        if fitted is not None and np.array_equal(fitted, summaries(tallies, record.layout)):
            tallies = tallies * ~(odd_networks(tallies) & record.outliers)[:, None]
        checked(raw, tallies, record.preparation)
        refuse_other_kinds(raw, tallies, record.preparation)
        yield stored


def _place_for(
    record: FitRecord, raw: RawInput, settings: Settings, backend: Backend
) -> tuple[LocalExecution, Planner]:
    place, preparation = LocalExecution(backend), record.preparation
    if record.layout.is_sparse and (sparse := read_sparse(raw, settings, place, preparation)):
        return sparse, Planner(sparse.preparation, backend)
    return place, Planner(preparation, backend)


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
    if layout.is_sparse and record.kept is not None and 16 * m * m < free_host_bytes():
        backend = choose_backend(*sampled.place)
        with backend.activate():
            return packed_distances(record.kept.store(backend), layout, backend)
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
    backend = choose_backend(*sampled.place)
    planner = Planner(record.preparation, backend)
    plan = planner.exact([m], settings)
    with (
        backend.activate(),
        steps.read([raw], LocalExecution(backend), planner, plan, settings) as (stored, _),
    ):
        return stored.distances()[0]
