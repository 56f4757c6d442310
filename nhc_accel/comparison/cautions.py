"""What makes a comparison's p-values doubtful, and what it left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.comparison.observations import Column, Observations, has_replicates
from nhc_accel.comparison.permuting import ByChance, Observed
from nhc_accel.design.study_design import Design
from nhc_accel.method.dependence import first_of_each
from nhc_accel.readers.input import InputNetworks
from nhc_accel.readers.networks import few
from nhc_accel.readers.roles import is_subject_name, words_of
from nhc_accel.result.found_labels import were_found
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.rows.preparation import Correlations
from nhc_accel.rows.prepared import PreparedNetworks
from nhc_accel.tables.association import LEVEL

_WORDS_FOR_CLUSTERS = {"cluster", "clusters", "subtype", "biotype", "path"}
_NOT_VALID = (
    "If they were found in these same networks, they differ by construction and no p-value here "
    "holds. It is valid to compare them on another measure of the same people, or on new networks "
    "of those people."
)
_Z_OF_ONE = 7
_SHUFFLES = 999
# The scatter must be unequal at this level, and raise the statistics by this factor.
_UNEQUAL_LEVEL = 0.01
_LEAST_INFLATION = 1.01


def refuse_a_result(by: Any) -> None:
    if isinstance(by, Hierarchy):
        raise ValueError(f"by is a result of fit, and not its labels. {_NOT_VALID}")


def cautions_on(
    by: Any,
    column: Column,
    design: Design,
    observations: Observations,
    observed: Observed,
    by_chance: ByChance,
    networks: InputNetworks,
    prepared: PreparedNetworks,
) -> list[str]:
    cautions = []
    given = next(iter(by.values())) if isinstance(by, Mapping) else by
    is_named_so = column.levels is not None and _WORDS_FOR_CLUSTERS & set(words_of(column.name))
    if were_found(given) or is_named_so:
        cautions.append(f"The groups in {column.name!r} look like clusters. {_NOT_VALID}")
    if prepared.is_odd.any():
        names = [networks.label(r) for r in np.flatnonzero(prepared.is_odd).tolist()]
        cautions.append(f"Left out as empty, or not of the others' kind: {few(names)}.")
    cautions += _on_perfect_correlations(prepared)
    cautions += _on_subjects(column, design, observations)

    # Shuffles that give the best share of all again are as extreme as any can be.
    shares = np.append(by_chance.shares, observed.share)
    least_p = np.mean(shares >= shares.max() * (1 - 1e-9))
    if least_p > LEVEL:
        cautions.append(
            f"With so few networks or permutations, no p-value can be below about {least_p:.2g}. "
            "So finding nothing says nothing."
        )
    if inflation := _inflation(observations, observed.scatter):
        cautions.append(
            f"The networks vary more where {column.name!r} has its rarer or more extreme values. "
            f"That alone makes F, or t squared, about {inflation:.2f} times as large, so the "
            "p-values may show unequal spread and not unequal means. Groups of equal size, with "
            "equal numbers of scans, are safe from this."
        )
    return cautions


def _on_perfect_correlations(prepared: PreparedNetworks) -> list[str]:
    if not isinstance(prepared.preparation, Correlations):
        return []
    largest = prepared.rows.map(_largest, np.arange(prepared.size), prepared.backend)
    if not (count := np.count_nonzero(largest > _Z_OF_ONE)):
        return []
    return [
        f"{count} network(s) have a correlation of 1 or more between two nodes, whose z swamps "
        "that "
        'pair. If the weights are Fisher z values already, pass weights="plain" and '
        "keep_scale=True."
    ]


def _largest(block: Array, backend: Backend) -> Array:
    return backend.xp.max(backend.xp.abs(block), axis=1, keepdims=True)


def _on_subjects(column: Column, design: Design, observations: Observations) -> list[str]:
    """Where a test within subjects says less than it seems to."""
    members = np.concatenate(observations.sets)
    dependence = design.dependence.among(np.sort(members))
    units = dependence.units
    if dependence.is_constant_in_units(column.values):
        name = design.nuisances and design.nuisances.finest_category
        if (
            name
            and is_subject_name(name)
            and observations.model.freedom > 2 * len(set(observations.model.blocks))
        ):
            return [
                f"Adjusting for {name!r} takes each one's scans for independent. To test whether "
                "the people share an effect, pass them as subjects= (--subjects) instead."
            ]
        return []
    cautions = []
    varying = np.unique(units[column.values != column.values[first_of_each(units)][units]])
    if 2 * len(varying) < dependence.n_units:
        ids = design.subjects and [
            design.subjects[r] for r in np.sort(members)[first_of_each(units)[varying]]
        ]
        cautions.append(
            f"{column.name!r} varies within only {len(varying)} of {dependence.n_units} subjects "
            f"or recordings{f' ({few(ids)})' if ids else ''}, and only those changes were tested. "
            "If each should have one value, correct the table."
        )
    if (
        has_replicates(column, dependence)
        and not observations.flips_signs
        and dependence.n_units > 1
    ):
        cautions.append(
            f"With only {dependence.n_units} subjects or recordings, these p-values are about "
            "those, and not about the population that they come from."
        )
    return cautions


def _inflation(observations: Observations, scatter: np.ndarray) -> float | None:
    """The mean scatter as the tested column weighs the observations, over the plain mean.

    None unless it is clearly above 1. Signs that are flipped keep each subject's own scatter.
    """
    model = observations.model
    if observations.flips_signs or not scatter.any():
        return None
    weights = np.sum(model.tested**2, axis=1)
    leverage = 1 / np.bincount(model.blocks)[model.blocks] + weights
    leverage += np.sum(model.covariate_basis**2, axis=1)
    has_residual = leverage < 1 - 1e-6
    weights = weights[has_residual] / max(weights[has_residual].sum(), 1e-300)
    variances = scatter[has_residual] / (1 - leverage[has_residual])
    variances /= variances.mean()

    inflation = float(weights @ variances)
    generator = np.random.default_rng(0)
    as_high = sum(weights @ generator.permutation(variances) >= inflation for _ in range(_SHUFFLES))
    is_clear = inflation > _LEAST_INFLATION and as_high < _UNEQUAL_LEVEL * _SHUFFLES
    return inflation if is_clear else None
