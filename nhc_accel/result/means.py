"""The mean networks of clusters, from the sums that a result keeps."""

from typing import NamedTuple

import numpy as np

from nhc_accel.kernels import Layout, choose_backend
from nhc_accel.maths.smoothing import mnbs
from nhc_accel.stopping.tree import Tree


class ClusterSums(NamedTuple):
    """A row of `sums` for each leaf of `tree`, whose paths are `clusters`."""

    tree: Tree
    clusters: list[str]
    layout: Layout
    sums: np.ndarray

    def total(self, cluster: int | str) -> tuple[np.ndarray, int]:
        """The packed sum and the size of a cluster by its label, or of any node by its path."""
        if isinstance(cluster, int | np.integer) and 0 <= cluster < len(self.clusters):
            cluster = self.clusters[cluster]
        if not isinstance(cluster, str) or cluster not in self.tree:
            raise ValueError(
                f"No cluster {cluster!r}: pass a label from 0 to {len(self.clusters) - 1}, or a "
                "path in result.tree."
            )
        total = np.zeros(self.layout.width, "f8" if self.sums.dtype.kind == "f" else "i4")
        for path, cluster_sum in zip(self.clusters, self.sums, strict=True):
            if path.startswith(cluster):
                total += cluster_sum.astype(total.dtype)
        return total, self.tree[cluster].size

    def mean(self, cluster: int | str) -> np.ndarray:
        total, size = self.total(cluster)
        return self.layout.unpack(total[None] / size, choose_backend())[0]

    def smoothed_mean(self, cluster: int | str) -> np.ndarray:
        """The MNBS estimate. Rows and columns are smoothed as separate nodes if they differ."""
        backend, (total, size), layout = choose_backend(), self.total(cluster), self.layout
        with backend.activate():
            if layout.is_triangle:
                return backend.kernels.unpack(mnbs(total, size, backend)[None])[0]
            both = layout.as_undirected(total[None], backend).astype(total.dtype)
            estimate = mnbs(backend.kernels.pack(both)[0], size, backend)
            return backend.kernels.unpack(estimate[None])[0, : layout.rows, layout.rows :]
