"""The link probabilities of the three designs of Chen, Josephs, Kolaczyk and Lin."""

import math

import numpy as np

from nhc_accel.backends import Array, Backend, select_backend
from nhc_accel.readers.input import MIN_NODES
from nhc_accel.support.checks import one_of, whole_number

DESIGNS = {
    "graphon": ("00", "01", "10", "11"),
    "sbm": ("00", "01", "10", "11"),
    "nonuniform": ("000", "001", "01", "100", "101", "11"),
}
"""The paths of each design's clusters."""
REGIMES = ("dense", "sparse")

_SBM_BASE = np.array([[0.35, 0.15, 0.08], [0.15, 0.15, 0.01], [0.08, 0.01, 0.60]])


def link_probabilities(
    design: str, n: int, *, regime: str = "dense", random_state: int = 0
) -> dict[str, np.ndarray]:
    """Make the link probabilities of each cluster in one of the paper's designs.

    All clusters share one draw of the nodes' latent positions, u and v. Digit l of a cluster's path
    sets the sign of term l, and a missing digit drops the term.

    - "graphon": `0.5 ± 0.25 u v ± 0.12 sin(2 pi u) sin(2 pi v)`.
    - "sbm": three equal blocks; the first's own probability ± 0.13, and the second's ± 0.062.
    - "nonuniform": `0.5 ± 0.32 u v ± 0.16 cos(pi (u - v)) ± 0.04 sin(2 pi u) sin(2 pi v)`, within
      [0.01, 0.99]. Its clusters are 000, 001, 01, 100, 101 and 11.

    The sparse regime scales the 0.5 by 6 log n / n and all else by 18 log n / n, within [0, 1].

    Takes time and memory n^2 for each cluster.

    Args:
        design: "graphon" or "sbm", with four clusters, or "nonuniform", with six.
        n: the number of nodes.
        regime: "dense" or "sparse".
        random_state: seed for the positions.

    Returns:
        A dictionary from each cluster's path to its (n, n) matrix.

    Example:
        >>> P = nhc_accel.simulation.link_probabilities("sbm", 30)
        >>> list(P), P["00"].shape
        (['00', '01', '10', '11'], (30, 30))
    """
    paths = DESIGNS[one_of("design", design, DESIGNS)]
    n = whole_number("n", n, MIN_NODES)
    one_of("regime", regime, REGIMES)
    positions = np.random.default_rng(whole_number("random_state", random_state, 0)).random(n)
    (matrices,) = probabilities_at(positions[None], design, regime, select_backend())
    return dict(zip(paths, matrices, strict=True))


def probabilities_at(positions: Array, design: str, regime: str, backend: Backend) -> Array:
    """(b, K, n, n): the link probabilities of the K clusters, for each row of (b, n) `positions`.

    A cluster's matrix is a base, plus term l if digit l of its path is 1 and minus it if 0.
    """
    xp = backend.xp
    count, n = positions.shape
    base_scale = 1.0
    scale = 1.0
    if regime == "sparse":
        base_scale = 6 * math.log(n) / n
        scale = 18 * math.log(n) / n
    u = positions[:, :, None]
    v = positions[:, None, :]
    sines = xp.sin(2 * math.pi * positions)
    wave = sines[:, :, None] * sines[:, None, :]

    base: Array = 0.5 * base_scale
    if design == "sbm":
        block = backend.arange(n) * 3 // n
        between_blocks = backend.asarray(scale * _SBM_BASE)
        base = xp.take(xp.take(between_blocks, block, axis=0), block, axis=1)
        first = xp.astype(block == 0, backend.real)
        second = xp.astype(block == 1, backend.real)
        terms = [0.13 * (first[:, None] * first), 0.062 * (second[:, None] * second)]
    elif design == "graphon":
        terms = [0.25 * (u * v), 0.12 * wave]
    else:
        terms = [0.32 * (u * v), 0.16 * xp.cos(math.pi * (u - v)), 0.04 * wave]

    margin = 0.01 if design == "nonuniform" else 0.0
    lowest = backend.zeros(()) + margin
    highest = 1 - lowest
    is_loop = backend.eye(n, xp.bool)
    matrices = backend.empty((count, len(DESIGNS[design]), n, n))
    for k, path in enumerate(DESIGNS[design]):
        shift = sum((2 * int(digit) - 1) * term for digit, term in zip(path, terms, strict=False))
        clipped = xp.minimum(xp.maximum(base + scale * shift, lowest), highest)
        matrices[:, k, ...] = xp.where(is_loop, 0.0, clipped)
    return matrices
