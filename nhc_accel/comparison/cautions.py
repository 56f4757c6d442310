"""What makes a comparison's p-values doubtful, and what it left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nhc_accel.comparison.observations import Column, Observations
from nhc_accel.readers.input import InputNetworks
from nhc_accel.readers.networks import few
from nhc_accel.readers.roles import words_of
from nhc_accel.result.found_labels import were_found
from nhc_accel.result.hierarchy import Hierarchy

_WORDS_FOR_CLUSTERS = {"cluster", "clusters", "subtype", "biotype", "path"}
_NOT_VALID = (
    "If they were found in these same networks, they differ by construction and no p-value here "
    "holds. It is valid to compare them on another measure of the same people, or on new networks "
    "of those people."
)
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
    observations: Observations,
    scatter: np.ndarray,
    networks: InputNetworks,
    is_odd: np.ndarray,
) -> list[str]:
    cautions = []
    given = next(iter(by.values())) if isinstance(by, Mapping) else by
    if were_found(given) or _WORDS_FOR_CLUSTERS & set(words_of(column.name)):
        cautions.append(f"The groups in {column.name!r} look like clusters. {_NOT_VALID}")
    if is_odd.any():
        names = [
            networks.names[r] if networks.names else r for r in np.flatnonzero(is_odd).tolist()
        ]
        cautions.append(f"Left out as empty, or not of the others' kind: network(s) {few(names)}.")
    if inflation := _inflation(observations, scatter):
        cautions.append(
            f"The networks vary more where {column.name!r} has its rarer or more extreme values. "
            f"That alone makes F, or t squared, about {inflation:.2f} times as large, so the "
            "p-values may show unequal spread and not unequal means. Groups of equal size, with "
            "equal numbers of scans, are safe from this."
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
