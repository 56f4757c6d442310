"""Puts networks on the same nodes."""

from typing import Any

import numpy as np

from nhc_accel.intake.lazy import LazyStack
from nhc_accel.intake.networks import few, natural_order, padding_note, shared_nodes
from nhc_accel.intake.raw import is_sparse
from nhc_accel.readers.repairs import changed
from nhc_accel.readers.request import Part, Request, option
from nhc_accel.readers.spool import Spooled
from nhc_accel.readers.weights import apply_rules

# Networks with less than this share of their nodes in common are hardly on the same nodes.
_LEAST_OVERLAP = 0.1


def checked_matrix(matrix: Any, where: str, request: Request) -> Any:
    """A dense or sparse matrix with the rules for weights applied; itself if nothing changed."""
    if (
        len(matrix.shape) != 2
        or matrix.shape[0] != matrix.shape[1]
        or matrix.dtype.kind not in "biuf"
    ):
        raise ValueError(
            f"{where} has shape {matrix.shape} and type {matrix.dtype}. Each network must be a "
            "square matrix of real numbers."
        )
    n = matrix.shape[0]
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
    checked = apply_rules(values, place, lambda k: str(values[k]), request, loops)
    if sparse is None:
        return matrix if checked is values else checked.reshape(n, n)
    sparse.data = checked.astype(np.float64)
    return sparse


def checked_stack(stack: Any, where: str, request: Request) -> Any:
    """The same for a whole array: itself, unless something changes."""

    def check(r: int, matrix: np.ndarray) -> np.ndarray:
        return checked_matrix(matrix, f"{where}, network {r}", request)

    matrices = (np.asarray(stack[r]) for r in range(len(stack)))
    altered = [check(r, matrix) is not matrix for r, matrix in enumerate(matrices)]
    return changed(stack, check) if any(altered) else stack


def aligned(parts: list[Part], where: str, request: Request) -> tuple[LazyStack, list[str]]:
    """The stack on the union of the parts' nodes, and those nodes."""
    _refuse_unknown_header(parts)
    node_lists = _node_lists(parts, request)
    distinct = list({id(nodes): nodes for nodes in node_lists}.values())
    request.check_size(where, len(parts), len(request.nodes or set().union(*distinct)), whole=True)
    if request.nodes is not None:
        nodes = list(request.nodes)
    elif any(part.from_rows for part in parts):
        nodes = natural_order(set().union(*distinct))
    else:
        nodes = shared_nodes(distinct)
    position = {node: k for k, node in enumerate(nodes)}
    n = len(nodes)
    indices: dict[int, np.ndarray] = {}
    for part, own in zip(parts, node_lists, strict=True):
        if id(own) not in indices:
            if unknown := [node for node in own if node not in position]:
                raise ValueError(
                    f"{part.where} has nodes that are not in the list given: {few(unknown)}. Add "
                    f"them to {option('nodes', 'FILE')}, or remove their rows."
                )
            indices[id(own)] = np.array([position[node] for node in own], np.int64)
    places = [indices[id(own)] for own in node_lists]
    present = [
        x if part.mentioned is None else x[part.mentioned]
        for part, x in zip(parts, places, strict=True)
    ]
    # An edge list leaves out isolated nodes, whose weights are known to be 0.
    lacks = [
        request.missing == "drop-nodes" or (request.missing == "mean" and not x.from_rows)
        for x in parts
    ]
    padded = [n if lacking else len(own) for own, lacking in zip(present, lacks, strict=True)]
    for note in padding_note([part.name for part in parts], padded, n):
        request.note("", note)
    _note_strangers(parts, present, n, request)

    def fetch(span: slice) -> np.ndarray:
        batch = np.zeros((span.stop - span.start, n, n))
        for r, network in enumerate(batch, span.start):
            index, weights = places[r], parts[r].weights
            weights = weights.load() if isinstance(weights, Spooled) else weights
            if is_sparse(weights):
                np.add.at(
                    network.reshape(-1), index[weights.row] * n + index[weights.col], weights.data
                )
            else:
                network[np.ix_(index, index)] = weights
            if lacks[r] and len(present[r]) < n:
                absent = np.setdiff1d(np.arange(n), present[r])
                network[absent] = network[:, absent] = np.nan
                network[absent, absent] = 0
        return batch

    return LazyStack((len(parts), n, n), float, fetch), nodes


def _note_strangers(parts: list[Part], present: list[np.ndarray], n: int, request: Request) -> None:
    largest = max(range(len(parts)), key=lambda r: len(present[r]))
    known = np.isin(np.arange(n), present[largest])
    strangers = [
        r for r, own in enumerate(present) if len(own) > 2 and known[own].mean() < _LEAST_OVERLAP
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
    request.check_size(bare[0].where, len(parts), n, whole=True)
    positions = list(request.nodes or map(str, range(n)))
    return [positions if part.nodes is None else part.nodes for part in parts]
