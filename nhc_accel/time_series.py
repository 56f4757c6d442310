"""From recordings of several channels to correlation networks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.backends.memory import MemoryLimitError, format_bytes, free_bytes, parse_bytes
from nhc_accel.kernels import choose_backend
from nhc_accel.readers.networks import LENGTH, MISSING_NODES, Networks, few
from nhc_accel.support.checks import one_of, whole_number

if TYPE_CHECKING:
    from nhc_accel.readers.request import Request
    from nhc_accel.readers.samples import Recording

_FEWEST_SAMPLES = 3
# A long weekend among working days is no break.
_BREAK_IN_STEPS = 10
READING_OPTIONS = (
    *("header", "separator", "decimal", "encoding", "key", "time"),
    *("drop_nodes", "other_nodes", "missing", "memory_limit"),
)


def from_time_series(
    x: Any,
    *,
    window: int | None = None,
    step: int | None = None,
    nodes: Sequence[Any] | None = None,
    backend: str | None = None,
    device: Any = None,
    time_axis: str | None = None,
    **reading: Any,
) -> Networks:
    """Make networks of the Pearson correlations between the channels of recordings.

    There is one network for each recording, or for each window of it. Windows remember their
    recording and their overlap, so `fit` takes them for a series. A clock among the columns is no
    channel, and names the windows.

    Takes time n^2 for each sample of each window.

    Args:
        x: a (time, channels) array or data frame; a list, dictionary or 3-D array of those; or a
            file, folder or pattern of them, as BIDS has in `*_timeseries.tsv`.
        window, step: in samples. By default windows do not overlap.
        nodes: picks the channels by name. If it has a name for each channel and none matches, it
            renames them in order.
        backend, device: as for `fit`. The networks stay there, as float32.
        time_axis: "columns" if each row is a channel; "rows" confirms the default.
        reading: as for `read_networks`: `header`, `separator`, `decimal`, `encoding`, `key`,
            `drop_nodes`, `other_nodes` and `memory_limit`. `time` names the clock, which an array
            has only if so told. `missing` says what to do where a channel is absent, is flat or has
            a gap; "drop-rows" leaves out the samples with gaps.

    Returns:
        Networks, whose `adjacency` is (m, n, n).

    Example:
        >>> x = np.random.default_rng(0).normal(size=(200, 5))
        >>> nhc_accel.from_time_series(x, window=50, step=10)
        Networks(16 networks on 5 nodes)
    """
    # The readers bring in pandas.
    from nhc_accel.readers.reading import checked_request, finished
    from nhc_accel.readers.recordings import read_recordings
    from nhc_accel.readers.repairs import wanted_nodes

    if window is None and step is not None:
        raise ValueError("step needs a window. Pass window= (--window) too.")
    size = None if window is None else whole_number("window", window, _FEWEST_SAMPLES)
    hop = size if step is None else whole_number("step", step, 1)
    if unknown := set(reading) - set(READING_OPTIONS):
        raise TypeError(f"from_time_series does not take the option {min(unknown)!r}.")
    if time_axis is not None:
        one_of("time_axis", time_axis, ("rows", "columns"))
    options = reading | {"nodes": nodes, "time_series": True, "time_axis": time_axis}
    request = checked_request(options)

    recordings, channels = read_recordings(x, request)
    is_wanted, _ = wanted_nodes(channels, None, request)
    channels = [name for name, wanted in zip(channels, is_wanted, strict=True) if wanted]
    chosen = choose_backend(backend, device, like=recordings[0].samples)
    with chosen.activate():
        recordings = [_on_channels(each, is_wanted, request) for each in recordings]
        starts = [_starts(each, size, hop) for each in recordings]
        _say_what_was_read(recordings, len(channels), request)
        for each in recordings if size else ():
            _tell_of_breaks(each, request)
        adjacency = _allocate(sum(map(len, starts)), len(channels), request, chosen)
        has_gaps = _write_correlations(
            adjacency, recordings, starts, size, channels, request, chosen
        )

    names, owners, lengths = [], [], []
    for recording, own_starts in zip(recordings, starts, strict=True):
        prefix = f"{recording.name} " if len(recordings) > 1 else ""
        names += _window_names(recording, own_starts, prefix) if size else [recording.name]
        owners += [recording.name] * len(own_starts)
        lengths += [size or recording.samples.shape[0]] * len(own_starts)
    networks = Networks(
        adjacency,
        names,
        channels,
        recordings=owners if size else None,
        overlap=math.ceil(size / hop) - 1 if size and hop else 0,
        measures={LENGTH: lengths},
    )
    if has_gaps:
        networks = _without_gaps(networks, request, chosen)
    return finished(networks, options, request)


def _on_channels(recording: "Recording", is_wanted: np.ndarray, request: "Request") -> "Recording":
    """With a column for each wanted channel. One that it lacks is all gaps."""
    assert recording.places is not None
    samples = recording.samples
    if not (is_wanted.all() and np.array_equal(recording.places, np.arange(len(is_wanted)))):
        samples = np.full((samples.shape[0], len(is_wanted)), np.nan)
        samples[:, recording.places] = to_host(recording.samples)
        samples = samples[:, is_wanted]
    clock, numbers = recording.clock, None
    if request.missing == "drop-rows":
        samples = to_host(samples)
        is_gap = ~np.isfinite(samples)
        is_whole = ~is_gap[:, ~is_gap.all(axis=0)].any(axis=1)
        if not is_whole.all():
            request.note(
                recording.where,
                "samples with a gap were left out, and those on either side were joined.",
            )
            numbers = np.flatnonzero(is_whole)
            samples, clock = samples[is_whole], None if clock is None else clock[is_whole]
    return replace(recording, samples=samples, clock=clock, sample_numbers=numbers)


def _starts(recording: "Recording", size: int | None, hop: int | None) -> np.ndarray:
    length, channels = recording.samples.shape
    if length < (size or _FEWEST_SAMPLES):
        raise ValueError(
            f"{recording.where} has {length} samples of {channels} channels, but each needs "
            f"{size or _FEWEST_SAMPLES} or more. Choose a shorter window, or leave it out. If each "
            "row is a channel, pass --time-axis columns (time_axis= in Python)."
        )
    return np.arange(0, length - (size or length) + 1, hop or 1)


def _say_what_was_read(recordings: list["Recording"], channels: int, request: "Request") -> None:
    lengths = [each.samples.shape[0] for each in recordings]
    extremes = " to ".join(dict.fromkeys(f"{x:,}" for x in (min(lengths), max(lengths))))
    request.inform(
        f"Read {len(recordings):,} recording(s) of {extremes} samples on {channels:,} channels."
    )


def _tell_of_breaks(recording: "Recording", request: "Request") -> None:
    if recording.clock is None:
        return
    steps = np.diff(recording.clock[~np.isnan(recording.clock)]).astype(float)
    if steps.any() and steps.max() > _BREAK_IN_STEPS * np.median(steps[steps != 0]) > 0:
        request.note(
            recording.where,
            f"the clock jumps after sample {steps.argmax() + 1:,}, and windows go on across that. "
            "To keep the parts apart, pass them as several recordings.",
        )


def _allocate(m: int, n: int, request: "Request", backend: Backend) -> Array:
    # One network's products are in float64.
    need = 4 * m * n * n + 32 * n * n
    limit = free_bytes(backend)
    if request.memory_limit is not None:
        limit = min(limit, parse_bytes(request.memory_limit))
    if need > limit:
        raise MemoryLimitError(
            f"{m:,} correlation matrices of {n:,} channels would take {format_bytes(need)}, but "
            f"there is room for {format_bytes(limit)}. Take a longer step or fewer channels, or "
            "raise memory_limit. If each row is a channel, pass --time-axis columns."
        )
    return backend.empty((m, n, n), backend.xp.float32)


def _write_correlations(
    adjacency: Array,
    recordings: list["Recording"],
    starts: list[np.ndarray],
    size: int | None,
    channels: list[str],
    request: "Request",
    backend: Backend,
) -> bool:
    """A missing channel's are NaN. Returns whether any channel is missing."""
    n = len(channels)
    done = 0
    has_gaps = False
    for recording, own_starts in zip(recordings, starts, strict=True):
        series = backend.asarray(recording.samples, backend.real)
        length = size or series.shape[0]
        is_missing = np.zeros(n, bool)
        for span in spans(len(own_starts), backend.batch_size(32 * n * (n + length))):
            found, are_missing = _correlations(series, own_starts[span], length, backend)
            adjacency[done + span.start : done + span.stop, ...] = found
            is_missing |= are_missing
        done += len(own_starts)
        if is_missing.any():
            _tell_of_missing(recording, np.array(channels, object), is_missing, request)
            has_gaps = True
    return has_gaps


