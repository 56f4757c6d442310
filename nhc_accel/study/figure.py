"""`plot_sweep`: one measure of a sweep, as a figure for a paper."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nhc_accel.plots.style import literal
from nhc_accel.study import curves
from nhc_accel.support.checks import one_of
from nhc_accel.support.files import atomic_write, refuse_to_overwrite
from nhc_accel.sweeps import SweepResult, open_sweep
from nhc_accel.sweeps.summaries import parameters, summary_of, without_methods_told_k
from nhc_accel.sweeps.text_tables import checked_names

_FORMATS = (".pdf", ".svg", ".png")
_MOST_COLUMNS = 3
_MOST_PANELS = 24
_PANEL_INCHES = 3.3, 2.6
# Journals ask for real fonts, and TrueType keeps the text editable.
_FOR_PRINT: dict[Any, Any] = {"font.size": 9, "pdf.fonttype": 42}


def plot_sweep(
    sweep: SweepResult | str | os.PathLike,
    measure: str,
    path: str | os.PathLike | None = None,
    *,
    x: str | None = None,
    methods: Sequence[str] | None = None,
    names: Mapping[str, str] | None = None,
    overwrite: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Draw one measure of a sweep, with a curve for each method.

    There is a panel for each value of what else varies. Bars are 95% intervals: Wilson's for
    shares, normal ones for adjusted power, and Student's for other means. Level and power get a
    line at alpha: the rule's own, or the sweep's, or 1/n. A point with failed replicates is ringed,
    and says how many.

    Time grows with the number of the sweep's rows; nothing is fitted again.

    Args:
        sweep: what `sweep` returned, or its folder.
        measure: a column of `summary()`. "splits" is the whole power curve, with the level first.
        path: where to save it, as .pdf, .svg or .png.
        x: the setting or parameter along the axis; by default a parameter of the design that
            varies, or else n or the cluster size, or else a parameter of the methods.
        methods: those to show, by name or by whole call; by default all. Those that are told the
            number of clusters are left out of the measures that are about it.
        names: what to print for a method, a setting, a value or the measure.
        overwrite: replace the file at `path`, if there is one.
        ax: an empty matplotlib axis, if there is only one panel; by default a new figure.

    Returns:
        The matplotlib Figure.

    Example:
        >>> grid = dict(design="sbm", n=60, cluster_size=5, method="spike", replicates=2)
        >>> study = nhc_accel.sweeps.run_sweep(grid, "study", workers=1)
        >>> figure = nhc_accel.plot_sweep(study, "nmi", "nmi.png")
        >>> figure.axes[0].get_xlabel()
        'networks per cluster'
    """
    if not isinstance(sweep, SweepResult | str | os.PathLike):
        raise ValueError(f"Pass a sweep's result or its folder; got a {type(sweep).__name__}.")
    if methods is not None and not len(methods):
        raise ValueError("methods is empty. Name some, or leave it out to show all.")
    if not isinstance(ax, Axes | None):
        raise ValueError(f"ax must be one matplotlib axis; got a {type(ax).__name__}.")
    result = sweep if isinstance(sweep, SweepResult) else open_sweep(sweep)
    measure = result.checked_measure(measure)
    if path is not None:
        path = Path(path)
        one_of("The path's suffix", path.suffix.lower(), _FORMATS)
        refuse_to_overwrite(path, overwrite)
    rows = summary_of(result.table(), result.config.alpha, with_counts=True)
    names = checked_names(names, rows)
    if methods is not None:
        listed = [methods] if isinstance(methods, str) else methods
        rows = rows[rows["method"].isin(result.config.named("methods", listed, "method"))]
    had_rows = not rows.empty
    rows = without_methods_told_k(rows, measure)
    if had_rows and rows.empty:
        raise ValueError(
            f"These methods are told the number of clusters, so {measure} says nothing of them. "
            "Choose other methods, or a measure such as nmi."
        )
    if rows[measure].isna().all():
        why = _why(measure) if rows["replicates"].any() else "The `error` column may say why."
        raise ValueError(f"No row of {result.folder} has a value of {measure}. {why}")
    if x is not None:
        of_both = parameters(rows)
        settings = ["design", "regime", "n", "cluster_size", *of_both["design"], *of_both["method"]]
        x = "design_name" if one_of("x", x, settings) == "design" else x

    texts = [*names.values(), *rows["method"], *rows["design"]]
    with mpl.rc_context(_FOR_PRINT | {"font.family": literal(*texts)["fontfamily"]}):
        figure = _figure(rows, measure, x, result.config.method, names, ax)
        if path is not None:
            with atomic_write(path) as file:
                figure.savefig(file, format=path.suffix[1:].lower(), dpi=300)
    return figure


def _why(measure: str) -> str:
    if measure in ("level", "adjusted_power"):
        return "That needs a design whose true labels are all the same, such as an effect of 0."
    return "`summary()` shows which measures it has."


def _figure(
    rows: Any,
    measure: str,
    x: str | None,
    methods: list[str],
    names: Mapping[str, str],
    given_ax: Axes | None,
) -> Figure:
    x, lines = curves.x_and_lines(rows, x)
    # A method keeps its colour in every figure of the sweep.
    style_order = list(dict.fromkeys([*methods, *lines]))
    facets = {
        title: facet
        for title, facet in curves.facets_of(rows, x, names).items()
        if facet[measure].notna().any() or not facet["replicates"].any()
    }
    handles: dict[str | None, Any] = {}

    def draw_panel(ax: Axes, title: str) -> None:
        handles.update(curves.draw_curves(ax, facets[title], measure, x, lines, style_order, names))
        if title:
            ax.set_title(title, fontsize=9)
        ax.spines[["top", "right"]].set_visible(False)

    if given_ax is not None:
        if len(facets) > 1:
            raise ValueError(
                f"This takes {len(facets)} panels, and ax= is one. Leave it out for a new figure."
            )
        (only_title,) = facets
        draw_panel(given_ax, only_title)
        given_ax.legend(
            *curves.legend_entries(handles, rows, lines, style_order, names), frameon=False
        )
        # An axis may lie in a subfigure, whose `figure` is the whole one.
        return cast(Figure, given_ax.figure.figure)

    if len(facets) > _MOST_PANELS:
        raise ValueError(
            f"This would take {len(facets)} panels, and {_MOST_PANELS} fit a page. Put a setting "
            "with more values along the axis with x=, or draw from `summary()` yourself."
        )
    columns = 2 if len(facets) == 4 else min(len(facets), _MOST_COLUMNS)
    panel_rows = math.ceil(len(facets) / columns)
    figure = Figure(layout="constrained")

    for k, title in enumerate(facets):
        ax = figure.add_subplot(panel_rows, columns, k + 1, sharey=figure.axes[0] if k else None)
        draw_panel(ax, title)
        if k % columns:
            ax.set_ylabel("")

    artists, labels = curves.legend_entries(handles, rows, lines, style_order, names)
    width = max(_PANEL_INCHES[0] * columns, 4.0)
    # About 16 characters of the legend fit an inch, and each entry's line takes 8 more.
    in_a_row = max(1, int(16 * width / (8 + max(map(len, labels)))))
    figure.legend(artists, labels, loc="outside lower center", ncols=in_a_row, frameon=False)
    figure.set_size_inches(
        width, _PANEL_INCHES[1] * panel_rows + 0.2 * math.ceil(len(labels) / in_a_row)
    )
    return figure
