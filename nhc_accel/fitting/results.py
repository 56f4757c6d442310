"""Makes the result of one population: what it keeps, what it records, and what it has to tell."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nhc_accel.design.study_design import Design
from nhc_accel.fitting import notes
from nhc_accel.options import TREE_OPTIONS, Options
from nhc_accel.readers.input import InputNetworks
from nhc_accel.readers.networks import numbered_columns
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.network_sums import NetworkSums
from nhc_accel.result.sample import Sampling
from nhc_accel.result.schema import RANKS
from nhc_accel.rows.checking import are_ranks, summaries
from nhc_accel.rows.preparation import AsGiven
from nhc_accel.rows.prepared import PreparedNetworks
from nhc_accel.rows.preparer import Preparer
from nhc_accel.rules import DEFAULT_RULE, Rule
from nhc_accel.rules.clustering import Clustering
from nhc_accel.support.versions import library_versions


class Fit(NamedTuple):
    """One population at the end of its fit, while its rows are still there."""

    networks: InputNetworks
    prepared: PreparedNetworks
    options: Options
    clustering: Clustering
    preparer: Preparer
    design: Design
    rule: Rule
    where: dict[str, Any]
    """Describes the place of the fit."""


def result_of(fit: Fit) -> Hierarchy:
    networks, prepared, options, clustering, preparer, design, rule, where = fit
    # A batch's populations share one empty design, but not their size.
    design = replace(design, size=networks.m)
    distances = prepared.distances
    sampling = None
    if prepared.sample_size is not None:
        sampling, distances = Sampling.of(prepared, clustering, design, rule, options, where)

    unused = notes.unused_options(prepared, clustering, rule, options)
    cautions = notes.cautions(networks, prepared, clustering, design, rule, options, unused)
    recorded = _recorded_options(prepared, design, options) | where
    recorded |= {"named_nodes": networks.nodes is not None, "unused": unused}
    if prepared.has_foreign_distances:
        recorded["own_distances"] = True

    if clustering.outliers is not None and not prepared.is_odd.all():
        clustering = replace(clustering, outliers=clustering.outliers | prepared.is_odd)
    columns = None
    if networks.is_bipartite:
        columns = list(networks.columns or numbered_columns(networks.n_columns))
    return Hierarchy(
        clustering=clustering,
        preparer=replace(preparer, smoother=recorded["smoother"]),
        study_design=design,
        network_sums=NetworkSums.of(prepared, clustering, in_given_units=rule.is_default),
        held_distances=distances,
        sampling=sampling,
        names=list(networks.names or map(str, range(networks.m))),
        nodes=list(networks.nodes or map(str, range(networks.n))),
        columns=columns,
        summaries=summaries(prepared.tallies, prepared.layout),
        measures=networks.measures,
        options=recorded,
        versions=library_versions(),
        notes=[*networks.notes, *notes.on_preparing(prepared, preparer, design), *cautions],
        cautions=tuple(cautions),
        own_rule=options.stop if callable(options.stop) else None,
    )


def _recorded_options(
    prepared: PreparedNetworks, design: Design, options: Options
) -> dict[str, Any]:
    """The options as the fit took them, for `result.options`. All can be saved as JSON."""
    preparation = prepared.preparation
    weights = preparation.name
    if isinstance(preparation, AsGiven) and are_ranks(prepared.tallies):
        weights = RANKS
    stop = _described(options.stop)
    recorded = {name: getattr(options, name) for name in TREE_OPTIONS} | {
        "stop": stop,
        "rule": DEFAULT_RULE if stop == "auto" else stop,
        "smoother": _described(prepared.smoother),
        "memory_limit": options.memory_limit,
        "sample_size": prepared.sample_size,
        "weights": weights,
        "directed": options.directed,
        "keep_scale": preparation.keeps_scale,
        "self_loops": preparation.layout.has_loops,
    }
    if design.nuisances is not None:
        recorded["adjust"] = list(design.nuisances.values)
    if design.subjects is not None:
        recorded["subjects"] = len(np.unique(design.subjects))
    if design.series is not None:
        recorded["ordered"] = True
    recorded["layout"] = preparation.layout.kind
    recorded["directions_added"] = preparation.adds_directions
    return recorded


def _described(option: Any) -> Any:
    """A function cannot be saved, so its name stands for it."""
    if callable(option):
        return f"function {getattr(option, '__name__', type(option).__name__)}"
    return option
