"""Networks that take no part in deciding the clusters: odd ones, copies, and garbled ones."""

from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Backend, to_host
from nhc_accel.constants import SMALLEST_GROUP, UNUSUAL_SHARE
from nhc_accel.maths.clusters import nearest_among
from nhc_accel.trees.assembly import Clustering
from nhc_accel.trees.interface import FitData
from nhc_accel.trees.outliers import isolated, to_nearest


class Aside(NamedTuple):
    kept: np.ndarray
    """The positions of the networks that decide."""
    copy_of: np.ndarray
    odd: np.ndarray
    garbled: np.ndarray


def set_aside(data: FitData, backend: Backend) -> Aside:
    """Each step looks only at what the last one left, so one more odd network changes nothing."""
    odd = np.zeros(data.size, bool) if data.odd is None or data.odd.all() else data.odd
    usual, copy_of, garbled = np.flatnonzero(~odd), np.arange(data.size), np.zeros_like(odd)
    copy_of[usual] = usual[_originals(data.among(usual, backend), backend)]
    distinct = usual[copy_of[usual] == usual]
    garbled[distinct] = _like_no_other(data.among(distinct, backend), backend)
    return Aside(distinct[~garbled[distinct]], copy_of, odd, garbled)


def _like_no_other(data: FitData, backend: Backend) -> np.ndarray:
    """The isolated networks that are farther from their nearest than any two usual ones are apart.

    Other isolated ones, such as the first month of a lockdown, are extremes that shape the tree.
    """
    distances, where = data.nearest_copy(backend)
    if (lone := isolated(distances, where)).any():
        usual = np.flatnonzero(~lone)
        widest = to_host(where.xp.max(where.kernels.gather(distances, usual, usual)))
        lone &= to_nearest(distances, where) > widest
    return lone


def _originals(data: FitData, backend: Backend) -> np.ndarray:
    """For a copy, the first network like it; for any other, itself.

    Many networks that are the same are a cluster, and where repeats are common they are data.
    """
    (distances, where), itself = data.nearest_copy(backend), np.arange(data.size)
    first = to_host(where.xp.argmin(distances, axis=1))
    is_copy = (first[first] == first) & (np.bincount(first)[first] < SMALLEST_GROUP)
    originals = np.where(is_copy, first, itself)
    are_few = np.count_nonzero(originals != itself) <= max(1, UNUSUAL_SHARE * data.size)
    return originals if are_few and len(set(first.tolist())) > 1 else itself


def with_those_aside(
    found: Clustering, aside: Aside, data: FitData, backend: Backend
) -> Clustering:
    """`found` is of the kept networks. Each of the others goes with its nearest among those."""
    if len(aside.kept) == data.size:
        return found
    (distances, where), stand_ins = data.nearest_copy(backend), np.arange(data.size)
    others = np.setdiff1d(stand_ins, aside.kept)
    stand_ins[others] = nearest_among(distances, others, aside.kept, where)
    outliers = np.zeros(data.size, bool)
    outliers[aside.kept] = False if found.outliers is None else found.outliers
    found = found.spread(np.searchsorted(aside.kept, stand_ins))

    return found._replace(
        outliers=(outliers | aside.garbled)[aside.copy_of] | aside.odd, copy_of=aside.copy_of
    )
