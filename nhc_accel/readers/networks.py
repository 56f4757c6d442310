"""Networks with names, and the alignment of nodes by name."""

import contextlib
import inspect
import re
import warnings
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nhc_accel.backends import Array, to_host


class InputWarning(UserWarning):
    """The input was usable, but something in it was ignored or filled in."""


# The keys of `Networks.measures`.
LENGTH = "samples"
MISSING_NODES = "missing nodes"


@dataclass(frozen=True, eq=False, repr=False)
class Networks:
    """m named networks on n named nodes.

    Attributes:
        adjacency: (m, n, n) weights; entry [r, i, j] is the edge from i to j in network r.
        names, nodes: text, in the order of the array's axes.
        notes: what reading had to pad, mirror, sum or skip.
        columns: for bipartite networks, the nodes of the last axis; `nodes` are then the rows.
        covariates: other columns of a table with a row for each network, for `result.explain`.
        recordings: for windows of time series, the recording that each is from.
        overlap: how many of the windows that follow a window share samples with it.
        measures: for each network, how many "samples" it is from and how many "missing nodes" were
            filled in, where that is known. `explain` checks whether a split goes with them.
        given_order: set if the reader sorted the names. It has them in the order of their file, or
            is empty if they were files of a folder.
    """

    adjacency: Array
    names: list[str]
    nodes: list[str]
    notes: tuple[str, ...] = ()
    columns: list[str] | None = None
    covariates: dict[str, list[str]] | None = None
    recordings: list[str] | None = None
    overlap: int = 0
    measures: dict[str, list[int]] | None = None
    given_order: list[str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", [str(name) for name in self.names])
        object.__setattr__(self, "nodes", [str(node) for node in self.nodes])
        if self.columns is not None:
            object.__setattr__(self, "columns", [str(node) for node in self.columns])
        m = len(self.names)
        n = len(self.nodes)
        shape = (m, n, len(self.columns or self.nodes))
        if tuple(np.shape(self.adjacency)) != shape:
            raise ValueError(
                f"{m} names and {n} nodes need an adjacency of shape {shape}; "
                f"got {tuple(np.shape(self.adjacency))}."
            )

    def __len__(self) -> int:
        return len(self.names)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(to_host(self.adjacency), dtype, copy=copy)

    def __repr__(self) -> str:
        return f"Networks({len(self.names)} networks on {node_count(self.nodes, self.columns)})"


def numbered_columns(count: int) -> list[str]:
    return [f"column {j}" for j in range(count)]


def node_count(nodes: Sequence[str], columns: Sequence[str] | None) -> str:
    """As "70 nodes", or "44 x 148 nodes" for bipartite networks."""
    if columns:
        return f"{len(nodes):,} x {len(columns):,} nodes"
    return f"{len(nodes):,} nodes"


def natural_key(text: str) -> tuple[Any, ...]:
    """Sorts 2 before 10, and ignores case except to break ties."""
    parts = re.split(r"([0-9]{1,4000})", text.casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], text


def natural_order(texts: Iterable[str]) -> list[str]:
    """By value if all are numbers, such as -1 and 0.25; otherwise by `natural_key`."""
    ordered = sorted(texts, key=natural_key)
    if all(re.fullmatch(r"[-+]?[0-9]+(\.[0-9]+)?", text) for text in ordered):
        ordered.sort(key=float)
    return ordered


def few(items: Sequence[Any], most: int = 5) -> str:
    """The first few items, for a message."""
    return ", ".join(repr(item) for item in items[:most]) + (", ..." if len(items) > most else "")


def is_graph(item: Any) -> bool:
    """Whether `item` is a graph of NetworkX, igraph or PyTorch Geometric, importing none."""
    signs = (("nodes", "edges", "is_directed"), ("vs", "es", "get_edgelist"), ("edge_index",))
    return any(all(hasattr(item, name) for name in names) for names in signs)


def node_texts(labels: Iterable[Hashable], where: str) -> list[str]:
    """Node labels as text, which must keep them apart."""
    texts = [str(label) for label in labels]
    if len(set(texts)) < len(texts):
        twice = next(text for text in texts if texts.count(text) > 1)
        raise ValueError(f"{where} has two nodes named {twice!r}. Give each node its own name.")
    return texts


def shared_nodes(node_lists: Sequence[Sequence[str]]) -> list[str]:
    """The networks' own order if they all have the same one, else the union in natural order."""
    if all(list(nodes) == list(node_lists[0]) for nodes in node_lists):
        return list(node_lists[0])
    return natural_order(set().union(*node_lists))


def warn(message: str) -> None:
    """Warn about the input, at the line of the user's code that called into the package."""
    # Some steps of the package are context managers, which are entered by way of contextlib.
    inside = str(Path(__file__).parents[1]), contextlib.__file__
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame = frame.f_back
        level += 1
    warnings.warn(message, InputWarning, stacklevel=level)
