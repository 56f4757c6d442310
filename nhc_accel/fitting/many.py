"""`fit_many`: populations of one shape and kind go through each step of a fit together."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from nhc_accel.constants import EXACT_UP_TO
from nhc_accel.fitting.api import Finished, Job, fit_batch
from nhc_accel.fitting.results import Fit, result_of
from nhc_accel.options import DECLARED, Options
from nhc_accel.readers.input import InputNetworks
from nhc_accel.readers.opening import opened
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.rows.loading import InProcess

# Populations share launches up to this many entries in all, which keeps any GPU busy.
_ENTRIES_IN_A_BATCH = 2**26
OPTIONS_FOR_ONE = ("distances", "scheduler", "devices")
"""Those that only `fit` takes."""


def fit_many(populations: Iterable[Any], **options: Any) -> list[Hierarchy]:
    """Cluster each of several populations, as `fit` would one by one.

    Consecutive populations of one shape and kind are read, smoothed and compared together. So are
    the eigenvectors and the trace tests of each level of their trees. On a GPU that saves most of
    the launches of small fits.

    Each population takes about the time of its own `fit`, or less.

    Args:
        populations: a list or other iterable. Each item holds networks, as for `fit`.
        options: as for `fit`, except `distances`, `scheduler` and `devices`.

    Returns:
        A list with a Hierarchy for each population, in order.

    Example:
        >>> W = nhc_accel.simulation.simulate(n=100, cluster_size=6).adjacency
        >>> populations = [W, W[:12]]  # All four groups, and the first two.
        >>> [result.n_clusters for result in nhc_accel.fit_many(populations)]
        [4, 2]
    """
    checked = Options.checked(options, "fit_many", DECLARED.keys() - set(OPTIONS_FOR_ONE))

    def jobs() -> Iterator[Job]:
        for position, population in enumerate(populations):
            with _naming_population(position):
                networks = opened(population)
            yield Job(networks, checked.random_state)

    return fit_each(jobs(), checked, result_of)


def fit_each(
    jobs: Iterable[Job],
    options: Options,
    finish: Callable[[Fit], Finished],
    most_entries: int = _ENTRIES_IN_A_BATCH,
) -> list[Finished]:
    """What `finish` makes of the fit of each job. A batch's networks have up to `most_entries`."""
    finished: list[Finished] = []
    for batch in _batches(jobs, options, most_entries):
        finished += _together_or_alone(batch, options, finish, first_position=len(finished))
    return finished


def _together_or_alone(
    batch: list[Job], options: Options, finish: Callable[[Fit], Finished], first_position: int
) -> list[Finished]:
    def together(jobs: list[Job]) -> list[Finished]:
        place = InProcess.for_batch([job.networks for job in jobs], options)
        return fit_batch(jobs, options, place, finish)

    if len(batch) > 1:
        with suppress(ValueError):
            return together(batch)
    # Alone, each has all the memory, may be of its own kind, and can be named in an error.
    finished = []
    for position, job in enumerate(batch, first_position):
        with _naming_population(position):
            finished += together([job])
    return finished


def _batches(jobs: Iterable[Job], options: Options, most_entries: int) -> Iterator[list[Job]]:
    """Runs of consecutive populations that can be fitted together."""
    batch: list[Job] = []
    form_of_batch = None
    entries = 0
    for job in jobs:
        networks = job.networks
        form = _form(networks) if _can_share(networks, options) else None
        own_entries = networks.m * networks.n * networks.n_columns
        has_room = entries + own_entries <= most_entries
        if batch and not (form is not None and form == form_of_batch and has_room):
            yield batch
            batch = []
            entries = 0
        batch.append(job)
        form_of_batch = form
        entries += own_entries
    if batch:
        yield batch


def _can_share(networks: InputNetworks, options: Options) -> bool:
    """A design, a sparse layout and a fit from samples each belong to one population."""
    has_design = bool(networks.recordings) or any(
        option is not None for option in (options.adjust, options.subjects, options.ordered)
    )
    may_be_sampled = networks.m > (options.sample_size or EXACT_UP_TO)
    return not (has_design or may_be_sampled or networks.is_sparse)


def _form(networks: InputNetworks) -> tuple[Any, ...]:
    """The shape of one network, and the library and the device that hold it."""
    device = str(getattr(networks.like, "device", None))
    return networks.n, networks.n_columns, networks.is_bipartite, type(networks.like), device


@contextmanager
def _naming_population(position: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise type(error)(f"In population {position}: {error}") from None
