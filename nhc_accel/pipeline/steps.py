"""The one way from input to clusters:

    check and prepare -> store -> smooth -> distances -> grow the tree -> record

`run` holds the steps in that order. A sample and a stability run take some of the stored networks
through the later steps again, with `Stored.cluster`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.memory import MemoryLimitError
from nhc_accel.execution.batches import for_each_batch
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.intake import checking
from nhc_accel.intake.deciding import decide, odd_networks, plainest
from nhc_accel.intake.loading import parts_of
from nhc_accel.intake.preparation import INVERTED, SCALED, Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.pipeline.gathering import record_of
from nhc_accel.pipeline.keeping import network_sums, packed_bits
from nhc_accel.pipeline.places import LocalExecution
from nhc_accel.pipeline.planning import Planner
from nhc_accel.pipeline.record import FitRecord, SampledDistances
from nhc_accel.pipeline.remarks import set_aside_notes, too_small_a_sample
from nhc_accel.pipeline.settings import Settings
from nhc_accel.pipeline.sparse import read_sparse, why_dense
from nhc_accel.pipeline.stored import Stored
from nhc_accel.support.progress import progress_bar
from nhc_accel.trees.assembly import Clustering
from nhc_accel.trees.sampled import SampledFit

# The first networks, up to this many entries in all, give the first guess of their kind.
_ENTRIES_TO_GUESS = 2**16


def run(
    raws: Sequence[RawInput],
    asked: Settings,
    place: LocalExecution,
    D: Array = None,
    preparation: Preparation | None = None,
) -> list[FitRecord]:
    """Fits each population. Several, of one shape, share their batches."""
    if preparation is None:
        place, preparation = first_guess(raws[0], asked, place, D is not None)
    planner = Planner(preparation, place.backend, place.stores_here)
    settings, plan, planning_notes = planner.choose(
        [raw.m for raw in raws], asked.for_networks(preparation), has_distances=D is not None
    )
    with read(raws, place, planner, plan, settings) as (stored, tallies):
        kinds = [decide(*each, asked.weight_options) for each in zip(raws, tallies, strict=True)]
        if set(kinds) != {preparation} and not preparation.layout.is_sparse:
            # The first networks were not like the rest.
            stored.edges.close()
            stored.packed.close()
            return [run([x], asked, place, D, kind)[0] for x, kind in zip(raws, kinds, strict=True)]
        odd = [stored.odd[part] for part in stored.parts]
        notes = [
            checking.checked(raw, its_tallies, preparation, its_odd)
            for raw, its_tallies, its_odd in zip(raws, tallies, odd, strict=True)
        ]
        is_foreign, cautions = D is not None and not stored.would_give(D), list[str]()
        if settings.sample_size is None:
            distances = stored.distances() if D is None else [D]
            found = stored.grow(distances, are_foreign=is_foreign)
        else:
            found, distances, cautions = _from_samples(stored, settings.sample_size)

        kept = [
            network_sums(stored, *each) for each in zip(stored.parts, found, tallies, strict=True)
        ]
    where = place.description()
    return [
        record_of(
            raw,
            stored,
            where,
            tallies[k],
            found[k],
            distances=distances[k],
            kept=kept[k],
            notes=notes[k] + planning_notes,
            cautions=set_aside_notes(raw, tallies[k], odd[k], found[k]) + cautions,
            is_foreign=is_foreign,
        )
        for k, raw in enumerate(raws)
    ]


def compared_rows(
    raw: RawInput, asked: Settings, place: LocalExecution, preparation: Preparation | None = None
) -> Array:
    """`run`, as far as the rows that D is formed from."""
    preparation = preparation or _guess_from_the_first(raw, asked, place, False)
    planner, settings = Planner(preparation, place.backend), asked.for_networks(preparation)
    plan = planner.beside_samples(raw.m, settings)
    with read([raw], place, planner, plan, settings) as (stored, (tallies,)):
        if (kind := decide(raw, tallies, asked.weight_options)) == preparation:
            checking.checked(raw, tallies, preparation, stored.odd)
            return stored.compared_rows()
    return compared_rows(raw, asked, place, kind)


def first_guess(
    raw: RawInput, settings: Settings, place: LocalExecution, has_distances: bool
) -> tuple[LocalExecution, Preparation]:
    """How to prepare the networks, and where they will rest."""
    obstacle = why_dense(settings, place)
    if raw.is_sparse and not obstacle and (sparse := read_sparse(raw, settings, place)):
        return sparse, sparse.preparation
    try:
        return place, _guess_from_the_first(raw, settings, place, has_distances)
    except MemoryLimitError as error:
        if not (raw.is_sparse and obstacle):
            raise
        raise MemoryLimitError(
            f"These networks are sparse, and the default rule takes them as they are: leave out "
            f"`{obstacle}`. As whole matrices, {error}"
        ) from None


def _guess_from_the_first(
    raw: RawInput, settings: Settings, place: LocalExecution, has_distances: bool
) -> Preparation:
    """The kind of the first networks. A job that cannot fit is refused before any is read."""
    plain = plainest(raw, settings.weight_options)
    least = settings.for_networks(Preparation(SCALED[0], plain.layout))
    Planner(plain, place.backend, place.stores_here).choose(
        [raw.m], least, has_distances=has_distances
    )
    count = max(1, _ENTRIES_TO_GUESS // (raw.n * raw.n_columns))
    where = place.backend if place.backend.owns(raw.like) else place.backend.host
    first = raw.batch(slice(0, min(count, raw.m)), where)
    tallies = to_host(plain.packed(first, where)[1]).astype(np.float64)
    return decide(raw, tallies, settings.weight_options)


@contextmanager
def read(
    raws: Sequence[RawInput],
    place: LocalExecution,
    planner: Planner,
    plan: Plan,
    settings: Settings,
) -> Iterator[tuple[Stored, list[np.ndarray]]]:
    """Tallies, prepares and stores each network in one pass. Gives each population's tallies."""
    parts = parts_of(raws)
    with progress_bar("reading", parts[-1].stop, "networks", settings.progress) as advance:
        packed, tallies = place.store(raws, planner.preparation, plan, advance)
    by_population = [tallies[part] for part in parts]
    odd = np.concatenate(list(map(odd_networks, by_population))) & settings.rule.sets_odd_aside
    with ExitStack() as stack:
        edges = stack.enter_context(closing(packed))
        if planner.preparation.weights in INVERTED:
            with progress_bar("inverting", len(odd), "networks", settings.progress) as advance:
                fill = partial(_invert, planner.preparation)
                edges = stack.enter_context(packed.transformed(fill, plan, advance, np.float32))
        yield Stored(edges, packed, parts, planner, plan, settings, odd), by_population


def _invert(
    preparation: Preparation,
    packed: RowStore,
    inverses: RowStore,
    backend: Backend,
    advance: Callable[[int], None],
) -> None:
    def fill(span: slice, backend: Backend) -> None:
        inverses.write(span.start, preparation.inverted(packed.batch(span), backend))
        advance(span.stop - span.start)

    for_each_batch(fill, packed.shape[0], preparation.layout.rows, backend)


def _from_samples(
    stored: Stored, size: int
) -> tuple[list[Clustering], list[SampledDistances], list[str]]:
    edges, settings, plan = stored.edges, stored.settings, stored.plan
    odd = stored.odd & (not stored.odd.all())
    sampled = SampledFit(edges, stored.layout, settings, plan.backend, settings.rule, size, odd)
    found = sampled.run(stored.cluster)
    shown = sampled.sample_to_show(found)
    distances = to_host(stored.distances_among(shown))
    cautions = [too_small_a_sample(size, len(odd))] if sampled.misses_small_groups(found) else []
    return (
        [found],
        [SampledDistances(shown, distances, packed_bits(edges, settings, plan))],
        cautions,
    )
