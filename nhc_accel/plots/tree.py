"""The tree, with a subject table's columns beside its clusters."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import Patch
from matplotlib.path import Path

from nhc_accel.plots.style import (
    LINE_POINTS,
    axis_or_new,
    cluster_colour,
    literal,
    points,
    short,
    thinned,
)
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.wording import steps, was_tested
from nhc_accel.rules.tree import Node, format_p

_MOST_STRIPS = 6
_MOST_IN_THE_LEGEND = 6
_MOST_LABELS = 60
_STRIP_SHARE = 0.13
_PALETTES = ("Dark2", "Set2", "Paired")


def tree_size(result: Hierarchy) -> tuple[float, float]:
    """A figure size, in inches: room for a label at each depth, and a line for each cluster.

    Both only within reason.
    """
    count = result.n_clusters
    width = 2.8 + 1.4 * _depth(result)
    height = 0.6 + max(0.18 * count, min(0.45 * count, 6))
    return min(9, width), min(40, height)


def size_with_strips(result: Hierarchy, explanation: Any) -> tuple[float, float]:
    """`tree_size`, with room for the columns of the explanation's table and for their legend."""
    width, height = tree_size(result)
    if explanation is None or not (names := _strip_names(explanation)):
        return width, height
    columns = (explanation.table[name] for name in names)
    keys = sum(
        min(len(x.cat.categories), _MOST_IN_THE_LEGEND + 1) if x.dtype == "category" else 2
        for x in columns
    )
    # The strips' slanted names take about half an inch.
    return width + 2 + 0.3 * len(names), max(height + 0.5, 1 + 0.2 * keys)


def _depth(result: Hierarchy) -> int:
    return max(1, *map(len, result.clusters))


def plot_tree(result: Hierarchy, *, explanation: Any = None, ax: Axes | None = None) -> Axes:
    """Draw the tree from left to right, with each group's size and p-value where there is room.

    Time grows with the number of clusters, and not with n.

    Args:
        result: from `fit`.
        explanation: from `result.explain`. Its table's columns then stand beside the clusters.
        ax: the matplotlib axis to draw on; by default that of a new figure.

    Returns:
        The axis.

    Example:
        >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
        >>> ax = nhc_accel.plots.plot_tree(nhc_accel.fit(W))
        >>> len(ax.get_yticks())  # One for each cluster.
        4
    """
    ax = axis_or_new(ax, size_with_strips(result, explanation))
    row = {path: float(label) for label, path in enumerate(result.clusters)}
    depth = _depth(result)
    count = result.n_clusters
    lines = []
    dashes = []
    for path in reversed(result.tree):
        node = result.tree[path]
        x = len(path) / depth
        if not node.is_leaf:
            upper = row[path + "0"]
            lower = row[path + "1"]
            row[path] = (upper + lower) / 2
            ends = [1 if result.tree[path + k].is_leaf else x + 1 / depth for k in "01"]
            lines.append([(ends[0], upper), (x, upper), (x, lower), (ends[1], lower)])
            dashes.append("dashed" if node.kept_for_descendant else "solid")
    ax.add_collection(
        LineCollection(lines, colors="0.35", linewidths=1, linestyles=dashes or "solid")
    )
    height = points(ax)[1]
    colours = [cluster_colour(label) for label in range(count)]
    ax.scatter([1] * count, range(count), min(36, (height / count) ** 2), colours, zorder=3)

    shown = thinned(count, height / LINE_POINTS)
    texts = [f"cluster {k}: {_size_and_p(result.tree[result.clusters[k]])}" for k in shown]
    ax.yaxis.tick_right()
    ax.set_yticks(shown, texts, **literal())
    ax.tick_params(length=0)
    ax.set(xlim=(-0.03, 1.03), ylim=(count - 0.5, -0.5), xticks=[])
    ax.spines[:].set_visible(False)
    tested = any(map(was_tested, result.tree.values()))
    ax.set_title("Group sizes, and p-values of tests" if tested else "Group sizes", fontsize=10)
    if explanation is not None:
        _draw_strips(ax, result.labels, explanation)
    _label_splits(ax, result, row, depth, lines)
    return ax


