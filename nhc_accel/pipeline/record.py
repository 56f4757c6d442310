"""What a fit leaves behind. `Hierarchy` adds what people do with it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nhc_accel.backends import Array, to_host
from nhc_accel.intake.preparation import Preparation
from nhc_accel.kernels import Layout
from nhc_accel.kernels.layouts import UNDIRECTED, SparseLayout
from nhc_accel.pipeline.adjusting import Adjustment
from nhc_accel.pipeline.network_sums import NetworkSums
from nhc_accel.pipeline.study import Study
from nhc_accel.trees.assembly import GROUPS, ONE_POPULATION, Clustering, Cuts
from nhc_accel.trees.tree import Tree, labels_of, leaves_of, split_heights


@dataclass(eq=False)
class SampledDistances:
    """What a sampled fit keeps in place of D."""

    sample: np.ndarray
    """Positions of some networks, ascending, with some of every cluster."""
    distances: np.ndarray
    """D among those."""
    bits: np.ndarray | None = None
    """All the 0/1 networks as packed bits, if D could be formed from them within the limit."""
    place: tuple[str, str] = ("numpy", "cpu")
    whole: Array = None


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """`Hierarchy` describes the fields."""

    tree: Tree
    distances: Array
    edge_sums: Array
    names: list[str]
    nodes: list[str]
    options: dict[str, Any]
    versions: dict[str, str]
    notes: list[str]
    marked: np.ndarray | None = None
    partitions: list[np.ndarray] | None = None
    summaries: np.ndarray | None = None
    columns: list[str] | None = None
    given_sums: np.ndarray | None = None
    judged_structure: str | None = None
    own_rule: Any = None
    cautions: tuple[str, ...] = ()
    kept: NetworkSums | None = None
    cuts: Cuts | None = None
    uncut: Clustering | None = None
    pair_keys: np.ndarray | None = None
    study: Study = Study()  # noqa: RUF009
    adjustment: Adjustment | None = None
    scores: np.ndarray | None = None

    @property
    def structure(self) -> str:
        """How far to believe the clusters: "groups", "gradient" or "one population".

        In a gradient the differences are real, but the borders are arbitrary, as in a drift. Only
        the default rule tells the first two apart; for the others, any split means "groups".
        """
        return self.judged_structure or (GROUPS if self.n_clusters > 1 else ONE_POPULATION)

    @property
    def axes(self) -> tuple[list[str], list[str]]:
        """The nodes of the rows, and those of the columns."""
        return self.nodes, self.columns or self.nodes

    @property
    def layout(self) -> Layout:
        """Its `kind` is "undirected", "directed" or "bipartite"."""
        kind, (rows, columns) = self.options.get("layout", UNDIRECTED), map(len, self.axes)
        if self.pair_keys is None:
            return Layout(kind, rows, columns)
        return SparseLayout(kind, rows, columns, self.pair_keys)

    @cached_property
    def design(self) -> np.ndarray | None:
        """Of the nuisances that were taken out."""
        return None if self.study.nuisances is None else self.study.nuisances.design()

    @cached_property
    def prepared_sums(self) -> Any:
        """For each cluster, the sum of its networks' rows as prepared, before adjusting."""
        return vars(self)["edge_sums"] if self.kept is None else self.kept.of_clusters(self.labels)

    @cached_property
    def sums_in_given_units(self) -> Any:
        """The same in the units of the input; None if those do not differ."""
        if self.kept is None:
            return vars(self).get("given_sums")
        return self.kept.in_given_units(self.labels, self.preparation)

    @property
    def preparation(self) -> Preparation:
        weighted = "weights" not in self.options and self.edge_sums.dtype.kind == "f"
        return Preparation.from_record(self.options, self.layout, weighted)

    @property
    def sampled(self) -> SampledDistances | None:
        """None after an exact fit."""
        held = vars(self)["distances"]
        return held if isinstance(held, SampledDistances) else None

    @property
    def sample(self) -> np.ndarray:
        """The networks that `sample_distances` is among: all, unless the fit used samples."""
        return self.sampled.sample if self.sampled else np.arange(len(self.names))

    @property
    def sample_distances(self) -> np.ndarray:
        return self.sampled.distances if self.sampled else to_host(self.distances)

    @property
    def outliers(self) -> np.ndarray:
        """(m,) booleans: which networks resemble no cluster. They have a label all the same."""
        return np.zeros(len(self.names), bool) if self.marked is None else self.marked

    @property
    def levels(self) -> list[np.ndarray]:
        """One to three nested partitions, coarse to fine. `labels` is one of them."""
        return self.partitions or [self.labels]

    @cached_property
    def clusters(self) -> list[str]:
        """The path of each cluster, in the order of the labels."""
        return leaves_of(self.tree)

    @cached_property
    def labels(self) -> np.ndarray:
        """(m,) integers: each network's cluster, numbered in the order of the sorted paths."""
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
        """Each node's height: of Ward's merge, or the mean distance between its branches."""
        return split_heights(self.tree, self.sample_distances, self.sample)

    @cached_property
    def typical(self) -> np.ndarray:
        """For each cluster, the position of the network that is nearest to the rest of it."""
        sample_labels, distances, found = self.labels[self.sample], self.sample_distances, []
        for label in range(self.n_clusters):
            rows = np.flatnonzero(sample_labels == label)
            # Rounded, so that ties fall alike on every back end.
            totals = [float(f"{distances[r, rows].sum():.4g}") for r in rows]
            found.append(self.sample[rows[np.argmin(totals)]])
        return np.array(found)


Sketch = SampledDistances
"""Its name in what users pickled with release 43c2aff."""
