"""Reads networks into a store: as the kind that they are recognised to be, or as a known kind."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from nhc_accel.backends import Backend, to_host
from nhc_accel.backends.memory import MemoryLimitError
from nhc_accel.constants import SMOOTHED_UP_TO
from nhc_accel.options import Options, Smoother
from nhc_accel.readers.input import InputNetworks
from nhc_accel.rows.interface import Place, Store
from nhc_accel.rows.loading import InProcess, consecutive
from nhc_accel.rows.memory_plan import Plan, Planner
from nhc_accel.rows.needs import Needs
from nhc_accel.rows.preparation import Correlations, Preparation
from nhc_accel.rows.prepared import PreparedNetworks
from nhc_accel.rows.recognising import plainest, recognise
from nhc_accel.rows.sparse_input import pairs_and_tallies, sparse_matrix
from nhc_accel.rows.sparse_rows import SparseRows
from nhc_accel.support.progress import progress_bar

# The first networks, up to this many entries in all, give the first guess of their kind.
_ENTRIES_TO_GUESS = 2**16


def read_and_recognise(
    batch: Sequence[InputNetworks], needs: Needs, options: Options, place: Place
) -> PreparedNetworks:
    """All the networks of a batch in one store, which the caller closes. They are unchecked."""
    networks = batch[0]
    if networks.is_sparse and not _option_needing_whole_matrices(needs, options, place):
        prepared = _read_sparse(networks, needs, options, place)
        if prepared is not None:
            return prepared
    return _read_dense(batch, needs, options, place)


def read_as(
    preparation: Preparation,
    smoother: Smoother,
    networks: InputNetworks,
    needs: Needs,
    options: Options,
    backend: Backend,
) -> PreparedNetworks:
    """The networks in a store of this process, which the caller closes. No weight is checked yet.

    Sparse networks get a wider layout if they have pairs that the preparation's layout lacks.
    """
    place = InProcess(backend)
    store: Store
    if preparation.layout.is_sparse:
        pairs, tallies = pairs_and_tallies(
            networks, options.memory_limit, backend, has_loops=preparation.layout.has_loops
        )
        matrix, preparation = sparse_matrix(pairs, preparation, backend.host)
        planner = _planner(preparation, smoother, needs, options, place)
        plan = planner.streaming(networks.m)
        store = SparseRows(matrix)
    else:
        planner = _planner(preparation, smoother, needs, options, place)
        plan = planner.streaming(networks.m)
        store, tallies = _load([networks], preparation, plan, options, place)
    return PreparedNetworks.as_read(store, tallies, planner, plan)


def _read_sparse(
    networks: InputNetworks, needs: Needs, options: Options, place: Place
) -> PreparedNetworks | None:
    """None if they turn out to be of a kind that is smoothed, which takes whole matrices."""
    pairs, tallies = pairs_and_tallies(
        networks, options.memory_limit, place.backend, has_loops=options.self_loops
    )
    preparation = recognise(networks, tallies, needs, options)
    if _smoother_for(preparation, needs, options) and networks.n <= SMOOTHED_UP_TO:
        return None
    matrix, preparation = sparse_matrix(pairs, preparation, place.backend.host)
    planner = _planner(preparation, None, needs, options, place)
    return PreparedNetworks.as_read(
        SparseRows(matrix), tallies, planner, planner.choose([networks.m], options)
    )


def _read_dense(
    batch: Sequence[InputNetworks], needs: Needs, options: Options, place: Place
) -> PreparedNetworks:
    """Reads all the networks as the kind that the first few are, and again if they are not."""
    sizes = [networks.m for networks in batch]
    preparation = _first_guess(batch[0], needs, options, place)
    while True:
        smoother = _smoother_for(preparation, needs, options)
        planner = _planner(preparation, smoother, needs, options, place)
        plan = planner.choose(sizes, options)
        store, tallies = _load(batch, preparation, plan, options, place)
        with ExitStack() as unless_right:
            unless_right.callback(store.close)
            kinds = {
                recognise(networks, tallies[part], needs, options)
                for networks, part in zip(batch, consecutive(sizes), strict=True)
            }
            if kinds == {preparation}:
                unless_right.pop_all()
                return PreparedNetworks.as_read(store, tallies, planner, plan)
        if len(kinds) > 1:
            raise ValueError("These populations are of different kinds. Fit each alone.")
        (preparation,) = kinds


def _first_guess(
    networks: InputNetworks, needs: Needs, options: Options, place: Place
) -> Preparation:
    """The kind of the first networks. A job that cannot fit is refused before any is read."""
    plain = plainest(networks, needs, options)
    smoother = options.smoother if options.asks_for_smoothing else None
    try:
        _planner(plain, smoother, needs, options, place).choose([networks.m], options)
    except MemoryLimitError as error:
        option = _option_needing_whole_matrices(needs, options, place)
        if not (option and networks.is_sparse):
            raise
        raise MemoryLimitError(
            "These networks are sparse, and the default rule takes them as they are: leave out "
            f"{option}. As whole matrices, {error}"
        ) from None

    count = max(1, _ENTRIES_TO_GUESS // (networks.n * networks.n_columns))
    backend = place.backend if place.backend.owns(networks.like) else place.backend.host
    matrices = networks.batch(slice(0, min(count, networks.m)), backend)
    _, tallies = plain.rows_and_tallies(matrices, backend)
    return recognise(networks, to_host(tallies).astype(np.float64), needs, options)


def _option_needing_whole_matrices(needs: Needs, options: Options, place: Place) -> str | None:
    if not needs.takes_all_kinds:
        return "`stop`"
    if options.asks_for_smoothing:
        return "`smoother`"
    if options.weights == Correlations.option:
        return "`weights`"
    return None if place.is_local else "`scheduler` and `devices`"


def _smoother_for(preparation: Preparation, needs: Needs, options: Options) -> Smoother:
    """The user's smoother or, for "auto", the rule's where that suits the networks."""
    if options.smoother != "auto":
        return options.smoother
    # NBS estimates the edge probabilities of undirected networks.
    suits = preparation.layout.is_triangle and not preparation.changes_units
    return needs.smoother if suits else None


def _planner(
    preparation: Preparation, smoother: Smoother, needs: Needs, options: Options, place: Place
) -> Planner:
    return Planner(
        preparation, smoother, needs, place.backend, options.memory_limit, place.is_local
    )


def _load(
    batch: Sequence[InputNetworks],
    preparation: Preparation,
    plan: Plan,
    options: Options,
    place: Place,
) -> tuple[Store, np.ndarray]:
    total = sum(networks.m for networks in batch)
    with progress_bar("reading", total, "networks", options.progress) as advance:
        return place.load(batch, preparation, plan, advance)
