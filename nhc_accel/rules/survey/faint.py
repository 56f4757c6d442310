"""Runs the tests of the gap rule for the survey, and judges whether to believe them."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nhc_accel.backends import to_host
from nhc_accel.backends.backend import spans
from nhc_accel.constants import MARGIN_PER_NETWORK, MOST_MARGIN, SMALLEST_GROUP, TAIL_SIZE
from nhc_accel.method.clusters import block_means, members_of, nearest_among
from nhc_accel.method.outliers import is_tail
from nhc_accel.rules.clustering import Clustering
from nhc_accel.rules.gap import tested_clusters
from nhc_accel.rules.gap.model import ModelTest
from nhc_accel.rules.gap.search import Search
from nhc_accel.rules.gap.views import Cosines, cosines_of, views_of
from nhc_accel.rules.population import Population
from nhc_accel.rules.tree import StopReason, Verdict


def tree_of_the_tests(
    population: Population, cosines: Cosines | None, is_faint: bool
) -> tuple[Clustering | None, Verdict]:
    """The tests' clusters, or None if they do not stand; and the tests' verdict for that case."""
    views = views_of(cosines or cosines_of(population), population, by_position=False)
    search = Search(views, population, trusts_the_model=population.is_binary)
    tested = tested_clusters(search, joins_leaves=False)
    at_the_root = tested.verdicts[""]
    if len(tested.tree) == 1:
        return None, at_the_root

    too_faint = replace(at_the_root, split=False, stop_reason=StopReason.TOO_FAINT)
    if population.is_binary:
        stands = is_faint or model_holds(tested, search)
        return tested if stands else None, too_faint
    clustering = without_tails(tested, population)
    if clustering is None or not is_convincing(clustering, population.options.level):
        return None, too_faint
    return clustering, too_faint


def model_holds(tested: Clustering, search: Search) -> bool:
    """Whether most networks lie in clusters whose edges are independent, as in the paper."""
    fitting = sum(
        len(members)
        for members in members_of(tested.labels)
        if len(members) >= SMALLEST_GROUP
        and ModelTest(members, search.views, search.population).fits()
    )
    return 2 * fitting > search.population.size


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


def without_tails(tested: Clustering, population: Population) -> Clustering | None:
    """The members of clusters that are only heavy tails go with their nearest other network.

    None if the large clusters are tails too.
    """
    if population.only_distances or population.is_smoothed:
        return tested
    labels = tested.labels
    sizes = np.bincount(labels)
    is_small = sizes < max(TAIL_SIZE * sizes.max(), SMALLEST_GROUP)
    small = np.flatnonzero(is_small & (sizes > 1))
    large = np.flatnonzero(~is_small)
    if not len(small):
        return tested
    are_tails = _judge_of_tails(labels, population)
    small_tails = small[are_tails(small)]
    if not len(small_tails):
        return tested

    # Where most small clusters are tails, the others are too: they share a few heavy entries.
    tails_are_common = 2 * len(small_tails) >= len(small)
    # Among many networks, each pair has a cluster of those that are heavy there, and none is large.
    if tails_are_common and len(large) > 1 and 2 * are_tails(large).sum() > len(large):
        return None
    is_leaving = is_small[labels] if tails_are_common else np.isin(labels, small_tails)
    if is_leaving.all():
        return None

    distances, backend = population.working_distances()
    stand_ins = np.arange(population.size)
    stand_ins[is_leaving] = nearest_among(
        distances, np.flatnonzero(is_leaving), np.flatnonzero(~is_leaving), backend
    )
    clustering = tested.reindexed(stand_ins)
    # Two levels may have become the same.
    distinct_levels = {level.max(): level for level in clustering.levels or ()}
    return replace(clustering, outliers=tested.outliers, levels=list(distinct_levels.values()))


def _judge_of_tails(
    labels: np.ndarray, population: Population
) -> Callable[[np.ndarray], np.ndarray]:
    """A function that marks which of some clusters are tails. It reads only their networks."""
    rows = population.rows
    backend = population.backend
    sizes = np.bincount(labels)
    clusters = members_of(labels)
    distances, holder = population.working_distances()
    mean_squares = block_means(distances * distances, labels, holder).diagonal()
    # The variance of each cluster's mean, summed over the pairs of nodes.
    noises = mean_squares / (2 * population.layout.distance_scale**2 * np.maximum(sizes - 1, 1))
    mean = to_host(rows.sums([np.arange(population.size)], backend))[0] / population.size

    def are_tails(judged: np.ndarray) -> np.ndarray:
        verdicts = []
        for span in spans(len(judged), backend.batch_size(32 * len(mean))):
            sums = to_host(rows.sums([clusters[k] for k in judged[span]], backend))
            for k, total in zip(judged[span], sums, strict=True):
                verdicts.append(is_tail(total / sizes[k] - mean, mean, noises[k]))
        return np.array(verdicts, bool)

    return are_tails
