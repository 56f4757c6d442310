"""Hands each table to the reader for its kind."""

from collections.abc import Iterable

from scipy.sparse import coo_array

from nhc_accel.readers.edges import edge_parts
from nhc_accel.readers.flattened import flat_stack
from nhc_accel.readers.judging import (
    EDGES,
    EDGES_OR_MATRIX,
    EMPTY,
    FLAT_ROWS,
    MATRIX,
    NODES,
    STACKED,
    Judged,
)
from nhc_accel.readers.matrices import matrix_parts, stacked_parts
from nhc_accel.readers.networks import few
from nhc_accel.readers.request import Part, Request, Stack, option
from nhc_accel.readers.table import Table

_READERS = {EDGES: edge_parts, MATRIX: matrix_parts, STACKED: stacked_parts}


def whole_table(table: Table, name: str, request: Request) -> Stack | list[Part]:
    """One table that holds all the networks."""
    judged = Judged(table, request, alone=True)
    if judged.kind == EMPTY:
        raise ValueError(f"{table.where} is empty. Export it again.")
    if judged.kind == FLAT_ROWS and judged.flat_rows is not None:
        return flat_stack(judged.flat_rows, table.where, request)
    try:
        return _READERS[judged.kind](judged, name, request)
    except ValueError as error:
        if not request.kind and abs(len(table) - table.width) <= 1 and len(table) > 3:
            raise ValueError(f"{error}\nIt has the shape of one matrix:\n  --kind matrix") from None
        if request.kind or not _could_be_stacked(table):
            raise
        raise ValueError(
            f"{error}\nIts rows look like matrices below one another:\n  --kind stacked"
        ) from None


def _could_be_stacked(table: Table) -> bool:
    nodes = table.texts(0)[2:]
    return (
        len(nodes) > 1 and [row[1] for row in table.first_rows[1 : len(nodes) + 1]] == nodes[:199]
    )


def table_parts(tables: Iterable[tuple[str, Judged]], request: Request) -> list[Part]:
    """Networks from tables that are one each, in their order. Tables of nodes are skipped."""
    parts: list[list[Part]] = []
    kinds = set()
    unsure = {}
    skipped = []

    def read(name: str, judged: Judged, kind: str) -> list[Part]:
        return list(map(request.spooled, _READERS[kind](judged, name, request)))

    for name, judged in tables:
        where = judged.table.where
        if judged.kind == NODES:
            skipped.append(where.rpartition("/")[2])
        elif judged.kind == EMPTY:
            if request.kind != EDGES:
                raise ValueError(
                    f"{where} is empty. Export it again or, if it is a network with no edges, "
                    f"pass {option('kind', 'edges')}."
                )
            columns: list[str] | None = [] if request.bipartite else None
            parts.append([Part(name, where, coo_array((0, 0)), [], True, columns=columns)])
        elif judged.kind in _READERS:
            kinds.add(judged.kind)
            parts.append(read(name, judged, judged.kind))
        else:
            unsure[len(parts)] = name, judged
            parts.append([])
    for position, (name, judged) in unsure.items():
        if len(kinds) != 1:
            raise ValueError(
                f"{judged.table.where}: {EDGES_OR_MATRIX} could be a matrix or an edge list. "
                "Say which (kind= in Python):\n  --kind matrix\n  --kind edges"
            )
        parts[position] = read(name, judged, *kinds)
    if skipped:
        request.note(
            "", f"{len(skipped)} table(s) of nodes or subjects were skipped: {few(skipped)}."
        )
    return [part for group in parts for part in group]
