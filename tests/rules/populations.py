"""Small populations that each need one part of the default rule, with their right answers."""

import numpy as np

from nhc_accel import simulation
from tests.helpers import partition, random_networks


def as_networks(points):
    """Signed networks whose distances are nearly those of the points, about a common backbone."""
    n = int(np.ceil((1 + np.sqrt(1 + 8 * points.shape[1])) / 2))
    i, j = np.triu_indices(n, 1)
    W = np.zeros((len(points), n, n))
    W[:, i, j] = np.random.default_rng(99).normal(0, 20, len(i))
    W[:, i[: points.shape[1]], j[: points.shape[1]]] += points
    return W + W.mT


def blobs(sizes, apart, seed, dimensions=300, noises=1.0):
    generator, truth = np.random.default_rng(seed), np.repeat(range(len(sizes)), sizes)
    centres = apart * generator.normal(size=(len(sizes), dimensions))
    return centres[truth] + noises * generator.normal(size=(len(truth), dimensions)), truth


def one_cloud(m, seed=0):
    return as_networks(blobs([m], 0, seed)[0])


def drift(m, seed=0):
    points, _ = blobs([m], 0, seed)
    return as_networks(points + np.outer(np.linspace(-2, 2, m), points[0]))


def labelled(truth):
    return lambda result: partition(result.labels) == partition(truth)


def is_whole(result):
    return result.n_clusters == 1


def uneven_groups(seed):
    """They differ in size, in spread and in how far out they lie."""
    generator = np.random.default_rng(seed)
    sizes = generator.integers(3, 10, generator.integers(3, 8))
    truth = np.repeat(range(len(sizes)), sizes)
    centres = generator.normal(size=(len(sizes), 100)) * generator.lognormal(
        0, 0.6, (len(sizes), 1)
    )
    spreads = generator.lognormal(-0.3, 0.5, (len(truth), 1))
    return as_networks(
        centres[truth] + spreads * generator.normal(size=(len(truth), 100))
    ), labelled(truth)


def two_groups_of_varying_individuals(seed):
    generator = np.random.default_rng(seed)
    points, truth = blobs([24, 8], 0.8, seed)
    points += 0.5 * generator.normal(size=(32, 4)) @ generator.normal(size=(4, 300))
    return as_networks(points), labelled(truth)


def pairs(seed):
    points, truth = blobs([2] * 15, 2, seed)
    return as_networks(points), labelled(truth)


def close_groups_in_families(seed):
    points, truth = blobs([8] * 4, 0.5, seed)
    return as_networks(points + blobs([16, 16], 3, seed + 1, noises=0)[0]), labelled(truth)


def cloud(seed):
    generator = np.random.default_rng(seed)
    spreads = np.arange(1, 3001) ** -0.35
    return as_networks(spreads * generator.normal(size=(100, 3000))), is_whole


def cloud_on_few_nodes(seed):
    return as_networks(blobs([12], 0, seed, dimensions=15)[0]), is_whole


def few_edges(seed):
    return random_networks(8, 60, 0.004, seed), is_whole


def wide_cloud_with_far_networks(seed):
    """They are isolated, but no farther out than the cloud is wide."""
    points, _ = blobs([30], 0, seed)
    points[:, :2] *= 7
    points[:3] = 1.5 * points[:3] + points[0]
    return as_networks(points), is_whole


def faint_groups(seed):
    points, truth = blobs([20, 20], 0.2, seed, dimensions=1000)
    return as_networks(points), labelled(truth)


def faint_rare_group(seed):
    points, truth = blobs([280, 12], 0.25, seed, dimensions=1000)
    return as_networks(points), labelled(truth)


def skewed_cloud(seed):
    generator = np.random.default_rng(seed)
    points = generator.normal(size=(60, 1000))
    points += np.outer(4 * generator.lognormal(0, 1, 60), generator.normal(size=1000) / 1000**0.5)
    return as_networks(points), is_whole


def papers_design_with_distant_families(seed):
    leaves = simulation.link_probabilities("graphon", 100, random_state=seed)
    scaled = {path: P * (1.3 if path[0] == "0" else 0.8) for path, P in leaves.items()}
    for path in ("10", "11"):
        scaled[path][:40, :40] = 0.02
    clipped = {path: np.clip(P, 0, 1) for path, P in scaled.items()}
    truth = simulation.from_tree(clipped, cluster_size=8, random_state=seed)
    return truth.adjacency, labelled(truth.labels)


def thresholded_groups(seed):
    generator = np.random.default_rng(seed)
    points, truth = blobs([8] * 3, 0.6, seed, dimensions=780)
    points += 0.4 * generator.normal(size=(24, 3)) @ generator.normal(size=(3, 780))
    A = np.zeros((24, 40, 40), np.uint8)
    A[:, *np.triu_indices(40, 1)] = points > 0.5
    return A | A.mT, labelled(truth)


def steady_drift(seed):
    return drift(40, seed), lambda result: result.structure == "gradient"


# Each seed is the first on which the part changes the answer.
CASES = {
    "silhouette": (two_groups_of_varying_individuals, 1),
    "evenness": (uneven_groups, 2),
    "share parted": (uneven_groups, 14),
    "jump": (uneven_groups, 8),
    "damped residuals": (uneven_groups, 2),
    "fine cuts": (pairs, 0),
    "noise floor": (close_groups_in_families, 0),
    "least effect": (cloud, 0),
    "chance effect": (cloud_on_few_nodes, 0),
    "chance overlaps": (few_edges, 67),
    "isolated networks": (wide_cloud_with_far_networks, 9),
    "tests of faint groups": (faint_groups, 0),
    "margin": (skewed_cloud, 28),
    "limit of the margin": (faint_rare_group, 0),
    "the paper's model": (papers_design_with_distant_families, 0),
    "doubt of the model": (thresholded_groups, 4),
    "empty space": (steady_drift, 0),
}
