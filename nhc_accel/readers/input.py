"""Whatever the user passed, seen as m matrices that can be fetched a batch at a time."""

import math
import os
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import array_api_compat as compat
import numpy as np

from nhc_accel.backends import Array, Backend, is_on_host, to_host
from nhc_accel.constants import SMOOTHED_UP_TO
from nhc_accel.readers.edge_lists import (
    EdgeLists,
    Entries,
    entries_of,
    is_sparse,
    is_sparse_tensor,
    is_worth_listing,
    slices_of,
)
from nhc_accel.readers.lazy import LazyStack, chunk_by_chunk, is_chunked
from nhc_accel.readers.networks import Networks, is_graph

MIN_NODES = 3
EXAMPLES = 9
"""How many networks `InputNetworks.examples` gives at most."""
_TYPES_OF_EVERY_LIBRARY = tuple(map(np.dtype, ("u1", "i1", "i2", "i4", "i8", "f4", "f8")))
_EXPECTED = "an (m, n, n) array, a list of n x n matrices or graphs, or read_networks(...)"


def is_plain_matrix(frame: Any) -> bool:
    """A square pandas frame of numbers, whose rows are in the order of its columns or unnamed."""
    if not hasattr(frame, "iloc") or frame.ndim != 2 or frame.shape[0] != frame.shape[1]:
        return False
    if not all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return False
    rows = list(frame.index)
    columns = list(frame.columns)
    are_unnamed = rows == list(range(len(rows))) and set(rows) != set(columns)
    return rows == columns or are_unnamed


def is_one_matrix(data: Any) -> bool:
    """Whether `data` is a single network, in any of the forms that people pass."""
    # These mark a batch of PyTorch Geometric, a Polars or Arrow table, and a pandas groupby.
    if any(hasattr(data, name) for name in ("to_data_list", "schema", "ngroups")):
        return False
    if hasattr(data, "iloc"):
        return data.ndim == 2 and (is_plain_matrix(data) or set(data.index) == set(data.columns))
    if is_graph(data) or len(getattr(data, "shape", ())) == 2:
        return True
    first_row = data[0] if isinstance(data, list | tuple) and data else None
    if isinstance(first_row, list | tuple):
        return bool(first_row) and np.isscalar(first_row[0])
    return len(getattr(first_row, "shape", ())) == 1


def _is_sparse_matrix(item: Any) -> bool:
    return is_sparse(item) or is_sparse_tensor(item)


def _numeric(item: Any, label: str) -> Any:
    """`item` with a real type; as NumPy if it is dense and on the host."""
    if np.ma.isMaskedArray(item) and np.ma.is_masked(item):
        raise ValueError(f"{label} has masked entries. Fill them, as with A.filled(0).")
    if not (_is_sparse_matrix(item) or isinstance(item, LazyStack)) and is_on_host(item):
        try:
            item = np.asarray(to_host(item))
            if item.dtype == object:
                item = item.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{label} is ragged or not numeric ({error}). Pass n x n numbers."
            ) from None
    if getattr(item.dtype, "kind", "f") not in "biuf" or "complex" in str(item.dtype):
        raise ValueError(f"{label} has type {item.dtype}. Convert it to real numbers.")
    return item


