"""The result of a fit."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nhc_accel.backends import Array, to_host
from nhc_accel.compat.fields import FormerFields, with_released_constructor
from nhc_accel.compat.upgrading import upgraded
from nhc_accel.design.study_design import Design
from nhc_accel.kernels import Layout, choose_backend
from nhc_accel.method.clusters import members_of
from nhc_accel.options import Options
from nhc_accel.readers.networks import MISSING_NODES
from nhc_accel.result import export, maps, schema, storage, timeline
from nhc_accel.result.description import SCREEN_LINES, describe
from nhc_accel.result.differences import Contrast, Differences, node_names
from nhc_accel.result.found_labels import as_found
from nhc_accel.result.means import ClusterSums, as_dense_rows, as_matrix
from nhc_accel.result.network_sums import NetworkSums
from nhc_accel.result.new_networks import ASSIGN_OPTIONS, prepared_alike
from nhc_accel.result.novelty import FALSE_ALARM_RATE, assignments
from nhc_accel.result.prediction import predicted_labels
from nhc_accel.result.replication import Replication, replication
from nhc_accel.result.sample import Sampling
from nhc_accel.result.sharing import without_networks
from nhc_accel.result.stability import Stability, stability
from nhc_accel.result.why import Why, why
from nhc_accel.result.withheld import refuse_without_networks
from nhc_accel.rows.checking import SUMMARIES
from nhc_accel.rows.preparer import Preparer
from nhc_accel.rules.clustering import Clustering
from nhc_accel.rules.survey.component_cuts import CutsInComponents
from nhc_accel.rules.tree import Tree, highest_cut, labels_of, split_heights
from nhc_accel.support.checks import one_of, share, whole_number
from nhc_accel.support.display import notebook_html

if TYPE_CHECKING:
    import pandas

    from nhc_accel.result.explanation import Explanation


class AnomalousEdge(NamedTuple):
    source: str
    target: str
    excess: float
    """The cluster's mean weight less the mean over all networks."""


