"""The steps of a sampled fit that look at every member, through sums and a few features each."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.constants import (
    MOST_GUESSED_CLUSTERS,
    PLACING_ROUNDS,
    RARE_DISTANCE,
    RARE_FEWEST,
    RARE_LOOSEST,
    SEED_BASIS,
    SEED_COMPONENTS,
    SEED_SIZE,
    VALLEY_WINDOWS,
)
from nhc_accel.execution.store import RowStore
from nhc_accel.kernels import Layout
from nhc_accel.maths.clusters import members_of, squares_apart
from nhc_accel.maths.eigen import dominant_basis
from nhc_accel.trees.interface import TreeOptions, Verdict
from nhc_accel.trees.outliers import is_tail, robust_spread

MOST_PROFILES = 200_000


class Members:
    """Some of the stored networks. Positions count among them."""

    def __init__(
        self, edges: RowStore, layout: Layout, members: np.ndarray, backend: Backend
    ) -> None:
        self._layout = layout
        self._edges, self._members, self._backend = edges, members, backend

    def _means(self, sets: list[np.ndarray]) -> np.ndarray:
        sums = to_host(self._edges.sums([self._members[x] for x in sets], self._backend))
        return sums / np.array([len(x) for x in sets])[:, None]

    def _products(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each member's inner products with the packed `directions`, and its squared norm."""
        found = self._edges.products(directions, self._members, self._backend)
        return found[:, :-1], found[:, -1]

    def squares_from(self, networks: np.ndarray) -> np.ndarray:
        """Each member's squared distance from each of these stored networks."""
        rows = to_host(self._edges.sums(list(networks[:, None]), self._backend)).astype(np.float64)
        products, norms = self._products(rows)
        return norms[:, None] - 2 * products + np.vecdot(rows, rows)

    def usual_separation(self, labels: np.ndarray) -> float:
        """The median squared distance from the mean of a large cluster to the nearest other."""
        means = self._means(sorted(members_of(labels), key=len)[-MOST_GUESSED_CLUSTERS:])
        return float(np.median(squares_apart(means @ means.T).min(axis=1)))

    def placed(self, sample: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Each member's cluster, by the nearest mean, given the `labels` of those in `sample`.

        A mean of few networks is noisy and attracts too few, so the means are taken again.
        """
        size, count = len(self._members), labels.max() + 1
        found = np.full(size, -1)
        found[sample] = labels
        at_once = self._backend.work_bytes // (32 * (size + self._edges.shape[1]))
        for _ in range(PLACING_ROUNDS):
            best, nearest = np.full(size, -np.inf), np.zeros(size, np.int64)
            for span in spans(count, at_once):
                means = self._means([np.flatnonzero(found == k) for k in range(count)[span]])
                scores = self._products(means)[0] - (means * means).sum(axis=1) / 2
                nearer = scores.max(axis=1) > best
                nearest[nearer] = span.start + scores[nearer].argmax(axis=1)
                np.maximum(best, scores.max(axis=1), out=best)
            nearest[sample] = labels
            settled = np.bincount(nearest) < 1.01 * np.bincount(found[found >= 0])
            found = nearest
            if settled.all():
                break
        return found

    def misfits(
        self, options: TreeOptions, least_apart: float, doubts_tails: bool
    ) -> tuple[Verdict | None, np.ndarray]:
        """A rare group that a sample would miss, as a verdict's side; and how far out each is.

        The members farthest from the mean, or farthest out along a main component of their
        features, each seed a group. It gathers whoever lies far out in its direction. Too few for
        the test can still be a group, if their squared distance from the rest is `least_apart`.
        """
        mean, apart, scatter = self.from_the_mean()
        seeds = self._seeds(mean, apart, options.random_state)
        least, best = math.log(options.alpha / (len(seeds) * VALLEY_WINDOWS)), None
        for turn in range(PLACING_ROUNDS + 1):
            gathered: list[np.ndarray] = []
            directions = self._means(seeds) - mean
            products, norms = self._products(np.vstack([directions, mean]))
            to_mean = norms - 2 * products[:, -1] + mean @ mean
            for seed_rows, direction, scores in zip(seeds, directions, products.T, strict=False):
                # A seed network is scored without its own share of the direction.
                scores = scores - direction @ mean
                scores[seed_rows] = (scores[seed_rows] * len(seed_rows) - to_mean[seed_rows]) / (
                    len(seed_rows) - 1
                )
                scores -= np.median(scores)
                scores /= max(robust_spread(scores), 1e-6 * np.abs(scores).max(), 1e-300)
                centre = float(np.median(scores[seed_rows]))
                # Past the midpoint by what the rest's greater number makes up for.
                edge = centre / 2 + math.log(len(scores) / len(seed_rows)) / max(
                    centre, RARE_DISTANCE
                )
                far = np.flatnonzero(scores > max(RARE_DISTANCE, edge))
                if len(far) < RARE_FEWEST or any(np.array_equal(far, x) for x in gathered):
                    continue
                gathered.append(far)
                # Failed scans are far out together too, but also far from each other.
                own_scatter = to_mean[seed_rows].mean() - direction @ direction
                coherent = own_scatter <= RARE_LOOSEST * scatter + 1e-9 * (mean @ mean)
                if turn < PLACING_ROUNDS or not coherent:
                    continue
                log_p, noise = _valley(scores, far), own_scatter / (len(seed_rows) - 1)
                if (
                    doubts_tails
                    and self._edges.dtype.kind == "f"
                    and is_tail(direction, mean, noise)
                ):
                    continue
                is_clear = log_p <= -len(far) * math.log(2) / 2
                if log_p < least or (
                    not best and is_clear and direction @ direction - noise > least_apart
                ):
                    side = np.isin(np.arange(len(scores)), far)
                    best, least = (
                        Verdict(True, "gap in the tail", centre, log_p, side),
                        min(log_p, least),
                    )
            if not (seeds := gathered):
                break
        return best, apart

    def _main_components(self, basis: np.ndarray) -> np.ndarray:
        """Of the members' standardised `profiles`. Among very many, some of them set the axes."""
        profiles, step = (
            partial(self._layout.profiles, basis),
            -(-len(self._members) // MOST_PROFILES),
        )
        features = self._edges.map(profiles, self._members[::step], self._backend)
        features -= features.mean(axis=0)
        lengths = np.sqrt(np.einsum("rk,rk->k", features, features)) + 1e-9
        features /= lengths
        axes = np.linalg.eigh(features.T @ features)[1][:, -SEED_COMPONENTS:]
        if step == 1:
            return features @ axes
        scores = partial(_combined, profiles, axes / lengths[:, None])
        return self._edges.map(scores, self._members, self._backend)

    def from_the_mean(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The mean, each member's distance from it at length 1, and the usual squared one."""
        mean = self._means([np.arange(len(self._members))])[0]
        products, norms = self._products(mean[None])
        cosines = products[:, 0] / np.sqrt(np.maximum(norms * (mean @ mean), 1e-300))
        scatter = float(np.median(norms - 2 * products[:, 0]) + mean @ mean)
        return mean, np.sqrt(np.maximum(2 - 2 * cosines, 1e-6)), scatter

    def _seeds(self, mean: np.ndarray, apart: np.ndarray, seed: int) -> list[np.ndarray]:
        basis = dominant_basis(
            self._layout.as_undirected(mean[None], self._backend), SEED_BASIS, seed, self._backend
        )
        scores = self._main_components(basis)
        count = max(2, min(SEED_SIZE, len(apart) // 10))
        return [_highest(x, count) for x in (apart, *scores.T, *-scores.T)]


def _highest(values: np.ndarray, count: int) -> np.ndarray:
    """Their positions, ascending; among ties, the first. It spares sorting all the values."""
    lowest = np.partition(values, -count)[-count] if count < len(values) else -np.inf
    enough = np.flatnonzero(values >= lowest)
    return np.sort(enough[np.argsort(-values[enough], kind="stable")[:count]])


def _combined(
    features: Callable[..., Array], weights: np.ndarray, rows: Array, backend: Backend
) -> Array:
    return features(rows, backend) @ backend.asarray(weights, backend.real)


def _valley(scores: np.ndarray, far: np.ndarray) -> float:
    """Log p-value of a window on the way out being emptier than one around `far`'s middle.

    In one population the density only falls on the way, so each count is at best a coin's half.
    """
    from scipy.stats import binom

    centre = float(np.median(scores[far]))
    reach = min(max(1.0, robust_spread(scores[far])), centre / 4)
    counts = [
        np.count_nonzero(np.abs(scores - middle) < reach)
        for middle in (centre, *np.linspace(centre / 3, centre - 2 * reach, VALLEY_WINDOWS))
    ]
    emptiest = min(counts[1:])
    return max(float(binom.logcdf(emptiest, emptiest + counts[0], 0.5)), -counts[0] * math.log(2))