def _tell_of_missing(
    recording: "Recording", channels: np.ndarray, is_missing: np.ndarray, request: "Request"
) -> None:
    from nhc_accel.readers.numbers import WAYS_TO_FILL

    is_gap = ~np.isfinite(to_host(recording.samples))
    has_some_gaps = is_missing & is_gap.any(axis=0) & ~is_gap.all(axis=0)
    first_gap = is_gap[:, has_some_gaps].any(axis=1).argmax() + 1
    by_cause = {
        "are absent or empty": is_missing & is_gap.all(axis=0),
        "do not vary": is_missing & ~is_gap.any(axis=0),
        f"have gaps, from sample {first_gap}": has_some_gaps,
    }
    problem = "; ".join(
        f"{mask.sum()} of {len(channels)} channels {cause} ({few(channels[mask].tolist())})"
        for cause, mask in by_cause.items()
        if mask.any()
    )
    if request.missing in ("error", "drop-rows"):
        by_samples = "\n  --missing drop-rows" if has_some_gaps.any() else ""
        raise ValueError(f"{recording.where}: {problem}. {WAYS_TO_FILL}{by_samples}")
    request.note(recording.where, f"{problem}.")


def _without_gaps(networks: Networks, request: "Request", backend: Backend) -> Networks:
    """The reader of networks settles what is missing, on the host."""
    from nhc_accel.readers.repairs import apply_missing_rule
    from nhc_accel.readers.request import Stack

    matrices = to_host(networks.adjacency)
    if request.missing == "zero":
        request.note("", "Missing channels were given no correlations.")
        counts = (np.isnan(matrices).sum(axis=2) == matrices.shape[1] - 1).sum(axis=1).tolist()
        networks = replace(networks, measures=(networks.measures or {}) | {MISSING_NODES: counts})
    stack = apply_missing_rule(
        Stack(matrices, networks.names, networks.nodes), "The recordings", request
    )
    kept = np.flatnonzero(np.isin(networks.names, stack.names or [])).tolist()
    filled = np.array([stack.matrices[r] for r in range(len(kept))], np.float32)
    measures = {
        name: [values[r] for r in kept] for name, values in (networks.measures or {}).items()
    }
    return replace(
        networks,
        adjacency=backend.asarray(np.nan_to_num(filled)),
        names=stack.names or [],
        nodes=stack.nodes or [],
        recordings=networks.recordings and [networks.recordings[r] for r in kept],
        measures=measures | (stack.measures or {}),
    )


