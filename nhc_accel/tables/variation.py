"""Each column's share of the variation among networks, whatever their clusters.

It is that of `compare`'s linear model, for points that have the distances D. A quantity enters by
its ranks.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from nhc_accel.method.dependence import Dependence
from nhc_accel.method.linear_model import LinearModel
from nhc_accel.tables.association import basis_of, can_be_tested, explained_by, holm, p_value

COLUMNS = ["column", "share", "by_chance", "p_value", "p_adjusted"]
# Bounds on the work. The test looks at the leading coordinates; the shares are of all of them.
_MOST_NETWORKS = 1500
_COORDINATES = 32
# For a column's share by chance. Each shuffle gives as many as its basis has vectors.
_SHUFFLED_VECTORS = 400


def shares_of_variation(
    D: np.ndarray,
    table: pd.DataFrame,
    dependence: Dependence,
    model_of: Callable[[np.ndarray, np.ndarray], LinearModel],
) -> pd.DataFrame:
    """A row for each column that varies, by how far its share exceeds chance.

    `model_of(tested, members)` gives the model of some columns among some of the networks of D.
    """
    generator = np.random.default_rng(0)
    rows = []
    some = np.sort(generator.permutation(len(D))[:_MOST_NETWORKS])
    points = _coordinates(D[np.ix_(some, some)]) if len(table.columns) else D[some, :0]
    for name, column in table.iloc[some].items():
        known = column.notna().to_numpy()
        categorical = column.dtype == "category"
        if not 1 < column.nunique() < (known.sum() if categorical else np.inf):
            continue
        values = (column.cat.codes if categorical else column).to_numpy()[known]
        of_known = dependence.among(some[known])
        if not (np.ptp(points[known], axis=0).any() and can_be_tested(values, of_known)):
            continue
        basis = basis_of(values, categorical)
        model = model_of(basis, some[known])
        p = p_value(points[known, :_COORDINATES], values, categorical, of_known)
        by_chance = model.share_by_chance * _gain_from_dependence(points[known], basis, of_known)
        rows.append((name, model.share(points[known]), min(by_chance, 1.0), p, 1.0))
    found = pd.DataFrame(sorted(rows, key=lambda row: row[2] - row[1]), columns=COLUMNS)
    return found.assign(p_adjusted=holm(found["p_value"].to_numpy(float)))


def _gain_from_dependence(points: np.ndarray, basis: np.ndarray, dependence: Dependence) -> float:
    """How many times more a shuffled column accounts for than it would among independent networks.

    Among m independent ones, a basis of q vectors accounts on average for q / (m - 1) of the sum of
    squares. With two like scans of each subject, it is about twice that.
    """
    size, q = basis.shape
    if dependence.n_units == size:
        return 1.0
    points = points - points.mean(axis=0)
    copies = dependence.shuffled(basis, 1 + _SHUFFLED_VECTORS // q, np.random.default_rng(0))
    if_independent = np.vdot(points, points) * q / (size - 1)
    return float(explained_by(copies, points).mean() / if_independent)


def _coordinates(D: np.ndarray) -> np.ndarray:
    """Points at these distances, with the widest axis first."""
    squares = np.asarray(D, np.float64) ** 2
    means = squares.mean(axis=0)
    values, vectors = np.linalg.eigh((means + means[:, None] - means.mean() - squares) / 2)
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
