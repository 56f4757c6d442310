"""Assigns new networks to fitted clusters.

Between two clusters with means M and profiles P (the smoothed means), a network A goes to the
first if its margin <A - (M_1 + M_2) / 2, P_1 - P_2> is positive. The smoothed direction carries
little noise, and the raw midpoint none of the smoother's bias. With P = M this is the nearest mean.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.backends.backend import spans
from nhc_accel.kernels import choose_backend
from nhc_accel.result.means import ClusterSums
from nhc_accel.result.new_networks import NewNetworks
from nhc_accel.rows.preparation import Signed
from nhc_accel.rules.tree import Decider

if TYPE_CHECKING:
    from nhc_accel.result.hierarchy import Hierarchy

RowsOfClusters = Callable[[range], np.ndarray]
# Smoothed means may mislabel this share of the fitted networks, which lean to their own raw mean.
_MOST_MISLABELLED = 0.05
_OF_RAW_EDGES = Decider.GAP_IN_EDGES, Decider.GAP_IN_COMPONENTS, Decider.WARD


def predicted_labels(new: NewNetworks) -> np.ndarray:
    sums = ClusterSums.as_fitted(new.result)
    return _by_margins(new.products, sums, _profiles(new.result, sums), new.prepared.backend)


def _profiles(result: "Hierarchy", sums: ClusterSums) -> RowsOfClusters:
    """The smoothed means, if smoothing played a part in any split and keeps what it found."""
    preparer = result.preparer
    splits = [node for node in result.tree.values() if not node.is_leaf]
    went_by_edges = all(node.test in _OF_RAW_EDGES for node in splits)
    if went_by_edges or preparer.smoother is None or isinstance(preparer.preparation, Signed):
        return sums.mean_rows

    is_of_the_default = result.clustering.structure is not None
    if is_of_the_default and result.network_sums.has_each_network:
        backend = choose_backend()
        fitted = preparer.adjusted(result.network_sums.store(backend))
        products = partial(fitted.products, members=np.arange(fitted.shape[0]), backend=backend)
        labels = _by_margins(products, sums, sums.smoothed_rows, backend)
        if np.mean(labels != result.labels) > _MOST_MISLABELLED:
            return sums.mean_rows
    return sums.smoothed_rows


def _by_margins(
    products: Callable[[np.ndarray], np.ndarray],
    sums: ClusterSums,
    profiles: RowsOfClusters,
    backend: Backend,
) -> np.ndarray:
    """For each network, the cluster whose worst margin over a rival is best.

    `products(directions)` is as on `Rows`. Only a block of the clusters' rows is held at a time.
    """
    count = sums.result.n_clusters
    at_once = backend.work_bytes // (32 * sums.result.layout.width)
    blocks = [range(count)[span] for span in spans(count, at_once)]
    score_blocks = []
    mean_scores = np.empty((count, count))
    for block in blocks:
        directions = profiles(block)
        score_blocks.append(products(directions)[:, :-1])
        mean_scores[:, block] = np.vstack([sums.mean_rows(x) @ directions.T for x in blocks])

    # scores[r, k] is <A_r, P_k>, and mean_scores[j, k] is <M_j, P_k>.
    scores = np.hstack(score_blocks)
    # midpoints[k, j] is <(M_k + M_j) / 2, P_k - P_j>: the lead of k over j halfway between them.
    leads = mean_scores.diagonal()[:, None] - mean_scores
    midpoints = (leads - leads.T) / 2
    # The rivals of k include k itself, so a cluster that beats all others has a worst margin of 0.
    worst_margins = [(scores[:, [k]] - scores - midpoints[k]).min(axis=1) for k in range(count)]
    return np.argmax(worst_margins, axis=0)
