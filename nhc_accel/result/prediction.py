"""Assigns new networks to fitted clusters.

Between two clusters with means M and profiles P (the smoothed means), a network A goes to the
first if <A - (M_1 + M_2) / 2, P_1 - P_2> is positive. The smoothed direction carries little
noise, and the raw midpoint none of the smoother's bias. With P = M this is the nearest mean.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.backends.backend import spans
from nhc_accel.intake.preparation import SIGNED
from nhc_accel.kernels import choose_backend
from nhc_accel.pipeline.record import FitRecord
from nhc_accel.pipeline.refitting import fitted_rows
from nhc_accel.result.means import ClusterSums
from nhc_accel.result.new_networks import NewNetworks, NewOptions, read_alike
from nhc_accel.trees.tree import Decider

RowsOfClusters = Callable[[range], np.ndarray]
# Smoothed means may mislabel this share of the fitted networks, which lean to their own raw mean.
_MOST_FORGOTTEN = 0.05


def predict(result: FitRecord, A: Any, options: NewOptions) -> np.ndarray:
    with read_alike(result, A, options) as new:
        return labels_of(new)


def labels_of(new: NewNetworks) -> np.ndarray:
    result, sums = new.result, ClusterSums.as_fitted(new.result)
    profiles = _profiles(result, sums)
    return _labels(new.products, sums.mean_rows, profiles, result, new.stored.plan.backend)


def _profiles(result: FitRecord, sums: ClusterSums) -> RowsOfClusters:
    """The smoothed means, if smoothing played a part in any split and keeps what it found."""
    splits = (node for node in result.tree.values() if not node.is_leaf)
    by_edges = all(node.test in (Decider.GAP_IN_EDGES, Decider.WARD) for node in splits)
    if by_edges or not result.options["smoother"] or result.preparation.weights == SIGNED:
        return sums.mean_rows
    backend = choose_backend()
    if result.judged_structure and (fitted := fitted_rows(result, backend)) is not None:
        products = partial(fitted.products, rows=np.arange(fitted.shape[0]), backend=backend)
        labels = _labels(products, sums.mean_rows, sums.smoothed_rows, result, backend)
        if np.mean(labels != result.labels) > _MOST_FORGOTTEN:
            return sums.mean_rows
    return sums.smoothed_rows


def _labels(
    products: Callable[[np.ndarray], np.ndarray],
    means: RowsOfClusters,
    profiles: RowsOfClusters,
    result: FitRecord,
    backend: Backend,
) -> np.ndarray:
    """For each network, the cluster whose worst margin over a rival is best."""
    count = result.n_clusters
    blocks = [
        range(count)[x] for x in spans(count, backend.work_bytes // (32 * result.layout.width))
    ]
    parts, centres = [], np.empty((count, count))
    for columns in blocks:
        directions = profiles(columns)
        parts.append(products(directions)[:, :-1])
        centres[:, columns] = np.vstack([means(rows) @ directions.T for rows in blocks])
    scores, leads = np.hstack(parts), centres.diagonal()[:, None] - centres
    midpoints = (leads - leads.T) / 2
    worst = [(scores[:, [k]] - scores - midpoints[k]).min(axis=1) for k in range(count)]
    return np.argmax(worst, axis=0)
