"""Takes nuisances, such as site and motion, out of the prepared networks by least squares.

Each pair of nodes has the linear model X = 1 mu^T + Z B + residuals. The rows that are compared are
X - Z B, where Z B has a mean of zero. Correlation matrices are first whitened by the mean of their
batch, which is their level of the category that has the most levels.

That category may have a level for each subject. So Z is sparse, and the least squares problem is
solved within batches (the Frisch-Waugh theorem), in time linear in their number.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.memory import MemoryLimitError, format_bytes, free_host_bytes
from nhc_accel.constants import ENOUGH_FOR_A_SPREAD
from nhc_accel.method.clusters import cluster_means, numbered
from nhc_accel.method.whitening import correlation_whiteners, whitened_logarithms
from nhc_accel.readers.networks import few, warn
from nhc_accel.rows.interface import Block, Conversion, Rows, Store
from nhc_accel.rows.memory_plan import Plan
from nhc_accel.rows.preparation import Correlations


@dataclass(frozen=True, eq=False)
class Nuisances:
    """The columns to adjust for."""

    values: dict[str, np.ndarray]
    """For each column, a value for each network: text for a category, and floats for a quantity."""

    def among(self, members: np.ndarray) -> "Nuisances":
        return Nuisances({name: column[members] for name, column in self.values.items()})

    @cached_property
    def categories(self) -> dict[str, np.ndarray]:
        """The sorted levels of each category."""
        return {name: np.unique(x) for name, x in self.values.items() if x.dtype.kind == "U"}

    @property
    def finest_category(self) -> str | None:
        """The one with the most levels."""
        categories = self.categories
        return max(categories, key=lambda name: len(categories[name]), default=None)

    @cached_property
    def _columns(self) -> dict[str, slice]:
        """Where each nuisance lies among the columns of Z."""
        widths = [len(self.categories.get(name, [0])) for name in self.values]
        stops = np.cumsum(widths).tolist()
        return {
            name: slice(stop - width, stop)
            for name, width, stop in zip(self.values, widths, stops, strict=True)
        }

    def covariates(self, new: "Nuisances | None" = None) -> Any:
        """Z, as an (m, c) SciPy matrix, for these networks or for `new` ones.

        It has an indicator for each level, and each quantity in standard units. A level that only
        new networks have gets zeros.
        """
        from scipy.sparse import csr_array, hstack

        columns = []
        for name, fitted in self.values.items():
            values = fitted if new is None else new.values[name]
            if name not in self.categories:
                columns.append(csr_array((values[:, None] - fitted.mean()) / (fitted.std() or 1)))
                continue
            levels = self.categories[name]
            known = np.flatnonzero(np.isin(values, levels))
            places = known, np.searchsorted(levels, values[known])
            columns.append(csr_array((np.ones(len(known)), places), (len(values), len(levels))))
        return csr_array(hstack(columns))

    def centred(self, effects: np.ndarray) -> np.ndarray:
        """The (c, width) effects, shifted so that each category's have a mean of zero."""
        effects = np.array(effects, np.float64)
        for name in self.categories:
            shares = np.bincount(numbered(self.values[name])) / len(self.values[name])
            effects[self._columns[name]] -= shares @ effects[self._columns[name]]
        return effects

    @cached_property
    def _is_other(self) -> np.ndarray:
        """Marks the columns of Z that are not the batches'."""
        is_other = np.ones(max(place.stop for place in self._columns.values()), bool)
        if self.finest_category is not None:
            is_other[self._columns[self.finest_category]] = False
        return is_other

    def others_and_batches(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For these networks: the columns of Z but the batches', and their batches from 0."""
        others = self.covariates()[members][:, np.flatnonzero(self._is_other)].toarray()
        return others, numbered(self.whitening_groups()[members])

    def _within_batches(self, members: np.ndarray) -> "_WithinBatches":
        others, batches = self.others_and_batches(members)
        deviations = others - cluster_means(others, batches)[batches]
        U, singular_values, Vt = np.linalg.svd(deviations, full_matrices=False)
        is_kept = singular_values > 1e-9 * np.sqrt(len(members))
        inverse = (Vt[is_kept].T / singular_values[is_kept]) @ U[:, is_kept].T
        return _WithinBatches(batches, others, U[:, is_kept], inverse)

    def least_squares_weights(self, is_odd: np.ndarray) -> np.ndarray:
        """The (c, m) weights W for which B = W X. Odd networks have no say."""
        usual = np.flatnonzero(~is_odd)
        model = self._within_batches(usual)
        of_usual = np.zeros((len(self._is_other), len(usual)))
        of_usual[self._is_other] = model.pseudo_inverse
        if self.finest_category is not None:
            # A batch's effect is its mean, less what the other columns account for in that.
            sizes = np.bincount(model.batches)
            of_batches = -cluster_means(model.others, model.batches) @ model.pseudo_inverse
            of_batches[model.batches, np.arange(len(usual))] += 1 / sizes[model.batches]
            # A batch of odd networks alone keeps an effect of zero, which is the mean of all.
            of_batches -= sizes @ of_batches / len(usual)
            levels = np.unique(self.whitening_groups()[usual])
            of_usual[self._columns[self.finest_category].start + levels] = of_batches
        weights = np.zeros((len(of_usual), len(is_odd)))
        weights[:, usual] = of_usual
        return self.centred(weights)

    @cached_property
    def _model(self) -> "_WithinBatches":
        return self._within_batches(np.arange(len(self.whitening_groups())))

    @property
    def rank(self) -> int:
        """The degrees of freedom that the model uses, its mean included."""
        return int(self._model.batches.max()) + 1 + self._model.basis.shape[1]

    def hat_matrix(self, members: np.ndarray) -> np.ndarray:
        """H among these networks. H[r, s] is the weight of network s in the fitted value of r."""
        batches = self._model.batches[members]
        basis = self._model.basis[members]
        sizes = np.bincount(self._model.batches)
        return (batches[:, None] == batches) / sizes[batches] + basis @ basis.T

    def whitening_groups(self, new: "Nuisances | None" = None) -> np.ndarray:
        """For each of these networks, or of `new` ones, the number of its batch, such as its site.

        Correlations are whitened batch by batch. Batches that only new networks have come last.
        """
        if new is None:
            new = self
        name = self.finest_category
        if name is None:
            any_column = next(iter(new.values.values()))
            return np.zeros(len(any_column), np.int64)
        levels = [*self.categories[name], *np.setdiff1d(new.values[name], self.values[name])]
        number_of = {level: number for number, level in enumerate(levels)}
        return np.array([number_of[level] for level in new.values[name]])

    def _on_determined_columns(self) -> list[str]:
        notes = []
        for name, column in self.values.items():
            others = Nuisances({other: x for other, x in self.values.items() if other != name})
            if not others.values or name == self.finest_category or len(np.unique(column)) == 1:
                continue
            if others.rank == self.rank:
                notes.append(
                    f"adjust: {name!r} is determined by {few(list(others.values))}, so it added "
                    "nothing."
                )
        return notes

    def check(self) -> list[str]:
        """Refuses columns that would leave nothing to compare. Returns notes on useless ones."""
        notes = []
        for name, column in self.values.items():
            levels, counts = np.unique(column, return_counts=True)
            if len(levels) == 1:
                notes.append(
                    f"adjust: {name!r} is the same for all networks, so it changed nothing."
                )
                warn(notes[-1])
            if column.dtype.kind != "U":
                continue
            if counts.max() == 1:
                raise ValueError(
                    f"adjust: {name!r} is different for every network, so taking it out would "
                    "leave nothing to compare. Leave it out or, if it is a quantity, give it as "
                    "numbers."
                )
            if counts.min() == 1:
                raise ValueError(
                    f"adjust: {name!r} has a single network at "
                    f"{few(levels[counts == 1].tolist())}, which cannot be told from that level's "
                    "own effect. Merge such levels with others, or leave those networks out."
                )
        size = len(self.whitening_groups())
        _refuse_too_large(size, len(self._is_other))
        notes += self._on_determined_columns()
        if size - self.rank < 2:
            raise ValueError(
                f"adjust: {few(list(self.values))} account for all that varies among {size} "
                "networks, and leave nothing to compare. Adjust for less."
            )
        return notes


class _WithinBatches(NamedTuple):
    """The columns of Z other than the batches, once each batch's mean is taken from them."""

    batches: np.ndarray
    others: np.ndarray
    """(m, k): as they are in Z."""
    basis: np.ndarray
    """Orthonormal columns that span their deviations from the batches' means."""
    pseudo_inverse: np.ndarray
    """(k, m): of those deviations."""


class Adjustment(NamedTuple):
    """What a fit took out of its networks."""

    nuisances: Nuisances
    effects: np.ndarray
    """B, (c, width), in the units of the rows that are compared."""
    effects_in_given_units: np.ndarray
    batch_means: np.ndarray | None
    """For correlations: each batch's mean as a packed row."""


def _refuse_too_large(size: int, columns: int) -> None:
    need = 24 * size * columns
    if need > 2**28 and need > free_host_bytes():
        raise MemoryLimitError(
            f"adjust: {columns:,} levels and quantities among {size:,} networks would take "
            f"{format_bytes(need)}, which is more than is free. Adjust for fewer levels."
        )


def refuse_too_many_effects(count: int, width: int, plan: Plan) -> None:
    need = 24 * count * width
    if need > plan.limit:
        raise MemoryLimitError(
            f"The effects of {count:,} levels and quantities would take {need:,} bytes. "
            "Adjust for fewer, or raise memory_limit (--memory-limit)."
        )


def indicators_of_new_levels(fitted: Nuisances, new: Nuisances) -> np.ndarray | None:
    """(m, levels): a column of 0 and 1 for each level that the fit never saw; None if none."""
    columns = []
    for name, known in fitted.categories.items():
        for level in np.setdiff1d(new.values[name], known).tolist():
            is_member = new.values[name] == level
            if is_member.sum() < ENOUGH_FOR_A_SPREAD:
                raise ValueError(
                    f"{name!r} is {level!r} for {is_member.sum()} new network(s), and the fit "
                    "never saw that. Its effect is taken from them, so pass "
                    f"{ENOUGH_FOR_A_SPREAD} or more."
                )
            columns.append(is_member)
    return np.array(columns, float).T if columns else None


def effects_of_new_levels(
    rows: Rows, indicators: np.ndarray, fitted_mean: np.ndarray, backend: Backend
) -> np.ndarray:
    """The effects that move the networks of each new level to the fitted networks' mean row."""
    weights = np.linalg.pinv(indicators)
    level_means = to_host(rows.combine(weights, np.arange(len(indicators)), backend))
    return level_means - weights.sum(axis=1, keepdims=True) * fitted_mean


def batch_means(
    store: Store,
    preparation: Correlations,
    batches: np.ndarray,
    is_odd: np.ndarray,
    known_means: np.ndarray | None,
    backend: Backend,
) -> np.ndarray:
    """Each batch's mean correlations, as a packed row. The first may be known from a fit."""
    known = 0 if known_means is None else len(known_means)
    is_member = (batches == np.arange(max(batches.max() + 1, known))[:, None]) & ~is_odd
    shares = is_member / np.maximum(is_member.sum(axis=1, keepdims=True), 1)
    conversion = partial(_correlations, preparation)
    means = np.array(
        to_host(store.converted_combination(conversion, batches, shares, backend)), float
    )
    if known_means is not None:
        means[:known] = known_means
    return means


def whitening(preparation: Correlations, means: np.ndarray, backend: Backend) -> Conversion:
    """The conversion that whitens each network by its batch's mean. Its values are the batches."""
    whiteners = to_host(correlation_whiteners(backend.asarray(means, backend.real), backend))
    return partial(_whitened, preparation, whiteners)


def _correlations(preparation: Correlations, block: Block) -> Array:
    backend = block.backend
    return backend.xp.astype(preparation.correlations(block.rows, backend), backend.real)


def _whitened(preparation: Correlations, whiteners: np.ndarray, block: Block) -> Array:
    backend = block.backend
    own_whiteners = backend.asarray(whiteners[block.values], backend.real)
    rows = whitened_logarithms(_correlations(preparation, block), own_whiteners, backend)
    rows[:, preparation.layout.pairs :] = 0
    return backend.xp.astype(rows, backend.xp.float32)
