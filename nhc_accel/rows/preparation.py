"""How the weights of one network become its row. There is a class for each kind of weights.

To add a kind, write its class and enter it in PREPARATIONS.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import SHRINKAGE, SMOOTHED_UP_TO
from nhc_accel.kernels import Layout, Tally
from nhc_accel.kernels.layouts import BIPARTITE, DIRECTED
from nhc_accel.kernels.portable.weights import count_loops_in, without_loops

LARGEST_CORRELATION = 1.001
NEGATIVE_NEEDS_A_RULE = (
    '. Negative weights need a rule: pass negative="drop" or "absolute" to binarize or '
    "rank_transform (--negative on the command line)."
)
DIRECTIONS_ADDED = "The networks are directed, and the two directions were added."
LOOPS_COUNTED = "Each self-loop counted as one more pair of nodes."
_NOTES_ON_LAYOUTS = {
    DIRECTED: "The networks are directed, and A to B was kept apart from B to A. directed=False "
    "(--no-directed) adds the two.",
    BIPARTITE: "The networks are bipartite: their rows and their columns are different nodes. "
    "If they are time series, take correlations first.",
}
_NEGATIVE_STRAYS = ". No other weights are negative, so these were taken as 0"


_NEARLY_ONE = 1 - 1e-6


class Demand(NamedTuple):
    """Something that a preparation needs of every entry. The texts follow "entry [i, j] is x"."""

    broken_by: Tally
    complaint: str
    """For the error, if many entries break it."""
    mending: str
    """For the warning, if a few strays break it and were made to fit."""


@dataclass(frozen=True)
class Preparation(ABC):
    """One kind of weights, in one layout."""

    layout: Layout
    adds_directions: bool = False
    """The networks are directed, or give each pair once, and are stored as undirected ones."""
    mends_strays: bool = False
    """A few entries that do not fit the kind are made to, where otherwise they are refused."""
    keeps_scale: bool = False

    name: ClassVar[str]
    """What a result records. It is saved, so it never changes."""
    option: ClassVar[str | None] = None
    """The value of `weights=` that asks for this kind."""
    dtype: ClassVar[np.dtype]
    demand: ClassVar[Demand | None] = None
    changes_units: ClassVar[bool] = False
    """Whether rows are in other units than the input. Such rows are not smoothed by default."""

    @abstractmethod
    def prepared(self, weights: Array, backend: Backend) -> Array:
        """Rows of `dtype`, from (b, width) rows of weights."""

    def rows_and_tallies(self, matrices: Array, backend: Backend) -> tuple[Array, Array]:
        """For (b, rows, columns) matrices of any real type: their rows, and a `Tally` of each."""
        # Weights that are not finite are refused once all the networks are tallied.
        with np.errstate(invalid="ignore", over="ignore"):
            tallies, pair_means = backend.kernels.tally(matrices, self.layout.kind == BIPARTITE)
            if self.layout.has_loops:
                count_loops_in(tallies, _loops_of(matrices, backend), backend.xp)
            return self.prepared(self._weights(matrices, pair_means, backend), backend), tallies

    def _weights(self, matrices: Array, pair_means: Array, backend: Backend) -> Array:
        """The matrices as rows of floats, with self-loops only if the layout has them."""
        if self.layout.is_triangle:
            rows = 2 * pair_means if self.adds_directions else pair_means
            if self.layout.has_loops:
                rows[:, self.layout.pairs :] = _loops_of(matrices, backend)
            return rows
        matrices = backend.xp.astype(matrices, backend.real, copy=False)
        if self.layout.kind == DIRECTED and not self.layout.has_loops:
            matrices = without_loops(matrices, backend)
        return self.layout.pack(matrices, backend)

    def prepared_entries(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`prepared` for a sparse network's weights: a mask of the non-zero ones, and those."""
        raise ValueError(f"Weights of the kind {self.name!r} cannot be kept as lists of edges.")

    def in_given_units(self, rows: Any, totals: np.ndarray, backend: Backend) -> Any:
        """Undoes `prepared` but for rounding, from each network's entry of `totals`."""
        if self.layout.is_sparse:
            return rows.astype(np.float64)
        return backend.xp.astype(rows, backend.real)

    def totals(self, tallies: np.ndarray) -> np.ndarray:
        """The sum of the absolute weights in each network's row, before it was prepared."""
        if not self.layout.is_triangle:
            return tallies[:, Tally.TOTAL].copy()
        of_pairs = tallies[:, Tally.PAIR_TOTAL] * (2 if self.adds_directions else 1)
        return of_pairs + tallies[:, Tally.LOOPS] if self.layout.has_loops else of_pairs

    @property
    def largest_weight(self) -> float:
        """Beyond this, the squares that distances need would overflow."""
        return float(np.finfo(float).max)

    def has_self_loops(self, tallies: np.ndarray) -> np.ndarray:
        """Marks the networks whose diagonal holds weights that are left out."""
        return (tallies[:, Tally.LOOPS] > 0) & (not self.layout.has_loops)

    def faults_of_new(self, tallies: np.ndarray) -> dict[str, np.ndarray]:
        """Ways in which new networks are not of this kind: a complaint, and who it is about."""
        return {}

    def note(self) -> str | None:
        """What the result's notes say was done to the weights."""
        return None

    def notes(self) -> list[str]:
        directions = DIRECTIONS_ADDED if self.adds_directions else None
        loops = LOOPS_COUNTED if self.layout.has_loops else None
        notes = directions, loops, _NOTES_ON_LAYOUTS.get(self.layout.kind), self.note()
        return [note for note in notes if note]

    def sentence(self) -> str:
        """What the report's methods paragraph says of the weights."""
        return f"The matrices were taken for {self.name}."


