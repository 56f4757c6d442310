"""Assigns new networks to fitted clusters.

Between two clusters with means M and profiles P (the smoothed means), a network A goes to the
first if <A - (M_1 + M_2) / 2, P_1 - P_2> is positive. The smoothed direction carries little
noise, and the raw midpoint none of the smoother's bias. With P = M this is the nearest mean.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.execution.batches import for_each_batch
from nhc_accel.intake.gate import Gate
from nhc_accel.intake.networks import few
from nhc_accel.intake.preparation import AS_GIVEN, BINARY, RANKS, SCALED
from nhc_accel.intake.raw import RawInput
from nhc_accel.intake.transforms import binarize, rank_transform


def assign(
    gate: Gate,
    order: np.ndarray,
    mean: Callable[[int], np.ndarray],
    profile: Callable[[int], np.ndarray],
    count: int,
    backend: Backend,
) -> np.ndarray:
    """For each network, the one of `count` clusters whose worst margin over a rival is best."""
    n = len(order)

    def packed(matrix_of: Any, labels: slice) -> Array:
        matrices = np.stack([matrix_of(k)[np.ix_(order, order)] for k in range(count)[labels]])
        return backend.kernels.pack(backend.asarray(matrices))

    blocks = spans(count, backend.work_bytes // (32 * n * n))
    scores, centres = np.empty((gate.raw.m, count)), np.empty((count, count))
    for columns in blocks:
        profiles = packed(profile, columns)
        scores[:, columns] = _products(gate, profiles, backend)
        for rows in blocks:
            centres[rows, columns] = to_host(packed(mean, rows) @ profiles.T)
    leads = centres.diagonal()[:, None] - centres
    midpoints = (leads - leads.T) / 2
    worst = [(scores[:, [k]] - scores - midpoints[k]).min(axis=1) for k in range(count)]
    return np.argmax(worst, axis=0)


def _products(gate: Gate, profiles: Array, backend: Backend) -> np.ndarray:
    m, n = gate.raw.m, gate.raw.n
    products = backend.empty((m, profiles.shape[0]))

    def fill(span: slice, backend: Backend) -> None:
        edges = backend.asarray(gate.load(span, backend), backend.real)
        products[span, :] = edges @ profiles.T

    for_each_batch(fill, m, n, backend)
    return to_host(products)


def node_order(raw: RawInput, nodes: list[str], by_name: bool) -> np.ndarray:
    """The fitted position of each of the new networks' nodes."""
    if by_name and raw.nodes is not None:
        if unmatched := sorted(set(nodes) ^ set(raw.nodes)):
            raise ValueError(
                f"The new networks and the fitted ones do not share the nodes {few(unmatched)}. "
                "Read them with read_networks(..., nodes=result.nodes) to pad missing ones."
            )
        position = {node: k for k, node in enumerate(nodes)}
        return np.array([position[node] for node in raw.nodes])
    if raw.n != len(nodes):
        raise ValueError(
            f"The new networks have {raw.n} nodes but the fitted ones have {len(nodes)}. "
            "Pass networks on the same nodes."
        )
    return np.arange(len(nodes))


def prepared_alike(
    A: Any, options: dict[str, Any], largest_mean: float | None
) -> tuple[RawInput, str]:
    """The new networks after the transform that the fitted ones had, and the gate's preparation.

    `largest_mean` is the heaviest pair of any cluster's mean; None for 0/1 networks.
    """
    raw = RawInput(A)
    preparation = options.get("weights", BINARY if largest_mean is None else AS_GIVEN)
    if preparation in SCALED:
        return raw, preparation
    if preparation == RANKS or options.get("rank"):
        return RawInput(rank_transform(A)), AS_GIVEN
    # The command line records its threshold.
    cut = {key: options[key] for key in ("quantile", "threshold", "density") if key in options}
    if not cut and largest_mean is None:
        return raw, preparation
    networks = (raw.host_batch(slice(r, r + 1))[0] for r in range(raw.m))
    pairs = (network[~np.eye(raw.n, dtype=bool)] for network in networks)
    if cut:
        binary = all(np.isin(weights, (0, 1)).all() for weights in pairs)
        return raw if binary else RawInput(binarize(A, **cut)), preparation
    # A result of format 1 does not say whether its weights were ranks, but their size does.
    if "weights" not in options and (largest_mean or 0) <= 1 < max(x.max() for x in pairs):
        raise ValueError(
            "The new networks have weights above 1, and the fitted ones look like ranks. Prepare "
            "them in the same way, as with rank_transform."
        )
    return raw, preparation
