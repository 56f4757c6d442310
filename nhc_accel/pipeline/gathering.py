"""Puts what a fit found into its record."""

from typing import Any, NamedTuple

import numpy as np

from nhc_accel.backends import Array
from nhc_accel.backends.selection import BACKENDS
from nhc_accel.intake.checking import are_ranks, summaries
from nhc_accel.intake.networks import numbered_columns, warn
from nhc_accel.intake.preparation import AS_GIVEN, BINARY, RANKS, ROOTS, SIGNED
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels.layouts import SparseLayout
from nhc_accel.pipeline import remarks
from nhc_accel.pipeline.adjusting import Adjustment
from nhc_accel.pipeline.keeping import network_sums
from nhc_accel.pipeline.record import FitRecord, SampledDistances
from nhc_accel.pipeline.stored import Stored
from nhc_accel.support.versions import library_versions
from nhc_accel.trees.assembly import Clustering


class Outcome(NamedTuple):
    """Of one population."""

    found: Clustering
    distances: Array
    """D, or SampledDistances."""
    is_foreign: bool
    """Whether the user measured them in some other way."""
    cautions: tuple[str, ...] = ()


def record_of(
    raw: RawInput,
    stored: Stored,
    part: slice,
    outcome: Outcome,
    tallies: np.ndarray,
    notes: list[str],
    adjustment: Adjustment | None,
    place: dict[str, Any],
) -> FitRecord:
    """`place` describes where the fit ran."""
    settings, preparation, (found, distances, *_) = (
        stored.settings,
        stored.planner.preparation,
        outcome,
    )
    options = settings.recorded() | preparation.recorded() | place
    options["named_nodes"] = raw.nodes is not None
    options["unused"] = remarks.unused_options(
        settings, found, is_binary=preparation.weights == BINARY
    )
    if preparation.weights == AS_GIVEN and are_ranks(tallies):
        options["weights"] = RANKS
    if outcome.is_foreign:
        options["own_distances"] = True
    if outcome.is_foreign or stored.batch_means is not None:
        notes = [note for note in notes if note not in preparation.notes()]
    notes = notes + remarks.study_notes(stored, outcome.is_foreign)
    if (
        isinstance(distances, SampledDistances)
        and place["backend"] in BACKENDS
        and "workers" not in place
    ):
        distances.place = place["backend"], place["device"]

    own, odd = summaries(tallies, preparation.layout), stored.odd[part]
    cautions = [*remarks.set_aside_notes(raw, tallies, odd, found), *outcome.cautions]
    if (
        settings.rule.keeps_kinds
        and preparation.weights in (ROOTS, SIGNED)
        and not settings.keep_scale
    ):
        cautions += remarks.volume_notes(own[1][~odd], found.labels[~odd], settings)
    if settings.suggests_order and not isinstance(distances, SampledDistances):
        cautions += remarks.order_notes(distances, stored.plan.backend)
    if ignored := [name for name in options["unused"] if name in settings.chosen]:
        cautions.append(remarks.unused_note(ignored))
        warn(cautions[-1])

    layout, columns = (
        preparation.layout,
        raw.columns or numbered_columns(raw.n_columns * raw.is_bipartite),
    )
    return FitRecord(
        tree=found.tree,
        distances=distances,
        edge_sums=None,
        names=list(raw.names or map(str, range(raw.m))),
        nodes=list(raw.nodes or map(str, range(raw.n))),
        options=options,
        versions=library_versions(),
        notes=raw.notes + notes + cautions,
        marked=None if found.outliers is None else found.outliers | (odd & (not odd.all())),
        partitions=found.levels,
        summaries=own,
        columns=list(columns) or None,
        judged_structure=found.structure,
        own_rule=settings.stop if callable(settings.stop) else None,
        cautions=tuple(cautions),
        kept=network_sums(stored, part, found, tallies),
        cuts=found.cuts,
        uncut=found.uncut,
        pair_keys=layout.keys if isinstance(layout, SparseLayout) else None,
        study=settings.study,
        adjustment=adjustment,
        scores=found.outlier_scores,
    )
