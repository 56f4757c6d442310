"""The statistics of every pair under many shuffles, as a few matrix products on the back end.

A pair's statistic here is the tested column's share of its variation, which rises with its F.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.comparison.observations import Observations
from nhc_accel.comparison.subnetworks import ends_of_pairs, largest_sizes
from nhc_accel.kernels import Layout
from nhc_accel.method.clusters import members_of
from nhc_accel.method.linear_model import share_of
from nhc_accel.rows.interface import Rows
from nhc_accel.support.progress import Advance

# Shuffles are drawn this many at a time, whatever the memory, so that a seed gives the same ones.
_DRAWN_AT_ONCE = 256
# The size of one product on a CPU.
_ROWS_ON_A_CPU = 512
_PAIRS_ON_A_CPU = 512
# Rows are float32, so a pair whose variation is below this share of its squares does not vary.
_ROUNDING = 1e-12
# A block of up to this many observations, such as a subject's, is read in one piece.
_FEW = 4


class Observed(NamedTuple):
    share: float
    """Of the variation in all the pairs together."""
    shares_of_pairs: np.ndarray
    signs: np.ndarray
    """Of each pair's coefficient, if a single column is tested."""
    varies: np.ndarray
    """Marks the pairs that can be tested."""
    fdr_cutoffs: np.ndarray
    """The large shares, ascending. False discovery rates count how often shuffles reach each."""
    scatter: np.ndarray
    """Each observation's residual sum of squares, over all the pairs."""


class ByChance(NamedTuple):
    """What each shuffle gave."""

    shares: np.ndarray
    largest_of_pairs: np.ndarray
    largest_subnetworks: np.ndarray
    pairs_reaching: np.ndarray
    """For each of the `fdr_cutoffs` that were asked for: how many pairs reached it, in all
    shuffles."""


class _OfStrip(NamedTuple):
    """What some shuffles gave among some of the pairs."""

    of_shuffles: np.ndarray
    """(3, shuffles): the explained and the total sum of squares, and the largest share."""
    places: np.ndarray
    """(2, large): the shuffle and the pair of each large share."""
    large: np.ndarray


