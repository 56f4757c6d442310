"""HICL-SBM (Rebafka 2024): agglomerative clustering of a mixture of SBMs by their ICL."""

import math
from itertools import combinations
from typing import Any

import numpy as np

from nhc_accel.baselines import common, icl
from nhc_accel.baselines.blocks import bit_rows
from nhc_accel.baselines.common import Partition
from nhc_accel.baselines.icl import PRIOR, BlockModel
from nhc_accel.kernels.compiling import compiled
from nhc_accel.support.checks import whole_number

_FIRST_SWEEPS = 30
_MERGE_SWEEPS = 3
_UNMERGED_HEIGHT = 1.2


def hicl_sbm(A: Any, *, max_blocks: int | None = None, random_state: int = 0) -> Partition:
    """Cluster networks by HICL-SBM, which merges their stochastic block models.

    It starts with one model for each network, and merges the best pair while the integrated
    classification likelihood (ICL) rises. Node alignment is not used.

    The method is from Rebafka (2024). Here each model starts from spectral and degree partitions,
    and a block is split by degree. Each edge counts once, unlike in R's graphclust 1.3.

    Fits m block models, scores about m^2 possible merges, and takes memory m n^2.

    Args:
        A: undirected 0/1 networks, in any form that `fit` takes.
        max_blocks: the most blocks of nodes in a model; by default ceil(log n).
        random_state: seed for the blocks that each model starts from.

    Returns:
        A Partition with the `labels` and the dendrogram, `linkage`. Its `details` has the ICL at
        the start and after each merge, and each final cluster's members and node labels.

    Example:
        >>> leaves = {"0": np.full((30, 30), 0.2), "1": np.full((30, 30), 0.7)}
        >>> A = nhc_accel.simulation.from_tree(leaves, cluster_size=3).adjacency
        >>> nhc_accel.baselines.hicl_sbm(A).labels.tolist()
        [0, 0, 0, 1, 1, 1]
    """
    networks = common.host_networks(A)
    m, n, _ = networks.shape
    most = (
        math.ceil(math.log(n)) if max_blocks is None else whole_number("max_blocks", max_blocks, 1)
    )
    search = _Search(networks)
    generator = common.seeded(random_state)
    models = {r: search.fit_one(r, min(most, n), generator) for r in range(m)}
    history = [sum(model.score for model in models.values()) + icl.log_dirichlet(np.ones(m, int))]
    gains = {(a, b): search.gain(models[a], models[b]) for a, b in combinations(models, 2)}
    merges: list[tuple[int, int, float, int]] = []
    while gains:
        a, b = max(gains, key=gains.__getitem__)
        gain = gains[a, b] + _count_term(len(models) - 1, m) - _count_term(len(models), m)
        if gain <= 0:
            break
        history.append(history[-1] + gain)
        merged = search.merge(models.pop(a), models.pop(b))
        number = m + len(merges)
        merges.append((a, b, history[-1] - history[0], len(merged.members)))
        gains = {pair: value for pair, value in gains.items() if a not in pair and b not in pair}
        gains |= {(other, number): search.gain(model, merged) for other, model in models.items()}
        models[number] = merged

    labels = np.empty(m, np.int64)
    for number, model in models.items():
        labels[model.members] = number
    blocks = [(model.members, model.labels) for model in models.values()]
    return Partition(labels, _dendrogram(merges, models, m), {"icl": history, "blocks": blocks})


def _count_term(clusters: int, m: int) -> float:
    """The part of the ICL that depends only on the number of clusters."""
    total = clusters * PRIOR
    return math.lgamma(total) - clusters * math.lgamma(PRIOR) - math.lgamma(total + m)


def _dendrogram(
    merges: list[tuple[int, int, float, int]], models: dict[int, BlockModel], m: int
) -> np.ndarray:
    height = _UNMERGED_HEIGHT * merges[-1][2] if merges else 1.0
    rows = list(merges)
    top, *others = models
    size = len(models[top].members)
    for other in others:
        size += len(models[other].members)
        rows.append((top, other, height, size))
        top = m + len(rows) - 1
    return np.array(rows, np.float64).reshape(-1, 4)


