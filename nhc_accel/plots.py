"""Pictures of a result. Each function draws on `ax`, or on a new figure, and returns the axis."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import PathPatch, Wedge
from matplotlib.path import Path

from nhc_accel.intake.networks import natural_order
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.tree import format_p

_FONT = 8
_LINE_POINTS = 11
_HEAT_MAP_PIXELS = 1000
# Dollar signs in a name must not start mathematics.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": _FONT}


def axis_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def cluster_colour(label: int) -> Any:
    return mpl.colormaps["tab10"](label % 10)


def _points(ax: Axes) -> tuple[float, float]:
    """The axis's width and height in points."""
    return ax.bbox.width * 72 / ax.figure.dpi, ax.bbox.height * 72 / ax.figure.dpi


def _short(text: str, most: int = 24) -> str:
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most - 9]}\u2026{text[-8:]}"


def _thinned(count: int, room: float) -> range:
    """Evenly spaced positions, as many as there is room to label."""
    return range(0, count, math.ceil(count / max(1.0, room)))


def _cluster_name(result: Hierarchy, label: int) -> str:
    return f"{label} (path {_short(result.clusters[label], 16)})" if result.n_clusters > 1 else "0"


def tree_size(result: Hierarchy) -> tuple[float, float]:
    """A figure size, in inches, with a line for each cluster if that is within reason."""
    return 8, min(40, 1.6 + max(0.18 * result.n_clusters, min(0.5 * result.n_clusters, 5)))


def plot_tree(result: Hierarchy, *, ax: Axes | None = None) -> Axes:
    """The tree from left to right, with each group's size and p-value where there is room."""
    ax = axis_or_new(ax, tree_size(result))
    row = {path: float(label) for label, path in enumerate(result.clusters)}
    depth = max(map(len, result.clusters))
    lines, dashes = [], []
    for path in reversed(result.tree):
        node, x = result.tree[path], float(len(path))
        if not node.is_leaf:
            upper, lower = row[path + "0"], row[path + "1"]
            row[path] = (upper + lower) / 2
            ends = [depth if result.tree[path + k].is_leaf else x + 1 for k in "01"]
            lines.append([(ends[0], upper), (x, upper), (x, lower), (ends[1], lower)])
            dashes.append("dashed" if node.kept_for_descendant else "solid")
    ax.add_collection(
        LineCollection(lines, colors="0.35", linewidths=1, linestyles=dashes or "solid")
    )
    count = result.n_clusters
    width, height = _points(ax)
    colours = [cluster_colour(label) for label in range(count)]
    ax.scatter([depth] * count, range(count), min(36, (height / count) ** 2), colours, zorder=3)

    # The largest groups claim their space first; a label that would overlap is left out.
    room = max(width - 150, width / 2)
    taken: list[tuple[float, float]] = []
    splits = [node for node in result.tree.values() if not node.is_leaf]
    for node in sorted(splits, key=lambda node: -node.size):
        x, y = len(node.path) * room / depth, row[node.path] * height / count
        # Near the right edge a label would run into the clusters' own.
        inside = x + 70 < room or count < 20
        if inside and all(abs(x - u) > 90 or abs(y - v) > _LINE_POINTS for u, v in taken):
            taken.append((x, y))
            ax.annotate(
                _size_and_p(node.size, node.log_p_value),
                (len(node.path), row[node.path]),
                (4, 0),
                textcoords="offset points",
                va="center",
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5},
                **_LITERAL,
            )
    shown = _thinned(count, height / _LINE_POINTS)
    leaves = [result.tree[result.clusters[label]] for label in shown]
    texts = [
        f"{_cluster_name(result, label)}: {_size_and_p(leaf.size, leaf.log_p_value)}"
        for label, leaf in zip(shown, leaves, strict=True)
    ]
    ax.yaxis.tick_right()
    ax.set_yticks(shown, texts, **_LITERAL)
    ax.tick_params(length=0)
    ax.set(xlim=(-0.03 * depth - 0.02, 1.02 * depth + 0.02), ylim=(count - 0.5, -0.5), xticks=[])
    ax.spines[:].set_visible(False)
    ax.set_title("Group sizes and p-values", fontsize=10)
    return ax


