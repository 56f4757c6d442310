"""The robust rule: one cloud of individuals, or two? It needs only D, so it takes weights.

If a group is one Gaussian cloud, of any covariance, its principal components' unit scores are a
uniformly random frame. The share of a fixed split that lies in the top k is then Beta(k / 2,
(g - 1 - k) / 2), and a union bound pays for the choice of k and of the split.
"""

import math

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import SMALLEST_GROUP
from nhc_accel.maths import splits
from nhc_accel.maths.diagonals import level_diagonal
from nhc_accel.maths.eigen import leading_eigenpairs
from nhc_accel.maths.tails import log_beta_lower
from nhc_accel.trees.interface import Group, Verdict

_COMPONENTS = 16
_WARD_SAMPLE = 1024
# Below this pseudo-F, unequal noise levels alone can line the eigenvectors up with a split.
_CLEAR_EFFECT = 2.0
# A flat-topped cloud sits right at the union bound, so it would be split half the time once it is
# large. The log number of splits is charged this much extra, beyond what small groups reach.
_FLAT_CLOUD_SURCHARGE, _FREE_LOG_SPLITS = 0.15, 10.0


def robust_rule(group: Group) -> Verdict:
    size = group.size
    if size < SMALLEST_GROUP:
        return Verdict(False, None, stop_reason="too few to test")
    side = _ward_split(group) if group.data.options.refine else group.spectral_side
    block, backend = group.data.block(group.members, group.backend)
    products, xp = splits.classical_scaling(block, backend), backend.xp
    contrast = side - side.mean()
    contrast = backend.asarray(contrast / np.linalg.norm(contrast), backend.real)
    scatter = xp.stack([contrast @ products @ contrast, xp.sum(xp.linalg.diagonal(products))])
    between, total = to_host(scatter).tolist()
    effect = between * (size - 2) / max(total - between, backend.epsilon * total)

    log_alpha, log_choices = math.log(group.alpha), _log_splits(size, int(side.sum()))
    # With no excess over the other directions, the eigenvectors are arbitrary.
    log_p = (
        log_choices + _log_alignment(products, contrast, group, backend) if effect > 1.001 else 0.0
    )
    if log_p < log_alpha and effect < _CLEAR_EFFECT:
        level_diagonal(products, size / (size - 2), backend)
        log_p = max(log_p, log_choices + _log_alignment(products, contrast, group, backend))
    # Many clusters together look like one cloud, where two of them do not: hence look_below.
    return Verdict(log_p < log_alpha, "robust", effect, min(log_p, 0.0), side, look_below=True)


def _log_splits(size: int, ones: int) -> float:
    """Pays for choosing this split among those of its size, and for choosing the size."""
    count = math.lgamma(size + 1) - math.lgamma(ones + 1) - math.lgamma(size - ones + 1)
    count -= math.log(2) * (2 * ones == size)
    surcharge = _FLAT_CLOUD_SURCHARGE * max(0.0, count - _FREE_LOG_SPLITS)
    return count + surcharge + math.log(size // 2)


def _log_alignment(products: Array, contrast: Array, group: Group, backend: Backend) -> float:
    """Log p-value of the share of `contrast` in the top k components, over the best k."""
    size = group.size
    most = min(_COMPONENTS, (size - 1) // 2)
    # Lanczos vectors are as uniformly random as exact ones, so they need not converge far.
    values, vectors = leading_eigenpairs(
        products, most, backend, seed=group.data.options.random_state, tolerance=1e-2
    )
    values, loadings = to_host(backend.xp.stack([values, contrast @ vectors])).astype(np.float64)
    k = np.arange(1, np.count_nonzero(values > 1e3 * backend.epsilon * abs(values[0])) + 1)
    rest = np.maximum(1 - np.cumsum(loadings[: len(k)] ** 2), 1e3 * backend.epsilon)
    log_weights = np.log((most + 1) / (most * k * (k + 1)))
    return float(np.min(log_beta_lower(rest, (size - 1 - k) / 2, k / 2) - log_weights, initial=0))


def _ward_split(group: Group) -> np.ndarray:
    """Ward's last merge, which, unlike an eigenvector, does not cut through small clusters.

    A large group merges only a sample, and the rest follow their nearest network in it.
    """
    backend, xp, distances = group.backend, group.backend.xp, group.data.distances
    if group.size <= _WARD_SAMPLE:
        return splits.ward_split(*group.data.block(group.members, backend))
    generator = np.random.default_rng(group.data.options.random_state)
    chosen = np.sort(generator.choice(group.size, _WARD_SAMPLE, replace=False))
    # The farthest network is always in, so that the sample is never all alike.
    farthest = to_host(distances[int(group.members[chosen[0]]), :])[group.members]
    chosen = np.union1d(chosen, farthest.argmax())
    picked, gather = group.members[chosen], backend.kernels.gather
    side = splits.ward_split(*group.data.block(picked, backend))
    strips = backend.strips(group.size)
    nearest = [xp.argmin(gather(distances, group.members[s], picked), axis=1) for s in strips]
    return splits.oriented(side[to_host(xp.concat(nearest))])
