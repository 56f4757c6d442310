"""Places the networks on a map, from their distances."""

import numpy as np

from nhc_accel.constants import RESIDUAL_POWER, SMALLEST_GROUP, UNUSUAL_SHARE
from nhc_accel.kernels import choose_backend
from nhc_accel.method.distances import classical_scaling, residual_distances, squared_residuals
from nhc_accel.method.eigen import leading_eigenpairs
from nhc_accel.rules.tree import Tree

_MOST_ANCHORS = 1000
# t-SNE places this many networks, in a few seconds. Each other goes amid its nearest of those.
_MOST_EMBEDDED = 600
_NEAREST = 3
_MOST_PERPLEXITY = 30
_ITERATIONS = 500
_LEAST_LEARNING_RATE = 5


def usual_networks(tree: Tree, outliers: np.ndarray) -> np.ndarray:
    """Marks all but the outliers, and any few that the tree sets apart from all the rest."""
    most = (1 - UNUSUAL_SHARE) * len(outliers)
    large_groups = [node for node in tree.values() if not node.is_leaf and node.size > most]
    core = min(large_groups, key=lambda node: node.size, default=tree[""])
    return np.isin(np.arange(len(outliers)), core.members) & ~outliers


def by_scaling(distances: np.ndarray, is_usual: np.ndarray, axes: int) -> np.ndarray:
    """(m, axes) points by classical scaling of at most 1,000 usual networks, the anchors.

    A few far networks would take up all the axes. Every network is then placed by its squared
    distances d from the anchors, at (mean of the anchors' d - its own d) V / (2 sqrt(L)), for the
    eigenvectors V and eigenvalues L of the anchors' Gram matrix (Gower 1968).
    """
    anchors = np.flatnonzero(is_usual)
    anchors = anchors[:: len(anchors) // _MOST_ANCHORS + 1]
    squares = np.asarray(distances[:, anchors], np.float64) ** 2
    backend = choose_backend()
    with backend.activate():
        gram = classical_scaling(np.sqrt(squares[anchors]), backend)
        values, vectors = leading_eigenpairs(gram, min(axes, len(anchors)), backend, tolerance=1e-6)
    is_used = values > 1e-12 * abs(values[0])
    # The first anchor is on the positive side of each axis, whatever the solver's signs.
    signs = np.sign(vectors[0, is_used] + 1e-300)
    weights = vectors[:, is_used] * signs / np.sqrt(values[is_used])
    points = np.zeros((len(distances), axes))
    points[:, : weights.shape[1]] = (squares[anchors].mean(axis=0) - squares) @ weights / 2
    return points


def by_neighbours(distances: np.ndarray) -> np.ndarray:
    """t-SNE (van der Maaten and Hinton 2008) of the damped residuals that the default clusters."""
    from sklearn.manifold import TSNE

    size = len(distances)
    start = by_scaling(distances, np.ones(size, bool), 2)
    if size < 2 * SMALLEST_GROUP or not start.any():
        return start
    backend = choose_backend()
    embedded = np.sort(np.random.default_rng(0).permutation(size)[:_MOST_EMBEDDED])
    block = np.array(distances[np.ix_(embedded, embedded)], np.float64)
    squares = residual_distances(
        block, squared_residuals(block, backend), RESIDUAL_POWER, backend, squared=True
    )
    embedding = TSNE(
        metric="precomputed",
        init=1e-4 * start[embedded] / start.std(),
        perplexity=min(_MOST_PERPLEXITY, len(embedded) ** 0.5),
        # The default takes steps so long that they fling some of a few points far out.
        learning_rate=max(_LEAST_LEARNING_RATE, len(embedded) / 12),
        max_iter=_ITERATIONS,
        random_state=0,
    )
    placed = embedding.fit_transform(np.sqrt(squares / (squares.max() or 1))).astype(np.float64)
    nearest = np.argpartition(distances[:, embedded], _NEAREST, axis=1)[:, :_NEAREST]
    points = placed[nearest].mean(axis=1)
    points[embedded] = placed
    return points
