"""What a fit does to each network before it is stored. `predict` does the same to new ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import SMOOTHED_UP_TO
from nhc_accel.kernels import Layout, Tally
from nhc_accel.kernels.layouts import BIPARTITE, DIRECTED, UNDIRECTED
from nhc_accel.kernels.portable.weights import without_loops

# The kinds of weights, under the names that a result records.
BINARY = "0/1"
AS_GIVEN = "as given"
"""Symmetric and non-negative, for the rules that take weights but prepare none."""
RANKS = "ranks"
"""As given, and found to be what `rank_transform` returns."""
ROOTS = "square roots"
SIGNED = "signed"
CORRELATIONS, FISHER_Z, COVARIANCES = "correlations", "Fisher z", "covariances"

INVERTED = (CORRELATIONS, FISHER_Z, COVARIANCES)
SCALED = (ROOTS, SIGNED, *INVERTED)
"""A network's overall scale is taken out, since it mostly reflects units, depth or exposure."""

_INVERSE = (
    "and compared through a shrunk inverse, which brings out the direct links, scaled to the same "
    'norm. weights="plain" (--weights plain) compares them as they are.'
)
_NOTES = {
    ROOTS: "Weights were replaced by their square roots, and each network scaled to the same norm.",
    SIGNED: "Weights kept their signs, and each network was scaled to the same norm.",
    CORRELATIONS: f"The matrices were taken for correlations, {_INVERSE}",
    FISHER_Z: f"The weights were taken for Fisher z values, turned into correlations, {_INVERSE}",
    COVARIANCES: f"The matrices were taken for covariances, turned into correlations, {_INVERSE}",
    DIRECTED: "The networks are directed, and A to B was kept apart from B to A. directed=False "
    "(--no-directed) adds the two.",
    BIPARTITE: "The networks are bipartite: their rows and their columns are different nodes. "
    "If they are time series, take correlations first.",
}
_UNSMOOTHED = (
    f"Smoothing is out of reach beyond {SMOOTHED_UP_TO:,} nodes, so the 0/1 networks were compared "
    "as they are."
)
_WITH_SCALE = {
    ROOTS: "Weights were replaced by their square roots, and each network kept its scale.",
    SIGNED: "Weights were compared as they are.",
}
DIRECTIONS_ADDED = "The networks are directed, and the two directions were added."
# The mean of a pair's two directions is 1/2 if only one has the edge.
LEAST_EDGE = 0.01


