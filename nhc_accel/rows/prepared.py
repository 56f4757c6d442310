"""One population's prepared networks, and the steps from there to D: smooth, then compare."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.kernels import Layout
from nhc_accel.kernels.portable.weights import is_asymmetric
from nhc_accel.method.eigen import are_worth_stacking
from nhc_accel.method.smoothing import nbs
from nhc_accel.options import Smoother
from nhc_accel.rows.checking import checked_distances
from nhc_accel.rows.derived import AdjustedRows
from nhc_accel.rows.interface import Block, Rows, Store
from nhc_accel.rows.loading import consecutive
from nhc_accel.rows.local import split_batch, whole_batch
from nhc_accel.rows.measures import distances_among, distances_within_each
from nhc_accel.rows.memory_plan import Plan, Planner
from nhc_accel.rows.preparation import Preparation
from nhc_accel.rows.sparse_rows import sparse_sums
from nhc_accel.support.progress import progress_bar
from nhc_accel.support.records import with_changes

_NETWORKS_COMPARED = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class PreparedNetworks:
    """What a `Preparer` makes of one population. It lasts until the preparer's block ends."""

    store: Store
    """A row for each network, before any adjustment. Rules read `rows`."""
    planner: Planner
    plan: Plan
    tallies: np.ndarray
    is_odd: np.ndarray
    """Marks the few networks that are set aside for being empty, or of another kind."""
    covariates: Any = None
    effects: np.ndarray | None = None
    """With the covariates, what is taken out of the rows: Z and B of `adjusting`."""
    distances: Array = None
    """D, once `with_distances` has formed it."""
    has_foreign_distances: bool = False
    """Whether the user gave distances that are not those of these rows."""
    correlations: Store | None = None
    """The stored correlation matrices, if the rows are their inverses or their logarithms."""
    notes: tuple[str, ...] = ()

    @classmethod
    def as_read(
        cls, store: Store, tallies: np.ndarray, planner: Planner, plan: Plan
    ) -> "PreparedNetworks":
        """With no network set aside, and nothing taken out."""
        is_odd = np.zeros(len(tallies), bool)
        return cls(store=store, planner=planner, plan=plan, tallies=tallies, is_odd=is_odd)

    @property
    def size(self) -> int:
        return self.store.shape[0]

    @property
    def preparation(self) -> Preparation:
        return self.planner.preparation

    @property
    def layout(self) -> Layout:
        return self.preparation.layout

    @property
    def smoother(self) -> Smoother:
        return self.planner.smoother

    @property
    def sample_size(self) -> int | None:
        """None if the fit is exact."""
        return self.plan.sample_size

    @property
    def backend(self) -> Backend:
        return self.plan.backend

    @property
    def rows(self) -> Rows:
        """The rows that are compared, before any smoothing."""
        if self.covariates is None or self.effects is None:
            return self.store
        return AdjustedRows(self.store, self.covariates, self.effects)

    @contextmanager
    def subset(
        self, members: np.ndarray, sample_size: int | None = None
    ) -> Iterator["PreparedNetworks"]:
        """A copy of some of the networks: with room for their whole D, or to fit from samples."""
        if sample_size is None:
            plan = self.planner.exact([len(members)], self.plan.share)
        else:
            plan = replace(self.planner, holds_rows=True).streaming(len(members))
            plan.sample_size = sample_size
        with closing(self.store.subset(members, plan)) as store:
            yield PreparedNetworks(
                store=store,
                planner=self.planner,
                plan=plan,
                tallies=self.tallies[members],
                is_odd=self.is_odd[members],
                covariates=None if self.covariates is None else self.covariates[members],
                effects=self.effects,
            )

    @contextmanager
    def means(self, sets: Sequence[np.ndarray]) -> Iterator["PreparedNetworks"]:
        """The mean of each set of networks, as one network. It has the tally of the set's first."""
        planner = replace(self.planner, holds_rows=True)
        plan = planner.streaming(len(sets))
        plan.sample_size = self.sample_size
        firsts = [members[0] for members in sets]
        covariates = None
        if self.covariates is not None:
            shares = np.array([[1 / len(members)] for members in sets])
            covariates = sparse_sums(self.covariates, sets).multiply(shares).tocsr()
        with closing(self.store.means(sets, plan)) as store:
            yield PreparedNetworks(
                store=store,
                planner=planner,
                plan=plan,
                tallies=self.tallies[firsts],
                is_odd=self.is_odd[firsts],
                covariates=covariates,
                effects=self.effects,
            )

    def distances_among(self, members: np.ndarray) -> Array:
        """D among some of the networks, formed from their rows."""
        with self.subset(members) as subset:
            return with_distances([subset])[0].distances

    def with_given_distances(self, given: Array) -> "PreparedNetworks":
        """With the user's D. A few networks show whether it is the one that the fit would form."""
        D = checked_distances(given, self.backend, size=self.size)
        if callable(self.smoother):
            return replace(self, distances=D)
        members = np.unique(np.linspace(0, self.size - 1, _NETWORKS_COMPARED).astype(np.int64))
        own = to_host(self.distances_among(members))
        theirs = to_host(self.backend.kernels.gather(D, members, members))
        is_foreign = not np.allclose(theirs, own, rtol=1e-3, atol=1e-2 * own.max())
        if is_foreign and self.effects is not None:
            raise ValueError(
                "adjust works on the networks, and cannot change distances of your own. Leave out "
                "one of `adjust` and `distances`."
            )
        return replace(self, distances=D, has_foreign_distances=is_foreign)


