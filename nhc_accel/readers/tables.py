"""Tables that are each one network: tells edge lists from matrices, and both from node tables."""

from collections.abc import Iterable

from scipy.sparse import coo_array

from nhc_accel.readers.edges import edge_parts
from nhc_accel.readers.headers import first_full_row, header_row
from nhc_accel.readers.matrices import matrix_part, table_kind
from nhc_accel.readers.request import Part, Request, option
from nhc_accel.readers.roles import squeezed
from nhc_accel.readers.table import Table
from nhc_accel.readers.weights import is_number

_ROW_IDS = (
    "id index node nodeid name label roi region vertex layerid subject subjectid participantid"
)


def is_about_nodes(table: Table, request: Request, *, named_so: bool) -> bool:
    """A table with a row for each node or subject. `named_so` is its file name's evidence."""
    if not len(table) or header_row(table, request) is not None:
        return False
    body = table.rows(slice(first_full_row(table), None)).tidied()
    top, (codes, ids) = body.texts(0), body.coded(0)
    if body.width > 2 and abs(len(body) - body.width) <= 1:
        rows = (body.texts(row)[1:] for row in range(1, min(len(body), 20)))
        cells = [text for texts in rows for text in texts if text]
        if 2 * sum(map(is_number, cells)) >= len(cells):
            return False
    once_each = len(ids) == len(codes)
    titled = squeezed(top[0]) in _ROW_IDS.split() and not any(map(is_number, top))
    # An edge list's second column names nodes of its first.
    linked = body.width > 1 and bool(set(ids) & set(body.coded(1)[1])) and not named_so
    return (once_each and (titled or named_so) and not linked) or (named_so and body.width > 4)


def table_parts(tables: Iterable[tuple[str, Table]], request: Request) -> list[Part]:
    """Networks from tables that are each an edge list or a matrix, in their order."""
    parts: list[list[Part]] = []
    kinds, unsure = set(), {}

    def read(name: str, table: Table, kind: str) -> list[Part]:
        found = (
            [matrix_part(table, name, request)]
            if kind == "matrix"
            else edge_parts(table, name, request, long=False)
        )
        return list(map(request.spooled, found))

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
                "Say which (kind= in Python):\n  --kind matrix\n  --kind edges"
            )
        parts[position] = read(name, table, *kinds)
    return [part for group in parts for part in group]
