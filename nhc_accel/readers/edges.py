"""Edge tables: one row for each edge, of one network or of many."""

import re

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from nhc_accel.readers.columns import find_layout
from nhc_accel.readers.names import network_order
from nhc_accel.readers.request import Part, Request, option
from nhc_accel.readers.table import Table, cell_text
from nhc_accel.readers.weights import number, parse_weights

# What networkx.write_edgelist puts after each pair.
_ATTRIBUTES = re.compile(r"\{(?:'weight': ?(?:np\.\w+\()?([^,(){}]+)\)?)?\}")


def edge_parts(table: Table, name: str, request: Request, *, long: bool) -> list[Part]:
    """The networks of a table. Without a network column there is one, called `name`."""
    layout = find_layout(_without_attribute_dicts(table), request, long=long)
    body = layout.body
    if long and not len(body):
        raise ValueError(f"{table.where} has a header but no rows of edges. Export it again.")
    sources, source_names = _identifiers(body, layout.source, "source")
    targets, target_names = _identifiers(body, layout.target, "target")
    merged, nodes = pd.factorize(np.concatenate([source_names, target_names]))
    sources, targets = merged[sources], merged[len(source_names) + targets]
    networks, names = _network_codes(body, layout.network)
    if not long and request.network is None and len(names) > 1:
        raise ValueError(
            f"{table.where} has a column with {len(names)} networks, but each file of a set is one "
            f"network. Name it with {option('network', 'COLUMN')} to keep them apart, or add them "
            "up with --network none."
        )
    if not names or not (long or request.network):
        networks, names = np.zeros(len(body), np.int64), [name]
    request.check_size(table.where, len(names), len(nodes))

    if not (layout.has_header or request.kind or request.source):
        _refuse_fractional_nodes(nodes, table.where)
    weights = np.ones(len(body))
    if layout.weight is not None:
        cells = body.cells[:, layout.weight]
        weights = parse_weights(cells, body.separator, body.place, request)
    node_list, n = nodes.tolist(), len(nodes)
    order = np.argsort(networks, kind="stable")
    rows_of = dict(zip(names, np.split(order, np.cumsum(np.bincount(networks))[:-1]), strict=True))
    parts = []
    for network in network_order(names, table.where, request):
        rows = rows_of[network]
        i, j = sources[rows], targets[rows]
        if not pd.Index(i * n + j).is_unique:
            request.note(table.where, "repeated rows for one pair were summed.")
        uses = np.bincount(np.concatenate([i, j]), minlength=n)
        matrix = coo_array((weights[rows], (i, j)), shape=(n, n))
        part = Part(network, table.where, matrix, node_list, True, int(np.count_nonzero(uses)))
        unsure = not layout.has_header and request.header is None and layout.weight is None
        if unsure and len(rows) and uses[i[0]] == uses[j[0]] == 1:
            part.first_row = (node_list[i[0]], node_list[j[0]])
        parts.append(part)
    return parts


def _without_attribute_dicts(table: Table) -> Table:
    """Turn `0 1 {'weight': 2}` into `0 1 2`, and `0 1 {}` into `0 1 1`."""
    if table.width < 3 or not cell_text(table.cells[0, 2]).startswith("{"):
        return table
    cells = table.cells[:, :3].copy()
    for row in range(len(table)):
        text = " ".join(table.texts(row)[2:]).strip()
        match = _ATTRIBUTES.fullmatch(text)
        cells[row, 2] = (match[1] or "1") if match else text
    return Table(table.where, cells, table.row_numbers, table.separator)


def _refuse_fractional_nodes(nodes: np.ndarray, where: str) -> None:
    for node in nodes:
        if 0 < number(node) % 1 < 1:
            raise ValueError(
                f"{where} is not a square matrix, and as an edge list it would have a node named "
                f"{node!r}. Look for a missing column, or confirm with {option('kind', 'edges')}."
            )


def _identifiers(body: Table, column: int, role: str) -> tuple[np.ndarray, np.ndarray]:
    codes, texts = body.coded(column)
    empty = (texts == "")[codes]
    if empty.any():
        row = int(empty.argmax())
        hint = (
            "" if body.separator else " If pandas read the table, NA needs keep_default_na=False."
        )
        raise ValueError(
            f"{body.place(row)}: the {role} is empty in {body.texts(row)}. Fill it in, delete the "
            f"row if it is a total or a remark, or pick another column with "
            f"{option(role, 'COLUMN')}.{hint}"
        )
    return codes, texts


def _network_codes(body: Table, columns: list[int]) -> tuple[np.ndarray, list[str]]:
    """Several columns, such as year and month, combine into names like 2019-1."""
    codes = np.zeros(len(body), np.int64)
    names: list[str] = []
    for position, column in enumerate(columns):
        own, texts = _identifiers(body, column, "network")
        codes, pairs = pd.factorize(codes * len(texts) + own)
        names = [
            (f"{names[pair // len(texts)]}-" if position else "") + texts[pair % len(texts)]
            for pair in pairs
        ]
    if len(set(names)) < len(names):
        raise ValueError(f"{body.where}: joined by '-', two networks get one name. Rename one.")
    return codes, names
