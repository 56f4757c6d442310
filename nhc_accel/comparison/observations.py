"""From the design and the tested column to a linear model, and to how it may be shuffled.

A column with one value for each subject is tested on the subjects' means, which are permuted within
the adjusted batches. An independent network is a subject of its own. A column that varies within
subjects, or within recordings, is tested there.
"""

from dataclasses import dataclass

import numpy as np

from nhc_accel.constants import ENOUGH_FOR_A_SPREAD, SMALLEST_GROUP
from nhc_accel.design.study_design import Design
from nhc_accel.method.clusters import cluster_means, intersection, members_of, numbered
from nhc_accel.method.dependence import Dependence, first_of_each
from nhc_accel.method.linear_model import LinearModel
from nhc_accel.readers.networks import few, natural_order


@dataclass(frozen=True, eq=False)
class Column:
    """The column that is tested."""

    name: str
    values: np.ndarray
    """For each network: text for a category, and a float for a quantity."""
    order: tuple[str, ...] = ()
    """Of the levels, if the user gave one."""

    @property
    def levels(self) -> list[str] | None:
        """Of a category. The first is the one that the others are compared with."""
        if self.values.dtype.kind != "U":
            return None
        present = set(self.values.tolist())
        return [x for x in self.order if x in present] + natural_order(present - set(self.order))

    def sizes_of_levels(self) -> dict[str, int] | None:
        if self.levels is None:
            return None
        return {level: int(np.sum(self.values == level)) for level in self.levels}

    def as_numbers(self) -> np.ndarray:
        """(m, q): the quantity, or an indicator of each level but the first."""
        if self.levels is None:
            return self.values[:, None]
        return (self.values[:, None] == np.array(self.levels[1:])).astype(np.float64)


@dataclass(frozen=True, eq=False)
class Observations:
    """What the linear model is of: single networks, or the means of subjects."""

    sets: list[np.ndarray]
    """The networks of each observation."""
    n_networks: int
    """How many networks there are, those that take no part included."""
    model: LinearModel
    dependence: Dependence
    """Its units are the model's blocks."""
    flips_signs: bool
    how_shuffled: str
    """In words, for the methods paragraph."""

    @classmethod
    def of(cls, column: Column, design: Design, members: np.ndarray) -> "Observations":
        """Of the networks in `members`, for which `column` has its values."""
        if len(set(column.values.tolist())) < 2:
            raise ValueError(f"by: {column.name!r} is the same for all networks. Test another.")
        sizes = column.sizes_of_levels() or {}
        if lone := [level for level, size in sizes.items() if size == 1]:
            raise ValueError(
                f"by: {column.name!r} has a single network at {few(lone)}, and that is no group. "
                "Merge such levels or leave them out; or, if it is a quantity, give it as numbers."
            )
        dependence = design.dependence.among(members)
        if dependence.is_constant_in_units(column.values):
            observations = _between_units(column, design, members, dependence)
        else:
            observations = _within_units(column, design, members, dependence)
        _refuse_untestable(observations.model, column, design)
        return observations

    def shuffled(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """(count, observations, k + q): the covariates and the tested columns, shuffled as one.

        To shuffle those is the same as to shuffle the residuals of the covariates alone, which is
        the method of Freedman and Lane (1983).
        """
        columns = np.hstack([self.model.covariate_basis, self.model.tested])
        if self.flips_signs:
            return self.dependence.with_signs_flipped(columns, count, generator)
        copies = self.dependence.shuffled(columns, count, generator)
        # Copies of a series are no permutations, and so no longer orthonormal.
        return np.linalg.qr(copies)[0] if self.dependence.is_series else copies

    def of_networks(self, weights: np.ndarray) -> np.ndarray:
        """The (b, networks) weights that do what (b, observations) `weights` do to observations."""
        sizes = np.array([len(members) for members in self.sets])
        spread = np.zeros((len(weights), self.n_networks))
        spread[:, np.concatenate(self.sets)] = np.repeat(weights / sizes, sizes, axis=1)
        return spread


def _between_units(
    column: Column, design: Design, members: np.ndarray, dependence: Dependence
) -> Observations:
    units = dependence.units
    if dependence.n_units < SMALLEST_GROUP:
        raise ValueError(
            f"by: {column.name!r} has values for only {dependence.n_units} independent unit(s), "
            "such as subjects or recordings. That is too few to test."
        )
    covariates, batches = design.covariates_and_batches(members)
    if not dependence.is_constant_in_units(batches):
        covariates = np.hstack([covariates, _indicators(batches)])
        batches = np.zeros_like(batches)
    blocks = batches[first_of_each(units)]
    tested = cluster_means(column.as_numbers(), units)
    model = LinearModel.of(tested, cluster_means(covariates, units), blocks)

    sets = [members[each] for each in members_of(units)]
    how = "Networks were permuted"
    if len(sets) < len(members):
        how = f"The means of {len(sets):,} {_unit_word(design)}s were permuted"
    if blocks.any() and design.nuisances is not None:
        how += f" within the levels of {design.nuisances.finest_category!r}"
    return Observations(sets, design.size, model, Dependence.of_units(blocks), False, how)


def _within_units(
    column: Column, design: Design, members: np.ndarray, dependence: Dependence
) -> Observations:
    covariates, batches = design.covariates_and_batches(members)
    # The units' own means take out any batches that hold whole units.
    if not dependence.is_constant_in_units(batches):
        covariates = np.hstack([covariates, _indicators(batches)])
    model = LinearModel.of(column.as_numbers(), covariates, dependence.units)

    flips_signs = has_replicates(column, dependence) and dependence.n_units >= ENOUGH_FOR_A_SPREAD
    how = f"Each {_unit_word(design)} had a mean of its own, and "
    if flips_signs:
        how += "its residuals changed sign as a whole"
    elif dependence.is_series:
        how += "the column was shuffled in time with its autocorrelation kept"
    else:
        how += "its networks were permuted"
    return Observations(list(members[:, None]), design.size, model, dependence, flips_signs, how)


def _unit_word(design: Design) -> str:
    return "recording" if design.subjects is None else "subject"


def _indicators(batches: np.ndarray) -> np.ndarray:
    return batches[:, None] == np.arange(batches.max() + 1)


def has_replicates(column: Column, dependence: Dependence) -> bool:
    """Whether any unit has several networks at one level, or more than two along a quantity.

    Each subject may have an effect of its own. Permutations are exact all the same if it has a
    single network at each level, but would count several as independent evidence.
    """
    if column.levels is None or dependence.is_series:
        return bool(np.bincount(dependence.units).max() > 2)
    cells = intersection(dependence.units, numbered(column.values))
    return bool(np.bincount(cells).max() > 1)


def _refuse_untestable(model: LinearModel, column: Column, design: Design) -> None:
    others = [] if design.nuisances is None else list(design.nuisances.values)
    if model.coefficient_weights is None:
        how = "partly " if model.n_tested else ""
        cause = f"the adjusted columns ({few(others, 12)})" if others else "the subjects"
        raise ValueError(
            f"by: {column.name!r} is {how}determined by {cause}, so its own effect cannot be told. "
            "Leave the column that determines it out of adjust. For repeated scans, pass the "
            "subjects as subjects= (--subjects)."
        )
    if model.freedom < 2:
        raise ValueError(
            f"by: the model of {column.name!r} leaves {max(0, model.freedom)} degree(s) of "
            "freedom, which is too few to test. Merge rare levels, give a quantity as numbers, or "
            "adjust for less."
        )
