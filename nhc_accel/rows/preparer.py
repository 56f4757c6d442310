"""The one way from networks to rows, for `fit`, `prepare`, `predict` and `stability`:

read and tally -> recognise the kind -> check -> invert correlations -> adjust for nuisances
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.options import Options, Smoother
from nhc_accel.readers.input import InputNetworks
from nhc_accel.rows import adjusting
from nhc_accel.rows.adjusting import Adjustment, Nuisances
from nhc_accel.rows.checking import check_weights
from nhc_accel.rows.derived import AdjustedRows
from nhc_accel.rows.intake import read_and_recognise, read_as
from nhc_accel.rows.interface import Block, Conversion, Place, Rows
from nhc_accel.rows.loading import consecutive
from nhc_accel.rows.local import split_batch
from nhc_accel.rows.needs import Needs
from nhc_accel.rows.preparation import Correlations, Preparation
from nhc_accel.rows.prepared import PreparedNetworks
from nhc_accel.rows.recognising import odd_networks
from nhc_accel.support.progress import progress_bar
from nhc_accel.support.records import with_changes


@dataclass(frozen=True, eq=False)
class Preparer:
    """What a fit has learnt about how to turn networks into rows. It does the same to new ones."""

    preparation: Preparation
    smoother: Smoother
    """It is "nbs", None, or the user's function. A result keeps only that function's name."""
    adjustment: Adjustment | None = None

    @cached_property
    def covariates(self) -> Any:
        """Z, an (m, c) SciPy matrix, of the fitted networks. Only if the preparer adjusts."""
        assert self.adjustment is not None
        return self.adjustment.nuisances.covariates()

    def adjusted(self, fitted_rows: Rows) -> Rows:
        """The rows of the fitted networks as they were compared, from those that were stored."""
        if self.adjustment is None:
            return fitted_rows
        return AdjustedRows(fitted_rows, self.covariates, self.adjustment.effects)

    @classmethod
    @contextmanager
    def fit_transform(
        cls,
        batch: Sequence[InputNetworks],
        needs: Needs,
        nuisances: Nuisances | None,
        options: Options,
        place: Place,
    ) -> Iterator[tuple["Preparer", list[PreparedNetworks]]]:
        """Learns from these populations, and gives the rows of each until the block ends.

        Several populations must be dense, of one shape and of one kind, and have no nuisances.
        """
        with ExitStack() as cleanup:
            cleanup.enter_context(place.backend.activate())
            whole = read_and_recognise(batch, needs, options, place)
            cleanup.callback(whole.store.close)

            parts = consecutive([networks.m for networks in batch])
            if needs.sets_odd_aside:
                is_odd = np.concatenate([odd_networks(whole.tallies[part]) for part in parts])
                whole = replace(whole, is_odd=is_odd)
            notes = [
                check_weights(networks, whole.tallies[part], whole.preparation, whole.is_odd[part])
                for networks, part in zip(batch, parts, strict=True)
            ]

            groups = None if nuisances is None else nuisances.whitening_groups()
            whole, batch_means = _comparable(whole, groups, None, options, cleanup)
            adjustment = None
            if nuisances is not None:
                whole, adjustment = _adjusted(whole, nuisances, batch_means)
            yield (
                cls(whole.preparation, whole.smoother, adjustment),
                _populations(whole, parts, notes),
            )

    @contextmanager
    def transform(
        self,
        networks: InputNetworks,
        needs: Needs,
        nuisances: Nuisances | None,
        options: Options,
        backend: Backend,
        *,
        find_odd: Callable[[np.ndarray], np.ndarray],
        fitted_mean: Callable[[], np.ndarray],
    ) -> Iterator[PreparedNetworks]:
        """Gives the rows of networks on the fitted nodes, until the block ends.

        Args:
            nuisances: their values of what the fit adjusted for.
            find_odd: marks, from their tallies, those that need not be of the fitted kind.
            fitted_mean: gives the fitted networks' mean row, to which new levels are moved.
        """
        with ExitStack() as cleanup:
            cleanup.enter_context(backend.activate())
            prepared = read_as(self.preparation, self.smoother, networks, needs, options, backend)
            cleanup.callback(prepared.store.close)
            prepared = replace(prepared, is_odd=find_odd(prepared.tallies))
            check_weights(networks, prepared.tallies, prepared.preparation, prepared.is_odd)

            if self.adjustment is None or nuisances is None:
                yield _comparable(prepared, None, None, options, cleanup)[0]
                return
            groups = self.adjustment.nuisances.whitening_groups(nuisances)
            prepared, _ = _comparable(
                prepared, groups, self.adjustment.batch_means, options, cleanup
            )
            yield self._adjusted_alike(prepared, nuisances, fitted_mean)

    def _adjusted_alike(
        self,
        prepared: PreparedNetworks,
        nuisances: Nuisances,
        fitted_mean: Callable[[], np.ndarray],
    ) -> PreparedNetworks:
        """Takes out the fitted effects, and those of any levels that the fit never saw."""
        from scipy.sparse import csr_array, hstack

        assert self.adjustment is not None
        widen = partial(self.preparation.layout.widened, wider=prepared.layout)
        covariates = self.adjustment.nuisances.covariates(nuisances)
        effects = widen(self.adjustment.effects)
        prepared = replace(prepared, covariates=covariates, effects=effects)

        indicators = adjusting.indicators_of_new_levels(self.adjustment.nuisances, nuisances)
        if indicators is None:
            return prepared
        new_effects = adjusting.effects_of_new_levels(
            prepared.rows, indicators, widen(fitted_mean()[None]), prepared.backend
        )
        return replace(
            prepared,
            covariates=csr_array(hstack([covariates, csr_array(indicators)])),
            effects=np.vstack([effects, new_effects]),
        )


def to_given_units(preparation: Preparation) -> Conversion:
    """The conversion of stored rows to the units of the input. Its values are their `totals`."""
    return partial(_in_given_units, preparation)


def _in_given_units(preparation: Preparation, block: Block) -> Array:
    return preparation.in_given_units(block.rows, block.values, block.backend)


# From the rows as they were read to those that are compared.


def _comparable(
    prepared: PreparedNetworks,
    groups: np.ndarray | None,
    known_means: np.ndarray | None,
    options: Options,
    cleanup: ExitStack,
) -> tuple[PreparedNetworks, np.ndarray | None]:
    """Correlations are inverted or, if they come in `groups` such as sites, whitened.

    Other kinds stay as they are. It also returns the groups' means, if they were used.
    """
    preparation = prepared.preparation
    if not isinstance(preparation, Correlations):
        return prepared, None
    means = None
    if groups is None:
        convert = _as_fisher_z if prepared.planner.needs.keeps_pairs else _inverted
        conversion: Conversion = partial(convert, preparation)
        groups = np.zeros(prepared.size)
    else:
        means = adjusting.batch_means(
            prepared.store, preparation, groups, prepared.is_odd, known_means, prepared.backend
        )
        conversion = adjusting.whitening(preparation, means, prepared.backend)
    with progress_bar("preparing", prepared.size, "networks", options.progress) as advance:
        store = prepared.store.converted(
            conversion, groups, np.float32, prepared.plan, advance=advance
        )
    cleanup.enter_context(closing(store))
    return replace(prepared, store=store, correlations=prepared.store), means


def _inverted(preparation: Correlations, block: Block) -> Array:
    return preparation.inverted(block.rows, block.backend)


def _as_fisher_z(preparation: Correlations, block: Block) -> Array:
    return preparation.fisher_z(block.rows, block.backend)


def _adjusted(
    prepared: PreparedNetworks, nuisances: Nuisances, batch_means: np.ndarray | None
) -> tuple[PreparedNetworks, Adjustment]:
    """Estimates the nuisances' effects, both on the rows and in the units of the input."""
    backend = prepared.backend
    preparation = prepared.preparation
    covariates = nuisances.covariates()
    adjusting.refuse_too_many_effects(covariates.shape[1], prepared.layout.width, prepared.plan)
    weights = nuisances.least_squares_weights(prepared.is_odd)

    effects = prepared.store.combine(weights, np.arange(prepared.size), backend)
    effects = to_host(effects).astype(np.float64)
    in_given_units = (prepared.correlations or prepared.store).converted_combination(
        to_given_units(preparation), preparation.totals(prepared.tallies), weights, backend
    )
    adjustment = Adjustment(nuisances, effects, to_host(in_given_units), batch_means)
    return replace(prepared, covariates=covariates, effects=effects), adjustment


def _populations(
    whole: PreparedNetworks, parts: list[slice], notes: list[list[str]]
) -> list[PreparedNetworks]:
    """A view of each population of a batch, with its notes and those of the plan."""
    stores = split_batch(whole.store, parts)
    correlations = split_batch(whole.correlations, parts) if whole.correlations else None
    return [
        with_changes(
            whole,
            store=stores[k],
            correlations=correlations[k] if correlations else None,
            tallies=whole.tallies[part],
            is_odd=whole.is_odd[part],
            notes=(*notes[k], *whole.plan.notes),
        )
        for k, part in enumerate(parts)
    ]
