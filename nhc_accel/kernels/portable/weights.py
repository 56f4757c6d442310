"""Reading weights: what a network's entries are like, and the ways to prepare them."""

from enum import IntEnum
from typing import Any

from nhc_accel.backends import Array, Backend

ROUNDING = 1e-5
"""A difference below this share of the weights' usual size is rounding noise."""


class Tally(IntEnum):
    """The columns of a network's tally. But for LOOPS, they leave out the diagonal, until
    `count_loops_in` adds it."""

    NONZERO = 0
    TOTAL = 1
    """The sum of the absolute weights."""
    LARGEST = 2
    """The largest absolute weight; infinite if any is infinite or NaN."""
    NOT_BINARY = 3
    """Entries that are neither 0 nor 1."""
    NEGATIVE = 4
    ASYMMETRIC = 5
    """Entries that differ from their mirror image."""
    BELOW_DIAGONAL = 6
    """Non-zero entries below the diagonal."""
    PAIRS = 7
    """Pairs of nodes whose two directions do not add up to zero."""
    PAIR_TOTAL = 8
    """The sum of the absolute means of the two directions."""
    ISOLATED = 9
    """Nodes with no edge."""
    LOOPS = 10
    """Non-zero entries on the diagonal."""


def usual_size(weights: Array, xp: Any) -> Array:
    """Each matrix's mean absolute non-zero weight, as (..., 1, 1)."""
    count = xp.sum(xp.astype(weights != 0, weights.dtype), axis=(-2, -1), keepdims=True)
    total = xp.sum(xp.abs(weights), axis=(-2, -1), keepdims=True)
    return total / xp.where(count > 0, count, xp.ones_like(count))


def is_asymmetric(weights: Array, xp: Any) -> Array:
    """Mask of the entries of real (..., n, n) `weights` that differ from their mirror image."""
    size = xp.abs(weights)
    return xp.abs(weights - weights.mT) > ROUNDING * (size + size.mT + usual_size(weights, xp))


def is_negative(weights: Array, xp: Any) -> Array:
    return weights < -ROUNDING * usual_size(weights, xp)


def is_not_binary(weights: Array, xp: Any) -> Array:
    # Weights that are all tiny are not rounded zeros.
    usual = usual_size(weights, xp)
    zero = ROUNDING * xp.minimum(usual, xp.ones_like(usual))
    return (xp.abs(weights) > zero) & (xp.abs(weights - 1) > ROUNDING)


def without_loops(matrices: Array, backend: Backend) -> Array:
    eye = backend.eye(matrices.shape[-1], backend.xp.bool)
    return backend.xp.where(eye, backend.zeros((), matrices.dtype), matrices)


def tally(matrices: Array, bipartite: bool, backend: Backend) -> Array:
    xp = backend.xp
    real = backend.real
    given = xp.astype(matrices, real, copy=False)
    W = given if bipartite else without_loops(given, backend)

    def count(mask: Array) -> Array:
        flat = xp.reshape(xp.astype(mask, xp.uint8), (mask.shape[0], -1))
        return xp.astype(xp.sum(flat, axis=1, dtype=xp.int32), real)

    sizes = xp.abs(W)
    edges = W != 0
    no_row = ~xp.any(edges, axis=2)
    no_column = ~xp.any(edges, axis=1)
    columns = {
        Tally.NONZERO: count(edges),
        Tally.TOTAL: xp.sum(sizes, axis=(1, 2)),
        Tally.LARGEST: xp.max(xp.where(xp.isnan(W), xp.inf, sizes), axis=(1, 2)),
        Tally.NOT_BINARY: count(is_not_binary(W, xp)),
        Tally.NEGATIVE: count(is_negative(W, xp)),
    }
    if bipartite:
        columns[Tally.ISOLATED] = count(no_row) + count(no_column)
    else:
        node = backend.arange(W.shape[-1])
        both = W + W.mT
        diagonal = xp.linalg.diagonal(given)
        columns |= {
            Tally.ASYMMETRIC: count(is_asymmetric(W, xp)),
            Tally.BELOW_DIAGONAL: count(edges & (node[:, None] > node[None, :])),
            Tally.PAIRS: count(both != 0) / 2,
            Tally.PAIR_TOTAL: xp.sum(xp.abs(both), axis=(1, 2)) / 4,
            Tally.ISOLATED: count(no_row & no_column),
            # NaN or infinity there is how tools say that a node has no correlation with itself.
            Tally.LOOPS: count(xp.isfinite(diagonal) & (diagonal != 0)),
        }
    zeros = backend.zeros((W.shape[0],))
    return xp.stack([columns.get(name, zeros) for name in Tally], axis=1)


def count_loops_in(tallies: Array, loops: Array, xp: Any) -> None:
    """Adds the (b, k) weights of self-loops to TOTAL, LARGEST and NEGATIVE of b networks' tallies.

    LOOPS becomes the sum of their sizes.
    """
    sizes = xp.where(xp.isnan(loops), xp.inf, xp.abs(loops))
    tallies[:, Tally.LOOPS] = xp.sum(sizes, axis=1)
    tallies[:, Tally.TOTAL] += tallies[:, Tally.LOOPS]
    tallies[:, Tally.LARGEST] = xp.maximum(tallies[:, Tally.LARGEST], xp.max(sizes, axis=1))
    is_below_zero = is_negative(loops[:, None, :], xp)[:, 0, :]
    tallies[:, Tally.NEGATIVE] += xp.sum(xp.astype(is_below_zero, tallies.dtype), axis=1)


def scaled(rows: Array, roots: bool, pairs: int, backend: Backend) -> Array:
    xp = backend.xp
    rows = xp.astype(rows, backend.real, copy=False)
    if roots:
        rows = xp.maximum(rows, backend.zeros(()))
    # Dividing by the largest first keeps the squares from overflowing.
    largest = xp.max(xp.abs(rows), axis=1, keepdims=True)
    rows = rows / xp.where(largest > 0, largest, xp.ones_like(largest))
    squares = rows if roots else rows * rows
    mean_square = xp.sum(squares, axis=1, keepdims=True) / pairs
    mean_square = xp.where(mean_square > 0, mean_square, xp.ones_like(mean_square))
    if roots:
        return xp.astype(xp.sqrt(rows / mean_square), xp.float32)
    return xp.astype(rows / xp.sqrt(mean_square), xp.float32)
