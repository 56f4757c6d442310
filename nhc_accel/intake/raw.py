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
from nhc_accel.intake.edge_lists import (
    EdgeLists,
    Entries,
    entries_of,
    is_sparse,
    is_sparse_tensor,
    is_worth_listing,
    slices_of,
)
from nhc_accel.intake.lazy import LazyStack, chunk_by_chunk, is_chunked
from nhc_accel.intake.networks import Networks, is_graph
from nhc_accel.intake.pairs import Pairs

MIN_NODES = 3
SOME = 9
_COMMON_TYPES = tuple(map(np.dtype, ("u1", "i1", "i2", "i4", "i8", "f4", "f8")))
_EXPECTED = "an (m, n, n) array, a list of n x n matrices or graphs, or read_networks(...)"


def is_plain_matrix(frame: Any) -> bool:
    """A square pandas frame of numbers, whose rows are in the order of its columns or unnamed."""
    if not hasattr(frame, "iloc") or frame.shape[0] != frame.shape[-1] or frame.ndim != 2:
        return False
    rows, columns = list(frame.index), list(frame.columns)
    return all(kind.kind in "biuf" for kind in frame.dtypes) and (
        rows == columns or (rows == list(range(len(rows))) and set(rows) != set(columns))
    )


def is_one_matrix(data: Any) -> bool:
    if hasattr(data, "to_data_list") or hasattr(data, "schema") or hasattr(data, "ngroups"):
        return False
    if hasattr(data, "iloc"):
        return data.ndim == 2 and (is_plain_matrix(data) or set(data.index) == set(data.columns))
    if is_graph(data) or len(getattr(data, "shape", ())) == 2:
        return True
    row = data[0] if isinstance(data, list | tuple) and data else None
    if isinstance(row, list | tuple):
        return bool(row) and np.isscalar(row[0])
    return len(getattr(row, "shape", ())) == 1


