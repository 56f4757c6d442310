"""Puts what a fit found into a Hierarchy."""

from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from nhc_accel.backends import Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.fitting.assembly import Clustering
from nhc_accel.fitting.settings import Settings
from nhc_accel.intake.findings import Findings
from nhc_accel.intake.raw import RawInput
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.tree import Node, Tree
from nhc_accel.support.versions import library_versions

FUNCTION_RULES: WeakKeyDictionary[Node, Any] = WeakKeyDictionary()
"""Users' rules by their tree's root, for refits. In the result they would keep it from pickling."""


def place_of(backend: Backend) -> dict[str, Any]:
    return {"backend": backend.name, "device": backend.device_name, "kernels": backend.kernels.name}


def result_of(
    raw: RawInput,
    findings: Findings,
    found: Clustering,
    edge_sums: np.ndarray,
    settings: Settings,
    place: dict[str, Any],
) -> Hierarchy:
    if callable(settings.stop):
        FUNCTION_RULES[found.tree[""]] = settings.stop
    options = settings.recorded() | {
        "weights": findings.weights,
        "named_nodes": raw.nodes is not None,
        **place,
    }
    return Hierarchy(
        tree=found.tree,
        distances=found.distances,
        edge_sums=edge_sums,
        names=list(raw.names or map(str, range(raw.m))),
        nodes=list(raw.nodes or map(str, range(raw.n))),
        options=options,
        versions=library_versions(),
        notes=raw.notes + findings.notes(raw),
        marked=found.outliers,
        partitions=found.levels,
        summaries=findings.summaries,
    )


def cluster_sums(
    trees: list[Tree], parts: list[slice], edges: RowStore, plan: Plan
) -> list[np.ndarray]:
    """For each tree, the sum of each leaf's networks."""
    leaves = [
        [node.members + part.start for node in tree.values() if node.is_leaf]
        for tree, part in zip(trees, parts, strict=True)
    ]
    sums, width = [], edges.shape[1]
    for own in leaves:
        counts = np.min_scalar_type(max(map(len, own)))
        sums.append(plan.host_array((len(own), width), "f8" if edges.dtype.kind == "f" else counts))
    sets, rows = [x for own in leaves for x in own], [row for own in sums for row in own]
    for span in spans(len(sets), plan.backend.batch_size(32 * width)):
        totals = to_host(retry_smaller(partial(edges.sums, sets[span]), plan.backend))
        for row, total in zip(rows[span], totals, strict=True):
            row[:] = total
    return sums
