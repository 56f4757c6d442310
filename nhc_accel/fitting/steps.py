"""The steps of the method as public functions: check the input, then call the mathematics.

Each takes `backend` and `device` as `fit` does, and returns arrays on that back end.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.kernels import Layout, choose_backend, packed_width
from nhc_accel.method import smoothing
from nhc_accel.method.splits import SPLITS, spectral_split
from nhc_accel.method.tails import log_normal_two_sided
from nhc_accel.method.trace_test import fixed_groups_statistic
from nhc_accel.readers.input import InputNetworks, is_one_matrix
from nhc_accel.readers.opening import opened
from nhc_accel.rows.checking import checked_distances
from nhc_accel.rows.loading import load_binary
from nhc_accel.rows.memory_plan import Plan
from nhc_accel.support.checks import one_of, share, whole_number

_CONVENTIONS = {"paper": smoothing.nbs, "graphon": smoothing.nbs_like_graphon}


class TwoSampleResult(NamedTuple):
    statistic: float
    p_value: float
    log_p_value: float
    reject: bool
    """Whether the p-value is below alpha."""
    spread: float
    """The statistic's estimated standard deviation if the groups are one population."""


def _one_or_many(A: Any) -> InputNetworks:
    return opened([A] if is_one_matrix(A) else A)


def _backend_for(networks: InputNetworks, backend: str | None, device: Any) -> Backend:
    """With batches that fit the memory. None of these steps keeps rows or D."""
    shape = networks.m, networks.n
    chosen = choose_backend(backend, device, like=networks.like, shape=shape)
    return Plan(networks.m, Layout.undirected(networks.n), chosen, None).backend


def nbs(
    A: Any, *, convention: str = "paper", backend: str | None = None, device: Any = None
) -> Array:
    """Estimate the link probabilities of each 0/1 network by itself.

    This is neighbourhood smoothing (Zhang, Levina and Zhu 2017). The estimate is
    `P = (R + R^T) / 2`, where `R[i]` is the mean of A's rows over the nodes nearest to i.

    Takes time n^3 for each network.

    Args:
        A: one undirected 0/1 network, or a stack of them.
        convention: how neighbours are picked: as in the "paper", or as R's "graphon" 0.3.5 does.
        backend, device: as for `fit`.

    Returns:
        The probabilities in the shape of A, on the back end that did the work.

    Example:
        >>> P = np.full((40, 40), 0.5)
        >>> A = nhc_accel.simulation.from_tree({"": P}, cluster_size=1).adjacency[0]
        >>> estimate = nhc_accel.nbs(A)
        >>> bool(abs(estimate - P).mean() < abs(A - P).mean() / 2)
        True
    """
    smooth = _CONVENTIONS[one_of("convention", convention, _CONVENTIONS)]
    networks = _one_or_many(A)
    chosen = _backend_for(networks, backend, device)
    with chosen.activate():
        estimates = chosen.empty((networks.m, networks.n, networks.n))

        def fill(span: slice, rows: Array, backend: Backend) -> None:
            estimates[span, ...] = backend.kernels.unpack(smooth(rows, backend))

        load_binary(networks, chosen, fill)
    return estimates[0, ...] if is_one_matrix(A) else estimates


def _edge_sum(networks: InputNetworks, backend: Backend) -> Array:
    """The packed sum of 0/1 networks."""
    xp = backend.xp
    total = backend.zeros((packed_width(networks.n),), xp.int32)

    def add(span: slice, rows: Array, backend: Backend) -> None:
        total[...] += xp.sum(rows, axis=0, dtype=xp.int32)

    load_binary(networks, backend, add, parallel=False)
    return total


