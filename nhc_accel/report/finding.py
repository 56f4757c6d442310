"""The report's opening sentences."""

from typing import Any

import numpy as np

from nhc_accel.readers.networks import node_count
from nhc_accel.result.description import verdict
from nhc_accel.result.differences import Contrast, largest_first, node_names
from nhc_accel.result.explanation import Explanation
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.stability import STABLE, Stability
from nhc_accel.result.timeline import runs_of
from nhc_accel.result.withheld import with_means
from nhc_accel.result.wording import counted, split_words
from nhc_accel.rules.clustering import ONE_POPULATION


def finding(
    result: Hierarchy,
    explanation: Explanation | None = None,
    stability: Stability | None = None,
    node_table: Any = None,
) -> str:
    sizes = np.bincount(result.labels)
    marked = int(result.outliers.sum())
    networks = counted(len(result.names), "network")
    first = f"{networks} on {node_count(result.nodes, result.columns)}"
    is_guess = result.options.get("n_clusters") or result.clustering.structure == ONE_POPULATION
    verb = "are cut into" if is_guess and len(sizes) > 1 else "form"
    first += f" {verb} {counted(len(sizes), 'cluster')}"
    if len(sizes) > 1:
        extremes = dict.fromkeys(f"{size:,}" for size in (sizes.min(), sizes.max()))
        link = " and " if len(sizes) == 2 else " to "
        first += f" of {link.join(extremes)} networks"
        if stability is not None:
            first += f", {(stability.clusters >= STABLE).sum()} of them stable on subsamples"
    if marked:
        first += f"; {marked:,} {'is an outlier' if marked == 1 else 'are outliers'}"
    sentences = [f"{first}.", verdict(result)]
    if result.study_design.series is not None and len(sizes) > 1:
        sentences.append(f"It has {counted(len(runs_of(result)[0]), 'segment')}.")
    if explanation is not None and (headline := explanation.headline()):
        sentences.append(headline)
    elif with_means(result, [""] if len(sizes) > 1 else []) and (
        nodes := Contrast.at_split(result, "").nodes(3, node_names(result, node_table))
    ):
        largest = largest_first(nodes)[:3]
        noun = "row" if result.columns else "node"
        names = ", ".join(f"{noun} {x}" if x[:1].isdigit() else x for x, _ in largest)
        split = split_words(result.clusters, "", "apart from")
        sentences.append(f"The largest split sets {split}; they differ most at {names}.")
    return " ".join(sentences)
