"""Finds the files behind a path, and sends each to the reader for its format."""

import glob
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from scipy.sparse import coo_array

from nhc_accel.intake.networks import few, natural_key
from nhc_accel.readers import arrays
from nhc_accel.readers.arrays import Stack
from nhc_accel.readers.assembly import checked_matrix
from nhc_accel.readers.edges import edge_parts
from nhc_accel.readers.graphs import read_graphml
from nhc_accel.readers.matrices import matrix_part, table_kind
from nhc_accel.readers.request import Part, Request, option
from nhc_accel.readers.table import Table, read_excel_table, read_parquet_table
from nhc_accel.readers.text import read_text_table

_COMPRESSED = (".gz", ".bz2", ".xz")
_TEXT = (".csv", ".tsv", ".tab", ".txt", ".ssv", ".dat", ".edgelist", ".edges", ".el", ".ncol")
TABLE_READERS: dict[str, Callable[[Path, Request], Table]] = {
    **dict.fromkeys(_TEXT, read_text_table),
    ".parquet": read_parquet_table,
    ".pq": read_parquet_table,
    ".xlsx": read_excel_table,
    ".xlsm": read_excel_table,
}
STACK_READERS: dict[str, Callable[[Path, Request], Stack]] = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".mat": arrays.read_mat,
    ".mtx": arrays.read_mtx,
}
GRAPH_READERS: dict[str, Callable[[Path, str, Request], Part]] = {".graphml": read_graphml}
_REFUSED = (".pkl", ".pickle", ".gpickle", ".pt", ".rds", ".rdata", ".xls", ".json", ".zip", ".gml")


def split_name(path: Path) -> tuple[str, str]:
    """The name without its extensions, and the format's extension in lower case."""
    plain = path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path
    return plain.stem, plain.suffix.lower()


def _is_hidden(path: Path) -> bool:
    return path.name.startswith((".", "~$")) or path.name.lower() in ("thumbs.db", "desktop.ini")


def find_files(path: Path, request: Request) -> list[Path]:
    """The files of a folder or a glob, in natural order."""
    if path.is_dir():
        found = [file for file in path.iterdir() if not _is_hidden(file)]
        known = TABLE_READERS.keys() | STACK_READERS.keys() | GRAPH_READERS.keys()
        files = [
            file
            for file in found
            if not file.is_dir()
            and split_name(file)[1] in known
            and not file.name.lower().startswith(("readme", "license", "licence"))
        ]
        if not files:
            raise ValueError(
                f"{path} holds no file of a known format ({', '.join(sorted(known))}). For text "
                f"files with another extension, pass a pattern such as '{path / '*'}'."
            )
        if skipped := sorted(file.name for file in set(found) - set(files)):
            request.note(str(path), f"skipped as not networks: {few(skipped)}.")
    else:
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]
        files = [file for file in found if file.is_file() and not _is_hidden(file)]
        if not files:
            raise FileNotFoundError(f"No file or folder matches {path}. Check the path.")
    return sorted(files, key=lambda file: natural_key(str(file.with_name(split_name(file)[0]))))


def network_names(files: Sequence[Path]) -> list[str]:
    """File names without extensions, or, if two are alike, paths from their common folder."""
    names = [split_name(file)[0] for file in files]
    if len(set(names)) == len(names):
        return names
    common = os.path.commonpath([file.absolute().parent for file in files])
    return [Path(os.path.relpath(file, common)).as_posix() for file in files]


def read_table(path: Path, request: Request) -> Table:
    suffix = split_name(path)[1]
    if suffix in _REFUSED:
        raise ValueError(
            f"{path}: {suffix} files are not read, and nothing is ever unpickled. Save the "
            "networks as .npz, CSV, xlsx or GraphML."
        )
    return TABLE_READERS.get(suffix, read_text_table)(path, request)


def table_parts(tables: Iterable[tuple[str, Table]], request: Request) -> list[Part]:
    """Networks from tables that are each an edge list or a matrix, in their order."""
    parts: list[list[Part]] = []
    kinds, unsure = set(), {}

    def read(name: str, table: Table, kind: str) -> list[Part]:
        if kind == "matrix":
            return [matrix_part(table, name, request)]
        return edge_parts(table, name, request, long=False)

    for name, table in tables:
        if not len(table):
            if request.kind != "edges":
                raise ValueError(
                    f"{table.where} is empty. Export it again or, if it is a network with no "
                    f"edges, pass {option('kind', 'edges')}."
                )
            parts.append([Part(name, table.where, coo_array((0, 0)), [], from_rows=True)])
        elif kind := table_kind(table, request):
            kinds.add(kind)
            parts.append(read(name, table, kind))
        else:
            unsure[len(parts)] = name, table
            parts.append([])
    for position, (name, table) in unsure.items():
        if len(kinds) != 1:
            raise ValueError(
                f"{table.where}: three rows of three numbers could be a matrix or an edge list. "
                f"Say which with --kind matrix or {option('kind', 'edges')}."
            )
        parts[position] = read(name, table, *kinds)
    return [part for group in parts for part in group]


def file_parts(files: Sequence[Path], request: Request) -> list[Part]:
    """One network from each file."""
    named = list(zip(network_names(files), files, strict=True))
    others = STACK_READERS.keys() | GRAPH_READERS.keys()
    tables = (
        (name, read_table(file, request))
        for name, file in named
        if split_name(file)[1] not in others
    )
    parts = table_parts(tables, request)
    for name, file in named:
        suffix = split_name(file)[1]
        if suffix in GRAPH_READERS:
            parts.append(GRAPH_READERS[suffix](file, name, request))
        elif suffix in STACK_READERS:
            stack = STACK_READERS[suffix](file, request)
            if len(stack.matrices) != 1:
                raise ValueError(
                    f"{file} holds {len(stack.matrices)} matrices, but each file of a set is one "
                    f"network. Pass it alone, or pick one with {option('key', 'NAME')}."
                )
            request.check_size(str(file), len(files), stack.matrices[0].shape[0])
            matrix = checked_matrix(stack.matrices[0], str(file), request)
            # A copy, so that a thousand mapped files are not all held open.
            parts.append(Part(name, str(file), matrix.copy(), stack.nodes))
    position = {str(file): k for k, file in enumerate(files)}
    return sorted(parts, key=lambda part: position[part.where])
