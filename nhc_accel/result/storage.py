"""The saved result: a zip of .npy arrays and one JSON header, with no pickle."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from nhc_accel.kernels import Layout
from nhc_accel.kernels.layouts import UNDIRECTED
from nhc_accel.pipeline.record import SampledDistances
from nhc_accel.support.files import atomic_write, refuse_to_overwrite
from nhc_accel.trees.tree import Node, Tree

FORMAT = "nhc_accel.result"
FORMAT_VERSION = 3
_HEADER_FIELDS = ("names", "nodes", "options", "versions", "notes")
# Versions 1 and 2 lack these, and `given_sums`; version 1 has no optional array at all.
_NEWER_HEADER_FIELDS = ("columns", "judged_structure")
_ARRAYS = ("header", "tests", "labels", "distances", "edge_sums")
_OPTIONAL_ARRAYS = ("marked", "partitions", "summaries", "sample", "bits", "given_sums")
_END_RECORD_BYTES = 22


def write_result(fields: dict[str, Any], destination: str | os.PathLike, overwrite: bool) -> None:
    """Write the fields of a Hierarchy, with its arrays on the host."""
    path = Path(destination)
    refuse_to_overwrite(path, overwrite)
    tree: Tree = fields["tree"]
    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    header |= {name: fields.get(name) for name in (*_HEADER_FIELDS, *_NEWER_HEADER_FIELDS)}
    header["tree"] = [
        {
            "path": node.path,
            "test": node.test,
            "stop_reason": node.stop_reason,
            "kept_for_descendant": node.kept_for_descendant,
        }
        for node in tree.values()
    ]
    with atomic_write(path) as file:
        np.savez(
            file,
            header=np.frombuffer(json.dumps(header).encode(), np.uint8),
            tests=np.array([(node.statistic, node.log_p_value) for node in tree.values()]),
            labels=fields["labels"],
            distances=fields["distances"],
            edge_sums=fields["edge_sums"],
            **{name: fields[name] for name in _OPTIONAL_ARRAYS if fields.get(name) is not None},
        )


def read_result(source: str | os.PathLike) -> dict[str, Any]:
    """The arguments of the Hierarchy that a file holds."""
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
                    return _fields(header, archive)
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
    if unknown := set(found) - {*_ARRAYS, *_OPTIONAL_ARRAYS}:
        raise ValueError(f"it has a member named {min(unknown)!r}")
    file.seek(-_END_RECORD_BYTES, os.SEEK_END)
    end = file.read()
    if end.startswith(b"PK\5\6") and int.from_bytes(end[10:12], "little") != len(found):
        raise ValueError("some of its members are missing")


def _fields(header: dict[str, Any], archive: Any) -> dict[str, Any]:
    labels, distances, edge_sums = archive["labels"], archive["distances"], archive["edge_sums"]
    records = {record["path"]: record for record in header["tree"]}
    leaves = sorted(path for path, record in records.items() if record["stop_reason"] is not None)
    members = {path: np.flatnonzero(labels == label) for label, path in enumerate(leaves)}
    for path in sorted(records.keys() - members.keys(), reverse=True):
        members[path] = np.union1d(members[path + "0"], members[path + "1"])
    optional = {name: archive[name] for name in _OPTIONAL_ARRAYS if name in archive}
    sample, bits = optional.pop("sample", None), optional.pop("bits", None)
    given_sums = optional.pop("given_sums", None)
    m, shape = len(header["names"]), (header["nodes"], header.get("columns") or header["nodes"])
    width = Layout(header["options"].get("layout", UNDIRECTED), *map(len, shape)).width
    if not (
        len(records) == 2 * len(leaves) - 1
        and labels.shape == members[""].shape == (m,)
        and all(len(members[path]) for path in leaves)
        and all(array.shape[-1:] == (m,) for array in optional.values())
        and distances.shape == (m if sample is None else len(sample),) * 2
        and (sample is None or len(set(labels[sample])) == len(leaves))
        and (bits is None or bits.shape == (m, -(-width // 8)))
        and edge_sums.shape == (len(leaves), width)
        and (given_sums is None or given_sums.shape == edge_sums.shape)
    ):
        raise ValueError("its parts do not fit together")
    tree = {
        path: Node(members=members[path], statistic=statistic, log_p_value=log_p, **record)
        for (path, record), (statistic, log_p) in zip(
            records.items(), archive["tests"].tolist(), strict=True
        )
    }
    distances = distances if sample is None else SampledDistances(sample, distances, bits)
    fields = {name: header[name] for name in _HEADER_FIELDS}
    fields |= {name: header.get(name) for name in _NEWER_HEADER_FIELDS} | {"given_sums": given_sums}
    if "partitions" in optional:
        optional["partitions"] = list(optional["partitions"])
    return fields | optional | {"tree": tree, "distances": distances, "edge_sums": edge_sums}