class InputNetworks:
    """Checks shapes and types at once. Values are checked later, as batches are read.

    Attributes:
        m, n, n_columns: the number of networks, and the rows and columns of each.
        like: an array of the library and device that the input came on.
        names, nodes, columns: labels, if the input has them; `columns` only if it is bipartite.
        notes, covariates, recordings, overlap, measures, given_order: as on `Networks`.
        first: the position of network 0 among all, if these are one batch of many.
    """

    m: int
    n: int
    n_columns: int
    like: Array

    def __init__(self, data: Any, *, min_nodes: int = MIN_NODES, is_checked: bool = False) -> None:
        """With `is_checked`, the order of the array's axes is known to be right."""
        self.names: list[str] | None = None
        self.nodes: list[str] | None = None
        self.columns: list[str] | None = None
        self.notes: list[str] = []
        self.covariates: dict[str, list[str]] | None = None
        self.recordings: list[str] | None = None
        self.overlap = 0
        self.measures: dict[str, list[int]] | None = None
        self.given_order: list[str] | None = None
        self.first = 0
        if isinstance(data, Networks):
            self._take_labels(data)
            data = data.adjacency

        # The matrices are either one array or a list.
        self._stack: Array = None
        self._items: list[Any] = []
        self._examples: dict[int, np.ndarray] = {}
        self._take_matrices(chunk_by_chunk(data) if is_chunked(data) else data)
        if not is_checked:
            self._refuse_network_axis_last()

        self.is_bipartite = self.columns is not None or self.n != self.n_columns
        nodes = self.n + self.n_columns if self.is_bipartite else self.n
        if nodes < min_nodes or not self.n * self.n_columns:
            raise ValueError(
                f"The networks have {min(self.n, self.n_columns)} node(s), and at least "
                f"{min_nodes} are needed. Check that the network axis comes first: (m, n, n)."
            )

    @classmethod
    def of_batch(cls, batch: Array) -> "InputNetworks":
        """For an array of some networks of an input that is checked already."""
        return cls(batch, min_nodes=1, is_checked=True)

    def _take_labels(self, networks: "Networks | InputNetworks") -> None:
        self.names = networks.names
        self.nodes = networks.nodes
        self.columns = networks.columns
        self.notes = list(networks.notes)
        self.covariates = networks.covariates
        self.recordings = networks.recordings
        self.overlap = networks.overlap
        self.measures = networks.measures
        self.given_order = networks.given_order

    def _take_matrices(self, data: Any) -> None:
        is_array = isinstance(data, LazyStack) or compat.is_array_api_obj(data)
        is_text = isinstance(data, str | bytes | os.PathLike)
        if is_text or not (is_array or isinstance(data, Iterable)):
            raise ValueError(f"Expected {_EXPECTED}; got {type(data).__name__}.")
        if is_one_matrix(data):
            raise ValueError(
                f"Expected {_EXPECTED}; got one matrix. Pass [A] for a single network, or "
                "read_networks(rows) if each row is a flattened one."
            )
        if is_array and not _is_sparse_matrix(data) and data.dtype != object:
            self._take_stack(data)
        elif is_sparse_tensor(data) and data.ndim == 3:
            self._take_stack(EdgeLists(list(slices_of(data)), *data.shape[1:]))
            self.like = data
        else:
            self._take_items(list(data))

    def _take_stack(self, stack: Array) -> None:
        shape = tuple(stack.shape)
        if shape[:1] == (0,):
            raise ValueError(f"There are no networks: the shape is {shape}. Pass at least one.")
        if len(shape) != 3:
            raise ValueError(
                f"Expected an (m, n, n) or (m, rows, columns) array; got shape {shape}."
            )
        self.like = stack
        self._stack = _numeric(stack, "The array")
        self.m, self.n, self.n_columns = shape

    def _take_items(self, items: list[Any]) -> None:
        if not items:
            raise ValueError(f"There are no networks. Pass {_EXPECTED}.")
        if all(hasattr(item, "columns") for item in items):
            self.nodes = [str(column) for column in items[0].columns]
        # A sparse matrix lies where its values do.
        self.like = getattr(items[0], "data", None) if is_sparse(items[0]) else items[0]
        self._items = [_numeric(item, self.label(r)) for r, item in enumerate(items)]
        shapes = [tuple(item.shape) for item in self._items]
        for r, shape in enumerate(shapes):
            if len(shape) != 2:
                raise ValueError(
                    f"{self.label(r)} has shape {shape}. Each network must be an "
                    "adjacency matrix; read_networks reads edge lists."
                )
            if shape != shapes[0]:
                raise ValueError(
                    f"{self.label(r)} has shape {shape} but network 0 has {shapes[0]}. All must "
                    "be on the same nodes; read_networks aligns and pads named nodes."
                )
        self.m = len(items)
        self.n, self.n_columns = shapes[0]

    def _refuse_network_axis_last(self) -> None:
        """An (n, n, m) array would pass for bipartite networks, unless it is caught here."""
        is_plain_array = self._stack is not None and not isinstance(self._stack, EdgeLists)
        if not (is_plain_array and self.m == self.n != self.n_columns and self.columns is None):
            return
        across = to_host(self._stack[:, :, 0])
        if np.array_equal(across, across.T) or len(np.unique(across.diagonal())) == 1:
            raise ValueError(
                f"The array has shape {(self.m, self.n, self.n_columns)}, and looks like square "
                "networks with the network axis last. Pass np.moveaxis(A, -1, 0) or, if they are "
                "bipartite, read_networks(A, bipartite=True)."
            )

    @property
    def is_lazy(self) -> bool:
        return isinstance(self._stack, LazyStack)

    @property
    def side(self) -> int:
        """n; for bipartite networks, the side of a square with as many entries."""
        return math.isqrt(self.n * self.n_columns - 1) + 1

    @property
    def source(self) -> Any:
        """The array that holds these networks unchanged, such as a mapped file; or None."""
        if self.is_lazy:
            return self._stack.source
        return None if self._stack is None else self.like

    @cached_property
    def is_sparse(self) -> bool:
        """Whether the networks have so few edges that lists of them are better than matrices.

        A dense array is looked at only if its networks are very large, and by the first of them.
        """
        shape = self.m, self.n, self.n_columns
        if not is_worth_listing(0, *shape):
            return False
        if isinstance(self._stack, EdgeLists):
            return is_worth_listing(self._stack.entries, *shape)
        if self._items and all(map(_is_sparse_matrix, self._items)):
            entries = sum(x.nnz if is_sparse(x) else x._nnz() for x in self._items)
            return is_worth_listing(entries, *shape)
        is_contiguous = isinstance(self.like, np.ndarray) and self.like.flags.forc
        if self.side <= SMOOTHED_UP_TO or not is_contiguous:
            return False
        edges_of_first = int(np.count_nonzero(self.host_batch(slice(0, 1))))
        return is_worth_listing(self.m * edges_of_first, *shape)

    @cached_property
    def edge_lists(self) -> EdgeLists:
        if isinstance(self._stack, EdgeLists):
            return self._stack
        matrices = self._items or (self._stack[r, ...] for r in range(self.m))
        return EdgeLists(list(map(entries_of, matrices)), self.n, self.n_columns)

    @cached_property
    def may_have_fractions(self) -> bool:
        """False if the networks are on a device, and three of them hold only whole numbers.

        That spares fetching `examples` from there to see whether they are correlations.
        """
        if self._stack is None or self.is_lazy or is_on_host(self._stack):
            return True
        xp = compat.array_namespace(self._stack)
        three = xp.stack([self._stack[r, ...] for r in (0, self.m // 2, self.m - 1)])
        if not xp.isdtype(three.dtype, "real floating"):
            return False
        return bool(to_host(xp.any(three != xp.round(three))))

    def examples(self) -> Iterator[np.ndarray]:
        """A few networks from all over the input, for judgements that would cost much on all."""
        for r in np.unique(np.linspace(0, self.m - 1, EXAMPLES).round().astype(int)).tolist():
            if r not in self._examples:
                self._examples[r] = self.host_batch(slice(r, r + 1))[0]
            yield self._examples[r]

    def batch(self, span: slice, backend: Backend) -> Array:
        """These networks on the back end. It may be a view of the user's data: do not write."""
        if self._stack is not None and backend.owns(self._stack):
            is_all = span == slice(0, self.m)
            return backend.asarray(self._stack if is_all else self._stack[span, ...])
        items = self._items[span]
        if items and not backend.on_host and all(map(backend.owns, items)):
            are_alike = len({item.dtype for item in items}) == 1
            dtype = None if are_alike else backend.real
            return backend.xp.stack([backend.asarray(item, dtype) for item in items])
        matrices = self.host_batch(span)
        if matrices.dtype not in _TYPES_OF_EVERY_LIBRARY and backend.xp is not np:
            matrices = matrices.astype(np.uint8 if matrices.dtype == bool else np.float64)
        return backend.asarray(matrices)

    def host_batch(self, span: slice) -> np.ndarray:
        """These networks as dense NumPy. It may be a view of the user's data: do not write."""
        if self._stack is not None:
            return to_host(self._stack[span, ...])
        return np.stack([to_host(x.toarray() if is_sparse(x) else x) for x in self._items[span]])

    def picked(self, positions: np.ndarray) -> "InputNetworks":
        """Only the networks at these ascending positions. They are fetched when they are needed."""
        if len(positions) == self.m:
            return self

        def fetch(span: slice) -> np.ndarray:
            return np.concatenate([self.host_batch(slice(r, r + 1)) for r in positions[span]])

        stack = LazyStack((len(positions), self.n, self.n_columns), float, fetch)
        if self.is_sparse:
            lists = [self.edge_lists.networks[r] for r in positions]
            stack = EdgeLists(lists, self.n, self.n_columns)
        picked = InputNetworks.of_batch(stack)
        picked.is_bipartite = self.is_bipartite
        return picked

    def reordered(self, row_places: np.ndarray, column_places: np.ndarray) -> "InputNetworks":
        """The same networks with row i moved to row_places[i], and the columns likewise."""
        if all(np.array_equal(x, np.arange(len(x))) for x in (row_places, column_places)):
            return self
        rows = row_places.argsort()
        columns = column_places.argsort()

        def fetch(span: slice) -> np.ndarray:
            return self.host_batch(span)[:, rows[:, None], columns]

        stack = LazyStack((self.m, self.n, self.n_columns), float, fetch)
        if self.is_sparse:
            lists = [
                Entries(row_places[i], column_places[j], weights)
                for i, j, weights in self.edge_lists.networks
            ]
            stack = EdgeLists(lists, self.n, self.n_columns)
        moved = InputNetworks.of_batch(stack)
        moved._take_labels(self)
        moved.is_bipartite = self.is_bipartite
        if self.nodes:
            moved.nodes = [self.nodes[k] for k in rows]
        if self.columns:
            moved.columns = [self.columns[k] for k in columns]
        return moved

    def label(self, r: int) -> str:
        """How a message names network r."""
        name = f" ({self.names[r]!r})" if self.names else ""
        return f"Network {self.first + r}{name}"

    def entry(self, i: int, j: int) -> str:
        """How a message names an entry of a network."""
        columns = self.columns or self.nodes
        names = f" ({self.nodes[i]!r}, {columns[j]!r})" if self.nodes and columns else ""
        return f"entry [{i}, {j}]{names}"