@dataclass(frozen=True)
class Preparation:
    weights: str
    layout: Layout
    adds_directions: bool = False
    """The networks are directed, or give each pair once, and are stored as undirected ones."""
    mends_strays: bool = False
    """A few entries that do not fit these weights are made to, where otherwise they are refused."""
    keeps_scale: bool = False

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(
            "u1" if self.weights == BINARY else "f4" if self.weights in SCALED else "f8"
        )

    def notes(self) -> list[str]:
        notes = [_NOTES[key] for key in (self.layout.kind, self.weights) if key in _NOTES]
        if self.keeps_scale:
            notes[-1] = _WITH_SCALE[self.weights]
        if self.layout.is_sparse and self.layout.is_triangle and self.weights == BINARY:
            notes += [_UNSMOOTHED] * (self.layout.rows > SMOOTHED_UP_TO)
        return [DIRECTIONS_ADDED, *notes] if self.adds_directions else notes

    def recorded(self) -> dict[str, Any]:
        """For `result.options`."""
        shape = {"layout": self.layout.kind, "directions_added": self.adds_directions}
        return {"weights": self.weights, "keep_scale": self.keeps_scale, **shape}

    @classmethod
    def from_record(cls, options: dict[str, Any], layout: Layout, weighted: bool) -> "Preparation":
        """Results of formats 1 and 2 record less."""
        weights = options.get("weights", AS_GIVEN if weighted else BINARY)
        return cls(
            AS_GIVEN if weights == RANKS else weights,
            layout,
            options.get("directions_added", False),
            mends_strays=options.get("rule", options["stop"]) in ("auto", "gap", "survey"),
            keeps_scale=options.get("keep_scale", False),
        )

    def _as_rows(self, matrices: Array, means: Array, backend: Backend) -> Array:
        """(b, rows, columns) as rows of floats with no loops. `means` are their `pair_means`."""
        if self.layout.kind == UNDIRECTED:
            return 2 * means if self.adds_directions else means
        W = backend.xp.astype(matrices, backend.real, copy=False)
        W = W if self.layout.kind == BIPARTITE else without_loops(W, backend)
        return self.layout.pack(W, backend)

    def packed(self, matrices: Array, backend: Backend) -> tuple[Array, Array]:
        """A row for each network, and its tally. Correlations still have to be `inverted`."""
        xp, kernels, layout = backend.xp, backend.kernels, self.layout
        if self.weights == BINARY and layout.is_triangle:  # noqa: SIM102
            if (rows := kernels.pack_simple(matrices)) is not None:
                return rows, backend.asarray(_tallies_of_simple(to_host(rows), backend.host))
        # Weights that are not finite are refused once all are tallied.
        with np.errstate(invalid="ignore", over="ignore"):
            tallies, means = kernels.tally(matrices, layout.kind == BIPARTITE)
            if self.weights == COVARIANCES:
                matrices = xp.astype(matrices, backend.real, copy=False)
                means = kernels.pair_means(standardised(matrices, xp))
            rows = self._as_rows(matrices, means, backend)
            if self.weights == COVARIANCES:
                # The diagonal's place keeps what leads back to the user's units.
                variances = xp.linalg.diagonal(matrices)
                rows[:, layout.pairs :] = xp.sqrt(xp.where(variances > 0, variances, 0.0))
            if self.weights == BINARY:
                return xp.astype(rows > LEAST_EDGE, xp.uint8), tallies
            if self.weights == AS_GIVEN:
                return xp.maximum(rows, backend.zeros(())), tallies
            if self.weights in INVERTED:
                return xp.astype(rows, xp.float32), tallies
            if self.keeps_scale:
                rows = xp.sqrt(xp.where(rows > 0, rows, 0.0)) if self.weights == ROOTS else rows
                return xp.astype(rows, xp.float32), tallies
            # A root evens out the noise of counts and tames heavy tails; near a signed weight's
            # zero it would magnify noise.
            return kernels.scaled(rows, self.weights == ROOTS, layout.pairs), tallies

    def correlations(self, rows: Array, backend: Backend) -> Array:
        """From packed correlations, Fisher z values or covariances; with a zero diagonal."""
        if self.weights == COVARIANCES:
            rows = backend.xp.asarray(rows, copy=True)
            rows[:, self.layout.pairs :] = 0
        return backend.xp.tanh(rows) if self.weights == FISHER_Z else rows

    def totals(self, tallies: np.ndarray) -> np.ndarray:
        """The sum of the absolute weights in each network's row, before it was scaled."""
        if not self.layout.is_triangle:
            return tallies[:, Tally.TOTAL].copy()
        return tallies[:, Tally.PAIR_TOTAL] * (1 + self.adds_directions)

    def in_given_units(self, rows: Array, totals: np.ndarray, backend: Backend) -> Array:
        """Undoes `packed` for weights that it scaled, but for the rounding to float32."""
        xp, pairs = backend.xp, self.layout.pairs
        if self.layout.is_sparse:
            rows = rows.astype(np.float64)
            rows = rows * rows if self.weights == ROOTS else rows
            scales = totals / np.maximum(abs(rows).sum(axis=1), 1e-300)
            rows.data *= np.repeat(scales, np.diff(rows.indptr))
            return rows
        rows, totals = xp.astype(rows, backend.real), backend.asarray(totals[:, None], backend.real)
        if self.weights == ROOTS:
            rows *= rows
            rows *= 1 if self.keeps_scale else totals / pairs
        elif self.weights == SIGNED:
            sizes = xp.sum(xp.abs(rows), axis=1, keepdims=True)
            rows *= totals / xp.where(sizes > 0, sizes, 1.0)
        elif self.weights == COVARIANCES:
            deviations = rows[:, pairs:]
            rows = rows * backend.kernels.pack(deviations[:, :, None] * deviations[:, None, :])
            rows[:, pairs:] = 0
        return rows

    def inverted(self, rows: Array, backend: Backend) -> Array:
        """What the default compares in place of correlations."""
        inverses = backend.kernels.shrunk_inverses(self.correlations(rows, backend))
        return backend.kernels.scaled(inverses, False, self.layout.pairs)


def standardised(covariances: Array, xp: Any) -> Array:
    """Correlations; 0 for a node that does not vary."""
    variances = xp.linalg.diagonal(covariances)
    scales = 1 / xp.sqrt(xp.where(variances > 0, variances, xp.inf))
    return covariances * scales[..., :, None] * scales[..., None, :]


def _tallies_of_simple(packed: np.ndarray, backend: Backend) -> np.ndarray:
    """Of networks that are known to be 0/1, symmetric and free of loops."""
    degrees, tallies = backend.kernels.degrees(packed), np.zeros((len(packed), len(Tally)))
    edges = degrees.sum(axis=1, keepdims=True) / 2
    tallies[:, [Tally.NONZERO, Tally.TOTAL]] = 2 * edges
    tallies[:, [Tally.BELOW_DIAGONAL, Tally.PAIRS, Tally.PAIR_TOTAL]] = edges
    tallies[:, Tally.LARGEST] = edges[:, 0] > 0
    tallies[:, Tally.ISOLATED] = (degrees == 0).sum(axis=1)
    return tallies