def _size_and_p(size: int, log_p: float) -> str:
    if math.isnan(log_p):
        return str(size)
    return f"{size}, p < 1e-300" if log_p < -691 else f"{size}, p = {format_p(log_p)}"


def plot_distances(result: Hierarchy, *, ax: Axes | None = None) -> Axes:
    """The distance matrix in tree order with clusters outlined, averaged down if it is large."""
    ax = axis_or_new(ax, (7, 6))
    distances, own = result.sample_distances, result.labels[result.sample]
    order = np.argsort(own, kind="stable")
    m = len(order)
    starts = np.array(_thinned(m, _HEAT_MAP_PIXELS))
    sizes = np.diff(starts, append=m)
    rows = [distances[group].mean(axis=0)[order] for group in np.split(order, starts[1:])]
    image = np.add.reduceat(np.array(rows), starts, axis=1) / sizes
    # The zeros of the diagonal would use up half of the colour scale.
    others = image[~np.eye(len(image), dtype=bool)]
    reach = float(len(starts) * sizes[0])
    drawn = ax.imshow(image, vmin=others.min() if others.size else 0, extent=(0, reach, reach, 0))
    ax.figure.colorbar(drawn, ax=ax, label="distance", shrink=0.8)
    edges = np.concatenate([[0], np.cumsum(np.bincount(own))])
    boxes = [[(a, a), (a, b), (b, b), (b, a)] for a, b in pairwise(edges)]
    weight = 1.0 if result.n_clusters < 40 else 0.4
    ax.add_collection(
        PolyCollection(boxes, facecolors="none", edgecolors="white", linewidths=weight)
    )
    centres, labels = [-math.inf], []
    for label, centre in enumerate((edges[:-1] + edges[1:]) / 2):
        if (centre - centres[-1]) / m * min(_points(ax)) > 2 * _LINE_POINTS:
            centres.append(centre)
            labels.append(str(label))
    ax.set_xticks(centres[1:], labels, **_LITERAL)
    ax.set_yticks(centres[1:], labels, **_LITERAL)
    ax.set(xlim=(0, m), ylim=(m, 0), xlabel="cluster", ylabel="cluster")
    which = "networks" if m == len(result.names) else f"a sample of {m:,} networks"
    ax.set_title(f"Distances between {which}, in tree order", fontsize=10)
    return ax


def timeline_size(result: Hierarchy) -> tuple[float, float]:
    return 9, min(8, 2 + 0.22 * result.n_clusters)


def plot_timeline(result: Hierarchy, *, ax: Axes | None = None) -> Axes:
    """Each network's cluster, in the order of the input."""
    ax = axis_or_new(ax, timeline_size(result))
    labels, count = result.labels, result.n_clusters
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    bars = [
        [(a - 0.5, y - 0.4), (b - 0.5, y - 0.4), (b - 0.5, y + 0.4), (a - 0.5, y + 0.4)]
        for a, b, y in zip(starts, [*starts[1:], len(labels)], labels[starts], strict=True)
    ]
    colours = [cluster_colour(label) for label in labels[starts]]
    # The outline keeps a single network visible among thousands.
    ax.add_collection(PolyCollection(bars, facecolors=colours, edgecolors=colours, linewidths=0.6))
    width, height = _points(ax)
    rows = _thinned(count, 0.7 * height / _LINE_POINTS)
    ax.set_yticks(rows, [_cluster_name(result, label) for label in rows], **_LITERAL)
    columns = _spaced_ticks(starts, len(labels), width)
    names = _without_shared_ending(result.names)
    ax.set_xticks(columns, [_short(names[r]) for r in columns], rotation=90, **_LITERAL)
    ax.set(xlim=(-0.5, len(labels) - 0.5), ylim=(count - 0.5, -0.5), ylabel="cluster")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title("Cluster of each network, in input order", fontsize=10)
    return ax


