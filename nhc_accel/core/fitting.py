"""`fit`: from networks to a Hierarchy."""

import platform
import sys
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from nhc_accel import kernels
from nhc_accel._version import __version__
from nhc_accel.backends import Array, select_backend, to_host
from nhc_accel.backends.memory import parse_bytes, retry_smaller
from nhc_accel.backends.store import RowStore
from nhc_accel.core.estimates import Smoother, fill_stores
from nhc_accel.core.gate import Gate, checked_distances
from nhc_accel.core.hierarchy import Hierarchy
from nhc_accel.core.options import one_of, share, whole_number
from nhc_accel.core.plan import Plan
from nhc_accel.core.population import Population
from nhc_accel.core.progress import progress_bar
from nhc_accel.core.recursion import Recursion
from nhc_accel.core.tree import Tree
from nhc_accel.maths.distances import packed_distances
from nhc_accel.maths.splits import SPLITS
from nhc_accel.stopping import RULES, Rule, Sample, StoppingRule, one_by_one
from nhc_accel.stopping.interface import sum_rows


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
    rule = _rule_for(stop)
    smoother = rule.smoother if smoother == "auto" else smoother
    if smoother is not None and not callable(smoother):
        one_of("smoother", smoother, ("auto", "nbs"), ", None or a function")
    if refine not in (None, True, False):
        raise ValueError(f"refine must be True, False or None; got {refine!r}.")
    population = Population(A)
    m, n = population.m, population.n
    options: dict[str, Any] = {
        "split": one_of("split", split, SPLITS),
        "stop": _describe(stop),
        "alpha": 1 / n if alpha is None else share("alpha", alpha),
        "smoother": _describe(smoother),
        "refine": rule.refine if refine is None else bool(refine),
        "min_cluster_size": whole_number("min_cluster_size", min_cluster_size, 1),
        "max_depth": None if max_depth is None else whole_number("max_depth", max_depth, 0),
        "memory_limit": None if memory_limit is None else parse_bytes(memory_limit),
        "random_state": whole_number("random_state", random_state, 0),
        "named_nodes": population.nodes is not None,
    }
    chosen = select_backend(backend, device, like=population.like, n_jobs=n_jobs)
    edge_type = np.dtype(np.float64 if rule.weighted else np.uint8)
    smooths = smoother is not None and distances is None
    plan = Plan(m, n, chosen, memory_limit, stored_bytes=edge_type.itemsize + 8 * smooths)

    with chosen.activate(), closing(plan.store(edge_type)) as edges:
        gate = Gate(population, plan.backend, weighted=rule.weighted)
        if distances is None:
            distances = _distances(gate, smoother, edges, plan, progress)
        else:
            distances = checked_distances(distances, chosen, size=m)
            fill_stores(gate, None, edges, edges, plan.backend, lambda count: None)
        notes = population.notes + gate.finish()
        recursion = Recursion(
            Sample(edges, distances, options["alpha"], split, options["refine"], int(random_state)),
            rule,
            options["min_cluster_size"],
            options["max_depth"],
        )
        with progress_bar("splitting", m, "networks", progress) as advance:
            tree = recursion.grow(plan.backend, advance)
        edge_sums = _cluster_sums(tree, edges, plan)
        options |= {
            "backend": chosen.name,
            "device": str(chosen.device),
            "kernels": kernels.kernel_name(chosen),
        }
    names = population.names or [str(r) for r in range(m)]
    nodes = population.nodes or [str(i) for i in range(n)]
    return Hierarchy(
        tree, distances, edge_sums, list(names), list(nodes), options, library_versions(), notes
    )


def library_versions() -> dict[str, str]:
    """Of this package, Python, and the numerical libraries that are loaded."""
    libraries = ("numpy", "scipy", "numba", "array_api_compat", "cupy", "torch", "triton")
    loaded = {name: getattr(sys.modules.get(name), "__version__", None) for name in libraries}
    versions = {name: str(version) for name, version in loaded.items() if version}
    return {"nhc_accel": __version__, "python": platform.python_version(), **versions}


def _rule_for(stop: str | StoppingRule) -> Rule:
    if callable(stop):
        weighted = bool(getattr(stop, "weighted", False))
        return Rule(one_by_one(stop), weighted=weighted, thread_safe=False)
    return RULES[one_of("stop", stop, RULES, " or a function")]


def _describe(option: Any) -> str | None:
    if callable(option):
        return f"function {getattr(option, '__name__', type(option).__name__)}"
    return option


def _distances(
    gate: Gate, smoother: Smoother, edges: RowStore, plan: Plan, progress: bool | None
) -> Array:
    m, width = edges.shape
    estimates = edges if smoother is None else plan.store(np.float64)
    try:
        with progress_bar("smoothing" if smoother else "reading", m, "networks", progress) as step:
            fill_stores(gate, smoother, edges, estimates, plan.backend, step)
        with progress_bar("distances", width, "pairs", progress) as step:
            return retry_smaller(lambda b: packed_distances(estimates, b, step), plan.backend)
    finally:
        if estimates is not edges:
            estimates.close()


def _cluster_sums(tree: Tree, edges: RowStore, plan: Plan) -> np.ndarray:
    leaves = [node for node in tree.values() if node.is_leaf]
    counts = np.min_scalar_type(max(leaf.size for leaf in leaves))
    sums = plan.host_array(
        (len(leaves), edges.shape[1]), "f8" if edges.dtype.kind == "f" else counts
    )
    for row, leaf in zip(sums, leaves, strict=True):
        row[:] = to_host(retry_smaller(partial(sum_rows, edges, leaf.members), plan.backend))
    return sums
