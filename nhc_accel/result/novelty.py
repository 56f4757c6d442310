"""`assign`: each new network's cluster, how far it lies from it, and whether it is of a new kind.

A network's remoteness is its distance from the nearest fitted network. It is novel if it is more
remote than nearly all of those are when they are held out, by the standard of its cluster. A result
that lacks its networks goes by the distances to the clusters' means.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nhc_accel.backends.backend import spans
from nhc_accel.constants import RATE_MARGIN, RESIDUAL_POWER
from nhc_accel.kernels import Tally, choose_backend
from nhc_accel.method.clusters import members_of
from nhc_accel.readers.networks import warn
from nhc_accel.result.held_out import HeldOut
from nhc_accel.result.means import ClusterSums
from nhc_accel.result.new_networks import NewNetworks
from nhc_accel.result.prediction import predicted_labels
from nhc_accel.result.sequel import Sequel, Totals, weight_ratios
from nhc_accel.result.timeline import is_drift, series_of
from nhc_accel.rows.checking import SUMMARIES, summaries
from nhc_accel.rows.preparation import Binary, Correlations, Signed

if TYPE_CHECKING:
    import pandas

    from nhc_accel.result.hierarchy import Hierarchy

FALSE_ALARM_RATE = 0.1
_CLEARLY_NEARER = 0.9
_PRIOR_NETWORKS = 4
# The usual distance among identical networks.
_ROUNDING = 1e-6


class _Remoteness(NamedTuple):
    of_new: np.ndarray
    of_fitted: Callable[[np.ndarray], np.ndarray]
    """From the networks that remain to each, as in `HeldOut.remaining`. NaN where none does."""
    kinds_of_new: np.ndarray
    kinds_of_fitted: np.ndarray
    """Each kind has its own usual remoteness. It is a cluster, or a point of a series' period."""


def assignments(new: NewNetworks, false_alarm_rate: float) -> "pandas.DataFrame":
    import pandas

    result = new.result
    held_out = HeldOut(result)
    labels = predicted_labels(new)
    to_own_mean = _new_to_own_mean(new, labels)
    sequel = new.sequel
    period = 1 if sequel is None else held_out.period
    if sequel is not None and not sequel.is_dated and len(labels) < period:
        # So few networks with no dates could be at any phase.
        period = 1
    if result.network_sums.has_each_network and held_out.squares.any():
        remoteness, sequel = _to_nearest_fitted(new, labels, held_out, period)
    else:
        of_fitted = partial(_fitted_to_own_mean, result, held_out)
        remoteness = _Remoteness(to_own_mean, of_fitted, labels, held_out.labels)

    scores = np.full(len(labels), np.nan)
    is_novel = np.zeros(len(labels), bool)
    for lead in [None] if sequel is None else np.unique(sequel.leads).tolist():
        members = np.arange(len(labels)) if sequel is None else sequel.leads == lead
        yardstick = remoteness.of_fitted(held_out.remaining(lead))
        if np.isfinite(yardstick).any():
            usual, limit = _standards(yardstick, remoteness, false_alarm_rate, sequel is not None)
            scores[members] = (remoteness.of_new / usual[remoteness.kinds_of_new])[members]
            is_novel[members] = scores[members] > limit
    _warn_of_too_few(held_out, false_alarm_rate)

    # An empty network is novel, unless empty ones were among the usual of the fit.
    if result.summaries is None or result.summaries[0, ~result.outliers].all():
        is_novel |= new.prepared.tallies[:, Tally.TOTAL] == 0
    columns = {"cluster": labels, "distance": to_own_mean, "is_novel": is_novel, "score": scores}
    if sequel is not None:
        columns |= _columns_on_weight(new, labels, sequel, period, false_alarm_rate)
    return pandas.DataFrame(columns, pandas.Index(new.names or range(len(labels)), name="network"))


