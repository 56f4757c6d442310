"""New networks that follow a fitted series: when they come, and what total weight to expect."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nhc_accel.method.autocorrelation import LONGEST_PERIOD, period_of
from nhc_accel.options import Options
from nhc_accel.readers.input import InputNetworks

if TYPE_CHECKING:
    from nhc_accel.result.hierarchy import Hierarchy

# The expected total weight is the median of this many of the latest like networks.
_RECENT = 4


class Sequel(NamedTuple):
    steps: np.ndarray
    """Each new network's time, in the steps of the fitted series."""
    last_step: int
    """Of the fitted series."""
    is_dated: bool
    """False if the networks are only taken to come next, one step after another."""

    @property
    def leads(self) -> np.ndarray:
        """How many steps past the end each comes, rounded up to 1, 2, 3, 4, 6, 8, 12, 16, ..."""
        leads = np.maximum(self.steps - self.last_step, 1)
        half_octave = 2 ** np.maximum(np.floor(np.log2(leads)).astype(np.int64) - 1, 0)
        return -(-leads // half_octave) * half_octave


def sequel_of(result: "Hierarchy", networks: InputNetworks, options: Options) -> Sequel | None:
    """None unless the fit was of one series, and the networks go on from it.

    They are taken to, unless they are windows, which are of a recording of their own.
    """
    series = result.study_design.series
    is_asked_for = options.ordered is not None and options.ordered is not False
    if series is None or series.recordings.any():
        if is_asked_for:
            raise ValueError(
                "ordered says when new networks follow the fitted series, but the fit was not of "
                "one series. Leave out `ordered` (--ordered)."
            )
        return None
    if options.ordered is False or (networks.recordings and not is_asked_for):
        return None

    # This brings in pandas, which `assign` needs in any case.
    from nhc_accel.design.clock import steps_after
    from nhc_accel.design.known_values import KnownValues

    last_step = int(series.times.max())
    times = KnownValues(networks, options.metadata, options.metadata_id).times(options.ordered)
    steps = steps_after(series, result.names, times, networks.names)
    if steps is None:
        return Sequel(last_step + 1 + np.arange(networks.m), last_step, is_dated=False)
    return Sequel(steps, last_step, is_dated=True)


def weight_ratios(
    fitted_steps: np.ndarray,
    fitted_totals: np.ndarray,
    sequel: Sequel,
    totals: np.ndarray,
    share: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each new total weight over the expected one, and whether that is a fall.

    A fall is a ratio that only this `share` of the fitted networks were below, when theirs were
    expected from as far back. If the totals have a period, the same point of it is compared.
    """
    order = np.argsort(fitted_steps)
    steps = fitted_steps[order]
    # An empty network has a very low weight, and not one of minus infinity.
    floor = 1e-6 * fitted_totals.max() + 1e-300
    logs = np.log(np.maximum(fitted_totals[order], floor))

    def at(wanted: np.ndarray) -> np.ndarray:
        """The fitted log totals at these steps; NaN where the series has none."""
        places = np.minimum(np.searchsorted(steps, wanted), len(steps) - 1)
        return np.where(steps[places] == wanted, logs[places], np.nan)

    def expected(of_steps: np.ndarray, leads: np.ndarray | int) -> np.ndarray:
        latest = of_steps - period * -(-leads // period)
        return _median_of_known(at(latest[:, None] - period * np.arange(_RECENT)))

    lags = np.arange(min(LONGEST_PERIOD + 1, len(steps) // 4))
    period = period_of(_mean_of_known(np.abs(at(steps + lags[:, None]) - logs)))
    exact_leads = np.maximum(sequel.steps - sequel.last_step, 1)
    baselines = expected(sequel.steps, exact_leads)
    baselines = np.where(np.isnan(baselines), np.median(logs), baselines)
    changes = np.log(np.maximum(totals, floor)) - baselines

    is_fall = np.zeros(len(totals), bool)
    for lead in np.unique(sequel.leads):
        earlier = logs - expected(steps, min(int(lead), np.ptp(steps) // 2 + 1))
        earlier = earlier[np.isfinite(earlier)]
        if len(earlier):
            limit = min(0, np.quantile(earlier, share, method="lower"))
            is_fall |= (sequel.leads == lead) & (changes < limit - 1e-9)
    return np.exp(changes), is_fall


def _median_of_known(values: np.ndarray) -> np.ndarray:
    """Of each row; NaN, with no warning, for one that has only NaN."""
    return np.ma.median(np.ma.masked_invalid(values), axis=1).filled(np.nan)


def _mean_of_known(values: np.ndarray) -> np.ndarray:
    return np.ma.masked_invalid(values).mean(axis=1).filled(np.nan)
