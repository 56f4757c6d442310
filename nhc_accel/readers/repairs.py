"""What is done to a stack once it is aligned: directions, rounding and missing values.

Each step reads the networks one by one and returns a lazy stack, so none needs them all at once.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from nhc_accel.kernels.portable.weights import ROUNDING, usual_size
from nhc_accel.readers.edge_lists import EdgeLists, Entries
from nhc_accel.readers.filling import from_similar
from nhc_accel.readers.lazy import LazyStack
from nhc_accel.readers.networks import MISSING_NODES, few
from nhc_accel.readers.numbers import NO_VALUES, WAYS_TO_FILL
from nhc_accel.readers.pairs import pairs_of
from nhc_accel.readers.request import Request, Stack

_ACTIONS = {
    "one-sided": "give each pair in one direction or triangle only, and were mirrored; "
    "--directed keeps them as they are",
    "rounded": "were symmetric but for rounding, which was averaged out",
    "directed": "had their two directions added",
}


def changed(
    stack: Any,
    change: Callable[[int, np.ndarray], np.ndarray],
    shape: tuple[int, ...] | None = None,
) -> LazyStack:
    """`change(r, matrix)` gets a float copy of network r, and returns a matrix of this `shape`."""
    shape = shape or stack.shape[1:]

    def fetch(span: slice) -> np.ndarray:
        batch = np.empty((span.stop - span.start, *shape))
        for r, matrix in enumerate(stack[span], span.start):
            batch[r - span.start] = change(r, np.array(matrix, np.float64))
        return batch

    return LazyStack((len(stack), *shape), float, fetch)


def _two_ways(stack: Any, r: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights of network r's pairs in one direction, and in the other."""
    if isinstance(stack, EdgeLists):
        pairs = pairs_of(stack.networks[r], stack.shape, False)
        return pairs.forth, pairs.back
    if np.array_equal(matrix := np.asarray(stack[r]), matrix.T):
        return np.empty(0), np.empty(0)
    upper = np.triu(np.ones(matrix.shape, bool), 1)
    return matrix[upper], matrix.T[upper]


def _symmetry(forth: np.ndarray, back: np.ndarray, from_rows: bool) -> str:
    both = np.nan_to_num([forth, back])
    if np.array_equal(*both):
        return "symmetric"
    if both.dtype.kind == "f" and not np.array_equal(both, np.rint(both)):
        sizes = np.abs(both)
        if (
            np.abs(both[0] - both[1]) <= ROUNDING * (sizes.sum(axis=0) + usual_size(both, np))
        ).all():
            return "rounded"
    upper, lower = both != 0
    one_sided = not (upper & lower).any() if from_rows else not (upper.any() and lower.any())
    return "one-sided" if one_sided else "directed"


def _mirrored(entries: Entries, share: float) -> Entries:
    """Each entry off the diagonal in both directions, with this share of its weight."""
    i, j, weights = entries
    off = i != j
    weights = np.where(off, share * weights, weights)
    return Entries(np.append(i, j[off]), np.append(j, i[off]), np.append(weights, weights[off]))


def symmetrised(stack: Any, from_rows: list[bool], request: Request) -> Any:
    """Mirror one-sided networks and average out rounding, unless some network is directed."""
    if request.directed:
        return stack
    kinds = []
    for r, rows in enumerate(from_rows):
        kinds.append(_symmetry(*_two_ways(stack, r), rows))
        if kinds[-1] == "directed" and request.directed is None:
            return stack
    counts = Counter(kinds)
    for kind, action in _ACTIONS.items():
        if counts[kind]:
            request.note("", f"{counts[kind]} of {len(stack)} networks {action}.")

    def mend(r: int, matrix: np.ndarray) -> np.ndarray:
        if kinds[r] == "rounded":
            mean = np.where((matrix == 0) | (matrix.T == 0), 0, (matrix + matrix.T) / 2)
            whole = np.rint(mean)
            return whole if np.nanmax(np.abs(mean - whole)) < 1e-6 * np.nanmax(whole) else mean
        return matrix if kinds[r] == "symmetric" else matrix + matrix.T - np.diag(matrix.diagonal())

    if isinstance(stack, EdgeLists):
        mended = [
            entries if kind == "symmetric" else _mirrored(entries, 0.5 if kind == "rounded" else 1)
            for entries, kind in zip(stack.networks, kinds, strict=True)
        ]
        return EdgeLists(mended, *stack.shape[1:])
    return stack if counts["symmetric"] == len(stack) else changed(stack, mend)


