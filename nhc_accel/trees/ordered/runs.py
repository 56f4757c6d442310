"""Divisions of a course into runs, by the scatter that their means account for.

A division is its ascending borders, from 0 to the length. No run crosses a recording's start.
"""

import numpy as np

# Longer runs are cut, and joined again as one state.
_LONGEST_RUN = 1000


class Runs:
    def __init__(self, points: np.ndarray, starts: np.ndarray, least: int) -> None:
        self.size, self.least, self._ends = len(points), least, np.append(starts, len(points))
        self.starts = starts
        self._running = np.vstack([np.zeros(points.shape[1]), np.cumsum(points, axis=0)])

    def _gains(self, starts: np.ndarray, stop: int) -> np.ndarray:
        """Of the runs from each of `starts` to `stop`; minus infinity where there can be none."""
        sums, lengths = self._running[stop] - self._running[starts], stop - starts
        k = int(np.searchsorted(self._ends, stop))
        first, least = self._ends[k - 1], min(self.least, self._ends[k] - self._ends[k - 1])
        allowed = (starts >= first) & (lengths >= least)
        return np.where(allowed, np.vecdot(sums, sums) / np.maximum(lengths, 1), -np.inf)

    def means(self, borders: np.ndarray) -> np.ndarray:
        return np.diff(self._running[borders], axis=0) / np.diff(borders)[:, None]

    def worth_their_penalty(self, penalty: float) -> np.ndarray:
        """The best division if each run costs this much. Time is linear in the length."""
        best, previous = np.zeros(self.size + 1), np.zeros(self.size + 1, np.int64)
        for stop in range(1, self.size + 1):
            starts = np.arange(max(0, stop - max(_LONGEST_RUN, 2 * self.least)), stop)
            totals = best[starts] + self._gains(starts, stop)
            best[stop], previous[stop] = totals.max() - penalty, starts[totals.argmax()]
        borders = [self.size]
        while borders[-1]:
            borders.append(int(previous[borders[-1]]))
        return np.array(borders[::-1])

    def best_of_each_size(
        self, candidates: np.ndarray, most: int
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The best divisions with 0 to `most` borders inside recordings, and their gains."""
        gains = np.full((len(candidates),) * 2, -np.inf)
        for k in range(1, len(candidates)):
            gains[:k, k] = self._gains(candidates[:k], int(candidates[k]))
        steps: list[np.ndarray] = []
        best, divisions, totals = gains[0], [], []
        for count in range(1, len(self._ends) + most):
            if count >= len(self._ends) - 1 and np.isfinite(best[-1]):
                places = [len(candidates) - 1]
                for step in reversed(steps):
                    places.append(step[places[-1]])
                divisions.append(candidates[[0, *places[::-1]]])
                totals.append(best[-1])
            options = best[:, None] + gains
            steps.append(options.argmax(axis=0))
            best = options.max(axis=0)
        return divisions, np.array(totals)

    def best_border(self, start: int, stop: int) -> tuple[float, int]:
        """The gain from cutting one run in two, and where; minus infinity if it is too short."""
        borders = np.arange(start + self.least, stop - self.least + 1)
        if not len(borders):
            return -np.inf, start
        before, after = borders - start, stop - borders
        left, right = (
            self._running[borders] - self._running[start],
            self._running[stop] - self._running[borders],
        )
        apart = left / before[:, None] - right / after[:, None]
        gains = np.vecdot(apart, apart) * before * after / (stop - start)
        return float(gains.max()), int(borders[gains.argmax()])