class Permuter:
    def __init__(
        self, rows: Rows, layout: Layout, observations: Observations, backend: Backend
    ) -> None:
        self._rows = rows
        self._strips = _widened_strips(rows, layout, backend)
        self._ends = ends_of_pairs(layout)
        self._observations = observations
        self._model = observations.model
        self._backend = backend
        # Statistics that differ by less than this share are ties, which 0/1 networks often have.
        self.tie_tolerance = 1e-9 if backend.has_float64 else 1e-4
        totals, self._varies, self._scatter = retry_smaller(self._sums_of_squares, backend)
        if not self._varies.any():
            raise ValueError(
                "No pair of nodes varies, once the design is allowed for: nothing to test."
            )
        self._totals = backend.asarray(totals, backend.real)
        # A pair that does not vary gets a share of zero, since it is divided by infinity.
        self._least_totals = backend.asarray(
            np.where(self._varies, self.tie_tolerance * totals, np.inf), backend.real
        )

    def _products(self, weights: np.ndarray, backend: Backend) -> Array:
        """(b, pairs): the (b, observations) `weights` times the observations."""
        of_networks = self._observations.of_networks(weights)
        return self._rows.combine(of_networks, np.arange(self._rows.shape[0]), backend)

    def _sums_of_squares(self, backend: Backend) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns each pair's residual sum of squares in the model without the tested column, a
        mask of the pairs that vary, and each observation's in the whole model."""
        xp = backend.xp
        model = self._model
        sets = self._observations.sets
        columns = np.hstack([model.covariate_basis, model.tested])
        coefficients = self._products(columns.T, backend)
        width = self._rows.shape[1]
        residual, raw = backend.zeros((width,)), backend.zeros((width,))
        scatter = np.zeros(len(sets))
        for block in members_of(model.blocks):
            weights = np.zeros((1, len(sets)))
            weights[0, block] = 1 / len(block)
            mean = self._products(weights, backend) if len(block) > _FEW else None
            for span in spans(len(block), max(_FEW, backend.batch_size(32 * width))):
                some = [sets[k] for k in block[span]]
                sizes = backend.asarray(np.array([[len(x)] for x in some], float), backend.real)
                values = backend.asarray(self._rows.sums(some, backend), backend.real) / sizes
                raw += xp.sum(values * values, axis=0)
                values -= xp.mean(values, axis=0) if mean is None else mean
                values -= backend.asarray(columns[block[span]], backend.real) @ coefficients
                values *= values
                residual += xp.sum(values, axis=0)
                scatter[block[span]] = to_host(xp.sum(values, axis=1))
        explained = xp.sum(coefficients[-model.n_tested :, :] ** 2, axis=0)
        totals = np.asarray(to_host(residual + explained), np.float64)
        return totals, totals > _ROUNDING * to_host(raw), scatter

    def observed(self, least_cutoff: float) -> Observed:
        products = to_host(self._products(self._model.tested.T, self._backend))
        explained = np.sum(np.square(products, dtype=np.float64), axis=0)
        totals = np.asarray(to_host(self._totals), np.float64)
        shares = np.minimum(explained / np.where(self._varies, totals, np.inf), 1)
        # What rounding leaves of a perfect fit is no residual.
        shares[shares > 1 - _ROUNDING] = 1
        share = share_of(explained.sum(), totals.sum())
        fdr_cutoffs = np.union1d(shares[shares > least_cutoff], [least_cutoff])
        return Observed(
            share, shares, np.sign(products[0]), self._varies, fdr_cutoffs, self._scatter
        )

    def by_chance(
        self,
        count: int,
        seed: int,
        threshold_share: float,
        fdr_cutoffs: np.ndarray,
        advance: Advance,
    ) -> ByChance:
        """Pairs above the `threshold_share` form subnetworks. `fdr_cutoffs` are ascending
        shares."""
        generator = np.random.default_rng(seed)
        parts: list[ByChance] = []
        for drawn in spans(count, _DRAWN_AT_ONCE):
            copies = self._observations.shuffled(drawn.stop - drawn.start, generator)
            parts += retry_smaller(
                partial(self._in_batches, copies, threshold_share, fdr_cutoffs), self._backend
            )
            advance(len(copies))
        return ByChance(
            np.concatenate([part.shares for part in parts]),
            np.concatenate([part.largest_of_pairs for part in parts]),
            np.concatenate([part.largest_subnetworks for part in parts]),
            np.sum([part.pairs_reaching for part in parts], axis=0),
        )

    def _in_batches(
        self, copies: np.ndarray, threshold_share: float, fdr_cutoffs: np.ndarray, backend: Backend
    ) -> list[ByChance]:
        width = self._rows.shape[1] if self._strips is None else self._strips[0][0].stop
        rows = backend.work_bytes // (32 * max(width, self._rows.shape[0]))
        if backend.on_host:
            rows = min(rows, _ROWS_ON_A_CPU)
        batches = [copies[span] for span in spans(len(copies), rows // copies.shape[2])]
        # Each thread takes whole batches, and starts no threads of its own.
        alone = replace(backend, threads=1)
        return backend.map(partial(self._of_batch, threshold_share, fdr_cutoffs, alone), batches)

    def _products_by_strip(
        self, weights: np.ndarray, backend: Backend
    ) -> Iterator[tuple[slice, Array]]:
        """`_products`, for some of the pairs at a time."""
        if self._strips is None:
            yield slice(0, self._rows.shape[1]), self._products(weights, backend)
            return
        of_networks = backend.asarray(self._observations.of_networks(weights), backend.real)
        for pairs, strip in self._strips:
            yield pairs, of_networks @ strip

    def _of_batch(
        self, threshold_share: float, fdr_cutoffs: np.ndarray, backend: Backend, copies: np.ndarray
    ) -> ByChance:
        count, size, n_columns = copies.shape
        # The covariates' fit is taken out of the weights, and so of whatever they are applied to.
        weights = self._model.reduced(copies.transpose(1, 2, 0).reshape(size, -1)).T
        least = min(threshold_share, fdr_cutoffs[0]) * (1 - self.tie_tolerance)
        strips = [
            self._of_strip(backend.xp.reshape(products, (n_columns, count, -1)), pairs, least)
            for pairs, products in self._products_by_strip(weights, backend)
        ]
        explained, totals, largest = np.stack([strip.of_shuffles for strip in strips], axis=1)
        shuffles, pairs = np.hstack([strip.places for strip in strips])
        large = np.concatenate([strip.large for strip in strips])
        is_above = large > threshold_share
        return ByChance(
            explained.sum(axis=0) / np.maximum(totals.sum(axis=0), 1e-300),
            largest.max(axis=0),
            largest_sizes(shuffles[is_above], pairs[is_above], count, self._ends),
            len(large) - np.searchsorted(np.sort(large), fdr_cutoffs * (1 - self.tie_tolerance)),
        )

    def _of_strip(self, products: Array, pairs: slice, least: float) -> _OfStrip:
        """From the (k + q, shuffles, pairs) `products`, which are overwritten."""
        xp = self._backend.xp
        n_covariates = products.shape[0] - self._model.n_tested
        products *= products
        explained = _sum_in_place(products[n_covariates:, ...])
        totals = self._totals[None, pairs]
        if n_covariates:
            totals = totals - _sum_in_place(products[:n_covariates, ...])
        sums = xp.broadcast_arrays(xp.sum(explained, axis=1), xp.sum(totals, axis=1))
        shares = explained
        shares /= xp.maximum(totals, self._least_totals[pairs])

        # Only the few large statistics come to the host.
        flat = xp.reshape(shares, (-1,))
        (places,) = xp.nonzero(flat >= least)
        shuffles, within = np.divmod(to_host(places), shares.shape[1])
        return _OfStrip(
            to_host(xp.stack([*sums, xp.max(shares, axis=1)])).astype(np.float64),
            np.stack([shuffles, within + pairs.start]),
            to_host(xp.take(flat, places)).astype(np.float64),
        )


def _widened_strips(
    rows: Rows, layout: Layout, backend: Backend
) -> list[tuple[slice, Array]] | None:
    """Where there is room, the rows are widened to float64 once, and not for every product.

    On a CPU they are cut into strips of pairs, whose products stay in the cache.
    """
    m, width = rows.shape
    if layout.is_sparse or 8 * m * width > backend.work_bytes:
        return None
    whole = rows.take(np.arange(m), backend)
    strips = spans(width, _PAIRS_ON_A_CPU if backend.on_host else width)
    return [(pairs, backend.xp.astype(whole[:, pairs], backend.real)) for pairs in strips]


def _sum_in_place(stack: Array) -> Array:
    """The sum along the first axis, in the memory of its first entry."""
    total = stack[0, ...]
    for k in range(1, stack.shape[0]):
        total += stack[k, ...]
    return total
