"""When the tests of the gap rule are to be believed."""

import math
from collections.abc import Callable

import numpy as np

from nhc_accel.backends import Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.constants import MARGIN_PER_NETWORK, MOST_MARGIN, SMALLEST_GROUP, TAIL_SIZE
from nhc_accel.maths.clusters import block_means, members_of, nearest_among
from nhc_accel.trees.assembly import Clustering
from nhc_accel.trees.gap.model import fits_the_model
from nhc_accel.trees.gap.views import Views
from nhc_accel.trees.interface import FitData
from nhc_accel.trees.outliers import is_tail


def is_convincing(tested: Clustering, alpha: float) -> bool:
    """Whether faint clusters of weights are to be believed on the tests alone.

    Real weights have skewed tails, in which the tests find small gaps that mean little. So a
    lopsided split needs more evidence.
    """
    for path, node in tested.tree.items():
        if not node.is_leaf:
            imbalance = abs(node.size - 2 * tested.tree[path + "0"].size)
            margin = min(MARGIN_PER_NETWORK * imbalance, MOST_MARGIN)
            if node.log_p_value < math.log(alpha) - margin:
                return True
    return False


def without_tails(tested: Clustering, data: FitData, backend: Backend) -> Clustering | None:
    """The members of clusters that are only heavy tails go with their nearest other network.

    None if the large clusters are tails too.
    """
    if data.only_distances or data.smoothed:
        return tested
    labels, sizes = tested.labels, np.bincount(tested.labels)
    is_small = sizes < max(TAIL_SIZE * sizes.max(), SMALLEST_GROUP)
    small, large = np.flatnonzero(is_small & (sizes > 1)), np.flatnonzero(~is_small)
    if not len(small):
        return tested
    are_tails = _tail_judge(labels, data, backend)
    small_tails = small[are_tails(small)]
    if not len(small_tails):
        return tested
    # Where most small clusters are tails, the others share a few heavy entries and not just one.
    are_common = 2 * len(small_tails) >= len(small)
    # Among many networks, each pair has a cluster of those that are heavy there, and none is large.
    if are_common and len(large) > 1 and 2 * are_tails(large).sum() > len(large):
        return None
    leaving = np.flatnonzero(is_small[labels] if are_common else np.isin(labels, small_tails))
    stand_ins = np.arange(data.size)
    if not len(staying := np.setdiff1d(stand_ins, leaving)):
        return None
    distances, where = data.nearest_copy(backend)
    stand_ins[leaving] = nearest_among(distances, leaving, staying, where)
    found = tested.spread(stand_ins)._replace(outliers=tested.outliers)
    return found._replace(levels=list({x.max(): x for x in found.levels or ()}.values()))


def _tail_judge(
    labels: np.ndarray, data: FitData, backend: Backend
) -> Callable[[np.ndarray], np.ndarray]:
    """A function that says which of some clusters are tails. It reads only their networks."""
    distances, where = data.nearest_copy(backend)
    sizes, clusters = np.bincount(labels), members_of(labels)
    within = block_means(distances * distances, labels, where).diagonal()
    noises = within / (2 * data.layout.distance_scale**2 * np.maximum(sizes - 1, 1))
    mean = to_host(data.edges.sums([np.arange(data.size)], backend))[0] / data.size

    def are_tails(judged: np.ndarray) -> np.ndarray:
        tails = []
        for span in spans(len(judged), backend.batch_size(32 * len(mean))):
            sums = to_host(data.edges.sums([clusters[k] for k in judged[span]], backend))
            for k, total in zip(judged[span], sums, strict=True):
                tails.append(is_tail(total / sizes[k] - mean, mean, noises[k]))
        return np.array(tails, bool)

    return are_tails


def model_holds(tested: Clustering, views: Views, data: FitData, backend: Backend) -> bool:
    """Whether most networks lie in clusters whose edges are independent, as in the paper."""
    fitting = sum(
        len(members)
        for members in members_of(tested.labels)
        if len(members) >= SMALLEST_GROUP and fits_the_model(members, views, data, backend)
    )
    return 2 * fitting > data.size
