"""The clusters along time, with what else is known of each moment above and beneath them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from nhc_accel.plots.style import (
    LINE_POINTS,
    axis_or_new,
    cluster_colour,
    literal,
    points,
    short,
    thinned,
)
from nhc_accel.readers.networks import few
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.timeline import is_drift, series_of
from nhc_accel.result.wording import short_names
from nhc_accel.rows.checking import SUMMARIES

_PANEL_INCHES = 0.9
_LINE_COLOUR = "#444444"


class _Curve(NamedTuple):
    name: str
    values: np.ndarray
    """For each network; NaN where it is not known."""
    is_marked: np.ndarray | None = None


def timeline_size(result: Hierarchy, covariate: Any = None) -> tuple[float, float]:
    panels = len(_own_curves(result)) + len(_given_curves(result, covariate))
    return 9, 1.5 + _inches_of_clusters(result) + _PANEL_INCHES * panels


def _inches_of_clusters(result: Hierarchy) -> float:
    return min(6.5, 0.5 + 0.22 * result.n_clusters)


def plot_timeline(
    result: Hierarchy, *, covariate: Any = None, events: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw each network's cluster, in time order if the fit knew it, or else as given.

    Beneath a series are each network's unusualness and total weight and, in a drift, its position
    along that. The panels divide the room of `ax`.

    Takes time about m, and up to m^2 for the curves beneath a series.

    Args:
        result: from `fit`.
        covariate: a number for each network, to draw above; or several, by their names. A pandas
            Series whose index has the networks' names or times is matched by those.
        events: moments to mark, as {moment: text} or a list. A moment is a network's name, time or
            position, or any date within a dated series.
        ax: the matplotlib axis to draw on; by default that of a new figure.

    Returns:
        The axis of the clusters' panel.

    Example:
        >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
        >>> ax = nhc_accel.plots.plot_timeline(nhc_accel.fit(W), events={8: "new scanner"})
        >>> ax.get_title()
        'Cluster of each network, in input order'
    """
    above = _given_curves(result, covariate)
    beneath = _own_curves(result)
    marks = event_places(result, events)
    ax = axis_or_new(ax, timeline_size(result, covariate))
    heights = [_PANEL_INCHES] * (len(above) + 1 + len(beneath))
    heights[len(above)] = _inches_of_clusters(result)
    panels = _stacked(ax, heights, len(above))

    series = series_of(result)
    labels = result.labels[series.order]
    changes = np.flatnonzero(np.diff(labels, prepend=-1))
    _draw_clusters(ax, labels, changes)
    for panel, curve in zip([x for x in panels if x is not ax], [*above, *beneath], strict=True):
        _draw_curve(panel, curve, series.order, series.starts)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelbottom=panel is panels[-1], bottom=panel is panels[-1], labelsize=8)
        for start in series.starts[1:]:
            panel.axvline(start - 0.5, color="grey", linewidth=0.4)
        for place, _ in marks:
            panel.axvline(place, color="black", linewidth=0.8, linestyle="--")
    _name_events(panels[0], marks)

    names = series.time_labels or short_names(result.names)
    columns = _spaced_ticks(changes, len(labels), points(ax)[0])
    texts = [short(names[r]) for r in series.order[columns]]
    panels[-1].set_xticks(columns, texts, rotation=90, **literal(*texts))
    ax.set_xlim(-0.5, len(labels) - 0.5)
    which = "input" if result.study_design.series is None else "time"
    room_for_events = 2.6 * LINE_POINTS if marks else None
    panels[0].set_title(
        f"Cluster of each network, in {which} order", fontsize=10, pad=room_for_events
    )
    return ax


def _own_curves(result: Hierarchy) -> list[_Curve]:
    if result.study_design.series is None:
        return []
    curves = []
    if is_drift(result):
        curves.append(_Curve("position along\nthe drift", _position_along_drift(result)))
    curves.append(_Curve("unusualness", result.outlier_scores, result.outliers))
    if result.summaries is not None:
        curves.append(_Curve("total weight", result.summaries[SUMMARIES.index("total weight")]))
    return curves


def _position_along_drift(result: Hierarchy) -> np.ndarray:
    """The first axis of the map, turned so that it rises with time."""
    positions = np.full(len(result.names), np.nan)
    first_axis = result.coordinates(axes=1)[:, 0]
    times = series_of(result).times[result.sample]
    positions[result.sample] = first_axis * (1 if first_axis @ (times - times.mean()) >= 0 else -1)
    return positions


def _given_curves(result: Hierarchy, covariate: Any) -> list[_Curve]:
    if covariate is None:
        return []
    if not (isinstance(covariate, Mapping) or hasattr(covariate, "columns")):
        covariate = {getattr(covariate, "name", None) or "covariate": covariate}
    return [
        _Curve(short(str(name), 18), _numbers(result, name, x)) for name, x in covariate.items()
    ]


def _numbers(result: Hierarchy, name: Any, values: Any) -> np.ndarray:
    import pandas

    if isinstance(values, pandas.Series) and not isinstance(values.index, pandas.RangeIndex):
        values = _by_index(result, name, values)
    try:
        numbers = pandas.Series(values).astype(float).to_numpy()
    except (TypeError, ValueError):
        raise ValueError(
            f"The covariate {name!r} must be numbers, to be drawn as a line."
        ) from None
    if numbers.shape != result.labels.shape:
        raise ValueError(
            f"The covariate {name!r} has {len(numbers)} values for {len(result.names)} networks. "
            "Give one for each, or a pandas Series with the networks' names as its index."
        )
    return numbers


