"""The tree, with a subject table's columns beside its clusters."""

from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.path import Path

from nhc_accel.plots import strips
from nhc_accel.plots.style import (
    LINE_POINTS,
    axis_or_new,
    cluster_colour,
    cluster_marker,
    literal,
    points,
    thinned,
)
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.wording import steps, was_tested
from nhc_accel.rules.tree import Node, format_p

if TYPE_CHECKING:
    from nhc_accel.result.explanation import Explanation

_MOST_LABELS = 60


def tree_size(result: Hierarchy) -> tuple[float, float]:
    """A figure size, in inches: room for a label at each depth, and a line for each cluster.

    It is at most 9 wide and 40 high.
    """
    count = result.n_clusters
    width = 2.8 + 1.4 * _depth(result)
    height = 0.6 + max(0.18 * count, min(0.45 * count, 6))
    return min(9, width), min(40, height)


def size_with_strips(result: Hierarchy, explanation: "Explanation | None") -> tuple[float, float]:
    """`tree_size`, with room for the columns of the explanation's table and for their legend."""
    width, height = tree_size(result)
    if explanation is None or not (names := strips.shown_columns(explanation)):
        return width, height
    legend_lines = sum(strips.legend_lines(explanation.table[name]) for name in names)
    # The strips' slanted names take about half an inch.
    return width + 2 + 0.3 * len(names), max(height + 0.5, 1 + 0.2 * legend_lines)


def _depth(result: Hierarchy) -> int:
    return max(1, *map(len, result.clusters))


def plot_tree(
    result: Hierarchy, *, explanation: "Explanation | None" = None, ax: Axes | None = None
) -> Axes:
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
    if explanation is not None:
        _check_explanation(explanation, result)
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
    _mark_leaves(ax, count, min(36, (height / count) ** 2))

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
        strips.draw(ax, result.labels, explanation)
    _label_splits(ax, result, row, depth, lines)
    return ax


def _mark_leaves(ax: Axes, count: int, size: float) -> None:
    """Each leaf gets the colour and the shape that its cluster has on the map."""
    for marker in dict.fromkeys(map(cluster_marker, range(count))):
        labels = [label for label in range(count) if cluster_marker(label) == marker]
        colours = [cluster_colour(label) for label in labels]
        ax.scatter([1] * len(labels), labels, size, colours, marker=marker, zorder=3)


def _check_explanation(explanation: Any, result: Hierarchy) -> None:
    # This brings in pandas, which a tree without a table does without.
    from nhc_accel.result.explanation import Explanation

    if not isinstance(explanation, Explanation):
        raise ValueError(
            f"explanation is a {type(explanation).__name__}. For a table of subjects, pass "
            "result.explain(table)."
        )
    if len(explanation.table.columns) and len(explanation.table) != len(result.names):
        raise ValueError(
            f"The explanation is of {len(explanation.table):,} networks, but the result has "
            f"{len(result.names):,}. Pass what this result's `explain` returns."
        )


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
