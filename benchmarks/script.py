"""The script that a user would write for weighted networks: the default's fair peer."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import csr_array
from scipy.spatial.distance import squareform
from sklearn.metrics import silhouette_score


def ward_and_silhouette(W):
    """The upper triangles, one float64 Gram matrix, Ward's method, and the best K from 2 to 59."""
    i, j = np.triu_indices(W.shape[1], 1)
    X = np.asarray(W[:, i, j], np.float64)
    return _best_cut(X @ X.T)


def sparse_ward_and_silhouette(matrices, n_clusters=None):
    """The pairs that occur, a sparse Gram matrix of unit rows of roots, and then the same."""
    listed = [matrix.tocoo() for matrix in matrices]
    keys = np.concatenate([x.row.astype(np.int64) * x.shape[1] + x.col for x in listed])
    networks = np.repeat(range(len(listed)), [x.nnz for x in listed])
    weights = np.sqrt(np.concatenate([x.data for x in listed]))
    X = csr_array((weights, (networks, np.unique(keys, return_inverse=True)[1])))
    G = (X @ X.T).toarray()
    return _best_cut(G / np.sqrt(np.outer(G.diagonal(), G.diagonal())), n_clusters)


def _best_cut(G, n_clusters=None):
    D = np.sqrt(np.maximum(G.diagonal()[:, None] + G.diagonal() - 2 * G, 0))
    np.fill_diagonal(D, 0)
    merges = linkage(squareform(D, checks=False), "ward")
    if n_clusters:
        return fcluster(merges, n_clusters, "maxclust")
    cuts = (fcluster(merges, count, "maxclust") for count in range(2, min(60, len(D))))
    return max(cuts, key=lambda labels: silhouette_score(D, labels, metric="precomputed"))
