"""New networks that follow a fitted series: when they come, and what total weight to expect."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nhc_accel.options import Options
from nhc_accel.readers.input import InputNetworks
from nhc_accel.readers.networks import warn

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
    if early := np.count_nonzero(steps <= last_step):
        warn(
            f"{early} of the new networks do not come after the fitted series, and were judged as "
            "if they came next. Check their times, or pass ordered=False for another series."
        )
    return Sequel(steps, last_step, is_dated=True)


class Totals(NamedTuple):
    """The total weights of some networks."""

    values: np.ndarray
    kinds: np.ndarray
    """Only networks of one kind are compared, such as those of one weekday."""


def weight_ratios(
    fitted: Totals, fitted_steps: np.ndarray, new: Totals, sequel: Sequel, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each new total weight over the expected one, and whether that is a fall.

    A fall is a ratio that only this `share` of the fitted networks were below, when theirs were
    expected from as far back. Empty fitted networks take no part; there must be others.
    """
    import pandas as pd

    order = np.argsort(fitted_steps)
    order = order[fitted.values[order] > 0]
    steps, values, kinds = fitted_steps[order], fitted.values[order], fitted.kinds[order]

    def expected(of_kinds: np.ndarray, up_to: np.ndarray) -> np.ndarray:
        """The median of the latest few of each kind up to these steps; NaN if there are none."""
        medians = np.full(len(of_kinds), np.nan)
        for kind in np.unique(of_kinds):
            recent = pd.Series(values[kinds == kind]).rolling(_RECENT, min_periods=1).median()
            counts = np.searchsorted(steps[kinds == kind], up_to[of_kinds == kind], "right")
            medians[of_kinds == kind] = np.append(np.nan, recent)[counts]
        return medians

    baselines = expected(new.kinds, np.full(len(new.kinds), sequel.last_step))
    ratios = new.values / np.where(np.isnan(baselines), np.median(values), baselines)
    is_fall = ratios == 0
    for lead in np.unique(sequel.leads):
        earlier = values / expected(kinds, steps - min(lead, np.ptp(steps) // 2 + 1))
        earlier = earlier[np.isfinite(earlier)]
        if len(earlier):
            limit = min(1, np.quantile(earlier, share, method="lower"))
            is_fall |= (sequel.leads == lead) & (ratios < limit * (1 - 1e-9))
    return ratios, is_fall
