"""How well a clustering or a tree agrees with the truth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nhc_accel.backends import Array, to_host


def nmi(truth: Any, estimate: Any) -> float:
    """Score two clusterings by their normalised mutual information.

    That is their mutual information over the arithmetic mean of the two entropies.

    Takes time about m.

    Args:
        truth, estimate: a label for each network. The two need not use the same labels.

    Returns:
        A number from 0, for independent clusterings, to 1, for the same.

    Example:
        >>> nhc_accel.metrics.nmi([0, 0, 1, 1], [1, 1, 0, 0])
        1.0
        >>> round(nhc_accel.metrics.nmi([0, 0, 1, 1], [0, 0, 1, 2]), 2)
        0.8
    """
    from sklearn.metrics import normalized_mutual_info_score

    return float(normalized_mutual_info_score(to_host(truth), to_host(estimate)))


def ari(truth: Any, estimate: Any) -> float:
    """Score two clusterings by their adjusted Rand index.

    Takes time about m.

    Args:
        truth, estimate: a label for each network. The two need not use the same labels.

    Returns:
        1 for the same clusters, and near 0 for agreement by chance. It can be negative.

    Example:
        >>> nhc_accel.metrics.ari([0, 0, 1, 1], [1, 1, 0, 0])
        1.0
        >>> round(nhc_accel.metrics.ari([0, 0, 1, 1], [0, 0, 1, 2]), 2)
        0.57
    """
    from sklearn.metrics import adjusted_rand_score

    return float(adjusted_rand_score(to_host(truth), to_host(estimate)))


def tree_distances(paths: Sequence[str]) -> np.ndarray:
    """Find how far apart each two networks are in a tree.

    The distance is the tree's depth less the length of the two paths' common prefix. It is 0 for
    equal paths.

    Takes time and memory m^2, for a tree of a given depth.

    Args:
        paths: each network's path from the root, such as "01".

    Returns:
        An (m, m) array of integers.

    Example:
        >>> nhc_accel.metrics.tree_distances(["00", "01", "1"]).tolist()
        [[0, 1, 2], [1, 0, 2], [2, 2, 0]]
    """
    leaves, index = np.unique(np.asarray(paths, str), return_inverse=True)
    between = np.zeros((len(leaves), len(leaves)), np.int64)
    for depth in range(1, max(map(len, leaves)) + 1):
        branch = np.unique([leaf[:depth] for leaf in leaves], return_inverse=True)[1]
        between += branch[:, None] != branch
    return between[np.ix_(index, index)]


def cpcc(truth: Sequence[str], estimate: Sequence[str] | Array) -> float:
    """Score two trees by their adapted cophenetic correlation.

    That is Pearson's correlation of their `tree_distances`, over all pairs of networks.

    Takes time and memory m^2.

    Args:
        truth: each network's true path, such as "01".
        estimate: the paths that were found, or an (m, m) matrix of cophenetic distances.

    Returns:
        A number from -1 to 1. It is NaN if either side is constant, as for a single cluster.

    Example:
        >>> round(nhc_accel.metrics.cpcc(["00", "01", "10", "11"], ["0", "0", "10", "11"]), 2)
        0.93
    """
    values = to_host(estimate)
    found = values if values.ndim == 2 else tree_distances(values.tolist())
    if found.shape != (len(truth), len(truth)):
        raise ValueError(f"There are {len(truth)} true paths but the estimate has {len(found)}.")
    pairs = np.triu_indices(len(truth), 1)
    first = tree_distances(truth)[pairs]
    second = found[pairs]
    if not len(first) or np.ptp(first) == 0 or np.ptp(second) == 0:
        return math.nan
    return float(np.corrcoef(first, second)[0, 1])


@dataclass(frozen=True)
class HierarchyCheck:
    """True if the matrix is hierarchical. Otherwise, the first violation."""

    violation: str | None = None
    path: str | None = None
    """The node at which it fails."""

    def __bool__(self) -> bool:
        return self.violation is None


def check_hierarchical(D: Array, paths: Sequence[str]) -> HierarchyCheck:
    """Check whether distances agree with a tree, as in the paper's Definition 1.

    At each split, every distance within a branch must be strictly below every distance between the
    two. Nodes are visited from the root in path order. Within a leaf, distances may be above zero,
    as they are in an estimated D.

    Takes time up to m^2 for each level of the tree.

    Args:
        D: the (m, m) distances.
        paths: each network's path from the root, such as "01".

    Returns:
        A HierarchyCheck, which is true if they agree. Otherwise its `violation` describes the first
        failure, and its `path` is the node at which that lies.

    Example:
        >>> D = np.array([[0, 1, 4], [1, 0, 4], [4, 4, 0]])
        >>> bool(nhc_accel.metrics.check_hierarchical(D, ["0", "0", "1"]))
        True
        >>> bool(nhc_accel.metrics.check_hierarchical(D, ["0", "1", "1"]))
        False
    """
    distances = np.asarray(to_host(D), np.float64)
    if distances.shape != (len(paths), len(paths)):
        raise ValueError(f"{len(paths)} paths need a square D of that size; got {distances.shape}.")
    invalid = ~(distances >= 0) | ~np.isclose(distances, distances.T, atol=0)
    invalid |= np.diag(distances.diagonal() != 0)
    if invalid.any():
        r, s = np.argwhere(invalid)[0]
        return HierarchyCheck(
            f"D[{r}, {s}] = {distances[r, s]:.6g}, but D must be symmetric and non-negative, with "
            "a zero diagonal."
        )
    texts = np.asarray(paths, str)
    for node in sorted({path[:depth] for path in set(paths) for depth in range(len(path))}):
        left, right = (np.flatnonzero(np.char.startswith(texts, node + k)) for k in "01")
        if not len(left) or not len(right):
            continue
        between, r, s = _extreme(distances, left, right, np.argmin)
        within, t, u = max(_extreme(distances, side, side, np.argmax) for side in (left, right))
        if within >= between:
            return HierarchyCheck(
                f"At {f'node {node!r}' if node else 'the root'}, D[{t}, {u}] = {within:.6g} within "
                f"a branch is not below D[{r}, {s}] = {between:.6g} between the branches.",
                node,
            )
    return HierarchyCheck()


def _extreme(
    distances: np.ndarray, rows: np.ndarray, columns: np.ndarray, pick: Any
) -> tuple[float, int, int]:
    block = distances[np.ix_(rows, columns)]
    i, j = np.unravel_index(pick(block), block.shape)
    return float(block[i, j]), int(rows[i]), int(columns[j])
