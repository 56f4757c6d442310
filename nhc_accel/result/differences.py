"""Where two mean networks differ most. The data chose the groups, so these are not tests."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Differences(NamedTuple):
    """Branch 1's mean network less branch 0's, in the weights as they were fitted.

    Attributes:
        matrix: all of it, (n, n).
        pairs: (node, node, difference), the largest each way, from most positive to most negative.
        nodes: (node, difference in its total weight), likewise.
    """

    matrix: np.ndarray
    pairs: list[tuple[str, str, float]]
    nodes: list[tuple[str, float]]


def extremes(values: np.ndarray, top: int) -> np.ndarray:
    """Positions of the `top` largest positive values and the `top` most negative, descending."""
    order = np.argsort(-values, kind="stable")
    return np.concatenate([order[values[order] > 0][:top], order[values[order] < 0][-top:]])


def differences(matrix: np.ndarray, nodes: Sequence[str], top: int) -> Differences:
    rows, columns = np.triu_indices(len(nodes), 1)
    by_pair, by_node = matrix[rows, columns], matrix.sum(axis=1)
    return Differences(
        matrix,
        [
            (nodes[rows[k]], nodes[columns[k]], float(by_pair[k]))
            for k in extremes(by_pair, top).tolist()
        ],
        [(nodes[k], float(by_node[k])) for k in extremes(by_node, top).tolist()],
    )
