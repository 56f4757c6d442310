"""What a result keeps of its networks, so that any cluster's sum can be added when it is needed."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.kernels import choose_backend
from nhc_accel.method.clusters import intersection, members_of
from nhc_accel.readers.edge_lists import is_sparse
from nhc_accel.rows.interface import Store
from nhc_accel.rows.local import LocalRows, whole_batch
from nhc_accel.rows.memory_plan import Plan
from nhc_accel.rows.preparation import Preparation
from nhc_accel.rows.prepared import PreparedNetworks
from nhc_accel.rows.preparer import to_given_units
from nhc_accel.rows.sparse_rows import SparseRows, sparse_sums
from nhc_accel.rules.clustering import Clustering

KEPT_BYTES = 2**27
"""A result keeps each network's row up to this size in all, and otherwise sums of groups."""
_GROUPS_WORTH_KEEPING = 64
# Sums in the units of the input come by way of float32.
_ROUNDING = 2.0**-21


@dataclass(frozen=True, eq=False)
class NetworkSums:
    """A row for each group of networks, their sum. If there is room, each network is a group."""

    groups: np.ndarray
    """(m,): the row of each network."""
    prepared: Array
    """The rows as they were fitted, before any adjustment. For sparse networks, a SciPy matrix."""
    given: Array = None
    """The rows in the units of the input, if those differ and cannot be had from `prepared`."""
    totals: np.ndarray | None = None
    """Set if the rows are single networks, which `Preparation.in_given_units` restores by these.
    `given` then holds the correlation matrices, if `prepared` has their inverses."""

    @classmethod
    def of(
        cls, prepared: PreparedNetworks, clustering: Clustering, *, in_given_units: bool
    ) -> "NetworkSums":
        """They stay on the device, if they are within KEPT_BYTES."""
        preparation = prepared.preparation
        totals = None
        if in_given_units and preparation.changes_units:
            totals = preparation.totals(prepared.tallies)
        everyone = np.arange(prepared.size)
        if prepared.layout.is_sparse:
            return cls(everyone, prepared.store.resident, None, totals)

        stores = [prepared.store]
        if prepared.correlations is not None:
            stores.append(prepared.correlations)
        size = len(stores) * prepared.size * prepared.layout.width * prepared.store.dtype.itemsize
        # Rows that have spilled found no room in memory, but those on Dask's workers may.
        have_spilled = prepared.planner.holds_rows and any(x.resident is None for x in stores)
        has_room = prepared.planner.holds_rows or size <= prepared.plan.limit // 2
        if size <= KEPT_BYTES and has_room and not have_spilled:
            rows = _own_rows(prepared.store, prepared.backend)
            correlations = prepared.correlations and _own_rows(
                prepared.correlations, prepared.backend
            )
            return cls(everyone, rows, correlations, totals)

        most_groups = min(KEPT_BYTES, prepared.plan.limit // 16) // (16 * prepared.layout.width)
        groups = _finest_groups(clustering, most_groups)
        on_device = groups.max() < most_groups
        sums = _sums_of_groups(prepared.store, groups, prepared.plan, on_device=on_device)
        if totals is None:
            return cls(groups, sums)
        add_up = partial(stores[-1].converted_sums, to_given_units(preparation), totals, groups)
        given = retry_smaller(add_up, prepared.backend)
        return cls(groups, sums, given if on_device else to_host(given))

    @property
    def has_each_network(self) -> bool:
        return np.array_equal(self.groups, np.arange(len(self.groups)))

    def store(self, backend: Backend) -> Store:
        """The prepared rows."""
        return _store_of(self.prepared, backend)

    def of_clusters(self, labels: np.ndarray) -> Any:
        """The sum of each cluster's prepared rows."""
        return _added(self.prepared, self._labels_of_rows(labels), np.bincount(labels).max())

    def in_given_units(self, labels: np.ndarray, preparation: Preparation) -> Any:
        """The sum of each cluster in the units of the input; None if those were the fitted ones."""
        labels_of_rows = self._labels_of_rows(labels)
        if self.totals is not None:
            backend = choose_backend()
            store = _store_of(self.prepared if self.given is None else self.given, backend)
            conversion = to_given_units(preparation)
            sums = store.converted_sums(conversion, self.totals, labels_of_rows, backend)
        elif self.given is not None:
            sums = _added(self.given, labels_of_rows, np.bincount(labels).max())
        else:
            return None
        if is_sparse(sums):
            sums.data = _whole_if_nearly(sums.data)
            return sums
        return _whole_if_nearly(sums)

    def of_members(self, members: np.ndarray, preparation: Preparation) -> np.ndarray:
        """The sum of a few networks as a dense row, in the units of the input if those are known.

        Each network must have a row of its own.
        """
        given, totals = self.given, self.totals
        few = NetworkSums(
            np.arange(len(members)),
            _picked(self.prepared, members),
            None if given is None else _picked(given, members),
            None if totals is None else totals[members],
        )
        together = np.zeros(len(members), np.int64)
        total = few.in_given_units(together, preparation)
        if total is None:
            total = few.of_clusters(together)
        return np.asarray(total.toarray() if is_sparse(total) else total, np.float64)[0]

    def _labels_of_rows(self, labels: np.ndarray) -> np.ndarray:
        labels_of_rows = np.empty(self.prepared.shape[0], np.int64)
        labels_of_rows[self.groups] = labels
        if (labels_of_rows[self.groups] != labels).any():
            raise ValueError(
                "This result does not hold its networks finely enough for the means of "
                f"{labels.max() + 1} clusters. If it was saved with networks=False, use the full "
                f"result. Otherwise fit again with n_clusters={labels.max() + 1}."
            )
        return labels_of_rows


def _own_rows(store: Store, backend: Backend) -> Array:
    """A view of a batch's store would keep all its populations alive, so that is copied."""
    if store.resident is None:
        return store.take(np.arange(store.shape[0]), backend)
    is_view = whole_batch(store)[0] is not store
    return backend.xp.asarray(store.resident, copy=True) if is_view else store.resident


def _picked(rows: Any, members: np.ndarray) -> Any:
    return (
        rows[members] if is_sparse(rows) else np.array([to_host(rows[int(r), :]) for r in members])
    )


def _store_of(rows: Any, backend: Backend) -> Store:
    return SparseRows(rows) if is_sparse(rows) else LocalRows.around(rows, backend)


def _finest_groups(clustering: Clustering, most: int) -> np.ndarray:
    """Groups that add up to the clusters, and to as many finer cuts as `most` groups allow."""
    partitions = []
    if clustering.own_answer is not None:
        partitions += clustering.own_answer.levels or []
    partitions += clustering.levels or []
    cuts = clustering.cuts
    if cuts is not None and cuts.dendrogram is not None:
        partitions.append(cuts.dendrogram.labels(min(most, _GROUPS_WORTH_KEEPING))[cuts.points])

    groups = clustering.labels
    for partition in partitions:
        finer = intersection(groups, partition)
        if finer.max() < most:
            groups = finer
    return groups


def _sums_of_groups(store: Store, groups: np.ndarray, plan: Plan, *, on_device: bool) -> Array:
    sets = members_of(groups)
    if on_device:
        return retry_smaller(partial(store.sums, sets), plan.backend)
    width = store.shape[1]
    dtype = _type_of_sums(store.dtype, max(map(len, sets)))
    sums = plan.host_array((len(sets), width), dtype)
    for span in spans(len(sets), plan.backend.batch_size(32 * width)):
        sums[span] = to_host(retry_smaller(partial(store.sums, sets[span]), plan.backend))
    return sums


def _type_of_sums(dtype: np.dtype, largest_cluster: int) -> np.dtype:
    """Sums of 0/1 networks take the smallest type that holds them."""
    return np.dtype(np.float64) if dtype.kind == "f" else np.min_scalar_type(largest_cluster)


def _added(rows: Array, labels: np.ndarray, largest_cluster: int) -> Any:
    """The sum of the rows of each label, on the host."""
    if is_sparse(rows):
        return sparse_sums(rows, members_of(labels))
    rows = to_host(rows)
    dtype = _type_of_sums(rows.dtype, largest_cluster)
    if rows.dtype == dtype and np.array_equal(labels, np.arange(len(rows))):
        return rows
    sums = np.zeros((labels.max() + 1, rows.shape[1]), dtype)
    for total, members in zip(sums, members_of(labels), strict=True):
        for r in members.tolist():
            np.add(total, rows[r], out=total, casting="unsafe")
    return sums


def _whole_if_nearly(sums: np.ndarray) -> np.ndarray:
    """Rounded if all are whole numbers but for float32, so that means of counts are exact."""
    rounded = np.rint(sums)
    slack = _ROUNDING * np.abs(sums).max(initial=0)
    return rounded if slack < 1 / 4 and (np.abs(sums - rounded) <= slack).all() else sums
