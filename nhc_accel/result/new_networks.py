"""Takes networks the way that the fitted ones went: the same threshold or ranks, nodes and rows."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nhc_accel.constants import UNEQUAL_LENGTHS
from nhc_accel.kernels import choose_backend
from nhc_accel.options import Options
from nhc_accel.readers.input import InputNetworks
from nhc_accel.readers.networks import LENGTH, few, natural_order, warn
from nhc_accel.readers.opening import opened
from nhc_accel.result.schema import RANKS
from nhc_accel.result.sequel import Sequel, sequel_of
from nhc_accel.result.withheld import refuse_if_withheld
from nhc_accel.rows.adjusting import Nuisances
from nhc_accel.rows.checking import refuse_other_kinds, summaries
from nhc_accel.rows.needs import Needs
from nhc_accel.rows.prepared import PreparedNetworks
from nhc_accel.rows.recognising import odd_networks
from nhc_accel.transforms import binarize, rank_transform

if TYPE_CHECKING:
    from nhc_accel.result.hierarchy import Hierarchy

PREDICT_OPTIONS = ("backend", "device", "metadata", "metadata_id", "adjust")
ASSIGN_OPTIONS = (*PREDICT_OPTIONS, "ordered")


class NewNetworks(NamedTuple):
    """Networks that are prepared as those of `result` were."""

    result: "Hierarchy"
    names: list[str] | None
    prepared: PreparedNetworks
    sequel: Sequel | None
    """When they come, if they follow a fitted series."""

    def products(self, directions: np.ndarray) -> np.ndarray:
        """Each one's inner products with these rows of the result, and last with itself."""
        prepared = self.prepared
        directions = self.result.layout.widened(directions, prepared.layout)
        return prepared.rows.products(directions, np.arange(prepared.size), prepared.backend)


@contextmanager
def prepared_alike(
    result: "Hierarchy", A: Any, options: Options, *, in_time: bool = False
) -> Iterator[NewNetworks]:
    """With `in_time`, they are also placed in time after a fitted series."""
    refuse_if_withheld(result, for_prediction=True)
    as_given = opened_alike(result, A)
    networks = as_given.reordered(*_places_of_nodes(result, as_given))
    nuisances = nuisances_of(result, as_given, options)
    _warn_of_other_lengths(result, as_given)
    sequel = sequel_of(result, as_given, options) if in_time else None
    with result.preparer.transform(
        networks,
        Needs(),
        nuisances,
        Options(progress=False),
        choose_backend(options.backend, options.device, like=as_given.like),
        find_odd=partial(_odd_ones_of_the_fit, result),
        fitted_mean=partial(fitted_mean, result),
    ) as prepared:
        refuse_other_kinds(networks, prepared.tallies, prepared.preparation, prepared.is_odd)
        yield NewNetworks(result, networks.names, prepared, sequel)


def _warn_of_other_lengths(result: "Hierarchy", networks: InputNetworks) -> None:
    fitted, new = ((x.measures or {}).get(LENGTH) for x in (result, networks))
    if (
        fitted
        and new
        and not min(fitted) / UNEQUAL_LENGTHS < np.median(new) < max(fitted) * UNEQUAL_LENGTHS
    ):
        warn(
            f"The new networks are from about {np.median(new):,.0f} samples each, and the fitted "
            f"ones from {np.median(fitted):,.0f}. That alone can make them differ. Use one length."
        )


def fitted_mean(result: "Hierarchy") -> np.ndarray:
    """The mean row of all the fitted networks."""
    return np.asarray(result.prepared_sums.sum(axis=0) / len(result.names))


def _odd_ones_of_the_fit(result: "Hierarchy", tallies: np.ndarray) -> np.ndarray:
    """No new network may be of another kind. But the fitted ones may be passed again, whole."""
    are_the_fitted = np.array_equal(result.summaries, summaries(tallies, result.layout))  # type: ignore[arg-type]
    if not are_the_fitted:
        return np.zeros(len(tallies), bool)
    return odd_networks(tallies) & result.outliers


