"""Networks that have few edges in common are no Gaussian cloud: any edge that some of them share
makes a gap. Their partitions must also hold up as counts of shared edges."""

import numpy as np

from nhc_accel.backends import Backend, to_host
from nhc_accel.constants import FEW_SHARED, LEAST_DIFFERENCE
from nhc_accel.maths.clusters import block_means, squares_apart
from nhc_accel.trees.gap.views import Cosines
from nhc_accel.trees.interface import FitData


def is_chance_overlap(
    labels: np.ndarray,
    members: np.ndarray,
    log_choices: float,
    cosines: Cosines,
    data: FitData,
    backend: Backend,
) -> bool:
    """Whether the edges shared within clusters have a Poisson tail above exp(-`log_choices`), or
    the clusters differ in too few of them."""
    if cosines.edge_counts is None or cosines.norms is None:
        return False
    size, edges, pairs = len(members), cosines.edge_counts[members].mean(), data.layout.pairs
    # Weights on most pairs are not sparse, however few the pairs.
    if edges * edges >= FEW_SHARED * pairs or (data.edges.dtype.kind == "f" and edges > pairs / 2):
        return False
    sizes, (products, where) = np.bincount(labels), cosines.view.products(members)
    # Less each network's cosine of 1 with itself.
    among = edges * (block_means(products, labels, where) - np.diag(1 / sizes))
    usual = max(sizes @ among @ sizes / (size * (size - 1)), edges * edges / pairs, 1e-300)
    if usual >= FEW_SHARED:
        return False

    within = among.diagonal() * sizes / np.maximum(sizes - 1, 1)
    np.fill_diagonal(among, within)
    high = np.maximum(within, usual)
    if (sizes * (sizes - 1) / 2) @ (high * np.log(high / usual) - high + usual) < log_choices:
        return True
    difference = squares_apart(among).min(axis=1).mean()
    if difference >= LEAST_DIFFERENCE or len(sizes) > 2:
        return bool(difference < LEAST_DIFFERENCE)
    # Two clusters may differ by less, if that is spread over many pairs of nodes.
    sums = to_host(data.edges.sums([members[labels == k] for k in (0, 1)], backend))
    largest = np.abs(sums[0] / sizes[0] - sums[1] / sizes[1]).max()
    mean_square = cosines.norms[members].mean() / (2 * edges)
    return bool(difference < LEAST_DIFFERENCE * largest**2 / mean_square)
