"""One self-contained HTML page about a result."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from nhc_accel import plots
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.support.files import atomic_write, refuse_to_overwrite

_MOST_CHORD_DIAGRAMS = 12


def _picture(draw: Callable[..., object], size: tuple[float, float], *, fitted: bool = True) -> str:
    figure = Figure(size, layout="constrained" if fitted else None)
    draw(ax=figure.subplots() if fitted else figure.add_axes((0, 0, 1, 0.92)))
    image = io.BytesIO()
    with warnings.catch_warnings():
        # A script that matplotlib's font lacks is still right in the page's tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def write_report(
    result: Hierarchy,
    path: str | os.PathLike,
    *,
    title: str = "Network clusters",
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Write the tree, the pictures, the members, the settings and any notes to one HTML file.

    `settings` adds rows, such as how the input was thresholded, to those of the fit.
    """
    refuse_to_overwrite(Path(path), overwrite)
    leaves = [result.tree[leaf] for leaf in result.clusters]
    largest = sorted(range(len(leaves)), key=lambda k: -leaves[k].size)[:_MOST_CHORD_DIAGRAMS]
    with matplotlib.style.context("default"):
        pictures = {
            "tree": _picture(partial(plots.plot_tree, result), plots.tree_size(result)),
            "timeline": _picture(partial(plots.plot_timeline, result), plots.timeline_size(result)),
            "distances": _picture(partial(plots.plot_distances, result), (7, 6)),
        }
        chords = [
            (k, _picture(partial(plots.plot_chords, result, k), (4, 4.3), fitted=False))
            for k in (sorted(largest) if len(leaves) > 1 else [])
        ]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nhc_accel.report", "."), autoescape=True, trim_blocks=True
    )
    page = environment.get_template("report.html").render(
        title=title,
        result=result,
        leaves=leaves,
        pictures=pictures,
        chords=chords,
        settings={**result.options, **(settings or {})},
    )
    with atomic_write(Path(path), text=True) as file:
        file.write(page)