@with_released_constructor
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Hierarchy(FormerFields):
    """Clusters of networks and how they nest.

    Attributes:
        names, nodes: of the networks and their nodes; positions as text if the input had none.
        columns: the nodes of the columns of bipartite networks, whose rows are `nodes`.
        summaries: each network's density, total weight and isolated nodes, as three rows.
        measures: each network's number of samples and of missing nodes, where those are known.
        options, versions: the settings of the fit, and the libraries that ran it.
        notes: what was ignored or filled in on the way.
        cautions: those of the notes that are printed with the result.
        own_rule: the user's stopping rule, for `stability`. It is not saved.
    """

    names: list[str]
    nodes: list[str]
    columns: list[str] | None
    summaries: np.ndarray | None
    options: dict[str, Any]
    versions: dict[str, str]
    notes: list[str]
    cautions: tuple[str, ...]
    own_rule: Any
    measures: dict[str, list[int]] | None = None

    # The parts that everything else is read from. They are internal, and may change.
    clustering: Clustering
    preparer: Preparer
    study_design: Design
    network_sums: NetworkSums
    held_distances: Array
    """D among the networks of `sample`."""
    sampling: Sampling | None
    """None after an exact fit."""

    # The clusters.

    @property
    def tree(self) -> Tree:
        """Each Node by its path, in sorted order. The root's path is ""."""
        return self.clustering.tree

    @property
    def labels(self) -> np.ndarray:
        """(m,) integers: each network's cluster, numbered in the order of the sorted paths."""
        return as_found(self.clustering.labels)

    @property
    def clusters(self) -> list[str]:
        """The path of each cluster, in the order of the labels."""
        return self.clustering.clusters

    @property
    def n_clusters(self) -> int:
        """How many clusters `labels` has."""
        return len(self.clusters)

    @cached_property
    def paths(self) -> list[str]:
        """Each network's path from the root, such as "01"."""
        return self.clustering.paths.tolist()

    @property
    def structure(self) -> str:
        """How far to believe the clusters: "groups", "gradient" or "one population".

        In a gradient the differences are real, but the borders are arbitrary, as in a drift. Only
        the default rule tells the first two apart; for the others, any split means "groups".
        """
        return self.clustering.finding

    @property
    def levels(self) -> list[np.ndarray]:
        """One to three nested partitions, coarse to fine. `labels` is one of them."""
        return list(map(as_found, self.clustering.levels or [self.labels]))

    @property
    def outliers(self) -> np.ndarray:
        """(m,) booleans: which networks resemble no cluster. They have a label all the same."""
        if self.clustering.outliers is None:
            return np.zeros(len(self.names), bool)
        return self.clustering.outliers

    @cached_property
    def heights(self) -> dict[str, float]:
        """Each node's height, which the linkage, the Newick tree and `cut` all use.

        It is that of Ward's merge where a cut was chosen by its score or the groups are faint, and
        otherwise the mean distance between the node's branches. It is raised where needed to stay
        above theirs. A leaf's is 0.
        """
        if isinstance(self.clustering.cuts, CutsInComponents):
            return self.clustering.cuts.heights(self.tree)
        return split_heights(self.tree, self.sample_distances, self.sample)

    @cached_property
    def typical(self) -> np.ndarray:
        """For each cluster, the position of its medoid: the network nearest to the rest of it.

        Outliers, empty networks and those with missing nodes are passed over, unless a cluster has
        no others.
        """
        distances = self.sample_distances
        is_usual = ~self.outliers
        if self.summaries is not None:
            is_usual &= self.summaries[SUMMARIES.index("total weight")] > 0
        if MISSING_NODES in (self.measures or {}):
            is_usual &= np.equal((self.measures or {})[MISSING_NODES], 0)
        medoids = []
        for cluster in members_of(self.labels[self.sample]):
            usual = cluster[is_usual[self.sample[cluster]]]
            members = usual if len(usual) else cluster
            # Rounded, so that ties fall alike on every back end.
            totals = [float(f"{distances[r, members].sum():.4g}") for r in members]
            medoids.append(self.sample[members[np.argmin(totals)]])
        return np.array(medoids)

    # The distances.

    @cached_property
    def distances(self) -> Array:
        """D, (m, m), on the back end that did the work; NumPy after `load`.

        After a fit from samples it is formed on first use, if that is possible.
        """
        if self.sampling is None:
            return self.held_distances
        limit = self.options["memory_limit"]
        return self.sampling.all_distances(self.preparer, self.network_sums, limit)

    @property
    def sample(self) -> np.ndarray:
        """The networks that `sample_distances` is among: all, unless the fit used samples."""
        return np.arange(len(self.names)) if self.sampling is None else self.sampling.sample

    @property
    def sample_distances(self) -> np.ndarray:
        """D among the networks of `sample`, as a NumPy array."""
        return to_host(self.held_distances)

    # The networks.

    @property
    def axes(self) -> tuple[list[str], list[str]]:
        """The nodes of the rows, and those of the columns."""
        return self.nodes, self.columns or self.nodes

    @property
    def layout(self) -> Layout:
        """Its `kind` is "undirected", "directed" or "bipartite"."""
        return self.preparer.preparation.layout

    @cached_property
    def prepared_sums(self) -> Any:
        """For each cluster, the sum of its networks' rows as prepared, before adjusting."""
        return self.network_sums.of_clusters(self.labels)

    @cached_property
    def sums_in_given_units(self) -> Any:
        """For each cluster, the sum in the units of the input; None if those were not changed."""
        return self.network_sums.in_given_units(self.labels, self.preparer.preparation)

    @property
    def edge_sums(self) -> Any:
        """`prepared_sums` with an entry for every pair of nodes, also for sparse networks."""
        return as_dense_rows(self.prepared_sums, self.layout)

    @property
    def given_sums(self) -> Any:
        """`sums_in_given_units` with an entry for every pair of nodes."""
        sums = self.sums_in_given_units
        return None if sums is None else as_dense_rows(sums, self.layout)

    # What people do with them.

    def at(self, n_clusters: int) -> "Hierarchy":
        """Give the whole result at another cut of the tree, coarser or finer, with no refit.

        Its means need the networks, which a result keeps up to 128 MiB; beyond that it keeps the
        sums of up to 64 groups. Results of formats 1 to 3 have only those of their clusters, so
        their finer cuts have no means.

        It works from the distances and takes memory m^2; nothing is smoothed again.

        Args:
            n_clusters: how many clusters to have.

        Returns:
            A new Hierarchy. This one is not changed.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> result.n_clusters, result.at(n_clusters=2).n_clusters
            (4, 2)
        """
        count = whole_number("n_clusters", n_clusters, 1)
        self.study_design.refuse_too_many_clusters(count)
        options = replace(Options.from_record(self.options), n_clusters=count)
        own = self.clustering.own_answer or replace(self.clustering, levels=self.levels)
        distances = np.asarray(self.sample_distances, np.float64)
        among = None if self.sampling is None else self.sample
        backend = choose_backend()
        with backend.activate():
            cut = self.study_design.recut(own, distances, among, options, backend)
        if len(set(cut.labels[self.sample])) < count:
            raise ValueError(
                f"This fit worked from samples, which miss some of {count} clusters. Fit again "
                f"with n_clusters={count}."
            )
        clustering = replace(
            self.clustering,
            tree=cut.tree,
            levels=cut.levels,
            structure=cut.structure,
            own_answer=None if cut.own_answer is None else own,
        )
        return replace(self, clustering=clustering, options=self.options | {"n_clusters": count})

    @property
    def segments(self) -> "pandas.DataFrame":
        """A row for each run of one cluster in time: `first`, `last`, `cluster` and `size`.

        The ends are the networks' times, names or positions. Without `ordered`, time is position.
        """
        return timeline.segments(self)

    @property
    def transitions(self) -> "pandas.DataFrame":
        """How often each cluster (row) is followed by each (column), within recordings."""
        return timeline.transitions(self)

    @property
    def dwell_times(self) -> "pandas.DataFrame":
        """For each cluster: its `visits`, their `mean` and `longest` size, and its `share`."""
        return timeline.dwell_times(self)

    @property
    def by_recording(self) -> "pandas.DataFrame":
        """A row for each recording of a series. For each cluster k it has the share of its time
        there, `share_k`; its mean stay in networks, `stay_k`; and `switches_k`, how often it moved
        there. `switches` is their total."""
        return timeline.by_recording(self)

    @property
    def outlier_scores(self) -> np.ndarray:
        """(m,) floats, near 1 for a usual network and higher for an unusual one.

        It is the distance to the nearest other network over the usual such distance. In a series
        it is to the neighbours in time, and after a fit from samples to the cluster's mean.
        """
        if self.clustering.outlier_scores is not None:
            return self.clustering.outlier_scores
        # The least positive distance, since a copy says nothing of how usual a network is.
        nearest = np.array([row[row > 0].min(initial=row.max()) for row in self.sample_distances])
        scores = np.full(len(self.names), np.nan)
        scores[self.sample] = nearest / (np.median(nearest) or 1)
        return scores

    def cut(self, *, n_clusters: int | None = None, depth: int | None = None) -> np.ndarray:
        """Merge the clusters into a coarser grouping.

        Give exactly one of the two arguments. For a finer grouping, use `at`.

        Takes time about m, once the `heights` have been worked out from the distances.

        Args:
            n_clusters: keep the highest splits, as many as give this number of clusters.
            depth: keep all the splits above this depth. At 1, that is only the root's.

        Returns:
            (m,) integers, the label of each network.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> result.cut(n_clusters=2).tolist()
            [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1]
        """
        if depth is not None and n_clusters is None:
            depth = whole_number("depth", depth, 0)
            return as_found(labels_of(self.tree, list({path[:depth] for path in self.clusters})))
        if n_clusters is None or depth is not None:
            raise ValueError("Pass exactly one of n_clusters and depth.")
        if whole_number("n_clusters", n_clusters, 1) > self.n_clusters:
            raise ValueError(
                f"n_clusters={n_clusters}, but the tree has {self.n_clusters} cluster(s) and a "
                f"cut can only merge them. Use at(n_clusters={n_clusters})."
            )
        return as_found(labels_of(self.tree, highest_cut(self.tree, self.heights, n_clusters)))

    def mean_network(self, cluster: int | str) -> np.ndarray:
        """Give the mean network of a cluster.

        With the default rule it is in the units of the input; with `gap`, in the scaled weights
        that were fitted. Self-loops are left out, unless the fit counted them.

        Takes time n^2 for each cluster that it covers, once the clusters have been summed.

        Args:
            cluster: its label, or the path of any node of the tree.

        Returns:
            An (n, n) or (rows, columns) array. Beyond about 11,000 nodes, the mean of sparse
            networks is a SciPy matrix.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> np.allclose(result.mean_network(0), W[result.labels == 0].mean(axis=0))
            True
        """
        return as_matrix(ClusterSums.as_given(self).mean_row(cluster), self.layout)

    def link_probabilities(self, cluster: int | str) -> np.ndarray:
        """Estimate a cluster's link probabilities, by smoothing its mean as `mnbs` does.

        For weighted networks it estimates the expected weights. Signed and adjusted weights are
        refused.

        Takes time n^3.

        Args:
            cluster: its label, or the path of any node of the tree.

        Returns:
            An array in the shape of `mean_network`.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> P = result.link_probabilities(0)
            >>> P.shape, round(float(P.mean()), 1)
            ((100, 100), 0.4)
        """
        return ClusterSums.as_given(self).link_probabilities(cluster)

    def anomalous_edges(self, cluster: int | str, *, top: int = 20) -> list[AnomalousEdge]:
        """List the pairs whose mean in a cluster most exceeds their mean over all networks.

        Takes time n^2 for each cluster of the result, once the clusters have been summed.

        Args:
            cluster: its label, or the path of any node of the tree.
            top: the most pairs to list.

        Returns:
            A list of AnomalousEdge, each with a `source`, `target` and `excess`. The largest excess
            comes first.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> (edge,) = result.anomalous_edges(0, top=1)
            >>> edge.source, edge.target, round(edge.excess, 2)
            ('17', '65', 0.58)
        """
        pairs = Contrast.between(self, cluster, "").pairs(top, self.axes)
        return [AnomalousEdge(*pair) for pair in pairs if pair[2] > 0]

    def differences(
        self,
        split: str | tuple[int | str, int | str] = "",
        *,
        top: int = 10,
        node_table: Any = None,
        relative: bool = False,
    ) -> Differences:
        """List the nodes and pairs that differ most between two groups of networks.

        They are descriptive: the data chose the groups, so they overstate the true differences. For
        the same reason `compare` cannot test them on these networks.

        Takes time n^2 for each cluster in the two groups, once the clusters have been summed.

        Args:
            split: the path of a node, for its branch 1 minus its branch 0; or any two clusters or
                paths, as in (2, 0), for the first minus the second.
            top: the most nodes, and the most pairs, to list each way.
            node_table: a data frame or the path of a table, which gives the nodes their names.
            relative: divide each difference by the two's mean size plus the median such size, so
                that the largest nodes do not head every list.

        Returns:
            Differences, with the whole `matrix`, and the `nodes` and `pairs` from the most positive
            to the most negative.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> found = result.differences((2, 0), top=1)
            >>> [(node, round(change, 1)) for node, change in found.nodes]
            [('77', 32.2), ('3', -7.0)]
        """
        contrast = Contrast.at_split(self, split, relative)
        return contrast.differences(top, node_names(self, node_table))

    def group_differences(
        self, node_table: Any, split: str | tuple[int | str, int | str] = ""
    ) -> "pandas.DataFrame":
        """Sum the `differences` over groups of nodes, such as brain systems.

        Takes about the time of `differences`.

        Args:
            node_table: a data frame or the path of a table, with each node's group.
            split: as for `differences`.

        Returns:
            A data frame with a row for each two groups, `from` and `to`. It has their `pairs` of
            nodes, and the `total` and `mean` difference over those. The largest total comes first.

        Example:
            >>> import pandas
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> sides = ["left"] * 50 + ["right"] * 50
            >>> nodes = pandas.DataFrame({"id": result.nodes, "group": sides})
            >>> result.group_differences(nodes, (2, 0)).head(2).round(2)
                from     to  pairs   total  mean
            0   left  right   2500  381.00  0.15
            1  right  right   1225  190.67  0.16
        """
        from nhc_accel.tables.node_table import described_nodes, summed_by_group

        axes = described_nodes(node_table, *self.axes)
        return summed_by_group(Contrast.at_split(self, split).by_pair, self.layout, *axes)

    def predict(
        self,
        A: Any,
        *,
        backend: str | None = None,
        device: Any = None,
        metadata: Any = None,
        metadata_id: str | None = None,
        adjust: Any = None,
    ) -> np.ndarray:
        """Find the nearest cluster for each new network.

        The nodes are matched by their labels if they have any, and the weights are prepared as the
        fitted ones were. Clusters are compared along the difference of their means, smoothed if
        smoothing played a part in any split.

        Takes time n^2 for each new network and each cluster, and n^3 for each mean that is smoothed
        or new matrix of correlations.

        Args:
            A: the new networks: anything that `fit` takes.
            backend, device: as for `fit`.
            metadata, metadata_id, adjust: the new networks' values, as for `fit`, if the fit
                adjusted. A level that is new needs eight networks, whose mean is taken for its
                effect.

        Returns:
            A label for each new network, as NumPy integers.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> nhc_accel.fit(W[1:-1]).predict(W[[0, -1]]).tolist()
            [0, 3]
        """
        options = Options(
            backend=backend,
            device=device,
            metadata=metadata,
            metadata_id=metadata_id,
            adjust=adjust,
        )
        with prepared_alike(self, A, options) as new:
            return predicted_labels(new)

    def assign(
        self, A: Any, *, false_alarm_rate: float = FALSE_ALARM_RATE, **options: Any
    ) -> "pandas.DataFrame":
        """Find each new network's cluster, and say whether it is unlike all the fitted networks.

        After a fit of one series, the new networks are taken to follow it, and the weekday and the
        lead time are allowed for. For counts and other positive weights, `weight_ratio` is then the
        total weight over the expected one, and `weight_fell` says if that is unusually low.

        Takes the time of `predict`, and about m n^2 more for each new network.

        Args:
            A: the new networks, as for `predict`.
            false_alarm_rate: the share of networks like the fitted ones that is to be novel.
            options: those of `predict`, and `ordered`. That gives the new networks' times as for
                `fit`, unless their names are dates. With neither they come next, one at each step.
                False says that they are another series.

        Returns:
            A data frame with a row for each new network. It has its `cluster`, its `distance` from
            that mean, and whether it `is_novel`. Its `score` is near 1 if it is as like the fitted
            networks as they are alike.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> result.assign([W[0], 0 * W[0]])["is_novel"].tolist()
            [False, True]
        """
        rate = share("false_alarm_rate", false_alarm_rate)
        checked = Options.checked(options, "assign", ASSIGN_OPTIONS)
        with prepared_alike(self, A, checked, in_time=True) as new:
            return assignments(new, rate)

    def why(self, network: Any, *, top: int = 10, node_table: Any = None, **options: Any) -> Why:
        """List the nodes and pairs in which one network is most unlike its nearest peers.

        The peers are its eight nearest fitted networks: of other subjects, the same weekday and the
        same cluster, where there are such. It describes, and is no test.

        Takes time about m n^2, to find the peers.

        Args:
            network: the name or position of a fitted network, or a new one, such as a matrix.
            top: the most nodes, and the most pairs, to list.
            node_table: a data frame or the path of a table, which gives the nodes their names.
            options: for a new network, as for `assign`.

        Returns:
            A Why, with `nodes`, `pairs` and `peers`. It prints as sentences.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> W[3, 7, :] = W[3, :, 7] = np.arange(100) != 7  # Node 7 of network 3 becomes a hub.
            >>> nhc_accel.fit(W).why(3).nodes[0][0]
            '7'
        """
        return why(self, network, top, node_table, options)

    def replication(self, A: Any, *, subjects: Any = None, **options: Any) -> Replication:
        """Measure how well the clusters come back in a second cohort.

        The cohort is assigned to these clusters, and also fitted alone into as many.

        Takes the time of `assign` and of one `fit` of the cohort.

        Args:
            A: the networks of the second cohort, as for `predict`.
            subjects: their subjects, as for `fit`. They are needed if the fit clustered subjects.
            options: those of `predict`, and `ordered` as for `fit`.

        Returns:
            A Replication. Its `agreement` is the adjusted Rand index of the two partitions.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=12).adjacency
            >>> nhc_accel.fit(W[::2]).replication(W[1::2]).agreement
            1.0
        """
        return replication(self, A, subjects, options)

    def explain(
        self,
        table: Any = None,
        *,
        on: str | None = None,
        subject: str | None = None,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        key: str | None = None,
    ) -> "Explanation":
        """Find which columns of a subject table go with the networks, the clusters and each split.

        Each split is also tested against the networks' own density, total weight and isolated
        nodes.

        It works from the distances and the labels, so its time grows with m and the number of
        columns, and not with n.

        Args:
            table: a data frame, or the path of a table.
            on: its column of ids, or "row number" if its rows are in the order of the networks. By
                default the column that matches their names, if there is only one way.
            subject: its column that says which networks are of one subject, and count as one.
            encoding, separator, decimal, key: for a file, as for `read_networks`.

        Returns:
            An Explanation, which prints as sentences.

        Example:
            >>> import pandas
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> table = pandas.DataFrame({"strain": np.repeat(["a", "b", "c", "d"], 6)})
            >>> result.explain(table, on="row number").of_clusters
            ('strain a (100%)', 'strain b (100%)', 'strain c (100%)', 'strain d (100%)')
        """
        from nhc_accel.result.explanation import explain
        from nhc_accel.tables.joining import ROW_ORDER

        if table is not None and on != ROW_ORDER:
            way_out = f"give the rows in the networks' order, with on={ROW_ORDER!r}"
            refuse_without_networks(self, "the names that a table is joined by", way_out)
        reading = {"encoding": encoding, "separator": separator, "decimal": decimal, "key": key}
        return explain(self, table, on, subject, **reading)

    def stability(
        self, A: Any, *, runs: int = 50, share: float = 0.8, random_state: int = 0, **options: Any
    ) -> Stability:
        """Measure how often the clusters come back on subsamples of the networks.

        After a fit from samples, only the networks of `sample` take part, unless they are a series.

        Takes one fit for each run, but those reuse the distances between the networks.

        Args:
            A: the fitted networks, in the same order.
            runs: how many subsamples to fit.
            share: the share of the networks in each subsample.
            random_state: seed for the subsamples.
            options: `stop`, `backend`, `device`, `n_jobs` and `progress`, as for `fit`.

        Returns:
            A Stability. A cluster is stable if its entry in `clusters` is 0.75 or more.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> (result.stability(W, runs=5).clusters >= 0.75).tolist()
            [True, True, True, True]
        """
        return stability(self, A, runs, share, random_state, options)

    def coordinates(self, *, method: str = "scaling", axes: int = 2) -> np.ndarray:
        """Place each network of `sample` on a map.

        It works from the distances, with at most 1,000 networks for scaling and 600 for t-SNE, and
        places the others by those. So it takes time up to m^2, and t-SNE a few seconds more.

        Args:
            method: "scaling" keeps the large distances, by classical scaling. "neighbours" keeps
                similar networks together, by t-SNE, and so can show many clusters on its 2 axes.
            axes: how many coordinates each point has. It must be 2 for "neighbours".

        Returns:
            A (len(sample), axes) array.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> result.coordinates(axes=3).shape
            (24, 3)
        """
        if one_of("method", method, ("scaling", "neighbours")) == "scaling":
            usual = maps.usual_networks(self.tree, self.outliers)[self.sample]
            return maps.by_scaling(self.sample_distances, usual, whole_number("axes", axes, 1))
        if axes != 2:
            raise ValueError('The map of neighbours has 2 axes. For others, use method="scaling".')
        return maps.by_neighbours(self.sample_distances)

    def to_linkage(self) -> np.ndarray:
        """Give the tree as a SciPy linkage over the networks.

        Members of one cluster join at height 0.

        Takes time about m, once the `heights` have been worked out from the distances.

        Returns:
            An (m - 1, 4) array, as `scipy.cluster.hierarchy` takes.

        Example:
            >>> from scipy.cluster.hierarchy import fcluster
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> np.bincount(fcluster(result.to_linkage(), 4, "maxclust"))[1:].tolist()
            [6, 6, 6, 6]
        """
        return export.linkage(self.tree, self.heights)

    def to_newick(self) -> str:
        """Give the tree in the Newick format.

        Networks are tips with quoted names, and groups carry their path.

        Takes time up to m for each level of the tree, once the `heights` have been worked out.

        Returns:
            The tree as text.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> result.to_newick().split(")")[0]  # As far as the end of the first cluster.
            "((('0':0,'1':0,'2':0,'3':0,'4':0,'5':0"
        """
        return export.newick(self.tree, self.heights, self.names)

    def to_frame(self) -> "pandas.DataFrame":
        """Give the clusters as a table.

        Takes time and memory m.

        Returns:
            A data frame with a row for each network, and the columns `network`, `cluster`, `path`
            and `outlier`.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> result.to_frame().iloc[[0, -1]]
               network  cluster path  outlier
            0        0        0   00    False
            23      23        3   11    False
        """
        import pandas

        columns = {"network": self.names, "cluster": self.labels, "path": self.paths}
        return pandas.DataFrame(columns | {"outlier": self.outliers})

    def save(
        self, path: str | os.PathLike, *, overwrite: bool = False, networks: bool = True
    ) -> None:
        """Write the result to a file, which `nhc_accel.load` opens.

        **The file holds every network and their names.** It also holds the values of `adjust`,
        `subjects` and `ordered`.

        Takes time and space m^2 for the distances, and m n^2 for the networks that the result
        keeps.

        Args:
            path: exactly where to write; no suffix is added. The file is written atomically.
            overwrite: replace the file, if there is one.
            networks: False leaves all those out, so that the file can be shared. Networks and
                subjects are then numbered, and only the means of clusters of three or more are
                kept.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> result.save("shared.npz", networks=False)
            >>> nhc_accel.load("shared.npz").n_clusters
            4
        """
        result = self if networks else without_networks(self)
        storage.write_entries(schema.entries_of(result), path, overwrite)

    def describe(
        self,
        *,
        max_lines: int | None = None,
        explanation: "Explanation | None" = None,
        stability: Stability | None = None,
    ) -> str:
        """Put the finding and the tree into words, with a line for each cluster.

        Takes time up to m^2, to find each cluster's typical network.

        Args:
            max_lines: the most lines of the tree to show; by default all.
            explanation, stability: from `explain` and `stability`. They add what they say of each
                cluster.

        Returns:
            The text. Printing the result shows the same, with a long tree cut short.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> result = nhc_accel.fit(W)
            >>> result.describe().splitlines()[0].partition(" (")[0]
            '24 networks on 100 nodes: 4 clusters'
        """
        return describe(self, max_lines, explanation, stability)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds what a file holds."""
        return schema.entries_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(schema.fields_of(upgraded(state)))

    def __repr__(self) -> str:
        return self.describe(max_lines=SCREEN_LINES)

    def _repr_html_(self) -> str:
        return notebook_html(self)


def load(path: str | os.PathLike) -> Hierarchy:
    """Open a result written by `Hierarchy.save`.

    Nothing in the file is ever unpickled. Time and memory grow with the size of the file.

    Args:
        path: the file.

    Returns:
        The Hierarchy, with its arrays in NumPy.

    Example:
        >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
        >>> nhc_accel.fit(W).save("kept.npz")
        >>> nhc_accel.load("kept.npz").n_clusters
        4
    """
    return Hierarchy(**storage.read_fields(path))
