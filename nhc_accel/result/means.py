"""The mean networks of clusters, from the sums that a result keeps."""

from bisect import bisect_left
from typing import Any, NamedTuple

import numpy as np

from nhc_accel.constants import SMOOTHED_UP_TO
from nhc_accel.intake.preparation import SIGNED
from nhc_accel.kernels import Layout, choose_backend
from nhc_accel.kernels.layouts import SparseLayout
from nhc_accel.maths.smoothing import mnbs
from nhc_accel.pipeline.record import FitRecord

# Users get a sparse fit's matrices as NumPy arrays up to this many entries, and SciPy's beyond.
_MOST_DENSE_ENTRIES = 2**27


def as_matrix(row: np.ndarray, layout: Layout) -> Any:
    if not isinstance(layout, SparseLayout):
        return layout.unpack(row[None], choose_backend())[0]
    matrix = layout.matrix(row)
    return matrix.toarray() if layout.rows * layout.columns <= _MOST_DENSE_ENTRIES else matrix


def whole_rows(sums: Any, layout: Layout) -> Any:
    """Sparse sums with an entry for every pair, as those of dense networks have, if that fits."""
    if not isinstance(layout, SparseLayout) or layout.rows * layout.columns > _MOST_DENSE_ENTRIES:
        return sums
    (i, j), rows = layout.ends(), np.zeros((sums.shape[0], layout.whole.width), sums.dtype)
    places = i * (2 * layout.rows - 3 - i) // 2 + j - 1 if layout.is_triangle else layout.keys
    listed = sums.tocoo()
    rows[listed.row, places[listed.col]] = listed.data
    return rows


class ClusterSums(NamedTuple):
    """A row of `sums` for each cluster of `result`."""

    result: FitRecord
    sums: Any
    effects: np.ndarray | None = None
    """Of the nuisances, in the same units; they are taken from every sum."""

    @classmethod
    def as_fitted(cls, result: FitRecord) -> "ClusterSums":
        return cls(result, result.prepared_sums, result.adjustment and result.adjustment.effects)

    @classmethod
    def as_given(cls, result: FitRecord) -> "ClusterSums":
        given = result.sums_in_given_units
        return (
            cls.as_fitted(result)
            if given is None
            else cls(result, given, result.adjustment and result.adjustment.given_effects)
        )

    def path_of(self, cluster: int | str) -> str:
        clusters = self.result.clusters
        if isinstance(cluster, int | np.integer) and 0 <= cluster < len(clusters):
            return clusters[cluster]
        if not isinstance(cluster, str) or cluster not in self.result.tree:
            raise ValueError(
                f"No cluster {cluster!r}: pass a label from 0 to {len(clusters) - 1}, or a path in "
                "result.tree."
            )
        return cluster

    def total(self, cluster: int | str) -> tuple[np.ndarray, int]:
        """The packed sum and the size of a cluster by its label, or of any node by its path."""
        path, clusters = self.path_of(cluster), self.result.clusters
        below = self.sums[bisect_left(clusters, path) : bisect_left(clusters, path + "2")]
        total = below.sum(axis=0, dtype="f8" if self.sums.dtype.kind == "f" else "i4")
        members, design = self.result.tree[path].members, self.result.design
        if self.effects is not None and design is not None:
            total = total - design[members].sum(axis=0) @ self.effects
        return np.asarray(total), len(members)

    def mean_row(self, cluster: int | str) -> np.ndarray:
        total, size = self.total(cluster)
        return total / size

    def mean_rows(self, labels: range) -> np.ndarray:
        return np.array(list(map(self.mean_row, labels)))

    def smoothed_rows(self, labels: range) -> np.ndarray:
        matrices = np.array([self.smoothed_mean(label) for label in labels])
        return self.result.layout.pack(matrices, choose_backend())

    def link_probabilities(self, cluster: int | str) -> np.ndarray:
        layout = self.result.layout
        if self.effects is not None:
            raise ValueError("Adjusted weights have no link probabilities. Use mean_network.")
        if self.result.options.get("weights") == SIGNED or self.sums.min() < 0:
            raise ValueError("Signed weights have no link probabilities. Use mean_network.")
        if layout.is_sparse and max(layout.rows, layout.columns) > SMOOTHED_UP_TO:
            raise ValueError(
                f"Smoothing is out of reach beyond {SMOOTHED_UP_TO:,} nodes. Use mean_network."
            )
        return self.smoothed_mean(cluster)

    def smoothed_mean(self, cluster: int | str) -> np.ndarray:
        """The MNBS estimate. Rows and columns are smoothed as separate nodes if they differ."""
        backend, (total, size), layout = choose_backend(), self.total(cluster), self.result.layout
        if isinstance(layout, SparseLayout):
            total, layout = (
                layout.whole.pack(as_matrix(total, layout)[None], backend)[0],
                layout.whole,
            )
        with backend.activate():
            if layout.is_triangle:
                return backend.kernels.unpack(mnbs(total, size, backend)[None])[0]
            both = layout.as_undirected(total[None], backend).astype(total.dtype)
            estimate = mnbs(backend.kernels.pack(both)[0], size, backend)
            return backend.kernels.unpack(estimate[None])[0, : layout.rows, layout.rows :]
