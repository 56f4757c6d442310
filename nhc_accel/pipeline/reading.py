"""The steps that lead to stored networks: check and prepare -> store -> adjust."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.memory import MemoryLimitError
from nhc_accel.execution.batches import for_each_batch
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.execution.views import AdjustedRows
from nhc_accel.intake.deciding import decide, odd_networks, plainest
from nhc_accel.intake.loading import parts_of
from nhc_accel.intake.preparation import INVERTED, SCALED, Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.pipeline.adjusting import Adjustment, Batches, least_squares, whitened, whiteners_of
from nhc_accel.pipeline.places import LocalExecution
from nhc_accel.pipeline.planning import Planner
from nhc_accel.pipeline.settings import Settings
from nhc_accel.pipeline.sparse import read_sparse, why_dense
from nhc_accel.pipeline.stored import Stored
from nhc_accel.support.progress import progress_bar

# The first networks, up to this many entries in all, give the first guess of their kind.
_ENTRIES_TO_GUESS = 2**16


def first_guess(
    raw: RawInput, settings: Settings, place: LocalExecution, has_distances: bool
) -> tuple[LocalExecution, Preparation]:
    """How to prepare the networks, and where they will rest."""
    obstacle = why_dense(settings, place)
    if raw.is_sparse and not obstacle and (sparse := read_sparse(raw, settings, place)):
        return sparse, sparse.preparation
    try:
        return place, guess_from_the_first(raw, settings, place, has_distances)
    except MemoryLimitError as error:
        if not (raw.is_sparse and obstacle):
            raise
        raise MemoryLimitError(
            f"These networks are sparse, and the default rule takes them as they are: leave out "
            f"`{obstacle}`. As whole matrices, {error}"
        ) from None


def guess_from_the_first(
    raw: RawInput, settings: Settings, place: LocalExecution, has_distances: bool
) -> Preparation:
    """The kind of the first networks. A job that cannot fit is refused before any is read."""
    plain = plainest(raw, settings.weight_options)
    least = settings.for_networks(Preparation(SCALED[0], plain.layout))
    Planner(plain, place.backend, place.stores_here).choose(
        [raw.m], least, has_distances=has_distances
    )
    count = max(1, _ENTRIES_TO_GUESS // (raw.n * raw.n_columns))
    where = place.backend if place.backend.owns(raw.like) else place.backend.host
    first = raw.batch(slice(0, min(count, raw.m)), where)
    tallies = to_host(plain.packed(first, where)[1]).astype(np.float64)
    return decide(raw, tallies, settings.weight_options)


@contextmanager
def read(
    raws: Sequence[RawInput],
    place: LocalExecution,
    planner: Planner,
    plan: Plan,
    settings: Settings,
    batches: Batches | None = None,
) -> Iterator[tuple[Stored, list[np.ndarray]]]:
    """Tallies, prepares and stores each network in one pass. Gives each population's tallies.

    With `batches`, correlations are whitened and not inverted.
    """
    parts, preparation, means = parts_of(raws), planner.preparation, None
    with progress_bar("reading", parts[-1].stop, "networks", settings.progress) as advance:
        packed, tallies = place.store(raws, preparation, plan, advance)
    by_population = [tallies[part] for part in parts]
    odd = np.concatenate(list(map(odd_networks, by_population))) & settings.rule.sets_odd_aside
    with ExitStack() as stack:
        edges = stack.enter_context(closing(packed))
        if preparation.weights in INVERTED:
            convert = partial(_inverted, preparation)
            if batches is not None:
                means = batches.means(packed, preparation, odd, plan.backend)
                convert = partial(
                    _whitened, preparation, whiteners_of(means, plan.backend), batches.numbers
                )
            with progress_bar("preparing", len(odd), "networks", settings.progress) as advance:
                fill = partial(_fill, convert, preparation.layout.rows)
                edges = stack.enter_context(packed.transformed(fill, plan, advance, np.float32))
        yield (
            Stored(edges, packed, parts, planner, plan, settings, odd, batch_means=means),
            by_population,
        )


def _inverted(preparation: Preparation, rows: Array, _: slice, backend: Backend) -> Array:
    return preparation.inverted(rows, backend)


def _whitened(
    preparation: Preparation,
    whiteners: np.ndarray,
    numbers: np.ndarray,
    rows: Array,
    span: slice,
    backend: Backend,
) -> Array:
    return whitened(preparation, whiteners[numbers[span]], rows, backend)


def _fill(
    convert: Callable[[Array, slice, Backend], Array],
    n: int,
    source: RowStore,
    target: RowStore,
    backend: Backend,
    advance: Callable[[int], None],
) -> None:
    def fill(span: slice, backend: Backend) -> None:
        among_all = slice(source.offset + span.start, source.offset + span.stop)
        target.write(span.start, convert(source.batch(span), among_all, backend))
        advance(span.stop - span.start)

    for_each_batch(fill, source.shape[0], n, backend)


def adjusted(stored: Stored, design: np.ndarray, tallies: np.ndarray) -> tuple[Stored, Adjustment]:
    """The networks less what the `design` accounts for."""
    preparation, backend = stored.planner.preparation, stored.plan.backend
    if (need := 24 * design.shape[1] * stored.layout.width) > stored.plan.limit:
        raise MemoryLimitError(
            f"The effects of {design.shape[1]:,} levels and quantities would take {need:,} bytes. "
            "Adjust for fewer, or raise memory_limit (--memory-limit)."
        )
    weights, totals = least_squares(design, stored.odd), preparation.totals(tallies)
    effects = to_host(stored.edges.combinations(weights, np.arange(len(design)), backend))
    given = stored.packed.converted_combinations(
        preparation.in_given_units, totals, weights, backend
    )
    adjustment = Adjustment(effects.astype(np.float64), to_host(given), stored.batch_means)
    return stored._replace(edges=AdjustedRows(stored.edges, design, adjustment.effects)), adjustment
