"""Puts networks on the same nodes."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from nhc_accel.readers.edge_lists import EdgeLists, Entries, is_sparse
from nhc_accel.readers.lazy import LazyStack
from nhc_accel.readers.networks import (
    few,
    natural_order,
    numbered_columns,
    shared_nodes,
)
from nhc_accel.readers.numbers import apply_rules
from nhc_accel.readers.repairs import changed
from nhc_accel.readers.request import Part, Request, Stack, option
from nhc_accel.readers.spool import Spooled

# Networks with less than this share of their nodes in common are hardly on the same nodes.
_LEAST_OVERLAP = 0.1


def not_square(where: str, shape: tuple[int, ...]) -> ValueError:
    return ValueError(
        f"{where} is neither a square matrix ({shape[0]} rows of {shape[1]} values) nor an edge "
        "list with known columns. If it holds time series, pass --time-series (from_time_series "
        "in Python), or save their numpy.corrcoef. If its rows and columns are different nodes, "
        "pass --bipartite. Otherwise name its columns with --source and --target, or leave the "
        "file out by passing a pattern such as 'folder/sub-*.csv'."
    )


def checked_matrix(matrix: Any, where: str, request: Request) -> Any:
    """A dense or sparse matrix with the rules for weights applied; itself if nothing changed."""
    if len(matrix.shape) != 2 or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"{where} has shape {matrix.shape} and type {matrix.dtype}. Each network must be a "
            "matrix of real numbers."
        )
    n = matrix.shape[1]
    matrix = (
        matrix.get()
        if is_sparse(matrix) and type(matrix).__module__.startswith("cupyx")
        else matrix
    )
    sparse = matrix.tocoo(copy=True) if is_sparse(matrix) else None
    values = matrix.reshape(-1) if sparse is None else sparse.data

    def place(k: int) -> str:
        i, j = divmod(k, n) if sparse is None else (sparse.row[k], sparse.col[k])
        return f"{where}, entry [{i}, {j}]"

    loops = slice(None, None, n + 1) if sparse is None else sparse.row == sparse.col
    loops = loops if matrix.shape[0] == n and not request.bipartite else None
    checked = apply_rules(values, place, lambda k: str(values[k]), request, loops)
    if sparse is None:
        return matrix if checked is values else checked.reshape(matrix.shape)
    sparse.data = checked.astype(np.float64)
    return sparse


def checked_stack(stack: Any, where: str, request: Request) -> Any:
    """The same for a whole array: itself, unless something changes."""

    def check(r: int, matrix: np.ndarray) -> np.ndarray:
        return checked_matrix(matrix, f"{where}, network {r}", request)

    matrices = (np.asarray(stack[r]) for r in range(len(stack)))
    altered = [check(r, matrix) is not matrix for r, matrix in enumerate(matrices)]
    return changed(stack, check) if any(altered) else stack


def _with_those_to_drop(
    given: Sequence[str], lists: list[list[str]], where: str, request: Request
) -> list[str]:
    """The `given` nodes, then those of `lists` that need a place until they are dropped."""
    if request.other_nodes == "drop":
        if any(lists) and set(given).isdisjoint(chain(*lists)):
            raise ValueError(
                f"{where} has none of the nodes to keep, such as {few(given, 3)}, so its "
                f"networks would be empty. It has {few(max(lists, key=len), 3)}. Check that "
                "both name their nodes in the same way."
            )
        return list(dict.fromkeys(chain(given, *lists)))
    if request.drop_nodes:
        named = [node for node in chain(*lists) if node in request.drop_nodes]
        return list(dict.fromkeys([*given, *named]))
    return list(given)


def _positions(
    parts: list[Part], lists: list[list[str]], request: Request, listed_by: str
) -> tuple[list[str], list[np.ndarray]]:
    """All the nodes of one axis, and where among them each part's own `lists` of nodes lie.

    `listed_by` is the option in which the user may have listed that axis's nodes.
    """
    distinct = list({id(nodes): nodes for nodes in lists}.values())
    if (given := getattr(request, listed_by)) is not None:
        nodes = _with_those_to_drop(given, distinct, parts[0].where, request)
    elif any(part.from_rows for part in parts):
        nodes = natural_order(set().union(*distinct))
    else:
        nodes = shared_nodes(distinct)
    position = {node: k for k, node in enumerate(nodes)}
    kind = np.promote_types(np.int32, np.min_scalar_type(-len(nodes)))
    indices: dict[int, np.ndarray] = {}
    for part, part_nodes in zip(parts, lists, strict=True):
        if id(part_nodes) not in indices:
            if unknown := [node for node in part_nodes if node not in position]:
                raise ValueError(
                    f"{part.where} has nodes that are not in the list given: {few(unknown)}. Add "
                    f"them to {option(listed_by, 'FILE')}, or leave them out with "
                    f"{option('other_nodes', 'drop')}."
                )
            indices[id(part_nodes)] = np.array([position[node] for node in part_nodes], kind)
    return nodes, [indices[id(part_nodes)] for part_nodes in lists]


def _is_bipartite(part: Part, request: Request) -> bool:
    rows, columns = part.weights.shape
    return bool(request.bipartite) or part.columns is not None or rows != columns


def _of_one_kind(parts: list[Part], request: Request) -> list[Part]:
    """Without tables of the square networks' nodes, which look like bipartite networks."""
    square = [part for part in parts if not _is_bipartite(part, request)]
    if len(square) in (0, len(parts)):
        return parts
    known = set().union(*(part.nodes or () for part in square))
    for part in parts:
        if _is_bipartite(part, request):
            if not (part.nodes and set(part.nodes) <= known):
                raise ValueError(
                    f"{part.where} has other nodes on its columns than on its rows, but "
                    f"{square[0].where} has the same. Leave one kind out with a pattern, or pass "
                    "--bipartite (bipartite=True in Python)."
                )
            request.note(part.where, "skipped as a table of nodes.")
    return square


