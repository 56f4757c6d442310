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
from nhc_accel.execution.store import inner_products
from nhc_accel.intake.checking import checked, refuse_other_kinds
from nhc_accel.intake.loading import load
from nhc_accel.intake.preparation import SIGNED, Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import choose_backend
from nhc_accel.pipeline.record import FitRecord
from nhc_accel.result.means import ClusterSums
from nhc_accel.result.new_networks import node_orders, opened_alike
from nhc_accel.trees.tree import Decider

MatrixOfCluster = Callable[[int], np.ndarray]


def assign(
    raw: RawInput,
    preparation: Preparation,
    order: tuple[np.ndarray, np.ndarray],
    mean: MatrixOfCluster,
    profile: MatrixOfCluster,
    count: int,
    backend: Backend,
) -> np.ndarray:
    """For each network, the one of `count` clusters whose worst margin over a rival is best.

    `order` has the fitted position of each of the new networks' rows and columns.
    """
    layout = preparation.layout

    def packed(matrix_of: MatrixOfCluster, labels: slice) -> Array:
        matrices = np.stack([matrix_of(k)[np.ix_(*order)] for k in range(count)[labels]])
        return layout.pack(backend.asarray(matrices), backend)

    blocks = spans(count, backend.work_bytes // (32 * layout.side**2))
    scores, centres = np.empty((raw.m, count)), np.empty((count, count))
    for columns in blocks:
        profiles = packed(profile, columns)
        scores[:, columns], tallies = _products(raw, preparation, profiles, backend)
        for rows in blocks:
            centres[rows, columns] = to_host(packed(mean, rows) @ profiles.T)
    checked(raw, tallies, preparation)
    refuse_other_kinds(raw, tallies, preparation)
    leads = centres.diagonal()[:, None] - centres
    midpoints = (leads - leads.T) / 2
    worst = [(scores[:, [k]] - scores - midpoints[k]).min(axis=1) for k in range(count)]
    return np.argmax(worst, axis=0)


def _products(
    raw: RawInput, preparation: Preparation, profiles: Array, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """Each network's inner product with each profile, and the networks' tallies."""
    products = backend.empty((raw.m, profiles.shape[0]))

    def fill(span: slice, rows: Array, backend: Backend) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            products[span, :] = inner_products(profiles, rows, backend)[:, :-1]

    tallies = load([raw], preparation, backend, fill)
    return to_host(products), tallies


def predict(result: FitRecord, A: Any, backend: str | None, device: Any) -> np.ndarray:
    raw, preparation = opened_alike(result, A), result.preparation
    order, sums = node_orders(result, raw), ClusterSums(result, result.edge_sums)
    splits = (node for node in result.tree.values() if not node.is_leaf)
    by_edges = all(node.test in (Decider.GAP_IN_EDGES, Decider.WARD) for node in splits)
    smooths = result.options["smoother"] and preparation.weights != SIGNED and not by_edges
    chosen = choose_backend(backend, device, like=raw.like)
    with chosen.activate():
        profile = sums.smoothed_mean if smooths else sums.mean
        return assign(raw, preparation, order, sums.mean, profile, result.n_clusters, chosen)
