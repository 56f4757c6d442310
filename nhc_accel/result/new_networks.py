"""Opens networks as the fitted ones were: on the same nodes, with the same threshold or ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from nhc_accel.intake.networks import few, natural_order
from nhc_accel.intake.preparation import RANKS, SCALED
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import choose_backend
from nhc_accel.pipeline.record import FitRecord
from nhc_accel.pipeline.refitting import in_layout, stored_alike
from nhc_accel.pipeline.stored import Stored
from nhc_accel.pipeline.study import Nuisances
from nhc_accel.readers.opening import opened
from nhc_accel.transforms import binarize, rank_transform


class NewOptions(NamedTuple):
    """The options of `predict` and of the methods like it."""

    backend: str | None = None
    device: Any = None
    metadata: Any = None
    metadata_id: str | None = None
    adjust: Any = None


class NewNetworks(NamedTuple):
    """Stored on the back end, as the fitted ones were."""

    result: FitRecord
    raw: RawInput
    stored: Stored
    tallies: np.ndarray

    def products(self, directions: np.ndarray) -> np.ndarray:
        """Each one's inner products with these fitted rows, and last with itself."""
        stored, everyone = self.stored, np.arange(self.raw.m)
        wide = in_layout(directions, self.result, stored.layout)
        return stored.edges.products(wide, everyone, stored.plan.backend)


@contextmanager
def read_alike(result: FitRecord, A: Any, options: NewOptions) -> Iterator[NewNetworks]:
    given = opened_alike(result, A)
    raw, values = given.on_nodes(_node_orders(result, given)), nuisances_of(result, given, options)
    backend = choose_backend(options.backend, options.device, like=given.like)
    with stored_alike(result, raw, backend, values) as (stored, tallies):
        yield NewNetworks(result, raw, stored, tallies)


def nuisances_of(result: FitRecord, raw: RawInput, options: NewOptions) -> Nuisances | None:
    """The new networks' values of what the fit adjusted for."""
    if (fitted := result.study.nuisances) is None:
        if options.metadata is not None or options.adjust is not None:
            raise ValueError("The fit adjusted for nothing. Leave out `metadata` and `adjust`.")
        return None
    from nhc_accel.tables.study import Knowledge

    names = list(fitted.values)
    given = names if options.adjust is None else options.adjust
    if set([given] if isinstance(given, str) else given) != set(names) or (
        options.metadata is options.adjust is None
        and not (raw.networks and (raw.networks.covariates or raw.networks.recordings))
    ):
        raise ValueError(
            f"The fit adjusted for {few(names)}, so the new networks need those too. Pass their "
            f"table as metadata= (--metadata), or adjust={{{names[0]!r}: values}}."
        )
    are_categories = {name: name in fitted.categories for name in names}
    return Nuisances(
        Knowledge(raw, options.metadata, options.metadata_id).nuisances(given, are_categories)
    )


def _node_orders(result: FitRecord, raw: RawInput) -> tuple[np.ndarray, np.ndarray]:
    """The fitted position of each of the new networks' rows, and of their columns."""
    is_named, (rows, columns) = result.options["named_nodes"], result.axes
    new_columns = raw.nodes if result.columns is None else raw.columns
    return (
        _order(raw.nodes, raw.n, rows, is_named),
        _order(new_columns, raw.n_columns, columns, is_named),
    )


def _order(new: list[str] | None, size: int, fitted: list[str], is_named: bool) -> np.ndarray:
    """The fitted position of each of the `size` nodes of the new networks, labelled `new`."""
    if new == fitted:
        return np.arange(size)
    if new is not None and is_named and (unmatched := sorted(set(fitted) ^ set(new))):
        raise ValueError(
            f"The new networks and the fitted ones do not share the nodes {few(unmatched)}. "
            'read_networks(..., nodes=result.nodes, other_nodes="drop") (--other-nodes drop) pads '
            "those that are missing, and leaves out the others."
        )
    if size != len(fitted):
        raise ValueError(
            f"The new networks have {size} nodes but the fitted ones have {len(fitted)}. "
            "Pass networks on the same nodes."
        )
    if new is None or not (is_named or all(map(str.isdecimal, new))):
        return np.arange(size)
    # Fitted nodes that had no labels are counted, so numbered ones go by their numbers.
    position = {node: k for k, node in enumerate(fitted if is_named else natural_order(new))}
    return np.array([position[node] for node in new])


def opened_alike(result: FitRecord, A: Any) -> RawInput:
    """The new networks, after the threshold or the ranking that the fitted ones had."""
    raw, options = opened(A), result.options
    if options.get("weights") in SCALED and not (options.get("rank") and "rule" in options):
        return raw
    if options.get("weights") == RANKS or options.get("rank"):
        return opened(rank_transform(A))
    # The command line records its threshold.
    cut = {key: options[key] for key in ("quantile", "threshold", "density") if key in options}
    if not cut and ("weights" in options or result.edge_sums.dtype.kind != "f"):
        return raw
    networks = (raw.host_batch(slice(r, r + 1))[0] for r in range(raw.m))
    pairs = (network[~np.eye(raw.n, raw.n_columns, dtype=bool)] for network in networks)
    if cut:
        binary = all(np.isin(weights, (0, 1)).all() for weights in pairs)
        return raw if binary else opened(binarize(A, **cut))
    # A result of format 1 does not say whether its weights were ranks, but their size does.
    largest_mean = (result.edge_sums.max(axis=1) / np.bincount(result.labels)).max()
    if largest_mean <= 1 < max(x.max() for x in pairs):
        raise ValueError(
            "The new networks have weights above 1, and the fitted ones look like ranks. Prepare "
            "them in the same way, as with rank_transform."
        )
    return raw
