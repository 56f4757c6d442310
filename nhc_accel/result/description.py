"""The printed result."""

from typing import TYPE_CHECKING

import numpy as np

from nhc_accel.constants import SHORTEST_RUN
from nhc_accel.readers.networks import few, node_count
from nhc_accel.result.stability import Stability
from nhc_accel.result.timeline import is_drift, runs_of
from nhc_accel.result.wording import (
    counted,
    short_names,
    structure_sentence,
    tree_lines,
    what_was_tested,
)
from nhc_accel.rules.clustering import GRADIENT
from nhc_accel.support.text import printable

if TYPE_CHECKING:
    from nhc_accel.result.explanation import Explanation
    from nhc_accel.result.hierarchy import Hierarchy

SCREEN_LINES = 24
"""Of the tree, which leaves room for the lines around it."""
_SEGMENTS_SHOWN = 8
# A cut that scores this share of the chosen one's score is about as good.
_ABOUT_EQUAL = 0.9


def describe(
    result: "Hierarchy",
    max_lines: int | None,
    explanation: "Explanation | None",
    stability: Stability | None,
) -> str:
    names = short_names(result.names)
    remarks = _remarks_on_clusters(result, names, explanation, stability)
    lines = list(tree_lines(result.tree, result.levels, remarks))
    if max_lines is not None and len(lines) > max_lines:
        lines[max_lines:] = [f"... and {len(lines) - max_lines} more lines; see describe()"]

    if explained := what_was_tested(result.tree[""]):
        lines.append(explained)
    if result.study_design.series is not None and result.n_clusters > 1:
        lines += _segment_lines(result, result.study_design.series.time_labels or names)
    if len(result.levels) > 1:
        counts = ", ".join(str(level.max() + 1) for level in result.levels)
        lines.append(f"Levels, coarse to fine: {counts} clusters")
        if rival := rival_sentence(result):
            lines.append(rival)
    outliers = [names[r] for r in np.flatnonzero(result.outliers)]
    if outliers:
        lines.append(f"{counted(len(outliers), 'outlier')}: {few(outliers)}")
    return "\n".join(map(printable, [_title(result), verdict(result), *lines, *result.cautions]))


def _title(result: "Hierarchy") -> str:
    options = result.options
    shown = [f"stop={options['stop']}"]
    if "alpha" not in options.get("unused", ()):
        shown.append(f"alpha={options['alpha']:.3g}")
    for name in ("n_clusters", "sample_size", "adjust", "ordered"):
        if options.get(name):
            shown.append(f"{name}={options[name]}")
    return (
        f"{counted(len(result.names), 'network')} on {node_count(result.nodes, result.columns)}: "
        f"{counted(result.n_clusters, 'cluster')} ({', '.join(shown)})"
    )


def verdict(result: "Hierarchy") -> str:
    """How far to believe the clusters, as a sentence."""
    series = result.study_design.series
    is_series = series is not None
    if (
        series is not None
        and result.n_clusters > 1
        and len(runs_of(result)[0]) == len(series.starts)
    ):
        if len(result.names) < 2 * SHORTEST_RUN * len(series.starts):
            return "The recordings differ from each other, and are too short to show change."
        return "The recordings differ from each other, and each shows no change over time."
    if is_series and result.structure == GRADIENT and not is_drift(result):
        return "The series moves between states that recur, and that run into each other."
    return structure_sentence(result.clustering.structure, result.tree, is_series)


def _remarks_on_clusters(
    result: "Hierarchy",
    names: list[str],
    explanation: "Explanation | None",
    stability: Stability | None,
) -> dict[str, list[str]]:
    """What to say of each cluster beside its size, by its path."""
    by_path = {}
    for label, path in enumerate(result.clusters):
        remarks = [f"most typical {names[result.typical[label]]!r}"]
        outliers = int(result.outliers[result.tree[path].members].sum())
        if outliers:
            remarks.append(counted(outliers, "outlier"))
        if stability is not None:
            remarks.append(f"stability {stability.clusters[label]:.2f}")
        if explanation is not None and explanation.of_clusters:
            remarks.append(explanation.of_clusters[label])
        by_path[path] = remarks
    return by_path


def _segment_lines(result: "Hierarchy", times: list[str]) -> list[str]:
    firsts, lasts, sizes = runs_of(result)
    lines = [f"{counted(len(sizes), 'segment')} in time:"]
    for first, last, size in zip(firsts[:_SEGMENTS_SHOWN], lasts, sizes, strict=False):
        lines.append(
            f"  {times[first]} to {times[last]}: cluster {result.labels[first]} ({size:,})"
        )
    if len(sizes) > _SEGMENTS_SHOWN:
        lines.append("  ... see result.segments")
    return lines


def rival_sentence(result: "Hierarchy") -> str:
    """Names another level that the data support about as well as `labels`; "" if there is none."""
    cuts = result.clustering.cuts
    if cuts is None or cuts.scores is None or result.options.get("n_clusters"):
        return ""
    # A series' finer cuts are scored by gains near the noise, which say little.
    if result.study_design.series is not None:
        return ""
    score_of = dict(enumerate(cuts.scores.tolist(), start=2))
    count = result.n_clusters
    of_levels = [int(level.max()) + 1 for level in result.levels]
    others = [other for other in of_levels if other != count and other in score_of]
    if not others or score_of.get(count, 0) <= 0:
        return ""
    rival = max(others, key=score_of.__getitem__)
    if score_of[rival] < _ABOUT_EQUAL * score_of[count]:
        return ""
    return (
        f"{rival} clusters are about as well supported as {count}: see "
        f"result.at(n_clusters={rival}) (--level {rival})."
    )
