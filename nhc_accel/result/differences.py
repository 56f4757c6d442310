"""Where two mean networks differ most. The data chose the groups, so these are not tests."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nhc_accel.kernels.layouts import DIRECTED
from nhc_accel.result.means import ClusterSums, as_matrix
from nhc_accel.result.wording import cluster_words, first_few, link_word
from nhc_accel.support.checks import whole_number
from nhc_accel.support.display import notebook_html
from nhc_accel.support.text import printable

if TYPE_CHECKING:
    from nhc_accel.result.hierarchy import Hierarchy


class _Lists(NamedTuple):
    matrix: np.ndarray
    pairs: list[tuple[str, str, float]]
    nodes: list[tuple[str, float]]


class Differences(_Lists):
    """One mean network minus another, in the units of `Hierarchy.mean_network`.

    Attributes:
        matrix: all of it, (n, n) or (rows, columns).
        pairs: (row's node, column's node, difference), the largest each way, from most positive to
            most negative. In directed networks that is from the first node to the second.
        nodes: (node, difference in its total weight), likewise. A node of directed networks
            stands twice, as "A (outgoing)" and "A (incoming)".
        sides: which mean was taken from which, in words.
        kind: "undirected", "directed" or "bipartite".
    """

    # Kept out of the tuple, so that `matrix, pairs, nodes = differences` works.
    sides = "one group minus another"
    kind = ""

    def __repr__(self) -> str:
        if not self.pairs:
            return "The two mean networks are the same."
        pairs = first_few(largest_first(self.pairs), link_word(self.kind))
        lines = [
            f"The mean network of {self.sides}. The data chose the groups, so these are not tests, "
            "and they overstate the true differences.",
            f"Nodes that differ most: {first_few(largest_first(self.nodes)) or 'none'}",
            f"Pairs that differ most: {pairs}",
        ]
        return "\n".join(map(printable, lines))

    def _repr_html_(self) -> str:
        return notebook_html(self)


def largest_first(entries: Sequence[Any]) -> list[Any]:
    """Nodes or pairs by the size of their difference, so that the first few can have both signs."""
    return sorted(entries, key=lambda entry: -abs(entry[-1]))


def extremes(values: np.ndarray, top: int) -> np.ndarray:
    """Positions of the `top` largest positive values and the `top` most negative, descending."""
    count = min(top, len(values))
    # Only the values beyond these two need sorting.
    partitioned = np.partition(values, [count - 1, -count])
    is_extreme = (values <= partitioned[count - 1]) | (values >= partitioned[-count])
    order = np.flatnonzero(is_extreme)
    order = order[np.argsort(-values[order], kind="stable")]
    return np.concatenate([order[values[order] > 0][:top], order[values[order] < 0][-top:]])


def _relative(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(x - y) / (s + the median s), where s = (|x| + |y|) / 2.

    Without the median, a pair with one event in all would head every list.
    """
    sizes = (np.abs(first) + np.abs(second)) / 2
    return (first - second) / (sizes + (np.median(sizes[sizes > 0]) if sizes.any() else 1))


class Contrast(NamedTuple):
    """Two mean networks, as rows in the result's layout."""

    result: "Hierarchy"
    first: np.ndarray
    second: np.ndarray
    sides: str
    relative: bool = False

    @classmethod
    def between(
        cls, result: "Hierarchy", first: int | str, second: int | str, relative: bool = False
    ) -> "Contrast":
        sums = ClusterSums.as_given(result)
        means = sums.mean_row(first), sums.mean_row(second)
        groups = [
            cluster_words(result.clusters, x if isinstance(x, str) else result.clusters[x])
            for x in (first, second)
        ]
        return cls(result, *means, " minus that of ".join(groups), relative)

    @classmethod
    def at_split(cls, result: "Hierarchy", split: Any, relative: bool = False) -> "Contrast":
        """Branch 1 and branch 0 of the node at this path, or a pair of clusters."""
        if isinstance(split, tuple | list) and len(split) == 2:
            return cls.between(result, split[0], split[1], relative)
        if result.n_clusters == 1:
            raise ValueError(
                "There is one cluster, and so no split. For the best guess at two, start from "
                "result.at(2)."
            )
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
        """As on Differences. `axes` has the names of the rows and of the columns."""
        rows, columns = axes
        i, j = self.result.layout.ends()
        values = self.by_pair
        positions = extremes(values, whole_number("top", top, 1)).tolist()
        return [(rows[i[k]], columns[j[k]], float(values[k])) for k in positions]

    def nodes(self, top: int, axes: Sequence[Sequence[str]]) -> list[tuple[str, float]]:
        """As on Differences."""
        layout = self.result.layout
        rows, columns = axes
        i, j = layout.ends()

        def strengths(row: np.ndarray) -> np.ndarray:
            """Each node's total weight. Unless undirected: first as a row, and then as a column."""
            outgoing = np.bincount(i, row, layout.rows)
            incoming = np.bincount(j, row, layout.columns)
            return (
                outgoing + incoming if layout.is_triangle else np.concatenate([outgoing, incoming])
            )

        def name(k: int) -> str:
            is_row = k < len(rows)
            node = rows[k] if is_row else columns[k - len(rows)]
            if layout.kind == DIRECTED:
                return f"{node} ({'outgoing' if is_row else 'incoming'})"
            return node

        if self.relative:
            values = _relative(strengths(self.first), strengths(self.second))
        else:
            values = strengths(self.by_pair)
        return [(name(k), float(values[k])) for k in extremes(values, top).tolist()]

    def differences(self, top: int, axes: Sequence[Sequence[str]]) -> Differences:
        pairs = self.pairs(top, axes)
        matrix = as_matrix(self.by_pair, self.result.layout)
        found = Differences(matrix, pairs, self.nodes(top, axes))
        found.sides = self.sides + (", relative to their size" if self.relative else "")
        found.kind = self.result.layout.kind
        return found


def node_names(result: "Hierarchy", node_table: Any) -> Sequence[Sequence[str]]:
    """The names of the rows and of the columns, from a table if there is one."""
    if node_table is None:
        return result.axes
    from nhc_accel.tables.node_table import described_nodes

    return [axis.names for axis in described_nodes(node_table, *result.axes)]
