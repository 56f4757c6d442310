"""Networks that resemble no others."""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import (
    ENOUGH_FOR_A_SPREAD,
    LEAST_SPREAD,
    SMALLEST_GROUP,
    TAIL_SHARE,
    UNUSUAL_SHARE,
    UNUSUAL_SPREADS,
)
from nhc_accel.maths.clusters import median_entry


def robust_spread(values: np.ndarray) -> float:
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def unusual_above(values: np.ndarray) -> float:
    usual = float(np.median(values))
    return usual + UNUSUAL_SPREADS * max(robust_spread(values), LEAST_SPREAD * usual)


def to_nearest(distances: Array, backend: Backend) -> np.ndarray:
    """Each network's distance to its nearest other."""
    xp, position = backend.xp, backend.arange(distances.shape[0])

    def of_strip(strip: slice) -> Array:
        others = xp.where(position[strip, None] == position, xp.inf, distances[strip, :])
        return xp.min(others, axis=1)

    return to_host(xp.concat(backend.map(of_strip, backend.strips(distances.shape[0]))))


def isolated(distances: Array, backend: Backend) -> np.ndarray:
    """The networks whose nearest is unusually far, and farther than two networks typically are."""
    if distances.shape[0] < SMALLEST_GROUP:
        return np.zeros(distances.shape[0], bool)
    nearest = to_nearest(distances, backend)
    far = nearest > unusual_above(nearest)
    if far.any():
        far &= nearest > median_entry(distances, backend)
    return far & (far.mean() <= UNUSUAL_SHARE)


def still_unusual(
    distances: Array, aside: np.ndarray, labels: np.ndarray, backend: Backend
) -> np.ndarray:
    """Which of those set `aside` are far from the rest even by the standard of their cluster."""
    outliers = np.zeros(len(aside), bool)
    if aside.any():
        nearest, (rows, rest) = to_nearest(distances, backend), map(np.flatnonzero, (aside, ~aside))
        to_rest = to_host(backend.xp.min(backend.kernels.gather(distances, rows, rest), axis=1))
        for r, distance in zip(rows, to_rest, strict=True):
            usual = nearest[~aside & (labels == labels[r])]
            usual = usual if len(usual) >= ENOUGH_FOR_A_SPREAD else nearest[~aside]
            outliers[r] = distance > unusual_above(usual)
    return outliers


def is_tail(difference: np.ndarray, mean: np.ndarray, noise: float) -> bool:
    """Whether a cluster that differs so from the `mean` of all is only a heavy tail of the noise.

    Networks that share one huge entry differ in that pair alone. Those that each have their own
    were scaled down by it, and so differ along the mean. `noise` is what the members' own
    scatter adds to the squared difference.
    """
    along = difference @ mean / max(mean @ mean, 1e-300)
    explained = along**2 * (mean @ mean) + np.abs(difference - along * mean).max() ** 2
    return bool(explained > TAIL_SHARE * (difference @ difference - noise))
