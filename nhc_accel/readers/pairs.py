"""A sparse network with each pair of nodes once, at the cost of sorting its entries."""

from typing import NamedTuple

import numpy as np

from nhc_accel.readers.edge_lists import Entries


class Pairs(NamedTuple):
    """One network, with each pair of different nodes once.

    Attributes:
        keys: first * columns + second, ascending. Unless the network is bipartite, first < second.
        forth: the weights from the first node to the second.
        back: the weights the other way. It is the same array as `forth` if they are equal.
        loops: the entries on the diagonal, each node's once.
    """

    keys: np.ndarray
    forth: np.ndarray
    back: np.ndarray
    loops: Entries


def _sorted_with_places(keys: np.ndarray, largest: int) -> tuple[np.ndarray, np.ndarray]:
    """`np.sort` and `np.argsort` of keys from 0 to `largest`.

    Sorting is several times as fast as argsort, so each key carries its place in its low bits,
    if there is room for that.
    """
    bits = max(1, len(keys) - 1).bit_length()
    if largest.bit_length() + bits > 64:
        places = np.argsort(keys, kind="stable")
        return keys[places], places
    both = keys.view(np.uint64) << np.uint64(bits)
    both |= np.arange(len(keys), dtype=np.uint64)
    both.sort()
    return (both >> np.uint64(bits)).view(np.int64), (both & np.uint64(2**bits - 1)).view(np.int64)


def distinct(keys: np.ndarray, largest: int) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, for keys from 0 to `largest`."""
    ordered, places = _sorted_with_places(keys, largest)
    is_new = np.ones(len(keys), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:])
    inverse = np.empty(len(keys), np.int32 if len(keys) < 2**31 - 2**16 else np.int64)
    inverse[places] = np.cumsum(is_new, dtype=inverse.dtype) - 1
    return ordered[is_new], inverse


def pairs_of(entries: Entries, shape: tuple[int, ...], bipartite: bool) -> Pairs:
    """Adds up entries that repeat. The last two numbers of `shape` are the rows and columns."""
    i, j, weights = entries
    rows, columns = shape[-2:]
    is_loop = np.zeros(len(i), bool) if bipartite else i == j
    loops = Entries(i[is_loop], j[is_loop], weights[is_loop])
    if len(loops.rows):
        nodes, node_of_loop = np.unique(loops.rows, return_inverse=True)
        loops = Entries(nodes, nodes, np.bincount(node_of_loop, loops.weights))
        i = i[~is_loop]
        j = j[~is_loop]
        weights = weights[~is_loop]

    first = i if bipartite else np.minimum(i, j)
    second = j if bipartite else np.maximum(i, j)
    keys, pair_of_entry = distinct(first.astype(np.int64) * columns + second, rows * columns)
    # Entries that go back are added up in a second run of bins.
    bins = pair_of_entry + (first != i) * np.int64(len(keys))
    totals = np.bincount(bins, weights, 2 * len(keys)).astype(np.float64, copy=False)
    forth, back = totals.reshape(2, -1)
    return Pairs(keys, forth, forth if np.array_equal(forth, back) else back, loops)


def keys_of_loops(pairs: Pairs, columns: int) -> np.ndarray:
    return pairs.loops.rows.astype(np.int64) * (columns + 1)


def loops_as_pairs(pairs: Pairs, columns: int) -> Pairs:
    """With the self-loops listed after the pairs, as pairs that are the same both ways."""
    keys = np.append(pairs.keys, keys_of_loops(pairs, columns))
    forth, back = (np.append(weights, pairs.loops.weights) for weights in (pairs.forth, pairs.back))
    return Pairs(keys, forth, back, pairs.loops)
