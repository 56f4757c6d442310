"""The saved result: a zip of .npy arrays and one JSON header, with no pickle.

Each version has all that the last had. Version 2 added outliers, levels, summaries and samples,
and 3 the kinds of network. Version 4 added what it takes to cut the tree elsewhere, sparse
networks, and what the user knew of the study.

    header              UTF-8 JSON: format, version, names, nodes, columns, structure, options,
                        library versions, notes, and each node's path, test and stop reason
    tests               each node's statistic and log p-value
    labels, distances   as on the result
    edge_sums           each cluster's sum of prepared networks, as rows of the `Layout`
    given_sums          the same in the units of the input
    marked, partitions  `outliers` and `levels`, if the rule has them
    summaries, scores   each network's density, total weight and isolated nodes; `outlier_scores`
    sample, bits        after a fit from samples: the networks that `distances` is among, and all
                        0/1 networks as bits if D can be formed from them
    pair_keys           the pairs that occur in sparse networks
    kept_*, cuts_*, adjustment_*, series_*
                        the fields of `NetworkSums`, `Cuts`, `Adjustment` and `Series`
"""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from nhc_accel.backends import to_host
from nhc_accel.maths.ward import Dendrogram
from nhc_accel.pipeline.adjusting import Adjustment
from nhc_accel.pipeline.network_sums import NetworkSums
from nhc_accel.pipeline.record import FitRecord, SampledDistances
from nhc_accel.pipeline.study import Nuisances, Study
from nhc_accel.support.files import atomic_write, refuse_to_overwrite
from nhc_accel.trees.assembly import Clustering, Cuts
from nhc_accel.trees.series import Series
from nhc_accel.trees.tree import Node, Tree

FORMAT = "nhc_accel.result"
FORMAT_VERSION = 4
_HEADER_FIELDS = ("names", "nodes", "options", "versions", "notes")
_NEWER_HEADER_FIELDS = ("columns", "judged_structure")
_FOR_EACH_NETWORK = ("marked", "partitions", "summaries", "scores")
_STUDY_TEXTS = ("subjects", "times", "recordings")
_MEMBERS = {
    *("header", "tests", "labels", "distances", "edge_sums", "given_sums", "sample", "bits"),
    *("pair_keys", "kept_indices", "kept_indptr"),
    *_FOR_EACH_NETWORK,
    *(f"kept_{name}" for name in NetworkSums._fields),
    *(f"cuts_{name}" for name in Cuts._fields),
    *(f"adjustment_{name}" for name in Adjustment._fields),
    *(f"series_{name}" for name in Series._fields),
    *("uncut_tests", "uncut_labels", "uncut_levels"),
}
_END_RECORD_BYTES = 22


def write_result(result: FitRecord, destination: str | os.PathLike, overwrite: bool) -> None:
    path = Path(destination)
    refuse_to_overwrite(path, overwrite)
    header: dict[str, Any] = {"format": FORMAT, "format_version": FORMAT_VERSION}
    header |= {x: getattr(result, x) for x in (*_HEADER_FIELDS, *_NEWER_HEADER_FIELDS, "cautions")}
    arrays = {name: getattr(result, name) for name in _FOR_EACH_NETWORK}
    arrays |= {"labels": result.labels, "distances": result.sample_distances}
    arrays["pair_keys"] = result.pair_keys
    header["tree"], arrays["tests"] = _written(result.tree)
    if result.sampled:
        arrays |= {"sample": result.sampled.sample, "bits": result.sampled.bits}
    if result.kept is None:
        arrays |= {"edge_sums": result.edge_sums, "given_sums": result.given_sums}
    else:
        arrays |= _named("kept", result.kept)
        if result.layout.is_sparse:
            rows = result.kept.prepared
            arrays |= {
                "kept_prepared": rows.data,
                "kept_indices": rows.indices,
                "kept_indptr": rows.indptr,
            }
    if (cuts := result.cuts) is not None:
        merges = None if cuts.dendrogram is None else cuts.dendrogram.merges
        arrays |= _named("cuts", cuts) | {"cuts_dendrogram": merges}
        if cuts.distances is not None and np.array_equal(
            to_host(cuts.distances), arrays["distances"]
        ):
            del arrays["cuts_distances"]
    if (uncut := result.uncut) is not None:
        header["uncut_tree"], arrays["uncut_tests"] = _written(uncut.tree)
        header["uncut_structure"] = uncut.structure
        arrays |= {"uncut_labels": uncut.labels, "uncut_levels": uncut.levels}
    study = result.study
    header["study"] = {name: getattr(study, name) for name in _STUDY_TEXTS}
    if study.series is not None:
        arrays |= _named("series", study.series)
    if study.nuisances is not None:
        header["nuisances"] = {name: x.tolist() for name, x in study.nuisances.values.items()}
        arrays |= _named("adjustment", result.adjustment)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_write(path) as file:
        held: dict[str, Any] = {name: to_host(x) for name, x in arrays.items() if x is not None}
        np.savez(file, **held)


def _named(prefix: str, parts: Any) -> dict[str, Any]:
    return {f"{prefix}_{name}": value for name, value in parts._asdict().items()}


def _written(tree: Tree) -> tuple[list[dict[str, Any]], np.ndarray]:
    words = ("path", "test", "stop_reason", "kept_for_descendant")
    records = [{name: getattr(node, name) for name in words} for node in tree.values()]
    return records, np.array([(node.statistic, node.log_p_value) for node in tree.values()])


