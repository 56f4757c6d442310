"""A result without its networks, their names, or any value of a table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nhc_accel.design.study_design import Design
from nhc_accel.method.clusters import members_of, numbered_by_appearance
from nhc_accel.readers.edge_lists import is_sparse
from nhc_accel.result.means import ClusterSums
from nhc_accel.result.network_sums import NetworkSums
from nhc_accel.result.reading_steps import reading_steps
from nhc_accel.result.withheld import WITHHELD

if TYPE_CHECKING:
    from nhc_accel.result.hierarchy import Hierarchy

# The mean of two people shows the one to the other.
_FEWEST_IN_A_MEAN = 3
_LEFT_OUT_OF_MEANS = (
    "Clusters of under three people have no mean here. In the means and differences of larger "
    "groups, their nearest relatives stand in for them."
)


def without_networks(result: "Hierarchy") -> "Hierarchy":
    """It keeps the tree, the distances, each network's summaries, and the clusters' means."""
    if WITHHELD in result.options:
        return result
    design = result.study_design
    m = len(result.names)
    # A single series would count as one person, and lose every mean. So each step counts as one.
    is_lone_series = design.subjects is None and not design.independent_units.any()
    people = np.arange(m) if is_lone_series else design.independent_units
    is_small = np.array(
        [len(set(people[x])) < _FEWEST_IN_A_MEAN for x in members_of(result.labels)]
    )
    small = [path for path, is_it in zip(result.clusters, is_small, strict=True) if is_it]

    sources = _sources_of_means(result.clusters, is_small)
    sums = NetworkSums(result.labels, _sums(ClusterSums.as_fitted(result), sources))
    if result.sums_in_given_units is not None:
        sums = replace(sums, given=_sums(ClusterSums.as_given(result), sources))
    series = design.series and replace(design.series, time_labels=None, recording_names=None)
    subjects = design.subjects and list(map(str, numbered_by_appearance(np.array(design.subjects))))
    # The input's path, and the notes, can hold names.
    options = {name: value for name, value in result.options.items() if name != "input"}
    notes = ["Saved without the networks, their names, the table's values and the fit's notes."]
    if small:
        notes.append(_LEFT_OUT_OF_MEANS)
    return replace(
        result,
        names=list(map(str, range(m))),
        network_sums=sums,
        sampling=result.sampling and replace(result.sampling, bits=None),
        preparer=replace(result.preparer, adjustment=None),
        study_design=Design(m, None, subjects, series),
        options=options | {WITHHELD: {path: result.tree[path].size for path in small}},
        notes=notes + reading_steps(result.notes),
        cautions=(),
    )


def _sources_of_means(paths: Sequence[str], is_small: np.ndarray) -> list[np.ndarray]:
    """For each cluster, those whose mean it gets: itself, or its nearest large enough relatives.

    The true mean of a group would show that of a small cluster in it, by subtraction.
    """
    sources = []
    for path in paths:
        for depth in range(len(path), -1, -1):
            relatives = np.flatnonzero([x.startswith(path[:depth]) for x in paths] & ~is_small)
            if len(relatives):
                break
        sources.append(relatives)
    return sources


def _sums(sums: ClusterSums, sources: list[np.ndarray]) -> Any:
    """Of each cluster, with any nuisances taken out."""
    own, sizes = map(np.array, zip(*map(sums.total, range(len(sources))), strict=True))
    rows = []
    for k, source in enumerate(sources):
        if k in source:
            rows.append(own[k])
        else:
            mean_of_relatives = own[source].sum(axis=0) / max(1, sizes[source].sum())
            rows.append(sizes[k] * mean_of_relatives)
    totals = np.array(rows)
    if is_sparse(sums.sums):
        from scipy.sparse import csr_array

        return csr_array(totals)
    return totals
