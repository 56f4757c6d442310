"""A subject table's columns as coloured strips, to the right of the tree's clusters."""

from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from nhc_accel.plots.style import literal, short

if TYPE_CHECKING:
    import pandas

    from nhc_accel.result.explanation import Explanation

_MOST_STRIPS = 6
_MOST_IN_THE_LEGEND = 6
_PALETTES = ("Dark2", "Paired", "Set2")
_GREY = "0.8"
# In units of the tree, whose root is at 0 and whose leaves are at 1.
_FIRST_LEFT = 1.04
_SPACING = 0.13
_WIDTH = 0.85 * _SPACING


class _Bar(NamedTuple):
    """Part of one cluster's cell in a strip. `start` and `end` run from 0 to 1."""

    cluster: int
    start: float
    end: float
    colour: Any


_Legend = list[tuple[str, Any]]


def shown_columns(explanation: "Explanation") -> list[str]:
    """The columns that go best with any split."""
    least = explanation.tests.groupby("column")["p_value"].min()
    return sorted(explanation.table, key=lambda name: least.get(name, 1.0))[:_MOST_STRIPS]


def legend_lines(column: "pandas.Series") -> int:
    if column.dtype == "category":
        return min(len(column.cat.categories), _MOST_IN_THE_LEGEND + 1)
    return 2


def draw(ax: Axes, labels: np.ndarray, explanation: "Explanation") -> None:
    """For each cluster, a bar of its categories' shares, or the colour of its median."""
    if not (names := shown_columns(explanation)):
        return
    lefts = _FIRST_LEFT + _SPACING * np.arange(len(names))
    palettes = cycle(_PALETTES)
    boxes = []
    colours = []
    patches = []
    for name, left in zip(names, lefts, strict=True):
        column = explanation.table[name]
        if column.dtype == "category":
            bars, legend = _shares(column, labels, next(palettes))
        else:
            bars, legend = _medians(column, labels)
        boxes += [_corners(bar, left) for bar in bars]
        colours += [bar.colour for bar in bars]
        patches += [
            Patch(color=colour, label=f" {short(name, 14)}: {short(text, 16)}")
            for text, colour in legend
        ]
    ax.add_collection(PolyCollection(boxes, facecolors=colours, linewidths=0))
    titles = [short(name, 14) for name in names]
    ax.set_xticks(lefts + _WIDTH / 2, titles, rotation=30, ha="right", **literal(*names))
    ax.set_xlim(right=lefts[-1] + _SPACING)
    drawn = ax.legend(handles=patches, loc="upper right", bbox_to_anchor=(0, 1), frameon=False)
    for text in drawn.get_texts():
        text.set(**literal(text.get_text()))


def _corners(bar: _Bar, strip_left: float) -> list[tuple[float, float]]:
    left, right = strip_left + _WIDTH * bar.start, strip_left + _WIDTH * bar.end
    top, bottom = bar.cluster - 0.4, bar.cluster + 0.4
    return [(left, top), (right, top), (right, bottom), (left, bottom)]


def _shares(
    column: "pandas.Series", labels: np.ndarray, palette: str
) -> tuple[list[_Bar], _Legend]:
    """The commonest levels get a colour, and the others share grey."""
    levels = list(column.value_counts().index)
    named = levels[:_MOST_IN_THE_LEGEND]
    colour_of = {level: mpl.colormaps[palette](k) for k, level in enumerate(named)}
    bars = []
    for cluster, values in column.groupby(labels):
        shares = values.value_counts()[levels] / len(values)
        for level, share, end in zip(levels, shares, shares.cumsum(), strict=True):
            bars.append(_Bar(cluster, end - share, end, colour_of.get(level, _GREY)))
    legend: _Legend = [(str(level), colour) for level, colour in colour_of.items()]
    if len(levels) > len(named):
        legend.append(("others", _GREY))
    return bars, legend


def _medians(column: "pandas.Series", labels: np.ndarray) -> tuple[list[_Bar], _Legend]:
    """The colours span the middle 90% of the values, or all of them if those are equal."""
    low, high = column.quantile([0.05, 0.95])
    if low == high:
        low, high = column.min(), column.max()
    palette = mpl.colormaps["viridis"]
    bars = [
        _Bar(cluster, 0, 1, palette((median - low) / (high - low or 1)))
        for cluster, median in column.groupby(labels).median().dropna().items()
    ]
    if low == high:
        return bars, [(f"{low:g}", palette(0.0))]
    return bars, list(zip(_told_apart(low, high), (palette(0.0), palette(1.0)), strict=True))


def _told_apart(low: float, high: float) -> tuple[str, str]:
    """As text, with three digits, or as many more as it takes for the two to differ."""
    for digits in range(3, 18):
        texts = f"{low:.{digits}g}", f"{high:.{digits}g}"
        if texts[0] != texts[1]:
            break
    return texts
