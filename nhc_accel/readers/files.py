"""From files to networks: one file that holds them all, or a set with one in each."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nhc_accel.intake.networks import few
from nhc_accel.readers import folders
from nhc_accel.readers.assembly import checked_matrix
from nhc_accel.readers.edges import edge_parts
from nhc_accel.readers.flattened import flat_rows, flat_stack, unflattened
from nhc_accel.readers.formats import read_file
from nhc_accel.readers.headers import header_row, split_header
from nhc_accel.readers.request import Part, Request, Stack, pick_a_key
from nhc_accel.readers.roles import named_for
from nhc_accel.readers.table import Table
from nhc_accel.readers.tables import is_about_nodes, table_parts


def is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def read_paths(given: Any, request: Request) -> Stack | list[Part]:
    if isinstance(given, Mapping):
        files = {str(name): Path(path).expanduser() for name, path in given.items()}
        return file_parts(files, request)
    if not is_path(given):
        return file_parts(folders.find_all(given, request), request)
    files = folders.find_files(Path(given), request)
    if len(files) > 1 or Path(given).is_dir():
        return file_parts(files, request)
    ((name, path),) = files.items()
    found = read_file(path, request)
    if isinstance(found, dict):
        return _sheet_parts(found, path, request)
    if isinstance(found, Part):
        return [replace(found, name=name)]
    return whole_table(found, name, request) if isinstance(found, Table) else found


def whole_table(table: Table, name: str, request: Request) -> Stack | list[Part]:
    """One table that holds all the networks."""
    if not len(table):
        raise ValueError(f"{table.where} is empty. Export it again.")
    if request.kind == "matrix":
        return table_parts([(name, table)], request)
    if header_row(table, request) is None and (stack := flat_stack(table, request)):
        return stack
    return edge_parts(table, name, request, long=request.network is not False)


def _sheet_parts(sheets: dict[str, Table], path: Path, request: Request) -> Stack | list[Part]:
    """A network on each sheet, unless a sheet has its own column of networks."""
    kept = {
        k: x for k, x in sheets.items() if not is_about_nodes(x, request, named_so=False)
    } or sheets
    if skipped := [name for name in sheets if name not in kept]:
        request.note(str(path), f"sheets skipped as not networks: {few(skipped)}.")
    if len(kept) == 1:
        return whole_table(next(iter(kept.values())), path.stem, request)
    for table in kept.values():
        headed = header_row(table, request) is not None
        if (
            headed
            and request.network is None
            and named_for("network", split_header(table, request)[1])
        ):
            raise pick_a_key(path, list(kept), "the sheets")
    return table_parts(kept.items(), request)


def file_parts(files: dict[str, Path], request: Request) -> Stack | list[Part]:
    """One network from each file."""
    others: list[Part] = []
    flat: dict[str, np.ndarray] = {}
    skipped: list[str] = []
    position: dict[str, int] = {}
    all_named_so = all(map(folders.has_sidecar_name, files.values()))

    def tables() -> Iterator[tuple[str, Table]]:
        for name, file in files.items():
            found = read_file(file, request)
            if isinstance(found, dict):
                raise pick_a_key(file, list(found), "the sheets")
            position[found.where if isinstance(found, Table) else str(file)] = len(position)
            if isinstance(found, Stack) and found.flat is not None and len(found.flat) == 1:
                flat[name] = found.flat[0]
            elif not isinstance(found, Table):
                others.append(request.spooled(_one_part(found, name, file, len(files), request)))
            elif (
                1 in found.cells.shape
                and (row := flat_rows(found, request))
                and not folders.has_sidecar_name(file)
            ):
                flat[name] = row[0][0]
            elif is_about_nodes(
                found, request, named_so=folders.has_sidecar_name(file) and not all_named_so
            ):
                skipped.append(file.name)
            else:
                yield name, found

    parts = table_parts(tables(), request) + others
    if skipped:
        request.note(
            "", f"{len(skipped)} table(s) of nodes or subjects were skipped: {few(skipped)}."
        )
    if not flat:
        return sorted(parts, key=lambda part: position[part.where])
    first = files[next(iter(flat))]
    if parts or len({len(row) for row in flat.values()}) > 1:
        raise ValueError(
            f"{first} is one row of values, but not all the files are such rows of one length. "
            "Pass a pattern for those that belong together."
        )
    return replace(
        unflattened(np.array(list(flat.values())), str(first), request), names=list(flat)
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
        found = unflattened(found.flat, str(file), request)
    if len(found.matrices) != 1:
        if found.keys:
            raise pick_a_key(file, found.keys)
        raise ValueError(
            f"{file} holds {len(found.matrices)} matrices, but each file of a set is one network. "
            "Pass it alone."
        )
    request.check_size(str(file), count, found.matrices[0].shape[0], whole=True)
    # A copy, so that a thousand mapped files are not all held open.
    return Part(
        name, str(file), checked_matrix(found.matrices[0], str(file), request).copy(), found.nodes
    )


def files_behind(paths: Any) -> tuple[dict[str, Path], list[str]]:
    """For workers to read: the files of folders and patterns, and notes on those skipped."""
    request, listed = Request(), [paths] if is_path(paths) else list(paths)
    if any(str(path).lower().endswith(".zip") for path in listed):
        return {}, []
    files = (
        folders.find_files(Path(paths), request)
        if is_path(paths)
        else folders.find_all(listed, request)
    )
    # A worker sees only a few files, so the name alone must be weighed against the others here.
    suspects = [name for name, file in files.items() if folders.has_sidecar_name(file)]
    for name in suspects if len(suspects) < len(files) else ():
        found = read_file(files[name], request)
        if isinstance(found, Table) and is_about_nodes(found, request, named_so=True):
            request.note(str(files.pop(name)), "skipped as a table of nodes or subjects.")
    return files, request.notes()
