"""`at`: the record of another cut of the same tree."""

from dataclasses import replace
from typing import Any

import numpy as np

from nhc_accel.kernels import choose_backend
from nhc_accel.maths.clusters import distances_between_means
from nhc_accel.pipeline.network_sums import NetworkSums
from nhc_accel.pipeline.record import FitRecord
from nhc_accel.pipeline.settings import recorded_settings
from nhc_accel.support.options import whole_number
from nhc_accel.trees.assembly import Clustering
from nhc_accel.trees.counting import with_n_clusters


def changes_at(result: FitRecord, n_clusters: int) -> dict[str, Any]:
    """The fields that differ at that cut."""
    count, units, backend = (
        whole_number("n_clusters", n_clusters, 1),
        result.study.units,
        choose_backend(),
    )
    most = len(result.names) if units is None else units.max() + 1
    if count > most:
        what = "networks" if units is None else "subjects"
        raise ValueError(f"n_clusters={count}, but there are only {most} {what}.")
    options = replace(recorded_settings(result.options, stop="gap"), n_clusters=count)
    own = result.uncut or Clustering(
        result.tree, result.marked, result.levels, result.judged_structure, result.cuts
    )
    D, among = (
        np.asarray(result.sample_distances, np.float64),
        result.sample if result.sampled else None,
    )
    with backend.activate():
        if units is None:
            found = with_n_clusters(own, D, options, backend, among, by_level=True)
        else:
            known, of_sample = np.unique(units[result.sample], return_inverse=True)
            D, first = (
                distances_between_means(D, of_sample, backend),
                np.unique(units, return_index=True)[1],
            )
            among = None if len(known) == most else known
            found = with_n_clusters(
                own.spread(first), D, options, backend, among, by_level=True
            ).spread(units)
    if len(set(found.labels[result.sample])) < count:
        raise ValueError(
            f"This fit worked from samples, which miss some of {count} clusters. Fit again with "
            f"n_clusters={count}."
        )
    # Results of formats 1 to 3 hold the sums of their clusters alone.
    kept = result.kept or NetworkSums(
        result.labels, result.prepared_sums, result.sums_in_given_units
    )
    return {
        "tree": found.tree,
        "partitions": found.levels,
        "judged_structure": found.structure,
        "uncut": found.uncut and own,
        "kept": kept,
        "edge_sums": None,
        "given_sums": None,
        "options": {"weights": result.preparation.weights} | result.options | {"n_clusters": count},
    }
