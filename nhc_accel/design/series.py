"""The order in time of some networks."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Series:
    """One or several recordings. Time runs only within one."""

    times: np.ndarray
    """Each network's time within its recording, in whole steps."""
    recordings: np.ndarray
    """The number of each network's recording."""
    span: int = 1
    """Networks this many steps apart are the first to share no samples."""
    time_labels: list[str] | None = None
    """The times as they were given, if they are not the networks' names or positions."""
    recording_names: list[str] | None = None

    @property
    def order(self) -> np.ndarray:
        """The networks' positions, one recording after another, each in time order."""
        return np.lexsort((self.times, self.recordings))

    @property
    def starts(self) -> np.ndarray:
        """Where in `order` each recording begins."""
        return np.flatnonzero(np.diff(self.recordings[self.order], prepend=-1))

    def among(self, members: np.ndarray) -> "Series":
        """The series of these networks alone, without the labels and names."""
        return Series(self.times[members], self.recordings[members], self.span)
