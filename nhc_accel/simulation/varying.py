"""Groups of individuals: each network has link probabilities of its own, near its group's."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nhc_accel.backends import Array, select_backend
from nhc_accel.simulation.sampling import Simulation, Sizes, cluster_sizes
from nhc_accel.support.checks import one_of, share, whole_number

VARIATIONS = {"none": 0.0, "density": 0.1, "nodes": 0.1, "positions": 0.05}
"""What each network has of its own, and the usual standard deviation of that."""
_BLOCKS = 5


@dataclass(frozen=True, eq=False, repr=False)
class _Individuals(Simulation):
    positions: np.ndarray
    variation: str
    spread: float
    scale: float

    def _drawn(self, batches: list[slice]) -> Iterator[Array]:
        """On the host: normal numbers come first in each stream, and no device can skip those."""
        n = self.shape[1]
        is_upper = np.triu(np.ones((n, n), bool), 1)
        for span in batches:
            networks = np.zeros((span.stop - span.start, n, n), np.uint8)
            for r, network in enumerate(networks, span.start):
                stream = np.random.SeedSequence(self.random_state, spawn_key=(r,))
                generator = np.random.default_rng(stream)
                chances = self._chances(self.paths[r], generator)[is_upper]
                edges = generator.random(len(chances)) < chances
                network[is_upper] = edges
                network.T[is_upper] = edges
            yield self.backend.asarray(networks)

    def _chances(self, path: str, generator: np.random.Generator) -> np.ndarray:
        chances = self.probabilities[path]
        noise = generator.normal(0, self.spread, self.shape[1])
        if self.variation == "density":
            return chances * (1 + noise[0])
        if self.variation == "nodes":
            return chances * np.exp(noise[:, None] + noise)
        return chances + self.scale * (_base(self.positions + noise) - _base(self.positions))


def _base(positions: np.ndarray) -> np.ndarray:
    return 0.1 + 0.4 * np.exp(-8 * (positions[:, None] - positions) ** 2)


def individuals(
    variation: str = "nodes",
    *,
    groups: int = 3,
    n: int = 100,
    cluster_size: Sizes = 20,
    spread: float | None = None,
    scale: float = 1.0,
    random_state: int = 0,
    backend: str | None = None,
    device: object = None,
) -> Simulation:
    """Simulate groups of 0/1 networks in which each network has link probabilities of its own.

    They vary around `P = 0.1 + 0.4 exp(-8 (u_i - u_j)^2)`, with 0.3 more within each group's own
    fifth of the nodes. Each node has a random position u.

    The networks are drawn when `adjacency` is first used, which takes time and memory m n^2.

    Args:
        variation: each network's own "density" factor, factors exp(z) for its "nodes", shifts of
            the "positions" u, or "none".
        groups: from 1 to 5.
        n: the number of nodes.
        cluster_size: networks in each cluster: one number for all, or one for each in the order of
            their paths.
        spread: the standard deviation of the variation; 0.1, or 0.05 for positions.
        scale: a factor on all probabilities, for sparser networks.
        random_state: the seed. It gives the same networks on every back end.
        backend, device: where the networks are to be; by default in NumPy.

    Returns:
        A Simulation, with the networks in `adjacency`, and the true `labels` and `paths`.

    Example:
        >>> nhc_accel.simulation.individuals("density", groups=2, n=30, cluster_size=5)
        Simulation(10 networks on 30 nodes in 2 clusters)
    """
    usual = VARIATIONS[one_of("variation", variation, VARIATIONS)]
    if whole_number("groups", groups, 1) > _BLOCKS:
        raise ValueError(f"groups must be at most {_BLOCKS}, one for each block; got {groups}.")
    seed = whole_number("random_state", random_state, 0)
    scale = share("scale", scale, ends=True)
    positions = np.random.default_rng(seed).random(whole_number("n", n, _BLOCKS))
    block = np.arange(n) * _BLOCKS // n
    paths = ["1" * k + "0" * (k < groups - 1) for k in range(groups)]
    probabilities = {
        path: scale * (_base(positions) + 0.3 * np.outer(block == k, block == k))
        for k, path in enumerate(paths)
    }
    own_paths = np.repeat(paths, cluster_sizes(cluster_size, paths)).tolist()
    spread = usual if spread is None or not usual else spread
    chosen = select_backend(backend, device)
    return _Individuals(probabilities, own_paths, seed, chosen, positions, variation, spread, scale)
