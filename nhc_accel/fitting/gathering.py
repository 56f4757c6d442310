"""Puts what a fit found into a Hierarchy."""

from typing import Any

from nhc_accel.backends.selection import BACKENDS
from nhc_accel.intake.checking import are_ranks, summaries
from nhc_accel.intake.networks import numbered_columns
from nhc_accel.intake.preparation import AS_GIVEN, RANKS
from nhc_accel.intake.raw import RawInput
from nhc_accel.pipeline.steps import Fitted
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.sampled_distances import SampledDistances
from nhc_accel.support.versions import library_versions


def result_of(raw: RawInput, fitted: Fitted, place: dict[str, Any]) -> Hierarchy:
    """`place` describes where the fit ran."""
    found, settings, preparation = fitted.clustering, fitted.settings, fitted.preparation
    options = settings.recorded() | preparation.recorded() | place
    options["named_nodes"] = raw.nodes is not None
    if preparation.weights == AS_GIVEN and are_ranks(fitted.tallies):
        options["weights"] = RANKS
    distances = fitted.distances
    if fitted.sample is not None:
        distances = SampledDistances(fitted.sample, distances, fitted.bits)
        if place["backend"] in BACKENDS and "workers" not in place:
            distances.place = place["backend"], place["device"]
    columns = raw.columns or numbered_columns(raw.n_columns)
    return Hierarchy(
        tree=found.tree,
        distances=distances,
        edge_sums=fitted.edge_sums,
        names=list(raw.names or map(str, range(raw.m))),
        nodes=list(raw.nodes or map(str, range(raw.n))),
        options=options,
        versions=library_versions(),
        notes=raw.notes + fitted.notes,
        marked=found.outliers,
        partitions=found.levels,
        summaries=summaries(fitted.tallies, preparation.layout),
        columns=list(columns) if raw.is_bipartite else None,
        given_sums=fitted.given_sums,
        judged_structure=found.structure,
        own_rule=settings.stop if callable(settings.stop) else None,
    )
