"""The mean networks of clusters, from the sums that a result keeps."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from nhc_accel.kernels import choose_backend
from nhc_accel.maths.smoothing import mnbs
from nhc_accel.pipeline.record import FitRecord


class ClusterSums(NamedTuple):
    """A row of `sums` for each cluster of `result`."""

    result: FitRecord
    sums: np.ndarray

    def total(self, cluster: int | str) -> tuple[np.ndarray, int]:
        """The packed sum and the size of a cluster by its label, or of any node by its path."""
        if isinstance(cluster, int | np.integer) and 0 <= cluster < len(self.result.clusters):
            cluster = self.result.clusters[cluster]
        if not isinstance(cluster, str) or cluster not in self.result.tree:
            last = len(self.result.clusters) - 1
            raise ValueError(
                f"No cluster {cluster!r}: pass a label from 0 to {last}, or a path in result.tree."
            )
        total = np.zeros(self.result.layout.width, "f8" if self.sums.dtype.kind == "f" else "i4")
        clusters = self.result.clusters
        for label in range(bisect_left(clusters, cluster), bisect_left(clusters, cluster + "2")):
            total += self.sums[label].astype(total.dtype)
        return total, self.result.tree[cluster].size

    def mean(self, cluster: int | str) -> np.ndarray:
        total, size = self.total(cluster)
        return self.result.layout.unpack(total[None] / size, choose_backend())[0]

    def mean_rows(self, labels: range) -> np.ndarray:
        return np.array([total / size for total, size in map(self.total, labels)])

    def smoothed_rows(self, labels: range) -> np.ndarray:
        matrices = np.array([self.smoothed_mean(label) for label in labels])
        return self.result.layout.pack(matrices, choose_backend())

    def smoothed_mean(self, cluster: int | str) -> np.ndarray:
        """The MNBS estimate. Rows and columns are smoothed as separate nodes if they differ."""
        backend, (total, size), layout = choose_backend(), self.total(cluster), self.result.layout
        with backend.activate():
            if layout.is_triangle:
                return backend.kernels.unpack(mnbs(total, size, backend)[None])[0]
            both = layout.as_undirected(total[None], backend).astype(total.dtype)
            estimate = mnbs(backend.kernels.pack(both)[0], size, backend)
            return backend.kernels.unpack(estimate[None])[0, : layout.rows, layout.rows :]
