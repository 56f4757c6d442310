"""From times, as dates or numbers, to the whole steps that a series counts in."""

from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.design.series import Series
from nhc_accel.method.clusters import members_of
from nhc_accel.readers.names import dates_in
from nhc_accel.readers.networks import few

# In steps. It keeps a stray date from overflowing anything.
_LONGEST_GAP = 10**6


def moments_of(texts: list[str]) -> Any:
    """Values that sort in time order: from numbers, ISO dates, or dates with only one reading."""
    # As numbers, 20200131 and 20200201 would lie 70 steps apart.
    are_compact = all(len(text) == len("20200131") and text.isdecimal() for text in texts)
    if are_compact and (dated := dates_in(texts)):
        return dated[0]
    for parse in (pd.to_numeric, lambda x: pd.to_datetime(x, format="ISO8601", utc=True)):
        try:
            return np.asarray(parse(pd.Series(texts)))
        except ValueError:
            continue
    if dated := dates_in(texts):
        return dated[0]
    raise ValueError(
        f"ordered: {few(texts, 3)} are neither numbers nor dates with only one order. Write dates "
        "as 2020-01-31."
    )


def _are_dates(moments: Any) -> bool:
    return np.asarray(moments).dtype.kind in "OM"


def _as_numbers(moments: Any) -> np.ndarray:
    """Dates become seconds."""
    if not _are_dates(moments):
        return np.asarray(moments, np.float64)
    since_1970 = pd.to_datetime(pd.Series(moments), utc=True) - pd.Timestamp(0, tz="UTC")
    return since_1970.dt.total_seconds().to_numpy()


def _step_length(gaps: np.ndarray) -> float:
    """The mean of the gaps that are about the usual one, since months differ in length."""
    if not len(gaps):
        return 1.0
    usual = np.quantile(gaps, 0.5, method="lower")
    return float(gaps[np.abs(gaps - usual) <= usual / 4].mean()) or 1.0


def steps_of(moments: Any, recordings: np.ndarray) -> np.ndarray:
    """Each network's time in whole steps from the start of its recording. A gap takes several."""
    moments = _as_numbers(moments)
    steps = np.zeros(len(moments), np.int64)
    for members in members_of(recordings):
        order = members[np.argsort(moments[members], kind="stable")]
        gaps = np.diff(moments[order])
        steps[order[1:]] = np.cumsum(np.clip(np.rint(gaps / _step_length(gaps)), 1, _LONGEST_GAP))
    return steps


def _known_moments(times: list[str] | None, names: list[str] | None) -> Any:
    """From the times that were given, or else from dated names; None if there are neither."""
    if times is not None:
        return moments_of(times)
    dated = dates_in(names) if names else None
    return dated and dated[0]


def steps_after(
    series: Series, fitted_names: list[str], times: list[str] | None, names: list[str] | None
) -> np.ndarray | None:
    """The steps at which new networks come on the clock of one `series`; None if nothing says."""
    new = _known_moments(times, names)
    fitted = _known_moments(series.time_labels, fitted_names)
    if fitted is None:
        fitted = np.arange(len(fitted_names))
    if new is None and _are_dates(fitted) and names and any(dates_in([name]) for name in names):
        undated = [name for name in names if not dates_in([name])]
        raise ValueError(
            f"Some new networks have a date in their name, but {few(undated, 3)} do not. Rename "
            "those, or give all the times as ordered= (--ordered)."
        )
    if new is None or (times is None and not _are_dates(fitted)):
        return None
    if _are_dates(new) != _are_dates(fitted):
        kind = "dates" if _are_dates(fitted) else "numbers"
        raise ValueError(f"ordered: the fitted times are {kind}, so the new ones must be too.")
    fitted = np.sort(_as_numbers(fitted))
    past_the_end = (_as_numbers(new) - fitted[-1]) / _step_length(np.diff(fitted))
    return series.times.max() + np.rint(past_the_end).astype(np.int64)


def place_in(series: Series, names: list[str], time: str) -> float | None:
    """Where a time falls among the networks of one series, counted in time order from 0.

    None if the series has no such clock, or the time lies outside it.
    """
    fitted = _known_moments(series.time_labels, names)
    if fitted is None or series.recordings.any():
        return None
    try:
        moment = moments_of([time])
    except ValueError:
        return None
    if _are_dates(moment) != _are_dates(fitted):
        return None
    fitted = np.sort(_as_numbers(fitted))
    place = np.interp(_as_numbers(moment)[0], fitted, range(len(fitted)), np.nan, np.nan)
    return None if np.isnan(place) else float(place)
