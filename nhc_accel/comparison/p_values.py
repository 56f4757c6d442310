"""From what was observed, and what the shuffles gave, to p-values at the three scales."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from nhc_accel.comparison.permuting import ByChance, Observed
from nhc_accel.comparison.subnetworks import components_of, ends_of_pairs
from nhc_accel.kernels import Layout
from nhc_accel.method.clusters import members_of
from nhc_accel.method.linear_model import LinearModel


class Tests(NamedTuple):
    model: LinearModel
    observed: Observed
    by_chance: ByChance
    tie_tolerance: float

    @property
    def p_value(self) -> float:
        return float(self._p_values(np.array(self.observed.share), self.by_chance.shares))

    def _p_values(self, values: np.ndarray, by_chance: np.ndarray) -> np.ndarray:
        """The share of the shuffles that reach each value, with the observed order as one more."""
        below = np.searchsorted(np.sort(by_chance), values * (1 - self.tie_tolerance))
        return np.asarray((len(by_chance) - below + 1) / (len(by_chance) + 1))

    def statistics(self, shares: np.ndarray) -> np.ndarray:
        """|t| for a single tested column, and else F."""
        F = self.model.f_statistic(shares)
        return np.sqrt(F) if self.model.n_tested == 1 else F

    def _q_values(self, shares: np.ndarray) -> np.ndarray:
        """Benjamini and Hochberg's, for the descending `shares` of all the tested pairs.

        They divide the number of pairs expected to reach a share by the number that did. Heavy
        tails and sparse pairs reach more than the F law expects, so the shuffles' count is taken
        where that is higher. Below the least cutoff, the law is scaled to meet that count.
        """
        model = self.model
        fdr_cutoffs = self.observed.fdr_cutoffs

        def expected_by_f(values: np.ndarray) -> np.ndarray:
            return np.asarray(
                len(shares) * fdtrc(model.n_tested, model.freedom, model.f_statistic(values))
            )

        mean_by_chance = self.by_chance.pairs_reaching / len(self.by_chance.shares)
        by_shuffles = expected_by_f(shares) * mean_by_chance[0] / expected_by_f(fdr_cutoffs[0])
        is_cutoff = shares >= fdr_cutoffs[0]
        by_shuffles[is_cutoff] = mean_by_chance[np.searchsorted(fdr_cutoffs, shares[is_cutoff])]
        rates = np.maximum(expected_by_f(shares), by_shuffles) / np.arange(1, len(shares) + 1)
        return np.minimum(np.minimum.accumulate(rates[::-1])[::-1], 1)

    def frames(
        self,
        differences: np.ndarray,
        threshold_share: float,
        layout: Layout,
        axes: tuple[list[str], list[str]],
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """`edges` and `subnetworks`, as on a Comparison."""
        observed = self.observed
        pairs = np.flatnonzero(observed.varies)
        pairs = pairs[np.argsort(-observed.shares_of_pairs[pairs], kind="stable")]
        shares = observed.shares_of_pairs[pairs]
        signs = observed.signs[pairs] if self.model.n_tested == 1 else 1
        i, j = layout.ends()
        sources = np.array(axes[0], object)[i[pairs]]
        targets = np.array(axes[1], object)[j[pairs]]

        # The pairs above the threshold come first, and each subnetwork lists its own positions.
        above = pairs[shares > threshold_share]
        parts = members_of(components_of(ends_of_pairs(layout)[:, above])) if len(above) else []
        parts.sort(key=lambda part: (-len(part), part[0]))
        numbers = np.full(len(pairs), -1)
        for number, part in enumerate(parts):
            numbers[part] = number
        sizes = np.array([len(part) for part in parts], np.int64)

        edges = {
            "source": sources,
            "target": targets,
            "difference": differences[pairs],
            "statistic": signs * self.statistics(shares),
            "p_adjusted": self._p_values(shares, self.by_chance.largest_of_pairs),
            "q_value": self._q_values(shares),
            "subnetwork": numbers,
        }
        subnetworks = {
            "size": sizes,
            "p_adjusted": self._p_values(sizes, self.by_chance.largest_subnetworks),
            "pairs": [list(zip(sources[part], targets[part], strict=True)) for part in parts],
        }
        return pd.DataFrame(edges), pd.DataFrame(subnetworks).rename_axis("subnetwork")
