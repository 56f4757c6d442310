"""What a stopping rule sees (a Group) and what it answers (a Verdict)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.execution.store import RowStore
from nhc_accel.execution.views import PickedRows
from nhc_accel.kernels import Layout
from nhc_accel.maths import splits
from nhc_accel.maths.clusters import block_of
from nhc_accel.trees.series import Series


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
class TreeOptions:
    """The options of `fit` that shape a tree, with their defaults filled in."""

    split: str
    alpha: float
    refine: bool
    min_cluster_size: int
    max_depth: int | None
    n_clusters: int | None
    random_state: int
    progress: bool | None


@dataclass(frozen=True, eq=False)
class FitData:
    """What every group of one fit shares."""

    edges: RowStore
    layout: Layout
    distances: Array
    options: TreeOptions
    smoothed: bool
    """False if `distances` are those between the stored networks themselves."""
    odd: np.ndarray | None = None
    """Marks the networks that are empty, or not of the others' kind."""
    only_distances: bool = False
    """Whether `distances` are no longer those of the stored networks, which then say nothing."""
    series: Series | None = None
    anchors: np.ndarray | None = None
    """The networks that `distances` is among, if not all. Only a series is fitted so."""

    @property
    def size(self) -> int:
        return self.distances.shape[0]

    def among(self, members: np.ndarray, backend: Backend) -> "FitData":
        """As if only these networks had been given."""
        if len(members) == self.size:
            return self
        edges, distances = PickedRows(self.edges, members), self.block(members, backend)[0]
        return replace(self, edges=edges, distances=distances, odd=None)

    @property
    def is_binary(self) -> bool:
        return self.edges.dtype.kind == "u" and not self.only_distances

    @cached_property
    def _host_distances(self) -> np.ndarray:
        return np.asarray(to_host(self.distances), np.float64)

    def nearest_copy(self, backend: Backend) -> tuple[Array, Backend]:
        """D, and the back end on which work of its size belongs. Do not write to it."""
        where = backend.for_matrix(self.size)
        distances = self.distances if where.owns(self.distances) else self._host_distances
        return where.asarray(distances, where.real), where

    def block(self, members: np.ndarray, backend: Backend) -> tuple[Array, Backend]:
        """A copy of D for `members`, and the back end on which work of its size belongs."""
        distances, where = self.nearest_copy(backend)
        return block_of(distances, members, where)

    def reason_not_to_test(self, path: str, members: np.ndarray, backend: Backend) -> str | None:
        if len(members) == 1:
            return "single network"
        if len(path) == self.options.max_depth:
            return "max_depth"
        if len(members) < 2 * self.options.min_cluster_size:
            return "min_cluster_size"
        from_first = to_host(self.nearest_copy(backend)[0][int(members[0]), :])
        return None if from_first[members].any() else "identical networks"


class Group:
    """The networks at one node of the tree. Arrays are on `backend`, and made on demand.

    Attributes:
        members: positions in the input, ascending.
        size, n_nodes, n_networks: networks in this group, nodes, and networks in the whole fit.
        alpha: the level asked for.
    """

    def __init__(self, members: np.ndarray, data: FitData, backend: Backend) -> None:
        self.members, self.data, self.backend = members, data, backend
        self.size = len(members)
        self.n_networks = data.edges.shape[0]
        self.n_nodes = data.layout.rows
        self.alpha = data.options.alpha
        self._edge_sum: Array = None
        self._branch_sums: dict[bytes, tuple[Array, Array]] = {}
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
            block, where = self.data.block(self.members, self.backend)
            self._spectral_side = splits.spectral_split(
                block, self.data.options.split, where, seed=self.data.options.random_state
            )
        return self._spectral_side

    @property
    def side(self) -> np.ndarray:
        """The proposed split: the eigenvector's, polished by 2-means on D if `refine` is set."""
        if not self.data.options.refine:
            return self.spectral_side
        if self._side is None:
            start = self.spectral_side[None, :]
            block, where = self.data.block(self.members, self.backend)
            products = splits.classical_scaling(block, where)
            polished, _ = splits.two_means(products, start, where, is_gram=True)
            self._side = splits.oriented(polished[0])
        return self._side

    def edge_sum(self) -> Array:
        """The sum of the members' networks, as a packed triangle."""
        if self._edge_sum is None:
            self._edge_sum = self.data.edges.sums([self.members], self.backend)[0, :]
        return self._edge_sum

    def branch_sums(self, side: np.ndarray) -> tuple[Array, Array]:
        """`edge_sum` of each branch."""
        if self.known_sums(side)[0] is None:
            sums = self.data.edges.sums([self.members[~side], self.members[side]], self.backend)
            self._branch_sums = {side.tobytes(): (sums[0, :], sums[1, :])}
        return self.known_sums(side)

    def known_sums(self, side: np.ndarray) -> tuple[Array, Array]:
        """`branch_sums` if they were the last asked for; else Nones."""
        return self._branch_sums.get(side.tobytes(), (None, None))


StoppingRule: TypeAlias = Callable[[Group], Verdict | bool]
