"""Pictures of what differs between groups."""

import math
from collections import Counter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import PathPatch, Wedge
from matplotlib.path import Path

from nhc_accel.kernels.layouts import DIRECTED, SparseLayout
from nhc_accel.plots.style import (
    LINE_POINTS,
    axis_or_new,
    literal,
    points,
    short,
    write_around,
)
from nhc_accel.readers.networks import natural_order
from nhc_accel.result.differences import Contrast
from nhc_accel.result.hierarchy import AnomalousEdge, Hierarchy
from nhc_accel.result.means import ClusterSums, as_matrix
from nhc_accel.result.wording import cluster_words, split_words
from nhc_accel.tables.node_table import Nodes, described_nodes

_DIVERGING = "RdBu_r"
_SHARP_NODES = 250
_MOST_SPARSE_NODES = 40


def plot_difference(
    result: Hierarchy,
    split: Any = "",
    *,
    node_table: Any = None,
    relative: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the difference between two groups' mean networks as a heat map.

    The nodes that differ most are named. Of sparse networks, only those nodes are shown.

    Takes time n^2 for each cluster in the two groups, once the clusters have been summed.

    Args:
        result: from `fit`.
        split, relative: as for `result.differences`.
        node_table: a data frame or the path of a table with the nodes' names. If it has groups, the
            nodes are in the order of their groups, and those are named.
        ax: the matplotlib axis to draw on; by default that of a new figure.

    Returns:
        The axis.

    Example:
        >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
        >>> nhc_accel.plots.plot_difference(nhc_accel.fit(W), (2, 0)).get_title()
        'Cluster 2 minus cluster 0'
    """
    ids = result.nodes, result.columns or result.nodes
    rows, columns = (Nodes(axis_ids, None) for axis_ids in ids)
    if node_table is not None:
        rows, columns = described_nodes(node_table, *ids)
    matrix, rows, columns = _shown(Contrast.at_split(result, split, relative), rows, columns)
    matrix = matrix[np.ix_(rows.order, columns.order)]
    ax = axis_or_new(ax, (6, 5))
    # A few heavy pairs would leave all the rest white.
    reach = np.quantile(np.abs(matrix[matrix != 0]), 0.99) if matrix.any() else 1
    # Blending would smear a few nodes' cells, but keeps the pairs of many from being skipped.
    blending = "nearest" if max(matrix.shape) <= _SHARP_NODES else "antialiased"
    drawn = ax.imshow(
        matrix, _DIVERGING, vmin=-reach, vmax=reach, aspect="auto", interpolation=blending
    )
    ax.figure.colorbar(drawn, ax=ax, shrink=0.8, extend="both")
    for axis, nodes, along in ((ax.yaxis, rows, 1), (ax.xaxis, columns, 0)):
        gap = 1.6 * LINE_POINTS * len(nodes.names) / min(points(ax))
        ticks, borders = _ticks(nodes, np.abs(matrix).sum(axis=along), gap)
        texts = [short(text, 18) for text in ticks.values()]
        axis.set_ticks(list(ticks), texts, rotation=0 if along else 90, **literal(*texts))
        for border in borders:
            (ax.axhline if along else ax.axvline)(border, color="0.5", linewidth=0.5)
    if result.layout.kind == DIRECTED:
        ax.set(ylabel="from", xlabel="to")
    if isinstance(split, str):
        title = split_words(result.clusters, split, "minus")
    else:
        paths = map(ClusterSums.as_given(result).path_of, split)
        title = " minus ".join(cluster_words(result.clusters, path) for path in paths)
    title += ", relative" * relative + ": the nodes that differ most" * result.layout.is_sparse
    ax.set_title(title.capitalize(), fontsize=10)
    return ax


def _shown(contrast: Contrast, rows: Nodes, columns: Nodes) -> tuple[np.ndarray, Nodes, Nodes]:
    layout = contrast.result.layout
    values = contrast.by_pair
    if not isinstance(layout, SparseLayout):
        return as_matrix(values, layout), rows, columns
    # The ends of the largest differences, since the heaviest nodes may share no pair at all.
    largest = np.argsort(-np.abs(values), kind="stable")[: _MOST_SPARSE_NODES**2]
    i, j = np.divmod(layout.keys[largest], layout.columns)
    ends = (i, j) if not layout.is_triangle else (np.column_stack([i, j]).ravel(),) * 2
    down, across = (list(dict.fromkeys(x.tolist()))[:_MOST_SPARSE_NODES] for x in ends)
    return layout.matrix(values)[down][:, across].toarray(), rows.among(down), columns.among(across)


def _ticks(nodes: Nodes, weights: np.ndarray, gap: float) -> tuple[dict[float, str], np.ndarray]:
    """The groups or nodes with the most weight that lie `gap` apart; and the groups' borders."""
    labels = np.array(nodes.groups or nodes.names, object)[nodes.order]
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    centres = (starts + np.append(starts[1:], len(labels)) - 1) / 2
    ticks: dict[float, str] = {}
    for k in np.argsort(-np.add.reduceat(weights, starts), kind="stable"):
        if all(abs(centres[k] - other) >= gap for other in ticks):
            ticks[centres[k]] = labels[starts[k]]
    return dict(sorted(ticks.items())), starts[1:] - 0.5 if nodes.groups else np.empty(0)


def plot_chords(
    result: Hierarchy, cluster: int | str = 0, *, top: int = 20, ax: Axes | None = None
) -> Axes:
    """Draw the pairs where a cluster's mean is farthest from the overall mean, as chords.

    Red is above and blue below. The larger the difference, the wider and darker the chord.

    Takes time n^2 for each cluster of the result, once the clusters have been summed.

    Args:
        result: from `fit`.
        cluster: its label, or the path of any node of the tree.
        top: how many pairs to draw.
        ax: the matplotlib axis to draw on; by default that of a new figure.

    Returns:
        The axis.

    Example:
        >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
        >>> nhc_accel.plots.plot_chords(nhc_accel.fit(W), 1, top=5).get_title()
        'Cluster 1: 6 networks'
    """
    pairs = Contrast.between(result, cluster, "").pairs(top, result.axes)
    edges = [AnomalousEdge(*pair) for pair in sorted(pairs, key=lambda pair: -abs(pair[2]))[:top]]
    ax = axis_or_new(ax, (5, 5))
    path = cluster if isinstance(cluster, str) else result.clusters[cluster]
    name = cluster_words(result.clusters, path).capitalize()
    ax.set_title(f"{name}: {result.tree[path].size} networks", fontsize=10)
    ax.set(xlim=(-1.55, 1.55), ylim=(-1.55, 1.55), aspect="equal")
    ax.set_axis_off()
    if not edges:
        ax.text(0, 0, "No edge differs from the overall mean.", ha="center", **literal())
        return ax

    if result.layout.kind == DIRECTED:
        edges = [AnomalousEdge(f"from {a}", f"to {b}", excess) for a, b, excess in edges]
    load: Counter[str] = Counter()
    for edge in edges:
        load.update({edge.source: abs(edge.excess), edge.target: abs(edge.excess)})
    gap = 0.4 * 2 * math.pi / max(len(load), 8)
    scale = (2 * math.pi - gap * len(load)) / load.total()
    cursor = {}
    angle = 0.0
    rows = set(result.nodes if result.columns else ())
    for node in sorted(natural_order(load), key=lambda node: node not in rows):
        cursor[node] = angle
        end = angle + scale * load[node]
        ax.add_patch(
            Wedge((0, 0), 1.06, math.degrees(angle), math.degrees(end), width=0.05, fc="0.3")
        )
        write_around(ax, node, (angle + end) / 2, radius=1.1, longest=14)
        angle = end + gap
    largest = abs(edges[0].excess)
    colours = ScalarMappable(Normalize(-largest, largest), _DIVERGING)
    ax.figure.colorbar(colours, ax=ax, shrink=0.5, label="difference from the overall mean")
    for edge in edges:
        ribbon = _ribbon(cursor[edge.source], cursor[edge.target], scale * abs(edge.excess))
        ax.add_patch(
            PathPatch(
                ribbon, fc=colours.to_rgba(np.array(edge.excess)), ec="white", lw=0.3, alpha=0.8
            )
        )
        cursor[edge.source] += scale * abs(edge.excess)
        cursor[edge.target] += scale * abs(edge.excess)
    return ax


def _ribbon(first: float, second: float, span: float) -> Path:
    """Two arcs of the unit circle, joined by curves that bend towards its centre."""
    arcs = [np.linspace(start, start + span, 8) for start in (first, second)]
    one, other = (np.column_stack([np.cos(arc), np.sin(arc)]) for arc in arcs)
    vertices = np.vstack([one, [0, 0], other, [0, 0], one[:1]])
    along = [Path.LINETO] * 7
    across = [Path.CURVE3] * 2
    return Path(vertices, [Path.MOVETO, *along, *across, *along, *across])
