"""The result of a fit."""

import html
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nhc_accel.backends import Array, to_host
from nhc_accel.intake.gate import Gate
from nhc_accel.intake.networks import few
from nhc_accel.intake.preparation import SIGNED
from nhc_accel.kernels import choose_backend
from nhc_accel.maths.smoothing import mnbs
from nhc_accel.maths.splits import plane
from nhc_accel.result import export, prediction, storage
from nhc_accel.result.differences import Differences, differences
from nhc_accel.result.sketch import DistancesField, Sketch
from nhc_accel.result.tree import Tree, highest_cut, labels_of, split_heights
from nhc_accel.stopping.gap.search import FEW
from nhc_accel.support.options import share as checked_share
from nhc_accel.support.options import whole_number

if TYPE_CHECKING:
    import pandas

    from nhc_accel.result.explanation import Explanation

_REPR_LINES = 40
REFITS: list[Callable[..., "Stability"]] = []
"""`fitting.stability`, once the layer above has put it here."""


class Stability(NamedTuple):
    clusters: np.ndarray
    """Each cluster's mean Jaccard index with its best match; stable from 0.75."""
    networks: np.ndarray
    """Each network's share of its runs in that match; NaN if it was in none."""
    runs: int


class AnomalousEdge(NamedTuple):
    source: str
    target: str
    excess: float
    """The cluster's mean weight less the mean over all networks."""