def _match_by_names(parts: list[Part], request: Request) -> None:
    """Renames the nodes of graphs by an attribute that agrees better than their ids do."""
    for key in parts[0].aliases if all(part.nodes for part in parts) else ():
        if all(key in part.aliases for part in parts):
            named = {
                x for part in parts for x in zip(part.nodes or (), part.aliases[key], strict=True)
            }
            ids, names = (len({pair[k] for pair in named}) for k in (0, 1))
            if names <= ids and names < len(named):
                for part in parts:
                    part.nodes = part.aliases[key]
                request.note("", f"The ids of the nodes differ, so they were matched by {key!r}.")
                return


def matched_nodes(parts: list[Part], request: Request) -> tuple[list[str], list[np.ndarray]]:
    """The nodes of all the parts' rows, and where among them each part's own lie."""
    return _positions(parts, _node_lists(parts, request), request, "nodes")


def aligned(parts: list[Part], where: str, request: Request) -> tuple[Stack, list[bool]]:
    """The networks on the union of the parts' nodes, and which of them came from edge lists."""
    _refuse_unknown_header(parts)
    parts = _of_one_kind(parts, request)
    _match_by_names(parts, request)
    nodes, places = matched_nodes(parts, request)
    columns = None
    across = places
    if _is_bipartite(parts[0], request):
        columns, across = _positions(parts, _column_lists(parts, request), request, "column_nodes")
    n = len(nodes)
    width = len(columns or nodes)
    if not (as_lists := _are_listed(parts, n, width, request)):
        request.check_size(where, len(parts), math.isqrt(n * width), whole=True)
    present = [
        x if part.mentioned is None else x[part.mentioned]
        for part, x in zip(parts, places, strict=True)
    ]
    # An edge list leaves out isolated nodes, whose weights are known to be 0.
    lacks = [
        request.missing == "drop-nodes"
        or (request.missing in ("mean", "similar") and not x.from_rows)
        for x in parts
    ]
    names = [part.name for part in parts]
    # Where a node that is lacking counts as missing, nothing is padded.
    every_row = np.arange(n)
    rows = [every_row if lacking else x for x, lacking in zip(present, lacks, strict=True)]
    _note_padding(names, rows, request.keeps(nodes, request.nodes), "nodes", request)
    if columns:
        stays = request.keeps(columns, request.column_nodes)
        _note_padding(names, across, stays, "column nodes", request)
    _note_strangers(parts, present, n, request)

    def fetch(span: slice) -> np.ndarray:
        batch = np.zeros((span.stop - span.start, n, width))
        for r, network in enumerate(batch, span.start):
            weights = parts[r].weights
            weights = weights.load() if isinstance(weights, Spooled) else weights
            if is_sparse(weights):
                cells = places[r][weights.row].astype(np.int64) * width + across[r][weights.col]
                np.add.at(network.reshape(-1), cells, weights.data)
            else:
                network[np.ix_(places[r], across[r])] = weights
            if lacks[r]:
                absent = np.setdiff1d(np.arange(n), present[r])
                network[absent] = np.nan
                network[:, np.setdiff1d(np.arange(width), across[r]) if columns else absent] = (
                    np.nan
                )
                if columns is None:
                    network[absent, absent] = 0
        return batch

    stack = LazyStack((len(parts), n, width), float, fetch)
    if as_lists:
        listed = (x.weights.load() if isinstance(x.weights, Spooled) else x.weights for x in parts)
        moved = zip(listed, places, across, strict=True)
        stack = EdgeLists([Entries(i[x.row], j[x.col], x.data) for x, i, j in moved], n, width)
    return Stack(stack, names, nodes, columns=columns), [part.from_rows for part in parts]