def with_distances(
    batch: Sequence[PreparedNetworks], given: Array = None, progress: bool | None = False
) -> list[PreparedNetworks]:
    """Each population with its D: the one `given`, or that between its smoothed rows.

    A population that is to be fitted from samples stays without.
    """
    first = batch[0]
    if first.sample_size is not None:
        return list(batch)
    if given is not None:
        return [first.with_given_distances(given)]
    with (
        smoothed_rows(batch, progress) as rows_of_each,
        progress_bar("distances", first.layout.width * len(batch), "pairs", progress) as advance,
    ):
        stack = _as_one_stack(rows_of_each, first.backend)
        if stack is not None:
            each = retry_smaller(partial(distances_within_each, stack, first.layout), first.backend)
            pairs = zip(batch, first.backend.xp.unstack(each), strict=True)
            return [with_changes(prepared, distances=distances) for prepared, distances in pairs]
        compare = partial(
            distances_among, single_precision=first.planner.needs.single_precision, advance=advance
        )
        return [
            replace(
                prepared,
                distances=retry_smaller(partial(compare, rows, first.layout), first.backend),
            )
            for prepared, rows in zip(batch, rows_of_each, strict=True)
        ]


def _as_one_stack(rows_of_each: Sequence[Rows], backend: Backend) -> Array:
    """A batch's float64 rows as (b, m, width), if the back end gains by that; else None."""
    if not are_worth_stacking([rows.shape[0] for rows in rows_of_each], backend):
        return None
    whole, _ = whole_batch(rows_of_each[0])
    if whole.dtype != np.float64 or whole.resident is None:
        return None
    return backend.xp.reshape(whole.resident, (len(rows_of_each), *rows_of_each[0].shape))


@contextmanager
def smoothed_rows(
    batch: Sequence[PreparedNetworks], progress: bool | None
) -> Iterator[Sequence[Rows]]:
    """Each population's rows after its smoother, if it has one. All are smoothed in one pass."""
    first = batch[0]
    if first.smoother is None:
        yield [prepared.rows for prepared in batch]
        return
    store, _ = whole_batch(first.store)
    m = store.shape[0]
    conversion = partial(_by_function, first.smoother) if callable(first.smoother) else _by_nbs
    # A user's function need not be safe on threads.
    thread_safe = not callable(first.smoother)
    with progress_bar("smoothing", m, "networks", progress) as advance:
        smoothed = store.converted(
            conversion,
            np.arange(m),
            np.float64,
            first.plan,
            thread_safe=thread_safe,
            advance=advance,
        )
    with closing(smoothed):
        yield split_batch(smoothed, consecutive([prepared.size for prepared in batch]))


def _by_nbs(block: Block) -> Array:
    return nbs(block.rows, block.backend, room=block.room)


def _by_function(smoother: Callable[[Array], Array], block: Block) -> Array:
    """The user's estimate of each network, checked. The block's values are their positions."""
    backend = block.backend
    xp = backend.xp
    networks = backend.kernels.unpack(block.rows)
    count, n, _ = networks.shape
    estimates = backend.empty((count, n, n))
    for k in range(count):
        estimate = smoother(xp.astype(networks[k, ...], backend.real))
        shape = tuple(getattr(estimate, "shape", ()))
        if shape != (n, n):
            raise ValueError(
                f"The smoother must return one {(n, n)} array for each network it is given; "
                f"got {type(estimate).__name__} of shape {shape}."
            )
        estimates[k, ...] = backend.asarray(estimate, backend.real)

    with np.errstate(invalid="ignore"):
        is_faulty = xp.any(~xp.isfinite(estimates) | is_asymmetric(estimates, xp), axis=(1, 2))
    faulty = block.values[to_host(is_faulty)]
    if len(faulty):
        raise ValueError(
            f"Network {faulty[0]}: the smoother's estimate is not finite and symmetric. Return a "
            "matrix with no NaN, such as (P + P.T) / 2."
        )
    return backend.kernels.pack(estimates)
