"""A result as a flat dictionary of plain entries. Files and pickles both hold exactly these.

No entry refers to a class of the package, so classes can change while saved results keep opening.
To change an entry, raise FORMAT_VERSION, and teach `compat.upgrading` to upgrade the old one.

Texts, which are None where they do not apply:

    format, format_version      what this is
    names, nodes, columns       as on the result, like options, versions, notes and cautions
    judged_structure            the default rule's verdict
    tree                        each node's path, test, stop_reason and kept_for_descendant
    uncut_tree, uncut_structure the rule's own answer, if `n_clusters` replaced it
    study                       each network's subject, time and recording, as they were given
    nuisances                   each network's values of the columns that were adjusted for
    measures                    each network's number of samples and of missing nodes

Arrays, which are None where they do not apply:

    labels, tests               each network's cluster; each node's statistic and log p-value
    marked, partitions, scores  `outliers`, `levels` and `outlier_scores`, if the rule gave them
    uncut_labels, uncut_tests, uncut_levels
    summaries                   each network's density, total weight and isolated nodes
    distances                   D or, after a fit from samples, that among `sample`
    sample, bits                see `Sampling`
    pair_keys                   the pairs that occur in sparse networks
    kept_*                      see `NetworkSums`. For sparse networks, kept_prepared, kept_indices
                                and kept_indptr are the three arrays of a CSR matrix
    cuts_*                      see `Cuts`, `CutsInTime` and `CutsInComponents`. cuts_distances is
                                left out if it is `distances`
    adjustment_*, series_*      see `Adjustment` and `Series`
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from nhc_accel.backends import Array, to_host
from nhc_accel.design.in_time import CutsInTime
from nhc_accel.design.series import Series
from nhc_accel.design.study_design import Design
from nhc_accel.kernels import Layout
from nhc_accel.kernels.layouts import SparseLayout
from nhc_accel.method.ward import Dendrogram
from nhc_accel.readers.edge_lists import is_sparse
from nhc_accel.result.network_sums import NetworkSums
from nhc_accel.result.sample import Sampling
from nhc_accel.rows.adjusting import Adjustment, Nuisances
from nhc_accel.rows.preparation import BY_NAME, AsGiven
from nhc_accel.rows.preparer import Preparer
from nhc_accel.rules import RULES
from nhc_accel.rules.clustering import Clustering, Cuts
from nhc_accel.rules.survey.component_cuts import CutsInComponents
from nhc_accel.rules.survey.components import ScaledComponents
from nhc_accel.rules.tree import Node, Tree

if TYPE_CHECKING:
    from nhc_accel.result.hierarchy import Hierarchy

Entries: TypeAlias = dict[str, Any]

FORMAT = "nhc_accel.result"
FORMAT_VERSION = 5
TEXTS = (
    *("format", "format_version", "names", "nodes", "columns", "options", "versions", "notes"),
    *(
        "cautions",
        "judged_structure",
        "tree",
        "uncut_tree",
        "uncut_structure",
        "study",
        "nuisances",
        "measures",
    ),
)
ARRAYS = (
    *("labels", "tests", "marked", "partitions", "scores", "summaries", "distances"),
    *("uncut_labels", "uncut_tests", "uncut_levels", "sample", "bits", "pair_keys"),
    *("kept_groups", "kept_prepared", "kept_given", "kept_totals", "kept_indices", "kept_indptr"),
    *("cuts_points", "cuts_distances", "cuts_dendrogram", "cuts_scores", "cuts_isolated"),
    *("cuts_course", "cuts_overlap", "cuts_components"),
    *("series_times", "series_recordings", "series_span"),
    *("adjustment_effects", "adjustment_given_effects", "adjustment_batch_means"),
)
RANKS = "ranks"
"""Recorded as the kind of weights, for those taken as given that `rank_transform` had made."""


def entries_of(result: "Hierarchy") -> Entries:
    """Arrays stay on their device."""
    clustering = result.clustering
    layout = result.layout
    entries: Entries = dict.fromkeys((*TEXTS, *ARRAYS))
    entries |= {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "names": result.names,
        "nodes": result.nodes,
        "columns": result.columns,
        "options": result.options,
        "versions": result.versions,
        "notes": result.notes,
        "cautions": result.cautions,
        "summaries": result.summaries,
        "measures": result.measures,
        "distances": result.held_distances,
        "judged_structure": clustering.structure,
        "labels": clustering.labels,
        "marked": clustering.outliers,
        "partitions": clustering.levels,
        "scores": clustering.outlier_scores,
        "pair_keys": layout.keys if isinstance(layout, SparseLayout) else None,
    }
    entries["tree"], entries["tests"] = _tree_entries(clustering.tree)
    own = clustering.own_answer
    if own is not None:
        entries["uncut_tree"], entries["uncut_tests"] = _tree_entries(own.tree)
        entries["uncut_labels"] = own.labels
        entries["uncut_levels"] = own.levels
        entries["uncut_structure"] = own.structure
    if clustering.cuts is not None:
        entries |= _cuts_entries(clustering.cuts, result.held_distances)
    if result.sampling is not None:
        entries["sample"] = result.sampling.sample
        entries["bits"] = result.sampling.bits
    entries |= _sums_entries(result.network_sums)
    entries |= _design_entries(result.study_design)
    adjustment = result.preparer.adjustment
    if adjustment is not None:
        entries["adjustment_effects"] = adjustment.effects
        entries["adjustment_given_effects"] = adjustment.effects_in_given_units
        entries["adjustment_batch_means"] = adjustment.batch_means
    return entries


def fields_of(entries: Entries) -> dict[str, Any]:
    """The fields of a Hierarchy, from entries of this version. One that is absent is None."""
    entries = dict.fromkeys((*TEXTS, *ARRAYS)) | entries
    design = _design(entries)
    sample = entries["sample"]
    return {
        "clustering": _clustering(entries),
        "preparer": _preparer(entries, design.nuisances),
        "study_design": design,
        "network_sums": _network_sums(entries),
        "held_distances": entries["distances"],
        "sampling": None if sample is None else Sampling(sample, entries["bits"]),
        "names": entries["names"],
        "nodes": entries["nodes"],
        "columns": entries["columns"],
        "summaries": entries["summaries"],
        "measures": entries["measures"],
        "options": entries["options"],
        "versions": entries["versions"],
        "notes": entries["notes"],
        "cautions": tuple(entries["cautions"] or ()),
        "own_rule": None,
    }


# The tree.


def _tree_entries(tree: Tree) -> tuple[list[dict[str, Any]], np.ndarray]:
    records = [
        {
            "path": node.path,
            "test": node.test,
            "stop_reason": node.stop_reason,
            "kept_for_descendant": node.kept_for_descendant,
        }
        for node in tree.values()
    ]
    return records, np.array([(node.statistic, node.log_p_value) for node in tree.values()])


def _tree(records: list[dict[str, Any]], tests: np.ndarray, labels: np.ndarray) -> Tree:
    """A leaf's members come from the labels, and any other node's from its two branches."""
    paths = {record["path"] for record in records}
    leaves = sorted(record["path"] for record in records if record["stop_reason"] is not None)
    members = {path: np.flatnonzero(labels == label) for label, path in enumerate(leaves)}
    for path in sorted(paths - set(leaves), reverse=True):
        members[path] = np.union1d(members[path + "0"], members[path + "1"])
    is_whole = (
        len(records) == len(paths) == 2 * len(leaves) - 1 and labels.shape == members[""].shape
    )
    if not (is_whole and all(len(members[path]) for path in leaves)):
        raise ValueError("its tree and its labels do not fit together")
    return {
        record["path"]: Node(
            record["path"],
            members[record["path"]],
            record["test"],
            statistic,
            log_p,
            record["stop_reason"],
            record["kept_for_descendant"],
        )
        for record, (statistic, log_p) in zip(records, tests.tolist(), strict=True)
    }


def _clustering(entries: Entries) -> Clustering:
    def levels(name: str) -> list[np.ndarray] | None:
        return None if entries[name] is None else list(entries[name])

    cuts = _cuts(entries)
    own_answer = None
    if entries["uncut_tree"] is not None:
        own_answer = Clustering(
            _tree(entries["uncut_tree"], entries["uncut_tests"], entries["uncut_labels"]),
            outliers=entries["marked"],
            levels=levels("uncut_levels"),
            structure=entries["uncut_structure"],
            cuts=cuts,
        )
    return Clustering(
        _tree(entries["tree"], entries["tests"], entries["labels"]),
        outliers=entries["marked"],
        levels=levels("partitions"),
        structure=entries["judged_structure"],
        cuts=cuts,
        outlier_scores=entries["scores"],
        own_answer=own_answer,
    )


def _cuts_entries(cuts: Cuts, distances: Array) -> Entries:
    entries = {
        "cuts_points": cuts.points,
        "cuts_dendrogram": None if cuts.dendrogram is None else cuts.dendrogram.merges,
        "cuts_scores": cuts.scores,
        "cuts_isolated": cuts.is_isolated,
    }
    if isinstance(cuts, CutsInTime):
        entries["cuts_course"] = cuts.coordinates
        entries["cuts_overlap"] = np.array(cuts.overlap)
    elif isinstance(cuts, CutsInComponents):
        entries["cuts_components"] = cuts.components.points
    elif not np.array_equal(to_host(cuts.distances), to_host(distances)):
        entries["cuts_distances"] = cuts.distances
    return entries


def _cuts(entries: Entries) -> Cuts | None:
    if entries["cuts_points"] is None:
        return None
    merges = entries["cuts_dendrogram"]
    fields = {
        "points": entries["cuts_points"],
        "dendrogram": None if merges is None else Dendrogram(merges),
        "scores": entries["cuts_scores"],
        "is_isolated": entries["cuts_isolated"],
    }
    if entries["cuts_course"] is not None:
        overlap = int(entries["cuts_overlap"])
        return CutsInTime(
            **fields, distances=None, coordinates=entries["cuts_course"], overlap=overlap
        )
    if entries["cuts_components"] is not None:
        components = ScaledComponents(entries["cuts_components"])
        return CutsInComponents(**fields, distances=None, components=components)
    own_distances = entries["cuts_distances"]
    return Cuts(
        **fields, distances=entries["distances"] if own_distances is None else own_distances
    )


# The networks.


def _sums_entries(sums: NetworkSums) -> Entries:
    entries = {
        "kept_groups": sums.groups,
        "kept_prepared": sums.prepared,
        "kept_given": sums.given,
        "kept_totals": sums.totals,
    }
    if is_sparse(sums.prepared):
        entries["kept_prepared"] = sums.prepared.data
        entries["kept_indices"] = sums.prepared.indices
        entries["kept_indptr"] = sums.prepared.indptr
    return entries


def _network_sums(entries: Entries) -> NetworkSums:
    prepared = entries["kept_prepared"]
    if entries["pair_keys"] is not None:
        from scipy.sparse import csr_array

        shape = len(entries["names"]), len(entries["pair_keys"])
        prepared = csr_array((prepared, entries["kept_indices"], entries["kept_indptr"]), shape)
        prepared.check_format()
    return NetworkSums(
        entries["kept_groups"], prepared, entries["kept_given"], entries["kept_totals"]
    )


def _preparer(entries: Entries, nuisances: Nuisances | None) -> Preparer:
    options = entries["options"]
    shape = len(entries["nodes"]), len(entries["columns"] or entries["nodes"])
    has_loops = options["self_loops"]
    layout = Layout(options["layout"], *shape, has_loops=has_loops)
    if entries["pair_keys"] is not None:
        layout = SparseLayout(options["layout"], *shape, entries["pair_keys"], has_loops=has_loops)
    kind = AsGiven if options["weights"] == RANKS else BY_NAME[options["weights"]]
    # Strays are mended by the rules that recognise the kind of weights.
    rule = RULES.get(options["rule"])
    mends_strays = rule is not None and rule.weights is None
    preparation = kind(layout, options["directions_added"], mends_strays, options["keep_scale"])

    adjustment = None
    if nuisances is not None:
        # Earlier formats centred the covariates, and not the effects.
        adjustment = Adjustment(
            nuisances,
            nuisances.centred(entries["adjustment_effects"]),
            nuisances.centred(entries["adjustment_given_effects"]),
            entries["adjustment_batch_means"],
        )
    return Preparer(preparation, options["smoother"], adjustment)


# The design.


def _design_entries(design: Design) -> Entries:
    study: dict[str, Any] = {"subjects": design.subjects, "times": None, "recordings": None}
    entries: Entries = {"study": study}
    if design.series is not None:
        study["times"] = design.series.time_labels
        study["recordings"] = design.series.recording_names
        entries["series_times"] = design.series.times
        entries["series_recordings"] = design.series.recordings
        entries["series_span"] = np.array(design.series.span)
    if design.nuisances is not None:
        entries["nuisances"] = {name: x.tolist() for name, x in design.nuisances.values.items()}
    return entries


def _design(entries: Entries) -> Design:
    study = entries["study"]
    series = None
    if entries["series_times"] is not None:
        series = Series(
            entries["series_times"],
            entries["series_recordings"],
            int(entries["series_span"]),
            study["times"],
            study["recordings"],
        )
    nuisances = None
    if entries["nuisances"]:
        nuisances = Nuisances({name: np.array(x) for name, x in entries["nuisances"].items()})
    return Design(len(entries["names"]), nuisances, study["subjects"], series)
