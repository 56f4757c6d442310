"""Upgrades a result of any earlier release to the entries of today's `result.schema`.

Files come in five versions, and each has all that the last had. Version 2 added outliers, levels,
summaries and samples, and 3 the kinds of network. Version 4 added what it takes to cut the tree
elsewhere, sparse networks, and the design of the study. Version 5 added the principal components of
faint groups, and the option `self_loops`.

Pickles up to 0a110d3 hold no entries, but the fields that a result then had.
"""

from typing import Any

import numpy as np

from nhc_accel.compat import stand_ins

FORMER_ARRAYS = ("edge_sums", "given_sums")
"""Each cluster's sum, as prepared and in the units of the input, in place of kept_*."""
_FIELDS_THAT_ARE_ENTRIES = (
    *("names", "nodes", "columns", "options", "versions", "notes", "cautions", "summaries"),
    *("marked", "partitions", "judged_structure", "scores", "pair_keys", *FORMER_ARRAYS),
)


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Today's entries, from those of any version or from the fields of an old pickle."""
    entries = dict(state) if "format_version" in state else entries_of_fields(state)
    edge_sums = entries.pop("edge_sums", None)
    given_sums = entries.pop("given_sums", None)
    if edge_sums is not None:
        entries["kept_groups"] = entries["labels"]
        entries["kept_prepared"] = edge_sums
        entries["kept_given"] = given_sums
        entries["kept_totals"] = None
    entries.setdefault("study", {"subjects": None, "times": None, "recordings": None})
    entries["options"] = _with_all_options(entries)
    return entries


def arrays_of_format_4(header: dict[str, Any], members: list[str]) -> list[str]:
    """Those that a fit by release 0.4 must have saved. Its files have no list of them."""
    options = header["options"]
    release = header["versions"].get("nhc_accel", "")
    if header["format_version"] != 4 or not release.startswith("0.4"):
        return []
    is_default = options.get("rule") == "survey"
    are_correlations = options.get("weights") in ("correlations", "Fisher z", "covariances")
    has_each_network = "kept_totals" in members or "kept_given" not in members
    has_ward_tree = not {"cuts_dendrogram", "cuts_scores", "cuts_isolated"}.isdisjoint(members)
    needed_if = {
        "summaries": True,
        "marked partitions": is_default,
        "kept_totals": is_default and options.get("weights") != "0/1" and has_each_network,
        "kept_given": is_default and are_correlations,
        "sample scores": bool(options.get("sample_size")) and not options.get("subjects"),
        "series_times series_recordings series_span scores cuts_course": "cuts_overlap" in members,
        "series_times": bool(options.get("ordered")),
        "cuts_points cuts_dendrogram cuts_scores cuts_isolated": has_ward_tree,
        "adjustment_batch_means": bool(header.get("nuisances")) and are_correlations,
        "uncut_labels uncut_tests": "uncut_tree" in header,
        "uncut_levels": "uncut_tree" in header and is_default,
    }
    return [name for names, is_needed in needed_if.items() if is_needed for name in names.split()]


def _with_all_options(entries: dict[str, Any]) -> dict[str, Any]:
    """Earlier results left out what they always did."""
    options = dict(entries["options"])
    if "weights" not in options:
        sums = np.asarray(entries["kept_prepared"])
        are_weighted = sums.dtype.kind == "f"
        options["weights"] = "as given" if are_weighted else "0/1"
        # Version 1 does not say whether its weights were ranks, but their size gives a hint.
        if are_weighted and (sums.max(axis=1) <= np.bincount(entries["kept_groups"])).all():
            options["may_be_ranks"] = True
    options.setdefault("rule", "gap" if options["stop"] == "auto" else options["stop"])
    options.setdefault("layout", "undirected")
    options.setdefault("directions_added", False)
    options.setdefault("keep_scale", False)
    options.setdefault("self_loops", False)
    options.setdefault("memory_limit", None)
    return options


def entries_of_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """The entries of version 4 that stand for any of the former fields of a result."""
    entries = {name: fields[name] for name in _FIELDS_THAT_ARE_ENTRIES if name in fields}
    if "tree" in fields:
        entries["tree"], entries["tests"], entries["labels"] = _tree_entries(fields["tree"])
    if "distances" in fields:
        entries |= _distances_entries(fields["distances"])
    if fields.get("kept") is not None:
        entries |= _sums_entries(fields["kept"])
    if fields.get("cuts") is not None:
        entries |= _prefixed("cuts", fields["cuts"])
        dendrogram = fields["cuts"].dendrogram
        entries["cuts_dendrogram"] = None if dendrogram is None else dendrogram.merges
    if fields.get("uncut") is not None:
        uncut = fields["uncut"]
        entries["uncut_tree"], entries["uncut_tests"], entries["uncut_labels"] = _tree_entries(
            uncut.tree
        )
        entries["uncut_levels"] = uncut.levels
        entries["uncut_structure"] = uncut.structure
    if fields.get("study") is not None:
        entries |= _study_entries(fields["study"])
    if fields.get("adjustment") is not None:
        entries |= _prefixed("adjustment", fields["adjustment"])
    return entries


def _prefixed(prefix: str, stand_in: Any) -> dict[str, Any]:
    return {f"{prefix}_{name}": value for name, value in stand_in._asdict().items()}


def _tree_entries(tree: dict[str, Any]) -> tuple[list[dict[str, Any]], np.ndarray, np.ndarray]:
    """Each node's texts, each node's numbers, and each network's label."""
    texts = ("path", "test", "stop_reason", "kept_for_descendant")
    records = [{name: getattr(node, name) for name in texts} for node in tree.values()]
    tests = np.array([(node.statistic, node.log_p_value) for node in tree.values()])
    labels = np.empty(tree[""].size, np.int64)
    for label, path in enumerate(sorted(path for path, node in tree.items() if node.is_leaf)):
        labels[tree[path].members] = label
    return records, tests, labels


def _distances_entries(distances: Any) -> dict[str, Any]:
    if isinstance(distances, stand_ins.SampledDistances):
        return {name: getattr(distances, name) for name in ("distances", "sample", "bits")}
    return {"distances": distances, "sample": None, "bits": None}


def _sums_entries(kept: stand_ins.NetworkSums) -> dict[str, Any]:
    entries = _prefixed("kept", kept) | dict.fromkeys(FORMER_ARRAYS)
    if hasattr(kept.prepared, "indptr"):
        entries["kept_prepared"] = kept.prepared.data
        entries["kept_indices"] = kept.prepared.indices
        entries["kept_indptr"] = kept.prepared.indptr
    return entries


def _study_entries(study: stand_ins.Study) -> dict[str, Any]:
    texts = {"subjects": study.subjects, "times": study.times, "recordings": study.recordings}
    entries: dict[str, Any] = {"study": texts}
    if study.series is not None:
        entries |= _prefixed("series", study.series)
    if study.nuisances is not None:
        entries["nuisances"] = {name: x.tolist() for name, x in study.nuisances.values.items()}
    return entries