def _window_names(recording: "Recording", starts: np.ndarray, prefix: str) -> list[str]:
    """By the clock at each one's first sample, if that tells them apart; else by that sample."""
    clock = recording.clock
    is_known = clock is not None and not np.isnan(clock[starts]).any()
    if is_known and len(np.unique(clock[starts])) == len(starts):
        if clock.dtype.kind != "M":
            return [f"{prefix}t{time:.12g}" for time in clock[starts]]
        units = ("D", "m", "s", "ms", "us", "ns")
        unit = next(x for x in units if (clock[starts].astype(f"M8[{x}]") == clock[starts]).all())
        return [prefix + str(time) for time in clock[starts].astype(f"M8[{unit}]")]
    numbers = recording.sample_numbers
    if numbers is None:
        numbers = np.arange(recording.samples.shape[0])
    digits = len(str(numbers[-1] + 1))
    return [f"{prefix}t{start:0{digits}}" for start in numbers[starts]]


def _correlations(
    series: Array, starts: np.ndarray, length: int, backend: Backend
) -> tuple[Array, np.ndarray]:
    """Of the windows at `starts`; and a mask of the channels that any of them misses."""
    xp = backend.xp
    samples = backend.asarray((starts[:, None] + np.arange(length)).ravel())
    windows = xp.reshape(xp.take(series, samples, axis=0), (len(starts), length, -1))
    is_whole = xp.all(xp.isfinite(windows), axis=1, keepdims=True)
    windows = xp.where(is_whole, windows, 0.0)
    # From the first sample, so that a constant channel is exactly 0.
    windows = windows - windows[:, :1, :]
    windows -= xp.mean(windows, axis=1, keepdims=True)
    norms = xp.sqrt(xp.sum(windows * windows, axis=1, keepdims=True))
    varies = norms > 0
    windows /= xp.where(varies, norms, 1.0)
    found = xp.where(varies & varies.mT, windows.mT @ windows, xp.nan)
    found = xp.where(backend.eye(series.shape[1], xp.bool), 1.0, found)
    return xp.astype(found, xp.float32), ~to_host(xp.all(varies, axis=(0, 1)))
