"""What a skilled user would write in the default's place. These are its peers in speed."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import csr_array
from scipy.spatial.distance import squareform
from sklearn.decomposition import PCA
from sklearn.metrics import silhouette_score


def unit_rows(W, roots):
    """The upper triangles in float32, or their `roots`, at length 1."""
    m, n, _ = W.shape
    above = np.flatnonzero(np.triu(np.ones((n, n), bool), 1))
    X = W.reshape(m, -1).take(above, axis=1).astype(np.float32, copy=False)
    if roots:
        np.sqrt(X, out=X)
    X /= np.sqrt(np.einsum("rk,rk->r", X, X))[:, None]
    return X


def gram_and_ward(W, roots, n_clusters):
    """One float32 Gram matrix, and Ward's method told the number of clusters."""
    X = unit_rows(W, roots)
    return _ward(_distances(X @ X.T), n_clusters)


def components_and_ward(W, roots, n_clusters):
    """Randomised PCA, and Ward's method on the K - 1 components that K clusters need."""
    pca = PCA(n_clusters - 1, svd_solver="randomized", copy=False, random_state=0)
    return fcluster(linkage(pca.fit_transform(unit_rows(W, roots)), "ward"), n_clusters, "maxclust")


def limit(W, rows):
    """What no exact method can spare: one pass over the input, and one float32 product."""
    return W.max(), rows @ rows.T


def sparse_ward(matrices, n_clusters=None):
    """The pairs that occur, a sparse Gram matrix of unit rows of roots, and Ward's method."""
    listed = [matrix.tocoo() for matrix in matrices]
    keys = np.concatenate([x.row.astype(np.int64) * x.shape[1] + x.col for x in listed])
    networks = np.repeat(range(len(listed)), [x.nnz for x in listed])
    weights = np.sqrt(np.concatenate([x.data for x in listed]))
    X = csr_array((weights, (networks, np.unique(keys, return_inverse=True)[1])))
    G = (X @ X.T).toarray()
    return _ward(_distances(G / np.sqrt(np.outer(G.diagonal(), G.diagonal()))), n_clusters)


def _distances(G):
    """From the Gram matrix of unit rows, which is overwritten."""
    G *= -2
    G += 2
    np.fill_diagonal(G, 0)
    return np.sqrt(np.maximum(G, 0, out=G), out=G)


def _ward(D, n_clusters):
    """Not told the number of clusters, it takes that from 2 to 59 with the best silhouette."""
    merges = linkage(squareform(D, checks=False), "ward")
    if n_clusters:
        return fcluster(merges, n_clusters, "maxclust")
    cuts = (fcluster(merges, count, "maxclust") for count in range(2, min(60, len(D))))
    return max(cuts, key=lambda labels: silhouette_score(D, labels, metric="precomputed"))
