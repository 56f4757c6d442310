"""Fills a network's gaps from the networks that are most like it on the pairs that they share.

The mean of all the networks would make those that lack the same nodes alike, and so a cluster.
"""

from typing import Any

import numpy as np

from nhc_accel.backends.backend import spans

# A tenth of the networks are donors, within these bounds: one is too noisy, and very many are the
# mean again.
_FEWEST_DONORS = 3
_MOST_DONORS = 10
_ENTRIES_AT_ONCE = 2**23


def from_similar(stack: Any, incomplete: np.ndarray) -> dict[int, np.ndarray]:
    """For each `incomplete` network, the values of its NaN entries, row by row.

    An entry that no network has becomes 0.
    """
    wanted = int(np.clip(len(stack) // 10, _FEWEST_DONORS, _MOST_DONORS))
    fills = {}
    for span in spans(len(incomplete), _ENTRIES_AT_ONCE // stack[0].size):
        own = np.array([np.ravel(stack[int(r)]) for r in incomplete[span]], np.float64)
        for r, row, cosines in zip(incomplete[span], own, _cosines(own, stack), strict=True):
            fills[int(r)] = _filled(row, stack, np.argsort(-cosines, kind="stable"), wanted)
    return fills


def _cosines(rows: np.ndarray, stack: Any) -> np.ndarray:
    """(rows, networks): the cosine over the entries that both have."""
    x, has_x = np.nan_to_num(rows), 1.0 * ~np.isnan(rows)
    cosines = np.empty((len(rows), len(stack)))
    for span in spans(len(stack), _ENTRIES_AT_ONCE // rows.shape[1]):
        others = np.asarray(stack[span], np.float64).reshape(-1, rows.shape[1])
        y, has_y = np.nan_to_num(others), 1.0 * ~np.isnan(others)
        norms = np.sqrt((x**2 @ has_y.T) * (has_x @ (y**2).T))
        cosines[:, span] = x @ y.T / np.where(norms > 0, norms, np.inf)
    return cosines


def _filled(row: np.ndarray, stack: Any, nearest_first: np.ndarray, wanted: int) -> np.ndarray:
    """Each gap gets the mean of the first donors that have it.

    A donor's counts are first scaled to this network's total on the entries that they share.
    """
    is_gap = np.isnan(row)
    are_counts = np.nanmin(row) >= 0 and np.nanmax(row) > 1
    totals, donors = np.zeros((2, is_gap.sum()))
    for s in nearest_first.tolist():
        other = np.asarray(stack[s], np.float64).ravel()
        gives = ~np.isnan(other[is_gap]) & (donors < wanted)
        is_shared = ~is_gap & ~np.isnan(other)
        scale = 1.0
        if are_counts and other[is_shared].sum() > 0:
            scale = row[is_shared].sum() / other[is_shared].sum()
        totals[gives] += scale * other[is_gap][gives]
        donors += gives
        if donors.min() >= wanted:
            break
    return totals / np.maximum(donors, 1)