def _spaced_ticks(changes: np.ndarray, m: int, width: float) -> list[int]:
    """Networks to name: first those where the cluster changes, if they are few."""
    gap = 1.3 * _LINE_POINTS * m / width
    ticks: list[int] = []
    for r in [*(changes if len(changes) <= 30 else []), *_thinned(m, width / (2 * _LINE_POINTS))]:
        if all(abs(r - other) >= gap for other in ticks):
            ticks.append(int(r))
    return sorted(ticks)


def _without_shared_ending(names: Sequence[str]) -> list[str]:
    """File names often end alike, and the end would crowd out the part that differs."""
    shared = 0
    while shared < min(map(len, names)) - 1 and len({name[-1 - shared] for name in names}) == 1:
        shared += 1
    return [name[:-shared] if shared > 8 and len(names) > 1 else name for name in names]


def plot_chords(
    result: Hierarchy, cluster: int | str = 0, *, top: int = 20, ax: Axes | None = None
) -> Axes:
    """A cluster's `top` anomalous edges as chords, the wider the more they exceed the mean."""
    edges = result.anomalous_edges(cluster, top=top)
    ax = axis_or_new(ax, (5, 5))
    path = cluster if isinstance(cluster, str) else result.clusters[cluster]
    label = next(k for k, leaf in enumerate(result.clusters) if leaf.startswith(path))
    name = _cluster_name(result, label) if path in result.clusters else _short(path) or "root"
    ax.set_title(f"Cluster {name}: {result.tree[path].size} networks", fontsize=10)
    ax.set(xlim=(-1.55, 1.55), ylim=(-1.55, 1.55), aspect="equal")
    ax.set_axis_off()
    if not edges:
        ax.text(0, 0, "No edge is above the overall mean.", ha="center", **_LITERAL)
        return ax

    load: Counter[str] = Counter()
    for edge in edges:
        load.update({edge.source: edge.excess, edge.target: edge.excess})
    gap = 0.4 * 2 * math.pi / max(len(load), 8)
    scale = (2 * math.pi - gap * len(load)) / load.total()
    cursor, angle = {}, 0.0
    for node in natural_order(load):
        cursor[node], end = angle, angle + scale * load[node]
        ax.add_patch(
            Wedge((0, 0), 1.06, math.degrees(angle), math.degrees(end), width=0.05, fc="0.3")
        )
        middle = (angle + end) / 2
        flipped = math.cos(middle) < 0
        ax.text(
            1.1 * math.cos(middle),
            1.1 * math.sin(middle),
            _short(node, 14),
            rotation=math.degrees(middle) + 180 * flipped,
            rotation_mode="anchor",
            ha="right" if flipped else "left",
            va="center",
            **_LITERAL,
        )
        angle = end + gap
    for edge in edges:
        ribbon = _ribbon(cursor[edge.source], cursor[edge.target], scale * edge.excess)
        ax.add_patch(PathPatch(ribbon, fc=cluster_colour(label), ec="white", lw=0.3, alpha=0.55))
        cursor[edge.source] += scale * edge.excess
        cursor[edge.target] += scale * edge.excess
    return ax


def _ribbon(first: float, second: float, span: float) -> Path:
    """Two arcs of the unit circle, joined by curves that bend towards its centre."""
    arcs = [np.linspace(start, start + span, 8) for start in (first, second)]
    one, other = (np.column_stack([np.cos(arc), np.sin(arc)]) for arc in arcs)
    vertices = np.vstack([one, [0, 0], other, [0, 0], one[:1]])
    along, across = [Path.LINETO] * 7, [Path.CURVE3] * 2
    return Path(vertices, [Path.MOVETO, *along, *across, *along, *across])