class RawInput:
    """Checks shapes and types at once; values are checked as batches are read.

    Attributes:
        m, n, n_columns: the networks, and the rows and columns of each.
        names, nodes, columns: labels, if the input has them; `columns` only if it is bipartite.
    """

    def __init__(self, data: Any, *, min_nodes: int = MIN_NODES) -> None:
        self.names: list[str] | None = None
        self.nodes: list[str] | None = None
        self.first = 0
        """The position of network 0 among all, if these are one chunk of many."""
        self.notes: list[str] = []
        self.pairs: list[Pairs] | None = None
        """Set once the networks have been read as sparse ones."""
        self._fetched: dict[int, np.ndarray] = {}
        self.columns: list[str] | None = None
        self.networks = data if isinstance(data, Networks) else None
        if isinstance(data, Networks):
            self.names, self.nodes, self.notes = data.names, data.nodes, list(data.notes)
            self.columns, data = data.columns, data.adjacency
        data = chunk_by_chunk(data) if is_chunked(data) else data
        is_stack = isinstance(data, LazyStack) or compat.is_array_api_obj(data)
        if isinstance(data, str | bytes | os.PathLike) or not (
            isinstance(data, Iterable) or is_stack
        ):
            raise ValueError(f"Expected {_EXPECTED}; got {type(data).__name__}.")
        if is_one_matrix(data):
            raise ValueError(
                f"Expected {_EXPECTED}; got one matrix. Pass [A] for a single network, or "
                "read_networks(rows) if each row is a flattened one."
            )
        self._stack: Array = None
        self._items: list[Any] = []
        if is_stack and not is_sparse(data) and not is_sparse_tensor(data) and data.dtype != object:
            self._take_stack(data)
        elif is_sparse_tensor(data) and data.ndim == 3:
            self._take_stack(EdgeLists(list(slices_of(data)), *data.shape[1:]))
            self.like = data
        else:
            self._take_items(list(data))
        self.is_bipartite = self.columns is not None or self.n != self.n_columns
        if (
            self.n + self.n_columns if self.is_bipartite else self.n
        ) < min_nodes or not self.n * self.n_columns:
            raise ValueError(
                f"The networks have {min(self.n, self.n_columns)} node(s), and at least "
                f"{min_nodes} are needed. "
                "Check that the network axis comes first: (m, n, n)."
            )

    @classmethod
    def of_batch(cls, batch: Array) -> "RawInput":
        """Some networks of an input whose shape is checked already."""
        raw = cls([np.zeros((1, 1))], min_nodes=1)
        raw._items, raw._stack, raw.like = [], raw._numeric(batch, "The array"), batch
        raw.m, raw.n, raw.n_columns = batch.shape
        raw.is_bipartite = raw.n != raw.n_columns
        return raw

    def picked(self, positions: np.ndarray) -> "RawInput":
        """Only these networks, which are fetched when they are needed."""
        if len(positions) == self.m:
            return self

        def fetch(span: slice) -> np.ndarray:
            return np.concatenate([self.host_batch(slice(r, r + 1)) for r in positions[span]])

        stack = LazyStack((len(positions), self.n, self.n_columns), float, fetch)
        if self.is_sparse:
            stack = EdgeLists(
                [self.edge_lists.networks[r] for r in positions], self.n, self.n_columns
            )
        raw = RawInput.of_batch(stack)
        raw.is_bipartite = self.is_bipartite
        return raw

    def _take_stack(self, stack: Array) -> None:
        shape = tuple(stack.shape)
        if shape[:1] == (0,):
            raise ValueError(f"There are no networks: the shape is {shape}. Pass at least one.")
        if len(shape) != 3:
            raise ValueError(
                f"Expected an (m, n, n) or (m, rows, columns) array; got shape {shape}."
            )
        self.like = stack
        self._stack = self._numeric(stack, "The array")
        self.m, self.n, self.n_columns = shape
        if (
            self.m == self.n != self.n_columns
            and self.columns is None
            and not isinstance(stack, EdgeLists)
        ):
            across = to_host(self._stack[:, :, 0])
            if np.array_equal(across, across.T) or len(np.unique(across.diagonal())) == 1:
                raise ValueError(
                    f"The array has shape {shape}, and looks like square networks with the network "
                    "axis last. Pass np.moveaxis(A, -1, 0) or, if they are bipartite, "
                    "read_networks(A, bipartite=True)."
                )

    def _take_items(self, items: list[Any]) -> None:
        if not items:
            raise ValueError(f"There are no networks. Pass {_EXPECTED}.")
        if all(hasattr(item, "columns") for item in items):
            self.nodes = [str(column) for column in items[0].columns]
        # A sparse matrix lies where its values do.
        self.like = getattr(items[0], "data", None) if is_sparse(items[0]) else items[0]
        self._items = [self._numeric(item, self.label(r)) for r, item in enumerate(items)]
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
        self.m, (self.n, self.n_columns) = len(items), shapes[0]

    @staticmethod
    def _numeric(item: Any, label: str) -> Any:
        if np.ma.isMaskedArray(item) and np.ma.is_masked(item):
            raise ValueError(f"{label} has masked entries. Fill them, as with A.filled(0).")
        if not (
            is_sparse(item) or is_sparse_tensor(item) or isinstance(item, LazyStack)
        ) and is_on_host(item):
            try:
                item = np.asarray(to_host(item))
                item = item.astype(np.float64) if item.dtype == object else item
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"{label} is ragged or not numeric ({error}). Pass n x n numbers."
                ) from None
        if getattr(item.dtype, "kind", "f") not in "biuf" or "complex" in str(item.dtype):
            raise ValueError(f"{label} has type {item.dtype}. Convert it to real numbers.")
        return item

    @property
    def is_lazy(self) -> bool:
        return isinstance(self._stack, LazyStack)

    @cached_property
    def is_sparse(self) -> bool:
        """Whether the networks have so few edges that lists of them are better than matrices.

        Dense arrays are looked at only if they are very large, and by their first network.
        """
        shape = self.m, self.n, self.n_columns
        if not is_worth_listing(0, *shape):
            return False
        if isinstance(self._stack, EdgeLists):
            return is_worth_listing(self._stack.entries, *shape)
        if self._items and all(is_sparse(x) or is_sparse_tensor(x) for x in self._items):
            return is_worth_listing(
                sum(x.nnz if is_sparse(x) else x._nnz() for x in self._items), *shape
            )
        if (
            self.side <= SMOOTHED_UP_TO
            or not isinstance(self.like, np.ndarray)
            or not self.like.flags.forc
        ):
            return False
        return is_worth_listing(self.m * np.count_nonzero(self.host_batch(slice(0, 1))), *shape)

    @cached_property
    def edge_lists(self) -> EdgeLists:
        if isinstance(self._stack, EdgeLists):
            return self._stack
        matrices = self._items or (self._stack[r, ...] for r in range(self.m))
        return EdgeLists(list(map(entries_of, matrices)), self.n, self.n_columns)

    def on_nodes(self, order: tuple[np.ndarray, np.ndarray]) -> "RawInput":
        """With each row and each column moved to this position."""
        if all(np.array_equal(axis, np.arange(len(axis))) for axis in order):
            return self
        rows, columns = (axis.argsort() for axis in order)

        def fetch(span: slice) -> np.ndarray:
            return self.host_batch(span)[:, rows[:, None], columns]

        stack = LazyStack((self.m, self.n, self.n_columns), float, fetch)
        if self.is_sparse:
            moved = [Entries(order[0][i], order[1][j], x) for i, j, x in self.edge_lists.networks]
            stack = EdgeLists(moved, self.n, self.n_columns)
        raw = RawInput.of_batch(stack)
        raw.names, raw.is_bipartite, raw.networks = self.names, self.is_bipartite, self.networks
        raw.nodes = self.nodes and [self.nodes[k] for k in rows]
        raw.columns = self.columns and [self.columns[k] for k in columns]
        return raw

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

    def some(self) -> Iterator[np.ndarray]:
        """A few networks from all over the input, for judgements that would cost much on all."""
        for r in np.unique(np.linspace(0, self.m - 1, SOME).round().astype(int)).tolist():
            if r not in self._fetched:
                self._fetched[r] = self.host_batch(slice(r, r + 1))[0]
            yield self._fetched[r]

    @cached_property
    def has_fractions(self) -> bool:
        """Whether the first, the middle or the last network has a weight that is no whole number.

        It is judged where they lie.
        """
        if self._stack is None or self.is_lazy or is_on_host(self._stack):
            return True
        xp = compat.array_namespace(self._stack)
        some = xp.stack([self._stack[r, ...] for r in (0, self.m // 2, self.m - 1)])
        return xp.isdtype(some.dtype, "real floating") and bool(
            to_host(xp.any(some != xp.round(some)))
        )

    def label(self, r: int) -> str:
        """How a message names network r."""
        return f"Network {self.first + r}" + (f" ({self.names[r]!r})" if self.names else "")

    def entry(self, i: int, j: int) -> str:
        columns = self.columns or self.nodes
        named = f" ({self.nodes[i]!r}, {columns[j]!r})" if self.nodes and columns else ""
        return f"entry [{i}, {j}]{named}"

    def batch(self, span: slice, backend: Backend) -> Array:
        """On the back end, and perhaps a view of the user's data: never write to it."""
        if self._stack is not None and backend.owns(self._stack):
            return backend.asarray(self._stack[span, ...])
        items = self._items[span]
        if items and not backend.on_host and all(map(backend.owns, items)):
            are_alike = len({item.dtype for item in items}) == 1
            return backend.xp.stack(
                [backend.asarray(x, None if are_alike else backend.real) for x in items]
            )
        matrices = self.host_batch(span)
        # Every library has these types.
        if matrices.dtype not in _COMMON_TYPES and backend.xp is not np:
            matrices = matrices.astype(np.uint8 if matrices.dtype == bool else np.float64)
        return backend.asarray(matrices)

    def host_batch(self, span: slice) -> np.ndarray:
        """Dense, and perhaps a view of the user's data: never write to it."""
        if self._stack is not None:
            return to_host(self._stack[span, ...])
        return np.stack([to_host(x.toarray() if is_sparse(x) else x) for x in self._items[span]])