def _standards(
    yardstick: np.ndarray, remoteness: _Remoteness, rate: float, is_monitor: bool
) -> tuple[np.ndarray, float]:
    """Each kind's usual remoteness, and the multiple of that beyond which a network is novel.

    The usual one is a geometric mean. That of a small kind is unsure, so it is shrunk towards the
    median of all. A monitor shrinks only the smallest, or quiet Sundays would raise its alarms.
    """
    count = 1 + max(remoteness.kinds_of_fitted.max(), remoteness.kinds_of_new.max())
    is_known = np.isfinite(yardstick)
    kinds = remoteness.kinds_of_fitted[is_known]
    logs = np.log(yardstick[is_known] + (1e-9 * yardstick[is_known].max() or _ROUNDING))
    sizes = np.bincount(kinds, minlength=count)
    prior = np.maximum(_PRIOR_NETWORKS - sizes, 0) if is_monitor else _PRIOR_NETWORKS
    usual = (np.bincount(kinds, logs, count) + prior * np.median(logs)) / (sizes + prior)
    return np.exp(usual), float(np.exp(np.quantile(logs - usual[kinds], 1 - RATE_MARGIN * rate)))


def _warn_of_too_few(held_out: HeldOut, rate: float) -> None:
    """Even the most remote of k independent units is passed by one in k + 1 new ones."""
    dependence = held_out.dependence
    count = dependence.n_units
    if count == 1:
        count = dependence.stretches.max() + 1
    if 1 / (count + 1) > 2 * rate:
        warn(
            f"The fit holds only {count} independent unit(s), such as networks, subjects or "
            f"stretches of time. That is too few to keep false alarms near {rate:.2g}, so the "
            "flags say little."
        )


def _columns_on_weight(
    new: NewNetworks, labels: np.ndarray, sequel: Sequel, period: int, rate: float
) -> dict[str, Any]:
    """The distances have the scale taken out. Signed weights have no total that means much."""
    result = new.result
    total = SUMMARIES.index("total weight")
    if result.summaries is None or not result.summaries[total].any():
        return {}
    if isinstance(result.preparer.preparation, Signed | Correlations):
        return {}
    steps = series_of(result).times
    kinds = steps % period, sequel.steps % period
    if period == 1 and not is_drift(result):
        kinds = result.labels, labels
    fitted = Totals(result.summaries[total], kinds[0])
    of_new = Totals(summaries(new.prepared.tallies, result.layout)[total], kinds[1])
    ratios, is_fall = weight_ratios(fitted, steps, of_new, sequel, RATE_MARGIN * rate)
    return {"weight_ratio": ratios, "weight_fell": is_fall}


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


def squares_to_fitted(new: NewNetworks) -> Iterator[tuple[slice, np.ndarray]]:
    """Spans of `result.sample`, each with the squared distances of the new networks to those."""
    result = new.result
    host = choose_backend()
    rows = result.preparer.adjusted(result.network_sums.store(host))
    for span in _blocks(new, len(result.sample)):
        block = np.asarray(rows.take(result.sample[span], host), np.float64)
        yield span, _squared_distances(new, block)


def _new_to_own_mean(new: NewNetworks, labels: np.ndarray) -> np.ndarray:
    sums = ClusterSums.as_fitted(new.result)
    clusters = range(new.result.n_clusters)
    squares = np.zeros(len(labels))
    for span in _blocks(new, len(clusters)):
        to_means = _squared_distances(new, sums.mean_rows(clusters[span]))
        members = np.flatnonzero((labels >= span.start) & (labels < span.stop))
        squares[members] = to_means[members, labels[members] - span.start]
    return np.sqrt(squares)


