"""NHC-TST as a careful user would write it: float64 NumPy and SciPy's pdist.

Each network is smoothed once and D is computed once. The one shortcut is in its favour: pdist
cannot leave out k in {i, j}, so S's diagonal is set to its column's mean, and neighbourhoods
differ a little from the exact ones.
"""

import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.stats import norm


def smooth(T, q):
    n = len(T)
    S = T @ T
    np.fill_diagonal(S, S.mean(axis=0))
    d = squareform(pdist(S, "chebyshev"))
    np.fill_diagonal(d, np.inf)
    rank = int(min(q, 1) * (n - 2))
    near = (d <= np.partition(d, rank, axis=1)[:, [rank]]).astype(np.float64)
    R = near @ T / near.sum(axis=1, keepdims=True)
    return (R + R.T) / 2


def mean_and_mnbs(A):
    g, n, _ = A.shape
    T = A.sum(axis=0)
    w = min(np.sqrt(n), np.sqrt(g * np.log(n)))
    return T / g, smooth(T, 3 * np.log(n) / (np.sqrt(n) * w)) / g


def theta(A0, A1):
    m0, m1, n = len(A0), len(A1), A0.shape[1]
    (M0, P0), (M1, P1) = mean_and_mnbs(A0), mean_and_mnbs(A1)
    v = P0 * (1 - P0) / m0 + P1 * (1 - P1) / m1
    M = (m0 * M0 + m1 * M1) / (m0 + m1)
    v = np.where(v > 0, v, M * (1 - M) * (1 / m0 + 1 / m1))
    Z = (M0 - M1) / np.sqrt(n * np.where(v > 0, v, np.inf))
    return np.sum((Z @ Z) * Z) / np.sqrt(15)


def fit(A):
    """Each network's path."""
    A = np.asarray(A, np.float64)
    m, n, _ = A.shape
    P = np.stack([smooth(a, np.sqrt(np.log(n) / n)).ravel() for a in A])
    P -= P.mean(axis=0)
    G = P @ P.T
    D = np.sqrt(np.maximum(np.diag(G)[:, None] + np.diag(G) - 2 * G, 0)) / n
    critical = norm.isf(1 / n / 2)
    paths, pending = [""] * m, [np.arange(m)]
    while pending:
        members = pending.pop()
        if len(members) < 2:
            continue
        vector = np.linalg.eigh(D[np.ix_(members, members)])[1][:, 0]
        side = (vector > 0) != (vector[0] > 0)
        if abs(theta(A[members[~side]], A[members[side]])) > critical:
            for member, turn in zip(members, side, strict=True):
                paths[member] += str(int(turn))
            pending += [members[~side], members[side]]
    return paths