def _by_index(result: Hierarchy, name: Any, values: Any) -> Any:
    """A pandas Series in the order of the networks. Row numbers are no names."""
    by_text = values.set_axis(values.index.astype(str))
    are_numbers = values.index.dtype.kind in "iu"
    for keys in (result.names, series_of(result).time_labels or []):
        matched = by_text.index.isin(keys).sum()
        if by_text.index.is_unique and matched >= (max(1, len(keys)) if are_numbers else 1):
            return by_text.reindex(keys)
    if not are_numbers:
        raise ValueError(
            f"The index of the covariate {name!r} ({few(list(by_text.index), 3)}) is not of the "
            "networks' names or times, once each. Pass its .to_numpy() to take it in order."
        )
    return values


def event_places(result: Hierarchy, events: Any) -> list[tuple[float, str]]:
    """Each event's place on the axis of time, and its text."""
    if events is None:
        return []
    if not isinstance(events, Mapping):
        events = {moment: moment for moment in ([events] if isinstance(events, str) else events)}
    return sorted((_place_of(result, moment), str(text)) for moment, text in events.items())


def _place_of(result: Hierarchy, moment: Any) -> float:
    from nhc_accel.design.clock import place_in

    series = series_of(result)
    places = series.order.argsort()
    for keys in (series.time_labels or [], result.names):
        if str(moment) in keys:
            return float(places[keys.index(str(moment))])
    place = place_in(series, result.names, str(moment))
    if place is None and isinstance(moment, int | np.integer) and 0 <= moment < len(places):
        place = float(places[moment])
    if place is None:
        raise ValueError(
            f"The event at {moment!r} is no network's name, time or position, and no time within "
            f"the series. The networks are {few(series.time_labels or result.names, 3)}."
        )
    return place


def _stacked(ax: Axes, heights: list[float], own_place: int) -> list[Axes]:
    """Panels from the top down in the room of `ax`, which becomes one of them."""
    if len(heights) == 1:
        return [ax]
    room = ax.get_subplotspec()
    if room is None:
        raise ValueError("The timeline has several panels, so `ax` must come from subplots().")
    grid = room.subgridspec(len(heights), 1, height_ratios=heights, hspace=0.08)
    ax.set_subplotspec(grid[own_place])
    return [
        ax if k == own_place else ax.figure.add_subplot(grid[k], sharex=ax)
        for k in range(len(heights))
    ]


def _draw_clusters(ax: Axes, labels: np.ndarray, starts: np.ndarray) -> None:
    bars = [
        [(a - 0.5, y - 0.4), (b - 0.5, y - 0.4), (b - 0.5, y + 0.4), (a - 0.5, y + 0.4)]
        for a, b, y in zip(starts, [*starts[1:], len(labels)], labels[starts], strict=True)
    ]
    colours = [cluster_colour(label) for label in labels[starts]]
    # The outline keeps a single network visible among thousands.
    ax.add_collection(
        PolyCollection(
            bars, facecolors=colours, edgecolors=colours, linewidths=0.6, rasterized=len(bars) > 500
        )
    )
    count = labels.max() + 1
    rows = thinned(count, 0.7 * points(ax)[1] / LINE_POINTS + 1)
    ax.set_yticks(rows, [str(label) for label in rows], **literal())
    ax.set_ylim(count - 0.5, -0.5)
    ax.set_ylabel("cluster", **literal())


def _draw_curve(ax: Axes, curve: _Curve, order: np.ndarray, starts: np.ndarray) -> None:
    values = curve.values[order]
    # A line for each recording, through the values that are known.
    for places in np.split(np.arange(len(order)), starts[1:]):
        known = places[np.isfinite(values[places])]
        ax.plot(known, values[known], color=_LINE_COLOUR, linewidth=0.8)
    if curve.is_marked is not None:
        marked = np.flatnonzero(curve.is_marked[order])
        ax.scatter(marked, values[marked], s=12, color="crimson", zorder=3)
    ax.set_ylabel(curve.name, **literal(curve.name))


def _name_events(ax: Axes, marks: list[tuple[float, str]]) -> None:
    """Above the panel, on two lines in turn so that neighbours do not collide."""
    for k, (place, text) in enumerate(marks):
        ax.annotate(
            short(text),
            (place, 1),
            xycoords=("data", "axes fraction"),
            xytext=(0, 2 + k % 2 * LINE_POINTS),
            textcoords="offset points",
            horizontalalignment="center",
            **literal(text),
        )


def _spaced_ticks(changes: np.ndarray, m: int, width: float) -> list[int]:
    """Networks to name: first those where the cluster changes, if they are few."""
    gap = 1.3 * LINE_POINTS * m / width
    ticks: list[int] = []
    for r in [*(changes if len(changes) <= 30 else []), *thinned(m, width / (2 * LINE_POINTS))]:
        if all(abs(r - other) >= gap for other in ticks):
            ticks.append(int(r))
    return sorted(ticks)
