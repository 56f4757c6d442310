"""From files, frames and arrays of samples x channels to recordings on the same channels."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.readers import assembly, folders
from nhc_accel.readers.formats import is_text, read_file
from nhc_accel.readers.networks import few
from nhc_accel.readers.objects import as_frame
from nhc_accel.readers.opening import is_paths
from nhc_accel.readers.request import Part, Request, Stack
from nhc_accel.readers.samples import Recording, of_frame, of_table, of_text_file
from nhc_accel.readers.table import Table


def read_recordings(given: Any, request: Request) -> tuple[list[Recording], list[str]]:
    """The recordings, and all their channels. Each has its `places` among those."""
    with request.cleanup:
        recordings = [_with_axis_and_clock(each, request) for each in _recordings(given, request)]
    if not recordings:
        raise ValueError("There are no recordings. Pass a (time, channels) array, or several.")
    _refuse_other_axis(recordings, request)
    recordings = _renamed(recordings, request)

    # Only the shape of a part's weights is looked at.
    parts = [
        Part(x.name, x.where, np.broadcast_to(0, (x.samples.shape[1],) * 2), x.channels)
        for x in recordings
    ]
    channels, places = assembly.matched_nodes(parts, request)
    return [replace(x, places=own) for x, own in zip(recordings, places, strict=True)], channels


def _recordings(given: Any, request: Request) -> Iterator[Recording]:
    if is_paths(given):
        is_one = not isinstance(given, list | tuple)
        files = (
            folders.find_files(Path(given), request) if is_one else folders.find_all(given, request)
        )
        for name, path in files.items():
            yield from _of_file(name, path, request)
        return
    dimensions = len(getattr(given, "shape", ()))
    if dimensions == 3:
        given = [given[k, ...] for k in range(given.shape[0])]
    elif dimensions or not isinstance(given, Mapping | Iterator | list | tuple):
        given = [given]
    for key, item in given.items() if isinstance(given, Mapping) else enumerate(given):
        name = str(key)
        where = f"Recording {name!r}"
        if is_paths(item):
            yield from _of_file(name, Path(item).expanduser(), request)
        elif (frame := as_frame(item)) is not None and not isinstance(item, pd.Series):
            yield of_frame(name, where, frame, request)
        else:
            yield _of_array(name, where, item, None)


def _of_file(name: str, path: Path, request: Request) -> Iterator[Recording]:
    if is_text(path):
        yield of_text_file(name, path, request)
        return
    found = read_file(path, request)
    if isinstance(found, Table):
        yield of_table(name, found, request)
    elif isinstance(found, dict):
        yield from (of_table(f"{name} {sheet}", table, request) for sheet, table in found.items())
    elif isinstance(found, Stack):
        for k, samples in enumerate(found.matrices):
            own_name = name if len(found.matrices) == 1 else f"{name} {k + 1}"
            # A copy, so that a thousand mapped files are not all held open.
            yield _of_array(own_name, str(path), np.array(samples), found.nodes)
    else:
        raise ValueError(f"{path} holds no samples x channels. Pass a table, .npy, .npz or .mat.")


def _of_array(name: str, where: str, item: Any, channels: list[str] | None) -> Recording:
    try:
        is_ready = hasattr(item, "shape") and getattr(item.dtype, "kind", "f") in "biuf"
        samples = item if is_ready else np.asarray(item, float)
    except (TypeError, ValueError):
        raise ValueError(f"{where} is not all numbers. Pass a data frame, or numbers.") from None
    if samples.ndim != 2:
        raise ValueError(f"{where} has shape {tuple(samples.shape)}. Pass (time, channels).")
    return Recording(name, where, samples, channels, is_array=True)


def _with_axis_and_clock(recording: Recording, request: Request) -> Recording:
    """Applies `time_axis` and `time` to an array. A table got both as it was read."""
    if recording.is_array and request.time not in (None, False):
        frame = pd.DataFrame(np.asarray(recording.samples), columns=recording.channels)
        return of_frame(recording.name, recording.where, frame, request)
    if recording.is_array and request.time_axis == "columns":
        return replace(recording, samples=recording.samples.T)
    return recording


def _refuse_other_axis(recordings: list[Recording], request: Request) -> None:
    """Where nothing names the channels, only the shapes show which way time runs."""
    bare = [x for x in recordings if x.channels is None]
    if request.time_axis is not None or not bare:
        return
    rows, columns = (sorted({x.samples.shape[axis] for x in bare}) for axis in (0, 1))
    if len(rows) == 1 and len(columns) > 1:
        raise ValueError(
            f"The recordings all have {rows[0]} rows, but {few(columns)} columns. If each row is a "
            "channel, say so (time_axis= in Python):\n  --time-axis columns"
        )
    if rows[-1] < columns[0]:
        request.note(
            "",
            f"{rows[-1]:,} rows were read as samples, and {columns[0]:,} columns as channels. If "
            "each row is a channel, pass --time-axis columns (time_axis= in Python); --time-axis "
            "rows says that this is right.",
        )


def _renamed(recordings: list[Recording], request: Request) -> list[Recording]:
    """If `nodes` has a name for each channel and none matches, it renames them in order."""
    own = recordings[0].channels
    if (
        not (own and request.nodes)
        or len(own) != len(request.nodes)
        or set(own) & set(request.nodes)
    ):
        return recordings
    request.inform(f"The channels {few(own, 3)} were renamed {few(request.nodes, 3)}, in order.")
    new_name = dict(zip(own, request.nodes, strict=True))
    return [
        replace(x, channels=x.channels and [new_name.get(name, name) for name in x.channels])
        for x in recordings
    ]
