"""The script that a user would write for weighted networks: the default's fair peer."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from sklearn.metrics import silhouette_score


def ward_and_silhouette(W):
    """The upper triangles, one float64 Gram matrix, Ward's method, and the best K from 2 to 59."""
    i, j = np.triu_indices(W.shape[1], 1)
    X = np.asarray(W[:, i, j], np.float64)
    G = X @ X.T
    D = np.sqrt(np.maximum(G.diagonal()[:, None] + G.diagonal() - 2 * G, 0))
    np.fill_diagonal(D, 0)
    merges = linkage(squareform(D, checks=False), "ward")
    cuts = (fcluster(merges, count, "maxclust") for count in range(2, min(60, len(D))))
    return max(cuts, key=lambda labels: silhouette_score(D, labels, metric="precomputed"))
