"""Pictures of all the networks: a map, and their distances."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from nhc_accel.plots.style import (
    LINE_POINTS,
    axis_or_new,
    cluster_colour,
    cluster_marker,
    literal,
    points,
    short,
    thinned,
)
from nhc_accel.readers.networks import natural_order
from nhc_accel.result.hierarchy import Hierarchy

_HEAT_MAP_PIXELS = 500
_MOST_IN_THE_LEGEND = 12


def plot_map(
    result: Hierarchy, colour: Any = None, *, method: str = "neighbours", ax: Axes | None = None
) -> Axes:
    """Draw the networks as points, with similar ones close together and a ring around outliers.

    Takes the time of `result.coordinates`, which is up to a few seconds for "neighbours".

    Args:
        result: from `fit`.
        colour: a value for each network: floats on a scale, others as categories. By default it is
            the labels.
        method: "neighbours" or "scaling", as for `result.coordinates`.
        ax: the matplotlib axis to draw on; by default that of a new figure.

    Returns:
        The axis.

    Example:
        >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
        >>> ax = nhc_accel.plots.plot_map(nhc_accel.fit(W), method="scaling")
        >>> [len(points.get_offsets()) for points in ax.collections]
        [6, 6, 6, 6]
    """
    values = np.asarray(result.labels if colour is None else colour)
    if values.shape != result.labels.shape:
        raise ValueError(f"colour needs one value for each of the {len(result.names)} networks.")
    ax = axis_or_new(ax, (6, 5))
    values = values[result.sample]
    x, y = result.coordinates(method=method).T
    size = 30 if len(x) < 500 else 8
    if values.dtype.kind == "f":
        ax.figure.colorbar(ax.scatter(x, y, s=size, c=values), ax=ax, shrink=0.8)
    else:
        texts = values.astype(str)
        for k, level in enumerate(natural_order(set(texts.tolist()))):
            label = f" {short(level)}"
            ax.scatter(
                x[texts == level],
                y[texts == level],
                s=size,
                color=cluster_colour(k),
                marker=cluster_marker(k),
                label=label,
            )
    if (marked := result.outliers[result.sample]).any():
        ax.scatter(
            x[marked], y[marked], s=4 * size, facecolors="none", edgecolors="black", label="outlier"
        )
    if 0 < len(ax.get_legend_handles_labels()[0]) <= _MOST_IN_THE_LEGEND:
        for text in ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False).get_texts():
            text.set(**literal(text.get_text()))
    ax.set(xticks=[], yticks=[])
    ax.set_aspect("equal", "datalim")
    ax.set_title("Networks, with similar ones close together", fontsize=10)
    return ax


def plot_distances(result: Hierarchy, *, ax: Axes | None = None) -> Axes:
    """Draw the distances between the networks in tree order, with the clusters outlined.

    A large matrix is averaged down. After a fit from samples, only `result.sample` is shown.

    Takes time m^2.

    Args:
        result: from `fit`.
        ax: the matplotlib axis to draw on; by default that of a new figure.

    Returns:
        The axis.

    Example:
        >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
        >>> nhc_accel.plots.plot_distances(nhc_accel.fit(W)).get_title()
        'Distances between networks, in tree order'
    """
    ax = axis_or_new(ax, (7, 6))
    distances = result.sample_distances
    shown_labels = result.labels[result.sample]
    order = np.argsort(shown_labels, kind="stable")
    m = len(order)
    starts = np.array(thinned(m, _HEAT_MAP_PIXELS))
    sizes = np.diff(starts, append=m)
    rows = [distances[group].mean(axis=0)[order] for group in np.split(order, starts[1:])]
    image = np.add.reduceat(np.array(rows), starts, axis=1) / sizes
    # The zeros of the diagonal would use up half of the colour scale.
    others = image[~np.eye(len(image), dtype=bool)]
    reach = float(len(starts) * sizes[0])
    drawn = ax.imshow(image, vmin=others.min() if others.size else 0, extent=(0, reach, reach, 0))
    ax.figure.colorbar(drawn, ax=ax, label="distance", shrink=0.8)
    edges = np.concatenate([[0], np.cumsum(np.bincount(shown_labels))])
    boxes = [[(a, a), (a, b), (b, b), (b, a)] for a, b in pairwise(edges)]
    weight = 1.0 if result.n_clusters < 40 else 0.4
    ax.add_collection(
        PolyCollection(boxes, facecolors="none", edgecolors="white", linewidths=weight)
    )
    centres = [-math.inf]
    labels = []
    for label, centre in enumerate((edges[:-1] + edges[1:]) / 2):
        if (centre - centres[-1]) / m * min(points(ax)) > 2 * LINE_POINTS:
            centres.append(centre)
            labels.append(str(label))
    ax.set_xticks(centres[1:], labels, **literal())
    ax.set_yticks(centres[1:], labels, **literal())
    ax.set(xlim=(0, m), ylim=(m, 0), xlabel="cluster", ylabel="cluster")
    which = "networks" if m == len(result.names) else f"a sample of {m:,} networks"
    ax.set_title(f"Distances between {which}, in tree order", fontsize=10)
    return ax
