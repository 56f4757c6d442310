"""A result without its networks, their names, or any value of a table."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nhc_accel.design.study_design import Design
from nhc_accel.method.clusters import members_of, numbered_by_appearance
from nhc_accel.readers.edge_lists import is_sparse
from nhc_accel.result.means import ClusterSums
from nhc_accel.result.network_sums import NetworkSums
from nhc_accel.result.withheld import WITHHELD

if TYPE_CHECKING:
    from nhc_accel.result.hierarchy import Hierarchy

# The mean of two people shows the one to the other.
_FEWEST_IN_A_MEAN = 3


def without_networks(result: "Hierarchy") -> "Hierarchy":
    """It keeps the tree, the distances, each network's summaries, and the clusters' means."""
    if WITHHELD in result.options:
        return result
    design = result.study_design
    m = len(result.names)
    people = np.arange(m) if design.subjects is None else design.independent_units
    is_small = np.array(
        [len(set(people[x])) < _FEWEST_IN_A_MEAN for x in members_of(result.labels)]
    )
    small = [path for path, is_it in zip(result.clusters, is_small, strict=True) if is_it]

    sums = NetworkSums(result.labels, _sums(ClusterSums.as_fitted(result), is_small))
    if result.sums_in_given_units is not None:
        sums = replace(sums, given=_sums(ClusterSums.as_given(result), is_small))
    series = design.series and replace(design.series, time_labels=None, recording_names=None)
    subjects = design.subjects and list(map(str, numbered_by_appearance(np.array(design.subjects))))
    # The input's path, and the notes, can hold names.
    options = {name: value for name, value in result.options.items() if name != "input"}
    return replace(
        result,
        names=list(map(str, range(m))),
        network_sums=sums,
        sampling=result.sampling and replace(result.sampling, bits=None),
        preparer=replace(result.preparer, adjustment=None),
        study_design=Design(m, None, subjects, series),
        options=options | {WITHHELD: {path: result.tree[path].size for path in small}},
        notes=["Saved without the networks, their names, the table's values and the fit's notes."],
        cautions=(),
    )


def _sums(sums: ClusterSums, is_small: np.ndarray) -> Any:
    """Of each cluster, with any nuisances taken out. A small one gets the mean of all the
    others."""
    totals, sizes = map(np.array, zip(*map(sums.total, range(len(is_small))), strict=True))
    if is_small.any():
        mean = totals[~is_small].sum(axis=0) / max(1, sizes[~is_small].sum())
        totals = np.where(is_small[:, None], sizes[:, None] * mean, totals)
    if is_sparse(sums.sums):
        from scipy.sparse import csr_array

        return csr_array(totals)
    return totals
