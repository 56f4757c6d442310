"""`assign`: each new network's cluster, how far it lies from it, and whether it is of a new kind.

A network is novel if it is farther from its nearest fitted network than nearly all of those are
from theirs, by the standard of its cluster. A result that lacks its networks goes by the distances
to the clusters' means.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from nhc_accel.backends.backend import spans
from nhc_accel.constants import NOVEL_QUANTILE, RESIDUAL_POWER, SMALLEST_GROUP
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.kernels import Tally, choose_backend
from nhc_accel.maths.clusters import members_of
from nhc_accel.maths.distances import packed_distances
from nhc_accel.pipeline.record import FitRecord
from nhc_accel.pipeline.refitting import fitted_rows
from nhc_accel.result.means import ClusterSums
from nhc_accel.result.new_networks import NewNetworks, NewOptions, read_alike
from nhc_accel.result.prediction import labels_of

if TYPE_CHECKING:
    import pandas


def assign(result: FitRecord, A: Any, options: NewOptions) -> "pandas.DataFrame":
    import pandas

    with read_alike(result, A, options) as new:
        labels = labels_of(new)
        distances = _to_own_mean(new, labels)
        if (rows := fitted_rows(result, choose_backend())) is None:
            fitted, found = _fitted_to_own_mean(result), distances
        else:
            fitted, found = _to_nearest(new, rows)
    # A small cluster's own standard is unsure, so it leans on that of all.
    logs, of_fitted = np.log(fitted + 1e-9 * fitted.max() + 1e-300), result.labels[result.sample]
    totals = np.bincount(of_fitted, logs) + SMALLEST_GROUP * np.median(logs)
    usual = totals / (np.bincount(of_fitted) + SMALLEST_GROUP)
    is_novel = found > np.exp(usual[labels] + np.quantile(logs - usual[of_fitted], NOVEL_QUANTILE))
    if result.summaries is None or result.summaries[0, ~result.outliers].all():
        is_novel |= new.tallies[:, Tally.NONZERO] == 0
    columns = {"cluster": labels, "distance": distances, "is_novel": is_novel}
    return pandas.DataFrame(
        columns, pandas.Index(new.raw.names or range(new.raw.m), name="network")
    )


def _squares(new: NewNetworks, rows: np.ndarray) -> np.ndarray:
    """From each new network to each of these fitted rows, on the scale of D."""
    found = new.products(rows)
    squares = found[:, -1:] - 2 * found[:, :-1] + np.vecdot(rows, rows)
    return np.maximum(squares, 0) * new.result.layout.distance_scale**2


def _blocks(new: NewNetworks, count: int) -> list[slice]:
    return spans(
        count, new.stored.plan.backend.work_bytes // (32 * (new.stored.layout.width + new.raw.m))
    )


def _to_own_mean(new: NewNetworks, labels: np.ndarray) -> np.ndarray:
    sums, count, squares = (
        ClusterSums.as_fitted(new.result),
        new.result.n_clusters,
        np.zeros(len(labels)),
    )
    for span in _blocks(new, count):
        rows = np.flatnonzero((labels >= span.start) & (labels < span.stop))
        squares[rows] = _squares(new, sums.mean_rows(range(count)[span]))[
            rows, labels[rows] - span.start
        ]
    return np.sqrt(squares)


def _to_nearest(new: NewNetworks, rows: RowStore) -> tuple[np.ndarray, np.ndarray]:
    """Of the networks of `result.sample` among themselves, and of the new ones to those.

    Networks far from the mean are far from each other too, so distances are damped by that.
    """
    result, host, squares = new.result, choose_backend(), np.full(new.raw.m, np.inf)
    sample, D = result.sample, result.sample_distances
    if result.options["smoother"] or "own_distances" in result.options:
        plan = Plan(len(sample), result.layout, host, None)
        D = packed_distances(rows.subset(sample, plan), result.layout, plan.backend)
    to_all = np.square(D, dtype=np.float64).mean(axis=1)
    least, to_fitted = 1e-6 * to_all.mean() + 1e-300, np.zeros(new.raw.m)

    def damping(mean_squares: np.ndarray) -> np.ndarray:
        return np.maximum(mean_squares - to_all.mean() / 2, least) ** (-RESIDUAL_POWER / 4)

    scales = damping(to_all)
    for span in _blocks(new, len(sample)):
        block = _squares(new, np.asarray(rows.sums(list(sample[span, None]), host), np.float64))
        squares = np.minimum(squares, (block * scales[span] ** 2).min(axis=1))
        to_fitted += block.sum(axis=1) / len(sample)
    return _to_nearest_other(D * scales) * scales, np.sqrt(squares) * damping(to_fitted)


def _to_nearest_other(D: np.ndarray) -> np.ndarray:
    second = min(1, len(D) - 1)
    return np.partition(D, second, axis=1)[:, second]


def _fitted_to_own_mean(result: FitRecord) -> np.ndarray:
    """Of the networks of `result.sample`, each to the mean of the others in its cluster."""
    D, labels = result.sample_distances, result.labels[result.sample]
    found, sums = _to_nearest_other(D), ClusterSums.as_fitted(result)
    for label, members in enumerate(members_of(labels)):
        if (size := len(members)) > 1:
            squares = D[np.ix_(members, members)] ** 2
            found[members] = (
                np.sqrt(np.maximum(squares.mean(axis=1) - squares.mean() / 2, 0))
                * size
                / (size - 1)
            )
        if size > 1 and result.options["smoother"] and result.preparation.dtype.kind == "u":
            # D is between smoothed networks, but the scatter of 0/1 ones follows from their mean.
            mean = sums.mean_row(label)
            scatter = np.sqrt(mean @ (1 - mean)) * result.layout.distance_scale * size / (size - 1)
            found[members] *= scatter / max(np.sqrt(np.mean(found[members] ** 2)), 1e-300)
    return found