def _loops_of(matrices: Array, backend: Backend) -> Array:
    return backend.xp.astype(backend.xp.linalg.diagonal(matrices), backend.real)


class Binary(Preparation):
    """0/1 networks, as bytes."""

    name = "0/1"
    dtype = np.dtype(np.uint8)
    demand = Demand(
        Tally.NOT_BINARY,
        ", but this method needs 0/1 networks. Threshold the weights with binarize(W, "
        "quantile=0.7) (--quantile 0.7 on the command line), or fit the weights with the default "
        'rule or stop="robust".',
        ". All other weights are 0 or 1, so a positive one was taken as 1, any other as 0",
    )
    # The mean of a pair's two directions is 1/2 if only one has the edge.
    _LEAST_EDGE = 0.01

    def rows_and_tallies(self, matrices: Array, backend: Backend) -> tuple[Array, Array]:
        rows = backend.kernels.pack_simple(matrices) if self.layout.is_triangle else None
        if rows is None:
            return super().rows_and_tallies(matrices, backend)
        return rows, backend.asarray(_tallies_of_simple(to_host(rows), backend.host))

    def prepared(self, weights: Array, backend: Backend) -> Array:
        return backend.xp.astype(weights > self._LEAST_EDGE, backend.xp.uint8)

    def prepared_entries(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_edge = weights > self._LEAST_EDGE
        return is_edge, np.ones(np.count_nonzero(is_edge), self.dtype)

    def note(self) -> str | None:
        layout = self.layout
        if layout.is_sparse and layout.is_triangle and layout.rows > SMOOTHED_UP_TO:
            return (
                f"Smoothing is out of reach beyond {SMOOTHED_UP_TO:,} nodes, so the 0/1 networks "
                "were compared as they are."
            )
        return None

    def sentence(self) -> str:
        return "Edges were 0 or 1."


def _tallies_of_simple(rows: np.ndarray, backend: Backend) -> np.ndarray:
    """The tallies of networks that are known to be 0/1, symmetric and free of self-loops."""
    degrees = backend.kernels.degrees(rows)
    edges = degrees.sum(axis=1, keepdims=True) / 2
    tallies = np.zeros((len(rows), len(Tally)))
    tallies[:, [Tally.NONZERO, Tally.TOTAL]] = 2 * edges
    tallies[:, [Tally.BELOW_DIAGONAL, Tally.PAIRS, Tally.PAIR_TOTAL]] = edges
    tallies[:, Tally.LARGEST] = edges[:, 0] > 0
    tallies[:, Tally.ISOLATED] = (degrees == 0).sum(axis=1)
    return tallies


class AsGiven(Preparation):
    """Symmetric and non-negative weights, for the rules that take weights but prepare none."""

    name = "as given"
    dtype = np.dtype(np.float64)
    demand = Demand(Tally.NEGATIVE, NEGATIVE_NEEDS_A_RULE, _NEGATIVE_STRAYS)

    def prepared(self, weights: Array, backend: Backend) -> Array:
        return backend.xp.maximum(weights, backend.zeros(()))

    @property
    def largest_weight(self) -> float:
        return 1e100


class Scaled(Preparation):
    """Weights of any size. Each row is scaled so that its mean square over the pairs is 1.

    A network's overall scale mostly reflects units, depth or exposure.
    """

    dtype = np.dtype(np.float32)
    changes_units = True

    @abstractmethod
    def forward(self, weights: Array, xp: Any) -> Array:
        """What is done to each weight before the scaling. It is a power, so it keeps zeros."""

    @abstractmethod
    def backward(self, values: Array) -> Array:
        """The inverse of `forward`."""

    def prepared(self, weights: Array, backend: Backend) -> Array:
        values = self.forward(weights, backend.xp)
        if self.keeps_scale:
            return backend.xp.astype(values, backend.xp.float32)
        return backend.kernels.scaled(values, False, self.layout.pairs)

    def prepared_entries(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_used = self.forward(np.sign(weights), np) != 0
        if not is_used.all():
            weights = weights[is_used]
        if self.keeps_scale or not len(weights):
            return is_used, self.forward(weights, np).astype(self.dtype)
        # Dividing by the largest first keeps the squares from overflowing.
        values = self.forward(weights / np.abs(weights).max(), np)
        values = values * np.sqrt(self.layout.pairs / (values @ values))
        return is_used, values.astype(self.dtype)

    def in_given_units(self, rows: Any, totals: np.ndarray, backend: Backend) -> Any:
        if self.layout.is_sparse:
            weights = rows.astype(np.float64)
            weights.data = self.backward(weights.data)
            scales = totals / np.maximum(abs(weights).sum(axis=1), 1e-300)
            weights.data *= np.repeat(scales, np.diff(weights.indptr))
            return weights
        weights = self.backward(backend.xp.astype(rows, backend.real))
        weights *= self._scales(weights, backend.asarray(totals[:, None], backend.real), backend)
        return weights

    def _scales(self, weights: Array, totals: Array, backend: Backend) -> Array:
        """The factor that gives each row of `weights` its total again."""
        sizes = backend.xp.sum(backend.xp.abs(weights), axis=1, keepdims=True)
        return totals / backend.xp.where(sizes > 0, sizes, 1.0)

    @property
    def largest_weight(self) -> float:
        # Unscaled squares are summed over all pairs in float32.
        return 1e14 if self.keeps_scale else super().largest_weight

    def _and_scaled(self) -> str:
        return "" if self.keeps_scale else ", and each network was scaled to the same norm"


class Signed(Scaled):
    """Weights with their signs. Near a signed weight's zero, a root would magnify noise."""

    name = "signed"
    option = "plain"

    def forward(self, weights: Array, xp: Any) -> Array:
        return weights

    def backward(self, values: Array) -> Array:
        return values

    def has_self_loops(self, tallies: np.ndarray) -> np.ndarray:
        # The diagonal of a matrix with negative entries, such as a Laplacian, holds no self-loops.
        has_diagonal = super().has_self_loops(tallies)
        return has_diagonal & (not tallies[has_diagonal, Tally.NEGATIVE].all())

    def note(self) -> str:
        if self.keeps_scale:
            return "Weights were compared as they are."
        return "Weights kept their signs, and each network was scaled to the same norm."

    def sentence(self) -> str:
        return f"Weights were taken with their signs{self._and_scaled()}."


class SquareRoots(Scaled):
    """Non-negative weights. A root evens out the noise of counts, and tames heavy tails."""

    name = "square roots"
    option = "counts"
    demand = Demand(
        Tally.NEGATIVE,
        ', but square roots of the weights are needed here: by NBS, by weights="counts", or '
        "because the fitted networks had no negative weight. Leave out that option, or fit "
        "networks of the same kind.",
        _NEGATIVE_STRAYS,
    )

    def forward(self, weights: Array, xp: Any) -> Array:
        return xp.sqrt(xp.where(weights > 0, weights, 0.0))

    def backward(self, values: Array) -> Array:
        values *= values
        return values

    def prepared(self, weights: Array, backend: Backend) -> Array:
        if self.keeps_scale:
            return super().prepared(weights, backend)
        # The kernel takes the roots in the same pass.
        return backend.kernels.scaled(weights, True, self.layout.pairs)

    def _scales(self, weights: Array, totals: Array, backend: Backend) -> Array:
        # The squares of a scaled row add up to the number of pairs, which spares a pass.
        return 1 if self.keeps_scale else totals / self.layout.pairs

    def note(self) -> str:
        scale = "kept its scale" if self.keeps_scale else "scaled to the same norm"
        return f"Weights were replaced by their square roots, and each network {scale}."

    def sentence(self) -> str:
        return f"Weights were replaced by their square roots{self._and_scaled()}."


class Correlations(Preparation):
    """Correlation matrices. They are stored as given, and `inverted` in a second pass."""

    name = "correlations"
    option: ClassVar[str | None] = "correlation"
    dtype = np.dtype(np.float32)
    changes_units = True
    _TAKEN_FOR = "The matrices were taken for correlations"

    def prepared(self, weights: Array, backend: Backend) -> Array:
        return backend.xp.astype(weights, backend.xp.float32)

    def correlations(self, rows: Array, backend: Backend) -> Array:
        """The packed correlations that stored rows stand for, with zeros on the diagonal."""
        return rows

    def fisher_z(self, rows: Array, backend: Backend) -> Array:
        """z = arctanh(r) for each pair. A correlation of 1 is taken as just below."""
        xp = backend.xp
        correlations = xp.astype(self.correlations(rows, backend), backend.real)
        return xp.astype(xp.atanh(xp.clip(correlations, -_NEARLY_ONE, _NEARLY_ONE)), xp.float32)

    def inverted(self, rows: Array, backend: Backend) -> Array:
        """The rows that are compared: each shrunk matrix's inverse, negated and scaled."""
        inverses = backend.kernels.shrunk_inverses(self.correlations(rows, backend))
        return backend.kernels.scaled(inverses, False, self.layout.pairs)

    def has_self_loops(self, tallies: np.ndarray) -> np.ndarray:
        return np.zeros(len(tallies), bool)

    def faults_of_new(self, tallies: np.ndarray) -> dict[str, np.ndarray]:
        faults = self._faults_of_values(tallies)
        if self.adds_directions:
            below = tallies[:, Tally.BELOW_DIAGONAL]
            complaint = (
                "fills both triangles, but the fitted ones filled one. Pass numpy.triu of it."
            )
            faults[complaint] = (below > 0) & (below < tallies[:, Tally.NONZERO])
        return faults

    def _faults_of_values(self, tallies: np.ndarray) -> dict[str, np.ndarray]:
        complaint = (
            "has weights beyond 1, but the fitted networks were correlations. Pass correlations; "
            "numpy.tanh turns Fisher z values into those."
        )
        return {complaint: tallies[:, Tally.LARGEST] > LARGEST_CORRELATION}

    def note(self) -> str:
        return (
            f"{self._TAKEN_FOR}, and compared through a shrunk inverse, which brings out the "
            'direct links, scaled to the same norm. weights="plain" (--weights plain) compares '
            "them as they are."
        )

    def sentence(self) -> str:
        return (
            f"{self._TAKEN_FOR}. Each was shrunk by {SHRINKAGE:g} towards the identity and "
            "inverted, and the inverse without its diagonal was scaled to the same norm."
        )


class FisherZ(Correlations):
    """z = arctanh(r) of correlations r."""

    name = "Fisher z"
    option = None
    _TAKEN_FOR = "The weights were taken for Fisher z values, turned into correlations"

    def correlations(self, rows: Array, backend: Backend) -> Array:
        return backend.xp.tanh(rows)

    def _faults_of_values(self, tallies: np.ndarray) -> dict[str, np.ndarray]:
        return {}


class Covariances(Correlations):
    """Stored as correlations, with the nodes' standard deviations in place of the diagonal."""

    name = "covariances"
    option = None
    _TAKEN_FOR = "The matrices were taken for covariances, turned into correlations"

    def _weights(self, matrices: Array, pair_means: Array, backend: Backend) -> Array:
        xp = backend.xp
        matrices = xp.astype(matrices, backend.real, copy=False)
        pair_means = backend.kernels.pair_means(standardised(matrices, xp))
        rows = super()._weights(matrices, pair_means, backend)
        variances = xp.linalg.diagonal(matrices)
        rows[:, self.layout.pairs :] = xp.sqrt(xp.where(variances > 0, variances, 0.0))
        return rows

    def correlations(self, rows: Array, backend: Backend) -> Array:
        rows = backend.xp.asarray(rows, copy=True)
        rows[:, self.layout.pairs :] = 0
        return rows

    def in_given_units(self, rows: Any, totals: np.ndarray, backend: Backend) -> Any:
        rows = backend.xp.astype(rows, backend.real)
        deviations = rows[:, self.layout.pairs :]
        rows = rows * backend.kernels.pack(deviations[:, :, None] * deviations[:, None, :])
        rows[:, self.layout.pairs :] = 0
        return rows

    def _faults_of_values(self, tallies: np.ndarray) -> dict[str, np.ndarray]:
        complaint = (
            "has no diagonal, but the fitted networks were covariances, which are compared by way "
            "of their variances. Pass whole covariance matrices."
        )
        return {complaint: (tallies[:, Tally.LOOPS] == 0) & (tallies[:, Tally.NONZERO] > 0)}


def standardised(covariances: Array, xp: Any) -> Array:
    """r[i, j] = c[i, j] / sqrt(c[i, i] c[j, j]) for (..., n, n); 0 where a node does not vary."""
    variances = xp.linalg.diagonal(covariances)
    scales = 1 / xp.sqrt(xp.where(variances > 0, variances, xp.inf))
    return covariances * scales[..., :, None] * scales[..., None, :]


PREPARATIONS: tuple[type[Preparation], ...] = (
    Binary,
    AsGiven,
    SquareRoots,
    Correlations,
    Signed,
    FisherZ,
    Covariances,
)
BY_NAME = {kind.name: kind for kind in PREPARATIONS}
BY_OPTION = {kind.option: kind for kind in PREPARATIONS if kind.option}
WEIGHTS = ("auto", *BY_OPTION)
"""The values of the option `weights`."""