def _size_and_p(node: Node) -> str:
    return f"{node.size:,}, {format_p(node.log_p_value)}" if was_tested(node) else f"{node.size:,}"


def _label_splits(
    ax: Axes, result: Hierarchy, row: dict[str, float], depth: int, lines: list[Any]
) -> None:
    """The largest groups first. A label that would touch a line or another is cut, or left out."""
    ax.figure.draw_without_rendering()  # type: ignore[union-attr]
    drawn = [Path(ax.transData.transform(line)) for line in lines]
    taken: list[Any] = []
    right = ax.transData.transform((0.99, 0))[0]
    splits = sorted(
        (result.tree[x] for x in steps(result.tree, result.levels)), key=lambda x: -x.size
    )
    for node in splits[:_MOST_LABELS]:
        place = len(node.path) / depth, row[node.path]
        for text in (_size_and_p(node), f"{node.size:,}"):
            label = ax.annotate(
                text,
                place,
                (3, 0),
                textcoords="offset points",
                va="center",
                in_layout=False,
                **literal(),
            )
            box = label.get_window_extent().padded(1)
            crosses = any(line.intersects_bbox(box, filled=False) for line in drawn)
            if not (crosses or box.x1 > right or box.count_overlaps(taken)):
                taken.append(box)
                break
            label.remove()


def _strip_names(explanation: Any) -> list[str]:
    """The columns that go best with any split."""
    least = explanation.tests.groupby("column")["p_value"].min()
    return sorted(explanation.table, key=lambda name: least.get(name, 1.0))[:_MOST_STRIPS]


def _draw_strips(ax: Axes, labels: np.ndarray, explanation: Any) -> None:
    """For each cluster, a bar of its categories' shares, or the colour of its median."""
    table = explanation.table
    names = _strip_names(explanation)
    boxes = []
    colours = []
    legend = []

    def bar(left: float, width: float, y: int, colour: Any) -> None:
        boxes.append(
            [(left + dx, y + dy) for dx, dy in ((0, -0.4), (width, -0.4), (width, 0.4), (0, 0.4))]
        )
        colours.append(colour)

    width = 0.85 * _STRIP_SHARE
    for k, name in enumerate(names):
        column = table[name]
        left = 1.04 + k * _STRIP_SHARE
        if column.dtype == "category":
            palette = mpl.colormaps[_PALETTES[k % 3]]
            levels = list(column.value_counts().index)
            keys = {
                level: palette(j) if j < _MOST_IN_THE_LEGEND else "0.8"
                for j, level in enumerate(levels)
            }
            for y, in_cluster in column.groupby(labels):
                shares = in_cluster.value_counts()[levels] / len(in_cluster)
                for level, share, end in zip(levels, shares, shares.cumsum(), strict=True):
                    bar(left + (end - share) * width, share * width, y, keys[level])
            keys = dict(list(keys.items())[:_MOST_IN_THE_LEGEND]) | (
                {"others": "0.8"} if len(levels) > _MOST_IN_THE_LEGEND else {}
            )
        else:
            medians = column.groupby(labels).median().dropna()
            palette = mpl.colormaps["viridis"]
            low, high = column.quantile([0.05, 0.95])
            for y, median in medians.items():
                bar(left, width, y, palette((median - low) / (high - low or 1)))
            keys = {f"{low:.3g}": palette(0.0), f"{high:.3g}": palette(1.0)}
        legend += [
            Patch(color=x, label=f" {short(name, 14)}: {short(str(level), 16)}")
            for level, x in keys.items()
        ]
    if not names:
        return
    ax.add_collection(PolyCollection(boxes, facecolors=colours, linewidths=0))
    centres = 1.04 + np.arange(len(names)) * _STRIP_SHARE + width / 2
    ax.set_xticks(
        centres, [short(x, 14) for x in names], rotation=30, ha="right", **literal(*names)
    )
    ax.set_xlim(-0.03, 1.04 + len(names) * _STRIP_SHARE)
    key = ax.legend(handles=legend, loc="upper right", bbox_to_anchor=(0, 1), frameon=False)
    for text in key.get_texts():
        text.set(**literal(text.get_text()))
