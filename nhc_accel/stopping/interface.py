"""What a stopping rule sees (a Group) and what it answers (a Verdict)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.execution.store import RowStore
from nhc_accel.kernels import nodes_of
from nhc_accel.maths import splits


@dataclass(frozen=True)
class Verdict:
    """A stopping rule's answer for one group."""

    split: bool
    test: str | None = "custom"
    statistic: float = math.nan
    log_p_value: float = math.nan
    side: np.ndarray | None = None
    """The split that was tested, True on one branch, if it is not `group.side`."""
    look_below: bool = False
    """With `split` False: grow the branches anyway, and keep them if a split below is strong
    enough. Its p-value must be under alpha times its share of this group, or at the root, where
    the question is whether there are any clusters at all, under alpha / m."""
    stop_reason: str = "not significant"
    """What the node records if it ends as a leaf."""


@dataclass(frozen=True)
class FitData:
    """What every group of one fit shares."""

    edges: RowStore
    distances: Array
    alpha: float
    split: str = "distance"
    refine: bool = False
    seed: int = 0
    min_cluster_size: int = 1
    max_depth: int | None = None
    smoothed: bool = True
    """False if `distances` are those between the stored networks themselves."""

    @cached_property
    def host_distances(self) -> np.ndarray:
        return np.asarray(to_host(self.distances), np.float64)

    def reason_not_to_test(self, path: str, members: np.ndarray) -> str | None:
        if len(members) == 1:
            return "single network"
        if self.max_depth is not None and len(path) >= self.max_depth:
            return "max_depth"
        if len(members) < 2 * self.min_cluster_size:
            return "min_cluster_size"
        from_first = to_host(self.distances[int(members[0]), :])
        return None if from_first[members].any() else "identical networks"


class Grouping(NamedTuple):
    """The answer of a rule that shapes the whole tree itself."""

    paths: list[str]
    """Each network's leaf."""
    verdicts: dict[str, Verdict]
    """For each leaf and each group above one. A group above one that is not `split` was kept
    for a split below."""
    outliers: np.ndarray
    levels: list[np.ndarray]


class Group:
    """The networks at one node of the tree. Arrays are on `backend`, and made on demand.

    Attributes:
        members: positions in the input, ascending.
        size, n_nodes, n_networks: networks in this group, nodes, and networks in the whole fit.
        alpha: the level asked for.
    """

    def __init__(
        self, members: np.ndarray, data: FitData, backend: Backend, edge_sum: Array = None
    ) -> None:
        self.members, self.data, self.backend = members, data, backend
        self.size = len(members)
        self.n_networks = data.edges.shape[0]
        self.n_nodes = nodes_of(data.edges.shape[1])
        self.alpha = data.alpha
        self._edge_sum = edge_sum
        self._branch_sums: tuple[np.ndarray, Array, Array] | None = None
        self._spectral_side: np.ndarray | None = None
        self._side: np.ndarray | None = None

    def distances(self) -> Array:
        """A copy of the group's (size, size) block of D."""
        return self.backend.kernels.gather(self.data.distances, self.members, self.members)

    def networks(self, side: np.ndarray | slice = slice(None)) -> Array:
        """The adjacency matrices of the members, or of those that the mask `side` picks."""
        edges = self.data.edges
        return self.backend.kernels.unpack(edges.read(self.members[side], slice(0, edges.shape[1])))

    @property
    def spectral_side(self) -> np.ndarray:
        """The eigenvector's split: True on branch 1."""
        if self._spectral_side is None:
            self._spectral_side = splits.spectral_split(
                self.distances(), self.data.split, self.backend, seed=self.data.seed
            )
        return self._spectral_side

    @property
    def side(self) -> np.ndarray:
        """The proposed split: the eigenvector's, polished by 2-means on D if `refine` is set."""
        if not self.data.refine:
            return self.spectral_side
        if self._side is None:
            start = self.spectral_side[None, :]
            products = splits.classical_scaling(self.distances(), self.backend)
            polished, _ = splits.two_means(products, start, self.backend, is_gram=True)
            self._side = splits.oriented(polished[0])
        return self._side

    def _sum(self, members: np.ndarray) -> Array:
        return self.data.edges.sums([members], self.backend)[0, :]

    def edge_sum(self) -> Array:
        """The sum of the members' networks, as a packed triangle."""
        if self._edge_sum is None:
            self._edge_sum = self._sum(self.members)
        return self._edge_sum

    def branch_sums(self, side: np.ndarray) -> tuple[Array, Array]:
        """`edge_sum` of each branch. The larger one's is the group's less the smaller one's."""
        known = self.known_sums(side)
        if known[0] is not None:
            return known
        ones_are_fewer = 2 * np.count_nonzero(side) < self.size
        fewer = self._sum(self.members[side == ones_are_fewer])
        more = self.edge_sum() - fewer
        sums = (more, fewer) if ones_are_fewer else (fewer, more)
        self._branch_sums = (side, *sums)
        return sums

    def known_sums(self, side: np.ndarray) -> tuple[Array, Array]:
        """`branch_sums` if they are at hand, for the branches to inherit; else Nones."""
        known = self._branch_sums
        if known is not None and (known[0] is side or np.array_equal(known[0], side)):
            return known[1:]
        return None, None


StoppingRule: TypeAlias = Callable[[Group], Verdict | bool]
