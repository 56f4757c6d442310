"""`fit`: from networks to a Hierarchy."""

from contextlib import closing, suppress
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.fitting.algorithm import nhc_tst
from nhc_accel.fitting.settings import Settings, Smoother, checked_settings
from nhc_accel.intake.gate import Gate, checked_distances
from nhc_accel.intake.preparation import UnfitError, stored_type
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
            NetworkX graphs, or Networks. The default rule takes 0/1 networks, counts and signed
            weights, directed or not.
        backend: "numpy", "cupy" or "torch". None follows the input; "auto" takes a GPU if there
            is one.
        device: "cpu", "cuda" or "cuda:N". Torch takes CUDA when there is one.
        split: the eigenvector to split by, "distance" or "laplacian".
        stop: "auto", "gap", "trace" (as published), "spike", "robust", or a function from a Group
            to a bool or Verdict. "auto" is "gap" now, and may improve; a named rule stays.
        alpha: level of each test; 1/n by default.
        smoother: "nbs", None, or a function from one (n, n) network to its estimate. "auto" is
            None for "robust" and for weights, and "nbs" otherwise.
        refine: improve on the eigenvector's split, by 2-means and Ward's method. By default for
            all but "trace".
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
    *optimistic, last = checked_settings(raw.n, **given)
    chosen = choose_backend(backend, device, like=raw.like, n_jobs=n_jobs)
    with chosen.activate():
        D = None if distances is None else checked_distances(distances, chosen, size=raw.m)
        # Nearly always the first batch shows which kind of weights these are.
        for settings in optimistic:
            with suppress(UnfitError):
                return _fit(raw, settings, chosen, D)
        return _fit(raw, last, chosen, D)


def _fit(raw: RawInput, settings: Settings, backend: Backend, D: Array) -> Hierarchy:
    m, n = raw.m, raw.n
    edge_type = stored_type(settings.weights)
    stored_bytes = edge_type.itemsize + 8 * (settings.smoother is not None and D is None)
    sizes = {"matrices": settings.rule.matrices, "stored_bytes": stored_bytes}
    plan = Plan(m, n, backend, settings.memory_limit, **sizes)
    with closing(plan.store(edge_type)) as edges:
        gate = Gate(raw, plan.backend, settings.weights)
        (tree, outliers, levels), D = nhc_tst(gate, edges, settings, plan, D)
        edge_sums = _cluster_sums(tree, edges, plan)
    options = settings.recorded() | {
        "weights": gate.preparation_found(),
        "named_nodes": raw.nodes is not None,
        "backend": backend.name,
        "device": str(backend.device),
        "kernels": backend.kernels.name,
    }
    names = list(raw.names or map(str, range(m)))
    nodes = list(raw.nodes or map(str, range(n)))
    notes = raw.notes + gate.finish()
    fields = (tree, D, edge_sums, names, nodes, options, library_versions(), notes)
    return Hierarchy(*fields, marked=outliers, partitions=levels)


def _cluster_sums(tree: Tree, edges: RowStore, plan: Plan) -> np.ndarray:
    leaves = [node for node in tree.values() if node.is_leaf]
    counts = np.min_scalar_type(max(leaf.size for leaf in leaves))
    sums = plan.host_array(
        (len(leaves), edges.shape[1]), "f8" if edges.dtype.kind == "f" else counts
    )
    for row, leaf in zip(sums, leaves, strict=True):
        total = retry_smaller(lambda b, x=leaf: edges.sums([x.members], b), plan.backend)  # type: ignore[misc]
        row[:] = to_host(total)[0]
    return sums
