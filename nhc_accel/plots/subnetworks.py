"""The subnetworks of a comparison, on a circle of nodes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Wedge
from matplotlib.path import Path

from nhc_accel.comparison.result import Comparison
from nhc_accel.plots.style import axis_or_new, literal, short, write_around
from nhc_accel.tables.node_table import Nodes, described_nodes

_HIGHER, _LOWER, _UNSIGNED = "#b2182b", "#2166ac", "#762a83"
# Among more nodes than these, with and without groups, only those of the subnetworks are drawn.
_MOST_NODES = 400
_MOST_NAMED = 60
_MOST_PAIRS = 3000


def plot_subnetworks(found: Comparison, *, node_table: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the pairs of a comparison's significant subnetworks, as chords.

    A stronger pair has a wider chord. Directions are not drawn.

    Time grows with the rows of `found.edges`, of which at most 3,000 are drawn.

    Args:
        found: from `compare`.
        node_table: a data frame or the path of a table with the nodes' names and groups. The nodes
            then stand by group.
        ax: the matplotlib axis to draw on; by default that of a new figure.

    Returns:
        The axis.

    Example:
        >>> truth = nhc_accel.simulation.individuals(groups=2, n=40, cluster_size=15)
        >>> found = nhc_accel.compare(truth.adjacency, by={"group": truth.paths}, permutations=999)
        >>> nhc_accel.plots.plot_subnetworks(found).get_title()
        'Subnetworks that differ with group'
    """
    ax = axis_or_new(ax, (6.5, 6.5))
    ax.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal")
    ax.set_axis_off()
    title = f"Subnetworks that differ with {short(found.column)}"
    edges = found.edges[found.edges["subnetwork"].isin(found.significant_subnetworks.index)]
    if len(edges) > _MOST_PAIRS:
        title += f": the strongest {_MOST_PAIRS:,} of {len(edges):,} pairs"
    ax.set_title(title, **literal(title)).set_fontsize(10)
    if not len(edges):
        ax.text(0, 0, "No subnetwork is larger than chance gives.", ha="center", **literal())
        return ax

    edges = edges[:_MOST_PAIRS]
    nodes, ends = _nodes_and_ends(found, edges, node_table)
    angles = np.empty(len(nodes.names))
    angles[nodes.order] = np.pi / 2 - 2 * np.pi * (np.arange(len(angles)) + 0.5) / len(angles)
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    degrees = np.bincount(ends.ravel(), minlength=len(angles))
    ax.scatter(places[:, 0], places[:, 1], s=np.where(degrees, 14, 2), color="0.3", zorder=3)
    _draw_chords(ax, found, edges["statistic"].to_numpy(), places[ends])
    if nodes.groups is not None:
        _draw_groups(ax, nodes.groups, angles)
    elif len(angles) <= _MOST_NAMED:
        for k in np.flatnonzero(degrees):
            _write_around(ax, nodes.names[k], angles[k])
    return ax


def _nodes_and_ends(found: Comparison, edges: Any, node_table: Any) -> tuple[Nodes, np.ndarray]:
    """The nodes on the circle, and the (2, pairs) positions among them of the pairs' ends."""
    ids = found.nodes, found.columns or found.nodes
    rows, columns = Nodes(ids[0], None), Nodes(ids[1], None)
    if node_table is not None:
        rows, columns = described_nodes(node_table, *ids)
    row_of, column_of = ({node: k for k, node in enumerate(axis)} for axis in ids)
    ends = np.array([edges["source"].map(row_of), edges["target"].map(column_of)], np.int64)
    nodes = rows
    if found.columns is not None:
        groups = None if rows.groups is None else [*rows.groups, *(columns.groups or ())]
        nodes = Nodes([*rows.names, *columns.names], groups)
        ends[1] += len(rows.names)
    is_crowded = len(nodes.names) > (_MOST_NAMED if nodes.groups is None else _MOST_NODES)
    if not is_crowded:
        return nodes, ends
    used, renumbered = np.unique(ends, return_inverse=True)
    return nodes.among(used.tolist()), renumbered.reshape(ends.shape)


def _draw_chords(ax: Axes, found: Comparison, statistics: np.ndarray, ends: np.ndarray) -> None:
    """`ends` is (2, pairs, 2): the places of each pair's nodes."""
    codes = [Path.MOVETO, Path.CURVE3, Path.CURVE3]
    chords = [Path([a, (a + b) / 4, b], codes) for a, b in zip(*ends, strict=True)]
    colours = np.where(statistics > 0, _HIGHER, _LOWER)
    meanings = dict(zip((_HIGHER, _LOWER), found.directions, strict=True))
    if found.statistic == "F":
        colours, meanings = np.full(len(chords), _UNSIGNED), {_UNSIGNED: "differs among the groups"}
    widths = np.minimum(0.6 * np.abs(statistics) / found.threshold, 2.5)
    ax.add_collection(
        PathCollection(chords, facecolors="none", edgecolors=colours, linewidths=widths, alpha=0.7)
    )
    keys = [
        Line2D([], [], color=x, label=f" {short(meanings[x], 40)}")
        for x in meanings
        if x in colours
    ]
    for text in ax.legend(handles=keys, loc="lower left", frameon=False).get_texts():
        text.set(**literal(text.get_text()))


def _draw_groups(ax: Axes, groups: list[str], angles: np.ndarray) -> None:
    half_step = 0.4 * 2 * np.pi / len(angles)
    for k, group in enumerate(dict.fromkeys(groups)):
        own = angles[np.array(groups) == group]
        start, stop = np.degrees([own.min() - half_step, own.max() + half_step])
        ax.add_patch(Wedge((0, 0), 1.09, start, stop, width=0.04, color="0.7" if k % 2 else "0.4"))
        _write_around(ax, group, own.mean())


def _write_around(ax: Axes, text: str, angle: float) -> None:
    write_around(ax, text, angle, radius=1.12, longest=16)
