"""The linear model y = blocks + covariates + tested + noise, for many responses y at once.

All that is needed of a response are its inner products with a few orthonormal columns. With the
blocks and covariates taken out of y, its sum of squares is `explained` + the residual one, and

    F = (explained / q) / (residual / freedom),     t = sign * sqrt(F) if q = 1.
"""

from dataclasses import dataclass

import numpy as np

from nhc_accel.method.clusters import cluster_means

# A column counts as determined by others if less than this share of its length is left.
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class LinearModel:
    blocks: np.ndarray
    """(m,), from 0. Each block has a mean of its own; a single block is the intercept."""
    covariate_basis: np.ndarray
    """(m, k) orthonormal columns, with a mean of zero in every block."""
    tested: np.ndarray
    """(m, q) orthonormal columns: what is left of the tested ones. q is 0 if nothing is."""
    coefficient_weights: np.ndarray | None
    """(q, m) weights that give the tested columns' coefficients; None if those are collinear."""

    @classmethod
    def of(cls, tested: np.ndarray, covariates: np.ndarray, blocks: np.ndarray) -> "LinearModel":
        """From the (m, q) `tested` columns and the (m, k) `covariates`, in any units."""
        basis = _basis(_within(covariates, blocks), covariates)
        left = _within(tested, blocks)
        left -= basis @ (basis.T @ left)
        of_tested = _basis(left, tested)
        if of_tested.shape[1] < tested.shape[1]:
            return cls(blocks, basis, of_tested, None)
        # A single column keeps its direction, so that t has the sign of its coefficient.
        of_tested *= np.where(np.vecdot(of_tested.T, left.T) < 0, -1, 1)
        return cls(blocks, basis, of_tested, np.linalg.pinv(left))

    @property
    def n_tested(self) -> int:
        return self.tested.shape[1]

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the residuals."""
        used = self.blocks.max() + 1 + self.covariate_basis.shape[1] + self.n_tested
        return int(len(self.blocks) - used)

    @property
    def share_by_chance(self) -> float:
        return self.n_tested / max(1, self.n_tested + self.freedom)

    def reduced(self, values: np.ndarray) -> np.ndarray:
        """The (m, d) `values`, less their fit by the blocks and the covariates."""
        values = _within(values, self.blocks)
        return values - self.covariate_basis @ (self.covariate_basis.T @ values)

    def share(self, responses: np.ndarray) -> float:
        """The tested columns' share of the variation in (m, d) `responses` that the blocks and the
        covariates leave. It is the partial R^2 of PERMANOVA (Anderson 2001)."""
        reduced = self.reduced(responses)
        return share_of(np.sum((self.tested.T @ reduced) ** 2), np.vdot(reduced, reduced))

    def f_statistic(self, shares: np.ndarray) -> np.ndarray:
        """F, from each response's own share. A perfect fit has an infinite one."""
        with np.errstate(divide="ignore"):
            return shares / np.maximum(1 - shares, 0) * self.freedom / self.n_tested

    def share_at(self, f_statistic: float) -> float:
        """The inverse of `f_statistic`."""
        return f_statistic / (f_statistic + self.freedom / self.n_tested)


def share_of(explained: float, total: float) -> float:
    return float(explained / total) if total > 0 else 0.0


def _within(columns: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    return columns - cluster_means(columns, blocks)[blocks]


def _basis(columns: np.ndarray, originals: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span these, but for what is only rounding in their `originals`."""
    lengths = np.linalg.norm(originals - originals.mean(axis=0), axis=0)
    U, singular_values, _ = np.linalg.svd(columns / np.where(lengths > 0, lengths, np.inf), False)
    return U[:, singular_values > _ROUNDING]
