"""The clusters as runs in time."""

from typing import TYPE_CHECKING

import numpy as np

from nhc_accel.pipeline.record import FitRecord
from nhc_accel.trees.series import Series

if TYPE_CHECKING:
    import pandas


def series_of(result: FitRecord) -> Series:
    """The order of the input, unless the fit knew another."""
    m = len(result.names)
    return result.study.series or Series(np.arange(m), np.zeros(m, np.int64))


def runs_of(result: FitRecord) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first and the last network of each run of one cluster, and its length."""
    series = series_of(result)
    order = series.order
    starts = np.union1d(series.starts, np.flatnonzero(np.diff(result.labels[order])) + 1)
    sizes = np.diff(starts, append=len(order))
    return order[starts], order[starts + sizes - 1], sizes


def segments(result: FitRecord) -> "pandas.DataFrame":
    import pandas

    (first, last, sizes), study = runs_of(result), result.study
    is_unnamed = not study.times and result.names == list(map(str, range(len(result.names))))
    when = (
        np.arange(len(result.names))
        if is_unnamed
        else np.array(study.times or result.names, object)
    )
    columns = {
        "first": when[first],
        "last": when[last],
        "cluster": result.labels[first],
        "size": sizes,
    }
    if study.recordings and len(set(study.recordings)) > 1:
        columns["recording"] = np.array(study.recordings, object)[first]
    return pandas.DataFrame(columns)


def transitions(result: FitRecord) -> "pandas.DataFrame":
    import pandas

    series, count = series_of(result), result.n_clusters
    labels, goes_on = result.labels[series.order], np.diff(series.recordings[series.order]) == 0
    steps = np.bincount((labels[:-1] * count + labels[1:])[goes_on], minlength=count**2)
    axes = (pandas.RangeIndex(count, name=name) for name in ("from", "to"))
    return pandas.DataFrame(steps.reshape(count, count), *axes)


def dwell_times(result: FitRecord) -> "pandas.DataFrame":
    found = (
        segments(result)
        .groupby("cluster")["size"]
        .agg(visits="size", mean="mean", longest="max", share="sum")
    )
    return found.assign(share=found["share"] / len(result.names))


def outlier_scores(result: FitRecord) -> np.ndarray:
    if result.scores is not None:
        return result.scores
    scores, D = np.full(len(result.names), np.nan), result.sample_distances
    # The first positive distance, since a copy says nothing of how usual a network is.
    nearest = np.array([row[row > 0].min(initial=row.max()) for row in D])
    scores[result.sample] = nearest / (np.median(nearest) or 1)
    return scores
