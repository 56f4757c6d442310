"""Divides a course into runs by least squares, with dynamic programming.

A division is its ascending borders, from 0 to the length. No run crosses a recording's start. The
gain of a run is the scatter that its mean accounts for: ||sum of its points||^2 / its length.
"""

import numpy as np

# Longer runs are cut, and joined again as one state.
_LONGEST_RUN = 1000


class Runs:
    """Attributes:
    size: the number of points.
    starts: where each recording begins.
    shortest: the least length of a run, unless its whole recording is shorter.
    """

    def __init__(self, points: np.ndarray, starts: np.ndarray, shortest: int) -> None:
        self.size = len(points)
        self.starts = starts
        self.shortest = shortest
        self._recording_borders = np.append(starts, len(points))
        self._sums_before = np.vstack([np.zeros(points.shape[1]), np.cumsum(points, axis=0)])

    def _gains(self, starts: np.ndarray, stop: int) -> np.ndarray:
        """Of the runs from each of `starts` to `stop`; minus infinity where there can be none."""
        sums = self._sums_before[stop] - self._sums_before[starts]
        lengths = stop - starts
        k = int(np.searchsorted(self._recording_borders, stop))
        recording_start, recording_stop = self._recording_borders[k - 1 : k + 1]
        shortest = min(self.shortest, recording_stop - recording_start)
        is_allowed = (starts >= recording_start) & (lengths >= shortest)
        return np.where(is_allowed, np.vecdot(sums, sums) / np.maximum(lengths, 1), -np.inf)

    def means(self, borders: np.ndarray) -> np.ndarray:
        """The mean point of each run of a division."""
        return np.diff(self._sums_before[borders], axis=0) / np.diff(borders)[:, None]

    def steps(self, reach: int) -> tuple[np.ndarray, np.ndarray]:
        """Each place that has `reach` points of one recording on both sides, and the squared
        distance between the means of those."""
        places = np.arange(reach, self.size - reach + 1)
        recordings = np.searchsorted(self.starts, [places - reach, places + reach - 1], "right")
        places = places[recordings[0] == recordings[1]]
        sums = self._sums_before
        differences = (sums[places + reach] - 2 * sums[places] + sums[places - reach]) / reach
        return places, np.vecdot(differences, differences)

    def best_with_penalty(self, penalty: float) -> np.ndarray:
        """The best division if each run costs `penalty`. Time is linear in the length."""
        longest = max(_LONGEST_RUN, 2 * self.shortest)
        # For the points before each stop: the best total, and where its last run starts.
        best = np.zeros(self.size + 1)
        last_start = np.zeros(self.size + 1, np.int64)
        for stop in range(1, self.size + 1):
            starts = np.arange(max(0, stop - longest), stop)
            totals = best[starts] + self._gains(starts, stop)
            best[stop] = totals.max() - penalty
            last_start[stop] = starts[totals.argmax()]
        borders = [self.size]
        while borders[-1] > 0:
            borders.append(int(last_start[borders[-1]]))
        return np.array(borders[::-1])

    def best_of_each_size(
        self, candidates: np.ndarray, most: int
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The best divisions with 0 to `most` borders inside recordings, and their total gains.

        Borders lie only at the ascending `candidates`, which include 0 and the length.
        """
        gains = np.full((len(candidates), len(candidates)), -np.inf)
        for k in range(1, len(candidates)):
            gains[:k, k] = self._gains(candidates[:k], int(candidates[k]))

        # best[k] is the best total of `count` runs that end at candidate k.
        best = gains[0]
        last_starts: list[np.ndarray] = []
        divisions = []
        totals = []
        recordings = len(self.starts)
        for count in range(1, recordings + most + 1):
            if count >= recordings and np.isfinite(best[-1]):
                borders = [len(candidates) - 1]
                for last_start in reversed(last_starts):
                    borders.append(last_start[borders[-1]])
                divisions.append(candidates[[0, *borders[::-1]]])
                totals.append(best[-1])
            with_one_more = best[:, None] + gains
            last_starts.append(with_one_more.argmax(axis=0))
            best = with_one_more.max(axis=0)
        return divisions, np.array(totals)

    def best_border(self, start: int, stop: int) -> tuple[float, int]:
        """The gain from cutting one run in two, and where; minus infinity if it is too short."""
        borders = np.arange(start + self.shortest, stop - self.shortest + 1)
        if not len(borders):
            return -np.inf, start
        before = borders - start
        after = stop - borders
        mean_before = (self._sums_before[borders] - self._sums_before[start]) / before[:, None]
        mean_after = (self._sums_before[stop] - self._sums_before[borders]) / after[:, None]
        difference = mean_before - mean_after
        gains = np.vecdot(difference, difference) * before * after / (stop - start)
        return float(gains.max()), int(borders[gains.argmax()])