def without_nodes(found: Stack, request: Request) -> Stack:
    """Applies `drop_nodes` and `other_nodes`."""
    if not request.drop_nodes and request.other_nodes != "drop":
        return found
    return _among(found, *wanted_nodes(found.nodes or [], found.columns, request))


def wanted_nodes(
    rows: list[str], columns: list[str] | None, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """Marks the rows and the columns that stay. `columns` is None unless they are bipartite."""
    known = {*rows, *(columns or ()), *request.dropped_columns}
    if absent := [x for x in request.drop_nodes if x not in known]:
        request.note("", f"--drop-nodes names {few(absent)}, which no network has.")
    wanted_rows = _wanted(rows, request.nodes, request)
    if columns is None:
        return wanted_rows, wanted_rows
    return wanted_rows, _wanted(columns, request.column_nodes, request)


def _wanted(nodes: list[str], listed: Sequence[str] | None, request: Request) -> np.ndarray:
    is_wanted = request.keeps(nodes, listed)
    if others := set(compress(nodes, ~is_wanted)) - set(request.drop_nodes):
        request.note("", f"Nodes that are not in the list were left out: {few(sorted(others))}.")
    return is_wanted


def _among(found: Stack, rows: np.ndarray, columns: np.ndarray) -> Stack:
    """On the marked nodes alone."""
    stack = found.matrices
    shape = (int(rows.sum()), int(columns.sum()))
    if isinstance(stack, EdgeLists):
        down = np.cumsum(rows) - 1
        across = np.cumsum(columns) - 1
        kept = (Entries(*(x[rows[e[0]] & columns[e[1]]] for x in e)) for e in stack.networks)
        stack = EdgeLists([Entries(down[i], across[j], x) for i, j, x in kept], *shape)
    else:
        stack = changed(stack, lambda _, matrix: matrix[np.ix_(rows, columns)], shape)
    return replace(
        found,
        matrices=stack,
        nodes=list(compress(found.nodes or (), rows)),
        columns=found.columns and list(compress(found.columns, columns)),
    )


def _complete_networks(found: Stack, where: str, request: Request) -> Stack:
    stack = found.matrices
    names = found.names or []
    is_whole = np.array([not np.isnan(stack[r]).any() for r in range(len(stack))])
    if not len(kept := np.flatnonzero(is_whole)):
        raise ValueError(f"{where}: every network lacks some value. Choose another --missing.")
    if lacking := list(compress(names, ~is_whole)):
        request.note("", f"{len(lacking)} incomplete network(s) were left out: {few(lacking)}.")
    covariates = {k: list(compress(x, is_whole)) for k, x in (found.covariates or {}).items()}
    shape = len(kept), *stack.shape[1:]
    return replace(
        found,
        matrices=LazyStack(
            shape, float, lambda span: np.array([stack[int(r)] for r in kept[span]])
        ),
        names=list(compress(names, is_whole)),
        covariates=covariates or None,
    )


def _refuse_gaps(found: Stack, where: str) -> None:
    stack = found.matrices
    rows, columns = found.nodes or [], found.columns or found.nodes or []
    for r, name in enumerate(found.names or ()):
        if isinstance(stack, EdgeLists):
            i, j, weights = stack.networks[r]
            i, j = i[np.isnan(weights)], j[np.isnan(weights)]
        else:
            i, j = np.nonzero(np.isnan(stack[r]))
        if len(i):
            raise ValueError(
                f"{where}, network {name}: the weight from {rows[i[0]]!r} to {columns[j[0]]!r} is "
                f"empty, NaN or not a finite number. {WAYS_TO_FILL}"
            )


def _with_masked_nodes(_: int, matrix: np.ndarray) -> np.ndarray:
    """A sparse format masks a node by NaN in the entries that it stores. Here all become NaN.

    A masked node's neighbour may have no other entry, so those with the most gaps are taken first.
    """
    is_gap = np.isnan(matrix)
    has_edges = np.nan_to_num(matrix) != 0
    np.fill_diagonal(has_edges, False)
    is_bare = ~(has_edges.any(axis=0) | has_edges.any(axis=1))
    while True:
        counts = np.where(is_bare, (is_gap | is_gap.T).sum(axis=1), 0)
        node = int(counts.argmax())
        if counts[node] < 2:
            return matrix
        loop = matrix[node, node]
        is_gap[node] = is_gap[:, node] = False
        matrix[node] = matrix[:, node] = np.nan
        matrix[node, node] = loop


def apply_missing_rule(found: Stack, where: str, request: Request) -> Stack:
    """Applies those rules for `missing` that need all the networks. NaN marks what is missing."""
    stack = found.matrices
    if stack.dtype.kind != "f":
        return found
    if request.missing == "error" and request.drop_nodes:
        _refuse_gaps(found, where)
    if request.missing == "drop-networks":
        return _complete_networks(found, where, request)
    if request.missing not in ("drop-nodes", "mean", "similar"):
        return found

    m, *shape = stack.shape
    has_diagonal = found.columns is None
    given = stack
    if has_diagonal:
        stack = changed(stack, _with_masked_nodes)
    totals = np.zeros(shape)
    gaps = np.zeros(shape, np.int64)
    lacked = [np.zeros(size, bool) for size in shape]
    incomplete = []
    missing_nodes = []
    for r in range(m):
        matrix = np.asarray(given[r])
        has_gaps = np.isnan(matrix).any()
        if has_gaps:
            matrix = np.asarray(stack[r])
        absent = np.isnan(matrix)
        if (
            request.missing != "drop-nodes"
            and absent.sum() >= matrix.size - has_diagonal * shape[0]
        ):
            raise ValueError(f"{where}, network {(found.names or [])[r]}: {NO_VALUES}")
        totals += np.where(absent, 0, matrix)
        gaps += absent
        own = [absent.sum(axis=1 - axis) >= shape[1 - axis] - has_diagonal for axis in (0, 1)]
        lacked = [lacked[axis] | own[axis] for axis in (0, 1)]
        missing_nodes.append(
            int((own[0] | own[1]).sum() if has_diagonal else own[0].sum() + own[1].sum())
        )
        if has_gaps:
            incomplete.append(r)
    if not incomplete:
        return found
    if request.missing != "drop-nodes":
        means = totals / np.maximum(m - gaps, 1)
        fills = from_similar(stack, np.array(incomplete)) if request.missing == "similar" else {}
        source = "the most similar networks" if fills else "the other networks"
        request.note(
            "",
            f"{gaps.sum():,} missing entries were filled with their mean over {source} (0 if none "
            "has one).",
        )

        def filled(r: int, matrix: np.ndarray) -> np.ndarray:
            is_gap = np.isnan(matrix)
            matrix[is_gap] = fills[r] if r in fills else means[is_gap]
            return matrix

        return replace(
            found, matrices=changed(stack, filled), measures={MISSING_NODES: missing_nodes}
        )
    if has_diagonal:
        lacked = [lacked[0] | lacked[1]] * 2
    kept = np.ix_(~lacked[0], ~lacked[1])
    if gaps[kept].any() or min(gaps[kept].shape) < 2:
        problem = (
            "some entries are missing although their nodes are there"
            if gaps[kept].any()
            else "nearly every node is lacking from some network"
        )
        raise ValueError(
            f"{where}: {problem}. Fill them instead (missing= in Python):\n  --missing similar\n  "
            "--missing mean"
        )
    rows, columns = (np.array(x or found.nodes, object) for x in (found.nodes, found.columns))
    dropped = list(dict.fromkeys([*rows[lacked[0]], *columns[lacked[1]]]))
    request.note(
        "", f"{len(dropped)} node(s) that some networks lack were dropped from all: {few(dropped)}."
    )
    return _among(found, ~lacked[0], ~lacked[1])
