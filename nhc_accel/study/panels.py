"""The pictures that every sweep leaves in its folder, and one panel in the paper's layout."""

import re
from typing import Any

import numpy as np
import pandas
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nhc_accel.backends.backend import spans
from nhc_accel.plots.style import axis_or_new
from nhc_accel.simulation import DESIGNS
from nhc_accel.study import curves
from nhc_accel.study.curves import TITLES, as_text
from nhc_accel.support.checks import one_of
from nhc_accel.support.files import atomic_write
from nhc_accel.sweeps import METHODS, SweepResult, calls
from nhc_accel.sweeps.summaries import ABOUT_SPLITTING, summary_of, without_methods_told_k

PANELS = {name: TITLES[name] for name in ("nmi", "n_clusters", "cpcc", "log10_seconds")}
_ON_A_PAGE = (*PANELS, "right_k", "splits")
_ROWS_ON_A_PAGE = 8


def draw_panels(result: SweepResult) -> None:
    """For each design: a column for each measure, by the first thing that varies."""
    summary = summary_of(result.table(), result.config.alpha, with_counts=True)
    styles = list(dict.fromkeys([*result.config.method, *summary["method_name"]]))
    measures = [*_ON_A_PAGE, *summary.attrs["metrics"]]
    designs = dict.fromkeys(calls.parsed(design).name for design in result.config.design)
    for number, design in enumerate(designs, 1):
        rows = summary[summary["design_name"] == design]
        if not rows["replicates"].any():
            continue
        x, lines = curves.x_and_lines(rows)
        facets = list(curves.facets_of(rows, x, {}).items())
        stem = design if design in DESIGNS else f"{number}-" + re.sub(r"[^\w.=-]+", "_", design)
        stem = stem[:100].strip("_")
        for page, span in enumerate(spans(len(facets), _ROWS_ON_A_PAGE), 1):
            figure = _page(design, dict(facets[span]), measures, x, lines, styles)
            name = f"panels-{stem}.png" if page == 1 else f"panels-{stem}-page{page}.png"
            with atomic_write(result.folder / name) as file:
                figure.savefig(file, format="png", dpi=90)


def _page(
    design: str,
    facets: dict[str, pandas.DataFrame],
    measures: list[str],
    x: str,
    lines: pandas.Series,
    styles: list[str],
) -> Figure:
    """A row of panels for each facet, with the measures that have a value there."""
    measures_of_each = [
        [name for name in measures if without_methods_told_k(facet, name)[name].notna().any()]
        for facet in facets.values()
    ]
    width = max(1, *map(len, measures_of_each))
    figure = Figure((3.2 * width, 1 + 2.8 * len(facets)), layout="constrained")
    grid = figure.add_gridspec(len(facets), width)
    styles = list(dict.fromkeys([*styles, *lines]))
    handles: dict[str | None, Any] = {}
    for row, (title, facet) in enumerate(facets.items()):
        # A facet in which everything failed still gets a panel, to say so.
        for column, measure in enumerate(measures_of_each[row] or ["nmi"]):
            ax = figure.add_subplot(grid[row, column])
            handles |= curves.draw_curves(ax, facet, measure, x, lines, styles, {})
            ax.set_title(title, fontsize=9)
    figure.suptitle(as_text(f"{design}, with 95% intervals"))
    entries = curves.legend_entries(handles, pandas.concat(facets.values()), lines, styles, {})
    figure.legend(*entries, loc="outside lower center", ncols=width)
    return figure


def plot_panel(
    summary: pandas.DataFrame, measure: str, *, design: str, regime: str, ax: Axes | None = None
) -> Axes:
    """Draw one measure of a sweep by the number of nodes and the cluster size.

    The bars are standard errors or, for a share such as "splits", Wilson's 95% intervals.

    Time grows with the rows of `summary`, and not with the networks.

    Args:
        summary: from `SweepResult.summary`.
        measure: one of its columns that has a standard error, such as "nmi".
        design, regime: which of its rows to show.
        ax: the matplotlib axis to draw on; by default that of a new figure.

    Returns:
        The axis.

    Example:
        >>> grid = dict(design="sbm", n=60, cluster_size=5, method="spike", replicates=2)
        >>> study = nhc_accel.sweeps.run_sweep(grid, "study", workers=1)
        >>> ax = nhc_accel.study.plot_panel(study.summary(), "nmi", design="sbm", regime="dense")
        >>> ax.get_title()
        'sbm, dense'
    """
    one_of("measure", measure, [name for name in summary if f"{name}_se" in summary])
    ax = axis_or_new(ax, (5, 3.5))
    rows = summary[(summary["design"] == design) & (summary["regime"] == regime)]
    nodes = list(rows["n"].unique())
    sizes = list(rows["cluster_size"].unique())
    # A slot is left empty after each n, which breaks the lines there.
    slots = len(sizes) + 1
    places = np.arange(slots * len(nodes))
    cells = zip(rows["n"], rows["cluster_size"], strict=True)
    rows = rows.set_axis([slots * nodes.index(n) + sizes.index(size) for n, size in cells])
    rows = without_methods_told_k(rows, measure)

    for style, method in enumerate(dict.fromkeys([*METHODS, *summary["method"]])):
        of_method = rows[rows["method"] == method]
        if of_method[measure].notna().any() or of_method["failed"].any():
            label = curves.line_label(method, of_method, {})
            curves.draw_points(
                ax,
                places,
                of_method.reindex(places),
                measure,
                style,
                standard_errors=measure not in curves.BINOMIAL,
                label=label,
            )
    if measure == "n_clusters" and design in DESIGNS:
        ax.axhline(len(DESIGNS[design]), color="0.5", lw=0.8, ls="--", zorder=0)
    if measure in ABOUT_SPLITTING and "nominal_alpha" in rows and len(rows):
        curves.draw_alpha(ax, rows.index.to_numpy(float), curves.alphas_of(rows, measure))

    ticks = [slots * block + k for block in range(len(nodes)) for k in range(len(sizes))]
    ax.set_xticks(ticks, sizes * len(nodes), fontsize=7)
    groups = ax.secondary_xaxis("top")
    centres = [slots * block + (len(sizes) - 1) / 2 for block in range(len(nodes))]
    groups.set_xticks(centres, [f"n = {n}" for n in nodes], fontsize=8)
    ax.set_xlabel("networks per cluster")
    ax.set_ylabel(as_text(TITLES.get(measure, measure)))
    ax.set_title(as_text(f"{design}, {regime}"))
    return ax
