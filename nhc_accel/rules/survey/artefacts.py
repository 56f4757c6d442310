"""Faint clusters that are no kinds of network, though a test finds them.

    a tail      its members happen to be heavy in the same pair of nodes, or are only noisier
    loose       its members are far from the others, but also from each other, as failed scans are
    copies      its few members are one network; only a fit from samples has any left

All are small, unless the networks have so few edges that any one of those makes a gap.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Backend, to_host
from nhc_accel.constants import FEW_SHARED, RARE_LOOSEST, SMALLEST_GROUP, TAIL_SIZE
from nhc_accel.kernels import Layout
from nhc_accel.method.outliers import is_tail
from nhc_accel.rows.interface import Rows

_NETWORKS_COUNTED = 16
_ROUNDING = 1e-3


def artefacts_among(
    rows: Rows, layout: Layout, members: np.ndarray, backend: Backend, labels: np.ndarray
) -> np.ndarray:
    """Marks the clusters that are artefacts. `labels` has an entry for each of the `members`."""
    sizes = np.bincount(labels)
    mean = to_host(rows.sums([members], backend))[0] / len(members)
    is_suspect = sizes < max(TAIL_SIZE * sizes.max(), SMALLEST_GROUP)
    if _share_few_edges(rows, layout, members, mean, backend):
        is_suspect[:] = True
    if not is_suspect.any():
        return is_suspect

    @cache
    def shape_of(label: int) -> _Shape:
        return _shape(rows, members[labels == label], mean, backend)

    def are_mostly_tails(is_judged: np.ndarray) -> bool:
        return 2 * sum(shape_of(k).is_tail for k in np.flatnonzero(is_judged)) >= is_judged.sum()

    if are_mostly_tails(is_suspect):
        # Among many networks, each pair has a cluster of those that are heavy there, so even the
        # large clusters can be tails.
        if np.count_nonzero(~is_suspect) > 1 and are_mostly_tails(~is_suspect):
            return np.ones(len(sizes), bool)
        # The other suspects are then tails too, whose members share a few heavy entries.
        return is_suspect
    usual_scatter = shape_of(sizes.argmax()).scatter
    is_artefact = np.zeros(len(sizes), bool)
    for k in np.flatnonzero(is_suspect):
        shape = shape_of(k)
        is_loose = shape.scatter > RARE_LOOSEST * usual_scatter
        are_copies = sizes[k] < SMALLEST_GROUP and shape.scatter < _ROUNDING * usual_scatter
        is_artefact[k] = shape.is_tail or is_loose or are_copies
    return is_artefact


class _Shape(NamedTuple):
    is_tail: bool
    scatter: float
    """The variance of the cluster's networks, summed over the pairs of nodes."""


def _shape(rows: Rows, cluster: np.ndarray, mean: np.ndarray, backend: Backend) -> _Shape:
    size = len(cluster)
    own_mean = to_host(rows.sums([cluster], backend))[0] / size
    norms = rows.products(mean[None], cluster, backend)[:, -1]
    scatter = (norms.mean() - own_mean @ own_mean) * size / max(size - 1, 1)
    return _Shape(is_tail(own_mean - mean, mean, scatter / size), scatter)


def _share_few_edges(
    rows: Rows, layout: Layout, members: np.ndarray, mean: np.ndarray, backend: Backend
) -> bool:
    """Two networks have about their number of edges times their cosine in common."""
    some = members[:: math.ceil(len(members) / _NETWORKS_COUNTED)]
    sizes = rows.map(layout.sizes, some, backend).mean(axis=0) / 2
    edges = sizes[0]
    squared_norm = sizes[-1]
    return bool(edges <= layout.pairs / 2 and edges * (mean @ mean) < FEW_SHARED * squared_norm)
