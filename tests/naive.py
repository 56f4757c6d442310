"""The method as plain loops: the yardstick for every fast path."""

import math
from statistics import NormalDist

import numpy as np


def max_difference(S):
    n = len(S)
    d = np.zeros_like(S)
    for i in range(n):
        for j in range(n):
            gaps = np.abs(S[:, i] - S[:, j])
            gaps[i] = gaps[j] = 0
            d[i, j] = gaps.max()
    return d


def smooth(T, q):
    T = T.astype(np.float64 if T.dtype.kind == "f" else np.int64)
    n = len(T)
    d = max_difference(T @ T)
    R = np.zeros((n, n))
    for i in range(n):
        others = [j for j in range(n) if j != i]
        threshold = sorted(d[i, j] for j in others)[math.floor(min(q, 1) * (n - 2))]
        R[i] = T[[j for j in others if d[i, j] <= threshold]].mean(axis=0)
    return (R + R.T) / 2


def nbs(A):
    return smooth(A, math.sqrt(math.log(len(A)) / len(A)))


def mnbs(A):
    g, n, _ = A.shape
    w = min(math.sqrt(n), math.sqrt(g * math.log(n)))
    return smooth(A.sum(axis=0, dtype=np.int64), 3 * math.log(n) / (math.sqrt(n) * w)) / g


def distances(P):
    return np.array([[np.linalg.norm(a - b) / len(a) for b in P] for a in P])


def bipartition(D, split):
    if split == "distance":
        vector = np.linalg.eigh(D)[1][:, 0]
    else:
        vector = np.linalg.eigh(np.diag(D.sum(axis=1)) - D)[1][:, -1]
    return (vector > 0) != (vector[0] > 0)


def standardised(A0, A1):
    """Z, and each entry's variance when the networks are dealt to the groups at random."""
    m0, m1, n = len(A0), len(A1), A0.shape[1]
    M0, M1, P0, P1 = A0.mean(axis=0), A1.mean(axis=0), mnbs(A0), mnbs(A1)
    sample_variance = np.concatenate([A0, A1]).var(axis=0, ddof=1)
    Z, variances = np.zeros((2, n, n))
    for i in range(n):
        for j in range(n):
            v = P0[i, j] * (1 - P0[i, j]) / m0 + P1[i, j] * (1 - P1[i, j]) / m1
            if v == 0:
                M = (m0 * M0[i, j] + m1 * M1[i, j]) / (m0 + m1)
                v = M * (1 - M) * (1 / m0 + 1 / m1)
            if v > 0 and i != j:
                Z[i, j] = (M0[i, j] - M1[i, j]) / math.sqrt(n * v)
                variances[i, j] = sample_variance[i, j] * (1 / m0 + 1 / m1) / (n * v)
    return Z, variances


def trace_cubed(A0, A1):
    Z, _ = standardised(A0, A1)
    return np.trace(Z @ Z @ Z)


def spread(A0, A1):
    _, V = standardised(A0, A1)
    return math.sqrt(np.trace(V @ V @ V))


def fit(A, split="distance"):
    """Each network's path, and theta at each tested node."""
    D = distances([nbs(a) for a in A])
    critical = -NormalDist().inv_cdf(1 / A.shape[1] / 2)
    paths, thetas = [""] * len(A), {}

    def recurse(members, path):
        for r in members:
            paths[r] = path
        sub = D[np.ix_(members, members)]
        if sub.any():
            side = bipartition(sub, split)
            thetas[path] = trace_cubed(A[members[~side]], A[members[side]]) / math.sqrt(15)
            if abs(thetas[path]) > critical:
                recurse(members[~side], path + "0")
                recurse(members[side], path + "1")

    recurse(np.arange(len(A)), "")
    return paths, thetas
