"""The printed result."""

from typing import TYPE_CHECKING

import numpy as np

from nhc_accel.intake.networks import few, node_count
from nhc_accel.pipeline.record import FitRecord
from nhc_accel.result.stability import Stability
from nhc_accel.result.wording import counted, short_names, structure_sentence, tree_lines
from nhc_accel.support.text import printable

if TYPE_CHECKING:
    from nhc_accel.result.explanation import Explanation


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
    if len(result.levels) > 1:
        counts = ", ".join(str(level.max() + 1) for level in result.levels)
        lines.append(f"Levels, coarse to fine: {counts} clusters")
    if apart := [names[r] for r in np.flatnonzero(result.outliers)]:
        lines.append(f"{counted(len(apart), 'outlier')}: {few(apart)}")
    options = result.options
    chosen = f"stop={options['stop']}"
    if "alpha" not in options.get("unused", ()):
        chosen += f", alpha={options['alpha']:.3g}"
    chosen += "".join(
        f", {x}={options[x]}" for x in ("n_clusters", "sample_size") if options.get(x)
    )
    title = (
        f"{counted(len(result.names), 'network')} on "
        f"{node_count(result.nodes, result.columns)}: "
        f"{counted(result.n_clusters, 'cluster')} ({chosen})"
    )
    sentence = structure_sentence(result.judged_structure, result.tree)
    return "\n".join(map(printable, [title, sentence, *lines, *result.cautions]))
