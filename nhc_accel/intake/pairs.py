"""Checks and packs sparse networks, as the kernels do dense ones, at the cost of their edges."""

from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.intake.edge_lists import EdgeLists, Entries
from nhc_accel.kernels import Tally
from nhc_accel.kernels.portable.weights import ROUNDING


class Pairs(NamedTuple):
    """One network, with each pair of different nodes once."""

    keys: np.ndarray
    """first * columns + second, ascending. Unless it is bipartite, first < second."""
    forth: np.ndarray
    back: np.ndarray
    """The weights from the first node to the second, and the other way."""
    loops: Entries


def _sorted_with_places(keys: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Sorting is several times as fast as argsort, so each key carries its place if that fits."""
    bits = max(1, len(keys) - 1).bit_length()
    if most.bit_length() + bits > 64:
        return keys[order := np.argsort(keys, kind="stable")], order
    both = keys.view(np.uint64) << np.uint64(bits)
    both |= np.arange(len(keys), dtype=np.uint64)
    both.sort()
    return (both >> np.uint64(bits)).view(np.int64), (both & np.uint64(2**bits - 1)).view(np.int64)


def distinct(keys: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, for keys from 0 to `most`."""
    ordered, places = _sorted_with_places(keys, most)
    is_new, inverse = (
        np.ones(len(keys), bool),
        np.empty(len(keys), np.min_scalar_type(-len(keys) - 2**16)),
    )
    np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:])
    inverse[places] = np.cumsum(is_new, dtype=inverse.dtype) - 1
    return ordered[is_new], inverse


def pairs_of(entries: Entries, shape: tuple[int, ...], bipartite: bool) -> Pairs:
    i, j, weights = entries
    is_loop = np.zeros(len(i), bool) if bipartite else i == j
    loops = Entries(i[is_loop], j[is_loop], weights[is_loop])
    if len(loops.rows):
        i, j, weights = i[~is_loop], j[~is_loop], weights[~is_loop]
    first, second = (i, j) if bipartite else (np.minimum(i, j), np.maximum(i, j))
    keys, pair_of = distinct(first.astype(np.int64) * shape[-1] + second, shape[-2] * shape[-1])
    both = np.bincount(pair_of + (first != i) * np.int64(len(keys)), weights, 2 * len(keys))
    forth, back = both.astype(np.float64, copy=False).reshape(2, -1)
    return Pairs(keys, forth, forth if np.array_equal(forth, back) else back, loops)


def faults(pairs: Pairs, column: Tally) -> np.ndarray:
    """Marks the entries that this column of a tally counts, as two rows: forth and back."""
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


def _tally(pairs: Pairs, shape: tuple[int, ...], bipartite: bool) -> np.ndarray:
    tally, (keys, forth, back, loops) = np.zeros(len(Tally)), pairs
    sizes, is_symmetric = np.abs([forth, back]), back is forth
    tally[Tally.NONZERO], tally[Tally.TOTAL] = np.count_nonzero(sizes), sizes.sum()
    tally[Tally.LARGEST] = sizes.max(initial=0) if np.isfinite(tally[Tally.TOTAL]) else np.inf
    tally[Tally.NOT_BINARY] = np.count_nonzero(faults(pairs, Tally.NOT_BINARY))
    if min(forth.min(initial=0), back.min(initial=0)) < 0:
        tally[Tally.NEGATIVE] = np.count_nonzero(faults(pairs, Tally.NEGATIVE))
    i, j = np.divmod(keys[sizes.any(axis=0)], shape[-1])
    nodes = np.sort(np.concatenate([i, j + bipartite * shape[-2]]).astype(np.uint32))
    connected = np.count_nonzero(nodes[1:] != nodes[:-1]) + bool(len(nodes))
    tally[Tally.ISOLATED] = bipartite * shape[-2] + shape[-1] - connected
    if not bipartite:
        both = forth + back
        tally[Tally.ASYMMETRIC] = not is_symmetric and faults(pairs, Tally.ASYMMETRIC).sum()
        tally[Tally.BELOW_DIAGONAL], tally[Tally.PAIRS] = map(np.count_nonzero, (back, both))
        tally[Tally.PAIR_TOTAL] = np.abs(both).sum() / 2
        tally[Tally.LOOPS] = np.count_nonzero(np.isfinite(loops.weights) & (loops.weights != 0))
    return tally


def tallied(lists: EdgeLists, bipartite: bool, host: Backend) -> tuple[list[Pairs], np.ndarray]:
    def one(entries: Entries) -> tuple[Pairs, np.ndarray]:
        # Weights that are not finite are refused once all are tallied.
        with np.errstate(invalid="ignore", over="ignore"):
            pairs = pairs_of(entries, lists.shape, bipartite)
            return pairs, _tally(pairs, lists.shape, bipartite)

    pairs, tallies = zip(*host.map(one, lists.networks), strict=True)
    return list(pairs), np.array(tallies)
