"""Places the networks on a map, from their distances."""

import numpy as np

from nhc_accel.constants import RESIDUAL_POWER, SMALLEST_GROUP, UNUSUAL_SHARE
from nhc_accel.kernels import choose_backend
from nhc_accel.maths.splits import classical_scaling, plane
from nhc_accel.trees.survey.cuts import residual_squares
from nhc_accel.trees.tree import Tree

# t-SNE places this many networks, in a few seconds; others go beside their nearest.
_MOST_EMBEDDED, _NEAREST = 600, 3
_MOST_PERPLEXITY, _ITERATIONS, _LEAST_STEP = 30, 500, 5


def usual_networks(tree: Tree, outliers: np.ndarray) -> np.ndarray:
    """All but the outliers, and any few that the tree sets apart from all the rest."""
    most = (
        x for x in tree.values() if not x.is_leaf and x.size > (1 - UNUSUAL_SHARE) * len(outliers)
    )
    members = min(most, key=lambda node: node.size, default=tree[""]).members
    return np.isin(np.arange(len(outliers)), members) & ~outliers


def by_scaling(distances: np.ndarray, usual: np.ndarray, axes: int) -> np.ndarray:
    """Only the `usual` networks set the axes, since a few far ones would take them all up."""
    backend = choose_backend()
    with backend.activate():
        return plane(distances, np.flatnonzero(usual), backend, axes)


def by_neighbours(distances: np.ndarray) -> np.ndarray:
    """t-SNE (van der Maaten and Hinton 2008) of the residuals that the default rule clusters."""
    from sklearn.manifold import TSNE

    size, backend = len(distances), choose_backend()
    start = by_scaling(distances, np.ones(size, bool), 2)
    if size < 2 * SMALLEST_GROUP or not start.any():
        return start
    anchors = np.sort(np.random.default_rng(0).permutation(size)[:_MOST_EMBEDDED])
    among = np.array(distances[np.ix_(anchors, anchors)], np.float64)
    squares = residual_squares(classical_scaling(among, backend), RESIDUAL_POWER, backend)
    embedding = TSNE(
        metric="precomputed",
        init=1e-4 * start[anchors] / start.std(),
        perplexity=min(_MOST_PERPLEXITY, len(anchors) ** 0.5),
        # The default takes steps so long that they fling some of a few points far out.
        learning_rate=max(_LEAST_STEP, len(anchors) / 12),
        max_iter=_ITERATIONS,
        random_state=0,
    )
    placed = embedding.fit_transform(np.sqrt(squares / (squares.max() or 1))).astype(np.float64)
    nearest = np.argpartition(distances[:, anchors], _NEAREST, axis=1)[:, :_NEAREST]
    points = placed[nearest].mean(axis=1)
    points[anchors] = placed
    return points
