"""`fit`: from networks to a Hierarchy."""

from contextlib import closing
from typing import Any

import numpy as np

from nhc_accel.backends import Array, to_host
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.fitting.algorithm import nhc_tst
from nhc_accel.fitting.settings import Smoother, checked_settings
from nhc_accel.intake.gate import Gate, checked_distances
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import choose_backend
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.tree import Tree
from nhc_accel.stopping import StoppingRule
from nhc_accel.support.versions import library_versions


def fit(
    A: Any,
    *,
    backend: str | None = None,
    device: Any = None,
    split: str = "distance",
    stop: str | StoppingRule = "auto",
    alpha: float | None = None,
    smoother: Smoother = "auto",
    refine: bool | None = None,
    distances: Array = None,
    min_cluster_size: int = 1,
    max_depth: int | None = None,
    memory_limit: float | str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    random_state: int = 0,
) -> Hierarchy:
    """Cluster networks on shared nodes into a tree, with no number of clusters given.

    Smooth each network, take D[r, s] = ||P_r - P_s||_F / n, split by an eigenvector of D, test
    the split, and recurse. Costs m n^3 + m^2 n^2. D stays on the device; each node's split and
    test, and each cluster's sum of networks, return to the host.

    Args:
        A: an (m, n, n) array of any back end, a sequence of dense or sparse matrices or of
            NetworkX graphs, or Networks. Symmetric; 0/1 unless `stop` takes weights.
        backend: "numpy", "cupy" or "torch". None follows the input; "auto" takes a GPU if there
            is one.
        device: "cpu", "cuda" or "cuda:N". Torch takes CUDA when there is one.
        split: the eigenvector to split by, "distance" or "laplacian".
        stop: "trace" (as published), "spike", "robust", "auto", or a function from a Group to a
            bool or Verdict. "auto" may improve between releases; a named rule pins the method.
        alpha: level of each test; 1/n by default.
        smoother: "nbs", None, or a function from one (n, n) network to its estimate. "auto" is
            None for "robust" and "nbs" otherwise.
        refine: improve on the eigenvector's split, by 2-means or, for "robust", by Ward's method.
            By default for "spike" and "robust", and for "auto" in groups of more than n networks.
        distances: the `result.distances` of an earlier fit of these networks with this smoother,
            to try other options without smoothing again.
        min_cluster_size: a split that would leave a smaller branch is not made.
        max_depth: groups this many splits from the root are not split.
        memory_limit: bytes, or text such as "2GiB", on the device that computes. By default 70%
            of what is free there.
        n_jobs: CPU threads; by default OMP_NUM_THREADS, or every core.
        progress: show bars on long stages; by default only on a terminal.
        random_state: seed for the eigen-solver's start and for subsampling in large groups.
    """
    given = dict(locals())
    raw = RawInput(A)
    m, n = raw.m, raw.n
    settings = checked_settings(n, **given)
    chosen = choose_backend(backend, device, like=raw.like, n_jobs=n_jobs)
    edge_type = np.dtype(np.float64 if settings.rule.weighted else np.uint8)
    smooths = settings.smoother is not None and distances is None
    plan = Plan(m, n, chosen, memory_limit, stored_bytes=edge_type.itemsize + 8 * smooths)

    with chosen.activate(), closing(plan.store(edge_type)) as edges:
        gate = Gate(raw, plan.backend, weighted=settings.rule.weighted)
        D = None if distances is None else checked_distances(distances, chosen, size=m)
        tree, D = nhc_tst(gate, edges, settings, plan, D)
        edge_sums = _cluster_sums(tree, edges, plan)
    options = settings.recorded() | {
        "named_nodes": raw.nodes is not None,
        "backend": chosen.name,
        "device": str(chosen.device),
        "kernels": chosen.kernels.name,
    }
    names = raw.names or [str(r) for r in range(m)]
    nodes = raw.nodes or [str(i) for i in range(n)]
    notes = raw.notes + gate.finish()
    return Hierarchy(
        tree, D, edge_sums, list(names), list(nodes), options, library_versions(), notes
    )


def _cluster_sums(tree: Tree, edges: RowStore, plan: Plan) -> np.ndarray:
    leaves = [node for node in tree.values() if node.is_leaf]
    counts = np.min_scalar_type(max(leaf.size for leaf in leaves))
    sums = plan.host_array(
        (len(leaves), edges.shape[1]), "f8" if edges.dtype.kind == "f" else counts
    )
    for row, leaf in zip(sums, leaves, strict=True):
        total = retry_smaller(lambda b, x=leaf: b.kernels.sums(edges, [x.members]), plan.backend)  # type: ignore[misc]
        row[:] = to_host(total)[0]
    return sums