def _to_nearest_fitted(
    new: NewNetworks, labels: np.ndarray, held_out: HeldOut, period: int
) -> tuple[_Remoteness, Sequel | None]:
    """What follows a series that has a period is compared with the same phase of it alone, as
    Sundays with Sundays. If it has no dates, its steps are shifted to the phase that fits best.

    Networks far from the mean are far from each other too. So a distance is divided by the root
    of the geometric mean of the two networks' distances from the mean.
    """
    sequel = new.sequel
    phases = held_out.dependence.steps % period
    variance = held_out.squares.mean() / 2

    def damping(mean_squares: np.ndarray) -> np.ndarray:
        """Of a squared distance, from a network's mean squared distance to the fitted ones."""
        from_the_mean = np.maximum(mean_squares - variance, 2e-6 * variance + 1e-300)
        return from_the_mean ** (-RESIDUAL_POWER / 2)

    scales = damping(held_out.squares.mean(axis=1))
    # As for `scales`, a network's distance from itself is one of the m in its mean.
    from_others = _mean_where(held_out.squares_as_new, held_out.remaining(None))
    own_scales = damping(from_others * (1 - 1 / len(phases)))

    def of_fitted(remaining: np.ndarray) -> np.ndarray:
        is_compared = remaining & (phases[:, None] == phases)
        least = np.min(held_out.squares_as_new * scales, axis=1, where=is_compared, initial=np.inf)
        return np.where(np.isfinite(least), np.sqrt(least * own_scales), np.nan)

    to_phases = np.full((len(labels), period), np.inf)
    mean_squares = np.zeros(len(labels))
    for span, squares in squares_to_fitted(new):
        np.minimum.at(to_phases.T, phases[span], (squares * scales[span]).T)
        mean_squares += squares.sum(axis=1) / len(phases)
    to_phases = np.sqrt(to_phases * damping(mean_squares)[:, None])
    if sequel is None or period == 1:
        return _Remoteness(to_phases[:, 0], of_fitted, labels, held_out.labels), sequel

    # A phase that the series lacks, such as Sunday among working days, is compared with all.
    to_phases = np.where(np.isfinite(to_phases), to_phases, to_phases.min(axis=1, keepdims=True))
    each = np.arange(len(labels))
    if not sequel.is_dated:
        totals = [to_phases[each, (sequel.steps + shift) % period].sum() for shift in range(period)]
        # Working days are much alike, so only a clearly better fit shifts the networks.
        if min(totals) < _CLEARLY_NEARER * totals[0]:
            sequel = sequel._replace(steps=sequel.steps + int(np.argmin(totals)))
    own_phases = sequel.steps % period
    return _Remoteness(to_phases[each, own_phases], of_fitted, own_phases, phases), sequel


def _mean_where(values: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """Of each row's marked values; 0 if it has none."""
    return np.sum(values, axis=1, where=is_counted) / np.maximum(is_counted.sum(axis=1), 1)


def _fitted_to_own_mean(
    result: "Hierarchy", held_out: HeldOut, remaining: np.ndarray
) -> np.ndarray:
    """Each fitted network's distance to the mean of those of its cluster that remain to it.

    Where none does, it is the distance to the nearest that remains.
    """
    as_new = held_out.squares_as_new
    distances = np.sqrt(np.min(as_new, axis=1, where=remaining, initial=np.inf))
    preparer = result.preparer
    are_smoothed_edges = preparer.smoother is not None and isinstance(preparer.preparation, Binary)
    for label, members in enumerate(members_of(held_out.labels)):
        has_company = remaining[np.ix_(members, members)].any(axis=1)
        if not has_company.any():
            continue
        block = np.ix_(members[has_company], members)
        weights = remaining[block] / remaining[block].sum(axis=1, keepdims=True)
        # The mean squared distance to some networks, less their own variance.
        variances = np.vecdot(weights @ held_out.squares[np.ix_(members, members)], weights) / 2
        to_mean = np.sqrt(np.maximum(np.vecdot(as_new[block], weights) - variances, 0))
        if are_smoothed_edges:
            # D is between smoothed networks, but the scatter of 0/1 ones follows from their mean.
            size = len(members)
            mean = ClusterSums.as_fitted(result).mean_row(label)
            scatter = np.sqrt(mean @ (1 - mean)) * result.layout.distance_scale * size / (size - 1)
            to_mean *= scatter / max(np.sqrt(np.mean(to_mean**2)), 1e-300)
        distances[members[has_company]] = to_mean
    return np.where(np.isfinite(distances), distances, np.nan)
