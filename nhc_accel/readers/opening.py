"""The way in for `fit` and the other public functions, which loads no reader for a bare array."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from nhc_accel.intake.edge_lists import is_sparse, is_worth_listing
from nhc_accel.intake.networks import is_graph
from nhc_accel.intake.raw import MIN_NODES, RawInput, is_one_matrix, is_plain_matrix


def _is_labelled(item: Any) -> bool:
    marks = ("coords", "ngroups", "iloc", "schema", "to_data_list")
    return is_graph(item) or isinstance(item, Mapping) or any(hasattr(item, x) for x in marks)


def _are_sparse_matrices(items: Sequence[Any]) -> bool:
    """Large ones of one shape, for which the readers would only make up names of nodes."""
    if not all(map(is_sparse, items)) or len(shapes := {item.shape for item in items}) != 1:
        return False
    (shape,) = shapes
    return len(shape) == 2 and is_worth_listing(sum(x.nnz for x in items), len(items), *shape)


def with_names_read(data: Any) -> Any:
    """As `read_networks` reads it, if it is more than bare matrices; else itself."""
    data = list(data) if isinstance(data, Iterator) else data
    if isinstance(data, list | tuple):
        plain = all(map(is_plain_matrix, data)) and len({tuple(x.columns) for x in data}) == 1
        read = not (plain or _are_sparse_matrices(data)) and any(map(_is_labelled, data))
    else:
        in_three = hasattr(data, "nnz") and len(data.shape) == 3
        read = in_three or (_is_labelled(data) and not is_one_matrix(data))
    return read_streaming(data) if read else data


def read_streaming(data: Any) -> Any:
    from nhc_accel.readers.reading import read_networks

    return read_networks(data, stream=True, sparse=True)


def is_paths(data: Any) -> bool:
    listed = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(item, str | os.PathLike) for item in listed)


def opened(data: Any, *, min_nodes: int = MIN_NODES) -> RawInput:
    return (
        data if isinstance(data, RawInput) else RawInput(with_names_read(data), min_nodes=min_nodes)
    )
