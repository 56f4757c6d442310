"""NSBM (Josephs, Amini, Paez and Lin 2023): a nested SBM, by truncated Gibbs sampling."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nhc_accel.baselines import common
from nhc_accel.baselines.blocks import bit_rows, block_counts, block_masks, count_neighbours, toggle
from nhc_accel.baselines.common import Partition
from nhc_accel.kernels.compiling import compiled
from nhc_accel.support.checks import whole_number

_SOLO_SWEEPS = 50


def nsbm(
    A: Any,
    *,
    max_clusters: int = 10,
    max_blocks: int = 10,
    sweeps: int = 200,
    random_state: int = 0,
) -> Partition:
    """Cluster networks by NSBM, a nested stochastic block model, with a Gibbs sampler.

    Of the second half's draws, it picks the partition of least mean variation of information. Node
    alignment is not used.

    This is the sampler G of Josephs, Amini, Paez and Lin (2023); their IBG scored higher on a
    single draw. As in their code, the first sweep has the block weights at their prior mean. With
    far more blocks allowed than there are, as with the paper's 10, the chain stays in too many
    clusters.

    Each sweep takes time about m n^2, for given numbers of clusters and blocks.

    Args:
        A: undirected 0/1 networks, in any form that `fit` takes.
        max_clusters: the most clusters of networks.
        max_blocks: the most blocks of nodes in each cluster.
        sweeps: how many draws to make.
        random_state: seed for the sampler.

    Returns:
        A Partition with the `labels`. Its `details` has the second half's draws.

    Example:
        >>> leaves = {"0": np.full((30, 30), 0.2), "1": np.full((30, 30), 0.7)}
        >>> A = nhc_accel.simulation.from_tree(leaves, cluster_size=3).adjacency
        >>> nhc_accel.baselines.nsbm(A, max_blocks=2, sweeps=20).labels.tolist()
        [0, 0, 0, 1, 1, 1]
    """
    networks = common.host_networks(A)
    generator = common.seeded(random_state)
    m, n, _ = networks.shape
    classes = whole_number("max_clusters", max_clusters, 1)
    blocks = whole_number("max_blocks", max_blocks, 1)
    sampler = Sampler(
        bit_rows(networks),
        classes=np.arange(m),
        labels=generator.integers(blocks, size=(m, n)),
        n_classes=m,
        n_blocks=blocks,
        class_concentration=1 / (m * math.log(max(m, 2))),
        block_concentration=1 / (n * math.log(n)),
        generator=generator,
    )
    # With a class of its own, each network is the one-network model.
    for _ in range(_SOLO_SWEEPS):
        sampler.sweep(move_networks=False)
    sampler.labels = _ordered_by_degree(sampler.labels, networks.sum(axis=2), blocks)
    sampler.n_classes = classes
    sampler.classes = generator.integers(classes, size=(m,))
    # As in the authors' code, the first sweep has the block weights at their prior mean.
    turns = range(whole_number("sweeps", sweeps, 1))
    draws = np.array([sampler.sweep(prior_shares=turn == 0) for turn in turns])
    draws = draws[len(draws) // 2 :]
    return Partition(least_variation(draws), details={"draws": draws})


def _ordered_by_degree(labels: np.ndarray, degrees: np.ndarray, blocks: int) -> np.ndarray:
    """Number each network's blocks by mean degree, empty ones last.

    Each chain numbered them at random, and networks cannot share a class until their numbers agree.
    """
    member = np.eye(blocks)[labels]
    means = np.einsum("jsx,js->jx", member, degrees + 1.0) / np.maximum(member.sum(axis=1), 1)
    return np.take_along_axis(np.argsort(np.argsort(-means, kind="stable")), labels, axis=1)


@dataclass
class Sampler:
    """The chain's state: each network's class z, and each of its nodes' blocks xi."""

    rows: np.ndarray
    classes: np.ndarray
    labels: np.ndarray
    n_classes: int
    n_blocks: int
    class_concentration: float
    block_concentration: float
    generator: np.random.Generator

    def sweep(self, *, move_networks: bool = True, prior_shares: bool = False) -> np.ndarray:
        """Draw the sticks and eta, then z, then xi. Returns z."""
        m = len(self.classes)
        sizes, edges, pairs = block_counts(self.rows, np.arange(m), self.labels, self.n_blocks)
        edges = np.triu(edges).reshape(m, -1)
        pairs = np.triu(pairs).reshape(m, -1)
        member = np.eye(self.n_classes)[:, self.classes]
        log_shares = self._log_sticks(member @ sizes, self.block_concentration)
        if prior_shares:
            taken = 1 / (1 + self.block_concentration)
            log_shares[:] = math.log(taken) + np.arange(self.n_blocks) * math.log1p(-taken)
        log_link, log_gap = self._log_beta(1 + member @ edges, 1 + member @ (pairs - edges))
        if move_networks:
            weights = self._log_sticks(member.sum(axis=1), self.class_concentration)
            weights = (
                weights + sizes @ log_shares.T + edges @ log_link.T + (pairs - edges) @ log_gap.T
            )
            self.classes = np.argmax(weights + self.generator.gumbel(size=weights.shape), axis=1)
        upper = np.stack([log_link - log_gap, log_gap]).reshape(2, -1, self.n_blocks, self.n_blocks)
        logit, log_gap = np.triu(upper) + np.triu(upper, 1).mT
        uniforms = self.generator.random(self.labels.shape)
        _draw_blocks(self.rows, self.classes, self.labels, log_shares, logit, log_gap, uniforms)
        return self.classes

    def _log_beta(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log X and log(1 - X) for X ~ Beta(a, b); with b near 0, 1 - X itself underflows."""
        shapes = np.stack([a, b])
        logs = np.log(self.generator.standard_gamma(shapes + 1))
        logs -= self.generator.standard_exponential(shapes.shape) / shapes
        total = np.logaddexp(logs[0], logs[1])
        return logs[0] - total, logs[1] - total

    def _log_sticks(self, counts: np.ndarray, concentration: float) -> np.ndarray:
        later = counts.sum(axis=-1, keepdims=True) - np.cumsum(counts, axis=-1)
        taken, left = self._log_beta(1 + counts, concentration + later)
        taken[..., -1] = 0
        taken[..., 1:] += np.cumsum(left[..., :-1], axis=-1)
        return taken


@compiled
def _draw_blocks(
    rows: np.ndarray,
    classes: np.ndarray,
    labels: np.ndarray,
    log_shares: np.ndarray,
    logit: np.ndarray,
    log_gap: np.ndarray,
    uniforms: np.ndarray,
) -> None:
    blocks = log_shares.shape[1]
    neighbours = np.zeros(blocks, np.int64)
    weights = np.zeros(blocks)
    for j, k in enumerate(classes):
        masks, others = block_masks(labels[j], blocks)
        for node in range(labels.shape[1]):
            count_neighbours(rows[j, node], masks, neighbours)
            toggle(masks, others, node, labels[j, node], -1)
            for x in range(blocks):
                weights[x] = log_shares[k, x]
            for y in range(blocks):
                if others[y]:
                    for x in range(blocks):
                        weights[x] += neighbours[y] * logit[k, y, x] + others[y] * log_gap[k, y, x]
            top = weights.max()
            total = 0.0
            for x in range(blocks):
                # Anything smaller is lost in the sum, and exp is slow where it underflows.
                if weights[x] > top - 40:
                    total += math.exp(weights[x] - top)
                weights[x] = total
            block = 0
            while block < blocks - 1 and weights[block] <= uniforms[j, node] * total:
                block += 1
            labels[j, node] = block
            toggle(masks, others, node, block, 1)


def least_variation(draws: np.ndarray) -> np.ndarray:
    """The draw with the least mean variation of information to all the draws."""
    partitions, repeats = np.unique(
        [common.renumbered(z) for z in draws], axis=0, return_counts=True
    )

    def entropy(labels: np.ndarray) -> float:
        shares = np.unique(labels, return_counts=True)[1] / len(labels)
        return float(-shares @ np.log(shares))

    entropies = np.array([entropy(z) for z in partitions])
    joint = np.array([[entropy(a * len(a) + b) for b in partitions] for a in partitions])
    return partitions[np.argmin((2 * joint - entropies - entropies[:, None]) @ repeats)]
