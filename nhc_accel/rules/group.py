"""What the test of one split sees. Users' own stopping rules get it too."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.backends.backend import spans
from nhc_accel.method import splits
from nhc_accel.method.clusters import padded_blocks
from nhc_accel.method.distances import classical_scaling
from nhc_accel.rules.population import Population, stacked_distances
from nhc_accel.rules.tree import Verdict

_BYTES_FOR_EACH_DISTANCE = 48


class Group:
    """The networks at one node of the tree. Arrays are on `backend`, and made on demand.

    Attributes:
        members: positions in the input, ascending.
        size, n_nodes, n_networks: networks in this group, nodes, and networks in the whole fit.
        alpha: the level asked for.
    """

    def __init__(self, members: np.ndarray, population: Population, backend: Backend) -> None:
        self.members = members
        self.population = population
        self.backend = backend
        self.size = len(members)
        self.n_networks = population.size
        self.n_nodes = population.layout.rows
        self.alpha = population.options.level
        # `cached_property` would hold one lock for the groups of all threads.
        self._edge_sum: Array = None
        self._branch_sums: dict[bytes, tuple[Array, Array]] = {}
        self._spectral_side: np.ndarray | None = None
        self._side: np.ndarray | None = None

    def distances(self) -> Array:
        """A copy of the group's (size, size) block of D."""
        return self.backend.kernels.gather(self.population.distances, self.members, self.members)

    def networks(self, side: np.ndarray | slice = slice(None)) -> Array:
        """The adjacency matrices of the members, or of those that the mask `side` picks."""
        rows = self.population.rows.take(self.members[side], self.backend)
        return self.backend.kernels.unpack(rows)

    @property
    def spectral_side(self) -> np.ndarray:
        """The eigenvector's split: True on branch 1."""
        if self._spectral_side is None:
            options = self.population.options
            block, backend = self.population.block(self.members, self.backend)
            self._spectral_side = splits.spectral_split(
                block, options.split, backend, seed=options.random_state
            )
        return self._spectral_side

    @property
    def side(self) -> np.ndarray:
        """A mask, True on branch 1 of the eigenvector's split. `refine` polishes it by 2-means."""
        if not self.population.options.refine:
            return self.spectral_side
        if self._side is None:
            starts = self.spectral_side[None, :]
            block, backend = self.population.block(self.members, self.backend)
            gram = classical_scaling(block, backend)
            sides, _ = splits.two_means(gram, starts, backend, is_gram=True)
            self._side = splits.oriented(sides[0])
        return self._side

    def edge_sum(self) -> Array:
        """The sum of the members' networks, as a packed triangle."""
        if self._edge_sum is None:
            self._edge_sum = self.population.rows.sums([self.members], self.backend)[0, :]
        return self._edge_sum

    def branch_sums(self, side: np.ndarray) -> tuple[Array, Array]:
        """`edge_sum` of branch 0 and of branch 1."""
        if side.tobytes() not in self._branch_sums:
            branches = [self.members[~side], self.members[side]]
            sums = self.population.rows.sums(branches, self.backend)
            self._branch_sums = {side.tobytes(): (sums[0, :], sums[1, :])}
        return self.known_sums(side)

    def known_sums(self, side: np.ndarray) -> tuple[Array, Array]:
        """`branch_sums` if they were the last asked for; else two Nones."""
        return self._branch_sums.get(side.tobytes(), (None, None))


def split_together(groups: Sequence[Group]) -> None:
    """Finds the `spectral_side` of groups from many populations at once, where a device gains.

    A group that is left without one finds its own when it is asked.
    """
    populations = list(dict.fromkeys(group.population for group in groups))
    distances = stacked_distances(populations)
    if distances is None:
        return
    backend = groups[0].backend
    split = populations[0].options.split
    place_of = {population: k for k, population in enumerate(populations)}
    largest = max(group.size for group in groups)
    for span in spans(len(groups), backend.work_bytes // (_BYTES_FOR_EACH_DISTANCE * largest**2)):
        some = groups[span]
        places = np.array([place_of[group.population] for group in some])
        members = [group.members for group in some]
        blocks, is_member = padded_blocks(distances, places, members, backend)
        sides, is_settled = splits.spectral_splits(blocks, is_member, split, backend)
        for k in np.flatnonzero(is_settled).tolist():
            some[k]._spectral_side = sides[k, : some[k].size]


StoppingRule: TypeAlias = Callable[[Group], Verdict | bool]
