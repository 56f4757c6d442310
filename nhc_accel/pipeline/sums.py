"""What a result keeps of the stored networks."""

from functools import partial

import numpy as np

from nhc_accel.backends import to_host
from nhc_accel.backends.backend import spans
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.pipeline.settings import Settings
from nhc_accel.trees.tree import Tree


def cluster_sums(
    trees: list[Tree], parts: list[slice], edges: RowStore, plan: Plan
) -> list[np.ndarray]:
    """For each tree, the sum of each leaf's networks."""
    leaves = [
        [node.members + part.start for node in tree.values() if node.is_leaf]
        for tree, part in zip(trees, parts, strict=True)
    ]
    sums, width = [], edges.shape[1]
    for of_tree in leaves:
        counts = np.min_scalar_type(max(map(len, of_tree)))
        sums.append(
            plan.host_array((len(of_tree), width), "f8" if edges.dtype.kind == "f" else counts)
        )
    sets, rows = (
        [x for of_tree in leaves for x in of_tree],
        [row for of_tree in sums for row in of_tree],
    )
    for span in spans(len(sets), plan.backend.batch_size(32 * width)):
        totals = to_host(retry_smaller(partial(edges.sums, sets[span]), plan.backend))
        for row, total in zip(rows[span], totals, strict=True):
            row[:] = total
    return sums


def packed_bits(edges: RowStore, settings: Settings, plan: Plan) -> np.ndarray | None:
    """0/1 networks as bits, if a sampled fit could form their D later within the plan's limit."""
    m, width = edges.shape
    if edges.dtype != np.uint8 or callable(settings.smoother) or 16 * m * m >= plan.limit:
        return None
    bits = plan.host_array((m, -(-width // 8)), np.uint8)
    for span in spans(m, plan.backend.batch_size(2 * width)):
        rows = edges.read(np.arange(span.start, span.stop), slice(0, width))
        bits[span] = np.packbits(to_host(rows), axis=1)
    return bits
