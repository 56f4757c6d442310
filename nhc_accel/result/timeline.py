"""The clusters as runs in time. Unless the fit knew another order, time is the input's order."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nhc_accel.design.in_time import CutsInTime
from nhc_accel.design.series import Series
from nhc_accel.method.dependence import Dependence, first_of_each
from nhc_accel.rules.clustering import GRADIENT, GROUPS

if TYPE_CHECKING:
    import pandas

    from nhc_accel.result.hierarchy import Hierarchy


def series_of(result: "Hierarchy") -> Series:
    m = len(result.names)
    return result.study_design.series or Series(np.arange(m), np.zeros(m, np.int64))


def is_drift(result: "Hierarchy") -> bool:
    """Whether the clusters are stretches of a slow change, and not states that recur."""
    return result.structure == GRADIENT and isinstance(result.clustering.cuts, CutsInTime)


def distinct_states(result: "Hierarchy") -> np.ndarray:
    """The labels, if they are of distinct groups. The slices of a drift are one state."""
    return result.labels if result.structure == GROUPS else np.zeros_like(result.labels)


def dependence_of(result: "Hierarchy") -> Dependence:
    """The design's dependence, with the memory that a series shows within its states.

    That is the first lag at which networks of one state are as far apart as any two of it.
    """
    dependence = result.study_design.dependence
    of_sample = dependence.among(result.sample)
    if not of_sample.is_series:
        return dependence
    labels = distinct_states(result)[result.sample]
    squares = np.square(result.sample_distances, dtype=np.float64)
    are_alike = (labels[:, None] == labels) & ~np.eye(len(labels), dtype=bool)
    are_alike &= of_sample.recordings[:, None] == of_sample.recordings
    if not are_alike.any():
        return dependence
    at_lag = of_sample.variogram(squares, are_alike)
    is_as_far = at_lag >= squares[are_alike].mean()
    memory = int(is_as_far.argmax()) if is_as_far.any() else len(at_lag) - 1
    return replace(dependence, memory=max(memory, dependence.memory))


def runs_of(result: "Hierarchy") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each run of one cluster: its first network, its last, and its length."""
    series = series_of(result)
    order = series.order
    changes = np.flatnonzero(np.diff(result.labels[order])) + 1
    starts = np.union1d(series.starts, changes)
    sizes = np.diff(starts, append=len(order))
    return order[starts], order[starts + sizes - 1], sizes


def segments(result: "Hierarchy") -> "pandas.DataFrame":
    import pandas

    firsts, lasts, sizes = runs_of(result)
    series = series_of(result)
    m = len(result.names)
    times = np.array(series.time_labels or result.names, object)
    if not series.time_labels and result.names == list(map(str, range(m))):
        times = np.arange(m)
    columns = {
        "first": times[firsts],
        "last": times[lasts],
        "cluster": result.labels[firsts],
        "size": sizes,
    }
    if series.recording_names and len(set(series.recording_names)) > 1:
        columns["recording"] = np.array(series.recording_names, object)[firsts]
    return pandas.DataFrame(columns)


def transitions(result: "Hierarchy") -> "pandas.DataFrame":
    import pandas

    series = series_of(result)
    labels = result.labels[series.order]
    is_within_a_recording = np.diff(series.recordings[series.order]) == 0
    counts = np.zeros((result.n_clusters, result.n_clusters), np.int64)
    np.add.at(counts, (labels[:-1][is_within_a_recording], labels[1:][is_within_a_recording]), 1)
    return pandas.DataFrame(
        counts,
        index=pandas.RangeIndex(result.n_clusters, name="from"),
        columns=pandas.RangeIndex(result.n_clusters, name="to"),
    )


def dwell_times(result: "Hierarchy") -> "pandas.DataFrame":
    sizes = segments(result).groupby("cluster")["size"]
    table = sizes.agg(visits="size", mean="mean", longest="max", share="sum")
    return table.assign(share=table["share"] / len(result.names))


def has_recordings(result: "Hierarchy") -> bool:
    """Whether there are several recordings and several states, and so something to compare."""
    series = result.study_design.series
    return series is not None and bool(series.recordings.any()) and result.n_clusters > 1


def by_recording(result: "Hierarchy") -> "pandas.DataFrame":
    import pandas

    design = result.study_design
    if design.series is None:
        raise ValueError(
            "by_recording needs networks in time order. Fit with ordered=True (--ordered), and "
            "with subjects= (--subjects) if there are several recordings."
        )
    recordings = design.series.recordings
    firsts = first_of_each(recordings)
    starts_of_runs, _, sizes = runs_of(result)
    cells = recordings[starts_of_runs], result.labels[starts_of_runs]
    time_spent, visits = np.zeros((2, len(firsts), result.n_clusters), np.int64)
    np.add.at(time_spent, cells, sizes)
    np.add.at(visits, cells, 1)
    # A recording's first visit is no switch.
    switches = visits.copy()
    switches[np.arange(len(firsts)), result.labels[design.series.order[design.series.starts]]] -= 1

    names = design.series.recording_names
    index = [names[r] for r in firsts] if names else list(map(str, range(len(firsts))))
    columns: dict[str, Any] = {}
    if design.subjects is not None and design.subjects != names:
        columns["subject"] = [design.subjects[r] for r in firsts]
    by_state = {
        "share": time_spent / time_spent.sum(axis=1, keepdims=True),
        "stay": time_spent / np.where(visits > 0, visits, np.nan),
        "switches": switches,
    }
    for name, values in by_state.items():
        columns |= {f"{name}_{state}": values[:, state] for state in range(result.n_clusters)}
    columns["switches"] = switches.sum(axis=1)
    return pandas.DataFrame(columns, pandas.Index(index, name="recording"))


def measure_words(column: str) -> str:
    """A column of `by_recording`, in words."""
    name, _, state = column.partition("_")
    if not state:
        return "number of switches"
    words = {"share": "share of time in", "stay": "mean stay in", "switches": "switches to"}
    return f"{words[name]} cluster {state}"
