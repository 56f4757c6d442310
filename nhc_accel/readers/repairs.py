"""What is done to a stack once it is aligned: directions, rounding and missing values.

Each step reads the networks one by one and returns a lazy stack, so none needs them all at once.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from nhc_accel.intake.lazy import LazyStack
from nhc_accel.intake.networks import few
from nhc_accel.readers.request import Request

# Mirror entries this close, as a share of the largest weight, differ only by rounding.
_ROUNDING = 1e-5
_ACTIONS = {
    "one-sided": "give each pair in one direction or triangle only, and were mirrored; "
    "--directed keeps them as they are",
    "rounded": "were symmetric but for rounding, which was averaged out",
    "directed": "had their two directions added",
}


def changed(
    stack: Any, change: Callable[[int, np.ndarray], np.ndarray], n: int | None = None
) -> LazyStack:
    """`change(r, matrix)` gets a float copy of network r, and returns an n x n matrix."""
    n = stack.shape[1] if n is None else n

    def fetch(span: slice) -> np.ndarray:
        batch = np.empty((span.stop - span.start, n, n))
        for r, matrix in enumerate(stack[span], span.start):
            batch[r - span.start] = change(r, np.array(matrix, np.float64))
        return batch

    return LazyStack((len(stack), n, n), float, fetch)


def _symmetry(matrix: np.ndarray, from_rows: bool) -> str:
    if np.array_equal(matrix, matrix.T):
        return "symmetric"
    if matrix.dtype.kind == "f":
        matrix = np.nan_to_num(matrix)
        if np.array_equal(matrix, matrix.T):
            return "symmetric"
        off_diagonal = np.abs(matrix - np.diag(matrix.diagonal()))
        close = np.abs(matrix - matrix.T).max() <= _ROUNDING * off_diagonal.max()
        if close and not np.array_equal(matrix, np.rint(matrix)):
            return "rounded"
    upper, lower = np.triu(matrix, 1) != 0, np.triu(matrix.T, 1) != 0
    one_sided = not (upper & lower).any() if from_rows else not (upper.any() and lower.any())
    return "one-sided" if one_sided else "directed"


def symmetrised(stack: Any, from_rows: list[bool], request: Request) -> Any:
    """Mirror one-sided networks and average out rounding, unless some network is directed."""
    if request.directed:
        return stack
    kinds = []
    for r, rows in enumerate(from_rows):
        kinds.append(_symmetry(np.asarray(stack[r]), rows))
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

    return stack if counts["symmetric"] == len(stack) else changed(stack, mend)


def without_gaps(
    stack: Any, nodes: list[str], where: str, request: Request
) -> tuple[Any, list[str]]:
    """Applies `missing="drop-nodes"` or `"mean"` to a stack with NaN for what is missing."""
    if request.missing not in ("drop-nodes", "mean") or stack.dtype.kind != "f":
        return stack, nodes
    m, n, _ = stack.shape
    totals, gaps, lacked = np.zeros((n, n)), np.zeros((n, n), np.int64), np.zeros(n, bool)
    for r in range(m):
        absent = np.isnan(matrix := np.asarray(stack[r]))
        totals += np.where(absent, 0, matrix)
        gaps += absent
        lacked |= np.maximum(absent.sum(axis=0), absent.sum(axis=1)) >= n - 1
    if not gaps.any():
        return stack, nodes
    if request.missing == "mean":
        means = totals / np.maximum(m - gaps, 1)
        request.note(
            "",
            f"{gaps.sum():,} missing entries were filled with their mean over the other networks "
            "(0 if none has one).",
        )
        return changed(stack, lambda _, matrix: np.where(np.isnan(matrix), means, matrix)), nodes
    kept = np.ix_(~lacked, ~lacked)
    if gaps[kept].any() or (~lacked).sum() < 2:
        problem = (
            "some entries are missing although their nodes are there"
            if gaps[kept].any()
            else "nearly every node is lacking from some network"
        )
        raise ValueError(
            f"{where}: {problem}. Fill them instead (missing= in Python):\n  --missing mean"
        )
    dropped = [node for node, gone in zip(nodes, lacked, strict=True) if gone]
    request.note(
        "", f"{len(dropped)} node(s) that some networks lack were dropped from all: {few(dropped)}."
    )
    rest = [node for node, gone in zip(nodes, lacked, strict=True) if not gone]
    return changed(stack, lambda _, matrix: matrix[kept], len(rest)), rest
