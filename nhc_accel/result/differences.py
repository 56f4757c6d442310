"""Where two mean networks differ most. The data chose the groups, so these are not tests."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nhc_accel.kernels.layouts import BIPARTITE, DIRECTED
from nhc_accel.pipeline.record import FitRecord
from nhc_accel.result.means import ClusterSums, as_matrix
from nhc_accel.support.options import whole_number


class Differences(NamedTuple):
    """One mean network minus another, in the units of `Hierarchy.mean_network`.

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
    low, high = np.partition(values, ends := [min(top, len(values)) - 1, -min(top, len(values))])[
        ends
    ]
    order = np.flatnonzero(((values <= low) | (values >= high)) & (values != 0))
    order = order[np.argsort(-values[order], kind="stable")]
    return np.concatenate([order[values[order] > 0][:top], order[values[order] < 0][-top:]])


def _relative(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The difference as a share of the two's mean size, damped where that is far below the usual.

    Otherwise a pair with one event in all would head every list.
    """
    sizes = (np.abs(first) + np.abs(second)) / 2
    return (first - second) / (sizes + (np.median(sizes[sizes > 0]) if sizes.any() else 1))


class Contrast(NamedTuple):
    """Two mean networks, as rows in the result's layout."""

    result: FitRecord
    first: np.ndarray
    second: np.ndarray
    relative: bool = False

    @classmethod
    def between(
        cls, result: FitRecord, first: int | str, second: int | str, relative: bool = False
    ) -> "Contrast":
        sums = ClusterSums.as_given(result)
        return cls(result, sums.mean_row(first), sums.mean_row(second), relative)

    @classmethod
    def at_split(cls, result: FitRecord, split: Any, relative: bool = False) -> "Contrast":
        """Branch 1 and branch 0 of the node at this path, or a pair of clusters."""
        if isinstance(split, tuple | list) and len(split) == 2:
            return cls.between(result, split[0], split[1], relative)
        if not isinstance(split, str) or split not in result.tree or result.tree[split].is_leaf:
            raise ValueError(
                f"No split at {split!r}: pass the path of a node of result.tree that is no leaf, "
                "or two clusters, as in (2, 0)."
            )
        return cls.between(result, split + "1", split + "0", relative)

    @property
    def by_pair(self) -> np.ndarray:
        return _relative(self.first, self.second) if self.relative else self.first - self.second

    def pairs(self, top: int, axes: Sequence[Sequence[str]]) -> list[tuple[str, str, float]]:
        (i, j), values = self.result.layout.ends(), self.by_pair
        found = extremes(values, whole_number("top", top, 1)).tolist()
        return [(axes[0][i[k]], axes[1][j[k]], float(values[k])) for k in found]

    def nodes(self, top: int, axes: Sequence[Sequence[str]]) -> list[tuple[str, float]]:
        layout, (rows, columns) = self.result.layout, axes
        i, j = layout.ends()

        def totals(row: np.ndarray) -> np.ndarray:
            out, into = np.bincount(i, row, layout.rows), np.bincount(j, row, layout.columns)
            return out + into if layout.is_triangle else np.concatenate([out, into])

        def name(k: int) -> str:
            if layout.kind == DIRECTED:
                return f"{rows[k % len(rows)]} ({'outgoing' if k < len(rows) else 'incoming'})"
            return (
                columns[k - len(rows)] if layout.kind == BIPARTITE and k >= len(rows) else rows[k]
            )

        if self.relative:
            values = _relative(totals(self.first), totals(self.second))
        else:
            values = totals(self.by_pair)
        return [(name(k), float(values[k])) for k in extremes(values, top).tolist()]

    def differences(self, top: int, axes: Sequence[Sequence[str]]) -> Differences:
        pairs = self.pairs(top, axes)
        return Differences(
            as_matrix(self.by_pair, self.result.layout), pairs, self.nodes(top, axes)
        )


def node_names(result: FitRecord, node_table: Any) -> Sequence[Sequence[str]]:
    """Of the rows and of the columns, from a table if there is one."""
    if node_table is None:
        return result.axes
    from nhc_accel.tables.node_table import described_nodes

    return [axis.names for axis in described_nodes(node_table, *result.axes)]
