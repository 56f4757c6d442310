"""Tallies and prepares sparse networks at the cost of their edges, as kernels do dense ones."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.backends.memory import DEFAULT_SHARE, MemoryLimitError, format_bytes, free_host_bytes
from nhc_accel.kernels import Tally
from nhc_accel.kernels.layouts import DIRECTED, SparseLayout
from nhc_accel.kernels.portable.weights import ROUNDING, count_loops_in
from nhc_accel.readers.edge_lists import Entries
from nhc_accel.readers.input import InputNetworks
from nhc_accel.readers.pairs import Pairs, distinct, keys_of_loops, pairs_of
from nhc_accel.rows.preparation import Preparation

# At the peak, while the pairs of all the networks are sorted.
_BYTES_FOR_EACH_ENTRY = 80
# A pair's key must fit 63 bits, and a node's number 32.
_MOST_NODES = 2**31


def pairs_and_tallies(
    networks: InputNetworks, memory_limit: Any, backend: Backend, *, has_loops: bool
) -> tuple[list[Pairs], np.ndarray]:
    """Each network's pairs, and its tally. The work is on the host, whatever the back end."""
    _refuse_too_large(networks, memory_limit if backend.on_host else None)
    lists = networks.edge_lists

    def of_network(entries: Entries) -> tuple[Pairs, np.ndarray]:
        # Weights that are not finite are refused once all the networks are tallied.
        with np.errstate(invalid="ignore", over="ignore"):
            pairs = pairs_of(entries, lists.shape, networks.is_bipartite)
            tally = _tally(pairs, networks)
            if has_loops and len(pairs.loops.weights):
                count_loops_in(tally[None], pairs.loops.weights[None], np)
            return pairs, tally

    pairs, tallies = zip(*backend.host.map(of_network, lists.networks), strict=True)
    return list(pairs), np.array(tallies)


def _refuse_too_large(networks: InputNetworks, limit: int | None) -> None:
    if max(networks.n, networks.n_columns) >= _MOST_NODES:
        raise ValueError(
            f"At most {_MOST_NODES - 1:,} nodes can be fitted. Number only those in use."
        )
    entries = networks.edge_lists.entries
    need = _BYTES_FOR_EACH_ENTRY * entries
    limit = limit or int(DEFAULT_SHARE * free_host_bytes())
    if need > limit:
        raise MemoryLimitError(
            f"{networks.m:,} sparse networks with {entries:,} entries in all need about "
            f"{format_bytes(need)}, but the limit is {format_bytes(limit)}. Raise memory_limit "
            "(--memory-limit), or pass fewer networks."
        )


def counted_entries(pairs: Pairs, column: Tally) -> np.ndarray:
    """Marks the entries that this column of a tally counts, as two rows: forth and back.

    For LARGEST, it marks those that are not finite.
    """
    W = np.stack([pairs.forth, pairs.back])
    sizes = np.abs(W)
    usual = sizes.sum() / max(1, np.count_nonzero(W))
    if column == Tally.NOT_BINARY:
        return (sizes > ROUNDING * min(usual, 1)) & (np.abs(W - 1) > ROUNDING)
    if column == Tally.NEGATIVE:
        return W < -ROUNDING * usual
    if column == Tally.ASYMMETRIC:
        return np.abs(W - W[::-1]) > ROUNDING * (sizes + sizes[::-1] + usual)
    return ~np.isfinite(W)


def _tally(pairs: Pairs, networks: InputNetworks) -> np.ndarray:
    keys, forth, back, loops = pairs
    sizes = np.abs([forth, back])
    tally = np.zeros(len(Tally))
    tally[Tally.NONZERO] = np.count_nonzero(sizes)
    tally[Tally.TOTAL] = sizes.sum()
    tally[Tally.LARGEST] = sizes.max(initial=0) if np.isfinite(tally[Tally.TOTAL]) else np.inf
    tally[Tally.NOT_BINARY] = np.count_nonzero(counted_entries(pairs, Tally.NOT_BINARY))
    if min(forth.min(initial=0), back.min(initial=0)) < 0:
        tally[Tally.NEGATIVE] = np.count_nonzero(counted_entries(pairs, Tally.NEGATIVE))
    tally[Tally.ISOLATED] = _isolated_nodes(keys[sizes.any(axis=0)], networks)
    if networks.is_bipartite:
        return tally

    if back is not forth:
        tally[Tally.ASYMMETRIC] = np.count_nonzero(counted_entries(pairs, Tally.ASYMMETRIC))
    both_ways = forth + back
    tally[Tally.BELOW_DIAGONAL] = np.count_nonzero(back)
    tally[Tally.PAIRS] = np.count_nonzero(both_ways)
    tally[Tally.PAIR_TOTAL] = np.abs(both_ways).sum() / 2
    tally[Tally.LOOPS] = np.count_nonzero(np.isfinite(loops.weights) & (loops.weights != 0))
    return tally


def _isolated_nodes(keys_of_edges: np.ndarray, networks: InputNetworks) -> int:
    # The columns of a bipartite network are numbered after its rows.
    first_column = networks.n if networks.is_bipartite else 0
    i, j = np.divmod(keys_of_edges, networks.n_columns)
    ends = np.sort(np.concatenate([i, j + first_column]).astype(np.uint32))
    connected = 1 + np.count_nonzero(ends[1:] != ends[:-1]) if len(ends) else 0
    return first_column + networks.n_columns - int(connected)


def sparse_matrix(
    networks: list[Pairs], preparation: Preparation, host: Backend
) -> tuple[Any, Preparation]:
    """A SciPy row for each network, and the preparation with the layout of those columns.

    There is a column for each pair that occurs. If the layout is sparse already, its pairs are
    kept too.
    """
    from scipy.sparse import csr_array

    layout = preparation.layout
    keys, values = zip(*host.map(partial(_row, preparation), networks), strict=True)
    starts = np.cumsum([0, *map(len, keys)])
    all_keys = list(keys)
    if isinstance(layout, SparseLayout):
        all_keys.append(layout.keys)
    elif starts[-1] == 0:
        # A layout needs one pair, even if no network has any.
        all_keys.append(np.ones(1, np.int64))

    pair_keys, columns = distinct(np.concatenate(all_keys), layout.rows * layout.columns)
    entries = np.concatenate(values), columns[: starts[-1]], starts.astype(columns.dtype)
    matrix = csr_array(entries, (len(networks), len(pair_keys)))
    sparse_layout = SparseLayout(
        layout.kind, layout.rows, layout.columns, pair_keys, has_loops=layout.has_loops
    )
    return matrix, replace(preparation, layout=sparse_layout)


def _row(preparation: Preparation, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """The keys and the prepared values of one network's non-zero entries."""
    layout = preparation.layout
    keys = pairs.keys
    weights = pairs.forth
    with np.errstate(invalid="ignore", over="ignore"):
        if layout.is_triangle:
            weights = (pairs.forth + pairs.back) / (1 if preparation.adds_directions else 2)
        elif layout.kind == DIRECTED:
            i, j = np.divmod(keys, layout.columns)
            keys = np.append(keys, j * layout.columns + i)
            weights = np.append(pairs.forth, pairs.back)
        if layout.has_loops:
            keys = np.append(keys, keys_of_loops(pairs, layout.columns))
            weights = np.append(weights, pairs.loops.weights)
        is_used, values = preparation.prepared_entries(weights)
    return keys if len(values) == len(keys) else keys[is_used], values
