"""Puts networks on the same nodes, and settles whether they are directed."""

from collections import Counter
from typing import Any

import numpy as np

from nhc_accel.intake.networks import few, natural_order, padding_note, shared_nodes
from nhc_accel.intake.raw import is_sparse
from nhc_accel.readers.request import Part, Request, option
from nhc_accel.readers.weights import apply_rules

# Mirror entries this close, as a share of the largest weight, differ only by rounding.
_ROUNDING = 1e-5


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
    sparse = matrix.tocoo(copy=True) if is_sparse(matrix) else None
    values = matrix.reshape(-1) if sparse is None else sparse.data

    def place(k: int) -> str:
        i, j = divmod(k, n) if sparse is None else (sparse.row[k], sparse.col[k])
        return f"{where}, entry [{i}, {j}]"

    checked = apply_rules(values, place, lambda k: str(values[k]), request)
    if sparse is None:
        return matrix if checked is values else checked.reshape(n, n)
    sparse.data = checked.astype(np.float64)
    return sparse


def checked_stack(stack: np.ndarray, where: str, request: Request) -> np.ndarray:
    """The same for a whole array, which is copied into memory only if something changes."""
    result = stack
    for r, matrix in enumerate(stack):
        checked = checked_matrix(matrix, f"{where}, network {r}", request)
        if checked is not matrix:
            result = _own_copy(stack, where, request) if result is stack else result
            result[r] = checked
    return result


def _own_copy(stack: np.ndarray, where: str, request: Request) -> np.ndarray:
    request.check_size(where, *stack.shape[:2])
    return np.array(stack, np.float64, order="C")


def aligned(parts: list[Part], where: str, request: Request) -> tuple[np.ndarray, list[str]]:
    """The dense stack on the union of the parts' nodes, and those nodes."""
    _refuse_unknown_header(parts)
    node_lists = _node_lists(parts, request)
    distinct = list({id(nodes): nodes for nodes in node_lists}.values())
    request.check_size(where, len(parts), len(request.nodes or set().union(*distinct)))
    if request.nodes is not None:
        nodes = list(request.nodes)
    elif any(part.from_rows for part in parts):
        nodes = natural_order(set().union(*distinct))
    else:
        nodes = shared_nodes(distinct)
    position = {node: k for k, node in enumerate(nodes)}
    n = len(nodes)
    stack = np.zeros((len(parts), n, n))
    indices: dict[int, np.ndarray] = {}
    for network, part, own in zip(stack, parts, node_lists, strict=True):
        if id(own) not in indices:
            if unknown := [node for node in own if node not in position]:
                raise ValueError(
                    f"{part.where} has nodes that are not in the list given: {few(unknown)}. Add "
                    f"them to {option('nodes', 'FILE')}, or remove their rows."
                )
            indices[id(own)] = np.array([position[node] for node in own], np.int64)
        index, weights = indices[id(own)], part.weights
        if is_sparse(weights):
            np.add.at(
                network.reshape(-1), index[weights.row] * n + index[weights.col], weights.data
            )
        else:
            network[np.ix_(index, index)] = weights
    present = [
        len(own) if part.mentioned is None else part.mentioned
        for part, own in zip(parts, node_lists, strict=True)
    ]
    for note in padding_note([part.name for part in parts], present, n):
        request.note("", note)
    return stack, nodes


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
    request.check_size(bare[0].where, len(parts), n)
    positions = list(request.nodes or map(str, range(n)))
    return [positions if part.nodes is None else part.nodes for part in parts]


def _symmetry(matrix: np.ndarray, from_rows: bool) -> str:
    if np.array_equal(matrix, matrix.T):
        return "symmetric"
    if matrix.dtype.kind == "f" and not np.array_equal(matrix, np.rint(matrix)):
        off_diagonal = np.abs(matrix - np.diag(matrix.diagonal()))
        if np.abs(matrix - matrix.T).max() <= _ROUNDING * off_diagonal.max():
            return "rounded"
    upper, lower = np.triu(matrix, 1) != 0, np.triu(matrix.T, 1) != 0
    one_sided = not (upper & lower).any() if from_rows else not (upper.any() and lower.any())
    return "one-sided" if one_sided else "directed"


def symmetrised(
    stack: np.ndarray, from_rows: list[bool], where: str, request: Request, *, owned: bool
) -> np.ndarray:
    """Mirror one-sided networks and average out rounding, unless some network is directed."""
    if request.directed:
        return stack
    kinds = [_symmetry(matrix, rows) for matrix, rows in zip(stack, from_rows, strict=True)]
    counts = Counter(kinds)
    if counts["symmetric"] == len(stack) or (counts["directed"] and request.directed is None):
        return stack
    stack = stack if owned else _own_copy(stack, where, request)
    for matrix, kind in zip(stack, kinds, strict=True):
        if kind == "rounded":
            mean = np.where((matrix == 0) | (matrix.T == 0), 0, (matrix + matrix.T) / 2)
            whole = np.rint(mean)
            matrix[:] = whole if np.abs(mean - whole).max() < 1e-6 * whole.max() else mean
        elif kind != "symmetric":
            matrix += matrix.T - np.diag(matrix.diagonal())
    actions = {
        "one-sided": "give each pair in one direction or triangle only, and were mirrored; "
        "--directed keeps them as they are",
        "rounded": "were symmetric but for rounding, which was averaged out",
        "directed": "had their two directions added",
    }
    for kind, action in actions.items():
        if counts[kind]:
            request.note("", f"{counts[kind]} of {len(stack)} networks {action}.")
    return stack
