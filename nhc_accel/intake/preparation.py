"""What a fit does to each network's weights, and the name that a result records for it."""

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.kernels import nodes_of

BINARY = "0/1"
AS_GIVEN = "as given"
"""Symmetric and non-negative."""
RANKS = "ranks"
"""As given, and found to be what `rank_transform` returns."""
ROOTS = "square roots"
SIGNED = "signed"

SCALED = (ROOTS, SIGNED)
NOTES = {
    ROOTS: "Weights were replaced by their square roots, and each network scaled to the same norm.",
    SIGNED: "Weights kept their signs, and each network was scaled to the same norm.",
}


class UnfitError(ValueError):
    """The weights are sound, but not of the kind that this preparation takes."""


def scaled(packed: Array, preparation: str, backend: Backend) -> Array:
    """Packed networks whose pairs have a mean square of 1, after square roots for ROOTS.

    A root evens out the noise of counts and tames heavy tails; near a signed weight's zero it
    would magnify noise. The scale goes since it mostly reflects units, depth or exposure.
    """
    xp, width = backend.xp, packed.shape[1]
    largest = xp.max(xp.abs(packed), axis=1, keepdims=True)
    pairs = packed / xp.where(largest > 0, largest, xp.ones_like(largest))
    squares = pairs if preparation == ROOTS else pairs * pairs
    size = xp.sum(squares, axis=1, keepdims=True) / (width - nodes_of(width))
    size = xp.where(size > 0, size, xp.ones_like(size))
    return xp.sqrt(pairs / size) if preparation == ROOTS else pairs / xp.sqrt(size)


def are_ranks(pairs: Array, backend: Backend) -> Array:
    """Whether each row looks like ranks over their number: c of those add up to (c + 1) / 2."""
    xp = backend.xp
    count = xp.sum(xp.astype(pairs > 0, backend.real), axis=1)
    excess = xp.abs(2 * xp.sum(pairs, axis=1) - count - 1)
    return (count == 0) | ((xp.max(pairs, axis=1) <= 1) & (excess < 1e-6 * count))


def stored_type(preparation: str) -> np.dtype:
    return np.dtype("u1" if preparation == BINARY else "f4" if preparation in SCALED else "f8")
