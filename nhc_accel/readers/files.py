"""From files to networks: one file that holds them all, or a set with one in each."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import block_diag

from nhc_accel.readers import folders
from nhc_accel.readers.arrays import picked
from nhc_accel.readers.assembly import checked_matrix, not_square
from nhc_accel.readers.edge_lists import is_sparse
from nhc_accel.readers.flattened import flat_stack, unflattened
from nhc_accel.readers.formats import is_zarr, read_file
from nhc_accel.readers.judging import FLAT_ROWS, NODES, Judged
from nhc_accel.readers.names import dates_in
from nhc_accel.readers.networks import few
from nhc_accel.readers.request import Part, Request, Stack, pick_a_key
from nhc_accel.readers.roles import named_for
from nhc_accel.readers.spool import Spooled
from nhc_accel.readers.table import Table
from nhc_accel.readers.tables import table_parts, whole_table


def is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def read_paths(given: Any, request: Request) -> Stack | list[Part]:
    if isinstance(given, Mapping):
        files = {str(name): Path(path).expanduser() for name, path in given.items()}
        return file_parts(files, request)
    if not is_path(given):
        return file_parts(folders.find_all(given, request), request)
    files = folders.find_files(Path(given), request)
    if len(files) > 1 or (Path(given).is_dir() and not is_zarr(Path(given))):
        return file_parts(files, request)
    ((name, path),) = files.items()
    found = read_file(path, request)
    if isinstance(found, dict):
        return _sheet_parts(found, path, request)
    if isinstance(found, Part):
        return [replace(found, name=name)]
    return whole_table(found, name, request) if isinstance(found, Table) else found


def _sheet_parts(sheets: dict[str, Table], path: Path, request: Request) -> Stack | list[Part]:
    """A network on each sheet, unless a sheet has its own column of networks."""
    judged = {name: Judged(table, request) for name, table in sheets.items()}
    kept = {name: each for name, each in judged.items() if each.kind != NODES} or judged
    if skipped := [name for name in sheets if name not in kept]:
        request.note(str(path), f"sheets skipped as not networks: {few(skipped)}.")
    if len(kept) == 1:
        return whole_table(next(iter(kept.values())).table, path.stem, request)
    headed = [each for each in kept.values() if each.edge_header is not None]
    if request.network is None and any(named_for("network", x.edge_rows()[1]) for x in headed):
        raise pick_a_key(path, list(kept), "the sheets")
    return table_parts(kept.items(), request)


def file_parts(files: dict[str, Path], request: Request) -> Stack | list[Part]:
    """One network from each file."""
    others: list[Part] = []
    flat: dict[str, np.ndarray] = {}
    position: dict[str, int] = {}
    all_named_so = all(map(folders.has_sidecar_name, files.values()))

    def tables() -> Iterator[tuple[str, Judged]]:
        for name, file in files.items():
            found = read_file(file, request)
            if isinstance(found, dict):
                raise pick_a_key(file, list(found), "the sheets")
            position[found.where if isinstance(found, Table) else str(file)] = len(position)
            if isinstance(found, Table):
                named_so = folders.has_sidecar_name(file) and not all_named_so
                judged = Judged(found, request, named_as_nodes=named_so)
                if judged.kind != FLAT_ROWS or judged.flat_rows is None:
                    yield name, judged
                elif judged.flat_rows.pairs is None:
                    flat[name] = judged.flat_rows.values[0]
                else:
                    stack = flat_stack(judged.flat_rows, found.where, request)
                    others.append(_one_part(stack, name, file, len(files), request))
            elif isinstance(found, Stack) and found.flat is not None and len(found.flat) == 1:
                flat[name] = found.flat[0]
            else:
                others.append(request.spooled(_one_part(found, name, file, len(files), request)))

    parts = table_parts(tables(), request) + others
    if not flat:
        parts = sorted(parts, key=lambda part: position[part.where])
        return _as_one_series(parts, request) if request.period else parts
    first = files[next(iter(flat))]
    if parts or len({len(row) for row in flat.values()}) > 1:
        raise ValueError(
            f"{first} is one row of values, but not all the files are such rows of one length. "
            "Pass a pattern for those that belong together."
        )
    return replace(
        unflattened(np.array(list(flat.values())), str(first), request), names=list(flat)
    )


def _as_one_series(parts: list[Part], request: Request) -> list[Part]:
    """If the files of events follow one another: in time order, and with a period that two of them
    share added up. Otherwise as they are."""
    dated = dates_in(
        [part.name.removeprefix(Path(part.where).name.split(".")[0]) for part in parts]
    )
    if dated is None:
        return parts
    by_file: dict[str, list[tuple[Any, Part]]] = {}
    for moment, part in zip(dated[0], parts, strict=True):
        by_file.setdefault(part.where, []).append((moment, part))
    files = sorted(by_file.values(), key=lambda file: (file[0][0], file[-1][0]))
    in_order = [each for file in files for each in file]
    moments = [moment for moment, _ in in_order]
    if moments != sorted(moments) or 2 * len(set(moments)) <= len(moments) + 1:
        return parts
    series = [in_order[0][1]]
    for (earlier, _), (moment, part) in pairwise(in_order):
        if moment == earlier:
            request.note("", "Where two files of events share a period, it was added up.")
            series[-1] = _added(series[-1], part)
        else:
            series.append(part)
    return series


def _added(first: Part, second: Part) -> Part:
    """Side by side. Their nodes of one name are added up when all are aligned."""
    both = [
        x.weights.load() if isinstance(x.weights, Spooled) else x.weights for x in (first, second)
    ]
    return replace(
        first,
        weights=block_diag(both, "coo"),
        nodes=[*(first.nodes or ()), *(second.nodes or ())],
        columns=first.columns and [*first.columns, *(second.columns or ())],
        mentioned=None,
    )


def _one_part(
    found: Stack | Part | list[Part], name: str, file: Path, count: int, request: Request
) -> Part:
    if isinstance(found, Part):
        return replace(found, name=name)
    if isinstance(found, list):
        if len(found) != 1:
            raise pick_a_key(file, [part.name for part in found])
        return replace(found[0], name=name, where=str(file))
    if found.flat is not None:
        raise not_square(str(file), found.flat.shape)
    if len(found.matrices) != 1:
        if found.keys:
            raise pick_a_key(file, found.keys)
        problem = (
            f"{file} holds {len(found.matrices)} matrices, but each file of a set is one network"
        )
        matrices = np.array([found.matrices[r] for r in range(len(found.matrices))])
        found = replace(found, matrices=[picked(matrices, 0, problem, request)])
    if not is_sparse(found.matrices[0]):
        request.check_size(str(file), count, found.matrices[0].shape[0], whole=True)
    # A copy, so that a thousand mapped files are not all held open.
    return Part(
        name,
        str(file),
        checked_matrix(found.matrices[0], str(file), request).copy(),
        found.nodes,
        columns=found.columns,
    )