def opened_alike(result: "Hierarchy", A: Any) -> InputNetworks:
    """The networks, after any threshold or ranking that the fitted ones had."""
    if isinstance(A, Iterator):
        A = list(A)  # It may be read twice.
    networks = opened(A)
    recorded = result.options
    if recorded["weights"] == RANKS or recorded.get("rank"):
        return opened(rank_transform(A))
    if result.preparer.preparation.changes_units:
        return networks

    # The command line records its threshold.
    cut = {
        name: recorded[name] for name in ("quantile", "threshold", "density") if name in recorded
    }
    if cut and not all(np.isin(weights, (0, 1)).all() for weights in _weights_of_each(networks)):
        return opened(binarize(A, **cut))
    if recorded.get("may_be_ranks") and any(x.max() > 1 for x in _weights_of_each(networks)):
        raise ValueError(
            "The new networks have weights above 1, and the fitted ones look like ranks. Prepare "
            "them in the same way, as with rank_transform."
        )
    return networks


def _weights_of_each(networks: InputNetworks) -> Iterator[np.ndarray]:
    """Each network's entries off the diagonal."""
    is_off_diagonal = ~np.eye(networks.n, networks.n_columns, dtype=bool)
    for r in range(networks.m):
        yield networks.host_batch(slice(r, r + 1))[0][is_off_diagonal]


def nuisances_of(
    result: "Hierarchy", networks: InputNetworks, options: Options
) -> Nuisances | None:
    """The new networks' values of what the fit adjusted for."""
    fitted = result.study_design.nuisances
    are_given = options.metadata is not None or options.adjust is not None
    if fitted is None:
        names_a_column = isinstance(options.ordered, str) or isinstance(options.subjects, str)
        if options.adjust is not None or (are_given and not names_a_column):
            raise ValueError("The fit adjusted for nothing. Leave out `metadata` and `adjust`.")
        return None

    names = list(fitted.values)
    adjust = names if options.adjust is None else options.adjust
    came_with_them = bool(networks.covariates or networks.recordings)
    if not (are_given or came_with_them):
        raise ValueError(
            f"The fit adjusted for {few(names)}, so the new networks need those too. Pass their "
            f"table as metadata= (--metadata), or adjust={{{names[0]!r}: values}}."
        )
    # This brings in pandas, which `predict` otherwise does without.
    from nhc_accel.design.known_values import KnownValues

    return KnownValues(networks, options.metadata, options.metadata_id).nuisances(adjust, fitted)


def _places_of_nodes(result: "Hierarchy", networks: InputNetworks) -> tuple[np.ndarray, np.ndarray]:
    """The fitted position of each of the new networks' rows, and of their columns."""
    were_named = result.options["named_nodes"]
    fitted_rows, fitted_columns = result.axes
    new_columns = networks.nodes if result.columns is None else networks.columns
    advised = "nodes=result.nodes"
    if result.columns:
        advised += ", column_nodes=result.columns"
    return (
        _places(networks.nodes, networks.n, fitted_rows, were_named, advised),
        _places(new_columns, networks.n_columns, fitted_columns, were_named, advised),
    )


def _places(
    new: list[str] | None, size: int, fitted: list[str], were_named: bool, advised: str
) -> np.ndarray:
    """The fitted position of each of `size` nodes, which have the labels `new` or none.

    `advised` is the text of the reader's arguments that a refusal gives as the way out.
    """
    if new is not None and set(new) != set(fitted):
        # Earlier releases kept the .0 of whole numbers.
        shorter = [re.sub(r"^(-?\d+)\.0+$", r"\1", node) for node in fitted]
        fitted = shorter if set(shorter) == set(new) else fitted
    if new == fitted:
        return np.arange(size)
    if new is not None and were_named and set(new) != set(fitted):
        unmatched = sorted(set(fitted) ^ set(new))
        raise ValueError(
            f"The new networks and the fitted ones do not share the nodes {few(unmatched)}. "
            f'read_networks(..., {advised}, other_nodes="drop") (--other-nodes drop) pads those '
            "that are missing, and leaves out the others."
        )
    if size != len(fitted):
        raise ValueError(
            f"The new networks have {size} nodes but the fitted ones have {len(fitted)}. "
            "Pass networks on the same nodes."
        )
    if new is None or not (were_named or all(map(str.isdecimal, new))):
        return np.arange(size)
    # Fitted nodes that had no labels are counted, so numbered ones go by their numbers.
    place_of = {node: k for k, node in enumerate(fitted if were_named else natural_order(new))}
    return np.array([place_of[node] for node in new])
