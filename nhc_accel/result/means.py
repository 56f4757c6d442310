"""The mean networks of clusters, from the sums that a result keeps."""

from bisect import bisect_left
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.constants import SMOOTHED_UP_TO
from nhc_accel.kernels import Layout, choose_backend
from nhc_accel.kernels.layouts import SparseLayout
from nhc_accel.method.smoothing import mnbs
from nhc_accel.result.withheld import refuse_withheld_mean
from nhc_accel.rows.preparation import Signed

if TYPE_CHECKING:
    from nhc_accel.result.hierarchy import Hierarchy

# Users get a sparse fit's matrices as NumPy arrays up to this many entries, and SciPy's beyond.
_MOST_DENSE_ENTRIES = 2**27


def as_matrix(row: np.ndarray, layout: Layout) -> Any:
    """The matrix that one row stands for."""
    if not isinstance(layout, SparseLayout):
        return layout.unpack(row[None], choose_backend())[0]
    matrix = layout.matrix(row)
    return matrix.toarray() if layout.rows * layout.columns <= _MOST_DENSE_ENTRIES else matrix


def as_dense_rows(sums: Any, layout: Layout) -> Any:
    """Sparse sums with an entry for every pair, as those of dense networks have, if that fits."""
    if not isinstance(layout, SparseLayout) or layout.rows * layout.columns > _MOST_DENSE_ENTRIES:
        return sums
    places = layout.keys
    if layout.is_triangle:
        # The place of the pair i < j in a packed triangle, which ends in the diagonal.
        i, j = layout.ends()
        places = np.where(i < j, i * (2 * layout.rows - 3 - i) // 2 + j - 1, layout.pairs + i)
    entries = sums.tocoo()
    rows = np.zeros((sums.shape[0], layout.whole.width), sums.dtype)
    rows[entries.row, places[entries.col]] = entries.data
    return rows


class ClusterSums(NamedTuple):
    """The sum of each cluster's networks, as a row. A `cluster` is a label, or any node's path."""

    result: "Hierarchy"
    sums: Any
    effects: np.ndarray | None
    """Of the nuisances, in the same units. They are taken from every sum."""

    @classmethod
    def as_fitted(cls, result: "Hierarchy") -> "ClusterSums":
        """In the units in which the networks were compared."""
        adjustment = result.preparer.adjustment
        return cls(result, result.prepared_sums, None if adjustment is None else adjustment.effects)

    @classmethod
    def as_given(cls, result: "Hierarchy") -> "ClusterSums":
        """In the units of the input, if the result has those."""
        if result.sums_in_given_units is None:
            return cls.as_fitted(result)
        adjustment = result.preparer.adjustment
        effects = None if adjustment is None else adjustment.effects_in_given_units
        return cls(result, result.sums_in_given_units, effects)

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
        """The sum of a cluster's rows, and their number."""
        result = self.result
        path = self.path_of(cluster)
        # The paths that begin with this one sort together, before path + "2".
        below = slice(bisect_left(result.clusters, path), bisect_left(result.clusters, path + "2"))
        total = self.sums[below].sum(axis=0, dtype="f8" if self.sums.dtype.kind == "f" else "i4")
        refuse_withheld_mean(result, path)
        members = result.tree[path].members
        if self.effects is not None:
            total = total - result.preparer.covariates[members].sum(axis=0) @ self.effects
        return np.asarray(total), len(members)

    def mean_row(self, cluster: int | str) -> np.ndarray:
        total, size = self.total(cluster)
        return total / size

    def mean_rows(self, labels: range) -> np.ndarray:
        return np.array([self.mean_row(label) for label in labels])

    def smoothed_rows(self, labels: range) -> np.ndarray:
        matrices = np.array([self.smoothed_mean(label) for label in labels])
        return self.result.layout.pack(matrices, choose_backend())

    def link_probabilities(self, cluster: int | str) -> np.ndarray:
        """`smoothed_mean`, for the weights that it means something for."""
        layout = self.result.layout
        if self.effects is not None:
            raise ValueError("Adjusted weights have no link probabilities. Use mean_network.")
        if isinstance(self.result.preparer.preparation, Signed) or self.sums.min() < 0:
            raise ValueError("Signed weights have no link probabilities. Use mean_network.")
        if layout.is_sparse and max(layout.rows, layout.columns) > SMOOTHED_UP_TO:
            raise ValueError(
                f"Smoothing is out of reach beyond {SMOOTHED_UP_TO:,} nodes. Use mean_network."
            )
        return self.smoothed_mean(cluster)

    def smoothed_mean(self, cluster: int | str) -> np.ndarray:
        """The MNBS estimate. Rows and columns are smoothed as separate nodes if they differ."""
        backend = choose_backend()
        layout = self.result.layout
        total, size = self.total(cluster)
        if isinstance(layout, SparseLayout):
            total = layout.whole.pack(as_matrix(total, layout)[None], backend)[0]
            layout = layout.whole
        if not layout.has_loops:
            return _smoothed(total, size, layout, backend)
        # Self-loops are unlike the pairs around them, so they keep their means.
        matrix = as_matrix(total, layout)
        loops = np.diag(matrix.diagonal())
        estimate = _smoothed(layout.pack((matrix - loops)[None], backend)[0], size, layout, backend)
        np.fill_diagonal(estimate, loops.diagonal() / size)
        return estimate


def _smoothed(total: np.ndarray, size: int, layout: Layout, backend: Backend) -> np.ndarray:
    with backend.activate():
        if layout.is_triangle:
            return backend.kernels.unpack(mnbs(total, size, backend)[None])[0]
        undirected = np.stack(layout.as_undirected(total[None], backend, total.dtype))
        estimate = mnbs(backend.kernels.pack(undirected)[0], size, backend)
        return backend.kernels.unpack(estimate[None])[0, : layout.rows, layout.rows :]
