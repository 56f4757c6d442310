"""The one way from input to clusters:

    check and prepare -> store -> smooth -> distances -> grow the tree -> record

`run` holds the steps in that order. A sample and a stability run take some of the stored networks
through the later steps again, with `Stored.cluster`.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

import numpy as np

from nhc_accel.backends import Array, to_host
from nhc_accel.execution.plan import Plan
from nhc_accel.intake import checking
from nhc_accel.intake.deciding import decide, odd_networks, plainest
from nhc_accel.intake.loading import parts_of
from nhc_accel.intake.preparation import SCALED, Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.pipeline.gathering import record_of
from nhc_accel.pipeline.places import LocalExecution
from nhc_accel.pipeline.planning import Planner
from nhc_accel.pipeline.record import FitRecord, SampledDistances
from nhc_accel.pipeline.remarks import set_aside_notes, too_small_a_sample
from nhc_accel.pipeline.settings import Settings
from nhc_accel.pipeline.stored import Stored
from nhc_accel.pipeline.sums import cluster_sums, packed_bits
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
    preparation = preparation or first_guess(raws[0], asked, place, D is not None)
    planner = Planner(preparation, place.backend, place.stores_here)
    settings, plan, planning_notes = planner.choose(
        [raw.m for raw in raws], asked.for_networks(preparation), has_distances=D is not None
    )
    with read(raws, place, planner, plan, settings) as (stored, tallies):
        kinds = [decide(*each, asked.weight_options) for each in zip(raws, tallies, strict=True)]
        if set(kinds) != {preparation}:
            # The first networks were not like the rest.
            stored.edges.close()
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

        sums = cluster_sums([each.tree for each in found], stored.parts, stored.edges, plan)
    where = place.description()
    return [
        record_of(
            raw,
            stored,
            where,
            tallies[k],
            found[k],
            distances=distances[k],
            edge_sums=sums[k],
            given_sums=_given_sums(raw, found[k], preparation, settings, place, plan),
            notes=notes[k] + planning_notes,
            cautions=set_aside_notes(raw, tallies[k], odd[k], found[k]) + cautions,
            is_foreign=is_foreign,
        )
        for k, raw in enumerate(raws)
    ]


def first_guess(
    raw: RawInput, settings: Settings, place: LocalExecution, has_distances: bool
) -> Preparation:
    """The kind of the first networks. A job that cannot fit is refused before any is read."""
    plain = plainest(raw, settings.weight_options)
    least = settings.for_networks(Preparation(SCALED[0], plain.layout))
    Planner(plain, place.backend, place.stores_here).choose(
        [raw.m], least, has_distances=has_distances
    )
    count = max(1, _ENTRIES_TO_GUESS // (raw.n * raw.n_columns))
    tallies = plain.packed(raw.host_batch(slice(0, min(count, raw.m))), place.backend.host)[1]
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
        edges, tallies = place.store(raws, planner.preparation, plan, advance)
    by_population = [tallies[part] for part in parts]
    odd = np.concatenate(list(map(odd_networks, by_population))) & settings.rule.sets_odd_aside
    with closing(edges):
        yield Stored(edges, parts, planner, plan, settings, odd), by_population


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


def _given_sums(
    raw: RawInput,
    found: Clustering,
    preparation: Preparation,
    settings: Settings,
    place: LocalExecution,
    plan: Plan,
) -> np.ndarray | None:
    """Each cluster's sum in the user's own units, where the stored rows have lost those."""
    if not (settings.rule.keeps_kinds and preparation.weights in SCALED):
        return None
    labels = found.labels
    sums = plan.host_array((labels.max() + 1, preparation.layout.width), np.float64)
    sums[:] = 0
    place.add_in_given_units(raw, labels, preparation, plan, sums)
    return sums
