"""The order in time of some networks."""

from typing import NamedTuple

import numpy as np


class Series(NamedTuple):
    times: np.ndarray
    """Each network's rank in time."""
    recordings: np.ndarray
    """The number of each network's recording. Time runs only within one."""
    span: int = 1
    """Networks this many steps apart are the first to share no samples."""

    @property
    def order(self) -> np.ndarray:
        return np.lexsort((self.times, self.recordings))

    @property
    def starts(self) -> np.ndarray:
        """Where in `order` each recording begins."""
        return np.flatnonzero(np.diff(self.recordings[self.order], prepend=-1))

    def among(self, rows: np.ndarray) -> "Series":
        return Series(self.times[rows], self.recordings[rows], self.span)
