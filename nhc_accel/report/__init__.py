"""One self-contained HTML page about a result."""

import base64
import io
import math
import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure
from plotly.offline import get_plotlyjs

from nhc_accel import plots
from nhc_accel.plots.overview import timeline_size
from nhc_accel.plots.tree import tree_size
from nhc_accel.readers.names import are_times
from nhc_accel.report.data import packed_data
from nhc_accel.report.finding import finding
from nhc_accel.result.explanation import LEVEL, Explanation, split_name
from nhc_accel.result.hierarchy import Hierarchy, Stability
from nhc_accel.stopping.tree import format_p
from nhc_accel.support.files import atomic_write, refuse_to_overwrite

_SPLITS_SHOWN, _ROWS_SHOWN, _TREE_LINES = 3, 200, 2000


def _picture(draw: Callable[..., object], size: tuple[float, float]) -> str:
    """SVG with its text as text, so that the reader's fonts draw whatever script it is in."""
    figure, image = Figure(size, layout="constrained"), io.BytesIO()
    with (
        warnings.catch_warnings(),
        matplotlib.rc_context({"svg.fonttype": "none", "svg.image_inline": True}),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(ax=figure.subplots())
        figure.savefig(image, format="svg", dpi=90)
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def write_report(
    result: Hierarchy,
    path: str | os.PathLike,
    *,
    title: str = "Network clusters",
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    explanation: Explanation | None = None,
    stability: Stability | None = None,
    timeline: bool | None = None,
) -> None:
    """Write the finding, a map to explore, the tree and what differs to one offline HTML file.

    Args:
        settings: more rows for the table of settings, such as how the input was thresholded.
        explanation, stability: from `result.explain` and `result.stability`.
        timeline: whether the networks are in time order; by default, if their names are dates.
    """
    refuse_to_overwrite(Path(path), overwrite)
    explanation = explanation or result.explain()
    strips = bool(len(explanation.table.columns))
    width, height = tree_size(result)
    tree = partial(plots.plot_tree, result, explanation=explanation)
    pictures = {
        "tree": _picture(tree, (width + 2 * strips, max(height, 4.5 * strips))),
        "distances": _picture(partial(plots.plot_distances, result), (6, 5)),
    }
    if are_times(result.names) if timeline is None else timeline:
        pictures["timeline"] = _picture(partial(plots.plot_timeline, result), timeline_size(result))
    splits = [
        (
            split,
            result.differences(split, top=5),
            _picture(partial(plots.plot_difference, result, split), (5, 4.3)),
        )
        for split in explanation.top_splits[:_SPLITS_SHOWN]
    ]
    data, notes = packed_data(result, explanation, stability)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nhc_accel.report", "."), autoescape=True, trim_blocks=True
    )
    environment.filters |= {
        "p": lambda p: format_p(math.log(max(p, 1e-300))),
        "split_name": split_name,
    }
    page = environment.get_template("report.html").render(
        title=title,
        finding=finding(result, explanation, stability),
        result=result,
        notes=[*result.notes, *explanation.notes, *notes],
        explanation=explanation,
        tests=[
            frame.sort_values("p_value", kind="stable")[:_ROWS_SHOWN]
            for frame in (explanation.tests, explanation.checks)
        ],
        stability=stability,
        pictures=pictures,
        splits=splits,
        tree_text=result.describe(max_lines=_TREE_LINES),
        settings={**result.options, **(settings or {})},
        level=LEVEL,
        data=data,
        library=get_plotlyjs(),
        script=files(__name__).joinpath("explore.js").read_text(encoding="utf-8"),
    )
    with atomic_write(Path(path), text=True) as file:
        file.write(page)
