"""Whether a column of a table goes with something that was found in the networks."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from nhc_accel.constants import SMALLEST_GROUP
from nhc_accel.method.clusters import cluster_means
from nhc_accel.method.dependence import Dependence, first_of_each

LEVEL = 0.05
_BATCH = 100
_MOST_SHUFFLES = 2000
# Shuffling stops once this many shuffles have done as well (Besag and Clifford 1991).
_ENOUGH_AS_GOOD = 20
# Bounds on the work: the entries of the shuffled copies, at one time and in all.
_ENTRIES_AT_ONCE = 2**22
_MOST_ENTRIES = 2**24
_MOST_UNITS_TO_SHUFFLE = 1000
_FEW_UNITS = 12


class Association(NamedTuple):
    effect: float
    """The correlation with the column's ranks, or the correlation ratio over its categories. For
    the two sides of a split, that ratio is Cramér's V."""
    p_value: float


def basis_of(values: np.ndarray, categorical: bool) -> np.ndarray:
    """Orthonormal centred columns that span the categories' indicators, or the ranks."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    design = (
        np.eye(len(counts))[codes, 1:]
        if categorical
        else (np.cumsum(counts) - counts / 2)[codes, None]
    )
    return np.linalg.qr(design - design.mean(axis=0))[0]


def can_be_tested(values: np.ndarray, dependence: Dependence) -> bool:
    """The column must vary, and among enough units unless it varies in time."""
    if len(values) < SMALLEST_GROUP or (values == values[0]).all():
        return False
    varies_in_time = dependence.is_series and not dependence.is_constant_in_units(values)
    return varies_in_time or dependence.n_units >= SMALLEST_GROUP


def association(
    found: np.ndarray, values: np.ndarray, categorical: bool, dependence: Dependence
) -> Association | None:
    """For one number that was `found` for each network, such as its side of a split.

    It is NaN for networks that take no part. None if there is nothing to compare.
    """
    found = np.asarray(found, np.float64)
    takes_part = ~np.isnan(found)
    if not takes_part.any() or np.ptp(found[takes_part]) == 0:
        return None
    if not can_be_tested(values[takes_part], dependence.among(takes_part)):
        return None
    contrast = np.nan_to_num(found - found[takes_part].mean())
    basis = basis_of(values[takes_part], categorical)
    effect = float(np.linalg.norm(contrast[takes_part] @ basis) / np.linalg.norm(contrast))
    # A series is shuffled whole, since closing its gaps would turn a slow change into a jump.
    if not dependence.is_series or dependence.is_constant_in_units(values):
        contrast, values = contrast[takes_part], values[takes_part]
        dependence = dependence.among(takes_part)
    return Association(effect, p_value(contrast[:, None], values, categorical, dependence))


def p_value(
    points: np.ndarray, values: np.ndarray, categorical: bool, dependence: Dependence
) -> float:
    """For the share of the variation in (m, d) `points` that the column accounts for.

    The column is shuffled as `dependence` allows. If no shuffle does as well, the p-value is read
    from the scaled chi-square law that has the shuffles' mean and variance (Satterthwaite 1946).
    """
    before_centring = np.vdot(points, points)
    is_by_unit = dependence.is_constant_in_units(values)
    if is_by_unit:
        # A unit is one observation: its value, and the mean of its points.
        points = cluster_means(points, dependence.units)
        values = values[first_of_each(dependence.units)]
        dependence = Dependence.of_units(np.arange(len(values)))
    points = points - points.mean(axis=0)
    total = np.vdot(points, points)
    if total <= 1e-20 * before_centring:
        return 1.0
    basis = basis_of(values, categorical)
    size, q = basis.shape
    observed = np.sum((basis.T @ points) ** 2)

    # One number for each independent unit has a known law. Small p-values, and those of few units,
    # are checked all the same, since rare categories and small branches make that law too hopeful.
    by_law = None
    if is_by_unit and points.shape[1] == 1:
        by_law = float(chdtrc(q, (size - 1) * observed / total))
        if (by_law >= LEVEL and size > _FEW_UNITS) or size > _MOST_UNITS_TO_SHUFFLE:
            return by_law

    by_chance = _explained_by_chance(points, basis, observed, dependence)
    as_good = np.count_nonzero(by_chance >= observed * (1 - 1e-9))
    if by_law is not None:
        return max(by_law, as_good / len(by_chance))
    if as_good:
        return (as_good + 1) / (len(by_chance) + 1)
    scale = max(by_chance.var() / (2 * by_chance.mean() + 1e-300), 1e-300)
    return min(1 / (len(by_chance) + 1), float(chdtrc(by_chance.mean() / scale, observed / scale)))


def _explained_by_chance(
    points: np.ndarray, basis: np.ndarray, observed: float, dependence: Dependence
) -> np.ndarray:
    """The sum of squares that each shuffled copy of the `basis` accounts for."""
    generator = np.random.default_rng(0)
    at_once = int(np.clip(_ENTRIES_AT_ONCE // basis.size, 1, _BATCH))
    most = np.clip(_MOST_ENTRIES // basis.size, _BATCH, _MOST_SHUFFLES)
    explained = np.empty(0)
    while len(explained) < most and np.sum(explained >= observed * (1 - 1e-9)) < _ENOUGH_AS_GOOD:
        copies = dependence.shuffled(basis, at_once, generator)
        explained = np.append(explained, explained_by(copies, points))
    return explained


def explained_by(copies: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The sum of squares of `points` that each of (count, m, q) shuffled bases accounts for."""
    copies = copies - copies.mean(axis=1, keepdims=True)
    # A copy that is no permutation has columns of another length.
    squared_lengths = np.sum(copies**2, axis=1).mean(axis=1)
    sums = np.sum((points.T @ copies) ** 2, axis=(1, 2))
    return np.asarray(sums / np.maximum(squared_lengths, 1e-300))


def holm(p_values: np.ndarray) -> np.ndarray:
    order = np.argsort(p_values, kind="stable")
    adjusted = np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)
