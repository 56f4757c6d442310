"""Connected sets of pairs, as in the network-based statistic (Zalesky, Fornito and Bullmore 2010).

A subnetwork's size is its number of pairs. Directions play no part in what is connected.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from nhc_accel.kernels import Layout
from nhc_accel.kernels.layouts import BIPARTITE


def ends_of_pairs(layout: Layout) -> np.ndarray:
    """(2, width): the two nodes of each pair. A bipartite network's columns follow its rows."""
    i, j = layout.ends()
    return np.stack([i, j + layout.rows * (layout.kind == BIPARTITE)]).astype(np.int64)


def components_of(ends: np.ndarray) -> np.ndarray:
    """For each of the pairs with these (2, pairs) `ends`, the number of its subnetwork."""
    nodes, renumbered = np.unique(ends, return_inverse=True)
    i, j = renumbered.reshape(ends.shape)
    graph = coo_array((np.ones(len(i), bool), (i, j)), (len(nodes), len(nodes)))
    return np.asarray(connected_components(graph, directed=False)[1][i], np.int64)


def largest_sizes(
    shuffles: np.ndarray, pairs: np.ndarray, count: int, ends: np.ndarray
) -> np.ndarray:
    """For each of `count` shuffles, the size of the largest subnetwork among its listed pairs."""
    largest = np.zeros(count, np.int64)
    if len(pairs):
        # Each shuffle gets nodes of its own, so that one search serves them all.
        components = components_of(ends[:, pairs] * count + shuffles)
        np.maximum.at(largest, shuffles, np.bincount(components)[components])
    return largest