def read_result(source: str | os.PathLike) -> FitRecord:
    with open(source, "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("not a whole zip archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] != FORMAT:
                    raise ValueError(f"its format is {header['format']!r}")
                if header["format_version"] <= FORMAT_VERSION:
                    _refuse_lost_members(file, archive.files)
                    return _checked(_record(header, dict(archive)))
        except MemoryError:
            raise
        except Exception as error:
            # zipfile, NumPy and JSON each have their own ways to fail on damaged bytes.
            raise ValueError(
                f"{source} is damaged or is not a saved nhc_accel result ({error}). "
                "Restore it from a copy, or fit and save again."
            ) from error
    raise ValueError(
        f"{source} has format version {header['format_version']}, newer than the {FORMAT_VERSION} "
        "that this nhc_accel reads. Upgrade nhc_accel to open it."
    )


def _refuse_lost_members(file: Any, found: list[str]) -> None:
    """No checksum covers a zip's list of members, and a damaged entry would look like no entry."""
    if unknown := set(found) - _MEMBERS:
        raise ValueError(f"it has a member named {min(unknown)!r}")
    file.seek(-_END_RECORD_BYTES, os.SEEK_END)
    end = file.read()
    if end.startswith(b"PK\5\6") and int.from_bytes(end[10:12], "little") != len(found):
        raise ValueError("some of its members are missing")


def _tree(written: list[dict[str, Any]], tests: np.ndarray, labels: np.ndarray) -> Tree:
    records = {record["path"]: record for record in written}
    leaves = sorted(path for path, record in records.items() if record["stop_reason"] is not None)
    members = {path: np.flatnonzero(labels == label) for label, path in enumerate(leaves)}
    for path in sorted(records.keys() - members.keys(), reverse=True):
        members[path] = np.union1d(members[path + "0"], members[path + "1"])
    is_whole = len(records) == 2 * len(leaves) - 1 and labels.shape == members[""].shape
    if not (is_whole and all(len(members[path]) for path in leaves)):
        raise ValueError("its tree and its labels do not fit together")
    return {
        path: Node(members=members[path], statistic=statistic, log_p_value=log_p, **record)
        for (path, record), (statistic, log_p) in zip(records.items(), tests.tolist(), strict=True)
    }


def _record(header: dict[str, Any], arrays: dict[str, Any]) -> FitRecord:
    def parts(prefix: str, kind: Any) -> Any:
        found = {name: arrays.get(f"{prefix}_{name}") for name in kind._fields}
        return None if found[kind._fields[0]] is None else kind(**found)

    def listed(name: str) -> list[np.ndarray] | None:
        return list(arrays[name]) if name in arrays else None

    distances, uncut = arrays["distances"], None
    if (cuts := parts("cuts", Cuts)) is not None:
        cuts = cuts._replace(
            distances=arrays.get("cuts_distances", distances),
            dendrogram=None if cuts.dendrogram is None else Dendrogram(cuts.dendrogram),
        )
    if "uncut_tree" in header:
        tree = _tree(header["uncut_tree"], arrays["uncut_tests"], arrays["uncut_labels"])
        levels, structure = listed("uncut_levels"), header["uncut_structure"]
        uncut = Clustering(tree, arrays.get("marked"), levels, structure, cuts)
    if "sample" in arrays:
        distances = SampledDistances(arrays["sample"], distances, arrays.get("bits"))
    if "pair_keys" in arrays:
        from scipy.sparse import csr_array

        listed_rows = tuple(arrays[f"kept_{name}"] for name in ("prepared", "indices", "indptr"))
        arrays["kept_prepared"] = csr_array(
            listed_rows, (len(header["names"]), len(arrays["pair_keys"]))
        )
        arrays["kept_prepared"].check_format()
    values = {name: np.array(x) for name, x in header.get("nuisances", {}).items()}
    series = parts("series", Series)
    series = series and series._replace(span=int(series.span))
    study = Study(Nuisances(values) if values else None, series=series, **header.get("study", {}))
    kept, plain = parts("kept", NetworkSums), {name: header[name] for name in _HEADER_FIELDS}
    plain |= {name: header.get(name) for name in _NEWER_HEADER_FIELDS}
    return FitRecord(
        tree=_tree(header["tree"], arrays["tests"], arrays["labels"]),
        distances=distances,
        edge_sums=None if kept else arrays["edge_sums"],
        given_sums=arrays.get("given_sums"),
        marked=arrays.get("marked"),
        partitions=listed("partitions"),
        summaries=arrays.get("summaries"),
        cautions=tuple(header.get("cautions", ())),
        kept=kept,
        cuts=cuts,
        uncut=uncut,
        study=study,
        adjustment=parts("adjustment", Adjustment),
        scores=arrays.get("scores"),
        pair_keys=arrays.get("pair_keys"),
        **plain,
    )


def _checked(record: FitRecord) -> FitRecord:
    m, width, kept, sampled = len(record.names), record.layout.width, record.kept, record.sampled
    by_network: list[Any] = [
        record.labels,
        record.marked,
        record.summaries,
        record.scores,
        *record.levels,
    ]
    by_network += [kept and kept.groups, record.cuts and record.cuts.points]
    sums = (kept.prepared, kept.given) if kept else (record.edge_sums, record.given_sums)
    rows = kept.groups.max() + 1 if kept else record.n_clusters
    if not (
        all(x is None or x.shape[-1:] == (m,) for x in by_network)
        and record.sample_distances.shape == (len(record.sample),) * 2
        and len(set(record.labels[record.sample])) == record.n_clusters
        and (not sampled or sampled.bits is None or sampled.bits.shape == (m, -(-width // 8)))
        and all(x is None or x.shape == (rows, width) for x in sums)
    ):
        raise ValueError("its parts do not fit together")
    return record
