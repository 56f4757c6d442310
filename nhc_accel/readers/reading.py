"""Checks the options of `read_networks`, and picks the route for its input."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.backends import to_host
from nhc_accel.intake.networks import Networks, is_graph, node_texts, warn
from nhc_accel.intake.raw import is_sparse
from nhc_accel.intake.transforms import NEGATIVE_RULES
from nhc_accel.readers import assembly, files
from nhc_accel.readers.arrays import Stack, network_axis_first
from nhc_accel.readers.edges import edge_parts
from nhc_accel.readers.graphs import graph_part
from nhc_accel.readers.names import note_lookalikes
from nhc_accel.readers.request import Column, Part, Request
from nhc_accel.readers.table import Table, frame_table
from nhc_accel.support.options import one_of


def read_networks(
    path: Any,
    *,
    source: Column = None,
    target: Column = None,
    network: Column | Sequence[str] = None,
    weight: Column = None,
    kind: str | None = None,
    header: bool | None = None,
    directed: bool | None = None,
    nodes: Sequence[Any] | None = None,
    missing: str = "error",
    negative: str = "keep",
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    key: str | None = None,
    network_axis: str | None = None,
    memory_limit: float | str | None = None,
) -> Networks:
    """Read networks and align their nodes by name.

    Whatever was padded, mirrored, summed or skipped is warned of and kept in `.notes`.

    Args:
        path: a long edge table (CSV, TSV, Parquet, xlsx or a data frame); a .npy, .npz or .mat
            stack; a folder, glob or list of files with one network each; or a list or dictionary
            of NetworkX graphs, matrices or data frames.
        source, target, network, weight: columns, by name or by position from 1, where they are
            not recognised. `network` may list several; False means there is no such column.
            For graphs, `weight` is the edge attribute.
        kind: "edges" or "matrix", for files that could be either.
        header: whether the first row holds names, where that is unclear.
        directed: True keeps directions as given; False adds the two. By default, networks that
            give each pair once are mirrored, and directed ones are kept.
        nodes: all the nodes in order, including any that no network mentions.
        missing: "error", or "zero" to take empty, NaN and unreadable weights as no edge.
        negative: "keep", "drop", "absolute" or "error".
        encoding, separator, decimal: of text files, where they are not detected.
        key: the variable of a .npz or .mat file, or the sheet of a workbook.
        network_axis: "first" or "last", for a stack with as many networks as nodes.
        memory_limit: the largest dense array to build; by default half of the free memory.
    """
    if separator is not None and len(separator) != 1:
        one_of("separator", separator, ("tab", "\\t", "space"), " or one character")
    request = Request(
        source=source,
        target=target,
        network=network,
        weight=weight,
        kind=kind and one_of("kind", kind, ("edges", "matrix")),
        header=header,
        directed=directed,
        nodes=None if nodes is None else node_texts(nodes, "The list of nodes"),
        missing=one_of("missing", missing, ("error", "zero")),
        negative=one_of("negative", negative, (*NEGATIVE_RULES, "keep")),
        encoding=encoding,
        separator=separator,
        decimal=decimal and one_of("decimal", decimal, (".", ",")),
        key=key,
        network_axis=None
        if network_axis is None
        else one_of("network_axis", network_axis, ("first", "last")),
        memory_limit=memory_limit,
    )
    where = str(path) if isinstance(path, str | os.PathLike) else "The input"
    found = _read(path, request)
    if isinstance(found, Stack) and isinstance(found.matrices, np.ndarray) and nodes is None:
        m, n, _ = found.matrices.shape
        names, node_list = found.names or list(map(str, range(m))), found.nodes or range(n)
        stack = assembly.checked_stack(found.matrices, where, request)
        from_rows, owned = [False] * m, stack is not found.matrices
    else:
        parts = _stack_parts(found, where, request) if isinstance(found, Stack) else found
        names, from_rows = [part.name for part in parts], [part.from_rows for part in parts]
        stack, node_list = assembly.aligned(parts, where, request) if parts else (np.empty(0), [])
        owned = True
    if not stack.size:
        raise ValueError(
            f"{where} holds no networks with any nodes. Check that it is the right one."
        )
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{where} has {count} networks named {name!r}. Give each its own name.")
    stack = assembly.symmetrised(stack, from_rows, where, request, owned=owned)
    node_names = node_texts(node_list, where)
    note_lookalikes(node_names, "nodes", request)
    note_lookalikes(names, "networks", request)
    notes = request.notes()
    for note in notes:
        if note not in request.harmless:
            warn(note)
    return Networks(stack, names, node_names, tuple(notes))


def _read(given: Any, request: Request) -> Stack | list[Part]:
    if isinstance(given, str | os.PathLike):
        return _read_path(Path(given).expanduser(), request)
    if isinstance(given, pd.DataFrame):
        return _read_long(frame_table(given, "The data frame"), "0", request)
    if hasattr(given, "ndim") and not is_sparse(given) and given.dtype != object:
        return Stack(network_axis_first(to_host(given), "The array", request))
    if is_graph(given) or is_sparse(given):
        given = [given]
    if not isinstance(given, Iterable):
        raise ValueError(f"Expected a path, a data frame or a list; got {type(given).__name__}.")
    items = dict(given) if isinstance(given, Mapping) else dict(enumerate(given))
    if items and all(isinstance(item, str | os.PathLike) for item in items.values()):
        parts = files.file_parts([Path(item).expanduser() for item in items.values()], request)
        if isinstance(given, Mapping) and len(parts) == len(items):
            for part, name in zip(parts, items, strict=True):
                part.name = str(name)
        return parts
    return [
        part for name, item in items.items() for part in _object_parts(item, str(name), request)
    ]


def _read_path(path: Path, request: Request) -> Stack | list[Part]:
    if not path.is_file():
        found = files.find_files(path, request)
        if len(found) > 1 or path.is_dir():
            return files.file_parts(found, request)
        path = found[0]
    name, suffix = files.split_name(path)
    if suffix in files.STACK_READERS:
        return files.STACK_READERS[suffix](path, request)
    if suffix in files.GRAPH_READERS or request.kind == "matrix":
        return files.file_parts([path], request)
    return _read_long(files.read_table(path, request), name, request)


def _read_long(table: Table, name: str, request: Request) -> list[Part]:
    if not len(table):
        raise ValueError(f"{table.where} is empty. Export it again.")
    return edge_parts(table, name, request, long=request.network is not False)


def _object_parts(item: Any, name: str, request: Request) -> list[Part]:
    where = f"Network {name}"
    if is_graph(item):
        return [graph_part(item, name, where, request)]
    if isinstance(item, pd.DataFrame):
        if set(item.index) == set(item.columns):
            nodes = node_texts(item.index, where)
            matrix = assembly.checked_matrix(item[item.index].to_numpy(float), where, request)
            return [Part(name, where, matrix, nodes)]
        return files.table_parts([(name, frame_table(item, where))], request)
    matrix = item if is_sparse(item) else to_host(item)
    return [Part(name, where, assembly.checked_matrix(matrix, where, request))]


def _stack_parts(stack: Stack, where: str, request: Request) -> list[Part]:
    parts = []
    for r, matrix in enumerate(stack.matrices):
        name = stack.names[r] if stack.names else str(r)
        place = f"{where}, network {name}"
        fits = stack.nodes is not None and len(stack.nodes) == matrix.shape[0]
        weights = assembly.checked_matrix(matrix, place, request)
        parts.append(Part(name, place, weights, stack.nodes if fits else None))
    return parts
