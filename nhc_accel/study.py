"""A sweep as people run it: the rows, the tables and the paper's four panels."""

import os
import re
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nhc_accel.plots.style import axis_or_new, cluster_colour
from nhc_accel.simulation import DESIGNS
from nhc_accel.support.files import atomic_write
from nhc_accel.support.options import one_of
from nhc_accel.sweeps import METHODS, SweepResult, run_sweep
from nhc_accel.sweeps.methods import GIVEN_K

if TYPE_CHECKING:
    import pandas

PANELS = {"nmi": "NMI", "n_clusters": "K", "cpcc": "CPCC", "log10_seconds": "log10 seconds"}
# The ten colours come round again, each time with another line.
_LINES = ("o-", "s--", "^:", "D-.")


def sweep(config: Any, out: str | os.PathLike, **options: Any) -> SweepResult:
    """`sweeps.run_sweep`, with its options, and then `panels-DESIGN.png` for each design."""
    result = run_sweep(config, out, **options)
    summary, regimes = result.summary(), result.config.regime
    for number, design in enumerate(result.config.design, 1):
        figure = Figure((16, 0.6 + 3.2 * len(regimes)), layout="constrained")
        grid = figure.subplots(len(regimes), len(PANELS), squeeze=False)
        for axes, regime in zip(grid, regimes, strict=True):
            for ax, measure in zip(axes, PANELS, strict=True):
                plot_panel(summary, measure, design=design, regime=regime, ax=ax)
        handles, labels = grid[0, 0].get_legend_handles_labels()
        if handles:
            figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 6))
        stem = design if design in DESIGNS else f"{number}-" + re.sub(r"[^\w.=-]+", "_", design)
        with atomic_write(result.folder / f"panels-{stem[:100].strip('_')}.png") as file:
            figure.savefig(file, format="png", dpi=90)
    return result


def plot_panel(
    summary: "pandas.DataFrame", measure: str, *, design: str, regime: str, ax: Axes | None = None
) -> Axes:
    """One measure of `SweepResult.summary()` by n and cluster size, with standard errors."""
    title = PANELS[one_of("measure", measure, PANELS)]
    ax = axis_or_new(ax, (5, 3.5))
    rows = summary[(summary["design"] == design) & (summary["regime"] == regime)]
    nodes, sizes = list(rows["n"].unique()), list(rows["cluster_size"].unique())
    # A slot is left empty after each n, which breaks the lines there.
    slots = len(sizes) + 1
    for colour, method in enumerate(dict.fromkeys([*METHODS, *summary["method"]])):
        of_method = rows[rows["method"] == method]
        if of_method[measure].isna().all() or (measure == "n_clusters" and method in GIVEN_K):
            continue
        means, errors = np.full((2, slots * len(nodes)), np.nan)
        cells = zip(of_method["n"], of_method["cluster_size"], strict=True)
        x = [slots * nodes.index(n) + sizes.index(size) for n, size in cells]
        means[x], errors[x] = of_method[measure], of_method[f"{measure}_se"].fillna(0)
        ax.errorbar(
            range(len(means)),
            means,
            errors,
            fmt=_LINES[colour // 10 % len(_LINES)],
            ms=3,
            lw=1,
            c=cluster_colour(colour),
            label=_as_text(method),
        )
    if measure == "n_clusters" and design in DESIGNS:
        ax.axhline(len(DESIGNS[design]), color="0.5", lw=0.8, ls="--", zorder=0)
    ticks = [slots * block + k for block in range(len(nodes)) for k in range(len(sizes))]
    ax.set_xticks(ticks, sizes * len(nodes), fontsize=7)
    groups = ax.secondary_xaxis("top")
    centres = [slots * block + (len(sizes) - 1) / 2 for block in range(len(nodes))]
    groups.set_xticks(centres, [f"n = {n}" for n in nodes], fontsize=8)
    ax.set(xlabel="networks per cluster", ylabel=title, title=_as_text(f"{design}, {regime}"))
    return ax


def _as_text(name: str) -> str:
    return name.replace("$", r"\$")
