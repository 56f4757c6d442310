"""Draws networks from a tree of link-probability matrices."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from nhc_accel.backends import Array, Backend, select_backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.kernels import Kernels, attach_kernels, packed_width
from nhc_accel.simulation.designs import link_probabilities
from nhc_accel.simulation.streams import stream_words
from nhc_accel.support.checks import whole_number

Sizes: TypeAlias = int | Sequence[int] | Mapping[str, int]

_ENTRIES_AT_ONCE = 2**24


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A simulated population. Networks are drawn when `adjacency` or `batches` asks for them.

    Each network has its own NumPy random stream, so a seed gives the same networks in any batch
    size and on any back end.

    Attributes:
        probabilities: each cluster's link probabilities, by path.
        paths: each network's true path.
    """

    probabilities: dict[str, np.ndarray]
    paths: list[str]
    random_state: int
    backend: Backend

    @property
    def labels(self) -> np.ndarray:
        """Each network's true cluster, numbered in the order of the sorted paths."""
        return np.unique(self.paths, return_inverse=True)[1]

    @property
    def shape(self) -> tuple[int, int, int]:
        n = len(self.probabilities[self.paths[0]])
        return len(self.paths), n, n

    @cached_property
    def adjacency(self) -> Array:
        """All networks, as (m, n, n) uint8 on the back end."""
        m, n, _ = self.shape
        stack = self.backend.empty(self.shape, self.backend.xp.uint8)
        batches = spans(m, _ENTRIES_AT_ONCE // (n * n))
        for span, networks in zip(batches, self._drawn(batches), strict=True):
            stack[span, ...] = networks
        return stack

    def batches(self, size: int) -> Iterator[Array]:
        """The same networks, `size` at a time, for populations too large to hold."""
        return self._drawn(spans(len(self.paths), whole_number("size", size, 1)))

    def _drawn(self, batches: list[slice]) -> Iterator[Array]:
        """The networks of each batch. A GPU draws them itself."""
        drawer = self.backend.for_drawing
        if drawer.kernel_set is None and drawer.on_host:
            # The CPU's compiled kernels would take longer to load than they save here.
            drawer = replace(drawer, kernel_set=Kernels)
        elif drawer.kernel_set is None:
            drawer = attach_kernels(drawer)
        n = self.shape[1]
        leaves, clusters = np.unique(self.paths, return_inverse=True)
        chances = np.zeros((len(leaves), packed_width(n)))
        is_upper = np.triu(np.ones((n, n), bool), 1)
        for row, leaf in zip(chances, leaves, strict=True):
            row[:-n] = self.probabilities[leaf][is_upper]
        with drawer.activate():
            chances = drawer.asarray(chances)

        seeds = [np.random.SeedSequence(self.random_state)]
        for span in batches:
            words = stream_words(seeds, range(span.start, span.stop))
            with drawer.activate():
                edges = drawer.kernels.draw_edges(words, chances, clusters[span])
                networks = drawer.kernels.unpack(edges)
            yield self.backend.asarray(networks)

    def __repr__(self) -> str:
        m, n, _ = self.shape
        return f"Simulation({m} networks on {n} nodes in {len(self.probabilities)} clusters)"


def simulate(
    design: str = "graphon",
    *,
    n: int = 150,
    cluster_size: Sizes = 10,
    regime: str = "dense",
    random_state: int = 0,
    backend: str | None = None,
    device: Any = None,
) -> Simulation:
    """Simulate 0/1 networks from one of the paper's designs.

    The networks are drawn when `adjacency` is first used, which takes time and memory m n^2.

    Args:
        design: "graphon" or "sbm", with four clusters, or "nonuniform", with six.
        n: the number of nodes.
        cluster_size: networks in each cluster: one number for all, or one for each in the order of
            their paths.
        regime: "dense" or "sparse".
        random_state: the seed. It gives the same networks on every back end.
        backend, device: where the networks are to be; by default in NumPy.

    Returns:
        A Simulation, with the networks in `adjacency`, and the true `labels` and `paths`.

    Example:
        >>> truth = nhc_accel.simulation.simulate("sbm", n=30, cluster_size=2)
        >>> truth.adjacency.shape
        (8, 30, 30)
        >>> truth.paths
        ['00', '00', '01', '01', '10', '10', '11', '11']
    """
    probabilities = link_probabilities(design, n, regime=regime, random_state=random_state)
    return from_tree(
        probabilities,
        cluster_size=cluster_size,
        random_state=random_state,
        backend=backend,
        device=device,
    )


def from_tree(
    probabilities: Mapping[str, Array],
    *,
    cluster_size: Sizes = 10,
    random_state: int = 0,
    backend: str | None = None,
    device: Any = None,
) -> Simulation:
    """Simulate 0/1 networks from link probabilities of your own.

    The networks are drawn when `adjacency` is first used, which takes time and memory m n^2.

    Args:
        probabilities: a symmetric (n, n) matrix for each leaf of the tree, by its path, as in {"0":
            P0, "10": P10, "11": P11}. A single population is {"": P}. The diagonals are not used.
        cluster_size: networks in each cluster: one number for all, or one for each in the order of
            their paths.
        random_state: the seed. It gives the same networks on every back end.
        backend, device: where the networks are to be; by default in NumPy.

    Returns:
        A Simulation, with the networks in `adjacency`, and the true `labels` and `paths`.

    Example:
        >>> leaves = {"0": np.full((20, 20), 0.1), "1": np.full((20, 20), 0.6)}
        >>> truth = nhc_accel.simulation.from_tree(leaves, cluster_size=[2, 3])
        >>> truth.adjacency.shape, truth.labels.tolist()
        ((5, 20, 20), [0, 0, 1, 1, 1])
    """
    if not probabilities or not all(
        isinstance(path, str) and re.fullmatch("[01]*", path) for path in probabilities
    ):
        raise ValueError(f'Give each leaf a path such as "01"; got {list(probabilities)}.')
    paths = sorted(probabilities)
    for path, following in pairwise(paths):
        if following.startswith(path):
            raise ValueError(f"{path!r} lies above {following!r}. Give matrices for leaves only.")
    matrices = {path: np.array(to_host(probabilities[path]), np.float64) for path in paths}
    for path, matrix in matrices.items():
        if matrix.shape != matrices[paths[0]].shape[:1] * 2 or matrix.ndim != 2:
            raise ValueError(f"Leaf {path!r} has shape {matrix.shape}; all must be one n x n.")
        faults = ~((matrix >= 0) & (matrix <= 1) & np.isclose(matrix, matrix.T))
        if faults.any():
            i, j = np.argwhere(faults)[0]
            raise ValueError(
                f"Leaf {path!r}, entry [{i}, {j}] is {matrix[i, j]} and [{j}, {i}] is "
                f"{matrix[j, i]}. Link probabilities must be symmetric and lie in [0, 1]."
            )
    sizes = cluster_sizes(cluster_size, paths)
    return Simulation(
        matrices,
        [path for path, size in zip(paths, sizes, strict=True) for _ in range(size)],
        whole_number("random_state", random_state, 0),
        select_backend(backend, device),
    )


def cluster_sizes(given: Any, paths: Sequence[str]) -> list[int]:
    if isinstance(given, Mapping):
        sizes = [given[path] for path in paths] if set(given) == set(paths) else []
    else:
        sizes = list(given) if np.ndim(given) == 1 else [given] * len(paths)
    if len(sizes) != len(paths):
        raise ValueError(
            f"cluster_size must be one number, or one for each of the clusters {list(paths)}; "
            f"got {given!r}."
        )
    return [whole_number("cluster_size", size, 1) for size in sizes]
