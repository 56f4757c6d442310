"""The one way from input to clusters:

    check and prepare -> store -> adjust -> smooth -> distances -> grow the tree -> record

`run` holds the steps in that order. Adjusting changes no row, only what is read from them. A sample
and a stability run take some of the stored networks through the later steps again, with
`Stored.cluster`.
"""

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from nhc_accel.backends import Array, to_host
from nhc_accel.constants import EXACT_UP_TO
from nhc_accel.intake import checking
from nhc_accel.intake.deciding import decide
from nhc_accel.intake.preparation import Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.pipeline.adjusting import Batches
from nhc_accel.pipeline.gathering import Outcome, record_of
from nhc_accel.pipeline.keeping import packed_bits
from nhc_accel.pipeline.places import LocalExecution
from nhc_accel.pipeline.planning import Planner
from nhc_accel.pipeline.reading import adjusted, first_guess, guess_from_the_first, read
from nhc_accel.pipeline.record import FitRecord, SampledDistances
from nhc_accel.pipeline.remarks import too_small_a_sample
from nhc_accel.pipeline.settings import Settings
from nhc_accel.pipeline.stored import Stored
from nhc_accel.trees.assembly import Clustering
from nhc_accel.trees.sampled import SampledFit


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
    planner, study = Planner(preparation, place.backend, place.stores_here), asked.study
    settings, plan, planning_notes = planner.choose(
        [raw.m for raw in raws], asked.for_networks(preparation), has_distances=D is not None
    )
    batches = study.nuisances and Batches.of(study.nuisances, study.nuisances)
    with read(raws, place, planner, plan, settings, batches) as (stored, tallies):
        kinds = [decide(*each, asked.weight_options) for each in zip(raws, tallies, strict=True)]
        if set(kinds) != {preparation} and not preparation.layout.is_sparse:
            # The first networks were not like the rest.
            stored.edges.close()
            stored.packed.close()
            return [run([x], asked, place, D, kind)[0] for x, kind in zip(raws, kinds, strict=True)]
        notes = [
            checking.checked(raw, its_tallies, preparation, stored.odd[part]) + planning_notes
            for raw, its_tallies, part in zip(raws, tallies, stored.parts, strict=True)
        ]

        adjustment, stored = None, stored._replace(units=study.units, series=study.series)
        if study.nuisances is not None:
            stored, adjustment = adjusted(stored, study.nuisances.design(), tallies[0])

        if settings.sample_size is None:
            outcomes = _exactly(stored, D)
        else:
            outcomes = [_from_samples(stored, settings.sample_size)]

        where = place.description()
        return [
            record_of(
                raw, stored, stored.parts[k], outcomes[k], tallies[k], notes[k], adjustment, where
            )
            for k, raw in enumerate(raws)
        ]


def _exactly(stored: Stored, D: Array) -> list[Outcome]:
    is_foreign = D is not None and not stored.would_give(D)
    if is_foreign and stored.settings.study.nuisances is not None:
        raise ValueError(
            "adjust works on the networks, and cannot change distances of your own. Leave out one "
            "of `adjust` and `distances`."
        )
    distances = stored.distances() if D is None else [D]
    found = stored.grow(distances, are_foreign=is_foreign)
    return [Outcome(*each, is_foreign) for each in zip(found, distances, strict=True)]


def _from_samples(stored: Stored, size: int) -> Outcome:
    settings, cautions = stored.settings, []
    sampled = _sampled_fit(stored, size)
    if stored.series is not None:
        some = sampled.anchors()
        (found,) = stored.grow([stored.distances_among(some)], anchors=some)
    elif stored.units is not None:
        with closing((subjects := stored.by_subject()).edges):
            found = _of_subjects(subjects, size).spread(stored.units)
    else:
        found = sampled.run(stored.cluster)
        cautions = [too_small_a_sample(size, len(stored.odd))] * sampled.misses_small_groups(found)
    shown = sampled.sample_to_show(found)
    distances, bits = (
        to_host(stored.distances_among(shown)),
        packed_bits(stored.edges, settings, stored.plan),
    )
    return Outcome(found, SampledDistances(shown, distances, bits), False, tuple(cautions))


def _sampled_fit(stored: Stored, size: int) -> SampledFit:
    settings, odd = stored.settings, stored.odd & (not stored.odd.all())
    return SampledFit(
        stored.edges, stored.layout, settings, stored.plan.backend, settings.rule, size, odd
    )


def _of_subjects(subjects: Stored, size: int) -> Clustering:
    count = subjects.edges.shape[0]
    if count <= size or (count <= EXACT_UP_TO and subjects.settings.memory_limit is None):
        return subjects.cluster(np.arange(count), subjects.settings)
    return _sampled_fit(subjects, size).run(subjects.cluster)


def compared_rows(
    raw: RawInput, asked: Settings, place: LocalExecution, preparation: Preparation | None = None
) -> Array:
    """`run`, as far as the rows that D is formed from."""
    preparation = preparation or guess_from_the_first(raw, asked, place, False)
    planner, settings = Planner(preparation, place.backend), asked.for_networks(preparation)
    plan = planner.beside_samples(raw.m, settings)
    with read([raw], place, planner, plan, settings) as (stored, (tallies,)):
        if (kind := decide(raw, tallies, asked.weight_options)) == preparation:
            checking.checked(raw, tallies, preparation, stored.odd)
            return stored.compared_rows()
    return compared_rows(raw, asked, place, kind)
