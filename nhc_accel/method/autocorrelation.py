"""The AR(1) process x[t] = rho x[t - 1] + e[t], whose e are its innovations; and periods.

`courses` is (networks, q), one recording after another and each in time order. Each column is a
process of its own.
"""

import numpy as np

# At 1 the process is a random walk, which has no variance to start from.
_MOST_PERSISTENT = 0.999
LONGEST_PERIOD = 30
# A lag is a period if networks that far apart are nearer, by this share, than at half that lag.
_LEAST_DIP = 0.05


def _autocorrelations(courses: np.ndarray, recordings: np.ndarray, lag: int) -> np.ndarray:
    """Of each column at this lag, for courses with a mean of zero in every recording."""
    is_within = recordings[lag:] == recordings[:-lag]
    products = is_within @ (courses[lag:] * courses[:-lag])
    return products / np.maximum(np.sum(courses**2, axis=0), 1e-300)


def persistence(courses: np.ndarray, recordings: np.ndarray, margin: float = 0) -> np.ndarray:
    """For each column, the larger of two estimates of rho, corrected for bias.

    One is its autocorrelation at lag 1. The other is the rho whose autocorrelations have the same
    sum as its own, while those are positive (Geyer 1992): so a slow wave under fast noise counts as
    slow. `margin` standard errors are added.
    """
    length = len(courses) / (recordings.max() + 1)
    at_lag_1 = _autocorrelations(courses, recordings, 1)
    total = np.zeros(courses.shape[1])
    is_positive = np.ones(courses.shape[1], bool)
    for lag in range(1, min(int(length), 1000)):
        at_lag = _autocorrelations(courses, recordings, lag)
        is_positive &= at_lag > 0
        if not is_positive.any():
            break
        total += at_lag * is_positive
    # An AR(1) process has the sum rho / (1 - rho).
    rho = np.maximum(at_lag_1, total / (1 + total))
    # Taking a mean from T values lowers rho by about (1 + 4 rho) / T (Marriott and Pope 1954).
    bias = (1 + 4 * rho) / length
    standard_error = np.sqrt(np.maximum(1 - rho**2, 0) / len(courses))
    return np.clip(rho + bias + margin * standard_error, 0, _MOST_PERSISTENT)


def innovations(courses: np.ndarray, starts: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """A recording's first value has no past, so it is only scaled (Prais and Winsten 1954)."""
    shocks = courses - rho * np.roll(courses, 1, axis=0)
    shocks[starts] = courses[starts] * np.sqrt(1 - rho**2)
    return shocks


def recoloured(shocks: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """The (copies, networks, q) courses that have these innovations.

    Each recording starts where the last one ended, which is as good a start as any.
    """
    from scipy.signal import lfilter

    courses = shocks.copy()
    courses[:, 0] /= np.sqrt(1 - rho**2)
    for column in np.flatnonzero(rho):
        courses[:, :, column] = lfilter([1], [1, -rho[column]], courses[:, :, column])
    return courses


def period_of(variogram: np.ndarray, least_dip: float = _LEAST_DIP) -> int:
    """The first lag at which the mean distance has a clear dip; 1 if there is none.

    Entry k of the `variogram` is for networks that are k steps apart.
    """
    for lag in range(2, min(LONGEST_PERIOD + 1, len(variogram) - 1)):
        is_minimum = variogram[lag] <= min(variogram[lag - 1], variogram[lag + 1])
        if is_minimum and variogram[lag] < (1 - least_dip) * variogram[lag // 2]:
            return lag
    return 1
