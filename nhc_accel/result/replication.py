"""Whether the clusters come back in a second cohort (in the manner of Kapp and Tibshirani 2007)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nhc_accel.design.study_design import Design
from nhc_accel.metrics import ari
from nhc_accel.options import Options
from nhc_accel.readers.input import InputNetworks
from nhc_accel.result.new_networks import ASSIGN_OPTIONS, nuisances_of, opened_alike, prepared_alike
from nhc_accel.result.novelty import FALSE_ALARM_RATE, assignments
from nhc_accel.result.stability import STABLE, best_matches, stop_of
from nhc_accel.rows.loading import InProcess
from nhc_accel.rows.prepared import with_distances
from nhc_accel.rows.preparer import Preparer
from nhc_accel.rules import rule_for
from nhc_accel.rules.clustering import Clustering
from nhc_accel.support.display import notebook_html

if TYPE_CHECKING:
    from nhc_accel.result.hierarchy import Hierarchy

_CLUSTERS_SHOWN = 12
_OPTIONS_OF_BOTH_FITS = (
    "split",
    "refine",
    "min_cluster_size",
    "random_state",
    "keep_scale",
    "self_loops",
    "directed",
    "max_depth",
)


class Replication(NamedTuple):
    agreement: float
    """The adjusted Rand index of the assigned clusters with those of the cohort's own fit.

    NaN if all were assigned to one cluster, which leaves nothing to compare.
    """
    clusters: np.ndarray
    """Each fitted cluster's Jaccard index with its best match there; NaN if none was assigned."""
    novel: float
    """The share of the cohort that is novel."""
    structure: str
    """The verdict of the cohort's own fit."""

    def __repr__(self) -> str:
        if np.isnan(self.agreement):
            return (
                "All the new networks were assigned to one cluster, so there is no partition to "
                f"replicate. Their own fit says: {self.structure}. {self.novel:.0%} are novel."
            )
        shown = self.clusters[:_CLUSTERS_SHOWN]
        each = ["none assigned" if np.isnan(jaccard) else f"{jaccard:.2f}" for jaccard in shown]
        if len(self.clusters) > _CLUSTERS_SHOWN:
            each.append("...")
        return (
            f"A fit of the new networks alone says: {self.structure}. It agrees with their "
            f"assigned clusters at an adjusted Rand index of {self.agreement:.2f}. A cluster "
            f"replicates from a Jaccard index of {STABLE}, and these have {', '.join(each)}. "
            f"{self.novel:.0%} are novel, where like networks give about {FALSE_ALARM_RATE:.0%}."
        )

    def _repr_html_(self) -> str:
        return notebook_html(self)


def replication(result: "Hierarchy", A: Any, subjects: Any, given: dict[str, Any]) -> Replication:
    options = replace(Options.checked(given, "replication", ASSIGN_OPTIONS), subjects=subjects)
    if isinstance(A, Iterator):
        A = list(A)  # It is read twice.
    networks = opened_alike(result, A)
    ordered = _order_of_cohort(result, networks, options)
    if result.study_design.clustered_subjects is not None and subjects is None:
        raise ValueError(
            "The fit clustered subjects, so pass the new networks' too, as subjects= (--subjects)."
        )
    # A second cohort is a series of its own, and does not go on from the first.
    with prepared_alike(result, A, options) as new:
        assigned = assignments(new, FALSE_ALARM_RATE)
    labels = assigned["cluster"].to_numpy()
    is_divided = len(set(labels)) > 1

    nuisances = nuisances_of(result, networks, options)
    recorded = result.options
    own_options = {name: recorded[name] for name in _OPTIONS_OF_BOTH_FITS if name in recorded}
    own_options |= {
        "stop": stop_of(result),
        "n_clusters": len(set(labels)) if is_divided else None,
        "adjust": None if nuisances is None else nuisances.values,
        "subjects": subjects,
        "ordered": ordered,
        "backend": options.backend,
        "device": options.device,
    }
    if isinstance(subjects, str) or isinstance(ordered, str):
        own_options |= {"metadata": options.metadata, "metadata_id": options.metadata_id}
    for name in recorded.get("unused", ()):
        own_options.pop(name, None)
    alone = _clustered_alone(networks, Options.checked(own_options))

    novel = float(assigned["is_novel"].mean())
    if not is_divided:
        return Replication(np.nan, np.full(result.n_clusters, np.nan), novel, alone.finding)
    jaccards, _ = best_matches(labels, alone.labels, result.n_clusters)
    return Replication(ari(labels, alone.labels), jaccards, novel, alone.finding)


def _order_of_cohort(result: "Hierarchy", networks: InputNetworks, options: Options) -> Any:
    """The value of `ordered` for the cohort's own fit."""
    from nhc_accel.readers.names import dates_in

    series = result.study_design.series
    if options.ordered is not None:
        return options.ordered
    are_dated = networks.recordings or (networks.names and dates_in(networks.names))
    if series is not None and series.time_labels and not are_dated:
        raise ValueError(
            "The fit was given its networks' times, so pass the new networks' too, as ordered= "
            "(--ordered). True says that they are in time order."
        )
    return series is not None


def _clustered_alone(networks: InputNetworks, options: Options) -> Clustering:
    """The steps of `fit` as far as the tree. No result is made of it."""
    rule = rule_for(options)
    options = rule.completed(options, networks.side)
    design = Design.of(networks, rule, options)
    design.refuse_too_many_clusters(options.n_clusters)
    needs = design.needs_of(rule)
    place = InProcess.for_batch([networks], options)
    with Preparer.fit_transform([networks], needs, design.nuisances, options, place) as (_, rows):
        return design.cluster(with_distances(rows), rule, [options])[0]
