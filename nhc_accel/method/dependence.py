"""Which networks are independent, and the two things that every p-value and verdict needs of that:
to hold a unit out, and to shuffle in a way that keeps the dependence.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nhc_accel.constants import SMALLEST_GROUP
from nhc_accel.method.autocorrelation import innovations, persistence, recoloured
from nhc_accel.method.clusters import cluster_means, intersection, numbered


@dataclass(frozen=True, eq=False)
class Dependence:
    """Networks lie in recordings, and recordings in units. The arrays have an entry for each.

    Outside a series, each network is a recording of its own.
    """

    units: np.ndarray
    """From 0. A unit is a subject, or else a recording. Different units are independent."""
    recordings: np.ndarray
    """From 0."""
    steps: np.ndarray
    """The time within the recording, in whole steps."""
    memory: int = 1
    """Networks of one recording are as good as independent once they are this many steps apart."""

    @classmethod
    def of_units(cls, units: np.ndarray) -> "Dependence":
        """For networks in no order."""
        return cls(numbered(units), np.arange(len(units)), np.zeros(len(units), np.int64))

    def among(self, members: np.ndarray) -> "Dependence":
        """Of these networks alone, which may be given as a mask."""
        units, recordings = numbered(self.units[members]), numbered(self.recordings[members])
        return replace(self, units=units, recordings=recordings, steps=self.steps[members])

    @property
    def n_units(self) -> int:
        return int(self.units.max()) + 1

    @property
    def is_series(self) -> bool:
        return bool(self.recordings.max() + 1 < len(self.recordings))

    def is_constant_in_units(self, values: np.ndarray) -> bool:
        """Whether each unit has one value, as a subject has one diagnosis."""
        return bool((values == values[first_of_each(self.units)][self.units]).all())

    # To hold out.

    @cached_property
    def stretches(self) -> np.ndarray:
        """Numbers the parts that are held out whole: the units or, if a series has too few of
        those, the stretches of time that are as long as its memory."""
        if self.n_units >= SMALLEST_GROUP or not self.is_series:
            return self.units
        return intersection(self.recordings, numbered(self.steps // self.memory))

    def are_independent(self) -> np.ndarray:
        """(m, m): row r marks the networks that remain when r is held out with all its kin.

        Where there is only one unit, its recordings and distant times are the nearest to that.
        """
        if self.n_units > 1:
            return self.units[:, None] != self.units
        are_distant = np.abs(self.steps[:, None] - self.steps) >= self.memory
        return are_distant | (self.recordings[:, None] != self.recordings)

    def subsample(self, share: float, generator: np.random.Generator) -> np.ndarray:
        """The positions of the networks in this share of the `stretches`."""
        count = self.stretches.max() + 1
        drawn = generator.choice(count, max(1, round(share * count)), replace=False)
        return np.flatnonzero(np.isin(self.stretches, drawn))

    # To shuffle.

    def shuffled(
        self, values: np.ndarray, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        """(count, m, q): copies of (m, q) `values` that depend on each other as those do, and on
        nothing else. For independent networks they are permutations.

        A value is its unit's mean, plus its recording's offset from that, plus a course in time.
        Units swap their means, the recordings of a unit swap their offsets, and each course is
        drawn again with the same autocorrelation.
        """
        of_units = cluster_means(values, self.units)
        swaps = _swaps(np.zeros(self.n_units, np.int64), count, generator)
        copies = of_units[swaps[:, self.units]]
        if self.is_constant_in_units(values):
            return copies

        of_recordings = cluster_means(values, self.recordings)
        unit_of_recording = self.units[first_of_each(self.recordings)]
        offsets = of_recordings - of_units[unit_of_recording]
        copies += offsets[_swaps(unit_of_recording, count, generator)[:, self.recordings]]
        if self.is_series:
            courses = values - of_recordings[self.recordings]
            order = self._in_time_order
            # Too low an autocorrelation would give false alarms, and too high a one does not.
            rho = persistence(courses[order], self.recordings[order], margin=1)
            copies += self.shuffled_in_time(courses, rho, count, generator)
        return copies

    def with_signs_flipped(
        self, values: np.ndarray, count: int, generator: np.random.Generator
    ) -> np.ndarray:
        """(count, m, q): each unit's `values` change sign as a whole, or stay, with equal chances.

        That keeps any dependence within units, but needs many of them.
        """
        signs = generator.choice([-1.0, 1.0], (count, self.n_units))
        return signs[:, self.units, None] * values

    def shuffled_in_time(
        self,
        courses: np.ndarray,
        rho: np.ndarray,
        count: int,
        generator: np.random.Generator,
    ) -> np.ndarray:
        """(count, m, q): each recording's AR(1) innovations are permuted, and then summed up again.

        Like the (m, q) `courses`, each copy has a mean of zero in every recording.
        """
        order = self._in_time_order
        recordings = self.recordings[order]
        starts = first_of_each(recordings)
        shocks = innovations(courses[order], starts, rho)
        in_order = recoloured(shocks[_swaps(recordings, count, generator)], rho)
        means = np.add.reduceat(in_order, starts, axis=1) / np.bincount(recordings)[:, None]
        copies = np.empty_like(in_order)
        copies[:, order] = in_order - means[:, recordings]
        return copies

    @cached_property
    def _in_time_order(self) -> np.ndarray:
        return np.lexsort((self.steps, self.recordings))

    # How distance grows with time.

    def variogram(self, distances: np.ndarray, is_counted: np.ndarray | bool = True) -> np.ndarray:
        """Entry k is the mean of the (m, m) `distances` between networks of a recording that are k
        steps apart; NaN where there are none. It ends at a third of the longest recording."""
        lags = self.steps[:, None] - self.steps
        longest = math.ceil(min(np.ptp(self.steps), 2**20) / 3)
        is_counted = is_counted & (self.recordings[:, None] == self.recordings)
        is_counted = is_counted & (lags > 0) & (lags <= longest)
        totals = np.bincount(lags[is_counted], distances[is_counted], longest + 1)
        counts = np.bincount(lags[is_counted], minlength=longest + 1)
        return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan)


def first_of_each(labels: np.ndarray) -> np.ndarray:
    """The first position of each label."""
    return np.unique(labels, return_index=True)[1]


def _swaps(groups: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """(count, len(groups)): permutations of the positions that keep each within its group."""
    swaps = np.empty((count, len(groups)), np.int64)
    drawn = np.argsort(groups + generator.random(swaps.shape), axis=1)
    swaps[:, np.argsort(groups, kind="stable")] = drawn
    return swaps
