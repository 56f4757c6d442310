"""Which columns of a recording tell the time, and so are no channels."""

import re
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.readers.judging import columns_called
from nhc_accel.readers.names import date_readings
from nhc_accel.readers.networks import few
from nhc_accel.readers.request import Request, option
from nhc_accel.readers.roles import is_index_name, squeezed, words_of
from nhc_accel.readers.table import cell_text

_CLOCK_WORDS = {
    *("time", "t", "tr", "volume", "frame", "sample"),
    *("seconds", "sec", "ms", "timestamp", "date"),
}
_PLAINLY_CLOCKS = ("time", "seconds", "timestamp")
READ_AS_ONE = "was read as one recording. If it holds several, pass a list or a dictionary of them."


def find_clocks(
    where: str, values: np.ndarray, texts: dict[int, list[str]], titles: list[str], request: Request
) -> dict[int, np.ndarray]:
    """By position: the columns of dates, and of numbers that tell the time."""
    if request.time is False or len(values) < 3:
        return {}
    clocks = {k: dates for k in texts if (dates := _as_dates(texts[k])) is not None}
    if request.time is not None:
        called = columns_called(request.time, titles)
        if not called or (called[0] in texts and called[0] not in clocks):
            raise ValueError(
                f"{where} has no column {request.time!r} of dates or numbers; its columns are "
                f"{few(titles, 12)}. Name one with {option('time', 'COLUMN')}."
            )
        return clocks | {called[0]: clocks.get(called[0], values[:, called[0]])}

    never_falls = ~(np.diff(values, axis=0) < 0).any(axis=0)
    for k in np.flatnonzero(never_falls).tolist():
        if _is_clock(titles[k], values[:, k]):
            clocks[k] = values[:, k]
        elif _is_a_staircase(values[:, k]) and titles[k] not in request.drop_nodes:
            request.note(
                where,
                f"{titles[k] or k + 1!r} rises in steps, like the number of an epoch or a subject, "
                f"but was kept as a channel, and the table {READ_AS_ONE}",
            )
    for k, title in enumerate(titles):
        is_settled = k in clocks or k in texts or title in request.drop_nodes
        if title.casefold() in _PLAINLY_CLOCKS and not is_settled:
            request.note(
                where,
                f"{title!r} does not rise, and was kept as a channel. If it is none, name it with "
                "--time or --drop-nodes (time= or drop_nodes= in Python).",
            )
    return clocks


def naming_clock(clocks: dict[int, np.ndarray], titles: list[str], request: Request) -> Any:
    """The one that was asked for; else dates; else any that is more than a count of the samples."""
    if clocks and request.time is not None:
        return clocks[columns_called(request.time, titles)[0]]
    telling = [x for x in clocks.values() if x.dtype.kind == "M" or _is_more_than_a_count(x)]
    return max(telling, key=lambda x: x.dtype.kind == "M", default=None)


def levels_that_may_be_clocks(index: pd.Index, request: Request) -> list[int]:
    """An index is never a channel, so only these of its levels become columns."""
    if request.time is False or len(index) < 3:
        return []
    return [k for k in range(index.nlevels) if _may_be_a_clock(index.get_level_values(k), request)]


def _may_be_a_clock(level: pd.Index, request: Request) -> bool:
    if isinstance(level, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    if level.name is None:
        return False
    if level.dtype.kind not in "iuf":
        return True
    if request.time is not None:
        return bool(columns_called(request.time, [cell_text(level.name)]))
    return _is_clock(cell_text(level.name), level.to_numpy(float))


def _is_clock(title: str, column: np.ndarray) -> bool:
    """One that is named so may have gaps and repeats. Any other must be evenly spaced."""
    steps = np.diff(column[np.isfinite(column)])
    if len(steps) < 2 or steps.min() < 0 or steps.max() == 0:
        return False
    words = {squeezed(title), *words_of(title)}
    if title and (is_index_name(title) or words & _CLOCK_WORDS):
        return True
    return bool(np.ptp(steps) <= 0.02 * steps.mean())


def _is_a_staircase(column: np.ndarray) -> bool:
    return bool(not (column % 1).any() and 1 < len(np.unique(column)) <= len(column) / 3)


def _is_more_than_a_count(numbers: np.ndarray) -> bool:
    return bool(numbers[0] not in (0, 1) or (np.diff(numbers) != 1).any())


def _as_dates(texts: list[str]) -> np.ndarray | None:
    """None unless they are dates, and rise in some reading."""
    if not re.search(r"\d[-/.: ]\w", texts[0]):
        return None
    iso = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).tz_localize(None)
    readings = [iso] if iso.notna().all() else list(map(pd.to_datetime, date_readings(texts)))
    rising = [reading for reading in readings if reading.is_monotonic_increasing]
    # Read the wrong way round, days that follow each other lie months apart.
    return min(rising, key=lambda x: x[-1] - x[0]).to_numpy() if rising else None
