"""NHC-TST as a scikit-learn estimator."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted, check_random_state

from nhc_accel.compat.fields import LaterOptions
from nhc_accel.fitting.api import fit
from nhc_accel.options import Smoother
from nhc_accel.rules import StoppingRule


class NetworkHierarchicalClustering(LaterOptions, ClusterMixin, BaseEstimator):
    """Clusters networks: X is anything that `nhc_accel.fit` takes, and the options are its own.

    Attributes:
        labels_, paths_, n_clusters_: as on the result.
        hierarchy_: the whole result.
    """

    # scikit-learn reads the options from this signature. A test holds it to their declaration.
    def __init__(
        self,
        *,
        backend: str | None = None,
        device: Any = None,
        split: str = "distance",
        stop: str | StoppingRule = "auto",
        alpha: float | None = None,
        smoother: Smoother = "auto",
        refine: bool | None = None,
        n_clusters: int | None = None,
        directed: bool | None = None,
        weights: str = "auto",
        metadata: Any = None,
        metadata_id: str | None = None,
        adjust: Any = None,
        subjects: Any = None,
        ordered: Any = None,
        keep_scale: bool = False,
        self_loops: bool = False,
        min_cluster_size: int = 1,
        max_depth: int | None = None,
        sample_size: int | None = None,
        scheduler: str | None = None,
        devices: Sequence[str] | None = None,
        memory_limit: float | str | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.backend = backend
        self.device = device
        self.split = split
        self.stop = stop
        self.alpha = alpha
        self.smoother = smoother
        self.refine = refine
        self.n_clusters = n_clusters
        self.directed = directed
        self.weights = weights
        self.metadata = metadata
        self.metadata_id = metadata_id
        self.adjust = adjust
        self.subjects = subjects
        self.ordered = ordered
        self.keep_scale = keep_scale
        self.self_loops = self_loops
        self.min_cluster_size = min_cluster_size
        self.max_depth = max_depth
        self.sample_size = sample_size
        self.scheduler = scheduler
        self.devices = devices
        self.memory_limit = memory_limit
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the networks, and keep the result on the estimator.

        Takes the time of `nhc_accel.fit`.

        Args:
            X: the networks, as for `nhc_accel.fit`.
            y: ignored, as in scikit-learn's other clusterers.

        Returns:
            The estimator, now with `labels_`, `paths_`, `n_clusters_` and `hierarchy_`.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> nhc_accel.NetworkHierarchicalClustering().fit(W).n_clusters_
            4
        """
        options = self.get_params(deep=False)
        if self.random_state is None or isinstance(self.random_state, np.random.RandomState):
            options["random_state"] = int(check_random_state(self.random_state).randint(2**31 - 1))
        self.hierarchy_ = fit(X, **options)
        self.labels_ = self.hierarchy_.labels
        self.paths_ = self.hierarchy_.paths
        self.n_clusters_ = self.hierarchy_.n_clusters
        return self

    def predict(
        self, X: Any, *, metadata: Any = None, metadata_id: str | None = None, adjust: Any = None
    ) -> np.ndarray:
        """Find the nearest fitted cluster for each new network.

        Takes the time of `Hierarchy.predict`.

        Args:
            X: the new networks, as for `nhc_accel.fit`.
            metadata, metadata_id, adjust: as for `nhc_accel.fit`. A fit that adjusted needs the new
                networks' values, unless its own table has them.

        Returns:
            A label for each new network, as NumPy integers.

        Example:
            >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
            >>> model = nhc_accel.NetworkHierarchicalClustering().fit(W[1:-1])
            >>> model.predict(W[[0, -1]]).tolist()
            [0, 3]
        """
        check_is_fitted(self)
        if (
            metadata is None
            and adjust is None
            and self.hierarchy_.study_design.nuisances is not None
        ):
            metadata = self.metadata
            metadata_id = metadata_id or self.metadata_id
        known = {"metadata": metadata, "metadata_id": metadata_id, "adjust": adjust}
        return self.hierarchy_.predict(X, backend=self.backend, device=self.device, **known)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        return tags
