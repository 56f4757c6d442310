"""The report's two opening sentences."""

import numpy as np

from nhc_accel.result.explanation import Explanation
from nhc_accel.result.hierarchy import Hierarchy, Stability

# Below this mean Jaccard index a cluster is not to be relied on (Hennig 2007).
_STABLE = 0.75


def finding(result: Hierarchy, explanation: Explanation, stability: Stability | None) -> str:
    sizes, marked = np.bincount(result.labels), int(result.outliers.sum())
    count = f"{len(sizes):,} cluster{'s' * (len(sizes) != 1)}"
    spread = f"{sizes.min():,}" + f" to {sizes.max():,}" * int(sizes.max() > sizes.min())
    first = f"{len(result.names):,} networks on {len(result.nodes):,} nodes form {count}"
    first += f" of {spread} networks" * (len(sizes) > 1)
    if stability is not None:
        first += f", {(stability.clusters >= _STABLE).sum()} of them stable on subsamples"
    first += f"; {marked:,} resemble{'s' * (marked == 1)} no cluster" * bool(marked)
    if len(sizes) == 1:
        return f"{first}. They were not split: {result.tree[''].stop_reason}."
    if len(explanation.table.columns):
        return f"{first}. {explanation.sentence('')}"
    small, large = sorted(result.tree[turn].size for turn in "01")
    nodes = sorted(result.differences().nodes, key=lambda node: -abs(node[1]))[:3]
    where = f", and they differ most at the nodes {', '.join(name for name, _ in nodes)}" * bool(
        nodes
    )
    return f"{first}. The top split sets {small:,} apart from the other {large:,}{where}."
