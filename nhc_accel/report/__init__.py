"""One self-contained HTML page about a result."""

import os
from collections.abc import Mapping
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

from plotly.offline import get_plotlyjs

from nhc_accel import plots
from nhc_accel.comparison.result import Comparison
from nhc_accel.plots.timeline import timeline_size
from nhc_accel.plots.tree import size_with_strips
from nhc_accel.readers.names import are_times
from nhc_accel.report.comparison import page_of_comparison
from nhc_accel.report.data import packed_data
from nhc_accel.report.finding import finding
from nhc_accel.report.methods import methods
from nhc_accel.report.pages import ROWS_SHOWN, Pictures, rendered
from nhc_accel.report.privacy import what_a_report_holds, without_identifying_columns
from nhc_accel.result.description import rival_sentence
from nhc_accel.result.differences import Contrast, node_names
from nhc_accel.result.explanation import Explanation
from nhc_accel.result.hierarchy import Hierarchy, Stability
from nhc_accel.result.timeline import has_recordings
from nhc_accel.result.withheld import with_means
from nhc_accel.result.wording import short_names, split_words
from nhc_accel.support.files import atomic_write, refuse_to_overwrite
from nhc_accel.tables.node_table import described_nodes

_TITLE = "Network clusters"
_SPLITS_SHOWN = 3
_GROUPS_SHOWN = 10
_TREE_LINES = 2000
_TOP = 5


def write_report(
    result: Hierarchy | Comparison,
    path: str | os.PathLike,
    *,
    title: str = _TITLE,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    explanation: Explanation | None = None,
    stability: Stability | None = None,
    timeline: bool | None = None,
    covariate: Any = None,
    events: Any = None,
    node_table: Any = None,
    figures: str | os.PathLike | None = None,
) -> None:
    """Write the finding, a map to explore, the tree and what differs to one offline HTML file.

    The page holds the networks' names, and the table's columns but for those that identify people.
    It lists them.

    For a Comparison it writes the findings, the subnetworks and the strongest pairs. That takes
    only `title`, `node_table`, `figures` and `overwrite`.

    Takes the time of drawing its pictures, and of `result.explain` if a fit comes with no
    `explanation`; nothing is fitted again.

    Args:
        result: from `fit` or `compare`.
        path: the HTML file.
        title: the page's heading.
        settings: more rows for the table of settings, such as how the input was thresholded.
        overwrite: replace files that exist.
        explanation, stability: from `result.explain` and `result.stability`.
        timeline: whether the networks are in time order; by default, if the fit knew so or their
            names are dates.
        covariate, events: for the timeline, as in `plots.plot_timeline`.
        node_table: a data frame or the path of a table with the nodes' names and groups.
        figures: a folder in which to save each picture too, as SVG and PDF.

    Example:
        >>> from pathlib import Path
        >>> truth = nhc_accel.simulation.individuals(groups=2, n=20, cluster_size=8)
        >>> found = nhc_accel.compare(truth.adjacency, by={"group": truth.paths}, permutations=999)
        >>> nhc_accel.write_report(found, "report.html", title="Two groups")
        >>> "Two groups" in Path("report.html").read_text(encoding="utf-8")
        True
    """
    refuse_to_overwrite(Path(path), overwrite)
    if isinstance(result, Comparison):
        if any(
            x is not None for x in (settings, explanation, stability, timeline, covariate, events)
        ):
            raise ValueError(
                "A comparison's report takes only title, node_table, figures and overwrite."
            )
        title = f"Connections that differ with {result.column}" if title == _TITLE else title
        _write(page_of_comparison(result, title, node_table, Pictures(figures, overwrite)), path)
        return
    explanation, withheld_columns = without_identifying_columns(
        explanation or result.explain(), result
    )
    tree = partial(plots.plot_tree, result, explanation=explanation)
    pictures = Pictures(figures, overwrite)
    pictures.draw("tree", tree, size_with_strips(result, explanation))
    pictures.draw("distances", partial(plots.plot_distances, result), (6, 5))
    if figures is not None:
        pictures.draw("map", partial(plots.plot_map, result), (6, 5))
    is_series = result.study_design.series is not None
    is_annotated = covariate is not None or events is not None
    if is_annotated and timeline is False:
        raise ValueError(
            "covariate and events are drawn on the timeline. Leave that in, or them out."
        )
    if (is_series or is_annotated or are_times(result.names)) if timeline is None else timeline:
        plot = partial(plots.plot_timeline, result, covariate=covariate, events=events)
        pictures.draw("timeline", plot, timeline_size(result, covariate))
    ids = result.nodes, result.columns or result.nodes
    grouped = node_table is not None and described_nodes(node_table, *ids)[0].groups is not None
    difference = partial(plots.plot_difference, result, node_table=node_table)
    axes = node_names(result, node_table)
    splits = [
        (
            split,
            contrast.nodes(_TOP, axes),
            contrast.pairs(_TOP, axes),
            result.group_differences(node_table, split)[:_GROUPS_SHOWN] if grouped else None,
            pictures.draw(f"difference-{k + 1}", partial(difference, split), (5.5, 4.6)),
        )
        for k, split in enumerate(with_means(result, explanation.top_splits)[:_SPLITS_SHOWN])
        for contrast in [Contrast.at_split(result, split)]
    ]
    names = short_names(result.names)
    data, notes = packed_data(result, explanation, stability)
    page = rendered(
        "report.html",
        split_words=partial(split_words, result.clusters),
        title=title,
        finding=finding(result, explanation, stability, node_table),
        result=result,
        methods=methods(result, stability),
        cautions=[*result.cautions, *explanation.cautions[:3]],
        rival=rival_sentence(result),
        segments=result.segments[:ROWS_SHOWN] if is_series and result.n_clusters > 1 else None,
        by_recording=result.by_recording[:ROWS_SHOWN] if has_recordings(result) else None,
        unusual=[names[r] for r in (-result.outlier_scores).argsort()[:10]] if is_series else [],
        typical=[names[r] for r in result.typical],
        notes=[*(x for x in result.notes if x not in result.cautions), *explanation.notes, *notes],
        explanation=explanation,
        holds=what_a_report_holds(result, explanation, withheld_columns),
        tests=[
            frame.sort_values("p_value", kind="stable")[:ROWS_SHOWN]
            for frame in (explanation.tests, explanation.checks)
        ],
        stability=stability,
        pictures=pictures,
        splits=splits,
        tree_text=result.describe(
            max_lines=_TREE_LINES, explanation=explanation, stability=stability
        ),
        settings={**result.options, **(settings or {})},
        data=data,
        library=get_plotlyjs(),
        script=files(__name__).joinpath("explore.js").read_text(encoding="utf-8"),
    )
    _write(page, path)


def _write(page: str, path: str | os.PathLike) -> None:
    with atomic_write(Path(path), text=True) as file:
        file.write(page)
