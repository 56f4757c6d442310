"""The saved result: the entries of `schema` in a zip, with no pickle.

Each array is a .npy member. The texts are together in the member `header`, as UTF-8 JSON. It also
lists the arrays.
"""

import json
import math
import os
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from nhc_accel.backends import to_host
from nhc_accel.compat.upgrading import FORMER_ARRAYS, arrays_of_format_4, upgraded
from nhc_accel.result.schema import ARRAYS, FORMAT, FORMAT_VERSION, TEXTS, Entries, fields_of
from nhc_accel.support.files import atomic_write, refuse_to_overwrite

# A zip ends in a record of this length, which says how many members it has.
_END_RECORD_BYTES = 22


def write_entries(entries: Entries, destination: str | os.PathLike, overwrite: bool) -> None:
    path = Path(destination)
    refuse_to_overwrite(path, overwrite)
    header = {name: entries[name] for name in TEXTS if entries[name] is not None}
    arrays: dict[str, Any] = {
        name: to_host(entries[name]) for name in ARRAYS if entries[name] is not None
    }
    header["arrays"] = list(arrays)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def read_fields(source: str | os.PathLike) -> dict[str, Any]:
    """The fields of the Hierarchy that a file of any version holds."""
    with open(source, "rb") as file:
        try:
            entries = _read_entries(file)
            if entries["format_version"] <= FORMAT_VERSION:
                fields = fields_of(upgraded(entries))
                _refuse_misfits(fields)
                return fields
        except MemoryError:
            raise
        except Exception as error:
            # zipfile, NumPy and JSON each have their own ways to fail on damaged bytes.
            raise ValueError(
                f"{source} is damaged or is not a saved nhc_accel result ({error}). "
                "Restore it from a copy, or fit and save again."
            ) from error
    raise ValueError(
        f"{source} has format version {entries['format_version']}, newer than the {FORMAT_VERSION} "
        "that this nhc_accel reads. Upgrade nhc_accel to open it."
    )


def _read_entries(file: IO[bytes]) -> Entries:
    """Of a newer version, only the header is read."""
    if not zipfile.is_zipfile(file):
        raise ValueError("not a whole zip archive")
    file.seek(0)
    with np.load(file, allow_pickle=False) as archive:
        header = json.loads(archive["header"].tobytes())
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        if header["format_version"] > FORMAT_VERSION:
            return header
        _refuse_lost_members(file, archive.files)
        _refuse_lost_arrays(header, archive.files)
        return header | {name: archive[name] for name in archive.files if name != "header"}


def _refuse_lost_members(file: IO[bytes], members: list[str]) -> None:
    """No checksum covers a zip's list of members, and a damaged entry would look like no entry."""
    unknown = set(members) - {"header", *ARRAYS, *FORMER_ARRAYS}
    if unknown:
        raise ValueError(f"it has a member named {min(unknown)!r}")
    file.seek(-_END_RECORD_BYTES, os.SEEK_END)
    end = file.read()
    if end.startswith(b"PK\5\6") and int.from_bytes(end[10:12], "little") != len(members):
        raise ValueError("some of its members are missing")


def _refuse_lost_arrays(header: Entries, members: list[str]) -> None:
    """Most arrays are optional, so a file that lost one would open as another result."""
    expected = header.pop("arrays", None) or arrays_of_format_4(header, members)
    if lost := set(expected) - set(members):
        raise ValueError(f"it lacks the array {min(lost)!r}")


def _refuse_misfits(fields: dict[str, Any]) -> None:
    """Refuses arrays whose shapes are not those of one result."""
    m = len(fields["names"])
    width = fields["preparer"].preparation.layout.width
    clustering = fields["clustering"]
    sums = fields["network_sums"]
    sampling = fields["sampling"]
    sample = np.arange(m) if sampling is None else sampling.sample

    for_each_network = [
        clustering.labels,
        clustering.outliers,
        clustering.outlier_scores,
        *(clustering.levels or ()),
        None if clustering.cuts is None else clustering.cuts.points,
        fields["summaries"],
        sums.groups,
    ]
    shapes = [
        (fields["held_distances"], (len(sample), len(sample))),
        (None if sampling is None else sampling.bits, (m, math.ceil(width / 8))),
        (sums.prepared, (sums.groups.max() + 1, width)),
        (sums.given, (sums.groups.max() + 1, width)),
    ]
    if not (
        all(array is None or array.shape[-1:] == (m,) for array in for_each_network)
        and all(array is None or array.shape == shape for array, shape in shapes)
        and fields["held_distances"] is not None
        and sums.prepared is not None
        and len(set(clustering.labels[sample])) == len(clustering.clusters)
    ):
        raise ValueError("its parts do not fit together")
