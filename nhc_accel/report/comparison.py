"""The page about a comparison."""

from collections import Counter
from functools import partial
from typing import Any

from nhc_accel.comparison.result import Comparison
from nhc_accel.kernels.layouts import UNDIRECTED
from nhc_accel.plots import plot_subnetworks
from nhc_accel.report.pages import ROWS_SHOWN, Pictures, rendered
from nhc_accel.tables.node_table import Nodes, described_nodes


def page_of_comparison(found: Comparison, title: str, node_table: Any, pictures: Pictures) -> str:
    ids = found.nodes, found.columns or found.nodes
    axes = Nodes(ids[0], None), Nodes(ids[1], None)
    if node_table is not None:
        axes = described_nodes(node_table, *ids)
    plot = partial(plot_subnetworks, found, node_table=node_table)
    return rendered(
        "comparison.html",
        title=title,
        found=found,
        picture=pictures.draw("subnetworks", plot, (6.5, 6.5)),
        names=[dict(zip(x, axis.names, strict=True)) for x, axis in zip(ids, axes, strict=True)],
        groups=_pairs_by_group(found, ids, axes),
        rows_shown=ROWS_SHOWN,
    )


def _pairs_by_group(found: Comparison, ids: Any, axes: Any) -> list[tuple[Any, int]]:
    """How many pairs of the significant subnetworks lie between each two groups of nodes."""
    if axes[0].groups is None:
        return []
    rows, columns = (
        dict(zip(x, axis.groups, strict=True)) for x, axis in zip(ids, axes, strict=True)
    )
    pairs = [pair for pairs in found.significant_subnetworks["pairs"] for pair in pairs]
    between = [(rows[a], columns[b]) for a, b in pairs]
    if found.kind == UNDIRECTED:
        between = [(min(groups), max(groups)) for groups in between]
    return Counter(between).most_common()
