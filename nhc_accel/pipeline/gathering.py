"""Puts what a fit found into its record."""

from typing import Any

import numpy as np

from nhc_accel.backends import Array
from nhc_accel.backends.selection import BACKENDS
from nhc_accel.intake.checking import are_ranks, summaries
from nhc_accel.intake.networks import numbered_columns, warn
from nhc_accel.intake.preparation import AS_GIVEN, BINARY, RANKS
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels.layouts import SparseLayout
from nhc_accel.pipeline.network_sums import NetworkSums
from nhc_accel.pipeline.record import FitRecord, SampledDistances
from nhc_accel.pipeline.remarks import unused_note, unused_options
from nhc_accel.pipeline.stored import Stored
from nhc_accel.support.versions import library_versions
from nhc_accel.trees.assembly import Clustering

_OWN_DISTANCES = (
    "The distances were given, and are not those that this fit would form. Means and `predict` "
    "come from the networks."
)


def record_of(
    raw: RawInput,
    stored: Stored,
    place: dict[str, Any],
    tallies: np.ndarray,
    found: Clustering,
    *,
    distances: Array,
    kept: NetworkSums,
    notes: list[str],
    cautions: list[str],
    is_foreign: bool,
) -> FitRecord:
    """`place` describes where the fit ran."""
    settings, preparation = stored.settings, stored.planner.preparation
    options = settings.recorded() | preparation.recorded() | place
    options["named_nodes"] = raw.nodes is not None
    if preparation.weights == AS_GIVEN and are_ranks(tallies):
        options["weights"] = RANKS
    options["unused"] = unused_options(settings, found, is_binary=preparation.weights == BINARY)
    if ignored := [name for name in options["unused"] if name in settings.chosen]:
        cautions = [*cautions, unused_note(ignored)]
        warn(cautions[-1])
    if is_foreign:
        options["own_distances"] = True
        notes = [note for note in notes if note not in preparation.notes()] + [_OWN_DISTANCES]
    is_local = place["backend"] in BACKENDS and "workers" not in place
    if isinstance(distances, SampledDistances) and is_local:
        distances.place = place["backend"], place["device"]
    columns = raw.columns or numbered_columns(raw.n_columns) if raw.is_bipartite else None
    return FitRecord(
        tree=found.tree,
        distances=distances,
        edge_sums=None,
        names=list(raw.names or map(str, range(raw.m))),
        nodes=list(raw.nodes or map(str, range(raw.n))),
        options=options,
        versions=library_versions(),
        notes=raw.notes + notes + cautions,
        cautions=tuple(cautions),
        marked=found.outliers,
        partitions=found.levels,
        summaries=summaries(tallies, preparation.layout),
        columns=columns and list(columns),
        kept=kept,
        pair_keys=layout.keys if isinstance(layout := preparation.layout, SparseLayout) else None,
        cuts=found.cuts,
        uncut=found.uncut,
        judged_structure=found.structure,
        own_rule=settings.stop if callable(settings.stop) else None,
    )
