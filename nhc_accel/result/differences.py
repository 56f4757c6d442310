"""Where two mean networks differ most. The data chose the groups, so these are not tests."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nhc_accel.kernels import Layout
from nhc_accel.kernels.layouts import DIRECTED


class Differences(NamedTuple):
    """Branch 1's mean network minus branch 0's, in the units of `Hierarchy.mean_network`.

    Attributes:
        matrix: all of it, (n, n) or (rows, columns).
        pairs: (row's node, column's node, difference), the largest each way, from most positive to
            most negative. In directed networks that is from the first node to the second.
        nodes: (node, difference in its total weight), likewise. A node of directed networks
            stands twice, as "A (outgoing)" and "A (incoming)".
    """

    matrix: np.ndarray
    pairs: list[tuple[str, str, float]]
    nodes: list[tuple[str, float]]


def extremes(values: np.ndarray, top: int) -> np.ndarray:
    """Positions of the `top` largest positive values and the `top` most negative, descending."""
    order = np.argsort(-values, kind="stable")
    return np.concatenate([order[values[order] > 0][:top], order[values[order] < 0][-top:]])


def differences(
    matrix: np.ndarray, layout: Layout, rows: Sequence[str], columns: Sequence[str], top: int
) -> Differences:
    i, j = np.nonzero(layout.edge_mask())
    by_pair, by_node, nodes = matrix[i, j], matrix.sum(axis=1), list(rows)
    if not layout.is_triangle:
        by_node, nodes = np.concatenate([by_node, matrix.sum(axis=0)]), [*rows, *columns]
    if layout.kind == DIRECTED:
        nodes = [f"{node} ({way})" for way in ("outgoing", "incoming") for node in rows]
    return Differences(
        matrix,
        [(rows[i[k]], columns[j[k]], float(by_pair[k])) for k in extremes(by_pair, top).tolist()],
        [(nodes[k], float(by_node[k])) for k in extremes(by_node, top).tolist()],
    )
