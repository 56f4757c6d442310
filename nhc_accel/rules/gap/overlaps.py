"""A further check for networks that have few edges in common.

Those are no Gaussian cloud: any edge that some of them share makes a gap. So their partitions must
also hold up as counts of shared edges.
"""

import numpy as np

from nhc_accel.backends import to_host
from nhc_accel.constants import FEW_SHARED, LEAST_DIFFERENCE
from nhc_accel.method.clusters import block_means, block_of
from nhc_accel.method.distances import squares_apart
from nhc_accel.rules.gap.views import Cosines
from nhc_accel.rules.population import Population


def is_chance_overlap(
    labels: np.ndarray,
    members: np.ndarray,
    log_choices: float,
    cosines: Cosines,
    population: Population,
) -> bool:
    """Whether a partition of `members` rests on too few shared edges to be believed.

    It does if the edges shared within its clusters have a Poisson tail above exp(-`log_choices`),
    or if the clusters differ in too few of them.
    """
    if cosines.edge_counts is None or cosines.norms is None:
        return False
    size = len(members)
    pairs = population.layout.pairs
    edges = cosines.edge_counts[members].mean()
    # Weights on most pairs are not sparse, however few the pairs.
    are_dense_weights = population.rows.dtype.kind == "f" and edges > pairs / 2
    if edges * edges >= FEW_SHARED * pairs or are_dense_weights:
        return False

    # shared[a, b] is the mean number of edges that a network of a shares with another of b.
    sizes = np.bincount(labels)
    gram, backend = block_of(cosines.gram, members, cosines.backend)
    with_themselves = np.diag(1 / sizes)
    shared = edges * (block_means(gram, labels, backend) - with_themselves)
    by_chance = edges * edges / pairs
    usual = max(sizes @ shared @ sizes / (size * (size - 1)), by_chance, 1e-300)
    if usual >= FEW_SHARED:
        return False
    within = shared.diagonal() * sizes / np.maximum(sizes - 1, 1)
    np.fill_diagonal(shared, within)

    # Chernoff's bound: -log P(Poisson(u) >= x) >= x log(x / u) - x + u, for each pair of networks.
    observed = np.maximum(within, usual)
    surprise = observed * np.log(observed / usual) - observed + usual
    if (sizes * (sizes - 1) / 2) @ surprise < log_choices:
        return True

    difference = squares_apart(shared).min(axis=1).mean()
    if difference >= LEAST_DIFFERENCE:
        return False
    if len(sizes) > 2:
        return True
    # Two clusters may differ by less, if that is spread over many pairs of nodes.
    clusters = [members[labels == 0], members[labels == 1]]
    sums = to_host(population.rows.sums(clusters, population.backend))
    largest = np.abs(sums[0] / sizes[0] - sums[1] / sizes[1]).max()
    mean_square_weight = cosines.norms[members].mean() / (2 * edges)
    return bool(difference < LEAST_DIFFERENCE * largest**2 / mean_square_weight)