class _Search:
    def __init__(self, networks: np.ndarray) -> None:
        m, n, _ = networks.shape
        self._networks = networks
        self._rows = bit_rows(networks)
        self._degrees = networks.sum(axis=2, dtype=np.int64)
        self._table = icl.log_gamma_table(m * n * (n - 1) // 2)

    def fit_one(self, r: int, most: int, generator: np.random.Generator) -> BlockModel:
        """The best SBM over block counts, each climbed from a spectral and a degree start."""
        values, vectors = common.by_magnitude(self._networks[r].astype(np.float64))
        by_degree = np.argsort(np.argsort(self._degrees[r], kind="stable"))
        starts = [np.zeros_like(by_degree)]
        for blocks in range(2, most + 1):
            embedding = vectors[:, :blocks] * np.abs(values[:blocks])
            starts.append(common.k_means(embedding, blocks, generator, starts=1))
            starts.append(by_degree * blocks // len(by_degree))
        models = [
            icl.ascend(self._rows, np.array([r]), start[None], _FIRST_SWEEPS, self._table)
            for start in starts
        ]
        return max(models, key=lambda model: model.score)

    def merge(self, first: BlockModel, second: BlockModel) -> BlockModel:
        coarse, fine = sorted((first, second), key=lambda model: len(model.shares))
        labels = coarse.labels
        if extra := len(fine.shares) - len(coarse.shares):
            block = _closest_run(coarse.shares, coarse.connectivity, fine.shares, fine.connectivity)
            parts = fine.shares[block : block + extra + 1]
            labels = _split_block(labels, self._degrees[coarse.members], block, parts)
        members = np.concatenate([coarse.members, fine.members])
        pooled = np.concatenate([labels, fine.labels])
        return icl.ascend(self._rows, members, pooled, _MERGE_SWEEPS, self._table)

    def gain(self, first: BlockModel, second: BlockModel) -> float:
        """The rise in ICL from a merge, less the part that is the same for every pair."""
        a = len(first.members)
        b = len(second.members)
        sizes = math.lgamma(PRIOR + a + b) - math.lgamma(PRIOR + a) - math.lgamma(PRIOR + b)
        return self.merge(first, second).score - first.score - second.score + sizes


@compiled
def _closest_run(
    shares: np.ndarray, connectivity: np.ndarray, fine_shares: np.ndarray, fine: np.ndarray
) -> int:
    """First block of the run of `fine` whose fusion brings the step graphons closest in L2."""
    blocks = len(shares)
    extra = len(fine_shares) - len(shares)
    best = 0
    least = np.inf
    for first in range(blocks):
        fused_shares = np.zeros(blocks)
        mass = np.zeros((blocks, blocks))
        target = [x if x < first else max(first, x - extra) for x in range(len(fine_shares))]
        for x, into_x in enumerate(target):
            fused_shares[into_x] += fine_shares[x]
            for y, into_y in enumerate(target):
                mass[into_x, into_y] += fine_shares[x] * fine_shares[y] * fine[x, y]
        # The pieces of [0, 1] on which both graphons are constant: own block, fused block, length.
        pieces = [
            (
                block,
                fused,
                min(end, fused_end) - max(end - shares[block], fused_end - fused_shares[fused]),
            )
            for block, end in enumerate(np.cumsum(shares))
            for fused, fused_end in enumerate(np.cumsum(fused_shares))
        ]
        distance = 0.0
        for x, fused_x, width in pieces:
            for y, fused_y, height in pieces:
                if width > 0 and height > 0:
                    level = mass[fused_x, fused_y] / (fused_shares[fused_x] * fused_shares[fused_y])
                    distance += width * height * (connectivity[x, y] - level) ** 2
        if distance < least:
            best = first
            least = distance
    return best


def _split_block(
    labels: np.ndarray, degrees: np.ndarray, block: int, parts: np.ndarray
) -> np.ndarray:
    """Divide one block's nodes by degree, in the proportions of `parts`."""
    inside = labels == block
    ranks = np.argsort(np.argsort(degrees[inside], kind="stable"))
    result = labels + (len(parts) - 1) * (labels > block)
    result[inside] += np.searchsorted(np.cumsum(parts[:-1]) / parts.sum() * len(ranks), ranks + 0.5)
    return result
