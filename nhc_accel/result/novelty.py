"""`assign`: each new network's cluster, how far it lies from it, and whether it is of a new kind.

A network is novel if it is farther from its nearest fitted network than nearly all of those are
from theirs, by the standard of its cluster. A result that lacks its networks goes by the distances
to the clusters' means. The fitted networks here are those of `result.sample`.
"""

from typing import TYPE_CHECKING

import numpy as np

from nhc_accel.backends.backend import spans
from nhc_accel.constants import NOVEL_QUANTILE, RESIDUAL_POWER, SMALLEST_GROUP
from nhc_accel.kernels import Tally, choose_backend
from nhc_accel.method.clusters import members_of
from nhc_accel.result.means import ClusterSums
from nhc_accel.result.new_networks import NewNetworks
from nhc_accel.result.prediction import predicted_labels
from nhc_accel.rows.measures import distances_among
from nhc_accel.rows.memory_plan import Plan
from nhc_accel.rows.preparation import Binary

if TYPE_CHECKING:
    import pandas

    from nhc_accel.result.hierarchy import Hierarchy


def assignments(new: NewNetworks) -> "pandas.DataFrame":
    import pandas

    result = new.result
    labels = predicted_labels(new)
    to_own_mean = _new_to_own_mean(new, labels)
    if result.network_sums.has_each_network:
        remoteness_of_fitted, remoteness = _to_nearest_fitted(new)
    else:
        remoteness_of_fitted = _fitted_to_own_mean(result)
        remoteness = to_own_mean
    is_novel = remoteness > _limits(remoteness_of_fitted, result.labels[result.sample])[labels]

    # An empty network is novel, unless empty ones were among the usual of the fit.
    if result.summaries is None or result.summaries[0, ~result.outliers].all():
        is_novel |= new.prepared.tallies[:, Tally.TOTAL] == 0
    index = pandas.Index(new.names or range(len(labels)), name="network")
    return pandas.DataFrame(
        {"cluster": labels, "distance": to_own_mean, "is_novel": is_novel}, index
    )


def _limits(remoteness: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each cluster, the remoteness beyond which a network is novel.

    It is the cluster's geometric mean, times one quantile of all the fitted networks' ratios to
    theirs. A small cluster's own mean is unsure, so it is shrunk towards the median of all.
    """
    logs = np.log(remoteness + 1e-9 * remoteness.max() + 1e-300)
    totals = np.bincount(labels, logs) + SMALLEST_GROUP * np.median(logs)
    usual = totals / (np.bincount(labels) + SMALLEST_GROUP)
    return np.exp(usual + np.quantile(logs - usual[labels], NOVEL_QUANTILE))


def _squared_distances(new: NewNetworks, rows: np.ndarray) -> np.ndarray:
    """From each new network to each of these rows of the result, on the scale of D."""
    products = new.products(rows)
    squares = products[:, -1:] - 2 * products[:, :-1] + np.vecdot(rows, rows)
    return np.maximum(squares, 0) * new.result.layout.distance_scale**2


def _blocks(new: NewNetworks, count: int) -> list[slice]:
    """Spans of `count` rows, as many at a time as can be compared with all the new networks."""
    prepared = new.prepared
    return spans(
        count, prepared.backend.work_bytes // (32 * (prepared.layout.width + prepared.size))
    )


def _new_to_own_mean(new: NewNetworks, labels: np.ndarray) -> np.ndarray:
    sums = ClusterSums.as_fitted(new.result)
    clusters = range(new.result.n_clusters)
    squares = np.zeros(len(labels))
    for span in _blocks(new, len(clusters)):
        to_means = _squared_distances(new, sums.mean_rows(clusters[span]))
        members = np.flatnonzero((labels >= span.start) & (labels < span.stop))
        squares[members] = to_means[members, labels[members] - span.start]
    return np.sqrt(squares)


def _to_nearest_fitted(new: NewNetworks) -> tuple[np.ndarray, np.ndarray]:
    """The distance to the nearest fitted network: of each other fitted one, and of each new one.

    Networks far from the mean are far from each other too. So a distance is divided by the root
    of the geometric mean of the two networks' distances from the mean.
    """
    result = new.result
    sample = result.sample
    host = choose_backend()
    store = result.network_sums.store(host)
    D = result.sample_distances
    if result.preparer.smoother is not None or "own_distances" in result.options:
        # New networks are compared as rows, so the fitted ones must be too.
        plan = Plan(len(sample), result.layout, host, None, square_entries=2 * len(sample) ** 2)
        D = distances_among(store.subset(sample, plan), result.layout, plan.backend)

    fitted_mean_squares = np.square(D, dtype=np.float64).mean(axis=1)
    variance = fitted_mean_squares.mean() / 2

    def damping(mean_squares: np.ndarray) -> np.ndarray:
        """From each one's mean squared distance to the fitted networks."""
        from_the_mean = np.maximum(mean_squares - variance, 2e-6 * variance + 1e-300)
        return from_the_mean ** (-RESIDUAL_POWER / 4)

    scales = damping(fitted_mean_squares)
    rows = result.preparer.adjusted(store)
    least_squares = np.full(new.prepared.size, np.inf)
    mean_squares = np.zeros(new.prepared.size)
    for span in _blocks(new, len(sample)):
        squares = _squared_distances(new, np.asarray(rows.take(sample[span], host), np.float64))
        least_squares = np.minimum(least_squares, (squares * scales[span] ** 2).min(axis=1))
        mean_squares += squares.sum(axis=1) / len(sample)
    return _to_nearest_other(D * scales) * scales, np.sqrt(least_squares) * damping(mean_squares)


def _to_nearest_other(D: np.ndarray) -> np.ndarray:
    second = min(1, len(D) - 1)
    return np.partition(D, second, axis=1)[:, second]


def _fitted_to_own_mean(result: "Hierarchy") -> np.ndarray:
    """Each fitted network's distance to the mean of the others in its cluster.

    For one that is alone, it is the distance to its nearest.
    """
    D = result.sample_distances
    distances = _to_nearest_other(D)
    preparer = result.preparer
    are_smoothed_edges = preparer.smoother is not None and isinstance(preparer.preparation, Binary)
    for label, members in enumerate(members_of(result.labels[result.sample])):
        size = len(members)
        if size == 1:
            continue
        squares = D[np.ix_(members, members)] ** 2
        to_mean = np.sqrt(np.maximum(squares.mean(axis=1) - squares.mean() / 2, 0))
        to_others = to_mean * size / (size - 1)
        if are_smoothed_edges:
            # D is between smoothed networks, but the scatter of 0/1 ones follows from their mean.
            mean = ClusterSums.as_fitted(result).mean_row(label)
            scatter = np.sqrt(mean @ (1 - mean)) * result.layout.distance_scale * size / (size - 1)
            to_others *= scatter / max(np.sqrt(np.mean(to_others**2)), 1e-300)
        distances[members] = to_others
    return distances