def mnbs(A: Any, *, backend: str | None = None, device: Any = None) -> Array:
    """Estimate the link probabilities that a group of 0/1 networks share.

    This is modified neighbourhood smoothing (Zhao, Chen and Lin 2019) of their sum.

    Takes time m n^2 + n^3.

    Args:
        A: the group's undirected 0/1 networks, or just one.
        backend, device: as for `fit`.

    Returns:
        The (n, n) probabilities, on the back end that did the work.

    Example:
        >>> P = np.full((40, 40), 0.3)
        >>> A = nhc_accel.simulation.from_tree({"": P}, cluster_size=10).adjacency
        >>> estimate = nhc_accel.mnbs(A)
        >>> estimate.shape, round(float(estimate.mean()), 1)
        ((40, 40), 0.3)
    """
    networks = _one_or_many(A)
    chosen = _backend_for(networks, backend, device)
    with chosen.activate():
        estimate = smoothing.mnbs(_edge_sum(networks, chosen), networks.m, chosen)
        return chosen.kernels.unpack(estimate[None, :])[0, ...]


def bipartition(
    D: Any,
    *,
    split: str = "distance",
    backend: str | None = None,
    device: Any = None,
    random_state: int = 0,
) -> np.ndarray:
    """Split networks in two, by the signs of an eigenvector of their distances.

    Takes time m^2 for each step of the eigen-solver, or m^3 where it solves in full.

    Args:
        D: the (m, m) distances between the networks.
        split: "distance" takes the eigenvector of D's smallest eigenvalue. "laplacian" takes that
            of the largest eigenvalue of `diag(D 1) - D`.
        backend, device: as for `fit`.
        random_state: seed for the eigen-solver's start.

    Returns:
        A NumPy 0 or 1 for each network. The first is on branch 0, as all are if D is zero.

    Example:
        >>> x = np.array([0.0, 1.0, 10.0, 11.0])
        >>> nhc_accel.bipartition(abs(x[:, None] - x)).tolist()
        [0, 0, 1, 1]
    """
    one_of("split", split, SPLITS)
    seed = whole_number("random_state", random_state, 0)
    chosen = choose_backend(backend, device, like=D)
    with chosen.activate():
        distances = checked_distances(D, chosen)
        if not to_host(chosen.xp.any(distances > 0)):
            return np.zeros(distances.shape[0], np.int64)
        return spectral_split(distances, split, chosen, seed=seed).astype(np.int64)


def two_sample_test(
    A0: Any, A1: Any, *, alpha: float | None = None, backend: str | None = None, device: Any = None
) -> TwoSampleResult:
    """Test whether two groups of 0/1 networks share their link probabilities.

    The statistic is `trace(Z^3) / sqrt(6)`, where Z is the standardised difference of the groups'
    mean networks. It is near standard normal if both groups share their link probabilities and were
    fixed in advance. On sparse networks and at hubs it varies more, so the p-value is the two-sided
    normal tail of `statistic / max(1, spread)`. `fit` divides by sqrt(15) instead, as published.

    Takes time m n^2 + n^3.

    Args:
        A0, A1: the two groups of undirected 0/1 networks, on the same nodes in the same order.
        alpha: the level, 1/n by default. It only sets `reject`.
        backend, device: as for `fit`.

    Returns:
        A TwoSampleResult, with `statistic`, `p_value`, `log_p_value`, `reject` and `spread`.

    Example:
        >>> A = nhc_accel.simulation.simulate(n=60, cluster_size=10).adjacency
        >>> nhc_accel.two_sample_test(A[:10], A[30:]).reject
        True
        >>> nhc_accel.two_sample_test(A[:5], A[5:10]).reject
        False
    """
    first = _one_or_many(A0)
    second = _one_or_many(A1)
    if first.n != second.n or (first.nodes and second.nodes and first.nodes != second.nodes):
        raise ValueError(
            f"A0 (on {first.n} nodes) and A1 (on {second.n}) must have the same nodes in the same "
            "order. Read both with the same read_networks(..., nodes=...)."
        )
    level = 1 / first.n if alpha is None else share("alpha", alpha)
    chosen = _backend_for(first, backend, device)
    with chosen.activate():
        sums = []
        for name, networks in (("A0", first), ("A1", second)):
            try:
                sums.append(_edge_sum(networks, chosen))
            except ValueError as error:
                raise ValueError(f"In {name}: {error}") from None
        statistic, spread = fixed_groups_statistic(chosen.xp.stack(sums), first.m, second.m, chosen)
    log_p = log_normal_two_sided(statistic / max(1.0, spread))
    return TwoSampleResult(statistic, math.exp(log_p), log_p, log_p < math.log(level), spread)
