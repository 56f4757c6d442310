"""The networks that a result keeps, from which any cluster's sum is added when it is needed."""

from typing import Any, NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.execution.sparse import SparseRows, sums_of_sets
from nhc_accel.execution.store import RowStore
from nhc_accel.intake.edge_lists import is_sparse
from nhc_accel.intake.preparation import Preparation
from nhc_accel.kernels import choose_backend
from nhc_accel.maths.clusters import members_of

# Sums in the user's units come by way of float32.
_ROUNDING = 2.0**-21


class NetworkSums(NamedTuple):
    """A row for each group of networks. If there is room, each network is a group."""

    groups: np.ndarray
    """Each network's row."""
    prepared: Array
    """As they were fitted."""
    given: Array = None
    """In the user's units, where those differ and cannot be had from `prepared`."""
    totals: np.ndarray | None = None
    """If the rows are single networks that `Preparation.in_given_units` must restore."""

    @property
    def has_each_network(self) -> bool:
        return self.prepared.shape[0] == len(self.groups)

    def _label_of_rows(self, labels: np.ndarray) -> np.ndarray:
        of_rows = np.empty(self.prepared.shape[0], np.int64)
        of_rows[self.groups] = labels
        if (of_rows[self.groups] != labels).any():
            raise ValueError(
                "This result does not hold its networks finely enough for the means of "
                f"{labels.max() + 1} clusters. Fit again with n_clusters={labels.max() + 1}."
            )
        return of_rows

    def can_add(self, labels: np.ndarray) -> bool:
        return len(np.unique(self.groups * len(labels) + labels)) == self.prepared.shape[0]

    def store(self, backend: Backend) -> RowStore:
        return (
            SparseRows(self.prepared)
            if is_sparse(self.prepared)
            else RowStore.around(self.prepared, backend)
        )

    def of_clusters(self, labels: np.ndarray) -> Any:
        """A row for each, in a SciPy matrix if the networks are sparse."""
        return _added(self.prepared, self._label_of_rows(labels), np.bincount(labels).max())

    def in_given_units(self, labels: np.ndarray, preparation: Preparation) -> Any:
        """None if those are the units that were fitted."""
        of_rows, backend = self._label_of_rows(labels), choose_backend()
        if self.totals is not None and is_sparse(self.prepared):
            sums = _added(
                preparation.in_given_units(self.prepared, self.totals, backend), of_rows, 0
            )
            sums.data = _whole(sums.data)
            return sums
        if self.totals is not None:
            rows = RowStore.around(self.prepared if self.given is None else self.given, backend)
            return _whole(
                rows.converted_sums(preparation.in_given_units, self.totals, of_rows, backend)
            )
        return None if self.given is None else _whole(_added(self.given, of_rows, 0))


def _added(rows: Array, labels: np.ndarray, largest: int) -> Any:
    """Sums of 0/1 networks take the smallest type that holds `largest`."""
    if is_sparse(rows):
        return sums_of_sets(rows, members_of(labels))
    host = to_host(rows)
    dtype = np.dtype("f8") if host.dtype.kind == "f" else np.min_scalar_type(largest)
    if host.dtype == dtype and np.array_equal(labels, np.arange(len(host))):
        return host
    sums = np.zeros((labels.max() + 1, host.shape[1]), dtype)
    for total, members in zip(sums, members_of(labels), strict=True):
        for row in members.tolist():
            np.add(total, host[row], out=total, casting="unsafe")
    return sums


def _whole(sums: np.ndarray) -> np.ndarray:
    """Rounded if all are whole numbers but for float32, so that means of counts are exact."""
    rounded, slack = np.rint(sums), _ROUNDING * np.abs(sums).max(initial=0)
    return rounded if slack < 1 / 4 and (np.abs(sums - rounded) <= slack).all() else sums