@dataclass(frozen=True, eq=False, repr=False)
class Hierarchy:
    """Clusters of networks and how they nest.

    Attributes:
        tree: each Node by its path, in sorted order; the root's path is "".
        distances: (m, m), on the back end that did the work; NumPy after `load`. After a fit
            from samples it is formed on first use, if that is possible.
        edge_sums: the sum of each cluster's networks, as packed triangles.
        names, nodes: of the networks and their nodes; positions as text if the input had none.
        options, versions: the settings of the fit, and the libraries that ran it.
        notes: what was ignored or filled in on the way.
        marked, partitions: what `outliers` and `levels` give; None for rules that have neither.
        summaries: each network's density, total weight and isolated nodes, as three rows.
    """

    tree: Tree
    distances: Array
    edge_sums: np.ndarray
    names: list[str]
    nodes: list[str]
    options: dict[str, Any]
    versions: dict[str, str]
    notes: list[str]
    marked: np.ndarray | None = None
    partitions: list[np.ndarray] | None = None
    summaries: np.ndarray | None = None

    @property
    def sample(self) -> np.ndarray:
        """The networks that `sample_distances` is among: all, unless the fit used samples."""
        held = vars(self)["distances"]
        return held.sample if isinstance(held, Sketch) else np.arange(len(self.names))

    @property
    def sample_distances(self) -> np.ndarray:
        held = vars(self)["distances"]
        return held.distances if isinstance(held, Sketch) else to_host(held)

    def amended(self, **changes: Any) -> "Hierarchy":
        """`dataclasses.replace`, without forming a D that the fit did without."""
        return replace(self, **{"distances": vars(self)["distances"], **changes})

    @property
    def outliers(self) -> np.ndarray:
        """Which networks resemble no cluster. They have a label all the same."""
        return np.zeros(len(self.names), bool) if self.marked is None else self.marked

    @property
    def levels(self) -> list[np.ndarray]:
        """One to three well-supported partitions, coarse to fine. `labels` is one of them."""
        return self.partitions or [self.labels]

    @cached_property
    def clusters(self) -> list[str]:
        """The path of each cluster, in the order of the labels."""
        return [path for path, node in self.tree.items() if node.is_leaf]

    @cached_property
    def labels(self) -> np.ndarray:
        """Each network's cluster, numbered in the order of the sorted paths."""
        return labels_of(self.tree, self.clusters)

    @cached_property
    def paths(self) -> list[str]:
        """Each network's path from the root, such as "01"."""
        return [self.clusters[label] for label in self.labels]

    @property
    def n_clusters(self) -> int:
        return len(self.clusters)

    @cached_property
    def heights(self) -> dict[str, float]:
        """Each node's mean distance between branches, made monotone. Copies D to the host."""
        return split_heights(self.tree, self.sample_distances, self.sample)

    def cut(self, *, n_clusters: int | None = None, depth: int | None = None) -> np.ndarray:
        """Labels of a coarser grouping: the highest splits, or all those above `depth`."""
        if depth is not None and n_clusters is None:
            depth = whole_number("depth", depth, 0)
            return labels_of(self.tree, list({path[:depth] for path in self.clusters}))
        if n_clusters is None or depth is not None:
            raise ValueError("Pass exactly one of n_clusters and depth.")
        if whole_number("n_clusters", n_clusters, 1) > self.n_clusters:
            raise ValueError(
                f"n_clusters={n_clusters}, but the tree has {self.n_clusters} cluster(s) and a "
                "cut can only merge them. Fit with a larger alpha for a finer tree."
            )
        return labels_of(self.tree, highest_cut(self.tree, self.heights, n_clusters))

    def _edge_sum(self, cluster: int | str) -> tuple[np.ndarray, int]:
        """The packed sum and the size of a cluster by its label, or of any node by its path."""
        if isinstance(cluster, int | np.integer) and 0 <= cluster < self.n_clusters:
            cluster = self.clusters[cluster]
        if not isinstance(cluster, str) or cluster not in self.tree:
            raise ValueError(
                f"No cluster {cluster!r}: pass a label from 0 to {self.n_clusters - 1}, or a "
                "path in result.tree."
            )
        total = np.zeros(self.edge_sums.shape[1], "f8" if self._weighted else "i4")
        for path, edge_sum in zip(self.clusters, self.edge_sums, strict=True):
            if path.startswith(cluster):
                total += edge_sum.astype(total.dtype)
        return total, self.tree[cluster].size

    @property
    def _weighted(self) -> bool:
        return self.edge_sums.dtype.kind == "f"

    def mean_network(self, cluster: int | str) -> np.ndarray:
        """The (n, n) mean of a cluster's networks. `cluster` is a label, or any node's path."""
        total, size = self._edge_sum(cluster)
        return choose_backend().kernels.unpack(total[None] / size)[0]

    def link_probabilities(self, cluster: int | str) -> np.ndarray:
        """A cluster's (n, n) MNBS estimate; for weighted networks, of its expected weights."""
        if self.options.get("weights") == SIGNED:
            raise ValueError("Signed weights have no link probabilities. Use mean_network.")
        backend = choose_backend()
        with backend.activate():
            return backend.kernels.unpack(mnbs(*self._edge_sum(cluster), backend)[None])[0]

    def anomalous_edges(self, cluster: int | str, *, top: int = 20) -> list[AnomalousEdge]:
        """The `top` pairs whose mean in a cluster most exceeds their mean over all networks."""
        total, size = self._edge_sum(cluster)
        excess = total / size - self._overall_mean
        positive = np.flatnonzero(excess > 0)
        best = positive[np.argsort(-excess[positive], kind="stable")[: whole_number("top", top, 1)]]
        rows, columns = np.triu_indices(len(self.nodes), 1)
        return [
            AnomalousEdge(self.nodes[rows[k]], self.nodes[columns[k]], float(excess[k]))
            for k in best
        ]

    @cached_property
    def _overall_mean(self) -> np.ndarray:
        total, size = self._edge_sum("")
        return total / size

    def predict(self, A: Any, *, backend: str | None = None, device: Any = None) -> np.ndarray:
        """The label of the nearest cluster for each new network.

        Clusters are compared along the difference of their `link_probabilities`, or of their
        means if smoothing played no part in any split. Their weights are prepared as the fitted
        ones were.
        """
        raw, preparation = prediction.prepared_alike(A, self.options, self._largest_mean())
        order = prediction.node_order(raw, self.nodes, self.options["named_nodes"])
        by_edges = all(x.is_leaf or x.test == "gap in edges" for x in self.tree.values())
        smooths = self.options["smoother"] and preparation != SIGNED and not by_edges
        profile = self.link_probabilities if smooths else self.mean_network
        chosen = choose_backend(backend, device, like=raw.like)
        with chosen.activate():
            gate = Gate(raw, chosen, preparation)
            labels = prediction.assign(
                gate, order, self.mean_network, profile, self.n_clusters, chosen
            )
        gate.finish()
        return labels

    def differences(self, split: str = "", *, top: int = 10) -> Differences:
        """The `top` nodes and pairs each way between the branches of the node at this path.

        They are descriptive: the data chose the split, so they overstate the true differences.
        """
        if split not in self.tree or self.tree[split].is_leaf:
            raise ValueError(
                f"No split at {split!r}: pass the path of a node of result.tree that is no leaf."
            )
        matrix = self.mean_network(split + "1") - self.mean_network(split + "0")
        return differences(matrix, self.nodes, whole_number("top", top, 1))

    def explain(
        self, table: Any = None, *, on: str | None = None, subject: str | None = None
    ) -> "Explanation":
        """Test each split against each column of a subject table, and against the networks' own
        density, total weight and isolated nodes.

        Args:
            table: a data frame, or the path of a table.
            on: its column of ids, each a network's name or part of it; by default the best match.
            subject: its column that says which networks are of one subject, and count as one.
        """
        from nhc_accel.result.explanation import explain

        return explain(self.tree, self.names, self.labels, self.summaries, table, on, subject)

    def stability(
        self, A: Any, *, runs: int = 50, share: float = 0.8, random_state: int = 0, **options: Any
    ) -> Stability:
        """Refit on `runs` seeded subsamples of this `share` of the fitted networks A.

        D is reused, so nothing is smoothed again. After a fit from samples, only the networks of
        `sample` take part. `options` may be `stop`, `backend`, `device`, `n_jobs` and `progress`.
        """
        if unknown := options.keys() - {"stop", "backend", "device", "n_jobs", "progress"}:
            raise TypeError(f"stability does not take the option {min(unknown)!r}.")
        raw, weights = prediction.prepared_alike(A, self.options, self._largest_mean())
        if (raw.m, raw.n) != (len(self.names), len(self.nodes)):
            raise ValueError(
                f"Got {raw.m} networks on {raw.n} nodes, but {len(self.names)} on "
                f"{len(self.nodes)} "
                "were fitted. Pass the fitted networks."
            )
        generator = np.random.default_rng(whole_number("random_state", random_state, 0))
        size = len(self.sample)
        count = max(1, round(checked_share("share", share) * size))
        draws = [
            np.sort(generator.choice(size, count, replace=False))
            for _ in range(whole_number("runs", runs, 1))
        ]
        return REFITS[0](self, raw, weights, draws, options)

    def coordinates(self) -> np.ndarray:
        """Two for each network of `sample`, by classical scaling.

        Outliers and a few networks far from the rest would take up both axes, so do not set them.
        """
        most = (
            x for x in self.tree.values() if not x.is_leaf and x.size > (1 - FEW) * len(self.names)
        )
        usual = np.isin(self.sample, min(most, key=lambda x: x.size, default=self.tree[""]).members)
        backend = choose_backend()
        with backend.activate():
            return plane(
                self.sample_distances, np.flatnonzero(usual & ~self.outliers[self.sample]), backend
            )

    def _largest_mean(self) -> float | None:
        sizes = np.bincount(self.labels)
        return float((self.edge_sums.max(axis=1) / sizes).max()) if self._weighted else None

    def to_linkage(self) -> np.ndarray:
        """A SciPy linkage over the networks. Members of one cluster join at height 0."""
        return export.linkage(self.tree, self.heights)

    def to_newick(self) -> str:
        """The tree in Newick: networks are tips with quoted names, and groups carry their path."""
        return export.newick(self.tree, self.heights, self.names)

    def to_frame(self) -> "pandas.DataFrame":
        """One row for each network: network, cluster, path, outlier."""
        import pandas

        columns = {"network": self.names, "cluster": self.labels, "path": self.paths}
        return pandas.DataFrame(columns | {"outlier": self.outliers})

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the whole result to exactly `path`, atomically. `nhc_accel.load` opens it."""
        fields = vars(self) | {"labels": self.labels, "distances": self.sample_distances}
        if isinstance(held := vars(self)["distances"], Sketch):
            fields |= {"sample": held.sample, "bits": held.bits}
        storage.write_result(fields, path, overwrite)

    def describe(self, *, max_lines: int | None = None) -> str:
        """The tree with sizes and p-values, as text."""
        lines = export.tree_lines(self.tree, self.clusters, self.outliers)
        if max_lines is not None and len(lines) > max_lines:
            lines[max_lines:] = [f"... and {len(lines) - max_lines} more nodes; see describe()"]
        title = (
            f"Hierarchy of {len(self.names)} networks on {len(self.nodes)} nodes: "
            f"{self.n_clusters} cluster{'s' * (self.n_clusters != 1)} "
            f"(stop={self.options['stop']}, alpha={self.options['alpha']:.3g}"
            + (f", sample_size={size})" if (size := self.options.get("sample_size")) else ")")
        )
        if len(self.levels) > 1:
            counts = ", ".join(str(level.max() + 1) for level in self.levels)
            lines.append(f"Levels, coarse to fine: {counts} clusters")
        if marked := [self.names[r] for r in np.flatnonzero(self.outliers)]:
            lines.append(f"{len(marked)} outlier{'s' * (len(marked) != 1)}: {few(marked)}")
        return "\n".join([title, *lines])

    def __repr__(self) -> str:
        return self.describe(max_lines=_REPR_LINES)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


Hierarchy.distances = DistancesField()


def load(path: str | os.PathLike) -> Hierarchy:
    """Open a result written by `Hierarchy.save`. Nothing in the file is ever unpickled."""
    return Hierarchy(**storage.read_result(path))
