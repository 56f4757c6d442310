"""The printed result."""

from typing import TYPE_CHECKING

import numpy as np

from nhc_accel.intake.networks import few, node_count
from nhc_accel.pipeline.record import FitRecord
from nhc_accel.result.stability import Stability
from nhc_accel.result.timeline import runs_of
from nhc_accel.result.wording import counted, short_names, structure_sentence, tree_lines
from nhc_accel.support.text import printable

if TYPE_CHECKING:
    from nhc_accel.result.explanation import Explanation


SCREEN_LINES = 24
"""Of the tree, which leaves room for the lines around it."""
_SEGMENTS_SHOWN = 8
# A cut that scores this share of the chosen one's score is about as good.
_ABOUT_EQUAL = 0.9


def verdict(result: FitRecord) -> str:
    is_series = result.study.series is not None
    return structure_sentence(result.judged_structure, result.tree, is_series)


def rival_sentence(result: FitRecord) -> str:
    """Names another level that the data support about as well as `labels`, if there is one."""
    scores, count = result.cuts and result.cuts.scores, result.n_clusters
    # A series' finer cuts are scored by gains near the noise, which say little.
    if result.study.series is not None or result.options.get("n_clusters"):
        return ""
    if scores is None or not 2 <= count < len(scores) + 2:
        return ""
    counts = [int(level.max()) + 1 for level in result.levels]
    others = {k: scores[k - 2] for k in counts if k != count and 2 <= k < len(scores) + 2}
    rival = max(others, key=others.__getitem__, default=None)
    if rival is None or not 0 < _ABOUT_EQUAL * scores[count - 2] <= others[rival]:
        return ""
    return (
        f"{rival} clusters are about as well supported as {count}: see "
        f"result.at(n_clusters={rival}) (--level {rival})."
    )


def _in_time(result: FitRecord, names: list[str]) -> list[str]:
    first, last, sizes = runs_of(result)
    when = result.study.times or names
    lines = [f"{counted(len(sizes), 'segment')} in time:"]
    for start, end, size in zip(first[:_SEGMENTS_SHOWN], last, sizes, strict=False):
        lines.append(f"  {when[start]} to {when[end]}: cluster {result.labels[start]} ({size:,})")
    return lines + ["  ... see result.segments"] * (len(sizes) > _SEGMENTS_SHOWN)


def describe(
    result: FitRecord,
    max_lines: int | None,
    explanation: "Explanation | None",
    stability: Stability | None,
) -> str:
    names, about = short_names(result.names), {}
    for label, path in enumerate(result.clusters):
        about[path] = remarks = [f"most typical {names[result.typical[label]]!r}"]
        if marked := int(result.outliers[result.tree[path].members].sum()):
            remarks.append(counted(marked, "outlier"))
        if stability is not None:
            remarks.append(f"stability {stability.clusters[label]:.2f}")
        if explanation is not None and explanation.of_clusters:
            remarks.append(explanation.of_clusters[label])
    lines = list(tree_lines(result.tree, result.levels, about))
    if max_lines is not None and len(lines) > max_lines:
        lines[max_lines:] = [f"... and {len(lines) - max_lines} more lines; see describe()"]
    if result.study.series is not None and result.n_clusters > 1:
        lines += _in_time(result, names)
    if len(result.levels) > 1:
        counts = ", ".join(str(level.max() + 1) for level in result.levels)
        lines.append(f"Levels, coarse to fine: {counts} clusters")
        lines += filter(None, [rival_sentence(result)])
    if apart := [names[r] for r in np.flatnonzero(result.outliers)]:
        lines.append(f"{counted(len(apart), 'outlier')}: {few(apart)}")
    options = result.options
    chosen = f"stop={options['stop']}"
    if "alpha" not in options.get("unused", ()):
        chosen += f", alpha={options['alpha']:.3g}"
    chosen += "".join(
        f", {x}={options[x]}" for x in ("n_clusters", "sample_size") if options.get(x)
    )
    chosen += "".join(f", {x}={options[x]}" for x in ("adjust", "ordered") if options.get(x))
    title = (
        f"{counted(len(result.names), 'network')} on "
        f"{node_count(result.nodes, result.columns)}: "
        f"{counted(result.n_clusters, 'cluster')} ({chosen})"
    )
    return "\n".join(map(printable, [title, verdict(result), *lines, *result.cautions]))
