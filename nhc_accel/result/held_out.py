"""The fitted networks as they would look if they were new: novelty's yardstick.

The fitted networks here are those of `result.sample`.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from nhc_accel.kernels import choose_backend
from nhc_accel.method.autocorrelation import period_of
from nhc_accel.method.clusters import members_of
from nhc_accel.method.distances import classical_scaling
from nhc_accel.result.timeline import dependence_of, distinct_states
from nhc_accel.rows.checking import SUMMARIES
from nhc_accel.rows.measures import distances_among
from nhc_accel.rows.memory_plan import Plan

if TYPE_CHECKING:
    from nhc_accel.result.hierarchy import Hierarchy

# A single number's variogram is rough, so it must dip by more than that of the distances.
_DIP_OF_TOTALS = 0.4


class HeldOut:
    """Attributes:
    labels, dependence: of the fitted networks.
    squares: (m, m), the squared distances among them.
    """

    def __init__(self, result: "Hierarchy") -> None:
        self._result = result
        self.labels = result.labels[result.sample]
        self.dependence = dependence_of(result).among(result.sample)
        self.squares = np.square(_distances_between_rows(result), dtype=np.float64)

    @cached_property
    def period(self) -> int:
        """Of a single series, such as 7 for days: in its pattern, or else in its total weight."""
        series = self._result.study_design.series
        if series is None or series.span > 1 or series.recordings.any():
            return 1
        period = period_of(self.dependence.variogram(np.sqrt(self.squares)))
        summaries = self._result.summaries
        if period > 1 or summaries is None:
            return period
        totals = summaries[SUMMARIES.index("total weight"), self._result.sample]
        of_totals = self.dependence.variogram(np.abs(totals[:, None] - totals))
        return period_of(of_totals, _DIP_OF_TOTALS)

    @cached_property
    def squares_as_new(self) -> np.ndarray:
        """`squares`, had the nuisances been fitted without each row's network and its kin."""
        nuisances = self._result.study_design.nuisances
        if nuisances is None:
            return self.squares
        hat = nuisances.hat_matrix(self._result.sample)
        parts = members_of(self.dependence.stretches)
        gram = classical_scaling(np.sqrt(self.squares), choose_backend())
        squares = _without_each_part(gram, hat, parts)
        # To be held out inflates distances more than to be new. Pure noise shows by how much.
        of_noise = _without_each_part(np.eye(len(hat)) - hat, hat, parts)
        of_new_noise = 2 + hat.diagonal()[:, None] - hat.diagonal()
        return np.maximum(squares, 0) * np.minimum(1, of_new_noise / np.maximum(of_noise, 1e-9))

    def remaining(self, lead: int | None) -> np.ndarray:
        """(m, m): row r marks the networks that r is compared with, if it is to be like a new one.

        Those are independent of it. A network that is to come `lead` steps past the end of a series
        also has those that are at least that long before it, up to twice the memory.
        A row is empty if r is no yardstick.
        """
        if lead is None:
            return self.dependence.are_independent()
        steps = self.dependence.steps
        # The first networks of a distinct state were of a new kind, and are no yardstick.
        states = distinct_states(self._result)[self._result.sample]
        first_steps = np.array([steps[members].min() for members in members_of(states)])
        ages = steps - first_steps[states]
        # A longer lead would leave few to compare with, and well beyond the memory changes little.
        memory = self.dependence.memory
        lead = max(1, min(lead, 2 * memory, int(np.quantile(ages, 1 / 3))))
        lags = steps[:, None] - steps
        return ((lags >= lead) | (-lags >= max(lead, memory))) & (ages >= lead)[:, None]


def _distances_between_rows(result: "Hierarchy") -> np.ndarray:
    """New networks are compared as rows, so the fitted ones must be too, if they were kept."""
    is_of_other_things = result.preparer.smoother is not None or "own_distances" in result.options
    if not (is_of_other_things and result.network_sums.has_each_network):
        return result.sample_distances
    host = choose_backend()
    size = len(result.sample)
    plan = Plan(size, result.layout, host, None, square_entries=2 * size**2)
    rows = result.network_sums.store(host).subset(result.sample, plan)
    return np.asarray(distances_among(rows, result.layout, plan.backend))


def _without_each_part(gram: np.ndarray, hat: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
    """Squared distances between residuals, from their Gram matrix. Row r is by the model that was
    fitted without the part that holds r.

    Without the part u, its residuals e_u become d = (I - H_uu)^-1 e_u, and each other residual e_s
    becomes e_s + H_su d (Cook and Weisberg 1982).
    """
    squares = np.empty_like(gram)
    for part in parts:
        pull = hat[:, part]
        # A level that only this part has cannot be fitted without it, and stays as it was.
        values, vectors = np.linalg.eigh(np.eye(len(part)) - pull[part])
        inverse = (vectors / np.where(values > 1e-6, values, np.inf)) @ vectors.T
        with_residuals = inverse @ gram[part]
        with_each_other = with_residuals[:, part] @ inverse
        with_others = with_residuals + with_each_other @ pull.T
        norms = gram.diagonal() + np.sum(pull.T * (with_residuals + with_others), axis=0)
        squares[part] = with_each_other.diagonal()[:, None] - 2 * with_others + norms
    return squares