def _note_padding(
    names: list[str], present: list[np.ndarray], stays: np.ndarray, noun: str, request: Request
) -> None:
    """Says which networks lack nodes of one axis. `stays` marks those that are not dropped."""
    total = np.count_nonzero(stays)
    if total == len(stays):
        # This spares a pass over every node of every network.
        counts = [len(places) for places in present]
    else:
        counts = [int(np.count_nonzero(stays[places])) for places in present]
    if short := [r for r, count in enumerate(counts) if count < total]:
        request.note(
            "",
            f"{len(short)} of {len(names)} networks do not mention all {total} {noun} (such as "
            f"{names[short[0]]!r}, with {counts[short[0]]}); the missing ones were added as "
            "isolated nodes.",
        )


def _are_listed(parts: list[Part], n: int, width: int, request: Request) -> bool:
    counts = [getattr(part.weights, "nnz", None) for part in parts]
    return None not in counts and request.lists_edges(
        sum(filter(None, counts)), len(parts), n, width
    )


def _column_lists(parts: list[Part], request: Request) -> list[list[str]]:
    """Of bipartite networks. Unlabelled columns can only be matched by position."""
    labelled = [part.columns for part in parts if part.columns is not None]
    if len(labelled) == len(parts):
        return labelled
    if labelled or len({part.weights.shape[1] for part in parts}) > 1:
        raise ValueError(
            f"{parts[0].where} and the other networks do not all have labelled columns, or as "
            "many. Label the columns, or give all the same size."
        )
    width = parts[0].weights.shape[1]
    columns = list(request.column_nodes or numbered_columns(width))
    if len(columns) != width:
        raise ValueError(
            f"{parts[0].where} has {width} columns but the list given has {len(columns)}, and "
            "without labels they cannot be matched. Label the columns, or list as many."
        )
    return [columns] * len(parts)


def _note_strangers(parts: list[Part], present: list[np.ndarray], n: int, request: Request) -> None:
    largest = max(range(len(parts)), key=lambda r: len(present[r]))
    known = np.isin(np.arange(n), present[largest])
    strangers = [
        r
        for r, part_nodes in enumerate(present)
        if len(part_nodes) > 2 and known[part_nodes].mean() < _LEAST_OVERLAP
    ]
    if strangers:
        request.note(
            "",
            f"{len(strangers)} of {len(parts)} networks, such as {parts[strangers[0]].name!r}, "
            "share "
            f"almost no nodes with {parts[largest].name!r}. Networks are compared node by node, so "
            "check that all name their nodes in the same way.",
        )


def _refuse_unknown_header(parts: list[Part]) -> None:
    first = parts[0].first_row
    shared = len(parts) > 1 and all(part.first_row == first for part in parts)
    if shared and first and not all(map(str.isdigit, first)):
        raise ValueError(
            f"{parts[0].where}, row 1: every file starts with {first}, which could be a header or "
            "an edge. Say which with --header or --no-header (header= in Python)."
        )


def _node_lists(parts: list[Part], request: Request) -> list[list[str]]:
    """Each part's nodes. Unlabelled matrices can only be matched by position, with each other."""
    bare = [part for part in parts if part.nodes is None]
    if not bare:
        return [part.nodes or [] for part in parts]
    n = len(request.nodes) if request.nodes else bare[0].weights.shape[0]
    for part in parts:
        if part.nodes is not None and not request.nodes:
            raise ValueError(
                f"{bare[0].where} has no node labels but {part.where} has, so they cannot be "
                f"matched. Label both, or list its nodes with {option('nodes', 'FILE')}."
            )
        if part.nodes is None and part.weights.shape[0] != n:
            other = "the list given" if request.nodes else bare[0].where
            raise ValueError(
                f"{part.where} has {part.weights.shape[0]} nodes but {other} has {n}, and without "
                "labels they cannot be matched. Label the rows, or give all the same size."
            )
    if not (request.time_series or _are_listed(parts, n, bare[0].weights.shape[1], request)):
        request.check_size(bare[0].where, len(parts), n, whole=True)
    positions = list(request.nodes or map(str, range(n)))
    return [positions if part.nodes is None else part.nodes for part in parts]
